//! Realms that peer over UDP.

use std::net::UdpSocket;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3};
use crate::shell::{self, wait_until};
use crate::traffic::{curl, without_loss};
use crate::wire::Sniffer;

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(both_families_carry_tcp).in_lab("line:3 --workers 2 --backend packet"),
        case!(a_peer_behind_nat_is_followed_and_strays_are_not)
            .in_lab("line:3 --backend packet")
            .needs(&[Need::Program("nft"), Need::Root]),
    ];
    cases.map(|case| case.needs(&[Need::Program("ip"), Need::Program("curl")])).into()
}

fn over_udp(node: Node, interface: &str, keys: &str) {
    node.reload(|text| {
        let (start, end) = text.split_once(&format!("interface = \"{interface}\"")).unwrap();
        format!("{start}{keys}{}", end.replacen("backend = \"packet\"", "", 1))
    });
}

/// r2 is called at an address that its kernel would not choose to answer from.
fn both_families_carry_tcp() {
    shell::ok(
        "ip -n r1 address add 192.0.2.1/24 dev to-r2; ip -n r2 address add 192.0.2.9/24 dev to-r1
         ip -n r2 address add 192.0.2.2/24 dev to-r1
         ip -n r2 address add 2001:db8::2/64 dev to-r3 nodad; ip -n r3 address add 2001:db8::3/64 dev to-r2 nodad",
    );
    over_udp(R1, "to-r2", "listen = '192.0.2.1:7000'\npeer = '192.0.2.2:7001'");
    R1.await_log("the neighbour has not answered");
    assert!(R1.ok("waybill status").contains("unheard"));
    over_udp(R2, "to-r1", "listen = '[::]:7001'");
    over_udp(R3, "to-r2", "listen = '[2001:db8::3]:7000'");
    wait_until("r3 waits for a call", || R3.port("to-r2")["unheard"] == true);
    assert!(R3.ping_error("10.77.0.1").contains("Unreachable"));
    over_udp(R2, "to-r3", "peer = '[2001:db8::3]:7000'");
    R1.await_reach(R3.addresses()[0]);
    curl(R1, R3);
    R2.await_log("the neighbour is at 192.0.2.1:7000");
    assert!(R1.port("to-r2")["unheard"] == false && R3.port("to-r2")["unheard"] == false);
    let port = R2.port("to-r1");
    assert!(port["backend"] == "udp" && port["peer"] == "192.0.2.1:7000" && port["mtu"] == 1452, "{port}");
    without_loss([R1, R3], || [R1, R2, R3].into_iter().for_each(|node| node.reload(|text| text)));
}

/// r2 is only a NAT, between r1 inside and r3 outside.
fn a_peer_behind_nat_is_followed_and_strays_are_not() {
    R2.stop();
    shell::ok(
        "ip -n r1 address add 192.168.1.2/24 dev to-r2; ip -n r2 address add 192.168.1.1/24 dev to-r1
         ip -n r2 address add 192.0.2.1/24 dev to-r3; ip -n r3 address add 192.0.2.9/24 dev to-r2
         ip -n r3 address add 192.0.2.3/24 dev to-r2
         ip -n r1 route add default via 192.168.1.1; ip netns exec r2 sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'",
    );
    // With no state, so that a new rule is a new mapping at once.
    let map_to = |port: u16| {
        let rules = format!(
            "flush ruleset; table ip nat {{ chain both {{ type filter hook prerouting priority -300;
             ip saddr 192.168.1.2 udp sport 7000 ip saddr set 192.0.2.1 udp sport set {port};
             ip daddr 192.0.2.1 udp dport {port} ip daddr set 192.168.1.2 udp dport set 7000; }}; }}\n"
        );
        std::fs::write("nat", rules).unwrap();
        R2.ok("sh -c 'echo 1 > /proc/sys/net/ipv4/conf/all/accept_local; nft -f nat'");
        R1.await_reach(R3.addresses()[0]);
        assert_eq!(R3.port("to-r2")["peer"], format!("192.0.2.1:{port}"));
    };
    for (node, other, keys) in
        [(R1, R3, "listen = '0.0.0.0:7000'\npeer = '192.0.2.3:7000'"), (R3, R1, "listen = '0.0.0.0:7000'")]
    {
        node.edit(|text| {
            let text = text.replacen(&R2.id(), &other.id(), 1);
            text.replace(&format!("path = [\"r2\", \"{}\"]", other.0), &format!("path = [\"{}\"]", other.0))
                .replace("path = [\"r2\"]", &format!("path = [\"{}\", \"r2\"]", other.0))
        });
        over_udp(node, "to-r2", keys);
    }
    map_to(40_001);
    curl(R3, R1);
    map_to(40_002);

    let sniffer = Sniffer::at(R3);
    let recorded = |form: std::ops::Range<u8>| {
        sniffer.next([8, 0], |it| it.len() > 30 && it[20..22] == 40_002u16.to_be_bytes() && form.contains(&it[29]))
            [28..]
            .to_vec()
    };
    let hello = recorded(128..129);
    R1.ping(R3.addresses()[0]);
    let (packet, stranger) = (recorded(0..2), R2.inside(|| UdpSocket::bind("192.0.2.1:5000")).unwrap());
    let counts = || ["bad_hello", "other_protocol"].map(|reason| R3.dropped(reason));
    let (before, forged) = (counts(), [&hello[..61], &[!hello[61]]].concat());
    without_loss([R1, R3], || {
        for datagram in [&hello, &packet, &Vec::new(), &vec![1; 3000], &forged].repeat(20) {
            stranger.send_to(datagram, "192.0.2.3:7000").unwrap();
        }
        wait_until("all are counted", || counts()[0] >= before[0] + 20 && counts()[1] >= before[1] + 60);
    });
    assert_eq!(R3.port("to-r2")["peer"], "192.0.2.1:40002");
}
