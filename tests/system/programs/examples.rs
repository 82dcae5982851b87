//! The programs in `config/programs`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::capture::Capture;
use crate::node::Node;
use crate::shell::{self, wait_until};

/// `cargo build --example quickest` puts it beside the program.
pub const QUICKEST: &str = "\"$(dirname \"$(command -v waybill)\")/examples/quickest\"";
const CLIENT: Node = Node("client");

fn start_reflector(node: Node) {
    node.ok("sh -c 'config/programs/reflector.py > /dev/null 2>&1 &'");
    wait_until("it listens", || node.ok("cat /proc/net/udp6").contains(":1B58 "));
}

pub fn the_python_example_takes_each_path() {
    start_reflector(Node("server"));
    wait_until("both paths are measured", || {
        let printed = CLIENT.ok("config/programs/each_path.py server");
        let delay = |via: &str| {
            let line = printed.lines().find(|line| line.ends_with(&format!("client.lab > {via}.lab > server.lab")))?;
            line.split_whitespace().next()?.parse::<f64>().ok()
        };
        delay("north") >= Some(10.0) && delay("south") >= Some(50.0)
    });
    assert_eq!(shell::json(&CLIENT.exec("waybill handles --json"))["handles"], serde_json::json!([]));
}

pub fn the_rust_example_follows_the_quickest_path() {
    let mut example =
        shell::command(&CLIENT.exec(&format!("{QUICKEST} server"))).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(example.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("north")));
    shell::ok("waybill lab link client north --delay 60ms");
    let line = lines.find(|line| line.contains("south")).unwrap();
    CLIENT.ping(line.split(' ').next().unwrap().parse().unwrap());
    example.kill().and_then(|()| example.wait()).unwrap();
}

pub fn rules_probe_record_and_signal_congestion() {
    ["probed", "recorded", "congested"].map(Node).into_iter().for_each(start_reflector);
    let capture = Capture::start(Node("core"), "--port to-probed -w all.pcapng");
    let probe = |own: &str| CLIENT.ok(&format!("config/programs/probe.py 10.77.0.4 {own}"));
    assert_eq!(probe(""), "the slowest link has 10 Mbit/s, and is at 10.77.0.2\nthe way crosses the watched AS");
    assert!(probe("5").starts_with("the slowest link has 5 Mbit/s, and is our own"));
    capture.interrupt();
    let decoded = shell::ok("waybill decode all.pcapng --json");
    assert!(decoded.contains(r#""bottleneck":"10.77.0.2""#) && decoded.contains(r#""mbits":10"#), "{decoded}");
    if shell::succeeds("command -v tshark") {
        let fields = shell::ok(&format!("{} -r all.pcapng -T fields -e rbf.attribute", crate::dissector::TSHARK));
        assert!(fields.contains("mbits") && fields.contains("10.77.0.2"), "{fields}");
    }
    shell::refused_in_a_line(&CLIENT.exec("waybill getpath 10.77.0.4 --handle --set mbit=1"), &["\"mbits\""]);

    assert_eq!(CLIENT.ok("config/programs/record_path.py 10.77.0.5"), "10.77.0.1 > 10.77.0.2 > 10.77.0.3");
    wait_until("a queue is seen to fill", || {
        let printed = shell::run(&CLIENT.exec("config/programs/congestion.py 10.77.0.6")).stdout;
        let percent =
            printed.trim_end().strip_suffix("% full").and_then(|it| it.rsplit(' ').next()?.parse::<u32>().ok());
        percent >= Some(10)
    });
}
