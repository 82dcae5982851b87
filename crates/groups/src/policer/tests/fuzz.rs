//! The fuzz target for three guests, with any packets and any authentic messages.

use waybill_testing::FuzzTarget;
use waybill_testing::script::{Script, step};
use waybill_wire::police::{Filter, FlowPorts, Opening, Scope};

use super::*;

const POLICIES: [&str; 5] = [
    OPEN,
    CLIENT,
    "if rej_flows > 2 second then block\nif in_flows < 3 minute group-level and dst_port < 9 then allow",
    "if dst_port == 1 then rate-limit absolute 8kbps group-level\nif source_group == B then rate-limit relative 3",
    "if in_bytes < 2kB second and out_flows < 2 hour then rate-limit absolute 1Mbps",
];

fn run(input: &[u8]) {
    let (mut world, mut script) =
        (World::new(&[("A", POLICIES[3]), ("B", CLIENT), ("A", POLICIES[2])]), Script::new(input));
    for (kind, argument, mut bytes) in std::iter::from_fn(|| script.step()).take(200) {
        let (from, choice) = (usize::from(argument) % 3, usize::from(argument) / 6);
        let to = (from + 1 + usize::from(argument) / 3 % 2) % 3;
        match kind % 8 {
            0 => bytes.chunks_exact(2).for_each(|ports| _ = world.send([from, to], [ports[0].into(), ports[1].into()])),
            // From the guest, or from outside in its name.
            1 | 2 if bytes.len() >= 20 && bytes[0] >> 4 == 4 => {
                let addresses = [from, to].map(|guest| [10, 80, 0, guest as u8]);
                bytes[12..20].copy_from_slice(addresses.as_flattened());
                bytes[13] += u8::from(kind % 8 == 2 && choice % 2 == 1);
                if Datagram::parse(&bytes).is_ok_and(|datagram| datagram.flow.protocol != PROTOCOL) {
                    let (at, direction) = if kind % 8 == 1 { (from, Direction::Out) } else { (to, Direction::In) };
                    world.police(at, direction, bytes);
                }
            }
            3 => {
                let message = Message::from_body(&bytes).ok().map(|(_, message)| message);
                world.wire.extend(
                    message.and_then(|it| world.keys.authenticate(address(from), address(to), world.now + TICK, &it)),
                );
            }
            4 => world.set_policy(from, POLICIES[choice % POLICIES.len()]),
            5 => {
                world.policers[from] =
                    world.policer(from, (["A", "B"][choice % 2], POLICIES[choice % POLICIES.len()]), choice > 20)
            }
            6 => world.now = world.now + Duration::from_secs(choice as u64),
            _ => world.pass(5 * choice as u64, |_| {}),
        }
        world.carry();
    }
    for policer in &mut world.policers {
        assert_eq!(policer.peers.iter().map(|(_, peer)| peer.flows).sum::<usize>(), policer.flows.list.len());
        assert!(policer.flows.list.iter().enumerate().all(|(at, flow)| policer.flows.find(&flow.key) == Some(at)));
        policer.details(9, world.now);
        policer.close(world.now);
        assert_eq!(policer.summary().waiting, 0);
    }
}

pub const GUESTS: FuzzTarget = FuzzTarget {
    name: "guests",
    run,
    seeds: || {
        let (flow, filter) = (
            FlowPorts { protocol: UDP, source_port: 1, destination_port: 1 },
            Filter { scope: Scope::ALL, limit: Some((0, Rate::MIN)) },
        );
        let messages = [
            Message::Source {
                group: "C".into(),
                holds: 1,
                opening: Some(Opening { flow, is_begun_here: true, is_presumed: false, answers: Some("A".into()) }),
            },
            Message::Action { group: "B".into(), serial: 1, filters: vec![filter] },
            Message::Query { flow },
        ];
        let (udp, segment) = (udp(address(0), address(1), [1, 1], 40), tcp(address(1), address(0), [1, 1], SYN));
        let error = icmp::Error { source: address(1), destination: address(0), problem: Problem::NoRoute, quote: &udp }
            .emit()
            .unwrap();
        let steps = messages
            .map(|message| step(3, 3, &message.body(UnixTime(0))))
            .into_iter()
            .chain([udp, segment, error].map(|packet| step(1, 4, &packet)));
        steps
            .map(|own| {
                [step(0, 4, &[1, 1, 1, 1, 2, 2]), own, step(7, 250, &[]), step(4, 0, &[]), step(0, 4, &[1, 1])].concat()
            })
            .collect()
    },
};

#[test]
fn the_guests_target_takes_its_seeds_and_all_that_once_failed() {
    GUESTS.replay();
}
