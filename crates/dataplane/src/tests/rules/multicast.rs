//! Each member gets each datagram once, whatever happens to the tree.

use waybill_functions::Verdict;

use super::called::Called;
use super::*;

/// Its own rule is for the host's address, which is therefore the group's.
fn relay(is_root: bool) -> Called {
    Called::new("multicast", &format!("rule = 'own.signed'\nroot = {is_root}"))
}

/// How many packets a datagram of the group's becomes.
fn copies(relay: &mut Called, arrived_from: NodeId, source: NodeId) -> usize {
    let own_rule = std::mem::replace(&mut relay.rules.destination_rule, signed("drop", &[], &terms(HOST)));
    relay.process(address(arrived_from), &flow(source, HOST, 9).udp_packet(b"news").unwrap());
    relay.rules.destination_rule = own_rule;
    relay.outbox.len()
}

#[test]
fn a_member_that_joins_again_with_another_rule_gets_one_copy() {
    let mut root = relay(true);
    for rule in [open_rule(CLIENT), example("multicast-member", &[("Host", CLIENT)], &terms(CLIENT))] {
        root.rules.return_rule = Some(rule);
        assert!(root.takes(flow(CLIENT, HOST, 9), b"join"));
    }
    assert_eq!(copies(&mut root, PEER, PEER), 1);
}

#[test]
fn a_copy_that_comes_round_or_by_a_second_way_is_not_copied_again() {
    let [mut root, mut branch] = [true, false].map(relay);
    assert!(root.takes(flow(CLIENT, HOST, 9), b"join") && branch.takes(flow(CLIENT, HOST, 9), b"join"));
    assert_eq!(copies(&mut root, CORE, HOST), 0);
    let ways = [(CORE, HOST), (FIRST, HOST), (CORE, PEER), (CORE, HOST)];
    assert_eq!(ways.map(|(from, source)| copies(&mut branch, from, source)), [1, 0, 0, 1]);
    branch.now = NOW + Duration::from_millis(500);
    assert_eq!([FIRST, CORE].map(|from| copies(&mut branch, from, HOST)), [1, 0]);
}

#[test]
fn a_relay_joins_only_by_itself_and_from_the_groups_port() {
    let mut root = relay(true);
    root.rules.return_rule = Some(example("multicast-relay", &[("Relay", CORE)], &terms(HOST)));
    for (from, port, verdict) in [(CORE, 9, Verdict::Consumed), (CORE, 10, Verdict::Drop), (PEER, 9, Verdict::Drop)] {
        let join = Flow { ports: [port, 9], ..flow(HOST, HOST, 9) }.udp_packet(b"").unwrap();
        assert_eq!(root.process(address(from), &join), verdict);
    }
}
