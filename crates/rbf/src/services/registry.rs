//! What the rule services keep in the store, and under which keys.

use std::net::IpAddr;

use ipnet::IpNet;
use waybill_crypto::signature::{KeyId, PublicKey};
use waybill_icing::control::envelope::KeySigned;
use waybill_wire::codec::{self, Codec, record};
use waybill_wire::time::UnixTime;

use super::domain::Domain;
use super::refusal::Refusal;
use super::statements::{GrantPolicy, Verdict};
use crate::certifiers::Verdicts;

const VERSION: u8 = 1;

/// The entries of one kind. The sections' limits together leave a third of the store to other services.
#[derive(Clone, Copy)]
pub struct RecordKind {
    pub prefix: &'static str,
    pub most: usize,
}

pub const ADDRESSES: RecordKind = RecordKind { prefix: "rbf/address/", most: 16_384 };
pub const NAMES: RecordKind = RecordKind { prefix: "rbf/name/", most: 8192 };
pub const OFFERS: RecordKind = RecordKind { prefix: "rbf/offer/", most: 1024 };
pub const LISTINGS: RecordKind = RecordKind { prefix: "rbf/listing/", most: 8192 };
pub const PLANS: RecordKind = RecordKind { prefix: "rbf/plan/", most: 1024 };
/// The limit lets all verdicts fit one DNS answer.
pub const VERDICTS: RecordKind = RecordKind { prefix: "rbf/verdict/", most: 384 };

impl RecordKind {
    pub fn key(self, rest: impl std::fmt::Display) -> String {
        format!("{}{rest}", self.prefix)
    }

    pub fn key_of(self, name: &Domain) -> String {
        self.key(name.path())
    }
}

/// The store's contents at one moment.
pub trait Records {
    fn value(&self, key: &str) -> Option<&[u8]>;

    /// The entries whose keys start with `prefix`, each with the rest of its key.
    fn entries<'a>(&'a self, prefix: &'a str) -> Box<dyn Iterator<Item = (&'a str, &'a [u8])> + 'a>;
}

impl dyn Records + '_ {
    pub fn read<T: Codec>(&self, key: &str) -> Option<T> {
        decode(self.value(key)?)
    }

    pub fn all<'a, T: Codec>(&'a self, prefix: &'a str) -> impl Iterator<Item = T> + 'a {
        self.entries(prefix).filter_map(|(_, value)| decode(value))
    }

    pub fn require_room(&self, section: RecordKind, key: &str) -> Result<(), Refusal> {
        let has_room = self.value(key).is_some() || self.entries(section.prefix).count() < section.most;
        has_room.then_some(()).ok_or(Refusal::Full)
    }

    /// The store holds only verdicts whose signatures have been checked.
    pub fn verdicts(&self, authority: PublicKey) -> Verdicts {
        let mut verdicts = Verdicts::default();
        for verdict in self.all::<KeySigned<Verdict>>(VERDICTS.prefix).filter(|it| *it.key() == authority.to_bytes()) {
            let list = if verdict.is_revoked { &mut verdicts.revoked } else { &mut verdicts.trusted };
            list.extend(PublicKey::from_bytes(&verdict.certifier));
        }
        verdicts
    }
}

/// The encoding in the store and in DNS records.
pub fn encode(value: &impl Codec) -> Vec<u8> {
    codec::versioned(VERSION, value)
}

pub fn decode<T: Codec>(bytes: &[u8]) -> Option<T> {
    codec::from_versioned(VERSION, bytes).ok()
}

pub fn verdict_key(verdict: &Verdict) -> String {
    VERDICTS.key(format!(
        "{}/{}",
        hex::encode(verdict.certifier),
        if verdict.is_revoked { "revoked" } else { "trusted" }
    ))
}

record! {
    /// Who holds an address or a name.
    pub struct Ownership {
        pub holder: KeyId,
        pub until: UnixTime,
        /// The client that first claimed it.
        pub client: IpAddr,
    }

    /// A template that has been found safe, and that all of its parties have agreed to.
    pub struct Offer {
        pub owner: KeyId,
        pub index: u32,
        pub addresses: Vec<IpNet>,
        pub bytecode: Vec<u8>,
        pub issued: UnixTime,
        pub expires: UnixTime,
        pub policy: GrantPolicy,
    }
}

/// A change to the store that a reply goes with.
pub struct Write {
    pub key: String,
    pub value: Vec<u8>,
    pub mode: WriteMode,
}

pub enum WriteMode {
    /// The reply waits for it.
    Put,
    /// The reply does not wait for it.
    Extend,
    /// The reply waits for it, and becomes `if_lost` if another holder was quicker.
    Claim { holder: KeyId, if_lost: Refusal },
}
