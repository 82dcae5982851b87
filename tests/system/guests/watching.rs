//! What the tools show of groups, and the experiment.

use serde_json::json;

use super::{A1, B1, C1, Flow, H1, set_policy};
use crate::capture::Capture;
use crate::dissector::TSHARK;
use crate::experiments::{measured, shipped};
use crate::shell::{self, wait_until};

pub fn every_tool_shows_groups() {
    H1.reload(|text| text + "\n[metrics]\nlisten = '127.0.0.1:9469'\n");
    H1.ok(r#"waybill guest add b2 --interface to-b2 --group 'a "b" \' --address 10.80.1.2"#);
    set_policy(&[H1], "# B is limited.\nif source_group == B and dst_port == 80 then rate-limit absolute 1Mbps");
    let capture = Capture::start(H1, "-w all.pcapng");
    let flow = Flow::new(B1, A1, 80);
    flow.assert_passes();
    Flow::new(C1, A1, 81).assert_blocked();
    // Only then can a stranger's packet have a guest's source.
    H1.reload(|text| text.replace("[groups]", "[groups]\nauthenticate = false"));
    H1.ok("python3 -c 'from socket import *; socket(AF_INET, SOCK_RAW, IPPROTO_RAW).sendto(bytes([69,0,0,28,0,0,0,0,64,17,0,0,10,80,2,9,10,80,1,1,0,5,0,6,0,8,0,0]), (\"10.80.1.1\", 0))'");
    wait_until("it has asked who that is", || A1.status()["messages_sent"]["query"].as_u64() > Some(0));
    capture.interrupt();

    let decoded = shell::ok("waybill decode all.pcapng");
    for words in [
        "police source: group B, protocol 17",
        "group B, limit dst_port 80 to 1Mbit",
        "group C, block everything",
        "police query: protocol 17, port 5 > 6",
    ] {
        assert!(decoded.contains(words), "{decoded}");
    }
    let fields = "-e police.message -e police.group -e police.dst_port -e police.action -e police.rate -e _ws.expert";
    let dissected = shell::ok(&format!("{TSHARK} -r all.pcapng -Y police -T fields -E separator=, {fields}"));
    for line in ["1,B,80,,,", "2,B,,1,1000000,", "2,C,,0,,", "3,,6,,,"] {
        assert!(dissected.lines().any(|other| other == line), "{dissected}");
    }

    wait_until("`guest show` has the flow and its limit", || {
        flow.send(b"again");
        let (details, text) = (A1.details(), H1.ok("waybill guest show a1"));
        let own =
            details["flows"].as_array().unwrap().iter().find(|flow| flow["port"] == 80).cloned().unwrap_or_default();
        json!([own["peer_group"], own["action"], own["line"]]) == json!(["B", "rate-limit", 2])
            && text.contains("told 10.80.2.1 to limit dst_port 80")
    });
    let status = H1.ok("waybill status");
    assert!(status.contains("2 guests on h1") && status.contains("has no policy, so b2 takes nothing"), "{status}");
    H1.ok("sh -c 'curl -sf --noproxy 127.0.0.1 127.0.0.1:9469/metrics | tee page | promtool check metrics'");
    let page = std::fs::read_to_string("page").unwrap();
    for sample in [
        r#"guest_info{guest="b2",group="a \"b\" \\",interface="to-b2"} 1"#,
        r#"guest_decisions_total{guest="a1",action="rate-limit"} 1"#,
    ] {
        assert!(page.contains(sample), "{page}");
    }
    let tmux = |arguments: &str| shell::ok(&format!("tmux -u -S socket -f /dev/null {arguments}"));
    tmux(&format!("new-session -d -x 80 -y 30 '{}'", H1.exec("waybill top -i 0.3")));
    wait_until("top has the guests", || {
        ["BLOCK/s", "MSG/s", "a1 "].iter().all(|word| tmux("capture-pane -p").contains(word))
    });
}

/// Only what a busy machine cannot change is asserted.
pub fn the_experiment_runs() {
    let found = &shipped("groups", "--set seconds=1")[0];
    let number = |name: &str| measured(found, name);
    assert!(
        ["one_sender", "ten_senders", "limited_to_60", "first_trip"].iter().all(|key| number(key) > 0.0),
        "{found}"
    );
    assert!(number("flood_crossed") >= 1.0 && number("flood_stopped") >= 1.0, "{found}");
}
