//! The fuzz target for one forwarder's services, from the packets that workers leave them. Its senders can sign.

use std::time::Duration;

use waybill_dataplane::shared::control_queue::Incoming;
use waybill_icing::control::envelope::Signer;
use waybill_icing::control::fixtures::{DIAMOND, SECRETS, START, STYLES, id, issuer, terms};
use waybill_icing::control::message::{Body, MessageSigner};
use waybill_icing::control::speaker::{Peer, Speaker};
use waybill_testing::script::{Script, step};
use waybill_testing::{FuzzTarget, recorded_seeds};
use waybill_wire::codec::Codec;
use waybill_wire::path::PathId;
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::segment::Segment;

use super::in_memory::{server_config, set_up};
use super::*;
use crate::icing::payload::Payload;

/// Each is a port, and the path to this realm: from a neighbour, from another forwarder, and from afar.
const WAYS: [(usize, &[usize]); 3] = [(1, &[1, 0]), (2, &[0, 0]), (1, &[3, 1, 0])];
const NEIGHBOR: u8 = 0;
const SIBLING: u8 = 1;
const AFAR: u8 = 2;

const RAW: u8 = 0;
const SEALED: u8 = 1;
const PASSED: u8 = 2;
const PAUSE: u8 = 3;

fn start() -> (Setup, Store) {
    let mut config = server_config(&SECRETS[0], [id(1), id(0)]);
    config.realm.inside = PortSet::only(PortId::from_index(2));
    let (_, setup, store) = set_up(config).unwrap();
    (setup, store)
}

fn run(input: &[u8]) {
    thread_local!(static WORLD: (Setup, Store, [Signer; 4]) = {
        let (setup, store) = start();
        (setup, store, std::array::from_fn(|node| Signer::new(&SECRETS[node])))
    });
    // It is never run, so the tasks that messages start only wait.
    let tasks = tokio::task::LocalSet::new();
    let (_within, mut script, mut now, mut messages) =
        (tasks.enter(), Script::new(input), START, MessageSigner::new(1));
    WORLD.with(|(setup, store, signers)| {
        let control_plane = ControlPlane::new(setup.clone(), store.clone(), watch::Sender::default());
        let style = STYLES[script.below(STYLES.len())];
        control_plane.endpoint.borrow_mut().speaker.reconfigure(
            issuer(terms(0, style, &DIAMOND)),
            Default::default(),
            Default::default(),
        );
        control_plane.poll(now);
        while let Some((kind, argument, bytes)) = script.step() {
            let (port, way) = WAYS[usize::from(argument) % WAYS.len()];
            let mut seal = |from: usize, body: Payload| messages.sign(&signers[from], id(0), body, now);
            let in_segments = |message: Vec<u8>| {
                Segment::split(1, &message, 1000).map(|it| [&it.header()[..], it.bytes].concat()).collect()
            };
            let payloads: Vec<_> = match (kind % 4, Payload::from_bytes(&bytes)) {
                (SEALED, Ok(body)) => in_segments(seal(way[0], body)),
                (PASSED, Ok(body)) => {
                    let message = seal(3, body);
                    in_segments(seal(way[0], Body::Passed { message }.into()))
                }
                (PAUSE, _) => {
                    now = now + Duration::from_millis(u64::from(argument).pow(3));
                    control_plane.poll(now);
                    continue;
                }
                _ => vec![bytes],
            };
            for payload in payloads {
                let (realms, ingress) = (way.iter().copied().map(id).collect(), PortId::from_index(port));
                let _ = control_plane
                    .handle_packet(Incoming { realms, path: PathId([argument; 16]), ingress, payload }, now);
            }
        }
        control_plane.poll(now + Duration::from_secs(1));
        control_plane.publish();
        let speaker = &control_plane.endpoint.borrow().speaker;
        assert!(speaker.plans(id(3), &Default::default()).iter().all(|it| it.realms(id(0)).ends_with(&[id(3)])));
    });
}

pub const CONTROL_PLANE: FuzzTarget = FuzzTarget {
    name: "control_plane",
    run,
    seeds: || {
        let requests = recorded_seeds("routing-requests").into_iter().flat_map(|body| {
            assert!(Body::from_bytes(&body).is_ok());
            [(SEALED, NEIGHBOR), (SEALED, AFAR), (PASSED, SIBLING), (RAW, AFAR)]
                .map(|(kind, way)| [vec![0], step(kind, way, &body)].concat())
        });
        let updates = STYLES.into_iter().zip(0..).flat_map(|(style, number)| {
            let mut neighbor = Speaker::new(issuer(terms(1, style, &DIAMOND)), Default::default(), Default::default());
            neighbor.set_peers(&[Peer::Neighbor(id(0))].into(), START);
            // A session opens with an empty update, and routes follow once the other end has answered.
            let mut own = Speaker::new(issuer(terms(0, style, &DIAMOND)), Default::default(), Default::default());
            own.set_peers(&[Peer::Neighbor(id(1))].into(), START);
            let mut updates = Vec::new();
            for _ in 0..3 {
                for (_, update) in own.poll(START) {
                    let ack = neighbor.handle_message(Peer::Neighbor(id(0)), update, START).unwrap().unwrap();
                    own.handle_message(Peer::Neighbor(id(1)), ack, START).unwrap();
                }
                for (_, update) in neighbor.poll(START) {
                    let ack = own.handle_message(Peer::Neighbor(id(1)), update.clone(), START).unwrap().unwrap();
                    neighbor.handle_message(Peer::Neighbor(id(0)), ack, START).unwrap();
                    updates.push(update);
                }
            }
            assert!(
                updates.iter().any(|it| matches!(it, Body::Update { update, .. } if !update.is_empty())),
                "{style:?}"
            );
            [NEIGHBOR, SIBLING].map(|way| {
                let steps = updates.iter().flat_map(|update| step(SEALED, way, &update.to_bytes()));
                std::iter::once(number).chain(steps).chain(step(PAUSE, 9, &[])).collect()
            })
        });
        requests.chain(updates).collect()
    },
};

#[test]
fn it_takes_its_seeds_and_all_that_once_failed() {
    CONTROL_PLANE.replay();
}
