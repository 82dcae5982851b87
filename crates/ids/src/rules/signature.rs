//! One of Snort's rules, parsed.

use std::sync::Arc;

use regex_automata::meta::Regex;
use waybill_wire::flow::Flow;

use super::endpoints::{Member, Set};
use super::flowbits::FlowBits;
use super::limits::{Limit, Quantity, Rate};
use super::numbers::{ByteJump, ByteTest};

pub const MAX_CHECKS: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    #[default]
    Alert,
    Drop,
    Pass,
}

/// What a check looks at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Buffer {
    #[default]
    Payload,
    RequestBody,
    FileData,
    Method,
    Uri,
    RawUri,
    Header,
    Cookie,
    StatusCode,
    StatusText,
}

impl Buffer {
    pub const COUNT: usize = Self::StatusText as usize + 1;

    /// Whether it can be of any length, and so is seen through a window. The others are parts of an HTTP head.
    pub const fn is_streaming(self) -> bool {
        matches!(self, Self::Payload | Self::RequestBody | Self::FileData)
    }
}

#[derive(Debug)]
pub struct Pcre {
    pub regex: Regex,
    /// Unique in its rule set.
    pub id: usize,
    /// Whether more text could undo a match that reaches the end.
    pub tests_end: bool,
}

#[derive(Debug)]
pub enum Test {
    Bytes {
        bytes: Box<[u8]>,
        ignores_case: bool,
    },
    Pcre(Pcre),
    /// `isdataat`.
    AnyByte,
    ByteTest(ByteTest),
    ByteJump(ByteJump),
}

#[derive(Debug)]
pub struct Check {
    pub test: Test,
    pub buffer: Buffer,
    pub is_negated: bool,
    /// Whether `skip` counts from the cursor, which is the end of the last match in this buffer.
    pub is_relative: bool,
    pub skip: isize,
    /// How many bytes from there must hold the match.
    pub span: Option<usize>,
    pub is_fast_pattern_only: bool,
}

impl Check {
    pub const fn new(test: Test, buffer: Buffer) -> Self {
        Self { test, buffer, is_negated: false, is_relative: false, skip: 0, span: None, is_fast_pattern_only: false }
    }

    pub const fn moves_cursor(&self) -> bool {
        !self.is_negated && !self.is_fast_pattern_only && !matches!(self.test, Test::AnyByte | Test::ByteTest(_))
    }

    /// The bytes that every match contains.
    pub fn literal(&self) -> Option<&[u8]> {
        match &self.test {
            Test::Bytes { bytes, .. } if !self.is_negated => Some(bytes),
            _ => None,
        }
    }

    /// Whether it only asks for some bytes anywhere after the cursor, so that the earliest cursor is the best.
    pub fn follows_at_any_distance(&self) -> bool {
        self.is_relative && self.span.is_none() && self.literal().is_some()
    }
}

/// Checks on one buffer whose positions depend on each other.
#[derive(Debug, Default)]
pub struct Part {
    pub buffer: Buffer,
    pub checks: Vec<Check>,
    /// The earlier part at whose end the cursor starts.
    pub after: Option<usize>,
    /// Whether a match is remembered after its bytes have left the window.
    pub is_remembered: bool,
    /// The most bytes that a match can depend on, counted from its start, if there is such a bound.
    pub extent: Option<usize>,
}

impl Part {
    /// Whether it only asks for a pattern to be absent from the rest of the buffer.
    pub fn is_unbounded_negation(&self) -> bool {
        matches!(
            &self.checks[..],
            [Check { is_negated: true, span: None, test: Test::Bytes { .. } | Test::Pcre(_), .. }]
        )
    }

    pub fn longest_literal(&self) -> Option<&[u8]> {
        self.checks.iter().filter_map(Check::literal).max_by_key(|bytes| bytes.len())
    }
}

/// The packets that a signature applies to.
#[derive(Clone, Debug, Default)]
pub struct Header {
    /// Empty for any.
    pub protocols: &'static [u8],
    /// The addresses and ports of the source, and of the destination.
    pub ends: [(Arc<Set>, Arc<Set>); 2],
    pub is_two_way: bool,
    pub is_to_server: Option<bool>,
}

impl Header {
    /// A packet whose direction is not known counts as going both ways.
    pub fn matches(&self, flow: Flow, is_to_server: Option<bool>) -> bool {
        let is_between = |flow: Flow| {
            let mut ends = self.ends.iter().zip([flow.source, flow.destination]).zip(flow.ports);
            ends.all(|(((addresses, ports), address), port)| {
                ports.contains(Member::Port(port)) && addresses.contains(Member::Address(address))
            })
        };
        (self.protocols.is_empty() || self.protocols.contains(&flow.protocol))
            && self.is_to_server.zip(is_to_server).is_none_or(|(wanted, actual)| wanted == actual)
            && (is_between(flow) || self.is_two_way && is_between(flow.reversed()))
    }
}

#[derive(Debug, Default)]
pub struct Signature {
    pub action: Action,
    pub sid: u64,
    pub message: Arc<str>,
    pub header: Header,
    pub parts: Vec<Part>,
    pub limits: Vec<Limit>,
    pub bits: FlowBits,
    pub rate: Option<Rate>,
    /// `flow:established` or `flow:not_established`.
    pub is_established: Option<bool>,
    /// `flow:only_stream` or `flow:no_stream`.
    pub is_for_stream: Option<bool>,
}

impl Signature {
    pub fn uses(&self, buffer: Buffer) -> bool {
        self.parts.iter().any(|part| part.buffer == buffer)
            || buffer == Buffer::Uri && self.limits.iter().any(|limit| limit.quantity.is_of_uri())
    }

    pub fn needs_head(&self) -> bool {
        self.parts.iter().any(|part| !part.buffer.is_streaming()) || self.uses(Buffer::Uri)
    }

    /// Whether it is about single packets, and not about the stream that they make.
    pub fn is_for_packets_only(&self) -> bool {
        let is_about_packet = self.parts.is_empty()
            || self.is_for_stream == Some(false)
            || self.limits.iter().any(|limit| limit.quantity == Quantity::PayloadLen);
        is_about_packet && !self.needs_head() && self.parts.iter().all(|part| part.buffer == Buffer::Payload)
    }

    pub fn blocks(&self, drops_alerts: bool) -> bool {
        !self.bits.is_noalert && (self.action == Action::Drop || self.action == Action::Alert && drops_alerts)
    }

    /// An estimate in bytes, without the sets, which signatures share.
    pub fn memory(&self) -> usize {
        /// What a compiled expression takes besides what it reports.
        const PCRE_OVERHEAD: usize = 4096;
        let of_check = |check: &Check| match &check.test {
            Test::Bytes { bytes, .. } => bytes.len() + 32,
            // Its many small allocations are each rounded up.
            Test::Pcre(pcre) => pcre.regex.memory_usage() * 3 / 2 + PCRE_OVERHEAD,
            _ => 0,
        };
        let of_part =
            |part: &Part| part.checks.capacity() * size_of::<Check>() + part.checks.iter().map(of_check).sum::<usize>();
        2 * size_of::<Self>()
            + self.message.len()
            + self.parts.capacity() * size_of::<Part>()
            + self.parts.iter().map(of_part).sum::<usize>()
            + self.limits.capacity() * size_of::<Limit>()
            + self.bits.memory()
    }
}
