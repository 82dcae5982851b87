//! Audit records in the running daemon, and the evidence that is made of them.

use std::net::UdpSocket;

use serde_json::{Value, json};

use super::corp::*;
use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, wait_until};

const ACCESS: &str =
    "[[access]]\nfrom = ['branch']\nto = ['payments']\nservices = ['tcp/443', 'udp/9', 'icmp']\nvia = ['inspectors']\n";

pub fn cases() -> Vec<Case> {
    vec![
        case!(evidence_outlasts_a_failover_a_kill_and_new_keys).needs(&[Need::Program("python3")]),
        case!(a_full_disk_stops_no_traffic_and_loses_no_record),
        case!(any_router_keeps_records_and_sends_ipfix).needs(&["nfcapd", "nfdump", "tshark"].map(Need::Program)),
    ]
}

fn verify(arguments: &str) -> Value {
    let id = PAYMENTS.status()["network"]["network_id"].clone();
    let output = shell::run(&format!("waybill audit verify evidence --network {id} --json {arguments}"));
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(output.status == 0, report["ok"] == true, "{report}");
    report
}

fn export() -> Value {
    PAYMENTS.ok("waybill audit export --since 1h --to 10.5.0.0/24 --out evidence");
    verify("")
}

fn evidence_outlasts_a_failover_a_kill_and_new_keys() {
    start(&[BRANCH, INS1, INS2, PAYMENTS], ACCESS);
    let [client, server] = BRANCH.connect(PAYMENTS, "10.5.0.1", 443);
    let has = |report: &Value, list: &str, [key, value]: [Value; 2]| {
        report[list].as_array().unwrap().iter().any(|it| it[key.as_str().unwrap()] == value)
    };
    wait_until("ins1 confirms the open connection, and has refused another", || {
        carry(&client, &server, b"4111 1111 1111 1111");
        BRANCH.ok("timeout 0.3 bash -c ': < /dev/tcp/10.5.0.1/22' || true");
        let report = export();
        assert_eq!(report["ok"], true, "{report}");
        has(&report, "flows", [json!("confirmed_by"), json!(["ins1"])])
            && has(&report, "refused", [json!("rule"), json!("access: no rule allows it")])
    });
    assert!(!shell::succeeds("grep -r '4111 1111' evidence */waybill.audit"));

    let [sender, receiver] = [(BRANCH, 0), (PAYMENTS, 9)]
        .map(|(site, port)| site.inside(|| UdpSocket::bind((site.address(), port))).unwrap());
    receiver.set_read_timeout(Some(shell::PATIENCE)).unwrap();
    sender.send_to(&[0; 4000], "10.5.0.1:9").and_then(|_| receiver.recv(&mut [0; 4000])).unwrap();
    let report = export();
    let datagrams: Vec<_> = report["flows"].as_array().unwrap().iter().filter(|flow| flow["protocol"] == 17).collect();
    assert!(report["ok"] == true && datagrams.len() == 1 && datagrams[0]["bytes"].as_u64() > Some(4000), "{report}");

    INS1.kill();
    carry(&client, &server, b"by the other");
    PAYMENTS.network("rotate");
    HQ.network("rekey");
    export();
    PAYMENTS.kill();
    [PAYMENTS, INS1].into_iter().for_each(Site::start);
    let report = export();
    let conclusion = report["conclusion"].as_str().unwrap();
    assert!(report["ok"] == true && conclusion.ends_with("to 10.5.0.0/24 came through ins1 or ins2"), "{report}");
    assert!(has(&report, "flows", [json!("path"), json!(["branch", "ins2", "payments"])]), "{report}");
    assert!(report["gaps"].to_string().contains("ended without warning"), "{report}");

    verify("--html report.html --csv flows.csv");
    let rows = shell::ok(
        "python3 -c 'import csv; print({r[\"path\"] for r in csv.DictReader(open(\"flows.csv\")) if r[\"dst_port\"] == \"443\"})'",
    );
    assert!(rows.contains("branch > ins1 > payments") && shell::ok("cat report.html").contains(conclusion), "{rows}");
    let mut bytes = std::fs::read("evidence").unwrap();
    bytes[900] ^= 1;
    std::fs::write("evidence", bytes).unwrap();
    assert!(verify("")["error"].as_str().unwrap().contains("has been changed"));
    shell::ok("rm $(ls payments/waybill.audit/* | grep -v 'blocks\\|policy' | head -n 1)");
    assert!(export()["conclusion"].as_str().unwrap().starts_with("Records are missing"));
}

fn a_full_disk_stops_no_traffic_and_loses_no_record() {
    shell::ok("mkdir -p payments/waybill.audit; mount -t tmpfs -o size=256k tmpfs payments/waybill.audit");
    start(&[BRANCH, INS1, PAYMENTS], ACCESS);
    shell::run("cat /dev/zero > payments/waybill.audit/filler");
    let [client, server] = BRANCH.connect(PAYMENTS, "10.5.0.1", 443);
    shell::refused(&PAYMENTS.exec("waybill audit export --since 1h --out evidence"), 1, &["No space left"]);
    assert!(PAYMENTS.ok("waybill status").contains("cannot write audit records"));
    carry(&client, &server, &bulk());
    shell::ok("rm payments/waybill.audit/filler");
    // Records go on without a `via`.
    apply(&tables(&[HQ, BRANCH, INS1, PAYMENTS]));
    let report = export();
    assert!(report["ok"] == true && report["flows"][0]["bytes"].as_u64() > Some(bulk().len() as u64), "{report}");
}

/// In the lab's own two routers, which are in no network.
fn any_router_keeps_records_and_sends_ipfix() {
    use crate::node::{R1, R2};

    let r2 = Site("r2");
    shell::ok("mkdir flows");
    r2.spawn("nfcapd", "nfcapd -w flows -b 127.0.0.1 -p 4739 -E");
    r2.spawn("tshark", "tshark -l -i lo -f 'udp port 4739' -T fields -e cflow.if_descr");
    await_log("nfcapd", "Startup");
    await_log("tshark", "Capture started");
    R2.reload(|text| text + "\n[audit]\nipfix = '127.0.0.1'\n");
    R2.addresses().into_iter().for_each(|address| R1.ping(address));
    let export = || R2.ok("waybill audit export --since 1h --out evidence");
    assert!(export().ends_with(&R2.id()));
    let report = shell::json(&format!("waybill audit verify evidence --json --realm {}", R2.id()));
    assert_eq!(report["flows"].as_array().unwrap().len(), 2, "{report}");
    shell::refused(&format!("waybill audit verify evidence --realm {}", R1.id()), 1, &["check the ID"]);
    await_log("tshark", "r1 > ");
    wait_until("nfcapd has read its socket", || R2.ok("ss -uHln sport 4739").split_whitespace().nth(1) == Some("0"));
    signal("nfcapd", "TERM");
    let line = |at: usize| format!("{} {} 1", R1.addresses()[at], R2.addresses()[at]);
    wait_until("nfdump has both flows", || {
        let text = shell::run("nfdump -q -6 -R flows -o 'fmt:%sa %da %pkt'")
            .stdout
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        text.contains(&line(0)) && text.contains(&line(1))
    });
}
