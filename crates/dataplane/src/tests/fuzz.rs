//! The fuzz target for three ICING routers in a line. The first is a liar that has its keys.

use std::cell::RefCell;
use std::time::Duration;
use waybill_wire::handshake::{Attempt, Body, Handshake, noise_len};
use waybill_wire::sealed::KeyId;

use waybill_testing::script::{Script, step};
use waybill_testing::{FuzzTarget, Seeds};
use waybill_wire::segment::Segment;

use super::network::{Network, ipv4, ipv6};
use super::*;

/// The routers last for so many inputs, since making them takes far longer than one.
const INPUTS: usize = 100;

fn liar() -> Upstream {
    Upstream::on(&[1, 2, 3], 1)
}

fn payloads() -> [(PayloadType, Vec<u8>); 9] {
    let segment =
        Segment::split(1, &ipv4(1, 3, 60), 30).map(|it| [&it.header()[..], it.bytes].concat()).next().unwrap();
    let (attempt, key) = (Attempt { session: 1, generation: 0, number: 1 }, KeyId([4; _]));
    let handshake = |body: Body<'_>| (PayloadType::HANDSHAKE, Handshake { hop: 2, body }.to_bytes());
    [
        (PayloadType::IPV4, ipv4(1, 3, 60)),
        (PayloadType::IPV6, ipv6(1, 3, 60)),
        (PayloadType::SEGMENT, segment),
        (PayloadType::PROBE, vec![1]),
        (PayloadType::SEALED, vec![4; 60]),
        handshake(Body::Request { attempt }),
        handshake(Body::Delivery { key, attempt, noise: &[7; noise_len(1)] }),
        handshake(Body::Check { key }),
        (PayloadType::NOTHING, vec![0; 1400]),
    ]
}

pub fn frames() -> Seeds {
    let (mut liar, header) = (liar(), ethernet::header(Mac::BROADCAST, Mac::default(), ethernet::ICING));
    payloads()
        .map(|(kind, payload)| [&header[..], &liar.carry(Form::Full, kind, &payload[..payload.len().min(99)])].concat())
        .into()
}

fn run(input: &[u8]) {
    thread_local!(static WORLD: RefCell<Option<(Network, Upstream, usize)>> = const { RefCell::new(None) });
    let (mut network, mut liar, age) =
        WORLD.take().unwrap_or_else(|| (Network::new("line:3", |_, text| text), liar(), 0));
    let mut script = Script::new(input);
    while let Some((kind, argument, bytes)) = script.step() {
        let (node, bytes) = (usize::from(argument) % 3, &bytes[..bytes.len().min(1600)]);
        match kind % 6 {
            0 => network.routers[node].feed(PortId::LOCAL, bytes),
            1 => network.routers[node].feed_frame(if node == 1 && argument > 127 { EAST } else { WEST }, bytes),
            2 | 3 => {
                let form = if kind % 6 == 2 { Form::Full } else { Form::Short };
                network.routers[1].feed(WEST, &liar.carry(form, PayloadType(argument), bytes));
            }
            // An error or an answer on its way back, changed.
            4 => {
                network.routers[1].feed(WEST, &liar.carry(Form::Full, PayloadType::PROBE, &[1]));
                for mut answer in network.routers[1].sent(WEST) {
                    answer.iter_mut().rev().skip(argument.into()).zip(bytes).for_each(|(byte, change)| *byte ^= change);
                    network.routers[0].feed(WEST, &answer);
                    network.routers[1].feed(EAST, &answer);
                }
            }
            _ => drop(network.run()),
        }
    }
    network.run();
    network.routers.iter_mut().for_each(|router| router.now = router.now + Duration::from_secs(4));
    network.run();
    network.wire.clear();
    for status in network.routers.iter().map(|router| router.worker.status()) {
        assert_eq!(status.received, status.forwarded + status.delivered + status.total_dropped(), "{status:?}");
    }
    WORLD.set((age < INPUTS).then_some((network, liar, age + 1)));
}

pub const ICING: FuzzTarget = FuzzTarget {
    name: "icing_router",
    run,
    seeds: || {
        let proved = payloads().map(|(kind, payload)| [step(2, kind.0, &payload), step(3, kind.0, &payload)].concat());
        let from_host = [ipv4(1, 3, 1500), ipv6(1, 3, 1450), ipv4(1, 9, 40)].map(|packet| step(0, 0, &packet));
        frames()
            .iter()
            .map(|frame| step(1, 1, frame))
            .chain(proved)
            .chain(from_host)
            .chain([step(4, 0, &[0])])
            .collect()
    },
};
