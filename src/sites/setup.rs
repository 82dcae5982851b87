//! One site's part of a run of `init`. Nothing is written before [`SiteSetup::write_keys_and_grants`].

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use waybill_config::router::RouterConfig;
use waybill_crypto::Key;
use waybill_crypto::consent::PrefixKey;
use waybill_crypto::realm::RealmSecret;
use waybill_network::description::{Description, SiteId};
use waybill_settings::source::{Fault, MAX_FILE_LEN};
use waybill_settings::{keys, read, save};
use waybill_wire::path::{RealmId, VnodePrefix};

use super::configuration::{self, KEY_FILE, ROOT_KEY_FILE, Realms};
use super::grant::Grant;
use super::pins::{self, Pins};

#[derive(Serialize)]
pub struct Progress {
    pub site: String,
    pub realm_id: String,
    /// The grants that it wrote, and those that it has yet to get.
    pub grants: Vec<String>,
    pub missing: Vec<String>,
    pub config: Option<String>,
    pub warnings: Vec<String>,
}

pub struct SiteSetup<'a> {
    description: &'a Description,
    pub site: SiteId,
    directory: PathBuf,
    pins: Pins,
    secret: RealmSecret,
    root_key: PrefixKey,
    pub warnings: Vec<String>,
}

impl<'a> SiteSetup<'a> {
    /// Generates any key that the directory lacks, in memory only.
    pub fn new(description: &'a Description, site: SiteId, directory: PathBuf, pins: Pins) -> Result<Self> {
        let secret = match directory.join(KEY_FILE) {
            path if path.exists() => keys::read_realm_secret(&path)?,
            _ => RealmSecret::generate(),
        };
        let root_key = match directory.join(ROOT_KEY_FILE) {
            path if path.exists() => keys::read_vnode_key(&path)?.taken_for(Some(VnodePrefix::ROOT))?,
            _ => PrefixKey::root(Key::generate()),
        };
        Ok(Self { description, site, directory, pins, secret, root_key, warnings: Vec::new() })
    }

    pub fn realm(&self) -> RealmId {
        self.secret.id()
    }

    fn name(&self) -> &'a str {
        &self.description[self.site].name
    }

    /// Grants lie beside the description.
    fn grant_path(&self, [from, to]: [&str; 2]) -> PathBuf {
        self.description.source.resolve(&format!("{from}.to.{to}.grant"))
    }

    /// Fails if this run would change an identity, unless it is forced. `in_this_run` has the sites whose grants are
    /// about to be written.
    pub fn check(&mut self, in_this_run: &Realms, force: bool) -> Result<()> {
        let (name, directory) = (self.name(), self.directory.display());
        let mut changes = Vec::new();
        if let Some(other) = self.pins.site.as_ref().filter(|other| *other != name) {
            let mend = "check --site and --out, or give --force if it has been renamed";
            changes.push(Fault::new(format!("{directory} holds the site {other:?}"), mend));
        } else {
            changes.extend(self.changed_keys());
        }
        if changes.is_empty() {
            changes.extend(self.grant_of_other_keys());
        }
        let mut holders = BTreeMap::from([(self.realm(), name)]);
        for other in self.description.partners(self.site) {
            let names = [&*self.description[other].name, name];
            let path = self.grant_path(names);
            // A grant that cannot be read is reported once this site has written its own.
            let granted = || Grant::read(&path, names, None).ok().map(|grant| grant.realm);
            let Some(realm) = in_this_run.get(&other).copied().or_else(granted) else { continue };
            if let Some(twin) = holders.insert(realm, names[0]).filter(|_| force || changes.is_empty()) {
                bail!(
                    "{} has another site's realm ID, that of {twin}; each site needs keys of its own",
                    path.display()
                );
            }
            changes.extend(self.changed_partner(names[0], realm, &path));
        }
        ensure!(force || changes.is_empty(), changes.iter().map(Fault::to_string).collect::<Vec<_>>().join(". Also, "));
        self.warnings.extend(changes.into_iter().map(|Fault(change, _)| format!("forced: {change}")));
        Ok(())
    }

    fn changed_keys(&self) -> Vec<Fault> {
        let (name, pins) = (self.name(), &self.pins);
        let is_other_realm = pins.realm.is_some_and(|pinned| pinned != self.realm());
        let is_other_root = pins.root_key.as_ref().is_some_and(|pinned| *pinned != pins::fingerprint(&self.root_key));
        let change = |file: &str, is_other: bool, effect: &str| {
            let path = self.directory.join(file);
            let state = if path.exists() { "is not the key that was installed" } else { "is missing" };
            (is_other || (pins.site.is_some() && !path.exists())).then(|| {
                Fault::new(
                    format!("{} {state}, so {name} gets {effect}", path.display()),
                    "put it back, or give --force",
                )
            })
        };
        let realm = change(KEY_FILE, is_other_realm, "a new realm ID, which the other sites must accept");
        let root = change(ROOT_KEY_FILE, is_other_root, "a new root key, and the grants that it gave stop working");
        realm.into_iter().chain(root).collect()
    }

    /// Detects an existing grant from this site with other keys, which reveals a wrong `--out` even with no pins.
    fn grant_of_other_keys(&self) -> Option<Fault> {
        let name = self.name();
        let path = self.description.partners(self.site).into_iter().find_map(|other| {
            let other = &self.description[other];
            let (names, prefix) = ([name, &*other.name], other.prefix());
            let path = self.grant_path(names);
            let grant = Grant::read(&path, names, Some(prefix)).or_else(|_| Grant::read(&path, names, None)).ok()?;
            let is_other_key = grant.key.is_some() && grant.key != self.root_key.narrow(prefix);
            (grant.realm != self.realm() || is_other_key).then_some(path)
        })?;
        let problem = format!("{} was not made with keys in {}", path.display(), self.directory.display());
        Some(Fault::new(problem, format!("give the --out that has {name}'s keys, or --force to replace its grants")))
    }

    fn changed_partner(&self, other: &str, realm: RealmId, grant: &Path) -> Option<Fault> {
        let (name, grant) = (self.name(), grant.display());
        let is_removed = |(name, pinned): (&String, &RealmId)| *pinned == realm && self.description.find(name).is_err();
        match self.pins.realms.get(other) {
            Some(pinned) if *pinned == realm => None,
            Some(pinned) => Some(Fault::new(
                format!("{grant} changes {other} at {name} from realm {pinned} to {realm}"),
                format!("ask {other} whether it has new keys, and only then give --force"),
            )),
            None => (self.pins.is_retired(realm) || self.pins.realms.iter().any(is_removed)).then(|| {
                Fault::new(
                    format!("{grant} lets realm {realm} into {name} again, though its site was removed"),
                    format!("have {other} make new keys, in an empty --out, or give --force if the old ones are safe"),
                )
            }),
        }
    }

    /// Writes any new keys, and this site's grants. The order makes it safe to repeat a run that was killed.
    pub fn write_keys_and_grants(&mut self) -> Result<()> {
        let (description, name) = (self.description, self.name());
        save::make_directory(&self.directory)?;
        save::unless_there(&self.directory.join(KEY_FILE), |path| keys::write(path, &*self.secret.expose()))?;
        save::unless_there(&self.directory.join(ROOT_KEY_FILE), |path| {
            keys::write(path, self.root_key.key().expose())
        })?;
        for removed in self.pins.retire_removed(description) {
            save::remove(&self.grant_path([name, &removed]))?;
            save::remove(&self.grant_path([&removed, name]))?;
            let warning = format!("{removed} was removed, and {name} shuts it out once it runs its new configuration");
            self.warnings.push(warning);
        }
        self.pins.site = Some(name.into());
        self.pins.realm = Some(self.realm());
        self.pins.root_key = Some(pins::fingerprint(&self.root_key));
        self.pins.save(&self.directory)?;
        for other in description.partners(self.site) {
            let key =
                self.root_key.narrow(description[other].prefix()).filter(|_| description.carries(self.site, other));
            let names = [name, &*description[other].name];
            save::replace(&self.grant_path(names), &Grant { realm: self.realm(), key }.to_text(names), save::PRIVATE)?;
        }
        Ok(())
    }

    /// Writes the configuration, if every grant has come. Only `force` replaces one that was edited.
    pub fn complete(mut self, force: bool) -> Result<Progress> {
        let (description, name, text) = (self.description, self.name(), |path: PathBuf| path.display().to_string());
        let (partners, mut grants, mut missing) = (description.partners(self.site), BTreeMap::new(), Vec::new());
        for &other in &partners {
            let names = [&*description[other].name, name];
            let path = self.grant_path(names);
            let prefix = description.carries(other, self.site).then(|| description[self.site].prefix());
            if path.exists() {
                let grant = Grant::read(&path, names, prefix)?;
                self.warnings.extend(keys::exposure(&path).filter(|_| grant.key.is_some()));
                grants.insert(other, grant);
            } else {
                missing.push(text(path));
            }
        }
        let config = missing.is_empty().then(|| self.install(&grants, force)).transpose()?;
        Ok(Progress {
            site: name.into(),
            realm_id: self.realm().to_string(),
            grants: partners.iter().map(|other| text(self.grant_path([name, &description[*other].name]))).collect(),
            missing,
            config: config.map(text),
            warnings: self.warnings,
        })
    }

    fn install(&mut self, grants: &BTreeMap<SiteId, Grant>, force: bool) -> Result<PathBuf> {
        let (description, path) = (self.description, self.directory.join(configuration::FILE));
        let old = path.exists().then(|| read::toml(&path, MAX_FILE_LEN)).transpose()?;
        ensure!(
            force || old.as_ref().is_none_or(|text| configuration::is_unedited(text)),
            "{} has been edited, or is not from `waybill init`; move it away, or give --force to replace it",
            path.display()
        );
        self.pins.numbers = description.sites().iter().map(|site| (site.name.clone(), site.number)).collect();
        grants.iter().for_each(|(other, grant)| self.pins.pin(&description[*other].name, grant.realm));
        self.pins.save(&self.directory)?;
        for (other, key) in grants.iter().filter_map(|(other, grant)| Some((other, grant.key.as_ref()?))) {
            let file = self.directory.join(configuration::key_file(&description[*other].name));
            save::replace(&file, &keys::delegated_line(key), save::PRIVATE)?;
        }
        let realms = grants.iter().map(|(site, grant)| (*site, grant.realm)).chain([(self.site, self.realm())]);
        let new = configuration::write(description, self.site, &realms.collect());
        save::replace_if(&path, &new, 0o644, |draft| {
            let config =
                RouterConfig::load(draft).context("the description leads to a configuration that is not valid");
            self.warnings.extend(config?.warnings);
            Ok(())
        })?;
        // Remove unused key files last, since the old configuration needed them to start.
        let (old, needed) = (old.unwrap_or_default(), configuration::granters(&new));
        for other in configuration::granters(&old).difference(&needed) {
            save::remove(&self.directory.join(configuration::key_file(other)))?;
        }
        Ok(path)
    }
}
