//! Checked views of packets, and the values that they carry. No state and no I/O.

pub mod checksum;
pub mod codec;
pub mod ethernet;
pub mod flow;
pub mod fragment;
pub mod icing;
pub mod icmp;
pub mod ip;
pub mod link;
pub mod neighbor;
pub mod offload;
pub mod path;
pub mod pattern;
pub mod police;
pub mod rbf;
pub mod reader;
pub mod report;
#[cfg(any(test, feature = "fuzzing"))]
pub mod samples;
pub mod segment;
pub mod spray;

/// Bytes that are not what their format allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// The `N` bytes at `offset`, for callers that have already checked the length.
#[inline(always)]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> &[u8; N] {
    bytes[offset..].first_chunk().expect("the length was checked when the view was made")
}
