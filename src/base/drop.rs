//! Why a packet was dropped. Every dropped packet counts under exactly one of these.

use crate::wire::Malformed;

macro_rules! reasons {
    ($($variant:ident = $name:literal: $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its key in JSON. Scripts rely on these.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The meaning of a name, or nothing if it is a newer daemon's.
            pub fn explain(name: &str) -> &'static str {
                match name { $($name => $meaning,)* _ => "" }
            }
        }
    };
}

reasons! {
    Malformed = "malformed": "a length, field, path ID or realm ID is not valid",
    UnknownPath = "unknown_path": "the short form of a path that is not cached",
    WrongRealm = "wrong_realm": "the path names another realm at this hop",
    WrongIngress = "wrong_ingress": "it did not come from the previous realm on its path",
    Expired = "expired": "this realm's consent has run out",
    BadConsent = "bad_consent": "no consent from this realm covers these bytes",
    BadProvenance = "bad_provenance": "an earlier realm on its path did not stamp it",
    Replay = "replay": "its counter was seen before, or is too old",
    NoRoute = "no_route": "the next realm is not a neighbour whose link is up",
    Policy = "policy": "its vnode does not allow this pair of ports",
    TooBig = "too_big": "it is longer than the MTU",
    OtherProtocol = "other_protocol": "the frame is not ICING",
    BadHello = "bad_hello": "a hello that the port's neighbour did not write",
    NoPath = "no_path": "the gateway has no route to its destination",
    WrongSource = "wrong_source": "its inner source does not belong to the sending realm",
    WrongDestination = "wrong_destination": "the gateway does not serve its inner destination",
    SlowPathFull = "slow_path_full": "too many packets or paths were waiting for keys",
    HandoverFull = "handover_full": "the worker that owns its path had fallen behind",
    OutputFull = "output_full": "the next port's queue was full",
    SendFailed = "send_failed": "the kernel refused to send it",
}

impl From<Malformed> for DropReason {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_explains_every_reason_in_the_same_words() {
        let manual = include_str!("../../docs/commands.md").to_lowercase();
        for name in DropReason::ALL.iter().map(|reason| reason.name()) {
            assert!(manual.contains(&format!("| `{name}` | {} |", DropReason::explain(name).to_lowercase())), "{name}");
        }
    }
}
