//! Consent certificates (ICING §5): between which neighbours a realm will carry traffic, and on which vnodes.

use std::sync::Arc;
use std::time::Duration;

use waybill_crypto::consent::VnodeKey;
use waybill_wire::Malformed;
use waybill_wire::codec::{Codec, choice, record};
use waybill_wire::path::{RealmId, Vnode};
use waybill_wire::reader::Reader;
use waybill_wire::time::{Expiry, UnixTime};

use super::binding::Profile;
use super::envelope::{Signable, Signed};
use super::rejection::Rejection;
use crate::relationship::Relationship;

/// With the realm itself, they fill the 64 bits of [`Exits`].
pub const MAX_LINKS: usize = 63;
/// A realm with more neighbours than that lists this in place of the rest, once for each of their relationships.
pub const OTHERS: RealmId = RealmId([0; 32]);
pub const MAX_PATHLETS: usize = 32;
pub const MAX_PATHLET_HOPS: usize = 8;
/// The most that another realm's clock may differ from this one's.
pub const CLOCK_SLACK: Duration = Duration::from_secs(120);
/// Consent minted from a certificate ends with it, and a hop may be given at most eight hours.
const MAX_LIFETIME: Duration = Duration::from_secs(8 * 3600);

pub type Cert = Arc<Signed<Certificate>>;

choice! {
    /// How a sender obtains consent to one hop: by minting it with a published key, or by asking the consent server.
    pub enum ConsentMethod {
        1 => Open { vnode: Vnode, key: VnodeKey },
        2 => Ask { vnode: Vnode },
    }
}

impl ConsentMethod {
    pub const fn vnode(&self) -> Vnode {
        let (Self::Open { vnode, .. } | Self::Ask { vnode }) = self;
        *vnode
    }
}

record! {
    /// When a statement was issued, and its last valid second. A realm's later statement replaces its earlier one.
    #[derive(Copy, Debug)]
    pub struct Validity {
        pub issued: UnixTime,
        pub expiry: Expiry,
    }

    /// Bit masks of where traffic from one link may leave. Bit 0 is the realm itself, and bit `n + 1` is link `n`.
    #[derive(Copy, Default)]
    pub struct Exits {
        pub open: u64,
        pub ask: u64,
    }

    pub struct Link {
        pub realm: RealmId,
        pub relationship: Relationship,
        pub exits: Exits,
    }

    pub struct Pathlet {
        /// The links that traffic may come in by, numbered as in [`Exits`].
        pub from: u64,
        /// The realms that must follow.
        pub hops: Vec<RealmId>,
        pub passage: ConsentMethod,
    }

    pub struct Certificate {
        pub validity: Validity,
        pub profile: Profile,
        /// The realm's working links.
        pub links: Vec<Link>,
        pub open: Option<ConsentMethod>,
        pub ask: Vnode,
        pub pathlets: Vec<Pathlet>,
        /// Whether the realm chooses the paths that lead to it.
        pub is_sink: bool,
    }
}

impl Signable for Certificate {
    const CONTEXT: &str = "waybill 1 consent certificate";
}

impl Validity {
    pub fn check(self, now: UnixTime) -> Result<(), Rejection> {
        let is_current = self.issued <= now + CLOCK_SLACK && !self.expiry.has_passed(now);
        (is_current && self.expiry.0 <= (self.issued + MAX_LIFETIME).seconds()).then_some(()).ok_or(Rejection::Stale)
    }
}

impl Certificate {
    pub fn check(&self, now: UnixTime) -> Result<(), Rejection> {
        if self.links.len() > MAX_LINKS
            || self.pathlets.len() > MAX_PATHLETS
            || self.pathlets.iter().any(|it| it.hops.len() > MAX_PATHLET_HOPS)
        {
            return Err(Rejection::Oversized);
        }
        self.validity.check(now)
    }

    pub fn link_to(&self, neighbor: RealmId) -> Option<usize> {
        self.links.iter().position(|link| link.realm == neighbor)
    }

    pub fn has_others(&self) -> bool {
        self.link_to(OTHERS).is_some()
    }

    /// How to obtain consent from link `from` to link `to`, or to the realm itself if `to` is `None`.
    pub fn passage(&self, from: usize, to: Option<usize>) -> Option<ConsentMethod> {
        let (Exits { open, ask }, bit) = (self.links[from].exits, 1 << to.map_or(0, |to| to + 1));
        let asked = || (ask & bit != 0).then_some(ConsentMethod::Ask { vnode: self.ask });
        self.open.clone().filter(|_| open & bit != 0).or_else(asked)
    }

    pub fn neighbors(&self, relationship: Relationship) -> impl Iterator<Item = RealmId> {
        self.links.iter().filter(move |link| link.relationship == relationship).map(|link| link.realm)
    }
}

/// A realm's link to a neighbour. One that it does not list is among its others, if that neighbour lists it.
pub fn link_between(realm: &Cert, neighbor: &Cert) -> Option<usize> {
    realm.link_to(neighbor.signer()).or_else(|| {
        let relationship = neighbor.links[neighbor.link_to(realm.signer())?].relationship.reversed();
        realm.links.iter().position(|link| link.realm == OTHERS && link.relationship == relationship)
    })
}

impl Codec for Relationship {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(*self as u8);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let number = reader.byte()?;
        Self::ALL.into_iter().find(|it| *it as u8 == number).ok_or(Malformed)
    }
}
