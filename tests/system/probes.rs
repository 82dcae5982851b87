//! `waybill ping`, `trace` and `paths`.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2, R3, R4};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(every_hop_answers_through_a_firewall_that_passes_nothing).in_lab("line:4 --no-seal --workers 3"),
        case!(trace_shows_where_and_why_a_path_ends).in_lab("line:4").needs(&[Need::Program("ip")]),
        case!(paths_lists_backups_and_ping_can_take_one).in_lab("ring:4").needs(&[Need::Program("ip")]),
    ]
}

fn ask(command: &str) -> (i32, Value) {
    let output = shell::run(&R1.exec(&format!("waybill {command} --json")));
    (output.status, serde_json::from_str(&output.stdout).unwrap())
}

fn every_hop_answers_through_a_firewall_that_passes_nothing() {
    R2.reload(|text| {
        text.replace("prefix = \"0/0\"", "prefix = \"0/0\"\nfunction = 'f'")
            + "[[function]]\nname = 'f'\nkind = 'firewall'\nallow = []\n"
    });
    let (status, trace) = ask("trace r4 -W 60");
    assert!(status == 0 && trace["reached"] == true, "{trace}");
    for (at, node) in [R2, R3, R4].into_iter().enumerate() {
        let hop = &trace["hops"][at];
        assert!(hop["name"] == node.0 && hop["realm"] == node.id() && hop["ms"][2].as_f64() > Some(0.0), "{trace}");
        assert_eq!(node.count("reports"), 3);
    }
    let (status, ping) = ask("ping fd77::4 -c 5 -i 0.02 -W 60");
    assert!(status == 0 && ping["answered"] == 5 && ping["path"] == json!(["r2", "r3", "r4"]), "{ping}");
    [R1, R2, R3, R4].into_iter().for_each(|node| node.assert_clean_books());

    let interrupted =
        "sh -c 'waybill ping r4 -W 60 > out & until grep -q ^1: out; do sleep 0.01; done; kill $!; wait $!; cat out'";
    assert!(R1.ok(interrupted).contains(" answered, 0 refused, 0 lost; min/mean/max"));
    shell::refused_in_a_line(&R1.exec("waybill ping 10.9.9.9"), &["no route to 10.9.9.9"]);
    shell::refused_in_a_line(&R1.exec("waybill trace R4"), &["did you mean \"r4\"?"]);
    shell::refused_in_a_line(&R1.exec("waybill ping r4 --path 2"), &["up to 1"]);
}

fn trace_shows_where_and_why_a_path_ends() {
    let ends = |timeout: &str| {
        let (status, trace) = ask(&format!("trace r4 -W {timeout}"));
        let hops = trace["hops"].as_array().unwrap();
        assert!(status == 1 && trace["reached"] == false, "{trace}");
        (hops.len(), hops[hops.len() - 1]["error"].clone())
    };
    R3.reload(|text| {
        text.replace("to = [\"local\", \"to-r2\", \"to-r4\"]", "to = [\"local\", \"to-r2\"]")
            .split("\n[[route]]")
            .next()
            .unwrap()
            .into()
    });
    assert_eq!(ends("60"), (3, "r3 does not allow this path (policy)".into()));

    R3.reload(|text| text + "[[vnode_key]]\nprefix = '0/32'\nkey_file = '../r1/realm.vnode'\n");
    wait_until("r2 answers, and r3, which has revoked the key, does not", || ends("0.2") == (2, Value::Null));
    wait_until("r3 has counted why", || R3.dropped("bad_consent") >= 3);

    R2.ok("ip link set to-r3 down");
    wait_until("r2 sees that", || R2.port("to-r3")["up"] == false);
    assert_eq!(ends("60"), (2, "r2 has no link up to the next hop (no_route)".into()));
    assert_eq!(["r2", "10.77.0.4/32"].map(|to| ask(&format!("paths {to} -W 60")).0), [0, 1]);
    assert!(matches!(ask("ping r4 -c 1 -W 60"), (1, ping) if ping["errors"] == 1));
}

fn paths_lists_backups_and_ping_can_take_one() {
    let states = || {
        let (_, listing) = ask("paths 10.77.0.3 -W 60");
        [0, 1].map(|at| {
            ["port", "in_use", "answers"].map(|key| listing["routes"][0]["paths"][at][key].to_string()).join(" ")
        })
    };
    assert_eq!(states(), ["\"to-r2\" true true", "\"to-r4\" false true"]);
    assert_eq!(ask("ping r3 --path 2 -c 1 -W 60").1["path"], json!(["r4", "r3"]));
    R1.ok("ip link set to-r2 down");
    wait_until("the backup is in use", || states() == ["null false false", "\"to-r4\" true true"]);
    assert_eq!(ask("ping r3 -c 1 -W 60").1["path"], json!(["r4", "r3"]));
    let text = R1.ok("waybill paths --no-probe");
    assert!(
        text.matches("to 10.77.0.").count() == 3 && text.contains("link down") && text.contains("r4 > r3"),
        "{text}"
    );
}
