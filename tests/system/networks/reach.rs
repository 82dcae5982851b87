//! Sites behind NAT, given addresses, and routes from BGP.

use super::corp::*;
use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(sites_behind_nat_meet_directly_and_roam),
        case!(a_relay_carries_what_nat_keeps_apart_and_cannot_read_it),
        case!(a_site_announces_what_bird_learns_within_its_prefixes).needs(&[Need::Program("bird")]),
    ]
}

/// The laptop is given its address. Gives the branch's `trace` of it.
fn behind_nat(flags: &str) -> impl Fn() -> String {
    let access = "[[access]]\nfrom = ['laptop']\nto = ['branch']\n";
    create(&format!("{}{}[[site]]\nname = 'laptop'\n{access}", HQ.table(), BRANCH.hidden_table()));
    for (site, nat) in [(BRANCH, Site("nat1")), (LAPTOP, Site("nat2"))] {
        nat.attach_as_nat(site.number(), flags);
        shell::ok(&format!("ip netns add {}", site.0));
        site.link_to(nat, &format!("192.168.{}", site.number()));
        site.join();
    }
    LAPTOP.await_reach("10.2.0.1");
    || LAPTOP.ok("waybill trace branch || true")
}

fn sites_behind_nat_meet_directly_and_roam() {
    let trace = behind_nat("");
    let is_direct = || Some(trace()).is_some_and(|text| text.contains("proved") && !text.contains("hq"));
    wait_until("they have a direct link", is_direct);
    let [client, server] = LAPTOP.connect(BRANCH, "10.2.0.1", 80);
    assert_eq!(server.peer_addr().unwrap().ip().to_string(), "100.88.0.1");
    Site("cafe").attach_as_nat(9, "");
    // The laptop's first packets from there come unasked. A NAT router that did not drop them would give the branch another port.
    Site("nat1").ok("nft 'add chain ip nat in { type filter hook input priority 0; policy drop; }'");
    LAPTOP.ok("ip link del eth0");
    LAPTOP.link_to(Site("cafe"), "172.16.0");
    carry(&client, &server, &bulk());
    wait_until("they have a direct link again", is_direct);
    HQ.kill();
    carry(&client, &server, &bulk());
}

fn a_relay_carries_what_nat_keeps_apart_and_cannot_read_it() {
    let trace = behind_nat("fully-random");
    let [client, server] = LAPTOP.connect(BRANCH, "10.2.0.1", 80);
    carry(&client, &server, &bulk());
    let text = trace();
    assert!(text.lines().any(|it| it.contains("hq (relay)") && it.ends_with("proved")), "{text}");
    LAPTOP.spawn("ping", "ping -i 0.05 -c 2000 10.2.0.1");
    let captured = HQ.ok("waybill capture --inner --count 40");
    assert!(captured.contains("sealed") && !captured.contains("10.2.0.1"), "{captured}");
}

fn a_site_announces_what_bird_learns_within_its_prefixes() {
    start(&[BRANCH], "announces = ['10.60.0.0/16']\n[[access]]\nfrom = ['hq']\nto = ['branch']\n");
    let router = Site("router");
    shell::ok("ip netns add router");
    router.link_to(BRANCH, "172.20.0");
    BRANCH.ok("echo 1 > /proc/sys/net/ipv4/ip_forward");
    router.ok("ip address add 10.60.1.1/32 dev lo; ip address add 10.61.1.1/32 dev lo");
    let routes = "protocol static { ipv4; route 10.60.1.0/24 blackhole; route 10.61.1.0/24 blackhole; }";
    for (site, [own, other], rest) in
        [(router, [10, 1], routes), (BRANCH, [1, 10], "protocol kernel { ipv4 { export all; }; }")]
    {
        let session =
            format!("local 172.20.0.{own} as {own}; neighbor 172.20.0.{other} as {other}; connect delay time 1;");
        let text = format!(
            "router id 172.20.0.{own}; protocol device {{}}\nprotocol bgp {{ {session} ipv4 {{ import all; export all; }}; }}\n{rest}"
        );
        std::fs::write(format!("bird{own}.conf"), text).unwrap();
        site.spawn(&format!("bird{own}"), &format!("bird -d -c bird{own}.conf -s bird{own}.sock"));
    }
    HQ.await_reach("10.60.1.1");
    let announced = || HQ.network("status")["sites"][1]["announced"].clone();
    assert!(announced() == serde_json::json!(["10.60.1.0/24"]) && !HQ.pings("10.61.1.1"));
    await_log("bird1", "Started");
    signal("bird10", "TERM");
    wait_until("the route is withdrawn", || announced() == serde_json::json!([]));
}
