//! A realm of several forwarders, with and without etcd.

use serde_json::json;

use crate::case;
use crate::etcd_cluster::{self, EtcdCluster};
use crate::harness::{Case, Need};
use crate::node::Node;
use crate::shell::{self, wait_until};

const A: Node = Node("a");
const B: Node = Node("b");
const FORWARDERS: [Node; 2] = [Node("west"), Node("east")];

pub fn cases() -> Vec<Case> {
    let lab = |style: &str| format!("config/control/forwarders.toml --backend packet --control {style}");
    let mut cases = vec![
        case!(forwarders_share_keys_policy_and_revocations_through_etcd)
            .in_lab(&lab("sirp"))
            .needs(&etcd_cluster::NEEDS),
    ];
    for style in ["sirp", "bgp", "default-off"] {
        cases.push(case!(a_packet_enters_at_one_forwarder_and_leaves_at_another).variant(style).in_lab(&lab(style)));
    }
    cases.into_iter().map(|case| case.needs(&[Need::Program("ip"), Need::Program("ping")])).collect()
}

fn a_packet_enters_at_one_forwarder_and_leaves_at_another() {
    let [west, east] = FORWARDERS;
    assert_eq!(west.id(), east.id());
    A.await_path(B, "west b");
    assert_eq!(A.ok("waybill trace b.west.lab").matches("proved").count(), 2);
    // The gateway is at west, so these start and end there, and cross east.
    B.await_path(west, "west");
    B.ok("waybill ping -c 1 -W 60 west.lab");
    west.ok("waybill ping -c 1 -W 60 b.west.lab");

    shell::ok("ip -n east link set to-b down");
    wait_until("west has heard from east, and a from west", || {
        west.routing()["neighbors"] == 1 && A.found("b.west.lab").is_empty()
    });
    shell::ok("ip -n east link set to-b up");
    for forwarder in FORWARDERS {
        forwarder.lab("restart");
        wait_until("they speak again", || A.found("b.west.lab") == ["west b"] && A.pings(B));
    }
}

fn forwarders_share_keys_policy_and_revocations_through_etcd() {
    let ([west, east], mut etcd) = (FORWARDERS, EtcdCluster::start());
    let secret = west.file("store");
    shell::ok(&format!("waybill rule keygen {secret}"));
    for forwarder in FORWARDERS {
        etcd.open_to(forwarder);
        let store = format!("\n[store]\n{}\nsecret = \"{secret}.secret\"\n", etcd.settings(&[0, 1, 2]));
        // Only west has the vnode key in a file, and neither has the policy.
        let key_line = if forwarder.0 == east.0 { "vnode_key_file = \"realm.vnode\"\n" } else { "no such line" };
        forwarder.reconfigure(|text| text.replace("policy = \"policy.toml\"\n", "").replace(key_line, "") + &store);
    }
    let carries = || A.pings(B);
    let revocations = |count: u64| FORWARDERS.iter().all(|it| it.routing()["revocations"] == count);
    wait_until("east has the realm's key", carries);
    assert_eq!(east.routing()["store"]["kind"], "etcd");

    std::fs::write(west.file("shared.toml"), "# a marker in plain text\nconsent_seconds = 900\n").unwrap();
    west.ok(&format!("waybill consent policy {}", west.file("shared.toml")));
    wait_until("east has the policy", || {
        shell::json(&east.exec("waybill consent show --json"))["policy_from"] == "store"
    });
    let (key, dump) = (*west.keys().root.key().expose(), etcd.dump());
    assert_eq!(dump.len(), 2);
    assert!(
        dump.iter()
            .all(|(_, value)| !value.windows(16).any(|it| it == key) && !value.windows(6).any(|it| it == b"marker"))
    );

    // b's packets enter at east, and the revocation is made at west.
    let revoke = |verb: &str| {
        wait_until(verb, || shell::succeeds(&west.exec(&format!("waybill consent {verb} --realm {}", B.id()))))
    };
    let cut_off = || {
        let before = east.dropped("policy");
        wait_until("both have it", || revocations(1));
        assert!(!B.pings(A) && (east.dropped("policy") > before || B.getpath("10.77.0.1")["ok"] == false));
    };
    revoke("revoke");
    cut_off();
    etcd.kill(0);
    revoke("restore");
    wait_until("it is restored without a member", || revocations(0) && carries());

    etcd.kill_all();
    wait_until("both miss etcd", || FORWARDERS.iter().all(|it| it.routing()["store"]["connected"] == false));
    A.ok("ping -c 20 -i 0.01 -w 20 10.77.0.4");
    shell::refused(&west.exec("waybill consent revoke --vnodes 7/32"), 1, &["etcd"]);
    east.lab("restart");
    wait_until("east forwards with the keys of its mirror", carries);

    shell::ok(&format!("kill -STOP {}", east.lab("pid")));
    etcd.restart_all();
    revoke("revoke");
    etcd.compact();
    shell::ok(&format!("kill -CONT {}", east.lab("pid")));
    cut_off();
    assert_eq!(shell::json(&east.exec("waybill consent show --json"))["revoked_realms"], json!([B.id()]));
}
