//! One `[[site]]`.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use waybill_config::{guard, values};
use waybill_linux::backend::MTU_RANGE;
use waybill_settings::error::FileError;
use waybill_settings::save::toml_list;
use waybill_settings::source::{Fault, Number, Source, Text};
use waybill_settings::units;
use waybill_wire::path::{Vnode, VnodePrefix};

use super::endpoint::Endpoint;
use super::inspection::{Inspection, RuleEntries};
use super::{Description, MAX_SITES};

/// The limit on a site's `addresses`, its `serves` and its `announces`.
const MAX_PREFIXES: usize = 256;
const MAX_TAGS: usize = 64;
const MAX_NAME_LEN: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[site]]")]
pub struct SiteTable {
    pub name: Text,
    pub number: Option<Spanned<i64>>,
    pub endpoint: Option<Text>,
    #[serde(default)]
    pub addresses: Vec<Text>,
    #[serde(default)]
    pub serves: Vec<Text>,
    #[serde(default)]
    pub inside: Vec<Text>,
    #[serde(default)]
    pub except: Vec<Text>,
    pub allow: RuleEntries,
    pub deny: RuleEntries,
    #[serde(default)]
    pub function: Vec<Spanned<toml::Table>>,
    pub mtu: Option<Number>,
    pub rate: Option<Text>,
    pub metrics: Option<Text>,
    #[serde(default)]
    pub tags: Vec<Text>,
    #[serde(default)]
    pub announces: Vec<Text>,
    pub relay: Option<Spanned<bool>>,
}

impl SiteTable {
    pub fn has_network_keys(&self) -> bool {
        !self.tags.is_empty() || !self.announces.is_empty() || self.relay.is_some()
    }
}

/// The keys of a `[[port]]` that a description can set.
#[derive(Clone, Default)]
pub struct LinkSettings {
    pub mtu: Option<usize>,
    pub rate: Option<String>,
}

impl LinkSettings {
    /// Its lines in a `[[port]]`.
    pub fn text(&self) -> String {
        let rate = self.rate.as_ref().map(|rate| format!("rate = {}\n", toml::Value::from(&rate[..])));
        self.mtu.map(|mtu| format!("mtu = {mtu}\n")).into_iter().chain(rate).collect()
    }

    pub(super) fn check(source: &Source, mtu: &Option<Number>, rate: &Option<Text>) -> Result<Self, FileError> {
        let rate = source.optional(rate, |text| units::rate(text).map(|_| text.clone()))?;
        Ok(Self { mtu: source.number("mtu", mtu.as_ref(), MTU_RANGE)?, rate })
    }
}

/// A site's index in its description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SiteId(pub usize);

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
    pub(super) destinations: Vec<IpNet>,
    /// The interfaces that may reach it without Waybill.
    pub inside: Vec<String>,
    /// The prefixes that its guard leaves alone.
    pub except: Vec<IpNet>,
    pub inspection: Inspection,
    pub(super) link_settings: LinkSettings,
    pub metrics: Option<SocketAddr>,
    /// In lower case.
    pub tags: Vec<String>,
    /// It may announce the routes that it has within these.
    pub announces: Vec<IpNet>,
    /// Whether it relays between sites behind NAT, if the description says.
    pub is_relay: Option<bool>,
}

impl Site {
    /// Its `[metrics]` and its `[guard]`.
    pub fn host_tables(&self) -> String {
        let inside = (!self.inside.is_empty()).then(|| format!("inside = {}\n", toml_list(&self.inside)));
        let except = (!self.except.is_empty()).then(|| format!("except = {}\n", toml_list(&self.except)));
        let guard: String = inside.into_iter().chain(except).collect();
        let metrics = self.metrics.map(|address| format!("\n[metrics]\nlisten = \"{address}\"\n"));
        metrics.into_iter().chain((!guard.is_empty()).then(|| format!("\n[guard]\n{guard}"))).collect()
    }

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

/// What the sites so far have claimed.
#[derive(Default)]
pub struct TakenAddresses {
    destinations: HashMap<IpNet, String>,
    addresses: HashSet<IpAddr>,
    endpoints: HashSet<IpAddr>,
}

impl TakenAddresses {
    /// Fails if two sites share a prefix, or an endpoint is an address of a gateway.
    fn add(&mut self, site: &Site) -> Result<(), Fault> {
        for prefix in site.destinations() {
            if let Some(other) = self.destinations.insert(prefix, site.name.clone()) {
                return Err(Fault::new(format!("{other:?} has {prefix} too"), "give each site addresses of its own"));
            }
        }
        let (addresses, endpoint) =
            (site.addresses.iter().map(IpNet::addr), site.endpoint.as_ref().and_then(Endpoint::address));
        self.addresses.extend(addresses.clone());
        self.endpoints.extend(endpoint);
        let mut both =
            addresses.chain(endpoint).filter(|it| self.addresses.contains(it) && self.endpoints.contains(it));
        both.next().map_or(Ok(()), |endpoint| {
            let problem = format!("the endpoint {endpoint} is also in `addresses`, which are reached only by Waybill");
            Err(Fault::new(problem, "give the site other `addresses`"))
        })
    }
}

pub fn plain_name(name: &str, what: &str) -> Result<String, Fault> {
    let mend = format!("use up to {MAX_NAME_LEN} letters, digits, _ and -, but not - first");
    let fault = || Fault::new(format!("{name:?} cannot name a {what}"), mend);
    values::is_plain_name(name, MAX_NAME_LEN).then(|| name.into()).ok_or_else(fault)
}

impl Description {
    pub(super) fn add_site(
        &mut self,
        spanned: &Spanned<SiteTable>,
        taken: &mut TakenAddresses,
    ) -> Result<(), FileError> {
        let (source, table) = (&self.source, spanned.get_ref());
        source.limit("addresses", &table.addresses, MAX_PREFIXES)?;
        source.limit("prefixes", &table.serves, MAX_PREFIXES)?;
        source.limit("interfaces", &table.inside, guard::MAX_LISTED)?;
        source.limit("prefixes in `except`", &table.except, guard::MAX_LISTED)?;
        source.limit("prefixes in `announces`", &table.announces, MAX_PREFIXES)?;
        source.limit("tags", &table.tags, MAX_TAGS)?;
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
            tags: source.check_all(&table.tags, |tag| plain_name(&tag.to_ascii_lowercase(), "tag"))?,
            announces: source.check_all(&table.announces, values::ip_prefix)?,
            is_relay: source.optional(&table.relay, |is_relay| match table.endpoint {
                None if *is_relay => Err(Fault::new("other sites could not find this relay", "give it an `endpoint`")),
                _ => Ok(*is_relay),
            })?,
        };
        source.check(spanned, |_| taken.add(&site))?;
        self.by_name.insert(self.name_key(&site.name), SiteId(self.sites.len()));
        self.sites.push(site);
        Ok(())
    }

    fn new_name(&self, name: &str) -> Result<String, Fault> {
        plain_name(name, "site")?;
        if self.named(name).is_some() {
            return Err(Fault::new(format!("two sites are named {name:?}"), "rename one"));
        }
        let reserved = Fault::new("\"local\" stands for a site's own gateway", "give the site another name");
        if name == values::LOCAL_PORT { Err(reserved) } else { Ok(name.into()) }
    }
}
