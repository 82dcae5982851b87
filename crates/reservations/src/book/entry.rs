//! One reservation at one router, with its versions.

use waybill_wire::codec::record;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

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
    }
}

impl Version {
    fn covers(&self, other: &Self) -> bool {
        self.demand >= other.demand && self.rate >= other.rate && self.until >= other.until
    }
}

impl Reservation {
    fn all(&self) -> impl Iterator<Item = &Version> {
        self.versions.iter().chain(&self.pending)
    }

    pub fn demand(&self) -> Rate {
        self.all().map(|version| version.demand).max().unwrap_or_default()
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
        self.all().map(|version| version.until).min()
    }

    pub fn expire(&mut self, now: UnixTime) {
        self.versions.retain(|version| !version.until.has_passed(now));
        self.pending.take_if(|version| version.until.has_passed(now));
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
