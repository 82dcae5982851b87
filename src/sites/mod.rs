//! `waybill init`: from a description that all sites share, to one site's keys, grants and configuration.
//!
//! A site's secret and root key stay in its directory. What it gives another is a grant: its realm ID and, if the
//! other sends through it, the key of that sender's two vnodes.

mod configuration;
pub mod description;
pub mod grant;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use serde::Serialize;
use zeroize::Zeroizing;

use self::description::{Description, SiteId};
use self::grant::Grant;
use crate::config::router::RouterConfig;
use crate::config::source::MAX_FILE_LEN;
use crate::config::{keys, save, text};
use crate::crypto::Key;
use crate::crypto::realm::RealmSecret;
use crate::wire::path::{RealmId, VnodePrefix};

const KEY_FILE: &str = "realm.key";
const ROOT_KEY_FILE: &str = "realm.vnode";
const CONFIG_FILE: &str = "waybill.toml";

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

pub struct Setup<'a> {
    pub description: &'a Description,
    pub site: SiteId,
    pub directory: PathBuf,
    /// Where the grants are.
    pub exchange: &'a Path,
    /// Whether it may replace an edited configuration, another site's, and grants that were made with other keys.
    pub force: bool,
}

impl Setup<'_> {
    fn grant_path(&self, from: SiteId, to: SiteId) -> PathBuf {
        self.exchange.join(format!("{}.to.{}.grant", self.description[from].name, self.description[to].name))
    }

    fn old_configuration(&self) -> Result<Option<Zeroizing<String>>> {
        let path = self.directory.join(CONFIG_FILE);
        Ok(path.exists().then(|| text::read(&path, MAX_FILE_LEN)).transpose()?)
    }

    /// A slip in `--site` or `--out` must not give the site other keys than it had.
    fn check_identity(&self, realm: Option<RealmId>) -> Result<()> {
        let (name, directory) = (&self.description[self.site].name, self.directory.display());
        if let Some(other) =
            self.old_configuration()?.as_ref().and_then(|it| configuration::site_of(it)).filter(|it| it != name)
        {
            bail!(
                "{directory} holds the site {other:?}; check --site and --out, or give --force if it has been renamed"
            );
        }
        for other in self.description.partners(self.site) {
            let (path, names) = (self.grant_path(self.site, other), [name, &*self.description[other].name]);
            if Grant::read(&path, names, None).is_ok_and(|grant| Some(grant.realm) != realm) {
                let mend = format!("give the --out that has {name}'s keys, or --force to make it a new realm");
                bail!("{} was not made with keys in {directory}; {mend}", path.display());
            }
        }
        Ok(())
    }

    /// Makes the keys that it lacks, and writes its grants.
    pub fn offer(&self) -> Result<RealmId> {
        let [key_file, root_key_file] = [KEY_FILE, ROOT_KEY_FILE].map(|name| self.directory.join(name));
        if !self.force {
            self.check_identity(
                key_file.exists().then(|| keys::read_realm_secret(&key_file)).transpose()?.map(|it| it.id()),
            )?;
        }
        save::make_directory(&self.directory)?;
        save::unless_there(&key_file, |path| keys::write(path, &*RealmSecret::generate().expose()))?;
        save::unless_there(&root_key_file, |path| keys::write(path, Key::generate().expose()))?;
        let realm = keys::read_realm_secret(&key_file)?.id();
        let root = keys::read_vnode_key(&root_key_file)?.taken_for(Some(VnodePrefix::ROOT))?;
        for other in self.description.partners(self.site) {
            let key = self.description.carries(self.site, other).then(|| root.narrow(self.description[other].prefix()));
            let names = [self.site, other].map(|site| self.description[site].name.as_str());
            save::replace(
                &self.grant_path(self.site, other),
                &Grant { realm, key: key.flatten() }.to_text(names),
                0o600,
            )?;
        }
        Ok(realm)
    }

    /// Writes the configuration, if every grant has come.
    pub fn complete(&self, realm: RealmId) -> Result<Progress> {
        let (description, text) = (self.description, |path: PathBuf| path.display().to_string());
        let (partners, mut grants, mut missing) = (description.partners(self.site), BTreeMap::new(), Vec::new());
        let mut warnings = description.warnings(self.site);
        for &other in &partners {
            let (path, names) =
                (self.grant_path(other, self.site), [other, self.site].map(|it| &*description[it].name));
            let prefix = description.carries(other, self.site).then(|| description[self.site].prefix());
            if path.exists() {
                let grant = Grant::read(&path, names, prefix)?;
                if grant.realm == realm || grants.values().any(|it: &Grant| it.realm == grant.realm) {
                    bail!("{} has another site's realm ID; each site needs keys of its own", path.display());
                }
                warnings.extend(keys::exposure(&path).filter(|_| grant.key.is_some()));
                grants.insert(other, grant);
            } else {
                missing.push(text(path));
            }
        }
        let (config, more) = missing.is_empty().then(|| self.install(realm, &grants)).transpose()?.unzip();
        Ok(Progress {
            site: description[self.site].name.clone(),
            realm_id: realm.to_string(),
            grants: partners.iter().map(|other| text(self.grant_path(self.site, *other))).collect(),
            missing,
            config: config.map(text),
            warnings: [warnings, more.unwrap_or_default()].concat(),
        })
    }

    fn install(&self, realm: RealmId, grants: &BTreeMap<SiteId, Grant>) -> Result<(PathBuf, Vec<String>)> {
        let path = self.directory.join(CONFIG_FILE);
        if !self.force && self.old_configuration()?.is_some_and(|text| !configuration::is_untouched(&text)) {
            let mend = "move it away, or give --force to replace it";
            return Err(anyhow!("{} has been edited, or is not from `waybill init`; {mend}", path.display()));
        }
        for (other, key) in grants.iter().filter_map(|(other, grant)| Some((other, grant.key.as_ref()?))) {
            let file = self.directory.join(configuration::key_file(&self.description[*other]));
            save::replace(&file, &keys::delegated_line(key), 0o600)?;
        }
        let realms = grants.iter().map(|(site, grant)| (*site, grant.realm)).chain([(self.site, realm)]).collect();
        let mut warnings = Vec::new();
        save::replace_if(&path, &configuration::write(self.description, self.site, &realms), 0o644, |draft| {
            warnings = RouterConfig::load(draft)
                .context("the description leads to a configuration that is not valid")?
                .warnings;
            Ok(())
        })?;
        Ok((path, warnings))
    }
}
