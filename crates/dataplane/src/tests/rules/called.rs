//! Functions that are called with no pipeline before them, and their fuzz target.

use std::cell::RefCell;

use waybill_functions::{Call, Function, Invocation, Outbox, Verdict};
use waybill_rbf::envelope::Carried;
use waybill_testing::FuzzTarget;
use waybill_testing::packets::ip_packets;
use waybill_testing::script::{Script, step};

use super::*;

/// One of the edge's.
pub struct Called {
    function: Box<dyn Function>,
    pub rules: Carried,
    pub now: UnixTime,
    /// What it sent for the last packet.
    pub outbox: Outbox,
    /// A packet with those rules, but for the one inside.
    headers: Vec<u8>,
    layout: Layout,
}

impl Called {
    pub fn new(kind: &str, keys: &str) -> Self {
        let plan = Plan::new(Underlay::Ip).rule_file(EDGE, &signed("drop", &[], &terms(HOST))).file(
            EDGE,
            "key",
            &"1".repeat(64),
        );
        let config = plan.attributes(EDGE, "awake = false").with(EDGE, &function("it", kind, keys)).config(EDGE);
        let (function, destination_rule) =
            (crate::shared::supervisor::factory(&config.functions[0], &Arc::default()), open_rule(HOST));
        let packet = crafted(flow(CLIENT, HOST, 7), &destination_rule, |_| {});
        let (layout, _) = Layout::parse(&packet).unwrap();
        let rules = Carried { destination_rule, source_rule: None, return_rule: Some(open_rule(CLIENT)) };
        Self {
            function: function().unwrap(),
            rules,
            now: NOW,
            outbox: Outbox::new(),
            headers: packet[..layout.payload()].into(),
            layout,
        }
    }

    pub fn process(&mut self, arrived_from: IpAddr, inner: &[u8]) -> Verdict {
        self.pass(arrived_from, inner).0
    }

    /// Also gives what then follows the headers.
    pub fn pass(&mut self, arrived_from: IpAddr, inner: &[u8]) -> (Verdict, Vec<u8>) {
        let (layout, rules, router_address) = (self.layout, self.rules.clone(), Some(address(EDGE)));
        let invocation = Some(Invocation { layout, rules, arrived_from, router_address });
        let mut call = Call {
            packet: [&self.headers, inner].concat(),
            inner: layout.payload(),
            now: self.now,
            invocation,
            ..Call::default()
        };
        self.outbox.clear();
        (self.function.process(&mut call, &mut self.outbox).unwrap(), call.payload().into())
    }

    pub fn takes(&mut self, flow: Flow, payload: &[u8]) -> bool {
        self.process(flow.source, &flow.udp_packet(payload).unwrap()) == Verdict::Consumed
    }
}

/// Each of the first two pairs must undo its partner's work.
const KINDS: [(&str, &str); 8] = [
    ("encrypt", "key_file = 'key'"),
    ("decrypt", "key_file = 'key'"),
    ("certify", "key_file = 'key'"),
    ("verify", "key_file = 'key'"),
    ("multicast", "rule = 'own.signed'\nroot = true"),
    ("store", "until = 'awake'\nmegabytes = 1"),
    ("cache", "id_bytes = 2"),
    ("firewall", "allow = ['udp/80', 'tcp/80']"),
];

pub const FUNCTIONS: FuzzTarget = FuzzTarget {
    name: "functions",
    run: |input| {
        thread_local!(static ALL: RefCell<[Called; 8]> = RefCell::new(KINDS.map(|(kind, keys)| Called::new(kind, keys))));
        let mut script = Script::new(input);
        while let Some((kind, from, packet)) = script.step() {
            let (kind, from) = (usize::from(kind) % KINDS.len(), address([CLIENT, HOST][usize::from(from) % 2]));
            let pass = |kind: usize, packet: &[u8]| ALL.with_borrow_mut(|all| all[kind].pass(from, packet));
            // Timestamps would run ahead of a clock that stood still.
            ALL.with_borrow_mut(|all| all.iter_mut().for_each(|it| it.now = it.now + Duration::from_micros(1)));
            let (verdict, passed) = pass(kind, &packet);
            let is_whole = Datagram::parse_whole(&packet).is_ok();
            if matches!(kind, 0 | 2) && verdict == Verdict::Changed && is_whole {
                assert_eq!(pass(kind + 1, &passed), (Verdict::Changed, packet));
                assert_eq!(pass(kind + 1, &passed).0, Verdict::Drop);
            }
        }
    },
    seeds: || {
        let asking = flow(CLIENT, HOST, 80);
        let words = [(asking, b"join"), (asking.reversed(), b"join")].map(|(flow, it)| flow.udp_packet(it).unwrap());
        let packets = [&words[..], &ip_packets()].concat();
        (0..8)
            .map(|kind| packets.iter().zip(0..).flat_map(|(packet, from)| step(kind, from, packet)).collect())
            .collect()
    },
};
