//! A site's files: its short configuration, its keys, the records that it joined with, and its store.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use waybill_config::router::RouterConfig;
use waybill_config::schema::RouterFile;
use waybill_config::store_paths::{StorePaths, StoreRole};
use waybill_crypto::realm::RealmSecret;
use waybill_settings::error::FileError;
use waybill_settings::read::{self, Comments};
use waybill_settings::source::{Fault, Source};
use waybill_settings::{hex_lines, keys};
use waybill_store::local::{Entries, LocalFile};

use crate::compile::Compiled;
use crate::plan::addresses::Announcements;
use crate::records::authority::NetworkId;
use crate::records::{Records, Verifier};
use crate::timeline::Timeline;

pub const CONFIG_FILE: &str = "waybill.toml";
pub const KEY_FILE: &str = "realm.key";
/// It takes the place of [`KEY_FILE`] once the network knows it.
pub const NEXT_KEY_FILE: &str = "realm.next.key";
pub const RECORDS_FILE: &str = "network.records";
const MAX_RECORDS_FILE_LEN: usize = 64 << 20;
/// It starts the file of records, and each value in the store.
const VERSION: u8 = 1;
/// The store's two entries, which together are the log.
const ENTRIES: [&str; 2] = ["manifest", "changes"];

pub struct Installation {
    /// The configuration as it is on the disk.
    pub source: Source,
    pub id: NetworkId,
    pub site: String,
    pub store_paths: StorePaths,
    has_audit_table: bool,
}

/// Reads any router's configuration. A network's site gets the tables that its stored records give it.
pub fn load_config(path: &Path) -> Result<RouterConfig> {
    let source = Source::read(path)?;
    let Some(installation) = Installation::of(&source)? else { return Ok(RouterConfig::parse(&source, None)?) };
    let compiled = installation.first_timeline(installation.stored_records()?)?.1;
    Ok(RouterConfig::parse(&installation.with_tables(&compiled, false)?, None)?)
}

pub fn config_text(id: NetworkId, site: &str) -> String {
    let advice = "The network's description supplies the rest; `waybill network show --config` prints it all.";
    format!("# {advice}\nversion = 1\n\n[network]\nid = \"{id}\"\nsite = \"{site}\"\n")
}

pub fn records_text(records: &Records) -> String {
    let bytes = [&[VERSION][..], &records.to_log()].concat();
    format!("# The signed records with which this site joined its network.\n{}", hex_lines::write(&bytes))
}

pub fn entries_of(records: &Records) -> Entries {
    ENTRIES.into_iter().zip(records.log.parts()).map(|(key, part)| (key.into(), [&[VERSION], part].concat())).collect()
}

impl Installation {
    /// `None` for a router that is in no network.
    pub fn of(source: &Source) -> Result<Option<Self>, FileError> {
        // Any other router's file may be long, and need not be parsed twice.
        let file: Option<RouterFile> = source.text().contains("network").then(|| source.parse()).transpose()?;
        let Some((table, file)) = file.as_ref().and_then(|file| Some((file.network.as_ref()?, file))) else {
            return Ok(None);
        };
        if file.realm.is_some() || file.gateway.is_some() || file.routing.is_some() {
            let problem = "the description decides the [realm], the [gateway] and the paths of a network's site";
            return Err(source.error(table, Fault::new(problem, "remove those tables, and any [routing]")));
        }
        let not_an_id =
            || Fault::new("this is not a network's ID", "use the 64 hex digits that `waybill network status` prints");
        Ok(Some(Self {
            id: source.check(&table.get_ref().id, |text| NetworkId::parse(text).ok_or_else(not_an_id))?,
            site: table.get_ref().site.get_ref().clone(),
            store_paths: StorePaths::new(source, file.store.as_ref().and_then(|store| store.path.as_ref()))?,
            source: source.with_text(source.text()),
            has_audit_table: file.audit.is_some(),
        }))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.source.resolve(name)
    }

    /// The latest of the records that it joined with, and of those in these stores.
    pub fn records<'a>(
        &self,
        stores: impl Iterator<Item = (&'a Entries, &'a Path)>,
        verifier: &mut Verifier,
    ) -> Result<Records, FileError> {
        let path = self.file(RECORDS_FILE);
        let text = read::text(&path, MAX_RECORDS_FILE_LEN, Comments::WholeLines)?;
        let bytes =
            hex_lines::read(text.lines().filter(|line| !line.trim_start().starts_with('#'))).unwrap_or_default();
        let joined = bytes.strip_prefix(&[VERSION]).and_then(|log| Records::from_log(self.id, log, verifier).ok());
        let problem = "these are not the records of the network in [network], or they take a newer Waybill";
        let mut records = joined.ok_or_else(|| FileError::new(&path, problem, "restore the file, or join again"))?;
        for (entries, path) in stores.filter(|(entries, _)| !entries.is_empty()) {
            let parts: Option<Vec<_>> = ENTRIES.iter().map(|key| entries.get(*key)?.strip_prefix(&[VERSION])).collect();
            let stored = parts.and_then(|parts| Records::from_log(self.id, &parts.concat(), verifier).ok());
            let mend = "use a newer Waybill, or move it and the file that ends in .stores away";
            let mut stored = stored.ok_or_else(|| FileError::new(path, problem, mend))?;
            stored.merge(&records);
            records = stored;
        }
        Ok(records)
    }

    /// For a command, which may run beside the daemon.
    pub fn stored_records(&self) -> Result<Records> {
        // The daemon may have a STATE_DIRECTORY that this command lacks.
        let stores = self.store_paths.at_default_paths(StoreRole::Network);
        let stores = stores.chain([self.store_paths.of(StoreRole::Network)]).filter(|path| path.exists());
        let stored = stores.map(|path| Ok((LocalFile::peek(&path)?, path))).collect::<Result<Vec<_>>>()?;
        Ok(self.records(stored.iter().map(|(entries, path)| (entries, &**path)), &mut Verifier::default())?)
    }

    /// A site that starts has no older paths to keep.
    pub fn first_timeline(&self, records: Records) -> Result<(Timeline, Compiled), FileError> {
        let mut timeline = Timeline::default();
        timeline.push(records, Announcements::new(), Duration::ZERO);
        let problem = format!("the network has no site {:?}", self.site);
        let unknown =
            || FileError::new(self.source.path(), problem, "add it to the description, invite it, and join again");
        let compiled = timeline.compile(&self.site, &self.source, Duration::ZERO).ok_or_else(unknown)?;
        Ok((timeline, compiled))
    }

    /// Its key, and any that waits to replace that, each with its file's name.
    pub fn keys(&self) -> Result<Vec<(RealmSecret, &'static str)>, FileError> {
        let names = [KEY_FILE].into_iter().chain(self.file(NEXT_KEY_FILE).exists().then_some(NEXT_KEY_FILE));
        names.map(|name| Ok((keys::read_realm_secret(&self.file(name))?, name))).collect()
    }

    /// The whole configuration. The file's own lines keep their numbers.
    pub fn with_tables(&self, compiled: &Compiled, is_closed: bool) -> Result<Source, FileError> {
        let keys = self.keys()?;
        let file_of = |realm| keys.iter().find(|(secret, _)| secret.id() == realm).map(|(_, name)| *name);
        let files: Option<Vec<_>> = compiled.identities.iter().copied().map(file_of).collect();
        let problem = format!("this is not the key that the network has for {:?}", self.site);
        let wrong = || {
            FileError::new(
                &self.file(KEY_FILE),
                problem,
                "restart the daemon if the site has joined again, or else restore the key",
            )
        };
        let files = files.ok_or_else(wrong)?;
        let mut text =
            format!("{}\n\n[realm]\nkey_file = \"{}\"\n", self.source.text(), files.first().unwrap_or(&KEY_FILE));
        text.extend(files.get(1).map(|name| format!("second_key_file = \"{name}\"\n")));
        // A site that has kept records goes on, so that removing a `via` for a while cannot hide what came meanwhile.
        let is_audited = compiled.is_audited || self.store_paths.audit().is_dir();
        text.extend((is_audited && !self.has_audit_table).then_some("\n[audit]\n"));
        Ok(self.source.with_text(&(text + &compiled.text(is_closed))))
    }
}
