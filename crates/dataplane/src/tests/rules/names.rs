//! Packets that wait while a name's rule is looked up again.

use waybill_rbf::gateway_rules::UseFlag;

use super::*;

/// The client has a stale name for the host, whose rule has run out.
fn start() -> (Net, Arc<UseFlag>) {
    let (net, usage) = (Plan::new(Underlay::Ip).start(), Arc::new(UseFlag::of_name("host.lab".into())));
    let expired = signed("sendto H\nlet H = 1", &[("H", HOST)], &RuleTerms { expires: NOW, ..terms(HOST) });
    net.routers[CLIENT].worker.router().tables.book().gateway_rules.set_found(&usage, &[(address(HOST), expired)]);
    usage.set_stale(true);
    (net, usage)
}

fn send(net: &mut Net, count: u8) {
    for number in 0..count {
        net.routers[CLIENT].feed(PortId::LOCAL, &flow(CLIENT, HOST, 7).udp_packet(&[number]).unwrap());
    }
    net.routers[CLIENT].step();
}

#[test]
fn packets_to_a_stale_name_ask_for_it_and_leave_in_order() {
    let (mut net, usage) = start();
    send(&mut net, 17);
    assert!(usage.take());
    assert_eq!(net.routers[CLIENT].worker.status().dropped["rule_expired"], 1);
    let tables = &net.routers[CLIENT].worker.router().tables;
    tables.book().gateway_rules.set_found(&usage, &[(address(HOST), open_rule(HOST))]);
    usage.set_stale(false);
    tables.notify_workers();
    net.run();
    assert!(net.datagrams().iter().map(|(_, payload)| payload[0]).eq(0..16));
}

#[test]
fn packets_to_a_name_that_does_not_come_back_are_dropped_in_time() {
    let (mut net, _usage) = start();
    send(&mut net, 2);
    for (seconds, dropped) in [(5, 0), (1, 2)] {
        net.advance(Duration::from_secs(seconds));
        net.routers[CLIENT].step();
        assert_eq!(net.routers[CLIENT].worker.status().total_dropped(), dropped);
    }
}
