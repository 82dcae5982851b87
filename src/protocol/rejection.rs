//! Why a control message, or a statement inside one, was not believed.

use std::collections::BTreeMap;

use crate::wire::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rejection {
    Malformed,
    Oversized,
    /// A signature is false, or is not that of the realm that it must be.
    Forged,
    Stale,
    Replayed,
    /// It claims a prefix or a name that is bound, and not to it.
    Hijack,
    /// It is not this realm's to hear from that one.
    Unexpected,
    /// A table has no room for it.
    Full,
}

impl Rejection {
    pub const ALL: [Self; 8] = [
        Self::Malformed,
        Self::Oversized,
        Self::Forged,
        Self::Stale,
        Self::Replayed,
        Self::Hijack,
        Self::Unexpected,
        Self::Full,
    ];

    /// Its key in JSON. Scripts rely on these.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Oversized => "oversized",
            Self::Forged => "forged",
            Self::Stale => "stale",
            Self::Replayed => "replayed",
            Self::Hijack => "hijack",
            Self::Unexpected => "unexpected",
            Self::Full => "full",
        }
    }
}

impl From<Malformed> for Rejection {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

#[derive(Default)]
pub struct Rejections(BTreeMap<Rejection, u64>);

impl Rejections {
    pub fn add(&mut self, rejection: Rejection) {
        *self.0.entry(rejection).or_default() += 1;
    }

    pub fn count(&self, rejection: Rejection) -> u64 {
        self.0.get(&rejection).copied().unwrap_or(0)
    }
}
