use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use waybill_admin::client::ask_status;
use waybill_admin::network::NetworkRequest;
use waybill_admin::socket::TIMEOUT;
use waybill_crypto::realm::RealmSecret;
use waybill_network::installation::{KEY_FILE, NEXT_KEY_FILE};
use waybill_settings::keys;

use super::local::{LocalSite, POLL, ask_network};
use crate::cli::Daemon;
use crate::cli::keygen::write_key;
use crate::cli::output::{self, Format};

/// Change this site's key, with no loss of traffic
///
/// The old key signs for the new one, so this needs no network key. If the old key may have been stolen, revoke the site
/// instead. A run that is interrupted can be repeated.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill network rotate")]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let local = LocalSite::ask(&self.daemon)?;
        let (records, own, path) = (&local.records, local.site(&local.name)?, local.directory.join(NEXT_KEY_FILE));
        let status = || ask_status(&self.daemon.socket());
        let has_others = records.description().ids().any(|site| site != own && records.member(site).key.is_some());
        let next = path.exists().then(|| keys::read_realm_secret(&path)).transpose()?;
        let id = match next.as_ref().map(RealmSecret::id).filter(|id| records.member(own).key == Some(*id)) {
            Some(taken) => taken,
            None => {
                let is_in_touch = !has_others || status()?.network.is_some_and(|network| network.peers > 0);
                ensure!(
                    is_in_touch,
                    "no other site answers, so none would learn the new key; run this again when one does"
                );
                let new = RealmSecret::generate();
                let next = next.map_or_else(|| write_key(&path, &*new.expose()).map(|()| new), Ok)?;
                ask_network::<Value>(&self.daemon, NetworkRequest::Rotate).map(|_| next.id())?
            }
        };
        let start = Instant::now();
        while status().map(|it| it.realm_id != id.to_string() || it.second_realm_id.is_some())? {
            ensure!(
                start.elapsed() < 6 * TIMEOUT,
                "the daemon has not changed its key yet; see its log, and run this again"
            );
            std::thread::sleep(POLL);
        }
        let target = local.directory.join(KEY_FILE);
        std::fs::rename(&path, &target).with_context(|| output::cannot_write(&target))?;
        let result = json!({ "ok": true, "site": local.name, "realm_id": id.to_string() });
        format.print(&result, |_| format!("{} is now realm {id}", local.name))
    }
}
