//! The fuzz target for the network of RBF routers, whose certifier signs anything.

use std::cell::RefCell;

use waybill_testing::script::{Script, step};
use waybill_testing::{FuzzTarget, Seeds};
use waybill_wire::icmp::{Error, Problem};

use super::*;

/// The routers last for so many inputs, since making them takes far longer than one.
const INPUTS: usize = 2000;

fn behind_ids() -> Arc<Rule> {
    example("web-behind-ids", &[("Host", HOST), ("Ids", FIRST)], &terms(HOST))
}

pub fn packets() -> Seeds {
    let packets = [open_rule(HOST), behind_ids()].map(|rule| crafted(flow(CLIENT, HOST, 80), &rule, |_| {}));
    let error = Error {
        source: address(CORE),
        destination: address(CLIENT),
        problem: Problem::TooBig { mtu: 900 },
        quote: &packets[0],
    };
    [vec![error.emit().unwrap()], packets.into()].concat()
}

fn start() -> Net {
    let functions =
        [IDS.into(), function("firewall", "firewall", "allow = ['udp/80']"), function("cache", "cache", "")];
    let net = Plan::new(Underlay::Ip).with(FIRST, &functions.concat()).proxy(EDGE, CLIENT).start();
    [HOST, CLIENT]
        .into_iter()
        .for_each(|node| [open_rule(CLIENT), behind_ids()].iter().for_each(|rule| net.give(node, rule, &[])));
    net
}

fn run(input: &[u8]) {
    thread_local!(static WORLD: RefCell<Option<(Net, usize)>> = const { RefCell::new(None) });
    let ((mut net, age), mut script) = (WORLD.take().unwrap_or_else(|| (start(), 0)), Script::new(input));
    while let Some((kind, argument, bytes)) = script.step() {
        let ([one, other], bytes) = (LINKS[usize::from(argument) % LINKS.len()], &bytes[..bytes.len().min(1600)]);
        let trusted = || Certifiers::new(vec![certifier().public_key()]);
        match kind % 3 {
            0 => net.routers[[CLIENT, HOST][usize::from(argument) % 2]].feed(PortId::LOCAL, bytes),
            1 => net.feed(if argument < 128 { [one, other] } else { [other, one] }, &with_header_checksum(bytes)),
            _ if bytes.len() > waybill_rbf::bytecode::MAX_LEN => {}
            _ => {
                let rule = Rule::verified(&terms(HOST).sign(bytes, &certifier()), &trusted()).map(Arc::new);
                rule.iter().for_each(|rule| {
                    net.feed([CLIENT, EDGE], &crafted(flow(CLIENT, HOST, argument.into()), rule, |_| {}))
                });
            }
        }
    }
    net.run();
    net.advance(Duration::from_millis(100));
    WORLD.set((age < INPUTS).then_some((net, age + 1)));
}

/// No fuzzer would get far without it.
fn with_header_checksum(packet: &[u8]) -> Vec<u8> {
    let mut packet = packet.to_vec();
    if let Some(len) = waybill_wire::ip::header_len(&packet).filter(|_| packet[0] >> 4 == 4) {
        packet[10..12].fill(0);
        let sum = waybill_wire::checksum::Sum::default().with(&packet[..len]).finish();
        packet[10..12].copy_from_slice(&sum);
    }
    packet
}

pub const RBF: FuzzTarget = FuzzTarget {
    name: "rbf_router",
    run,
    seeds: || {
        let bytecode =
            |rule: Arc<Rule>| step(2, 80, waybill_rbf::certificate::Certificate::parse(&rule.bytes).unwrap().bytecode);
        let from_host = step(0, 0, &flow(CLIENT, HOST, 80).udp_packet(ATTACK).unwrap());
        let on_links = packets().into_iter().flat_map(|packet| [0, 134].map(|link| step(1, link, &packet)));
        on_links.chain([open_rule(HOST), behind_ids()].map(bytecode)).chain([from_host]).collect()
    },
};
