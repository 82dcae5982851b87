//! What every other crate shares: IDs, time, drop reasons, and checked views of packets. It does no I/O.

pub mod address;
pub mod backoff;
pub mod bucket;
pub mod checksum;
pub mod codec;
pub mod drop;
pub mod ecn;
pub mod ethernet;
pub mod flow;
pub mod fragment;
pub mod fragment_flows;
pub mod handshake;
pub mod icing;
pub mod icmp;
pub mod ip;
pub mod ip_table;
pub mod link;
pub mod mss;
pub mod neighbor;
pub mod offload;
pub mod path;
pub mod pattern;
pub mod pieces;
pub mod police;
pub mod port;
pub mod primer;
pub mod rate;
pub mod rbf;
pub mod reader;
pub mod refusal;
pub mod replay;
pub mod report;
pub mod return_request;
pub mod sealed;
pub mod sealed_probe;
pub mod segment;
pub mod spray;
pub mod suggest;
pub mod tcp;
pub mod text;
pub mod time;
pub mod translation;
pub mod trial;

/// The most packets that an element takes at once.
pub const BATCH: usize = 64;

/// Bytes that are not what their format allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// The `N` bytes at `offset`, for callers that have already checked the length.
#[inline(always)]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> &[u8; N] {
    bytes[offset..].first_chunk().expect("the length was checked when the view was made")
}
