//! What a gateway makes of errors and of silence.

use std::time::Duration;

use super::network::{Network, ipv4, ipv6};
use super::*;
use crate::router::LinkState;

fn dead_paths(network: &Network) -> Vec<String> {
    let troubled = network.routers[0].worker.status().troubled_paths;
    troubled.iter().filter(|path| path.dead).map(|path| path.path.join(" ")).collect()
}

fn set_link(network: &mut Network, [node, towards]: [usize; 2], is_up: bool, mtu: usize) {
    let port = network.port(node, towards);
    network.routers[node]
        .worker
        .inner()
        .set_link(port, LinkState { is_up, mtu, mac: Mac::default(), ring_mtu: None, is_simulated: true });
}

#[test]
fn a_silent_path_is_left_in_six_probes_and_taken_again_after_ten() {
    let (mut network, packet) = (Network::new("ring:6", |_, text| text), ipv4(1, 3, 100));
    assert_eq!(network.arrivals(&packet, 20), [true; 20]);
    network.black_hole = Some(1);
    assert_eq!(network.arrivals(&packet, 30), [&[false; 5][..], &[true; 25]].concat());
    assert_eq!(dead_paths(&network), ["r2 r3"]);
    network.black_hole = None;
    assert_eq!(network.arrivals(&packet, 9), [true; 9]);
    assert_eq!(dead_paths(&network), ["r2 r3"]);
    assert!(network.arrivals(&packet, 9) == [true; 9] && dead_paths(&network).is_empty());
}

#[test]
fn an_error_moves_traffic_at_once() {
    let (mut network, packet) = (Network::new("ring:6", |_, text| text), ipv4(1, 3, 100));
    set_link(&mut network, [1, 2], false, 1500);
    assert_eq!(network.send(&packet), [(2, packet.clone())]);
    assert_eq!(dead_paths(&network), ["r2 r3"]);
    assert_eq!(network.arrivals(&packet, 20), [true; 20]);
}

#[test]
fn probes_stop_when_the_traffic_does() {
    let mut network = Network::new("ring:6", |_, text| text);
    network.send(&ipv4(1, 3, 100));
    let mut received_after = |tenths| {
        (0..tenths).for_each(|_| network.wait(Duration::from_millis(100)));
        network.routers[2].worker.status().received
    };
    let [soon, later] = [51, 50].map(&mut received_after);
    assert!(soon > 100 && later == soon, "{soon} {later}");
}

#[test]
fn with_no_other_path_an_error_reaches_the_host_as_icmp() {
    for (refuses, packet, at, kind) in [
        (false, ipv4(1, 3, 100), 20, [3, 0]),
        (false, ipv6(1, 3, 100), 40, [1, 0]),
        (true, ipv4(1, 3, 100), 20, [3, 13]),
        (true, ipv6(1, 3, 100), 40, [1, 1]),
    ] {
        let edit = |node, text: String| match node {
            1 if refuses => text.replace("from = [\"local\", \"to-r1\"", "from = [\"local\""),
            _ => text,
        };
        let mut network = Network::new("line:3", edit);
        set_link(&mut network, [1, 2], refuses, 1500);
        let [(0, error)] = &network.send(&packet)[..] else { panic!("no ICMP error for {kind:?}") };
        assert_eq!((&error[at..at + 2], &error[at + 8..]), (&kind[..], &packet[..]));
        assert!(dead_paths(&network).is_empty());
    }
}

#[test]
fn a_narrow_link_lowers_the_mtu_for_ten_minutes() {
    let (mut network, packet) = (Network::new("line:3", |_, text| text), ipv4(1, 3, 1388));
    set_link(&mut network, [1, 2], true, 1000);
    for _ in 0..2 {
        let [(0, error)] = &network.send(&packet)[..] else { panic!("no ICMP error") };
        assert_eq!((&error[20..22], u16::from_be_bytes([error[26], error[27]])), (&[3, 4][..], 888));
    }
    assert_eq!(network.routers[1].worker.status().dropped["too_big"], 1);
    for fitting in [ipv4(1, 3, 888), ipv6(1, 3, 1280)] {
        assert_eq!(network.send(&fitting), [(2, fitting)]);
    }
    set_link(&mut network, [1, 2], true, 1500);
    network.wait(Duration::from_secs(600));
    assert_eq!(network.send(&packet), [(2, packet)]);
}

#[test]
fn a_packet_that_could_have_gone_in_segments_is_sent_again() {
    let (mut network, packet) = (Network::new("line:3", |_, text| text), ipv6(1, 3, 1280));
    set_link(&mut network, [1, 2], true, 600);
    assert_eq!(network.send(&packet), [(2, packet)]);
}

#[test]
fn of_two_dead_paths_the_one_that_answers_is_taken() {
    let (mut network, packet) = (Network::new("ring:6", |_, text| text), ipv4(1, 3, 100));
    network.arrivals(&packet, 2);
    network.black_hole = Some(1);
    network.arrivals(&packet, 10);
    set_link(&mut network, [4, 3], false, 1500);
    network.arrivals(&packet, 1);
    set_link(&mut network, [4, 3], true, 1500);
    assert_eq!((network.arrivals(&packet, 3), dead_paths(&network).len()), (vec![true; 3], 2));
}
