//! The reservation protocol's messages. An order goes hop by hop along its path, and its verdict comes back.

use waybill_icing::control::envelope::{Signable, Signed};
use waybill_icing::control::message::{HopIds, Reason, Voucher};
use waybill_icing::sender::Grant;
use waybill_wire::codec::{choice, record};
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

use crate::book::Version;
use crate::booking::BookingKey;

record! {
    /// A request to create, renew or delete a reservation. The path's first realm signs it. The hops whose vnodes are
    /// for reservations are its segment, and the others only consent.
    pub struct Order {
        pub hops: HopIds,
        /// When it was made, which identifies the version. Each order for a path must be later than the last.
        pub made: UnixTime,
        /// `None` deletes every version.
        pub range: Option<RateRange>,
    }

    #[derive(Copy, Debug)]
    pub struct RateRange {
        pub least: Rate,
        pub most: Rate,
        pub until: Expiry,
    }

    /// The least that the realms so far have offered.
    #[derive(Copy, Debug)]
    pub struct Offer {
        pub version: Version,
        /// The hop that last lowered the rate.
        pub narrowest: Option<u8>,
    }

    pub struct Granted {
        pub offer: Offer,
        /// Consent to each hop from here on.
        pub grants: Vec<Grant>,
        pub voucher: Option<Signed<Voucher>>,
    }
}

impl RateRange {
    /// The offer at the source, before any realm has lowered it.
    pub const fn first_offer(self) -> Offer {
        Offer { version: Version { demand: self.most, rate: self.most, until: self.until }, narrowest: None }
    }
}

impl Signable for Order {
    const CONTEXT: &str = "waybill 1 reservation";
}

choice! {
    pub enum ReservationMessage {
        /// It is repeated until its verdict comes. A deletion has no offer.
        1 => Order { order: Box<Signed<Order>>, offer: Option<Offer> },
        2 => Verdict { key: BookingKey, made: UnixTime, verdict: Verdict },
        /// The verdict did not reach the source, which will never use this version.
        3 => Release { key: BookingKey, made: UnixTime },
    }

    pub enum Verdict {
        1 => Granted { granted: Box<Granted> },
        2 => Deleted,
        3 => Refused { hop: u8, refusal: Refusal },
    }

    #[derive(Copy, Debug, Eq)]
    pub enum Refusal {
        1 => Consent { reason: Reason },
        2 => Narrow { most: Rate },
        3 => NoCapacity,
        4 => NoRoom,
        5 => TooOften,
        6 => Silent,
        7 => Expired,
    }
}

impl Refusal {
    /// Its key in JSON. Scripts rely on these.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Consent { reason } => reason.name(),
            Self::Narrow { .. } => "too_narrow",
            Self::NoCapacity => "no_capacity",
            Self::NoRoom => "no_room",
            Self::TooOften => "too_often",
            Self::Silent => "silent",
            Self::Expired => "expired",
        }
    }

    /// The rest of a sentence that starts with the refusing realm's name.
    pub fn explanation(self) -> String {
        match self {
            Self::Consent { reason: Reason::Policy } => "refused: its policy does not allow a reservation on the path".into(),
            Self::Consent { reason } => reason.explanation().into(),
            Self::Narrow { most } => format!("can give only {most} of its link now"),
            Self::NoCapacity => {
                "takes no reservations on this path; it needs [reservations], and a `capacity` or `rate` on each port that the path takes"
                    .into()
            }
            Self::NoRoom => "has no room for another reservation, or another version of this one".into(),
            Self::TooOften => "is asked too often".into(),
            Self::Silent => "does not answer".into(),
            Self::Expired => "finds that it has ended already; check both clocks".into(),
        }
    }
}
