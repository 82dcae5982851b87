//! ICING errors and segments, and the ICMP that hosts get for them.

use crate::capture::Capture;
use serde_json::json;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3, R4};
use crate::shell::{self, wait_until};
use crate::traffic::{burst, curl};
use crate::wire::{ICING, Sniffer, Wire};

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(a_forged_replayed_or_reflected_error_moves_no_traffic).in_lab("ring:6 --backend packet"),
        case!(a_jumbo_datagram_reaches_a_gateway_with_small_frames).in_lab("line:3 --backend packet"),
        case!(the_least_that_ipv6_needs_crosses_a_long_path).in_lab("line:13"),
    ];
    for backend in ["xdp", "packet"] {
        let lab = format!("line:4 --workers 2 --backend {backend}");
        let both = [case!(a_host_hears_why_its_packet_went_no_further), case!(a_narrow_link_is_found_and_then_fitted)];
        cases.extend(both.map(|case| case.variant(backend).in_lab(&lab)));
    }
    cases.into_iter().map(|case| case.needs(&[Need::Program("ip"), Need::Program("curl")])).collect()
}

/// Only some packets are kept to be quoted, so a host may have to send more than one.
fn await_icmp(arguments: &str, words: &str) {
    wait_until(&format!("ping {arguments} says {words:?}"), || {
        let output = shell::run(&R1.exec(&format!("ping -n -c 1 -W 1 {arguments}")));
        (output.stdout + &output.stderr).contains(words)
    });
}

fn a_host_hears_why_its_packet_went_no_further() {
    R3.ok("ip link set to-r4 down");
    await_icmp("10.77.0.4", "Destination Net Unreachable");
    await_icmp("fd77::4", "No route");
    R3.ok("ip link set to-r4 up");
    R1.await_reach(R4.addresses()[0]);
    R3.reload(|text| text.replace("from = [\"local\", \"to-r2\", ", "from = [\"local\", "));
    await_icmp("10.77.0.4", "Packet filtered");
    await_icmp("fd77::4", "Administratively prohibited");
    assert!(R3.count("reports") >= 4 && R2.status()["elements"]["report"]["packets"].as_u64() >= Some(4));
    R2.assert_clean_books();
}

fn a_narrow_link_is_found_and_then_fitted() {
    [R2, R3].into_iter().zip(["to-r3", "to-r2"]).for_each(|(node, port)| {
        node.reload(|text| {
            text.replace(&format!("interface = \"{port}\""), &format!("interface = \"{port}\"\nmtu = 1000"))
        });
    });
    await_icmp("-M do -s 1340 10.77.0.4", "872");
    assert_eq!(
        R1.status()["troubled_paths"],
        json!([{ "path": ["r2", "r3", "r4"], "dead": false, "cause": null, "mtu": 1000, "sealing": null }])
    );
    R1.ok("ping -c 1 -W 60 -M do -s 844 10.77.0.4");
    curl(R1, R4);
    for arguments in ["-M dont -s 1372 10.77.0.4", "-M do -s 1232 fd77::4"] {
        R1.ok(&format!("ping -c 1 -W 60 {arguments}"));
    }
}

fn the_least_that_ipv6_needs_crosses_a_long_path() {
    let far = Node("r13");
    R1.ok(&format!("ping -c 1 -W 60 -M do -s 1232 {}", far.addresses()[1]));
    let capture = Capture::start(Node("r7"), "--direction in");
    R1.ok(&format!("ping -c 1 -W 60 -M do -s 1232 {}", far.addresses()[1]));
    // Each way it takes two segments.
    assert_eq!(capture.interrupt().matches("| sealed, 648 bytes").count(), 4);
    curl(R1, far);
    [R1, far].into_iter().for_each(Node::assert_clean_books);
}

fn a_forged_replayed_or_reflected_error_moves_no_traffic() {
    let (from, to) = (R1.udp_socket(R1.addresses()[0]), R3.udp_socket(R3.addresses()[0]));
    // The payload of a full error about a path of three hops starts at 194.
    let (sniffer, is_no_route) =
        (Sniffer::at(R1), |it: &[u8]| it.len() == 227 && it[1..4] == [0, 3, 0] && it[226] == 1);
    R2.ok("ip link set to-r3 down");
    wait_until("r2 knows", || R2.port("to-r3")["up"] == false);
    from.send_to(b"", "10.77.0.3:9").unwrap();
    let error = sniffer.next(ICING, is_no_route);
    R2.ok("ip link set to-r3 up");
    let is_whole = || R1.status()["troubled_paths"] == json!([]);
    wait_until("the short path is dead", || !is_whole());
    wait_until("it is back", || from.send_to(b"", "10.77.0.3:9").is_ok() && is_whole());

    let deaths = || R1.lab("log").matches("has no way on").count();
    let (deaths_before, wire) = (deaths(), Wire::between(R2, R1));
    let changed = |at: usize| [&error[..at], &[error[at] ^ 3], &error[at + 1..]].concat();
    let (other_code, other_counter, other_hash) = (changed(226), changed(186), changed(200));
    [&error, &other_code, &other_counter, &other_hash].into_iter().for_each(|error| wire.send(error));
    Wire::between(Node("r6"), R1).send(&error);
    Wire::between(R1, R2).send(&error);
    [("replay", 1), ("bad_provenance", 2), ("bad_consent", 1), ("wrong_ingress", 1)]
        .into_iter()
        .for_each(|(reason, count)| R1.await_drops(reason, count));
    R2.await_drops("wrong_realm", 1);
    burst(&from, &to, 0..100);
    assert_eq!(deaths(), deaths_before);
}

fn a_jumbo_datagram_reaches_a_gateway_with_small_frames() {
    shell::ok("ip -n r1 link set to-r2 mtu 9000; ip -n r2 link set to-r1 mtu 9000");
    [R1, R2].into_iter().for_each(|node| node.reconfigure(|text| text.replace("mtu = 1500", "")));
    wait_until("it is answered", || shell::succeeds(&R1.exec("ping -c 1 -W 1 -M dont -s 6000 10.77.0.3")));
    assert_eq!(R3.dropped("too_big"), 0);
}
