//! Reports on a router's audit records.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The counts are since the start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AuditStatus {
    pub records: u64,
    /// Those that could not be written.
    pub lost_records: u64,
    /// Those for whose flows there was no room.
    pub unrecorded_packets: u64,
    /// What the records take on the disk.
    pub bytes: u64,
    pub problem: Option<String>,
}

/// The answer once all that has been counted is written.
#[derive(Serialize, Deserialize)]
pub struct Flushed {
    pub directory: PathBuf,
    /// In Unix nanoseconds.
    pub until: u64,
}
