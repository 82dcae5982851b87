//! Audit records: what a site has received or inspected, chained and signed, and the evidence that is made of them.
//!
//! - `format` has what is signed, and `archive` the files that hold it.
//! - `writer` turns the workers' counts into blocks, and `ipfix` into messages for a collector.
//! - `evidence` puts a span of time into one file, and `verify` checks that.

pub mod archive;
pub mod evidence;
pub mod format;
pub mod ipfix;
#[cfg(test)]
mod tests;
pub mod verify;
pub mod writer;
