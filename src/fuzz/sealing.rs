//! The target for a sender and its readers, whose handshake a liar changes on the way, and for the other sealed formats.

use std::time::Duration;

use waybill_crypto::realm::RealmSecret;
use waybill_crypto::sealing::HopsDigest;
use waybill_crypto::{Key, random};
use waybill_groups::envelope::{self, Envelope, Stream, Windows};
use waybill_icing::control::datagram;
use waybill_icing::replay_journal::History;
use waybill_icing::sealing::Readers;
use waybill_icing::sealing::reader::{Handshakes, Origin};
use waybill_icing::sealing::sender::{Reaction, SenderKeys};
use waybill_icing::shares::ChargedTo;
use waybill_testing::FuzzTarget;
use waybill_testing::packets::ip_packets;
use waybill_testing::script::{Liar, Script, lies};
use waybill_wire::handshake::{Body, Handshake};
use waybill_wire::icmp::{self, Problem};
use waybill_wire::ip::IpView;
use waybill_wire::path::{Path, RealmId, Vnode, undated};
use waybill_wire::port::PortId;
use waybill_wire::report::ErrorPayload;
use waybill_wire::time::UnixTime;

const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);

fn run_handshake(input: &[u8]) {
    let mut script = Script::new(input);
    let (pause, secrets) = (script.byte(), [1, 2, 3].map(|byte| RealmSecret::from_bytes(&[byte; 32]).unwrap()));
    let (path, mut liar) = (undated(secrets.iter().map(|it| (it.id(), Vnode(0)))), Liar::new(script));
    let mut sender = SenderKeys::new(Path(&path), Readers::of(3, |_| true).unwrap(), 1);
    let (mut readers, mut held) = ([(); 3].map(|()| Handshakes::default()), [(); 3].map(|()| Vec::new()));
    for round in 0..8 {
        let now = NOW + Duration::from_millis(100 + 500 * u64::from(pause)) * round;
        sender.keep_ready(now);
        // A key is made in the first pass, and delivered in the second.
        for _ in 0..2 {
            for message in sender.poll(round.into(), now).iter().filter_map(|it| liar.pass(it)).collect::<Vec<_>>() {
                let Ok(Handshake { hop: hop @ 1..=2, body }) = Handshake::parse(&message) else { continue };
                let (at, owner) = (usize::from(hop), ChargedTo { port: PortId::LOCAL, prefix_len: 0, vnode: Vnode(0) });
                let (identity, hops) = (secrets[at].clone(), HopsDigest::of(Path(&path)));
                let origin = Origin { identity, sender: secrets[0].id(), hops, hop, owner };
                if let Body::Delivery { key, attempt, noise } = body {
                    held[at]
                        .extend(readers[at].handle_delivery(&origin, attempt, key, noise, now).map(|it| it.key.id()));
                }
                let answer = match body {
                    Body::Request { attempt } => readers[at].handle_request(&origin, attempt, random, now),
                    Body::Delivery { key, .. } | Body::Check { key } if held[at].contains(&key) => {
                        Some(ErrorPayload::HasKey { key })
                    }
                    Body::Delivery { key, .. } | Body::Check { key } => Some(ErrorPayload::NoKey { key }),
                };
                let answer = answer.and_then(|it| ErrorPayload::parse(&liar.pass(&it.emit(&[0; 32]).to_vec())?));
                if let Some(Reaction::Run(job)) = answer.map(|it| sender.handle_error(at, round.into(), it, now)) {
                    job.run(&secrets[0], random).into_iter().for_each(|made| sender.handle_key(made));
                }
            }
        }
        let has_key = |ids: &Vec<_>| sender.key().is_some_and(|key| ids.contains(&key.id()));
        assert!(liar.has_lied || held[1..].iter().all(has_key), "an honest reader lacks the key in use");
    }
}

pub const HANDSHAKE: FuzzTarget =
    FuzzTarget { name: "handshake", run: run_handshake, seeds: || [lies(2), vec![vec![255]]].concat() };

/// Guests' envelopes and the errors about them, sealed control messages, and the replay journal's records.
pub const ENVELOPES: FuzzTarget = FuzzTarget {
    name: "envelopes",
    run: |input| {
        if let Some(envelope) = Envelope::parse(input) {
            let mut windows = Windows::default();
            assert!(windows.accept(envelope, NOW).is_err() || windows.accept(envelope, NOW).is_err());
            assert_eq!(envelope.inner().len() + envelope::overhead(IpView(input).is_ipv4()), input.len());
        }
        assert!(envelope::translate_error(input).is_none_or(|error| icmp::Error::parse(&error).is_ok()));
        assert!(datagram::open(&Key::new([1; 16]), RealmId([2; 32]), input).is_err());
        let (mut history, mut again) = (History::default(), History::default());
        history.add(input.as_chunks().0.as_chunks().0.iter().map(|words: &[_; _]| words.map(u64::from_ne_bytes)), NOW);
        again.add(history.records(), NOW);
        assert_eq!(again.count(), history.count());
    },
    seeds: || {
        let enclose = |packet: Vec<u8>| {
            let is_ipv4 = IpView(&packet[..]).is_ipv4();
            let mut envelope = [vec![0; envelope::overhead(is_ipv4)], packet].concat();
            Stream::new([1; 16]).write(&mut envelope, is_ipv4, NOW).unwrap();
            let error = icmp::Error::in_reply_to(&envelope, Problem::TooBig { mtu: 1400 }).and_then(|it| it.emit());
            error.into_iter().chain([envelope])
        };
        ip_packets().into_iter().flat_map(enclose).collect()
    },
};
