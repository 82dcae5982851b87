//! Functions that misbehave, functions on vnodes, and the firewall's memory.

use std::io;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};

use waybill_functions::{Call, Function, Outbox, Verdict};
use waybill_linux::frames::Arena;
use waybill_testing::packets::{ACK, FIN, SYN, tcp_packet};
use waybill_wire::icmp::{Error, Problem};

use super::*;
use crate::router::Router;
use crate::shared::supervisor::Factory;

const CRASH: u16 = 1;
const BLOCK: u16 = 2;

/// It does what a packet's port says. It stays blocked until the sender is dropped.
struct Wayward(Arc<Mutex<Receiver<()>>>);

impl Function for Wayward {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        match call.datagram().unwrap().flow.ports[1] {
            CRASH => std::panic::resume_unwind(Box::new(())),
            BLOCK => _ = self.0.lock().unwrap().recv(),
            _ => {}
        }
        Ok(Verdict::Pass)
    }
}

/// The edge's `ids` is wayward.
fn wayward(timeout_ms: u32) -> (Net, Sender<()>) {
    let plan = Plan::new(Underlay::Ip).attributes(EDGE, "ids_available = true");
    let (mut net, (release, gate)) = (plan.with(EDGE, &format!("{IDS}timeout_ms = {timeout_ms}")).start(), channel());
    let gate = Arc::new(Mutex::new(gate));
    let substitute = |_| -> Factory {
        let gate = Arc::clone(&gate);
        Box::new(move || Ok(Box::new(Wayward(Arc::clone(&gate)))))
    };
    let config = Arc::new(with_small_caches(net.plan.config(EDGE)));
    let started = Router::start_with(config, Arena::new(1500, 8192).unwrap(), substitute);
    net.routers[EDGE].worker = OfflineWorker::new(&started.unwrap(), 0);
    (net, release)
}

fn invoking(owner: NodeId, port: u16) -> Vec<u8> {
    let terms = RuleTerms { id: terms(owner).id, ..terms(HOST) };
    crafted(flow(CLIENT, HOST, port), &example("anycast-ids", &[("East", HOST)], &terms), |_| {})
}

#[test]
fn a_function_that_crashes_or_sticks_loses_its_packet_and_is_started_again() {
    for (port, timeout_ms) in [(CRASH, 60_000), (BLOCK, 1000)] {
        let (mut net, _release) = wayward(timeout_ms);
        assert_eq!(net.inject([CLIENT, EDGE], &invoking(HOST, port)), "edge: function_failed");
        assert_eq!(net.inject([CLIENT, EDGE], &invoking(HOST, 7)), "core host: delivered");
        let function = &net.routers[EDGE].worker.status().functions[0];
        assert_eq!((function.running, function.restarts, function.packets, function.dropped), (true, 1, 2, 1));
    }
}

#[test]
fn a_flood_at_a_blocked_function_costs_neither_other_traffic_nor_other_invokers() {
    let (mut net, release) = wayward(60_000);
    let (flood, modest, plain) =
        (invoking(HOST, BLOCK), invoking(OTHER, 8), crafted(flow(CLIENT, HOST, 9), &open_rule(HOST), |_| {}));
    for packet in [&invoking(HOST, 7), &modest, &plain] {
        assert_eq!(net.inject([CLIENT, EDGE], packet), "core host: delivered");
    }
    for _ in 0..100 {
        [&flood; 10].into_iter().chain([&modest, &plain]).for_each(|packet| net.feed([CLIENT, EDGE], packet));
        net.routers[EDGE].step();
    }
    assert_eq!(net.routers[EDGE].worker.status().forwarded, 3 + 100);
    drop(release);
    net.run();
    let count = |port| net.datagrams().iter().filter(|(flow, _)| flow.ports[1] == port).count();
    assert_eq!(
        ([BLOCK, 8, 9].map(count), net.routers[EDGE].worker.status().dropped["function_full"]),
        ([220, 100, 100], 780)
    );
}

#[test]
fn a_vnodes_function_judges_plain_and_rbf_payloads_before_the_stamp() {
    let mut net = Plan::new(Underlay::Icing)
        .with_plain_traffic()
        .after(CORE, "\nprefix = \"0/0\"", "function = 'ids'")
        .with(CORE, IDS)
        .start();
    for _ in 0..2 {
        assert_eq!(net.send(flow(CLIENT, HOST, 7), b"hello"), DIRECT);
        assert_eq!(net.send(flow(CLIENT, HOST, 7), ATTACK), "edge core: function_drop");
        net.give(CLIENT, &open_rule(HOST), &[]);
    }
    assert_eq!(net.routers[CORE].worker.status().elements["stamp"].packets, 2);
}

#[test]
fn the_firewall_passes_what_belongs_to_a_connection_while_it_lasts() {
    let keys = format!("allow = ['tcp/80-81']\ninside = ['{}']", address(OTHER));
    let plan = Plan::new(Underlay::Icing).with_plain_traffic().after(CORE, "\nprefix = \"0/0\"", "function = 'wall'");
    let (mut net, web) = (plan.with(CORE, &function("wall", "firewall", &keys)).start(), flow(CLIENT, HOST, 80));
    let error_about = |flow| {
        let quote = &tcp_packet(flow, ACK, 0, b"");
        Error { source: address(HOST), destination: address(CLIENT), problem: Problem::NoRoute, quote }.emit().unwrap()
    };
    let tcp = |flow, flags| tcp_packet(flow, flags, 0, b"");
    for (step, (seconds, node, packet, passes)) in [
        (0, CLIENT, tcp(flow(CLIENT, HOST, 82), FIN), false),
        (0, HOST, tcp(web.reversed(), SYN | ACK), false),
        (0, CLIENT, tcp(flow(CLIENT, HOST, 82), SYN), false),
        (0, OTHER, tcp(flow(OTHER, HOST, 82), SYN), true),
        (0, CLIENT, tcp(web, SYN), true),
        (0, HOST, tcp(web.reversed(), SYN | ACK), true),
        (31, HOST, tcp(web.reversed(), SYN | ACK), false),
        (0, CLIENT, tcp(web, SYN), true),
        (0, CLIENT, tcp(web, ACK), true),
        (1000, HOST, tcp(web.reversed(), ACK), true),
        (0, HOST, error_about(web), true),
        (0, HOST, error_about(flow(CLIENT, HOST, 81)), false),
        (0, CLIENT, tcp(web, FIN | ACK), true),
        (100, HOST, tcp(web.reversed(), ACK), true),
        (121, HOST, error_about(web), false),
    ]
    .into_iter()
    .enumerate()
    {
        net.advance(Duration::from_secs(seconds));
        let story = net.send_from(node, &packet);
        assert!(story.ends_with(if passes { "delivered" } else { "core: function_drop" }), "step {step}: {story}");
    }
}

#[test]
fn a_proof_of_a_visit_covers_the_packet_and_goes_stale() {
    let keyed = |plan: Plan, node, kind| {
        plan.file(node, "key", &"1".repeat(64)).with(node, &function(kind, kind, "key_file = 'key'"))
    };
    let mut net = keyed(keyed(Plan::new(Underlay::Ip).with(FIRST, IDS), FIRST, "certify"), HOST, "verify").start();
    net.give(CLIENT, &example("middlebox-certified", &[("Host", HOST), ("Scrubber", FIRST)], &terms(HOST)), &[]);
    let [proven, late] = [(); 2].map(|()| {
        net.send(flow(CLIENT, HOST, 7), b"/bin/sx");
        net.advance(Duration::from_secs(1));
        net.crossed.pop().unwrap().1
    });
    net.restart(HOST);
    let (mut altered, at) = (proven.clone(), memchr::memmem::find(&proven, b"/sx").unwrap());
    altered[at + 2] = b'h';
    assert_eq!(net.inject([CORE, HOST], &altered), "host: function_drop");
    assert_eq!(net.inject([CORE, HOST], &proven), "host: delivered");
    assert_eq!(net.inject([CORE, HOST], &proven), "host: function_drop");
    net.advance(Duration::from_secs(331));
    assert_eq!(net.inject([CORE, HOST], &late), "host: function_drop");
}

#[test]
fn decrypt_and_verify_take_each_packet_once_from_partners_that_restart_or_disagree_on_the_time() {
    for kinds in [["encrypt", "decrypt"], ["certify", "verify"]] {
        let start = |kind: usize| called::Called::new(kinds[kind], "key_file = 'key'");
        let (mut receiver, packet, mut sent) =
            (start(1), flow(CLIENT, HOST, 7).udp_packet(b"same").unwrap(), Vec::new());
        for seconds in [100, 0, 50] {
            let mut sender = start(0);
            sender.now = NOW + Duration::from_secs(seconds);
            sent.extend([(); 3].map(|()| sender.pass(address(CLIENT), &packet).1).into_iter().rev());
        }
        for verdict in [Verdict::Changed, Verdict::Drop] {
            assert!(sent.iter().all(|it| receiver.process(address(CLIENT), it) == verdict), "{kinds:?}");
        }
    }
}

#[test]
fn packets_of_any_size_follow_a_dropped_one_that_opened_their_path() {
    for len in [5, 1000, 1300, 1500 - Form::Short.header_len(4) - 28] {
        let plan =
            Plan::new(Underlay::Icing).with_plain_traffic().after(EDGE, "\nprefix = \"0/0\"", "function = 'wall'");
        let mut net = plan.with(EDGE, &function("wall", "firewall", "allow = ['udp/7']")).start();
        assert_eq!(net.send(flow(CLIENT, HOST, 8), b"refused"), "edge: function_drop");
        for _ in 0..2 {
            let story = net.send(flow(CLIENT, HOST, 7), &vec![0; len]);
            assert!(net.datagrams() == [(flow(CLIENT, HOST, 7), &vec![0; len][..])], "{len}: {story}");
        }
    }
}
