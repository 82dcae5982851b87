//! `waybill capture` and `waybill decode`.

use std::process::Child;

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need, public_data};
use crate::node::{Node, R1, R2, R3};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(filters_choose_and_lines_explain).in_lab("line:3"),
        case!(a_capture_that_cannot_go_on_says_why_and_harms_nothing).in_lab("line:2"),
        case!(decode_judges_rules_without_the_kernels_routes).in_lab("line:3 --rbf ip"),
        case!(decode_reads_every_public_capture).needs(&[Need::PublicData]),
    ];
    for (backend, workers) in [("xdp", 2), ("packet", 1)] {
        let case = case!(each_drop_has_its_reason_and_decode_agrees).variant(backend);
        cases.push(
            case.in_lab(&format!("line:3 --backend {backend} --workers {workers}")).needs(&[Need::Program("tshark")]),
        );
    }
    cases
}

pub struct Capture(Child, String);

impl Capture {
    /// Returns once it is capturing.
    pub fn start(node: Node, options: &str) -> Self {
        let name = format!("capture-{}", fastrand::u64(..));
        let script = format!(
            "echo $$ > {name}.pid; exec {} > {name} 2> {name}.err",
            node.exec(&format!("waybill capture {options}"))
        );
        let child = shell::command(&script).spawn().unwrap();
        wait_until("it captures", || {
            std::fs::read_to_string(format!("{name}.err")).is_ok_and(|it| it.contains("capturing"))
        });
        Self(child, name)
    }

    /// Gives what it printed.
    pub fn wait(mut self) -> String {
        assert!(self.0.wait().unwrap().success());
        std::fs::read_to_string(&self.1).unwrap()
    }

    pub fn interrupt(self) -> String {
        shell::ok(&format!("kill -INT $(cat {}.pid)", self.1));
        self.wait()
    }
}

fn generate(options: &str) -> Value {
    shell::json(
        &R1.exec(&format!("waybill gen icing --config {} --interface to-r2 --json {options}", R2.lab("config"))),
    )
}

fn each_drop_has_its_reason_and_decode_agrees() {
    let capture = Capture::start(R2, "-w r2.pcapng --port to-r1 --port to-r3 --json");
    let kinds = generate("--mix all=1,valid=3 --count 60 --paths 4 --rate 500")["kinds"].clone();
    // One that waits very long for its keys is seen twice, so only those with a fate are counted.
    wait_until("every packet has met its fate", || {
        let status = R2.status();
        status["forwarded"] == 15
            && status["dropped"].as_object().unwrap().values().filter_map(Value::as_u64).sum::<u64>() == 45
    });
    let tally: Value = serde_json::from_str(&capture.interrupt()).unwrap();
    assert!(tally["dropped"] == 45 && tally["lost"] == 0, "{tally}");

    let fields = shell::ok(
        "tshark -r r2.pcapng -T fields -e frame.interface_name -e frame.packet_flags_direction -e frame.comment",
    );
    let count = |start: &str| fields.lines().filter(|line| line.starts_with(start)).count() as u64;
    assert_eq!(count("to-r3\t0x00000002"), 15, "{fields}");
    let mut drops = kinds.as_object().unwrap().clone();
    drops.remove("valid");
    for (reason, sent) in &drops {
        assert_eq!(count(&format!("to-r1\t0x00000001\tdropped as {reason}: ")), *sent, "{reason}\n{fields}");
    }
    assert_eq!(R2.status()["dropped"], json!(drops));

    let decoded = shell::json(&format!("waybill decode r2.pcapng --config {} --json", R2.lab("config")));
    if count("to-r1\t0x00000001") == 60 {
        assert!(decoded["passed"] == 15 && decoded["failed"] == json!(drops), "{}", decoded["failed"]);
        for packet in decoded["packets"].as_array().unwrap() {
            let reason = packet["comment"].as_str().map(|it| it.split([' ', ':']).nth(2).unwrap());
            assert_eq!(packet["verdict"]["reason"].as_str(), reason, "{packet}");
        }
    }
    assert!(decoded["passed"].as_u64() >= Some(15));
}

fn filters_choose_and_lines_explain() {
    let (gateway, drops) = (Capture::start(R1, "--port local -c 2"), Capture::start(R2, "--drops -c 1"));
    let (hello, cut) =
        (Capture::start(R3, "--hellos --direction out -c 1"), Capture::start(R2, "-s 30 -c 1 -w cut.pcapng"));
    assert!(hello.wait().contains(" to-r2 out hello from "));
    R1.ping(R3.addresses()[0]);
    let lines = gateway.wait();
    assert!(
        lines.contains("local in ICMP 10.77.0.1 > 10.77.0.3\n2 ") && lines.contains("local out ICMP 10.77.0.3"),
        "{lines}"
    );
    cut.wait();
    assert!(shell::ok("waybill decode cut.pcapng").ends_with("to-r1 in malformed or cut-off ICING"));
    let damaged = shell::run("printf oops >> cut.pcapng; waybill decode cut.pcapng");
    assert!(damaged.status == 1 && damaged.stdout.contains("to-r1 in") && damaged.stderr.contains("packet 2, at byte"));
    generate("--mix expired --count 1");
    let lines = drops.wait();
    assert!(lines.contains("| UDP 198.18.0.1:40000 > 198.19.0.1:9\n    dropped as expired: this realm's"), "{lines}");
    assert!(!R2.ok("waybill capture --drops --seconds 0.1").contains("ICING"));
}

fn a_capture_that_cannot_go_on_says_why_and_harms_nothing() {
    shell::refused_in_a_line(&R1.exec("waybill capture --port to-r3"), &["did you mean \"to-r2\"?"]);
    shell::refused_in_a_line(&R1.exec("waybill capture -w /dev/full"), &["/dev/full", "No space left"]);
    shell::refused_in_a_line(&R1.exec("waybill capture --hellos > /dev/full"), &["standard output", "No space left"]);
    let piped = shell::run(&R1.exec("waybill capture --hellos | head -1"));
    assert_eq!((piped.stdout.lines().count(), &*piped.stderr), (1, "waybill: capturing\n"));

    let stalled = Capture::start(R2, "-w stalled.pcapng --json");
    let (flood, pid) = (
        format!("waybill gen icing --config {} --interface to-r2 --count 5000 --rate 20000", R2.lab("config")),
        format!("$(cat {}.pid)", stalled.1),
    );
    shell::ok(&format!("kill -STOP {pid}"));
    wait_until("it has taken in far more than a spool holds", || {
        !R1.ok(&flood).is_empty() && R2.count("received") > 40_000
    });
    R1.await_reach(R2.addresses()[0]);
    shell::ok(&format!("kill -CONT {pid}"));
    assert!(serde_json::from_str::<Value>(&stalled.interrupt()).unwrap()["lost"].as_u64() > Some(0));

    let mut four = [(); 4].map(|()| Capture::start(R2, "--drops"));
    shell::refused_in_a_line(&R2.exec("waybill capture"), &["4 captures are running"]);
    R2.stop();
    assert!(four.iter_mut().all(|capture| capture.0.wait().unwrap().code() == Some(1)));
    shell::ok(&format!("grep 'the daemon has stopped' {}.err", four[0].1));
}

fn decode_judges_rules_without_the_kernels_routes() {
    let capture = Capture::start(R2, "-w r2.pcapng --port to-r1 --direction in");
    R1.await_reach(R3.addresses()[0]);
    capture.interrupt();
    let text = shell::ok(&format!("waybill decode r2.pcapng --config {}", R2.lab("config")));
    assert!(
        text.contains("10.77.0.1 > 10.77.0.3 | ICMP") && text.contains("passes, and goes on by the kernel's"),
        "{text}"
    );
}

fn decode_reads_every_public_capture() {
    let directory = public_data().unwrap().join("pcaps");
    for row in std::fs::read_to_string(directory.join("INDEX.tsv")).unwrap().lines().skip(1) {
        let cells: Vec<_> = row.split('\t').collect();
        let decoded = shell::json(&format!("waybill decode --json '{}'", directory.join(cells[0]).display()));
        assert_eq!(decoded["packets"].as_array().unwrap().len().to_string(), cells[3], "{}", cells[0]);
    }
}
