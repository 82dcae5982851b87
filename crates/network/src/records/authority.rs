//! The keys that sign for a network, and how they are replaced.
//!
//! The signing key can name its successor. The reserve key can replace both, and outranks whatever the signing key has
//! done, so it recovers a network whose signing key is lost or stolen.

use std::fmt;

use waybill_crypto::signature::SigningSecret;
use waybill_icing::control::envelope::{KeySigned, Signable};
use waybill_wire::codec::{Codec, record};

/// How often the signing key can replace itself between two uses of a reserve key, and how many such uses there can be.
const MAX_HANDOVERS: usize = 32;

record! {
    /// A hash of a network's first two keys. It never changes.
    #[derive(Copy, Debug, Eq)]
    pub struct NetworkId {
        pub bytes: [u8; 32],
    }

    /// Both are public keys.
    #[derive(Copy)]
    pub struct Keys {
        pub signing: [u8; 32],
        pub reserve: [u8; 32],
    }

    pub struct Handover {
        /// The digest of the chain so far.
        pub previous: [u8; 32],
        pub keys: Keys,
    }

    pub struct KeyChain {
        pub first: Keys,
        pub handovers: Vec<KeySigned<Handover>>,
    }
}

impl Signable for Handover {
    const CONTEXT: &str = "waybill 1 network handover";
}

impl NetworkId {
    pub fn parse(text: &str) -> Option<Self> {
        Self::from_bytes(&hex::decode(text.trim()).ok()?).ok()
    }
}

impl fmt::Display for NetworkId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&hex::encode(self.bytes))
    }
}

impl KeyChain {
    pub fn id(&self) -> NetworkId {
        NetworkId { bytes: blake3::derive_key("waybill 1 network id", &self.first.to_bytes()) }
    }

    pub fn current(&self) -> Keys {
        self.handovers.last().map_or(self.first, |handover| handover.keys)
    }

    /// Each reserve key that the network has had, the first first.
    fn reserves(&self) -> Vec<[u8; 32]> {
        let mut reserves = vec![self.first.reserve];
        reserves.extend(self.handovers.iter().map(|handover| handover.keys.reserve));
        reserves.dedup();
        reserves
    }

    /// How often a reserve key has been used, and how many handovers there have been.
    pub fn rank(&self) -> (u8, u16) {
        (self.reserves().len() as u8 - 1, self.handovers.len() as u16)
    }

    fn digest(&self) -> [u8; 32] {
        self.handovers.last().map_or(self.id().bytes, |last| blake3::hash(&last.to_bytes()).into())
    }

    /// `None` if the key may not make that change, or the chain is full.
    pub fn handed_over(&self, by: &SigningSecret, keys: Keys) -> Option<Self> {
        let mut chain = self.clone();
        chain.handovers.push(KeySigned::by(by, Handover { previous: self.digest(), keys }));
        chain.is_valid().then_some(chain)
    }

    pub fn is_valid(&self) -> bool {
        let (mut so_far, mut run) = (Self { first: self.first, handovers: Vec::new() }, 0);
        for handover in &self.handovers {
            let (old, new) = (so_far.current(), handover.keys);
            let signer = if new.reserve == old.reserve { old.signing } else { old.reserve };
            run = if new.reserve == old.reserve { run + 1 } else { 0 };
            let fits = handover.previous == so_far.digest() && *handover.key() == signer;
            so_far.handovers.push(handover.clone());
            if !fits
                || run > MAX_HANDOVERS
                || usize::from(so_far.rank().0) > MAX_HANDOVERS
                || handover.proven_key().is_none()
            {
                return false;
            }
        }
        true
    }

    /// Whether a site that has `old` may take this one. A replaced key cannot start a branch of its own.
    pub fn may_follow(&self, old: &Self) -> bool {
        let (reserves, old_reserves) = (self.reserves(), old.reserves());
        let is_recovery = reserves.len() > old_reserves.len() && reserves.starts_with(&old_reserves);
        self.first == old.first && (is_recovery || self.handovers.starts_with(&old.handovers))
    }
}
