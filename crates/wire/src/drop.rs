//! Why a packet was dropped. Every dropped packet counts under exactly one of these.

use crate::Malformed;

macro_rules! reasons {
    ($($variant:ident = $name:literal: $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its key in JSON. Scripts rely on these.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The meaning of a reason's name. It is empty for an unknown name, such as one from a newer daemon.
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
    NoRoute = "no_route": "no link that is up leads to its next realm, or to its rule's target",
    Policy = "policy": "its vnode does not allow this pair of ports, or this path",
    TooBig = "too_big": "it is longer than the MTU",
    SuperFrame = "super_frame": "it is longer than any link carries; switch off the offload that made it, with ethtool -K",
    RateLimit = "rate_limit": "its vnode, or its entry of a group's policy, was over its rate",
    TableFull = "table_full": "its path is new, and its port or vnode had used up its share",
    NoKey = "no_key": "its path had no traffic key in time, or this hop must read it and lacks the key",
    BadSeal = "bad_seal": "its traffic key does not open it",
    BadSegment = "bad_segment": "a segment or fragment overlaps another, or does not fit its packet",
    LostSegment = "lost_segment": "the other segments or fragments of its packet did not come in time",
    OtherProtocol = "other_protocol": "the frame is neither ICING nor RBF for this router, nor a guest's unicast IP, or it is a datagram from no neighbour's address",
    BadHello = "bad_hello": "a hello that the port's neighbour did not write",
    NoPath = "no_path": "the gateway has no route to its destination",
    WrongSource = "wrong_source": "its inner source does not belong to the sending realm",
    WrongDestination = "wrong_destination": "the gateway does not serve its inner destination, or its rule is for another",
    NoRule = "no_rule": "it has no rule, where one is demanded",
    SpoofedSource = "spoofed_source": "its source does not lie behind the port that it came in by, or is not its guest's",
    UnknownRule = "unknown_rule": "the cached form of a rule that is not cached",
    RuleTooLong = "rule_too_long": "its rule has more than 256 bytes of bytecode",
    AlteredRule = "altered_rule": "its rule is not the one that its digest names",
    UnknownCertifier = "unknown_certifier": "its rule's certifier is not a trusted one",
    BadSignature = "bad_signature": "the certifier did not sign its rule",
    BadRule = "bad_rule": "its rule is ill-formed, or of the wrong kind for its place",
    RuleExpired = "rule_expired": "its rule's lease has run out",
    OverBudget = "over_budget": "its port had used up its signature checks, or it or its guest its ICMP errors",
    RuleDrop = "rule_drop": "its rule dropped it",
    NotProxy = "not_proxy": "its source rule is not its sender's, or uses a router that is no proxy for it",
    WrongFamily = "wrong_family": "its rule gave it an address of the other IP version",
    TtlExceeded = "ttl_exceeded": "its TTL ran out",
    NoNeighbor = "no_neighbor": "the next hop did not give its MAC address in time",
    StrayFragment = "stray_fragment": "a fragment came without its first",
    NoFunction = "no_function": "its rule invoked a function that this router lacks",
    InvocationLoop = "invocation_loop": "its rule kept invoking functions",
    FunctionFull = "function_full": "its share of the function's queue was full",
    FunctionDrop = "function_drop": "a function dropped it",
    FunctionFailed = "function_failed": "its function crashed, stuck or could not be reached",
    Blocked = "blocked": "the policy of its destination's group blocks it, or it is an ICMP error about no flow",
    BlockedAtSource = "blocked_at_source": "its destination's host has asked this one to block it",
    UnknownSource = "unknown_source": "the two hosts did not agree in time on its source's group",
    Unauthenticated = "unauthenticated": "it has a guest's source and came by plain IP, without the MAC of the groups' key",
    BadControl = "bad_control": "it is on IP protocol 254, and no host with this key and clock wrote it",
    FlowsFull = "flows_full": "its flow is new, and there is no room for more of its guest's with that peer, or of those that handles pin",
    SlowPathFull = "slow_path_full": "too many packets were waiting for keys or signatures",
    HandoverFull = "handover_full": "the worker that owns its path, or that orders sprayed packets, had fallen behind",
    Congestion = "congestion": "it had queued too long, or it had a congestion mark that could not be passed on",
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
        let manual = include_str!("../../../docs/reference/commands.md").to_lowercase();
        for name in DropReason::ALL.iter().map(|reason| reason.name()) {
            assert!(manual.contains(&format!("| `{name}` | {} |", DropReason::explain(name).to_lowercase())), "{name}");
        }
    }
}
