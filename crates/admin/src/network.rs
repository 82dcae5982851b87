//! What a site of a network is asked, and what it reports.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::drop_counts::Drops;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NetworkRequest {
    /// Answered by [`SiteRecords`].
    Records,
    /// A signed record, in hex, for the daemon to store and spread.
    Submit(String),
    /// Has the daemon change to the key that waits beside its configuration.
    Rotate,
    /// Answered by a [`NetworkReport`].
    Report,
    /// The configuration in force, with all that the description has added.
    Configuration,
}

#[derive(Serialize, Deserialize)]
pub struct SiteRecords {
    /// The daemon's configuration, beside which the keys are.
    pub config: PathBuf,
    pub network_id: String,
    pub site: String,
    /// In hex.
    pub records: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NetworkStatus {
    pub network: String,
    pub network_id: String,
    pub site: String,
    /// That of the latest description that the site has.
    pub serial: u64,
    /// Whether all that it has is in force, and no older path or key is still accepted.
    pub settled: bool,
    /// How many sites it exchanges records with.
    pub peers: usize,
    pub problem: Option<String>,
    pub rejected: Drops,
}

#[derive(Serialize, Deserialize)]
pub struct NetworkReport {
    #[serde(flatten)]
    pub status: NetworkStatus,
    pub sites: Vec<SiteReport>,
}

#[derive(Serialize, Deserialize)]
pub struct SiteReport {
    pub name: String,
    /// `None` until it joins, and once it is revoked.
    pub realm_id: Option<String>,
    pub endpoint: Option<String>,
    pub addresses: Vec<String>,
    pub announced: Vec<String>,
    /// That of the description that it last said was in force there.
    pub serial: Option<u64>,
    /// Whether it has the latest description, and every revocation, in force.
    pub current: bool,
    pub problem: Option<String>,
    /// The state of this site's own link to it, if they have one.
    pub link: Option<String>,
}

impl NetworkReport {
    /// The sites that have joined, and lack the latest change.
    pub fn behind(&self) -> impl Iterator<Item = &SiteReport> {
        self.sites.iter().filter(|site| site.realm_id.is_some() && !site.current)
    }
}
