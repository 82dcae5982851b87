//! The description of some sites and the paths between them, checked.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_config::{guard, values};
use waybill_functions::sites::SiteIndex;
use waybill_linux::backend::MTU_RANGE;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Number, Source, Text};
use waybill_settings::units;
use waybill_wire::path::{Vnode, VnodePrefix};
use waybill_wire::port::MAX_PORTS;
use waybill_wire::suggest::suggest;

use super::endpoint::Endpoint;
use super::inspection::{End, Inspection, RuleEntries};
use super::routes::{self, Networks, PlannedRoute};

/// So that one site can have all the others as neighbours.
pub const MAX_SITES: usize = MAX_PORTS + 1;
const MAX_PATHS: usize = 2048;
/// So that the full header fits a UDP port's MTU, with an error after it.
const MAX_SITES_ON_PATH: usize = 25;
const MAX_PATHS_BETWEEN_TWO: usize = 8;
/// The limit on a site's `addresses`, and on its `serves`.
const MAX_PREFIXES: usize = 256;
const MAX_NETWORKS: usize = 16;
const MAX_NAME_LEN: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DescriptionFile {
    #[serde(rename = "version")]
    _version: Option<i64>,
    #[serde(default)]
    site: Vec<Spanned<SiteTable>>,
    #[serde(default)]
    path: Vec<Spanned<PathTable>>,
    #[serde(default)]
    link: Vec<Spanned<LinkTable>>,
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
    allow: RuleEntries,
    deny: RuleEntries,
    #[serde(default)]
    function: Vec<Spanned<toml::Table>>,
    mtu: Option<Number>,
    rate: Option<Text>,
    metrics: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[path]]")]
struct PathTable {
    sites: List,
    #[serde(default)]
    networks: Vec<Text>,
    #[serde(default)]
    skips_firewall: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[link]]")]
struct LinkTable {
    sites: List,
    mtu: Option<Number>,
    rate: Option<Text>,
}

/// The keys of a `[[port]]` that a description can set.
#[derive(Clone, Default)]
pub struct LinkSettings {
    pub mtu: Option<usize>,
    pub rate: Option<String>,
}

impl LinkSettings {
    fn check(source: &Source, mtu: &Option<Number>, rate: &Option<Text>) -> Result<Self, FileError> {
        let rate = source.optional(rate, |text| units::rate(text).map(|_| text.clone()))?;
        Ok(Self { mtu: source.number("mtu", mtu.as_ref(), MTU_RANGE)?, rate })
    }
}

/// One direction of a `[[path]]`. It derefs to its sites.
pub struct SitePath {
    sites: Vec<SiteId>,
    pub networks: Networks,
    place: Spanned<()>,
}

impl std::ops::Deref for SitePath {
    type Target = [SiteId];

    fn deref(&self) -> &[SiteId] {
        &self.sites
    }
}

impl SitePath {
    pub fn ends(&self) -> [SiteId; 2] {
        [self[0], self[self.len() - 1]]
    }
}

/// Site numbers, by site name. A site's vnodes follow from its number.
pub type Numbers = BTreeMap<String, u16>;

/// A site's index in its description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteId(usize);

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
    pub inspection: Inspection,
    link_settings: LinkSettings,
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
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: DescriptionFile = source.parse()?;
        source.limit("sites", &file.site, MAX_SITES)?;
        source.limit("paths", &file.path, MAX_PATHS)?;
        let mut description = Self { source, sites: Vec::new(), paths: Vec::new(), links: BTreeMap::new() };
        file.site.iter().try_for_each(|table| description.add_site(table))?;
        description.number_sites(&Numbers::new())?;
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

    fn add_site(&mut self, spanned: &Spanned<SiteTable>) -> Result<(), FileError> {
        let (source, table) = (&self.source, spanned.get_ref());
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
            inspection: Inspection::default(),
            link_settings: LinkSettings::check(source, &table.mtu, &table.rate)?,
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
        let [first, last] = self.source.check(&table.sites, |_| self.check_path(&path))?;
        let mut networks = Networks::default();
        self.source.limit("networks", &table.networks, MAX_NETWORKS)?;
        self.source.check_all(&table.networks, |text| {
            let network = values::ip_prefix(text)?;
            // The narrowest prefix decides, since an exit serves every address.
            let fit = |site: SiteId| {
                Some((
                    self[site].destinations().filter(|it| it.contains(&network)).map(|it| it.prefix_len()).max()?,
                    site,
                ))
            };
            let owner = self.ids().filter_map(fit).max().map(|(_, site)| site);
            let fault = || {
                Fault::new(
                    format!("neither end of this path serves {network}"),
                    "name a part of an end's `serves` or `addresses`",
                )
            };
            networks[[first, last].iter().position(|end| Some(*end) == owner).ok_or_else(fault)?].push(network);
            Ok(())
        })?;
        networks.iter_mut().for_each(|list| *list = BTreeSet::from_iter(list.drain(..)).into_iter().collect());
        let earlier = self.paths_between([first, last]).filter(|it| it.networks == networks).collect::<Vec<_>>();
        self.source.check(&table.sites, |_| match earlier.len() {
            _ if earlier.iter().any(|other| other.sites == path) => {
                Err(Fault::new("this path is there already", "keep only one; it serves both directions"))
            }
            MAX_PATHS_BETWEEN_TWO => {
                Err(Fault::new("these two ends have too many paths", format!("keep to {MAX_PATHS_BETWEEN_TWO}")))
            }
            _ => Ok(()),
        })?;
        for link in path.windows(2) {
            self.sites[link[0].0].neighbors.insert(link[1]);
            self.sites[link[1].0].neighbors.insert(link[0]);
        }
        let (place, [near, far]) = (Spanned::new(table.sites.span(), ()), networks.clone());
        let reverse =
            SitePath { sites: path.iter().rev().copied().collect(), networks: [far, near], place: place.clone() };
        self.paths.extend([SitePath { sites: path, networks, place }, reverse]);
        Ok(())
    }

    fn add_link(&mut self, table: &LinkTable) -> Result<(), FileError> {
        let sites = self.source.check_all(table.sites.get_ref(), |name| self.find(name))?;
        let [one, other] = self.source.check(&table.sites, |_| match sites[..] {
            [one, other] if self.links.contains_key(&[one, other]) => {
                Err(Fault::new("this link is there already", "keep only one"))
            }
            [one, other] if self[one].neighbors.contains(&other) => Ok([one, other]),
            _ => Err(Fault::new("this is no link", "name two sites that are next to each other on a path")),
        })?;
        let settings = LinkSettings::check(&self.source, &table.mtu, &table.rate)?;
        self.links.extend([([one, other], settings.clone()), ([other, one], settings)]);
        Ok(())
    }

    fn add_inspection(&mut self, site: SiteId, table: &SiteTable) -> Result<(), FileError> {
        let partners = table.allow.as_ref().map(|_| self.partners(site)).unwrap_or_default();
        let partner = |name: &str| match self.find(name)? {
            other if other == site || partners.contains(&other) => Ok(SiteIndex(other.0)),
            _ => Err(Fault::new(
                format!("{name:?} shares no path with this site"),
                "add a [[path]], or remove it from the rule",
            )),
        };
        self.sites[site.0].inspection =
            Inspection::check(&self.source, [&table.allow, &table.deny], &table.function, &partner)?;
        Ok(())
    }

    fn check_routes(&self, path: &SitePath) -> Result<(), FileError> {
        let fault = |[one, other]: [IpNet; 2]| match one == other {
            true => Fault::new(
                format!("paths with different `networks` are for {one}"),
                "give all of its paths the same `networks`",
            ),
            false => Fault::new(
                format!("two paths are for the traffic between {one} and {other}"),
                "add a [[path]] whose `networks` has both, or give them the same `networks`",
            ),
        };
        self.source.check(&path.place, |()| self.routes(path.ends()).map(drop).map_err(fault))
    }

    /// Gives its ends.
    fn check_path(&self, path: &[SiteId]) -> Result<[SiteId; 2], Fault> {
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
        Ok([first, last])
    }

    /// The path at this place must be inspected as well as those that it is a backup of.
    fn check_backup(&self, at: usize, table: &PathTable) -> Result<(), FileError> {
        let backup = &self.paths[at];
        let between = |path: &SitePath| path[1..path.len() - 1].iter().map(|site| &self[*site]).collect::<Vec<_>>();
        let ends = backup.ends().map(|site| End { site: SiteIndex(site.0), prefixes: &self[site].destinations });
        let others = between(backup);
        let earlier = self.paths[..at]
            .iter()
            .filter(|it| !table.skips_firewall && it.ends() == backup.ends() && it.networks == backup.networks);
        for Site { name, inspection, .. } in earlier.flat_map(between) {
            let mut firewalls = others.iter().filter_map(|other| other.inspection.firewall.as_ref());
            let has_kind = |kind| others.iter().any(|other| other.inspection.filter_kinds().any(|it| it == kind));
            let (skipped, mend) = if inspection
                .firewall
                .as_ref()
                .is_some_and(|own| !firewalls.any(|it| it.is_as_strict_as(own, ends)))
            {
                (format!("the firewall {name:?}"), "a firewall that allows no more".into())
            } else if let Some(kind) = inspection.filter_kinds().find(|kind| !has_kind(*kind)) {
                (format!("the {kind} function of {name:?}"), format!("a site that has a function of the kind {kind:?}"))
            } else {
                continue;
            };
            return Err(self.source.error(
                &backup.place,
                Fault::new(
                    format!("this backup skips {skipped}, and its ends can take it at any time"),
                    format!("lead it through {mend}, or add skips_firewall = true if that is meant"),
                ),
            ));
        }
        Ok(())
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
