use proptest::prelude::*;
use waybill_wire::rate::Rate;

use super::*;
use crate::analysis;

fn read(text: &str) -> Result<Policy, String> {
    parse(Path::new("a.policy"), text).map_err(|error| error.to_string())
}

#[track_caller]
fn condition(text: &str) -> Condition {
    read(&format!("if {text} then allow")).unwrap().entries.remove(0).condition
}

#[test]
fn ways_of_writing_one_thing_are_the_same() {
    for same in [
        &[
            "source_group != A",
            "source_group≠A",
            "SRC_GROUP ≠ \"A\"",
            "not source_group = A",
            "not (source_group == A)",
        ][..],
        &[
            "in_bytes < 1GB day",
            "in_bytes<1 GB per day vm-level",
            "in_bytes 24 hours < 1000 mb",
            "in_bytes 1d < 8 Gbit",
        ],
        &["out_bytes ≥ 1.5KiB 5m group-level", "out_bytes 300 seconds group-level >= 1536"],
        &["protocol == TCP", "protocol == 6"],
        &["crt_time.weekday ≤ Fri", "crt_time.weekday <= friday", "crt_time.weekday <= 5"],
        &["crt_time > 2027-01-01T00:00:00Z", "crt_time > \"2027-01-01 00:00:00\""],
        &["src_addr == FD00::A", "src_addr == fd00::a/128"],
        &["locally_initiated", "locally_initiated == true", "(locally_initiated)"],
        &["protocol == 1 or dst_port == 1 and src_port == 1", "protocol == 1 OR (dst_port == 1 AND src_port == 1)"],
    ] {
        assert!(same.iter().all(|text| condition(text) == condition(same[0])), "{same:?}");
    }
    for rate in ["80Mbps", "80 mbps", "80 Mbit/s", "80Mb/s", "0.08Gbit", "10MB/s", "10 MBps", "80000000bps"] {
        let policy = read(&format!("\t# note\nif protocol == ANY then rate-limit absolute {rate} // note")).unwrap();
        let PolicyEntry { action, line, .. } = policy.entries[0];
        assert_eq!((action, line), (Action::Limit(Limit::Absolute(Rate(80_000_000)), LimitLevel::Vm), 2), "{rate}");
    }
}

#[test]
fn each_comparison_has_its_edge() {
    let matches =
        |sign: &str| [79, 80, 81].map(|port| u8::from(condition(&format!("dst_port {sign} 80")).holds(&|_| port)));
    assert_eq!(
        ["<", "<=", "==", "!=", ">=", ">"].map(matches),
        [[1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1], [0, 0, 1]]
    );
}

#[test]
fn a_mistake_has_its_line_its_column_and_a_mend() {
    let deep = format!("if {}locally_initiated then allow", "not ".repeat(100_000));
    for (line, column, words) in [
        ("allow", 1, "`if` should come here"),
        ("if sourcegroup == A then allow", 4, "did you mean \"source_group\"?"),
        ("if source_group ≠ then allow", 19, "a value should come here"),
        ("if source_group < A then allow", 17, "no order"),
        ("if source_group == “A” then allow", 20, "plain double quotes"),
        ("if source_group == \"A then allow", 20, "never closed"),
        ("if source_group == A && dst_port == 1 then allow", 22, "`and`"),
        ("if dst_port == 65536 then allow", 16, "from 0 to 65535"),
        ("if dst_port 80 then allow", 13, "a comparison"),
        ("if src_addr == 10.0.0.1/8 then allow", 16, "bits set past its length"),
        ("if (protocol == tcp then allow", 21, "close each parenthesis"),
        ("if protocol == tcp", 19, "the line ends before `then`"),
        ("if protocol == tcp then alow", 25, "did you mean \"allow\"?"),
        ("if protocol == tcp then allow now", 31, "the line's end"),
        ("if crt_time.hour > 25 then allow", 20, "from 0 to 23"),
        ("if in_bytes < 1GB then allow", 19, "a period"),
        ("if in_bytes < -1GB day then allow", 15, "not a size"),
        ("if in_flows < 5 fortnight then allow", 17, "not a period"),
        ("if protocol == ANY then rate-limit 5Mbps", 36, "`absolute` or `relative`"),
        ("if protocol == ANY then rate-limit absolute 0Mbps", 45, "not a rate"),
        ("if protocol == ANY then rate-limit absolute 100", 45, "not a rate"),
        ("if protocol == ANY then rate-limit absolute 5 MBPS", 45, "bits or bytes"),
        ("if protocol == ANY then rate-limit relative 0", 45, "not a weight"),
        ("if protocol == ANY then rate-limit relative 1 grouplevel", 47, "did you mean \"group-level\"?"),
        (&deep, 132, "nested too deeply"),
    ] {
        let error = read(&format!("if locally_initiated then allow\n{line}")).unwrap_err();
        assert!(
            error.starts_with(&format!("a.policy:2:{column}: ")) && error.contains(words) && error.contains("; "),
            "{error}"
        );
    }
    let error = read(&"if locally_initiated then allow\n".repeat(MAX_ENTRIES + 1)).unwrap_err();
    assert!(error.starts_with("a.policy:16385:1: there are too many"), "{error}");
}

proptest! {
    #![proptest_config(waybill_testing::seeded(2000))]

    #[test]
    fn no_damage_to_an_entry_causes_a_panic(at in 0..140_usize, cut in 0..6_usize, insert in "[ (\"≠<é/.:0-9a-zA-Z\n-]{0,4}") {
        let entry = "if source_group ≠ \"é\" and (crt_time.hour > 22 or not in_bytes 5 min < 1.5 GB) or src_addr == fd00::/8 then rate-limit absolute 100 Mbps vm-level";
        let damaged: String = entry.chars().take(at).chain(insert.chars()).chain(entry.chars().skip(at + cut)).collect();
        match read(&damaged) {
            Ok(policy) => prop_assert!(analysis::flaws(&policy).iter().all(|(_, flaw)| !flaw.is_fatal())),
            Err(error) => prop_assert!(error.starts_with("a.policy:") && error.contains("; ")),
        }
    }
}

#[test]
fn times_that_never_come_neither_overlap_nor_match() {
    let kinds = |conditions: &[&str]| {
        let text: String = conditions.iter().map(|it| format!("if {it} then rate-limit relative 1\n")).collect();
        let found = findings::of(&parse(Path::new("policy"), &text).unwrap());
        found.iter().flatten().map(|finding| finding.kind).collect::<Vec<_>>()
    };
    assert!(kinds(&["crt_time.month == 2", "crt_time.day == 31"]).is_empty());
    assert!(kinds(&["crt_time < 2027-01-01T00:00:00Z", "crt_time.year >= 2027"]).is_empty());
    assert_eq!(kinds(&["crt_time.month == 3", "crt_time.day == 31"]), ["overlapping_limits"]);
    assert_eq!(kinds(&["crt_time.month == 2 and crt_time.day == 31"]), ["never_matches"]);
}
