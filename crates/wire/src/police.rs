//! The control messages with which hosts police their guests' flows (CloudPolice, RBF §9.3.2). Each goes from one
//! guest's address to another's, on IP protocol 254.

use std::fmt;

use super::Malformed;
use super::codec::{Codec, choice, record};
use crate::rate::Rate;
use crate::time::UnixTime;

pub const PROTOCOL: u8 = 254;
const VERSION: u8 = 1;
pub const TAG_LEN: usize = 16;
/// This many fit in IPv6's minimum MTU.
pub const MAX_FILTERS: usize = 32;
pub const MAX_NAME_LEN: usize = 64;

/// A flow's protocol, source port and destination port, and 1 if its destination began it.
pub type FlowTuple = [u16; 4];

record! {
    /// One of the flows between two addresses.
    #[derive(Copy, Debug)]
    pub struct FlowPorts {
        pub protocol: u8,
        pub source_port: u16,
        pub destination_port: u16,
    }

    /// A set of flows between two addresses. Each pair is an inclusive range.
    #[derive(Copy, Debug)]
    pub struct Scope {
        pub protocols: (u16, u16),
        pub source_ports: (u16, u16),
        pub destination_ports: (u16, u16),
        pub answers: (u16, u16),
    }

    #[derive(Copy, Debug)]
    pub struct Filter {
        pub scope: Scope,
        /// A limiter's number and rate, or `None` to block. Filters with the same number share one rate.
        pub limit: Option<(u16, Rate)>,
    }

    #[derive(Debug)]
    pub struct Opening {
        pub flow: FlowPorts,
        pub is_begun_here: bool,
        /// The host has restarted, and only assumes that its guest began the flow.
        pub is_presumed: bool,
        /// If the receiver's guest began the flow, the group that it had then.
        pub answers: Option<String>,
    }
}

choice! {
    #[derive(Debug)]
    pub enum Message {
        /// The sender's group. `holds` is the serial number of the filter list that the sender has.
        1 => Source { group: String, holds: u64, opening: Option<Opening> },
        /// The complete filter list for the receiver's traffic to the sender, while the receiver is in `group`.
        2 => Action { group: String, serial: u64, filters: Vec<Filter> },
        3 => Query { flow: FlowPorts },
    }
}

impl Scope {
    pub const ALL: Self =
        Self { protocols: (0, 255), source_ports: (0, u16::MAX), destination_ports: (0, u16::MAX), answers: (0, 1) };

    pub const fn only([protocol, source, destination, answers]: FlowTuple) -> Self {
        Self {
            protocols: (protocol, protocol),
            source_ports: (source, source),
            destination_ports: (destination, destination),
            answers: (answers, answers),
        }
    }

    pub fn contains(&self, point: FlowTuple) -> bool {
        let ranges = [self.protocols, self.source_ports, self.destination_ports, self.answers];
        ranges.into_iter().zip(point).all(|((first, last), number)| (first..=last).contains(&number))
    }
}

impl Message {
    pub const KINDS: [&str; 3] = ["source", "action", "query"];

    /// Its index in [`Self::KINDS`].
    pub const fn kind(&self) -> usize {
        match self {
            Self::Source { .. } => 0,
            Self::Action { .. } => 1,
            Self::Query { .. } => 2,
        }
    }

    /// The bytes that the authentication tag covers, after the two addresses.
    pub fn body(&self, time: UnixTime) -> Vec<u8> {
        let mut body = (VERSION, time).to_bytes();
        self.write(&mut body);
        body
    }

    pub fn from_body(body: &[u8]) -> Result<(UnixTime, Self), Malformed> {
        let ((version, time), message) = <((u8, UnixTime), Self)>::from_bytes(body)?;
        let is_name = |name: &String| (1..=MAX_NAME_LEN).contains(&name.len());
        let is_rate = |filter: &Filter| filter.limit.is_none_or(|(_, rate)| (Rate(1)..=Rate::MAX).contains(&rate));
        let is_valid = match &message {
            Self::Source { group, .. } => is_name(group),
            Self::Action { serial: 0, filters, .. } => filters.is_empty(),
            Self::Action { filters, .. } => filters.len() <= MAX_FILTERS && filters.iter().all(is_rate),
            Self::Query { .. } => true,
        };
        (version == VERSION && is_valid).then_some((time, message)).ok_or(Malformed)
    }
}

impl fmt::Display for FlowPorts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "protocol {}, port {} > {}", self.protocol, self.source_port, self.destination_port)
    }
}

/// In the syntax of group policies.
impl fmt::Display for Scope {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = [
            ("protocol", self.protocols, Self::ALL.protocols),
            ("src_port", self.source_ports, Self::ALL.source_ports),
            ("dst_port", self.destination_ports, Self::ALL.destination_ports),
        ];
        let bounded = fields.into_iter().filter(|(_, range, all)| range != all);
        let mut tests: Vec<_> = bounded
            .map(
                |(name, (first, last), _)| {
                    if first == last { format!("{name} {first}") } else { format!("{name} {first}-{last}") }
                },
            )
            .collect();
        match self.answers {
            (0, 0) => tests.push("not locally_initiated".into()),
            (1, 1) => tests.push("locally_initiated".into()),
            _ => {}
        }
        out.write_str(&if tests.is_empty() { "everything".into() } else { tests.join(" and ") })
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.limit {
            Some((_, rate)) => write!(out, "limit {} to {rate}", self.scope),
            None => write!(out, "block {}", self.scope),
        }
    }
}
