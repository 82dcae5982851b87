//! Bandwidth that is reserved between daemons, and spent on real packets.

use serde_json::{Value, json};

use crate::case;
use crate::experiments::{measured, shipped};
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3, R4};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_reservation_is_made_spent_changed_and_deleted).in_lab("line:3 --control default-off --workers 2"),
        case!(requests_that_cannot_be_met_name_the_cause).in_lab("line:4 --control sirp"),
        case!(reservations_survive_kills_and_move_off_a_dead_path).in_lab("ring:4 --control bgp"),
        case!(a_route_keeps_its_rate_renewed_until_it_is_removed).in_lab("line:3 --control sirp"),
        case!(a_far_realm_is_looked_up_and_what_is_avoided_stays_avoided).in_lab("config/control/sirp.toml"),
        case!(a_segment_is_reserved_and_the_realms_outside_it_only_consent).in_lab("line:4 --control default-off"),
        case!(a_newcomer_gets_a_floor_at_once_though_rivals_have_taken_all_they_can)
            .in_lab("config/experiments/reservation.toml"),
        case!(the_papers_scenarios_settle_and_attackers_are_held_to_a_share),
        case!(an_honest_reservation_outlasts_a_flood).needs(&[Need::Namespaces, Need::Program("ss")]).alone(),
    ];
    let needs = ["ip", "ping", "curl", "iperf3", "python3"].map(Need::Program);
    cases.into_iter().map(|case| case.needs(&needs)).collect()
}

impl Node {
    pub fn reserve(self, arguments: &str) -> Value {
        shell::json(&self.exec(&format!("waybill reserve {arguments} --json")))
    }

    fn own(self) -> Value {
        self.reserve("list")["own"][0].clone()
    }

    pub fn carried_rates(self) -> Vec<u64> {
        self.reserve("list")["carried"].as_array().unwrap().iter().map(|it| it["link_rate"].as_u64().unwrap()).collect()
    }

    /// Until a ping from r1 to r3 has gone through this router within a reservation.
    #[track_caller]
    fn await_reserved_ping(self) {
        let before = self.count("reserved_packets");
        wait_until("a ping is reserved", || R1.pings(R3) && self.count("reserved_packets") > before);
    }
}

fn a_reservation_is_made_spent_changed_and_deleted() {
    let made = R1.reserve("request r3 --rate 10Mbit")["reservation"].clone();
    // A path of three hops takes 80 bytes of 1,500, and Ethernet adds 14.
    let link_rate = (10e6_f64 * 1514.0 / 1420.0).ceil() as u64;
    assert_eq!(
        json!([made["path"], made["rate"], made["link_rate"]]),
        json!([["r2.lab", "r3.lab"], 10_000_000, link_rate])
    );
    assert_eq!([R2, R3].map(Node::carried_rates), [[link_rate]; 2]);
    R1.ok("ping -c 5 -i 0.01 -w 60 10.77.0.3");
    assert!([R1, R2, R3].iter().all(|node| node.count("reserved_packets") >= 5 && node.count("excess_packets") == 0));
    assert!(
        R1.ok("waybill paths").contains("r2.lab > r3.lab (reserved)")
            && R2.ok("waybill reserve list").contains("10.66Mbit")
    );

    let changed = R1.reserve("request 10.77.0.3 --rate 1Tbit --min 1Mbit")["reservation"].clone();
    assert_eq!(
        json!([changed["id"], changed["link_rate"], changed["narrowest"]]),
        json!([made["id"], 800_000_000, "r1.lab"])
    );
    R1.reload(|config| config + "\n[metrics]\nlisten = \"127.0.0.1:9100\"\n");
    let page = R1.ok("curl -sf --noproxy 127.0.0.1 127.0.0.1:9100/metrics");
    for line in ["waybill_reservations 1", "waybill_port_reserved_bytes_per_second{port=\"to-r2\"} 100000000"] {
        assert!(page.lines().any(|other| other == line), "{page}");
    }
    let series: Vec<_> = page.lines().filter(|it| it.starts_with("waybill_path_up")).collect();
    assert!(series.len() == 2 && series[0] != series[1], "{series:?}");

    assert_eq!(R1.reserve("delete r3"), json!({ "id": made["id"], "problem": null }));
    assert!([R2, R3].iter().all(|node| node.carried_rates().is_empty()) && R1.own().is_null());
    let before = R2.count("reserved_packets");
    R1.ping(R3.addresses()[0]);
    assert_eq!(R2.count("reserved_packets"), before);

    R1.reserve("request r3 --rate 8kbit --for 2s");
    R1.ok("ping -c 20 -i 0.01 -s 1200 -w 60 10.77.0.3");
    wait_until("it has ended", || R1.own().is_null() && R2.carried_rates().is_empty());
}

fn requests_that_cannot_be_met_name_the_cause() {
    let refused = |arguments: &str, status, words: &str| {
        shell::refused(&R1.exec(&format!("waybill reserve {arguments}")), status, &[words]);
    };
    for rate in ["0bit", "-5Mbit", "2Tbit", "nan", "infbit", "10"] {
        refused(&format!("request r4 --rate {rate}"), 2, "is not a rate");
    }
    refused("request r4 --rate 1Mbit --min 2Mbit", 2, "--min is above --rate");
    refused("request r9 --rate 1Mbit", 1, "no path to r9");
    refused("request r1 --rate 1Mbit", 1, "this realm's own");
    refused("request r4 --rate 1Mbit --avoid r2", 1, "no path");
    refused("request r4 --rate 1Mbit --path r2,r3,r2,r3", 1, "loops through r2.lab");
    refused("request r4 --rate 1Mbit --path r3", 1, "not a neighbour");
    refused("request r4 --rate 1Mbit --path r2,r9", 1, "no realm is known as \"r9\"");
    refused("request r4 --rate 1Mbit --path r2", 1, "r2.lab takes no reservations on this path");
    refused("delete r4", 1, "has no reservation");

    R3.reload(|config| config.replace("1Gbit", "10Mbit"));
    refused("request r4 --rate 20Mbit", 1, "r3.lab can give only 7.419Mbit");
    R3.set_policy("[[refuse]]\nvnode = \"0xffff0000/17\"");
    let answer: Value =
        serde_json::from_str(&shell::run(&R1.exec("waybill reserve request r4 --rate 1Mbit --json")).stdout).unwrap();
    assert_eq!(
        json!([answer["ok"], answer["refusals"][0]["name"], answer["refusals"][0]["reason"]]),
        json!([false, "r3.lab", "policy"])
    );
    R3.set_policy("");
    R4.stop();
    refused("request r4 --rate 1Mbit --path r2,r3", 1, "r4.lab does not answer");
    let is_free =
        |node: &Node| node.reserve("list")["links"].as_array().unwrap().iter().all(|link| link["reserved"] == 0);
    assert!(R1.own().is_null() && [R1, R2, R3].iter().all(is_free));
    R2.reload(|config| config.replace("[reservations]", ""));
    shell::refused(&R2.exec("waybill reserve list"), 1, &["add [reservations]"]);
}

fn reservations_survive_kills_and_move_off_a_dead_path() {
    let first = R1.reserve("request r3 --rate 5Mbit")["reservation"].clone();
    let (near, far) = if first["path"][0] == "r2.lab" { (R2, R4) } else { (R4, R2) };
    let held = near.carried_rates();
    // The source is stopped, so only the store can bring it back.
    shell::ok(&format!("kill -9 {} {}", R1.lab("pid"), near.lab("pid")));
    near.lab("restart");
    wait_until("it has read its store", || near.carried_rates() == held);
    R1.lab("restart");
    near.await_reserved_ping();
    assert_eq!(
        json!([R1.own()["id"], R1.own()["path"], near.carried_rates()]),
        json!([first["id"], first["path"], held])
    );

    shell::ok(&format!("ip -n {} link set to-r3 down", near.0));
    far.await_reserved_ping();
    wait_until("the old path is given back as far as it goes", || near.carried_rates().is_empty());
    assert_eq!(far.carried_rates(), held);
}

fn a_route_keeps_its_rate_renewed_until_it_is_removed() {
    let route = "\n[[route]]\nto = [\"10.77.0.3\"]\nrate = \"2Mbit\"\n";
    R2.reload(|config| config.replace("[reservations]", "[reservations]\nmax_seconds = 4"));
    R1.reload(|config| config + route);
    wait_until("it is granted", || R1.own()["rate"] == 2_000_000);
    let first_end = R1.own()["expires"].as_u64().unwrap();
    wait_until("it has outlived its first version", || R1.own()["expires"].as_u64() > Some(first_end + 4));
    R2.await_reserved_ping();
    let before = R2.count("reserved_packets");
    R1.ping(R3.addresses()[1]);
    assert_eq!(R2.count("reserved_packets"), before, "another prefix of the realm has no reservation");
    shell::refused(&R1.exec("waybill reserve delete r3"), 1, &["is a [[route]]'s"]);
    R1.reload(|config| config.replace("2Mbit", "3Mbit"));
    wait_until("it has grown", || R1.own()["rate"] == 3_000_000);
    R1.reload(|config| config.replace(&route.replace("2Mbit", "3Mbit"), ""));
    wait_until("it is gone", || R1.own().is_null() && R3.carried_rates().is_empty());
}

fn a_far_realm_is_looked_up_and_what_is_avoided_stays_avoided() {
    let (laptop, both, far) = (Node("laptop"), Node("both"), Node("far"));
    assert_eq!(laptop.reserve("request far.south.lab --rate 1Mbit")["reservation"]["destination"], "far.south.lab");
    laptop.ping(far.addresses()[0]);
    assert!(far.count("reserved_packets") > 0);

    both.ping(far.addresses()[0]);
    let made = both.reserve("request far.south.lab --rate 1Mbit --avoid north");
    assert_eq!(made["reservation"]["path"], json!(["south.lab", "far.south.lab"]));
    both.ping(far.addresses()[0]);
    shell::ok("ip -n both link set to-south down");
    wait_until("it has lost its path", || !both.pings(far) && !both.own()["problem"].is_null());
    assert!(!both.pings(far));
    both.reserve("delete far.south.lab");
    both.await_reach(far.addresses()[0]);
}

fn a_segment_is_reserved_and_the_realms_outside_it_only_consent() {
    for node in [R3, R4] {
        node.reload(|config| config.replace("[reservations]", ""));
    }
    let refused = |arguments: &str, status, words: &str| {
        shell::refused(&R1.exec(&format!("waybill reserve request r4 --rate 1Mbit {arguments}")), status, &[words]);
    };
    refused("", 1, "r3.lab takes no reservations");
    refused("--segment r3,r2", 1, "in that order");
    refused("--segment r3,r2 --path r2,r3", 1, "in that order");
    refused("--segment r2", 2, "is not a segment");

    let made = R1.reserve("request r4 --rate 1Mbit --segment r2,r3")["reservation"].clone();
    assert_eq!(json!([made["segment"], made["rate"]]), json!([["r2.lab", "r3.lab"], 1_000_000]));
    R1.lab("restart");
    wait_until("r2 spends it", || R1.pings(R4) && R2.count("reserved_packets") > 0);
    assert_eq!(R1.own()["segment"], made["segment"]);
    assert!([R1, R3, R4].iter().all(|node| node.count("reserved_packets") + node.count("excess_packets") == 0));
    let reserved = |node: Node| {
        Vec::from_iter(node.reserve("list")["links"].as_array().unwrap().iter().map(|link| link["reserved"] != 0))
    };
    assert_eq!([R1, R2].map(reserved), [vec![false], vec![false, true]]);

    R1.reserve("request r4 --rate 1Mbit --segment r1,r2");
    wait_until("it has moved", || [R1, R2].map(reserved) == [vec![true], vec![false, false]]);
    wait_until("r1 spends it", || R1.pings(R4) && R1.count("reserved_packets") > 0);
}

fn a_newcomer_gets_a_floor_at_once_though_rivals_have_taken_all_they_can() {
    for rival in [Node("eve"), Node("mallory")] {
        for to in ["sink", "bob", "right"] {
            // The later ones may find nothing left.
            shell::run(&rival.exec(&format!("waybill reserve request {to} --rate 100Mbit --min 8kbit")));
        }
    }
    assert!(Node("left").carried_rates().len() >= 2);
    let made = Node("alice").reserve("request bob --rate 10Mbit --min 8kbit")["reservation"].clone();
    // Four tubes divide 18% of 20 Mbit/s.
    assert!(made["link_rate"].as_u64() >= Some(900_000), "{made}");
}

fn the_papers_scenarios_settle_and_attackers_are_held_to_a_share() {
    let report = shell::json("waybill bench reserve --figure 7 --json");
    let shares = [&[15.0, 60.0, 45.0][..], &[10.0, 40.0, 40.0, 30.0], &[32.0, 48.0, 40.0], &[32.0, 16.0, 48.0, 24.0]];
    for (index, shares) in shares.into_iter().enumerate() {
        let last = report["scenarios"][index]["snapshots"].as_array().unwrap().last().unwrap();
        let allocated = last["allocated"].as_array().unwrap().iter().map(|rate| rate.as_f64().unwrap().round());
        assert_eq!(Vec::from_iter(allocated), shares);
    }
    let report = shell::json("waybill bench reserve --figure 8 --networks 1 --json");
    let [least, ample, most] = [0, 6, 7].map(|step| report["by_demand"][step]["attackers_share"].as_f64().unwrap());
    assert!(least < ample && most < 1.1 * ample && most < 60.0, "{report}");
}

/// How near to its rate it comes is for the benchmark.
fn an_honest_reservation_outlasts_a_flood() {
    let report = &shipped("reservation", "--set seconds=1")[0];
    let rate = |name: &str| 1e6 * measured(report, name);
    // She asks 10 of IP, and each rival counts as 16 on the link.
    let (asked, overhead) = (10e6 * 1514.0 / 1404.0, 1514.0 / 1404.0);
    assert!((rate("granted") * overhead / (16e6 * asked / (asked + 32e6)) - 1.0).abs() < 0.01, "{report}");
    assert!(rate("held_by_all") <= 20e6 && rate("reserved") > 0.0, "{report}");
    for (name, least) in [("excess_packets", 1000.0), ("dropped_packets", 1000.0), ("reserved_packets", 100.0)] {
        assert!(measured(report, name) > least, "{report}");
    }
}
