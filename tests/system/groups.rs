//! Group policies, through `police eval` and `police check`.

use serde_json::{Value, json};

use crate::case;
use crate::harness::Case;
use crate::shell::{self, Scratch};

pub fn cases() -> Vec<Case> {
    vec![case!(the_papers_six_policies_decide_as_it_says), case!(conflicts_are_refused_and_dead_entries_warned_of)]
}

fn the_papers_six_policies_decide_as_it_says() {
    let eval = |name: &str, arguments: &str| {
        let file = format!("'{}/config/groups/{name}.policy'", env!("CARGO_MANIFEST_DIR"));
        shell::json(&format!(
            "waybill police check {file} > /dev/null; waybill police eval {file} --json --flow {arguments}"
        ))
    };
    for (name, arguments, action, line) in [
        ("isolation", "source_group=A", "allow", Some(3)),
        ("isolation", "source_group=a", "block", Some(2)),
        ("isolation", "dst_port=22", "block", Some(2)),
        ("service", "source_group=B,dst_port=80", "allow", Some(2)),
        ("service", "source_group=B,dst_port=81", "block", None),
        ("timed", "source_group=B --time 2027-01-01T23:00:00Z", "allow", Some(2)),
        ("timed", "source_group=B --time 2027-01-01T22:59:59Z", "block", None),
        ("timed", "source_group=C --time 2027-01-01T05:00:00Z", "block", None),
        ("quota", "source_group=B,in_bytes=999999999", "allow", Some(2)),
        ("quota", "source_group=B,in_bytes=1GB", "block", None),
    ] {
        let result = eval(name, arguments);
        assert_eq!(json!([result["action"], result["line"]]), json!([action, line]), "{name} {arguments}");
    }
    let limit = json!({ "action": "rate-limit", "entry": 1, "line": 2, "rate": 100_000_000, "level": "vm-level" });
    let share = json!({ "action": "rate-limit", "entry": 2, "line": 3, "weight": 1, "level": "group-level" });
    assert_eq!([eval("rate-limit", "source_group=B"), eval("fair-share", "source_group=C")], [limit, share]);
}

fn conflicts_are_refused_and_dead_entries_warned_of() {
    let text = "if src_port ≥ 50 and src_port ≤ 100 then rate-limit absolute 20Mbps vm-level\r
if source_group == B then rate-limit absolute 10 Mbps vm-level\r
if source_group == B and dst_port == 80 then allow\r
if crt_time.hour > 22 and crt_time.hour < 6 then allow\r
if locally_initiated and src_port == 9 and source_group == C then rate-limit relative 1 group-level\r
if crt_time.year == 2028 and crt_time.month == 2 and crt_time.day == 29 and crt_time.weekday == tue and src_addr == 10.0.0.0/8 then allow\r
";
    let scratch = Scratch::new();
    scratch.write(
        "a.policy",
        std::iter::once(0xfeff).chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let output = shell::run(&scratch.here("waybill police check a.policy --json"));
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let brief = |key: &str| {
        report[key]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["kind"], it["line"], it["other_line"]]))
            .collect::<Value>()
    };
    assert_eq!(
        (output.status, brief("problems")),
        (1, json!([["overlapping_limits", 2, 1], ["local_at_group_level", 5, null]]))
    );
    assert_eq!(brief("warnings"), json!([["never_matches", 3, 2], ["never_matches", 4, null]]));
    assert!(
        report["problems"][0]["message"].as_str().unwrap().contains("source_group == \"B\" and src_port == 50"),
        "{report}"
    );

    let eval = |arguments: &str| scratch.here(&format!("waybill police eval a.policy {arguments}"));
    assert_eq!(shell::ok(&eval("--flow src_addr=10.9.9.9 --time 2028-02-29T12:00:00Z")), "allow, by line 6");
    assert_eq!(
        shell::ok(&eval("--flow src_addr=11.0.0.0 --time 2028-02-29T12:00:00Z")),
        "block, since no entry matches"
    );
    for (arguments, words) in [
        ("--flow dstport=1", "did you mean \"dst_port\"?"),
        ("--flow dst_port=1,dst_port=2", "twice"),
        ("--flow crt_time.hour=3", "--time"),
        ("--time tomorrow", "not a"),
    ] {
        shell::refused(&eval(arguments), 2, &[words]);
    }
}
