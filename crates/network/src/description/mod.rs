//! The description of some sites, and of who may reach whom or by which paths, checked.

pub mod access;
pub mod endpoint;
pub mod inspection;
mod path;
pub mod routes;
pub mod services;
mod site;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_config::values;
use waybill_functions::sites::SiteIndex;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Number, Source, Text};
use waybill_wire::port::MAX_PORTS;
use waybill_wire::suggest::suggest;

use self::access::{Access, AccessTable};
use self::inspection::Inspection;
use self::path::PathTable;
pub use self::path::{MAX_PATHS_BETWEEN_TWO, MAX_SITES_ON_PATH, SitePath};
use self::routes::{Networks, PlannedRoute};
pub use self::site::{LinkSettings, Site, SiteId};
use self::site::{SiteTable, TakenAddresses};

/// For `init`, so that one site can have all the others as neighbours.
pub const MAX_SITES: usize = MAX_PORTS + 1;
pub const MAX_NETWORK_SITES: usize = 8192;
/// Every site of a network stores the text, and each change sends it again.
pub const MAX_NETWORK_TEXT_LEN: usize = 1 << 20;
const MAX_PATHS: usize = 2048;
/// From the shared address space (RFC 6598), which no LAN should use.
const DEFAULT_POOL: &str = "100.88.0.0/16";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DescriptionFile {
    #[serde(rename = "version")]
    _version: Option<i64>,
    network: Option<Text>,
    address_pool: Option<List>,
    #[serde(default)]
    access: Vec<Spanned<AccessTable>>,
    #[serde(default)]
    site: Vec<Spanned<SiteTable>>,
    #[serde(default)]
    path: Vec<Spanned<PathTable>>,
    #[serde(default)]
    link: Vec<Spanned<LinkTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[link]]")]
struct LinkTable {
    sites: List,
    mtu: Option<Number>,
    rate: Option<Text>,
}

/// Site numbers, by site name. A site's vnodes follow from its number.
pub type Numbers = BTreeMap<String, u16>;

pub struct Description {
    pub source: Source,
    /// The network's name, in lower case. `None` in a description for `init`.
    pub network: Option<String>,
    /// Where the addresses come from that sites without any are given.
    pub address_pool: Vec<IpNet>,
    /// The `[[access]]` entries, and then what each `[[path]]` allows.
    pub access: Vec<Access>,
    sites: Vec<Site>,
    by_name: HashMap<String, SiteId>,
    /// Each path in the file, followed by its reverse.
    pub paths: Vec<SitePath>,
    /// Each in both orders.
    links: BTreeMap<[SiteId; 2], LinkSettings>,
}

impl std::ops::Index<SiteId> for Description {
    type Output = Site;

    fn index(&self, site: SiteId) -> &Site {
        &self.sites[site.0]
    }
}

impl Description {
    /// Reads a description for `init`.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: DescriptionFile = source.parse()?;
        let spans = file.site.iter().filter(|site| site.get_ref().has_network_keys()).map(Spanned::span);
        let spans = spans.chain(file.network.iter().map(Spanned::span)).chain(file.access.iter().map(Spanned::span));
        if let Some(span) = spans.chain(file.address_pool.iter().map(Spanned::span)).min_by_key(|span| span.start) {
            let fault = Fault::new("this describes a network", "use `waybill network create`, and not `init`");
            return Err(source.error(&Spanned::new(span, ()), fault));
        }
        source.limit("sites", &file.site, MAX_SITES)?;
        let mut description = Self::check(source, &file, None)?;
        description.number_sites(&Numbers::new())?;
        let mend = "remove it, or add a [[path]], with sites = [\"…\", \"…\"] from one end to the other";
        match description.sites.iter().find(|site| site.neighbors.is_empty()) {
            Some(alone) => Err(description.source.error(&alone.table, Fault::new("this site is on no path", mend))),
            None if file.site.is_empty() => {
                Err(FileError::new(path, "there is no [[site]]", "see `waybill init --help`"))
            }
            None => Ok(description),
        }
    }

    pub fn of_network(source: Source) -> Result<Self, FileError> {
        let refuse = |problem: &str, mend: &str| FileError::new(source.path(), problem, mend).after("");
        if source.text().len() > MAX_NETWORK_TEXT_LEN {
            return Err(refuse(&format!("it is longer than {MAX_NETWORK_TEXT_LEN} bytes"), "shorten it"));
        }
        let file: DescriptionFile = source.parse()?;
        let mend = "start the file with the network's name, as in network = \"corp\"";
        let name = file.network.as_ref().ok_or_else(|| refuse("\"network\" is missing", mend))?;
        let name = source.check(name, |name| site::plain_name(name, "network"))?.to_ascii_lowercase();
        source.limit("sites", &file.site, MAX_NETWORK_SITES)?;
        let mut description = Self::check(source, &file, Some(name))?;
        description.address_pool = address_pool(&description.source, &file.address_pool)?;
        description.access = access::check_all(&description, &file.access)?;
        Ok(description)
    }

    fn check(source: Source, file: &DescriptionFile, network: Option<String>) -> Result<Self, FileError> {
        source.limit("paths", &file.path, MAX_PATHS)?;
        let (address_pool, access, sites, by_name, paths, links) = Default::default();
        let mut description = Self { source, network, address_pool, access, sites, by_name, paths, links };
        let mut taken = TakenAddresses::default();
        file.site.iter().try_for_each(|table| description.add_site(table, &mut taken))?;
        file.path.iter().try_for_each(|table| description.add_path(table.get_ref()))?;
        file.link.iter().try_for_each(|table| description.add_link(table.get_ref()))?;
        file.site
            .iter()
            .zip(description.ids())
            .try_for_each(|(table, site)| description.add_inspection(site, table.get_ref()))?;
        file.path.iter().enumerate().try_for_each(|(at, table)| description.check_backup(2 * at, table.get_ref()))?;
        description
            .paths
            .iter()
            .filter(|path| path.networks != Networks::default())
            .try_for_each(|path| description.check_routes(path))?;
        Ok(description)
    }

    /// Each site gets its stated number, or else its installed one, or else the first free one from its position on.
    pub fn assign_numbers(&self, installed: &Numbers) -> Result<Vec<u16>, FileError> {
        let sites = self.sites();
        let fixed = |site: &Site| site.stated_number.or_else(|| installed.get(&site.name).copied());
        let mut holders = BTreeMap::new();
        for (number, site) in sites.iter().filter_map(|site| Some((fixed(site)?, site))) {
            if let Some(other) = holders.insert(number, &site.name) {
                let fault =
                    Fault::new(format!("{other:?} has the number {number} too"), "give one of them another `number`");
                return Err(self.source.error(&site.table, fault));
            }
        }
        let number = |(site, position): (&Site, u16)| {
            fixed(site).unwrap_or_else(|| {
                // There are as many numbers as there can be sites.
                let free = (position..=MAX_SITES as u16)
                    .chain(1..position)
                    .find(|it| !holders.contains_key(it))
                    .unwrap_or(position);
                holders.insert(free, &sites[usize::from(position) - 1].name);
                free
            })
        };
        Ok(sites.iter().zip(1..).map(number).collect())
    }

    pub fn number_sites(&mut self, installed: &Numbers) -> Result<(), FileError> {
        let numbers = self.assign_numbers(installed)?;
        self.sites.iter_mut().zip(numbers).for_each(|(site, number)| site.number = number);
        Ok(())
    }

    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    pub fn ids(&self) -> impl Iterator<Item = SiteId> + use<> {
        (0..self.sites.len()).map(SiteId)
    }

    pub fn find(&self, name: &str) -> Result<SiteId, Fault> {
        let unknown =
            || Fault::new(format!("there is no site {name:?}"), suggest(name, self.sites.iter().map(|it| &*it.name)));
        self.named(name).ok_or_else(unknown)
    }

    /// In a network a name is a label of the DNS, so its case does not count.
    pub fn named(&self, name: &str) -> Option<SiteId> {
        self.by_name.get(&self.name_key(name)).copied()
    }

    fn name_key(&self, name: &str) -> String {
        if self.network.is_some() { name.to_ascii_lowercase() } else { name.into() }
    }

    /// The sites that share a path with this one.
    pub fn partners(&self, site: SiteId) -> BTreeSet<SiteId> {
        self.paths
            .iter()
            .filter(|path| path.contains(&site))
            .flat_map(|path| path.iter())
            .copied()
            .filter(|other| *other != site)
            .collect()
    }

    /// Whether the sender has a path through the site, or to it.
    pub fn carries(&self, site: SiteId, sender: SiteId) -> bool {
        self.paths.iter().any(|path| path[0] == sender && path.contains(&site))
    }

    /// A link's own settings come first. Otherwise it has the lower MTU of its ends, and the rate of the sending one.
    pub fn link_settings(&self, [from, to]: [SiteId; 2]) -> LinkSettings {
        let (link, own) = (self.links.get(&[from, to]).cloned().unwrap_or_default(), &self[from].link_settings);
        LinkSettings {
            mtu: link.mtu.or(own.mtu.into_iter().chain(self[to].link_settings.mtu).min()),
            rate: link.rate.or(own.rate.clone()),
        }
    }

    pub fn paths_between(&self, ends: [SiteId; 2]) -> impl Iterator<Item = &SitePath> + Clone {
        self.paths.iter().filter(move |path| path.ends() == ends)
    }

    /// [`Self::load`] has checked that this succeeds.
    pub fn routes(&self, ends: [SiteId; 2]) -> Result<Vec<PlannedRoute<'_>>, [IpNet; 2]> {
        routes::plan(&self.paths_between(ends).map(|path| &path.networks).collect(), &self[ends[1]].destinations)
    }

    fn add_link(&mut self, table: &LinkTable) -> Result<(), FileError> {
        let sites = self.source.check_all(table.sites.get_ref(), |name| self.find(name))?;
        let [one, other] = self.source.check(&table.sites, |_| match sites[..] {
            [one, other] if self.links.contains_key(&[one, other]) => {
                Err(Fault::new("this link is there already", "keep only one"))
            }
            [one, other] if self[one].neighbors.contains(&other) || self.network.is_some() && one != other => {
                Ok([one, other])
            }
            _ => Err(Fault::new("this is no link", "name two sites that are next to each other on a path")),
        })?;
        let settings = LinkSettings::check(&self.source, &table.mtu, &table.rate)?;
        self.links.extend([([one, other], settings.clone()), ([other, one], settings)]);
        Ok(())
    }

    fn add_inspection(&mut self, site: SiteId, table: &SiteTable) -> Result<(), FileError> {
        let partners = table.allow.as_ref().map(|_| self.partners(site)).unwrap_or_default();
        let partner = |name: &str| match self.find(name)? {
            other if other == site || partners.contains(&other) || self.network.is_some() => Ok(SiteIndex(other.0)),
            _ => Err(Fault::new(
                format!("{name:?} shares no path with this site"),
                "add a [[path]], or remove it from the rule",
            )),
        };
        self.sites[site.0].inspection = Inspection::check(
            &self.source,
            [&table.allow, &table.deny],
            &table.function,
            &partner,
            self.network.is_some(),
        )?;
        Ok(())
    }
}

fn address_pool(source: &Source, pool: &Option<List>) -> Result<Vec<IpNet>, FileError> {
    let Some(pool) = pool else { return Ok(DEFAULT_POOL.parse().into_iter().collect()) };
    let prefixes = source.check_all(pool.get_ref(), values::ip_prefix)?;
    let is_usable = match prefixes[..] {
        [one, other] if one.addr().is_ipv4() == other.addr().is_ipv4() => false,
        [_] | [_, _] => prefixes.iter().all(|prefix| prefix.prefix_len() >= 8),
        _ => false,
    };
    let fault = || Fault::new("this cannot be the pool", "list an IPv4 prefix, an IPv6 one or both, of /8 or longer");
    source.check(pool, |_| is_usable.then_some(prefixes).ok_or_else(fault))
}
