//! One reservation at one router, with its versions.

use waybill_wire::codec::record;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

use crate::unstored::Unstored;

/// The limit on a reservation's versions, including the pending one.
pub const MAX_VERSIONS: usize = 4;

record! {
    #[derive(Copy, Debug)]
    pub struct Version {
        /// The rate requested, capped by the ideal shares at the earlier hops.
        pub demand: Rate,
        pub rate: Rate,
        pub until: Expiry,
    }

    /// A reservation. Its source may use any version, so it counts as the largest. An entry with no version is kept
    /// only to reject replayed orders.
    pub struct Reservation {
        pub source: RealmId,
        pub destination: RealmId,
        /// The next realm, or this one at the end.
        pub to: RealmId,
        /// When its latest order was made.
        pub latest: UnixTime,
        /// The versions that the whole path has confirmed, the oldest first.
        pub versions: Vec<Version>,
        /// The version that is held while the later hops decide.
        pub pending: Option<Version>,
        pub claim: Unstored<Option<Claim>>,
    }
}

/// The share that an order was due and could not be given. Its demand counts as if it had been.
#[derive(Clone, Copy, PartialEq)]
pub struct Claim {
    pub since: UnixTime,
    pub version: Version,
}

impl Version {
    fn covers(&self, other: &Self) -> bool {
        self.demand >= other.demand && self.rate >= other.rate && self.until >= other.until
    }
}

impl Reservation {
    /// An entry with no versions.
    pub fn new(source: RealmId, destination: RealmId, to: RealmId, latest: UnixTime) -> Self {
        Self { source, destination, to, latest, versions: Vec::new(), pending: None, claim: Unstored(None) }
    }

    fn all(&self) -> impl Iterator<Item = &Version> {
        self.versions.iter().chain(&self.pending)
    }

    fn all_and_claimed(&self) -> impl Iterator<Item = &Version> {
        self.all().chain(self.claim.0.iter().map(|claim| &claim.version))
    }

    pub fn demand(&self) -> Rate {
        self.all_and_claimed().map(|version| version.demand).max().unwrap_or_default()
    }

    /// The rate that is unavailable to other reservations, including the pending version.
    pub fn held(&self) -> Rate {
        self.all().map(|version| version.rate).max().unwrap_or_default()
    }

    /// The rate that its packets are policed to.
    pub fn booked(&self) -> Rate {
        self.versions.iter().map(|version| version.rate).max().unwrap_or_default()
    }

    pub fn first_expiry(&self) -> Option<Expiry> {
        self.all_and_claimed().map(|version| version.until).min()
    }

    pub fn expire(&mut self, now: UnixTime) {
        self.versions.retain(|version| !version.until.has_passed(now));
        self.pending.take_if(|version| version.until.has_passed(now));
        self.claim.0.take_if(|claim| claim.version.until.has_passed(now));
    }

    /// Its claim after an order that is `due` some rate, of which `available` can be given. A claim keeps its place
    /// only if it does not grow.
    pub fn next_claim(&self, due: Version, available: Rate, now: UnixTime) -> Option<Claim> {
        let lower = |old: Claim| Claim { version: Version { rate: old.version.rate.min(due.rate), ..due }, ..old };
        match self.claim.0.map(lower) {
            // One that can be met stays until the later hops have confirmed the order.
            Some(old) if available < old.version.rate || available >= due.rate => Some(old),
            _ => (available < due.rate).then_some(Claim { since: now, version: due }),
        }
    }

    /// Whether it could take one more version, and then still be renewed.
    pub fn has_room_to_spare(&self) -> bool {
        let mut pruned = self.clone();
        pruned.prune();
        pruned.versions.len() + 2 <= MAX_VERSIONS
    }

    /// Removes the versions that the newest covers in demand, rate and expiry.
    pub fn prune(&mut self) {
        if let Some(newest) = self.versions.pop() {
            self.versions.retain(|version| !newest.covers(version));
            self.versions.push(newest);
        }
    }
}
