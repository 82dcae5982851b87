//! What the adversary makes of the packets that it has seen.
//!
//! It has the keys of every realm's vnode 0 and of one that no policy allows, and the secrets of the scenario's stolen
//! realms. Where it lacks a key, it uses a wrong one.

use std::collections::{BTreeSet, HashMap};

use waybill_crypto::hash::Message;
use waybill_crypto::prf::PrfEngine;
use waybill_crypto::sealing::noise::{self, Offer, Parties};
use waybill_crypto::sealing::{Cipher, HopsDigest, KeyMaterial, TrafficKey};
use waybill_icing::keys::ProvenanceKeys;
use waybill_icing::{errors, proofs};
use waybill_wire::handshake::{Attempt, Body, Handshake};
use waybill_wire::icing::Layout;
use waybill_wire::path::{MAX_HOPS, Path};
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed::{self, KEY_ID_LEN, OVERHEAD};

use super::packets::{Known, PacketId, Packets};
use super::routers::{ALLOWED_VNODES, Input, secret_packet};
use super::{Scenario, Traffic};
use crate::tests::network::udp;
use crate::tests::*;

/// The adversary lacks its key.
pub const UNCONSENTED_VNODE: u32 = 1;
/// The vnode of hop 0 on the adversary's own paths.
const OWN_VNODE: u32 = 2;
const EPHEMERAL_SECRET: [u8; 32] = [0x5a; 32];
const ATTEMPT: Attempt = Attempt { session: 1, generation: 0, number: 1 };

pub struct Adversary {
    scenario: Scenario,
    /// The realms' IDs, in the order of the line.
    ids: Vec<RealmId>,
    /// The provenance key of each two realms, or a wrong one.
    keys: Vec<Vec<Key>>,
    own: Option<Vec<PacketId>>,
    derived: HashMap<PacketId, Vec<PacketId>>,
    cheats: HashMap<Vec<[u8; 32]>, Vec<PacketId>>,
    keys_learned: HashMap<PacketId, bool>,
    next_counter: u64,
}

fn realm(place: usize) -> u8 {
    place as u8 + 1
}

impl Adversary {
    pub fn new(scenario: &Scenario) -> Self {
        let ids: Vec<_> = (0..scenario.realms).map(|place| secret(realm(place)).id()).collect();
        let key = |one: usize, other: usize| match scenario.is_honest(one) && scenario.is_honest(other) {
            true => Key::new([0; 16]),
            false => secret(realm(one)).provenance_key(ids[other]).unwrap(),
        };
        let keys = (0..ids.len()).map(|one| (0..ids.len()).map(|other| key(one, other)).collect()).collect();
        let (derived, cheats, keys_learned) = Default::default();
        Self { scenario: scenario.clone(), ids, keys, own: None, derived, cheats, keys_learned, next_counter: NOW.0 }
    }

    /// The place in the line of a path's hop.
    pub fn place(&self, path: Path<'_>, hop: usize) -> usize {
        self.ids.iter().position(|id| *id == path.hop(hop).unwrap().realm).unwrap()
    }

    /// For each router, all that the adversary can give it.
    pub fn inputs(&mut self, packets: &mut Packets, sent: &BTreeSet<PacketId>) -> Vec<Vec<Input>> {
        let own = self.own.take().unwrap_or_else(|| self.own_packets().iter().map(|it| packets.add(it)).collect());
        let mut known: BTreeSet<_> = self.own.insert(own).iter().chain(sent).copied().collect();
        if self.scenario.traffic == Traffic::TwoKeys {
            known.extend(self.cheat(packets, sent));
        }
        let mut all = known.clone();
        for &id in &known {
            if !self.derived.contains_key(&id) {
                let made = self.derive(&packets[id]).iter().map(|it| packets.add(it)).collect();
                self.derived.insert(id, made);
            }
            all.extend(&self.derived[&id]);
        }
        let mut inputs = vec![Vec::new(); self.ids.len()];
        for id in all {
            let (packet, scenario) = (&packets[id], &self.scenario);
            let place = self.place(packet.path(), packet.layout.index());
            // Nothing is promised of a router whose secret is stolen, except that it gives no traffic key away.
            let is_of_use =
                scenario.is_honest(place) || scenario.traffic == Traffic::Sealed && (place == 0 || sent.contains(&id));
            // A cheating sender reads its answers off the wire.
            if is_of_use && !(scenario.traffic == Traffic::TwoKeys && packet.layout.error_hop().is_some()) {
                let has_two_ports = place > 0 && place + 1 < self.ids.len();
                let ways =
                    [(false, false), (true, false), (false, true)].into_iter().take(2 + usize::from(has_two_ports));
                inputs[place].extend(ways.map(|(is_short, is_by_wrong_port)| Input::Packet {
                    id,
                    is_short,
                    is_by_wrong_port,
                }));
            }
        }
        inputs
    }

    fn keys_of(&self, path: Path<'_>, hop: usize) -> ProvenanceKeys {
        let keys = &self.keys[self.place(path, hop)];
        (0..path.0.len()).map(|other| Rc::new(ExpandedKey::new(&keys[self.place(path, other)]))).collect()
    }

    /// A packet from the realm at `first` to the last, as it leaves hop 0.
    fn forge(
        &self,
        first: usize,
        vnode: u32,
        expiry: Expiry,
        counter: u64,
        kind: PayloadType,
        payload: &[u8],
    ) -> Vec<u8> {
        let keyed = |place| match vnode {
            _ if place == first => hop(realm(place), OWN_VNODE),
            UNCONSENTED_VNODE => KeyedHop { vnode: Vnode(vnode), ..hop(realm(place), 0) },
            _ => hop(realm(place), vnode),
        };
        let hops: Vec<_> = (first..self.ids.len()).map(keyed).collect();
        let stamps = self.keys[first][first..].iter().map(|key| Rc::new(ExpandedKey::new(key))).collect();
        Forger::from(Sender::mint(&hops, |_| expiry, vec![stamps], counter)).carry(Form::Full, kind, payload)
    }

    fn own_packets(&mut self) -> Vec<Vec<u8>> {
        let last = self.ids.len() - 1;
        match self.scenario.traffic {
            Traffic::Sealed => Vec::new(),
            Traffic::Clear => {
                let senders = (0..last).filter(|place| *place == 0 || !self.scenario.is_honest(*place));
                let terms = [
                    (0, EXPIRY),
                    (UNCONSENTED_VNODE, EXPIRY),
                    (ALLOWED_VNODES, EXPIRY),
                    (0, Expiry(NOW.seconds() - 1)),
                ];
                let forge = |first, (vnode, expiry)| {
                    self.forge(first, vnode, expiry, NOW.0, PayloadType::IPV4, &udp(realm(first), realm(last), 53))
                };
                senders.flat_map(|first| terms.map(|terms| forge(first, terms))).collect()
            }
            Traffic::TwoKeys => {
                // A reader that has restarted takes only a packet that it has not seen.
                let hops = [1, last as u8].repeat(1 + self.scenario.restarts);
                let requests = hops.into_iter().map(|hop| Handshake { hop, body: Body::Request { attempt: ATTEMPT } });
                requests.map(|request| self.send(PayloadType::HANDSHAKE, |_| request.to_bytes())).collect()
            }
        }
    }

    /// The next packet of the cheating sender.
    fn send(&mut self, kind: PayloadType, payload: impl FnOnce(&mut u64) -> Vec<u8>) -> Vec<u8> {
        self.next_counter += 1;
        let payload = payload(&mut self.next_counter);
        self.forge(0, 0, EXPIRY, self.next_counter, kind, &payload)
    }

    /// For each pair of the two readers' offers: a different key for each, and a packet that both keys open.
    fn cheat(&mut self, packets: &mut Packets, sent: &BTreeSet<PacketId>) -> Vec<PacketId> {
        let offers_of = |hop| {
            let errors = sent.iter().map(|id| &packets[*id]).filter(move |it| it.layout.error_hop() == Some(hop));
            let offer = |it: &Known| match ErrorPayload::parse(it.payload()) {
                Some(ErrorPayload::Offer { ephemeral, .. }) => Some((ephemeral, HopsDigest::of(it.path()))),
                _ => None,
            };
            errors.filter_map(offer).collect::<Vec<_>>()
        };
        let (readers, mut made) = ([1, self.ids.len() - 1], Vec::new());
        let [near, far] = readers.map(offers_of);
        for (offers, hops) in near.iter().flat_map(|near| far.iter().map(|far| (vec![near.0, far.0], far.1))) {
            if !self.cheats.contains_key(&offers) {
                let materials = [1, 2].map(|byte| KeyMaterial::new(Cipher::Aes128Gcm, &[byte; 32], &offers));
                let keys = materials.each_ref().map(|material| TrafficKey::derive(material, hops).unwrap());
                let mut new = Vec::new();
                // The first key goes to both, so that there is also a run in which nothing is amiss.
                for (reader, key) in [(0, 0), (1, 0), (1, 1)] {
                    let (hop, other) = (readers[reader] as u8, self.ids[readers[reader]]);
                    let parties = Parties { own: &secret(1), other, hops, hop, attempt: ATTEMPT };
                    let noise = &noise::deliver(parties, &offers[reader], &materials[key], &EPHEMERAL_SECRET).unwrap();
                    let body = Body::Delivery { key: keys[key].id(), attempt: ATTEMPT, noise };
                    new.push(self.send(PayloadType::HANDSHAKE, |_| Handshake { hop, body }.to_bytes()));
                }
                let plaintext = secret_packet(self.ids.len());
                new.push(self.send(PayloadType::SEALED, |counter| valid_under_both(&keys, counter, &plaintext)));
                self.cheats.insert(offers.clone(), new.iter().map(|it| packets.add(it)).collect());
            }
            made.extend(&self.cheats[&offers]);
        }
        made
    }

    /// Stamps for the hop that the packet is at, in the direction that it travels. `None` at the end of its way.
    fn pass_hop(&self, packet: &[u8], known: &Known) -> Option<Vec<u8>> {
        let (mut layout, mut bytes) = (Layout::parse(packet).unwrap(), packet.to_vec());
        let (index, mut prf) = (layout.index(), PrfEngine::new(Kernels::fastest().aes, MAX_HOPS));
        let keys = self.keys_of(known.path(), index);
        match layout.error_hop() {
            Some(_) if index > 0 => errors::stamp(&mut prf, &keys, &known.digest, layout, &mut bytes),
            None if index + 1 < layout.hops() => {
                let hash = Message { key: &known.digest.0, bytes: layout.hashed(packet) }.hash_alone();
                let receipt = proofs::receipt_input(&hash, &known.digest, layout.counter(packet));
                let mut results = prf.run(|jobs| proofs::push_stamp(jobs, &keys, index, &hash, &receipt));
                proofs::stamp(&mut results, &mut layout, &mut bytes);
            }
            _ => return None,
        }
        Some(bytes)
    }

    /// The packet, and what it becomes at each later hop if the adversary stands in for all before.
    fn all_the_way(&self, packet: Vec<u8>, known: &Known) -> Vec<Vec<u8>> {
        std::iter::successors(Some(packet), |packet| self.pass_hop(packet, known)).collect()
    }

    /// An error from the hop that the packet is at.
    fn error(&self, packet: &[u8], known: &Known, payload: ErrorPayload) -> Vec<Vec<u8>> {
        let (layout, mut prf) = (Layout::parse(packet).unwrap(), PrfEngine::new(Kernels::fastest().aes, MAX_HOPS));
        let mut error = [&packet[..layout.header_len()], &payload.emit(&known.hash)].concat();
        let (keys, layout) = (self.keys_of(known.path(), layout.index()), layout.into_error(&mut error));
        errors::stamp(&mut prf, &keys, &known.digest, layout, &mut error);
        self.all_the_way(error, known)
    }

    fn derive(&self, known: &Known) -> Vec<Vec<u8>> {
        let (layout, last) = (known.layout, self.ids.len() - 1);
        let onward = self.all_the_way(known.bytes.clone(), known);
        let changed = |at: usize| {
            let mut bytes = known.bytes.clone();
            bytes[at] ^= 1;
            bytes
        };
        // Another payload, and another counter, under the same proofs.
        let mut made =
            [onward.clone(), vec![changed(layout.packet_len() - 1), changed(layout.header_len() - 5)]].concat();
        if layout.error_hop().is_some() || self.scenario.traffic == Traffic::TwoKeys {
            return made;
        }
        // The same proofs and payload on a path that differs in one vnode.
        let mut spliced = changed(20 + 35);
        let digest = waybill_crypto::path_digest(layout.path(&spliced).unwrap());
        spliced[4..20].copy_from_slice(&digest.id().0);
        made.push(spliced);
        let lie =
            match Handshake::parse(known.payload()).ok().filter(|_| known.payload_type() == PayloadType::HANDSHAKE) {
                Some(Handshake { body: Body::Request { .. }, .. }) => Some(ErrorPayload::Offer {
                    ephemeral: RealmSecret::from_bytes(&EPHEMERAL_SECRET).unwrap().id().0,
                    has_aes: true,
                }),
                _ => (self.scenario.traffic == Traffic::Clear).then_some(ErrorPayload::NoRoute),
            };
        made.extend(onward.iter().zip(lie.iter().cycle()).flat_map(|(packet, lie)| self.error(packet, known, *lie)));
        if known.payload_type() == PayloadType::SEALED {
            // The same ciphertext on a path of the adversary's own.
            let senders = (1..last).filter(|place| !self.scenario.is_honest(*place));
            made.extend(
                senders
                    .map(|first| self.forge(first, 0, EXPIRY, known.counter(), PayloadType::SEALED, known.payload())),
            );
        }
        made
    }

    /// Whether the packet delivers a key that the adversary can take out, with any secret that it has.
    pub fn learns_key(&mut self, id: PacketId, known: &Known) -> bool {
        let handshake =
            Handshake::parse(known.payload()).ok().filter(|_| known.payload_type() == PayloadType::HANDSHAKE);
        let Some(Handshake { hop, body: Body::Delivery { attempt, noise, .. } }) = handshake else { return false };
        let opens_with = |realm| {
            let parties =
                Parties { own: &secret(realm), other: self.ids[0], hops: HopsDigest::of(known.path()), hop, attempt };
            Offer::new(parties, &EPHEMERAL_SECRET).unwrap().accept(noise).is_some()
        };
        let mut realms = self.scenario.stolen.iter().copied().map(realm).chain([99]);
        *self.keys_learned.entry(id).or_insert_with(|| realms.any(opens_with))
    }
}

/// A payload with one AES-GCM tag that is right under both keys. The second opens it to `plaintext` and one more block.
///
/// The difference of the two tags is an affine function of that block, so it can be solved for zero.
fn valid_under_both(keys: &[TrafficKey; 2], counter: &mut u64, plaintext: &[u8]) -> Vec<u8> {
    let seal = |key: &TrafficKey, counter, text: &[u8]| {
        let mut payload = [&[0; OVERHEAD], text].concat();
        key.seal(counter, &mut payload);
        payload
    };
    let ciphertext = |counter| seal(&keys[1], counter, plaintext).split_off(OVERHEAD);
    // Sealing a ciphertext again gives its plaintext. The first key's must look like IP, or no reader would show it.
    while sealed::type_of(&seal(&keys[0], *counter, &ciphertext(*counter))[OVERHEAD..]) != Some(PayloadType::IPV4) {
        *counter += 1;
    }
    let mut start = ciphertext(*counter);
    start.resize(start.len().next_multiple_of(16), 0);
    let payload = |key, block: u128| {
        let text = seal(key, *counter, &[&start[..], &block.to_be_bytes()].concat());
        seal(key, *counter, &text[OVERHEAD..])
    };
    let tag = |key, block| u128::from_be_bytes(*payload(key, block)[KEY_ID_LEN..].first_chunk().unwrap());
    let difference = |block| tag(&keys[0], block) ^ tag(&keys[1], block);
    // Gaussian elimination over GF(2). A row is a change of the difference, and the change of the block that causes it.
    let reduce = |rows: &[(u128, u128)], row: (u128, u128)| {
        rows.iter()
            .fold(row, |row, pivot| if row.0 ^ pivot.0 < row.0 { (row.0 ^ pivot.0, row.1 ^ pivot.1) } else { row })
    };
    let mut rows = Vec::new();
    for bit in (0..128).map(|place| 1 << place) {
        rows.push(reduce(&rows, (difference(bit) ^ difference(0), bit)));
    }
    let (_, block) = reduce(&rows, (difference(0), 0));
    assert_eq!(difference(block), 0);
    payload(&keys[0], block)
}
