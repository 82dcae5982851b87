//! The directory that `create` and `join` set up, and the service that then runs from it.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use waybill_config::store_paths::{StorePaths, StoreRole};
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::signature::SigningSecret;
use waybill_guard::SERVICE_CONFIG;
use waybill_network::description::SiteId;
use waybill_network::installation::{self, CONFIG_FILE, Installation, RECORDS_FILE};
use waybill_network::records::Records;
use waybill_network::records::change::Subject;
use waybill_services::network::dns::{ADDRESS, TOP_LEVEL};
use waybill_settings::source::Source;
use waybill_settings::{keys, save};

use crate::cli::keygen::write_key;
use crate::cli::output;
use crate::daemon::resolved;
use crate::sites::configuration::is_unedited;

const OLD_CONFIG_FILE: &str = "waybill.toml.old";
const UNITS: [&str; 3] = [
    "/usr/lib/systemd/system/waybill.service",
    "/lib/systemd/system/waybill.service",
    "/etc/systemd/system/waybill.service",
];

#[derive(clap::Args)]
pub struct Directory {
    /// Where the keys and the configuration go. A realm.key that is there, as from `waybill init`, is kept
    #[arg(long, value_name = "DIR", default_value = "/etc/waybill")]
    out: PathBuf,
    /// Replace a configuration that `waybill init` has not written. The old one is kept as waybill.toml.old
    #[arg(long)]
    force: bool,
    /// Do not start the service
    #[arg(long)]
    no_start: bool,
}

/// Writes one of the network's own keys. The service's user must not be able to read it.
pub fn write_network_key(path: &Path, key: &SigningSecret) -> Result<()> {
    write_key(path, key.expose())?;
    chown(path, Some(nix::unistd::geteuid().as_raw()), None).with_context(|| output::cannot_write(path))
}

impl Directory {
    pub fn file(&self, name: &str) -> PathBuf {
        self.out.join(name)
    }

    /// Makes the directory, and fails if it has a site or a configuration that must not be lost. `invited` is a token's site.
    ///
    /// Says whether it has a site of that network, whose key cannot be used again.
    pub fn prepare(&self, invited: Option<Subject>) -> Result<bool> {
        let path = self.file(CONFIG_FILE);
        let old = path.exists().then(|| Source::read(&path)).transpose()?;
        let joined = old.as_ref().and_then(|old| Installation::of(old).ok()?);
        let records = joined.as_ref().and_then(|it| it.stored_records().ok());
        let site = joined
            .as_ref()
            .zip(records.as_ref())
            .and_then(|(it, records)| Some((records.description().named(&it.site)?, records)));
        let (own, has_key) =
            (site.map(|(site, it)| it.subject(site)), site.is_some_and(|(site, it)| it.member(site).key.is_some()));
        let same_place =
            own.zip(invited).filter(|(own, invited)| (own.network, own.number) == (invited.network, invited.number));
        match (&joined, old) {
            (Some(Installation { site, .. }), _) if same_place.is_some_and(|(own, it)| own == it) && has_key => {
                bail!("this machine has joined as {site} already, so this token has been used")
            }
            _ if self.force || same_place.is_some() => {}
            (Some(Installation { site, .. }), _) => {
                bail!(
                    "this machine is already the site {site}, by {}; run this at the new site, or give --force to replace {site}",
                    path.display()
                )
            }
            (None, Some(old)) if !is_unedited(old.text()) => {
                bail!("{} has been written or edited by hand; give --force to replace it", path.display())
            }
            (None, _) => {}
        }
        save::make_directory(&self.out)
            .map(|()| joined.zip(invited).is_some_and(|(joined, it)| joined.id == it.network))
    }

    pub fn is_joined(&self) -> bool {
        Source::read(&self.file(CONFIG_FILE)).is_ok_and(|source| matches!(Installation::of(&source), Ok(Some(_))))
    }

    /// Reads the key, or makes it. Also says whether it is new.
    pub fn key(&self, name: &str) -> Result<(RealmSecret, bool)> {
        let (path, new) = (self.file(name), RealmSecret::generate());
        if path.exists() {
            Ok((keys::read_realm_secret(&path)?, false))
        } else {
            write_key(&path, &*new.expose()).map(|()| (new, true))
        }
    }

    /// The configuration comes last, so a run that is killed can be repeated. Gives what to tell the user.
    pub fn install(&self, records: &Records, site: SiteId) -> Result<String> {
        let (path, name) = (self.file(CONFIG_FILE), &records.description()[site].name);
        let old = path.exists().then(|| Source::read(&path)).transpose()?;
        let installed = old.as_ref().and_then(|old| Installation::of(old).ok()?);
        if let Some(other) = installed.as_ref().filter(|other| other.id != records.id) {
            forget_store(&other.store_paths)?;
        }
        save::replace(&self.file(RECORDS_FILE), &installation::records_text(records), save::PRIVATE)?;
        // A site that joins again keeps the tables that have been added to its file.
        if installed.is_none_or(|it| it.id != records.id || it.site != *name) {
            old.iter().try_for_each(|old| save::replace(&self.file(OLD_CONFIG_FILE), old.text(), 0o644))?;
            save::replace(&path, &installation::config_text(records.id, name), 0o644)?;
        }
        let mut text = match self.start_service(&path)? {
            true => "the service is running\n".into(),
            false if old.is_some() => {
                format!("next, start it, or restart it if it runs: waybill run --config {}\n", path.display())
            }
            false => format!("next, start it: waybill run --config {}\n", path.display()),
        };
        if !resolved::is_running() {
            let network = records.description().network.as_deref().unwrap_or_default();
            text += &format!(
                "for names such as {name}.{network}.{TOP_LEVEL}, put `nameserver {}` first in /etc/resolv.conf\n",
                ADDRESS.ip()
            );
        }
        Ok(text)
    }

    /// Says whether there is a service for this configuration.
    fn start_service(&self, config: &Path) -> Result<bool> {
        let is_services =
            config.canonicalize().is_ok_and(|it| Path::new(SERVICE_CONFIG).canonicalize().is_ok_and(|own| own == it));
        if self.no_start
            || !is_services
            || !Path::new("/run/systemd/system").is_dir()
            || !UNITS.iter().any(|it| Path::new(it).exists())
        {
            return Ok(false);
        }
        for verb in ["enable", "restart"] {
            let output =
                Command::new("systemctl").args([verb, "waybill.service"]).output().context("cannot run systemctl")?;
            if !output.status.success() {
                let complaint = String::from_utf8_lossy(&output.stderr);
                bail!(
                    "the site is set up, but the service did not start: {}; see `journalctl -u waybill`",
                    complaint.trim()
                );
            }
        }
        Ok(true)
    }
}

/// Moves another network's store aside, so that the daemon makes a new one.
fn forget_store(paths: &StorePaths) -> Result<()> {
    let stores: Vec<_> = paths.at_default_paths(StoreRole::Network).chain([paths.of(StoreRole::Network)]).collect();
    for store in stores.iter().filter(|store| store.exists()) {
        fs::rename(store, store.with_extension("redb.old")).with_context(|| output::cannot_write(store))?;
    }
    paths.forget(StoreRole::Network)
}
