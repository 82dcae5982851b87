//! The description of some sites and the paths between them, checked.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_config::{guard, values};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_wire::path::{Vnode, VnodePrefix};
use waybill_wire::port::MAX_PORTS;
use waybill_wire::suggest::suggest;

use super::services::Services;

/// So that one site can have all the others as neighbours.
pub const MAX_SITES: usize = MAX_PORTS + 1;
const MAX_PATHS: usize = 2048;
/// So that the full header fits a UDP port's MTU, with an error after it.
const MAX_SITES_ON_PATH: usize = 25;
const MAX_PATHS_BETWEEN_TWO: usize = 8;
/// The limit on a site's `addresses`, and on its `serves`.
const MAX_PREFIXES: usize = 256;
const MAX_NAME_LEN: usize = 32;
const DEFAULT_PORT: u16 = 7001;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DescriptionFile {
    #[serde(rename = "version")]
    _version: Option<i64>,
    #[serde(default)]
    site: Vec<Spanned<SiteTable>>,
    #[serde(default)]
    path: Vec<Spanned<PathTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[site]]")]
struct SiteTable {
    name: Text,
    number: Option<Spanned<i64>>,
    endpoint: Option<Text>,
    #[serde(default)]
    addresses: Vec<Text>,
    #[serde(default)]
    serves: Vec<Text>,
    #[serde(default)]
    inside: Vec<Text>,
    #[serde(default)]
    except: Vec<Text>,
    allow: Option<Vec<Text>>,
    metrics: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[path]]")]
struct PathTable {
    sites: List,
    #[serde(default)]
    skips_firewall: bool,
}

/// Site numbers, by site name. A site's vnodes follow from its number.
pub type Numbers = BTreeMap<String, u16>;

/// A site's index in its description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteId(usize);

/// Where a site listens for all its neighbours.
pub struct Endpoint {
    /// An IPv6 address is in brackets.
    pub host: String,
    pub stated_port: Option<u16>,
}

impl Endpoint {
    fn parse(text: &str) -> Result<Self, Fault> {
        let text = text.trim();
        let (whole, has_port) = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => (SocketAddr::new(address, DEFAULT_PORT).to_string(), false),
            Err(_) if text.contains(':') => (text.into(), true),
            Err(_) => (format!("{text}:{DEFAULT_PORT}"), false),
        };
        let parts = values::host_and_port(&whole).ok().and_then(|_| whole.rsplit_once(':'));
        let is_plausible = |(host, _): &(&str, &str)| match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => !address.is_unspecified() && !address.is_multicast(),
            Err(_) => host.contains(char::is_alphabetic),
        };
        let endpoint = parts
            .filter(is_plausible)
            .map(|(host, port)| Self { host: host.into(), stated_port: port.parse().ok().filter(|_| has_port) });
        let mend = r#"write it as in "192.0.2.1", "office.example" or "[2001:db8::1]:7001""#;
        endpoint.ok_or_else(|| Fault::new(format!("{text:?} is not an endpoint"), mend))
    }

    pub fn port(&self) -> u16 {
        self.stated_port.unwrap_or(DEFAULT_PORT)
    }

    fn address(&self) -> Option<IpAddr> {
        self.host.trim_matches(['[', ']']).parse().ok()
    }
}

pub struct Site {
    pub name: String,
    pub number: u16,
    pub stated_number: Option<u16>,
    /// The span of its table in the description's text, and the offset at which its name ends.
    pub table: Spanned<()>,
    pub name_end: usize,
    pub neighbors: BTreeSet<SiteId>,
    /// `None` behind NAT.
    pub endpoint: Option<Endpoint>,
    pub addresses: Vec<IpNet>,
    pub serves: Vec<IpNet>,
    destinations: Vec<IpNet>,
    /// The interfaces that may reach it without Waybill.
    pub inside: Vec<String>,
    /// The prefixes that its guard leaves alone.
    pub except: Vec<IpNet>,
    /// The services that may be opened through it or to it, if it is a firewall.
    pub allow: Option<Services>,
    pub metrics: Option<SocketAddr>,
}

impl Site {
    /// The vnode that this site's packets use at another site: an even one to end there, and the next for transit.
    pub fn vnode(&self, is_transit: bool) -> Vnode {
        Vnode(2 * u32::from(self.number) + u32::from(is_transit))
    }

    pub fn prefix(&self) -> VnodePrefix {
        VnodePrefix::of(self.vnode(false), VnodePrefix::MAX_LEN - 1)
    }

    /// The prefixes that other sites route to this one.
    pub fn destinations(&self) -> impl Iterator<Item = IpNet> {
        self.destinations.iter().copied()
    }
}

pub struct Description {
    pub source: Source,
    sites: Vec<Site>,
    /// Each path in the file, followed by its reverse.
    pub paths: Vec<Vec<SiteId>>,
}

impl std::ops::Index<SiteId> for Description {
    type Output = Site;

    fn index(&self, site: SiteId) -> &Site {
        &self.sites[site.0]
    }
}

impl Description {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: DescriptionFile = source.parse()?;
        source.limit("sites", &file.site, MAX_SITES)?;
        source.limit("paths", &file.path, MAX_PATHS)?;
        let mut description = Self { source, sites: Vec::new(), paths: Vec::new() };
        file.site.iter().try_for_each(|table| description.add_site(table))?;
        description.number_sites(&Numbers::new())?;
        file.path.iter().try_for_each(|table| description.add_path(table.get_ref()))?;
        let mend = "remove it, or add a [[path]], with sites = [\"…\", \"…\"] from one end to the other";
        match description.sites.iter().find(|site| site.neighbors.is_empty()) {
            Some(alone) => Err(description.source.error(&alone.table, Fault::new("this site is on no path", mend))),
            None if file.site.is_empty() => {
                Err(FileError::new(path, "there is no [[site]]", "see `waybill init --help`"))
            }
            None => Ok(description),
        }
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
        self.ids().find(|site| self[*site].name == name).ok_or_else(unknown)
    }

    /// The sites that share a path with this one.
    pub fn partners(&self, site: SiteId) -> BTreeSet<SiteId> {
        self.paths
            .iter()
            .filter(|path| path.contains(&site))
            .flatten()
            .copied()
            .filter(|other| *other != site)
            .collect()
    }

    /// Whether the sender has a path through the site, or to it.
    pub fn carries(&self, site: SiteId, sender: SiteId) -> bool {
        self.paths.iter().any(|path| path[0] == sender && path.contains(&site))
    }

    fn add_site(&mut self, spanned: &Spanned<SiteTable>) -> Result<(), FileError> {
        let (source, table) = (&self.source, spanned.get_ref());
        let services = |texts: &Vec<Text>| source.check_all(texts, Services::parse).map(Services::union);
        source.limit("addresses", &table.addresses, MAX_PREFIXES)?;
        source.limit("prefixes", &table.serves, MAX_PREFIXES)?;
        source.limit("interfaces", &table.inside, guard::MAX_LISTED)?;
        source.limit("prefixes in `except`", &table.except, guard::MAX_LISTED)?;
        let addresses = source.check_all(&table.addresses, values::ip_address)?;
        let serves = source.check_all(&table.serves, values::ip_prefix)?;
        let own = addresses.iter().map(|address| IpNet::from(address.addr()));
        let (all, mut routed) = (own.filter(|it| !serves.contains(it)).chain(serves.iter().copied()), HashSet::new());
        let site = Site {
            destinations: all.filter(|prefix| routed.insert(*prefix)).collect(),
            name: source.check(&table.name, |name| self.new_name(name))?,
            number: 0,
            stated_number: source.number("number", table.number.as_ref(), 1..=MAX_SITES)?.map(|it| it as u16),
            table: Spanned::new(spanned.span(), ()),
            name_end: table.name.span().end,
            neighbors: BTreeSet::new(),
            endpoint: source.optional(&table.endpoint, |text| Endpoint::parse(text))?,
            addresses,
            serves,
            inside: source.check_all(&table.inside, guard::inside_interface)?,
            except: source.check_all(&table.except, values::ip_prefix)?,
            allow: table.allow.as_ref().map(services).transpose()?,
            metrics: source.optional(&table.metrics, |text| values::socket_address(text))?,
        };
        self.sites.iter().try_for_each(|other| source.check(spanned, |_| check_no_overlap(&site, &routed, other)))?;
        self.sites.push(site);
        Ok(())
    }

    fn new_name(&self, name: &str) -> Result<String, Fault> {
        if !values::is_plain_name(name, MAX_NAME_LEN) {
            let mend = format!(
                "use up to {MAX_NAME_LEN} letters, digits, _ and -, but not - first, since files are named after it"
            );
            return Err(Fault::new(format!("{name:?} cannot name a site"), mend));
        }
        if self.find(name).is_ok() {
            return Err(Fault::new(format!("two sites are named {name:?}"), "rename one"));
        }
        let reserved = Fault::new("\"local\" stands for a site's own gateway", "give the site another name");
        if name == values::LOCAL_PORT { Err(reserved) } else { Ok(name.into()) }
    }

    fn add_path(&mut self, table: &PathTable) -> Result<(), FileError> {
        self.source.limit("sites on this path", table.sites.get_ref(), MAX_SITES_ON_PATH)?;
        let path = self.source.check_all(table.sites.get_ref(), |name| self.find(name))?;
        self.source.check(&table.sites, |_| self.check_path(&path, table.skips_firewall))?;
        for link in path.windows(2) {
            self.sites[link[0].0].neighbors.insert(link[1]);
            self.sites[link[1].0].neighbors.insert(link[0]);
        }
        self.paths.extend([path.clone(), path.into_iter().rev().collect()]);
        Ok(())
    }

    fn check_path(&self, path: &[SiteId], skips_firewall: bool) -> Result<(), Fault> {
        let [first, .., last] = *path else {
            return Err(Fault::new(
                "a path leads from one site to another",
                "list every site on it, both ends included",
            ));
        };
        if path.iter().collect::<BTreeSet<_>>().len() < path.len() {
            return Err(Fault::new("this path visits a site twice", "list each once"));
        }
        if let Some(end) = [first, last].into_iter().find(|end| self[*end].destinations().next().is_none()) {
            let problem = format!("this path ends at {:?}, which has no address", self[end].name);
            return Err(Fault::new(problem, "give that site `addresses` or `serves`"));
        }
        if !self[first]
            .destinations()
            .any(|one| self[last].destinations().any(|it| it.addr().is_ipv4() == one.addr().is_ipv4()))
        {
            return Err(Fault::new(
                "this path's ends have no IP version in common",
                "give one of them an address of the other's",
            ));
        }
        if let Some(pair) = path.windows(2).find(|pair| pair.iter().all(|site| self[*site].endpoint.is_none())) {
            let problem = format!("{:?} and {:?} cannot find each other", self[pair[0]].name, self[pair[1]].name);
            return Err(Fault::new(problem, "give one of them an `endpoint`"));
        }
        if self.paths.iter().any(|other| other == path) {
            return Err(Fault::new("this path is there already", "keep only one; it serves both directions"));
        }
        let mut earlier = self.paths.iter().filter(|it| it[0] == first && it.last() == Some(&last));
        if earlier.clone().count() == MAX_PATHS_BETWEEN_TWO {
            return Err(Fault::new("these two ends have too many paths", format!("keep to {MAX_PATHS_BETWEEN_TWO}")));
        }
        match earlier.find_map(|earlier| self.skipped_firewall(earlier, path)).filter(|_| !skips_firewall) {
            Some(firewall) => Err(Fault::new(
                format!("this backup skips the firewall {firewall:?}, and its ends can take it at any time"),
                "lead it through a firewall that allows no more, or add skips_firewall = true if that is meant",
            )),
            None => Ok(()),
        }
    }

    /// A firewall on the earlier path for which the backup has none that is at least as strict.
    fn skipped_firewall(&self, earlier: &[SiteId], backup: &[SiteId]) -> Option<&str> {
        let firewalls = |path: &[SiteId]| -> Vec<(&Site, &Services)> {
            let between = path[1..path.len() - 1].iter().map(|site| &self[*site]);
            between.filter_map(|site| Some((site, site.allow.as_ref()?))).collect()
        };
        let others = firewalls(backup);
        let is_skipped = |(_, allowed): &(&Site, &Services)| !others.iter().any(|(_, other)| other.is_subset(allowed));
        firewalls(earlier).into_iter().find(is_skipped).map(|(site, _)| &*site.name)
    }
}

/// Fails if two sites share a prefix, or an endpoint is an address of a gateway. `routed` has the destinations of `site`.
fn check_no_overlap(site: &Site, routed: &HashSet<IpNet>, other: &Site) -> Result<(), Fault> {
    if let Some(shared) = other.destinations().find(|prefix| routed.contains(prefix)) {
        return Err(Fault::new(format!("{:?} has {shared} too", other.name), "give each site addresses of its own"));
    }
    for (one, two) in [(site, other), (other, site)] {
        let is_on_overlay = |it: &IpAddr| one.addresses.iter().chain(&two.addresses).any(|own| own.addr() == *it);
        if let Some(endpoint) = one.endpoint.as_ref().and_then(Endpoint::address).filter(is_on_overlay) {
            let problem = format!("the endpoint {endpoint} is also in `addresses`, which are reached only by Waybill");
            return Err(Fault::new(problem, "give the site other `addresses`"));
        }
    }
    Ok(())
}
