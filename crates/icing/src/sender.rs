//! Puts payloads on a path: writes their headers, and adds the proofs to a batch of them.

use arrayvec::ArrayVec;
use waybill_crypto::consent::VnodeKey;
use waybill_crypto::hash::{Hash, HashEngine, Message};
use waybill_crypto::prf::{ExpandedKey, PrfEngine, PrfInput};
use waybill_crypto::{Kernels, Key, path_digest};
use waybill_wire::BATCH;
use waybill_wire::codec::record;
use waybill_wire::icing::{Form, Header, Layout, PayloadType};
use waybill_wire::path::{HOP_LEN, Hop, MAX_HOPS, Path, PathDigest, RealmId, Vnode};
use waybill_wire::time::Expiry;

use super::keys::ProvenanceKeys;
use super::proofs;

record! {
    /// A proof of consent to one hop of one path.
    pub struct Grant {
        pub expiry: Expiry,
        pub proof: Key,
    }
}

#[derive(Clone, PartialEq)]
pub enum HopKey {
    /// The sender mints consent for itself.
    Delegated(VnodeKey),
    Granted(Grant),
}

/// A hop, and the sender's means to show consent to it.
#[derive(Clone, PartialEq)]
pub struct KeyedHop {
    pub realm: RealmId,
    pub vnode: Vnode,
    pub key: HopKey,
}

impl KeyedHop {
    pub const fn delegated(realm: RealmId, vnode: Vnode, key: VnodeKey) -> Self {
        Self { realm, vnode, key: HopKey::Delegated(key) }
    }
}

pub struct Sender {
    path: Vec<[u8; HOP_LEN]>,
    digest: PathDigest,
    consents: Vec<ExpandedKey>,
    /// The keys of hop 0 and, in a generator, of the further hops that it stands in for.
    stamps: Vec<ProvenanceKeys>,
    counter: u64,
}

impl Sender {
    /// Mints consent to each delegated hop, until `expiry(index)`. A granted hop keeps its grant's expiry. The first
    /// packet has `counter`.
    pub fn mint(
        hops: &[KeyedHop],
        expiry: impl Fn(usize) -> Expiry,
        stamps: Vec<ProvenanceKeys>,
        counter: u64,
    ) -> Self {
        let expiry = |at: usize| if let HopKey::Granted(grant) = &hops[at].key { grant.expiry } else { expiry(at) };
        let to_bytes = |(at, hop): (usize, &KeyedHop)| {
            Hop { realm: hop.realm, vnode: hop.vnode, expiry_bits: expiry(at).low_bits() }.to_bytes()
        };
        let path: Vec<_> = hops.iter().enumerate().map(to_bytes).collect();
        let consent = |(at, hop): (usize, &KeyedHop)| match &hop.key {
            HopKey::Delegated(key) => ExpandedKey::new(&key.consent(Path(&path), expiry(at))),
            HopKey::Granted(grant) => ExpandedKey::new(&grant.proof),
        };
        let consents = hops.iter().enumerate().map(consent).collect();
        Self { digest: path_digest(Path(&path)), path, consents, stamps, counter }
    }

    pub const fn digest(&self) -> PathDigest {
        self.digest
    }

    pub fn path(&self) -> Path<'_> {
        Path(&self.path)
    }

    /// A hop's consent, and the keys with which the hop before it stamps. Only a generator has those past hop 1.
    pub fn keys_towards(&self, hop: usize) -> (&ExpandedKey, &ProvenanceKeys) {
        (&self.consents[hop], &self.stamps[hop - 1])
    }

    pub const fn next_counter(&self) -> u64 {
        self.counter
    }

    pub fn skip_to(&mut self, counter: u64) {
        self.counter = self.counter.max(counter);
    }

    pub const fn header_len(&self, form: Form) -> usize {
        form.header_len(self.path.len())
    }

    /// Writes the header of the next packet. Its payload, of at most 65,535 bytes, ends `packet`.
    #[inline]
    pub fn write_header(&mut self, form: Form, payload_type: PayloadType, packet: &mut [u8]) -> Layout {
        let payload_len = (packet.len() - self.header_len(form)) as u16;
        let (path_id, path, counter) = (self.digest.id(), Path(&self.path), self.counter);
        self.counter = counter.wrapping_add(1);
        Header { form, path_id, path, counter, payload_type, payload_len }.emit(packet)
    }
}

/// A packet with its header written.
pub struct Unproved<'a> {
    pub sender: &'a Sender,
    pub layout: Layout,
    pub packet: &'a mut [u8],
}

pub struct Prover {
    hash: HashEngine,
    prf: PrfEngine,
}

impl Prover {
    pub fn new(kernels: Kernels) -> Self {
        Self { hash: HashEngine::new(kernels.hash), prf: PrfEngine::new(kernels.aes, BATCH * 2 * MAX_HOPS) }
    }

    /// Fills in the verifiers of at most [`BATCH`] packets.
    pub fn prove(&mut self, batch: &mut [Unproved<'_>]) {
        let mut hashes = [Hash::default(); BATCH];
        let messages: ArrayVec<_, BATCH> = batch
            .iter()
            .map(|each| Message { key: &each.sender.digest.0, bytes: each.layout.hashed(each.packet) })
            .collect();
        self.hash.run(&messages, &mut hashes);
        drop(messages);

        let receipts: ArrayVec<PrfInput, BATCH> = (batch.iter().zip(&hashes))
            .map(|(each, hash)| proofs::receipt_input(hash, &each.sender.digest, each.layout.counter(each.packet)))
            .collect();
        let mut results = self.prf.run(|jobs| {
            for ((each, hash), receipt) in batch.iter().zip(&hashes).zip(&receipts) {
                proofs::push_consents(jobs, &each.sender.consents, hash);
                for (index, keys) in each.sender.stamps.iter().enumerate() {
                    proofs::push_stamp(jobs, keys, index, hash, receipt);
                }
            }
        });
        for each in batch {
            proofs::show_consents(&mut results, each.layout, each.packet);
            for _ in &each.sender.stamps {
                proofs::stamp(&mut results, &mut each.layout, each.packet);
            }
        }
    }
}
