//! What owners, waypoints, certifiers and authorities sign. All times in these are by a certifier's clock.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use waybill_crypto::signature::{KeyId, SigningSecret};
use waybill_icing::control::envelope::{KeySigned, Signable};
use waybill_wire::address::covers;
use waybill_wire::codec::{Codec, record};
use waybill_wire::time::{Moment, UnixTime};

use super::domain::Domain;
use super::refusal::Refusal;
use crate::analysis::Analysis;
use crate::bytecode;
use crate::certifiers::Certifiers;
use crate::tree::Tree;

pub const MAX_PARTIES: usize = 16;
pub const MAX_BINDINGS: usize = 8;
pub const MAX_DENIED: usize = 256;

record! {
    /// A key's holder asks to be bound to the address from which it sends.
    pub struct BindRequest {
        pub address: IpAddr,
    }

    /// A certifier's statement that these prefixes belong to a key (RBF §4.1).
    pub struct Binding {
        pub holder: KeyId,
        pub prefixes: Vec<IpNet>,
        pub issued: UnixTime,
        pub expires: UnixTime,
    }

    pub struct Proposal {
        pub owner: KeyId,
        pub index: u32,
        pub is_source_rule: bool,
        /// A template is not certified as it is. A granter derives a rule from it for each requester.
        pub is_template: bool,
        pub addresses: Vec<IpNet>,
        pub bytecode: Vec<u8>,
        pub name: Option<Domain>,
        /// This becomes the rule's time of issue, so that a replayed request gets nothing newer.
        pub made: UnixTime,
    }

    /// One party's agreement to a proposal, for these of its addresses and functions only.
    pub struct Endorsement {
        pub proposal: [u8; 32],
        pub addresses: Vec<IpAddr>,
        pub functions: Vec<String>,
        pub until: UnixTime,
    }

    pub struct Party {
        pub endorsement: KeySigned<Endorsement>,
        pub bindings: Vec<KeySigned<Binding>>,
    }

    pub struct Application {
        pub proposal: Proposal,
        pub parties: Vec<Party>,
    }

    /// A certifier's statement that a name has this rule.
    pub struct Listing {
        pub name: Domain,
        pub owner: KeyId,
        pub issued: UnixTime,
        pub expires: UnixTime,
        pub addresses: Vec<IpAddr>,
        /// If there are any, the rule leads to them, and each sender must ask them for its own.
        pub granters: Vec<SocketAddr>,
        pub rule: Vec<u8>,
    }

    /// An owner's instructions to a granter.
    pub struct GrantPolicy {
        pub name: Domain,
        pub made: UnixTime,
        pub lease: Duration,
        /// How many requesters may hold a rule at once.
        pub most: u32,
        pub denied: Vec<IpNet>,
    }

    /// An authority's statement that a certifier's key is trusted, or revoked.
    pub struct Verdict {
        pub certifier: [u8; 32],
        pub is_revoked: bool,
    }
}

macro_rules! statements {
    ($($kind:ty => $context:literal,)*) => {$(
        impl Signable for $kind {
            const CONTEXT: &str = $context;
        }
    )*};
}

statements! {
    BindRequest => "waybill 1 rule residence",
    Binding => "waybill 1 rule binding",
    Endorsement => "waybill 1 rule endorsement",
    Listing => "waybill 1 rule listing",
    GrantPolicy => "waybill 1 rule grant policy",
    Verdict => "waybill 1 rule verdict",
}

impl Binding {
    pub fn covers(&self, prefix: impl Into<IpNet>) -> bool {
        covers(&self.prefixes, prefix)
    }
}

impl Proposal {
    pub fn digest(&self) -> [u8; 32] {
        blake3::derive_key("waybill 1 rule proposal", &self.to_bytes())
    }

    pub fn tree(&self) -> Result<Tree, Refusal> {
        let fits = Some(&self.bytecode).filter(|bytes| bytes.len() <= bytecode::MAX_LEN);
        fits.and_then(|bytes| bytecode::decode(bytes).ok()).ok_or(Refusal::Malformed)
    }

    /// Its host addresses, which are those that a name can resolve to.
    pub fn hosts(&self) -> Vec<IpAddr> {
        self.addresses.iter().filter(|it| it.prefix_len() == it.max_prefix_len()).map(IpNet::addr).collect()
    }

    pub fn endorse(
        &self,
        secret: &SigningSecret,
        addresses: Vec<IpAddr>,
        functions: Vec<String>,
        until: UnixTime,
    ) -> KeySigned<Endorsement> {
        KeySigned::by(secret, Endorsement { proposal: self.digest(), addresses, functions, until })
    }
}

/// The addresses whose holders must agree to a rule (RBF §4.1): its destinations, and the routers to which it restricts
/// a function.
pub fn signers(tree: &Tree, analysis: &Analysis) -> Vec<IpAddr> {
    let mut addresses = tree.destinations();
    for address in analysis.invocations.iter().flat_map(|invocation| invocation.at.iter().flatten()) {
        addresses.extend((!addresses.contains(address)).then_some(*address));
    }
    addresses
}

/// The key that a function's name ends in, after a dot.
pub fn named_owner(function: &str) -> Option<KeyId> {
    let mut id = KeyId([0; 16]);
    hex::decode_to_slice(function.rsplit('.').next()?, &mut id.0).ok().map(|()| id)
}

/// The trusted certifier that has signed this.
pub fn certifier_of<T: Signable>(signed: &KeySigned<T>, certifiers: &Certifiers) -> Result<KeyId, Refusal> {
    let key = certifiers.keys().iter().find(|key| key.to_bytes() == *signed.key());
    let key = key.ok_or_else(|| Refusal::UnknownCertifier { key: KeyId::of(signed.key()) })?;
    signed.is_signed_by(*key).then_some(key.id()).ok_or(Refusal::BadSignature { key: key.id() })
}

/// The rest of the lease of a listing whose signature has been checked.
pub fn lease_left(listing: &KeySigned<Listing>, certifiers: &Certifiers, now: Moment) -> Duration {
    certifiers.left_of(KeyId::of(listing.key()), [listing.issued, listing.expires], now)
}

/// Verifies a listing for this name, and returns the rest of its lease.
pub fn check_listing(
    listing: &KeySigned<Listing>,
    name: &Domain,
    certifiers: &Certifiers,
    now: Moment,
) -> Result<Duration, Refusal> {
    certifier_of(listing, certifiers)?;
    if listing.name != *name {
        return Err(Refusal::WrongName { name: listing.name.clone() });
    }
    Some(lease_left(listing, certifiers, now))
        .filter(|left| !left.is_zero())
        .ok_or(Refusal::Expired { at: listing.expires })
}
