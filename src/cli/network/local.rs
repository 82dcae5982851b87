//! The running daemon's view of its network, and the key with which a command changes that.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;
use waybill_admin::client::{NoDaemon, ask};
use waybill_admin::network::{NetworkReport, NetworkRequest, SiteRecords};
use waybill_admin::request::Request;
use waybill_crypto::signature::SigningSecret;
use waybill_network::description::SiteId;
use waybill_network::records::authority::NetworkId;
use waybill_network::records::{Records, Verifier};
use waybill_settings::keys;
use waybill_wire::text::printable;

use crate::cli::Daemon;
use crate::cli::output::{self, counted};

pub const SIGNING_KEY_FILE: &str = "network.key";
pub const RESERVE_KEY_FILE: &str = "network-reserve.key";
/// How long a change is given to reach the sites that are up.
pub const SPREAD_TIME: Duration = Duration::from_secs(5);
/// How long a daemon that has just been started is waited for.
const START_TIME: Duration = Duration::from_secs(2);
pub const POLL: Duration = Duration::from_millis(50);
const MAX_NAMES_SHOWN: usize = 12;

#[derive(clap::Args)]
pub struct Signer {
    /// The network's key [default: network.key, beside the daemon's configuration]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
    #[command(flatten)]
    pub daemon: Daemon,
}

pub fn ask_network<T: DeserializeOwned>(daemon: &Daemon, request: NetworkRequest) -> Result<T> {
    let (request, start) = (Request::Network(request), Instant::now());
    loop {
        match ask(&daemon.socket(), &request) {
            Err(error) if error.is::<NoDaemon>() && start.elapsed() < START_TIME => std::thread::sleep(POLL),
            outcome => return outcome,
        }
    }
}

/// Waits until every site that has joined has the latest change in force, or the time is up.
pub fn await_spread(daemon: &Daemon, limit: Duration) -> Result<NetworkReport> {
    let start = Instant::now();
    loop {
        let report: NetworkReport = ask_network(daemon, NetworkRequest::Report)?;
        if report.behind().next().is_none() || start.elapsed() >= limit {
            return Ok(report);
        }
        std::thread::sleep(POLL * (1 + report.sites.len() as u32 / 256));
    }
}

/// Says which sites have a change in force.
pub fn describe_spread(report: &NetworkReport) -> String {
    let joined = report.sites.iter().filter(|site| site.realm_id.is_some()).count();
    let behind: Vec<_> = report.behind().map(|site| site.name.clone()).collect();
    let mut text = match behind.len() {
        0 => format!(
            "in force at {}\n",
            if joined == 1 { "the one site that has joined".into() } else { format!("all {joined} sites") }
        ),
        count => format!(
            "in force at {} of {}; not yet at {}, which will catch up from any other\n",
            joined - count,
            counted(joined as u64, "site"),
            listed(&behind)
        ),
    };
    text.extend(
        report
            .sites
            .iter()
            .filter_map(|site| Some(format!("problem at {}: {}\n", site.name, printable(site.problem.as_ref()?)))),
    );
    text
}

pub fn listed(names: &[String]) -> String {
    let more =
        names.len().checked_sub(MAX_NAMES_SHOWN).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
    names[..names.len().min(MAX_NAMES_SHOWN)].join(", ") + &more.unwrap_or_default()
}

pub struct LocalSite {
    pub records: Records,
    pub name: String,
    /// That of the daemon's configuration.
    pub directory: PathBuf,
}

impl LocalSite {
    pub fn ask(daemon: &Daemon) -> Result<Self> {
        let SiteRecords { config, network_id, site, records } = loop {
            // A daemon that has just started first catches up, which takes two seconds at most.
            match ask_network(daemon, NetworkRequest::Records)? {
                Some(answer) => break answer,
                None => std::thread::sleep(POLL),
            }
        };
        let log = hex::decode(records)?;
        let records =
            NetworkId::parse(&network_id).and_then(|id| Records::from_log(id, &log, &mut Verifier::default()).ok());
        let records =
            records.context("the daemon's records cannot be read; use the version of Waybill that it runs")?;
        Ok(Self { records, name: site, directory: config.parent().unwrap_or(Path::new("/")).into() })
    }

    pub fn site(&self, name: &str) -> Result<SiteId> {
        self.records
            .description()
            .find(name.trim())
            .map_err(|fault| anyhow!("{fault} (a new site needs `apply` first)"))
    }

    pub fn key_path(&self, signer: &Signer) -> PathBuf {
        signer.key.clone().unwrap_or_else(|| self.directory.join(SIGNING_KEY_FILE))
    }

    /// Reads the key that a command names, whichever it is.
    pub fn any_key(&self, signer: &Signer) -> Result<SigningSecret> {
        let path = self.key_path(signer);
        ensure!(
            path.exists() || signer.key.is_some(),
            "{} is not here; run this where the network's key is, or name it with --key",
            path.display()
        );
        output::warn(keys::exposure(&path));
        Ok(keys::read_signing_secret(&path)?)
    }

    pub fn signing_key(&self, signer: &Signer) -> Result<SigningSecret> {
        let (key, current) = (self.any_key(signer)?, self.records.manifest.signed.chain.current());
        let (public, path) = (key.public_key().to_bytes(), self.key_path(signer));
        ensure!(
            public != current.reserve,
            "{} is the reserve key; it only makes new keys, with `waybill network rekey`",
            path.display()
        );
        ensure!(
            public == current.signing,
            "{} is not this network's key, or has been replaced; name the right one with --key",
            path.display()
        );
        Ok(key)
    }
}

pub fn submit(daemon: &Daemon, record: &[u8]) -> Result<()> {
    ask_network::<Value>(daemon, NetworkRequest::Submit(hex::encode(record))).map(drop)
}
