//! Why a record, or a sync frame, is not taken.

use waybill_wire::Malformed;
use waybill_wire::codec::choice;

choice! {
    #[derive(Copy, Debug, Eq, PartialOrd, Ord)]
    pub enum Rejection {
        1 => Malformed,
        2 => Forged,
        /// A later record has replaced it, or the site has it already.
        3 => Outdated,
        /// Its description takes a newer Waybill.
        4 => Unreadable,
        5 => UnknownSite,
        /// An invitation for a site that has a key.
        6 => Used,
        7 => Expired,
        /// The key is revoked, or is another site's.
        8 => KeyRefused,
        9 => Full,
        10 => Replayed,
        /// Its sender is no member, and asks for records.
        11 => Stranger,
        /// It is asked for audit records, and keeps none.
        12 => Unaudited,
    }
}

impl From<Malformed> for Rejection {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl Rejection {
    /// Its key in JSON.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Forged => "forged",
            Self::Outdated => "outdated",
            Self::Unreadable => "unreadable",
            Self::UnknownSite => "unknown_site",
            Self::Used => "used",
            Self::Expired => "expired",
            Self::KeyRefused => "key_refused",
            Self::Full => "full",
            Self::Replayed => "replayed",
            Self::Stranger => "stranger",
            Self::Unaudited => "unaudited",
        }
    }
}
