//! The identities and numbers that `init` has installed at a site, so that a later run detects a change. No secrets.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use toml::Spanned;
use waybill_config::schema::{Identities, RouterFile};
use waybill_config::values;
use waybill_crypto::consent::PrefixKey;
use waybill_network::description::{Description, MAX_SITES, Numbers};
use waybill_settings::error::FileError;
use waybill_settings::save;
use waybill_settings::source::{FORMAT_VERSION, Source, Text};
use waybill_wire::path::RealmId;

use super::configuration::{self, TRANSIT_SUFFIX};

const FILE: &str = "pins.toml";
const HEADING: &str = "# Written by `waybill init`: the identities and numbers that it has installed here.\n";
/// The most retired realm IDs that are remembered. The oldest is forgotten first.
const MAX_RETIRED: usize = 10_000;

#[derive(Default)]
pub struct Pins {
    /// `None` in a directory that `init` has not used.
    pub site: Option<String>,
    pub realm: Option<RealmId>,
    /// A [`fingerprint`].
    pub root_key: Option<String>,
    /// `numbers` and `realms` are filled in when the configuration is written.
    pub numbers: Numbers,
    pub realms: BTreeMap<String, RealmId>,
    /// The old realm IDs of sites that were removed or got new keys, the oldest first.
    retired: Vec<RealmId>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct PinsFile {
    version: i64,
    site: Option<String>,
    realm: Option<Text>,
    root_key_fingerprint: Option<String>,
    retired: Vec<Text>,
    numbers: BTreeMap<String, Spanned<i64>>,
    realms: BTreeMap<String, Text>,
}

pub fn fingerprint(root_key: &PrefixKey) -> String {
    hex::encode(&blake3::derive_key("waybill 1 root key fingerprint", root_key.key().expose())[..8])
}

impl Pins {
    /// Reads `pins.toml`, or else recovers the pins from the directory's configuration.
    pub fn load(directory: &Path, description: &Description) -> Result<Self, FileError> {
        let [pins, config] = [FILE, configuration::FILE].map(|name| directory.join(name));
        match (pins.exists(), config.exists()) {
            (true, _) => Self::parse(&Source::read(&pins)?),
            (false, true) => Ok(Self::of_configuration(&Source::read(&config)?, description)),
            (false, false) => Ok(Self::default()),
        }
    }

    fn parse(source: &Source) -> Result<Self, FileError> {
        let file: PinsFile = source.parse()?;
        let realm = |text: &Text| source.check(text, |text| values::realm_id(text));
        let mut pins = Self {
            site: file.site,
            realm: file.realm.as_ref().map(realm).transpose()?,
            root_key: file.root_key_fingerprint,
            retired: source.check_all(&file.retired, values::realm_id)?,
            ..Self::default()
        };
        for (name, number) in file.numbers {
            pins.numbers.extend(source.number("number", Some(&number), 1..=MAX_SITES)?.map(|it| (name, it as u16)));
        }
        for (name, text) in file.realms {
            pins.realms.insert(name, realm(&text)?);
        }
        Ok(pins)
    }

    fn of_configuration(source: &Source, description: &Description) -> Self {
        let Some(site) = configuration::site_of(source.text()) else { return Self::default() };
        let mut pins = Self { site: Some(site.into()), ..Self::default() };
        let Ok(file) = source.parse::<RouterFile>() else { return pins };
        for vnode in &file.vnode {
            let (sites, table) = (configuration::path_of(&source.text()[vnode.span().start..]), vnode.get_ref());
            sites
                .iter()
                .zip(table.via.iter().flat_map(Spanned::get_ref))
                .for_each(|(name, realm)| pins.record_realm(name, realm.get_ref()));
            if let Some((sender, prefix)) = sites.first().zip(values::vnode_prefix(table.prefix.get_ref()).ok()) {
                pins.record_number(sender, u16::try_from(prefix.first().0 / 2).ok());
            }
        }
        for hop in file.hop.iter().map(Spanned::get_ref) {
            if let Identities::One(realm) = hop.realm.get_ref() {
                pins.record_realm(hop.name.get_ref().trim_end_matches(TRANSIT_SUFFIX), realm);
            }
        }
        // A site that sends nothing has no vnode to show its number. A file without a list of numbers has it
        // added to a base port.
        let numbers = configuration::numbers_of(source.text());
        let has_base_ports = numbers.is_none();
        numbers.into_iter().flatten().for_each(|(name, number)| pins.record_number(name, number.parse().ok()));
        let offset = |address: &Option<Text>, listener: &str| {
            let port: u16 = address.as_ref()?.get_ref().rsplit(':').next()?.parse().ok()?;
            let base = description[description.find(listener).ok()?].endpoint.as_ref()?.stated_port.unwrap_or(7000);
            port.checked_sub(base).filter(|_| has_base_ports)
        };
        for port in file.port.iter().map(Spanned::get_ref) {
            let neighbor = port.name.get_ref();
            if let Some(Identities::One(realm)) = port.neighbor.as_ref().map(Spanned::get_ref) {
                pins.record_realm(neighbor, realm);
            }
            pins.record_number(neighbor, offset(&port.listen, site));
            pins.record_number(site, offset(&port.peer, neighbor));
        }
        pins
    }

    /// Ignores a name that is not plain: the configuration may have been edited, and names become file names.
    fn record_realm(&mut self, name: &str, text: &str) {
        let realm = values::realm_id(text).ok().filter(|_| values::is_plain_name(name, usize::MAX));
        self.realms.extend(realm.map(|realm| (name.into(), realm)));
    }

    fn record_number(&mut self, name: &str, number: Option<u16>) {
        let is_free = |it: &u16| (1..=MAX_SITES as u16).contains(it) && self.numbers.values().all(|other| other != it);
        if let Some(number) = number.filter(is_free) {
            self.numbers.entry(name.into()).or_insert(number);
        }
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        let text = |realm: &RealmId| Spanned::new(0..0, realm.to_string());
        let file = PinsFile {
            version: FORMAT_VERSION,
            site: self.site.clone(),
            realm: self.realm.as_ref().map(text),
            root_key_fingerprint: self.root_key.clone(),
            retired: self.retired.iter().map(text).collect(),
            numbers: self.numbers.iter().map(|(name, it)| (name.clone(), Spanned::new(0..0, (*it).into()))).collect(),
            realms: self.realms.iter().map(|(name, realm)| (name.clone(), text(realm))).collect(),
        };
        save::replace(&directory.join(FILE), &format!("{HEADING}{}", toml::to_string_pretty(&file)?), 0o644)
    }

    pub fn is_retired(&self, realm: RealmId) -> bool {
        self.retired.contains(&realm)
    }

    pub fn pin(&mut self, name: &str, realm: RealmId) {
        let old = self.realms.insert(name.into(), realm);
        self.retire(old);
        self.retired.retain(|other| *other != realm);
    }

    /// Retires the sites that the description no longer has, and gives their names.
    pub fn retire_removed(&mut self, description: &Description) -> Vec<String> {
        let is_removed = |name: &String| description.sites().iter().all(|site| site.name != *name);
        self.numbers.retain(|name, _| !is_removed(name));
        let removed: Vec<_> = self.realms.keys().filter(|name| is_removed(name)).cloned().collect();
        for name in &removed {
            let realm = self.realms.remove(name);
            self.retire(realm);
        }
        removed
    }

    fn retire(&mut self, realm: Option<RealmId>) {
        self.retired.extend(realm);
        self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED));
    }
}
