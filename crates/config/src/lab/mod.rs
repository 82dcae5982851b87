//! A lab's topology: `line:N`, `ring:N`, a lab file, or a graph.

mod bandwidth;
pub mod conditions;
mod control;
pub mod files;
mod guests;
mod import;
mod names;
mod paths;
mod rbf;
mod seed;
pub mod tables;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;
use waybill_icing::terms::Style;
use waybill_linux::backend::{DEFAULT_MTU, MTU_RANGE};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_wire::path::MAX_HOPS;
use waybill_wire::port::MAX_PORTS;
use waybill_wire::suggest::suggest;

use self::bandwidth::RouteTable;
pub use self::bandwidth::{Bandwidth, LinkProperties};
use self::conditions::Conditions;
pub use self::control::Control;
use self::control::RealmTable;
pub use self::guests::{GUEST_NETWORK, LabGroups, LabGuest};
use self::guests::{GroupsTable, GuestTable};
pub use self::names::LabNames;
use self::names::NamesTable;
pub use self::rbf::{LabRouter, LabRule, Underlay};
use self::rbf::{RouterTable, RuleTable};
pub use self::seed::Seed;
use super::values;
use crate::schema::PeerRole;

pub const MAX_NODES: usize = 250;
/// A node's name must fit an interface name (15 bytes) after `to-`.
const MAX_NAME_LEN: usize = 12;
/// The smallest MTU that leaves IPv4 some room after Waybill's header.
const MIN_LINK_MTU: usize = 576;

/// An index into [`Topology::nodes`].
pub type NodeId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkSpec {
    pub ends: [NodeId; 2],
    pub mtu: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Topology {
    pub nodes: Vec<String>,
    pub links: Vec<LinkSpec>,
    /// Paths that their two ends use, in both directions, instead of the shortest.
    pub pinned: Vec<Vec<NodeId>>,
    /// `None` if RBF is off.
    pub underlay: Option<Underlay>,
    pub rules: Vec<LabRule>,
    pub routers: BTreeMap<NodeId, LabRouter>,
    /// If set, nodes get their rules certified, and look up each other's by name.
    pub names: Option<LabNames>,
    pub groups: Option<LabGroups>,
    pub control: Control,
    pub bandwidth: Bandwidth,
    /// Each node's original name in an imported graph.
    pub labels: Vec<String>,
    /// Whether nodes may be unreachable. An imported graph allows it, and a lab file does not.
    pub may_be_disconnected: bool,
    /// Whether the gateways send in clear.
    pub is_unsealed: bool,
    /// The nodes that senders name as readers, besides those that have functions.
    pub readers: Vec<NodeId>,
    /// With the same number, a lab has the same keys.
    pub seed: Option<u64>,
}

/// Where a lab's paths come from.
#[derive(Clone, Copy, Debug, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum PathSource {
    /// They are written into each configuration
    Static,
    /// Consent certificates, passed from providers to customers
    Sirp,
    /// Signed path vectors with public vnodes
    Bgp,
    /// Path vectors, with no packet carried unless its receiver has agreed
    DefaultOff,
    /// Certificates, with each path chosen by its receiver
    Sink,
    /// Certificates that offer only the pathlets of each realm's policy
    Pathlets,
}

impl PathSource {
    const fn style(self) -> Option<Style> {
        match self {
            Self::Static => None,
            Self::Sirp => Some(Style::Sirp),
            Self::Bgp => Some(Style::Bgp),
            Self::DefaultOff => Some(Style::DefaultOff),
            Self::Sink => Some(Style::Sink),
            Self::Pathlets => Some(Style::Pathlets),
        }
    }
}

pub fn addresses(node: NodeId) -> [IpAddr; 2] {
    let number = node as u8 + 1;
    [Ipv4Addr::new(10, 77, 0, number).into(), Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, same_digits(number)).into()]
}

/// The IPv6 group that reads in hex as `number` does in decimal, so that 10.77.0.12 goes with fd77::12.
fn same_digits(number: u8) -> u16 {
    u16::from_be_bytes([number / 100, (number / 10 % 10) << 4 | (number % 10)])
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LabFile {
    #[serde(rename = "version")]
    _version: Option<i64>,
    nodes: List,
    #[serde(default)]
    link: Vec<LinkTable>,
    #[serde(default)]
    path: Vec<PathTable>,
    control: Option<PathSource>,
    #[serde(default)]
    readers: Vec<Text>,
    #[serde(default)]
    route: Vec<Spanned<RouteTable>>,
    reservation_seconds: Option<Spanned<i64>>,
    #[serde(default)]
    realm: BTreeMap<Text, RealmTable>,
    rbf: Option<Underlay>,
    #[serde(default)]
    rule: Vec<Spanned<RuleTable>>,
    #[serde(default)]
    router: BTreeMap<Text, RouterTable>,
    names: Option<NamesTable>,
    groups: Option<GroupsTable>,
    #[serde(default)]
    guest: Vec<Spanned<GuestTable>>,
    // An experiment's file may describe its own lab.
    #[serde(rename = "title")]
    _title: Option<IgnoredAny>,
    #[serde(rename = "runs")]
    _runs: Option<IgnoredAny>,
    #[serde(rename = "parameters")]
    _parameters: Option<IgnoredAny>,
    #[serde(rename = "step")]
    _step: Option<IgnoredAny>,
    #[serde(rename = "plot")]
    _plot: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[link]]")]
struct LinkTable {
    between: List,
    mtu: Option<Spanned<i64>>,
    relationship: Option<PeerRole>,
    delay: Option<Text>,
    jitter: Option<Text>,
    loss: Option<Text>,
    rate: Option<Text>,
    risk: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[path]]")]
struct PathTable {
    nodes: List,
}

impl Topology {
    /// `underlay` and `paths` override a lab file's choices. An `underlay` switches RBF on.
    pub fn from_argument(argument: &str, underlay: Option<Underlay>, paths: Option<PathSource>) -> Result<Self> {
        let mut topology = match argument.split_once(':') {
            Some(("line", count)) => Self::chain(node_count(argument, count, 2)?, false),
            Some(("ring", count)) => Self::chain(node_count(argument, count, 3)?, true),
            _ if !Path::new(argument).exists() => {
                bail!("{argument:?} is not a topology; use line:N, ring:N or the path of a lab file or a graph")
            }
            _ if import::is_graph(Path::new(argument)) => Self::import(Path::new(argument))?,
            _ => Self::load(Path::new(argument))?,
        };
        topology.underlay = underlay.or(topology.underlay);
        topology.control.style = paths.map_or(topology.control.style, PathSource::style);
        topology
            .check_guests()
            .and_then(|()| topology.check_control())
            .and_then(|()| topology.check_paths())
            .map_err(|Fault(problem, mend)| anyhow!("{argument}: {problem}; {mend}"))?;
        Ok(topology)
    }

    fn chain(count: usize, is_ring: bool) -> Self {
        let links =
            (0..count - usize::from(!is_ring)).map(|at| LinkSpec { ends: [at, (at + 1) % count], mtu: DEFAULT_MTU });
        Self {
            nodes: (1..=count).map(|number| format!("r{number}")).collect(),
            links: links.collect(),
            ..Self::default()
        }
    }

    fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: LabFile = source.parse()?;
        source.limit("nodes", file.nodes.get_ref(), MAX_NODES)?;
        let mut topology = Self::default();
        for name in file.nodes.get_ref() {
            source.check(name, |name| topology.add_node(name))?;
        }
        if topology.nodes.len() < 2 {
            return Err(source
                .error(&file.nodes, Fault::new("a lab needs two nodes or more", "list them, as in [\"a\", \"b\"]")));
        }
        topology.readers = topology.resolve(&source, &file.readers)?;
        for link in &file.link {
            let ends = topology.resolve(&source, link.between.get_ref())?;
            let mtu = source.number("mtu", link.mtu.as_ref(), MIN_LINK_MTU..=*MTU_RANGE.end())?.unwrap_or(DEFAULT_MTU);
            source.check(&link.between, |_| topology.add_link(&ends, mtu))?;
            link.relationship.into_iter().for_each(|role| topology.control.relate([ends[0], ends[1]], role));
            let conditions = Conditions::check(&source, [&link.delay, &link.jitter, &link.loss, &link.rate])?;
            let risk = source.optional(&link.risk, |it| values::risk(*it))?;
            topology.bandwidth.set_link([ends[0], ends[1]], LinkProperties { conditions, risk });
        }
        for path in &file.path {
            source.limit("hops on this path", path.nodes.get_ref(), MAX_HOPS)?;
            let nodes = topology.resolve(&source, path.nodes.get_ref())?;
            source.check(&path.nodes, |_| topology.pin(nodes))?;
        }
        topology.control.style = file.control.and_then(PathSource::style);
        topology.add_realms(&source, &file.realm)?;
        topology.add_routes(&source, &file.route, file.reservation_seconds.as_ref())?;
        topology.add_rules(&source, &file.rule)?;
        file.names.iter().try_for_each(|table| topology.add_names(&source, table))?;
        topology.add_routers(&source, &file.router)?;
        topology.add_guests(&source, file.groups.as_ref(), &file.guest)?;
        let needs_rbf = !file.rule.is_empty() || !file.router.is_empty() || file.names.is_some();
        topology.underlay = file.rbf.or(needs_rbf.then_some(Underlay::Ip));
        Ok(topology)
    }

    fn resolve(&self, source: &Source, names: &[Text]) -> Result<Vec<NodeId>, FileError> {
        source.check_all(names, |name| self.node(name))
    }

    fn node(&self, name: &str) -> Result<NodeId, Fault> {
        let unknown =
            || Fault::new(format!("there is no node {name:?}"), suggest(name, self.nodes.iter().map(String::as_str)));
        self.nodes.iter().position(|other| other == name).ok_or_else(unknown)
    }

    fn add_node(&mut self, name: &str) -> Result<(), Fault> {
        check_name(name, self.nodes.iter())?;
        self.nodes.push(name.into());
        Ok(())
    }

    fn add_link(&mut self, ends: &[NodeId], mtu: usize) -> Result<(), Fault> {
        let ends = <[NodeId; 2]>::try_from(ends).ok().filter(|[one, other]| one != other);
        let ends =
            ends.ok_or_else(|| Fault::new("a link joins two different nodes", "write it as in [\"a\", \"b\"]"))?;
        if self.mtu_between(ends[0], ends[1]).is_some() {
            return Err(Fault::new("these nodes have a link already", "keep only one"));
        }
        if let Some(&full) = ends.iter().find(|&&end| self.neighbors(end).count() == MAX_PORTS) {
            return Err(Fault::new(
                format!("{} has too many links", self.nodes[full]),
                format!("keep to the limit of {MAX_PORTS}"),
            ));
        }
        self.links.push(LinkSpec { ends, mtu });
        Ok(())
    }

    fn pin(&mut self, path: Vec<NodeId>) -> Result<(), Fault> {
        let ends = |path: &[NodeId]| (path.first().min(path.last()).copied(), path.first().max(path.last()).copied());
        if path.first() == path.last() {
            return Err(Fault::new(
                "a path leads from one node to another",
                "list every node on it, both ends included",
            ));
        }
        if let Some(gap) = path.windows(2).find(|pair| self.mtu_between(pair[0], pair[1]).is_none()) {
            let problem = format!("{} and {} have no link", self.nodes[gap[0]], self.nodes[gap[1]]);
            return Err(Fault::new(problem, "add one, or list the nodes between them"));
        }
        if self.pinned.iter().any(|other| ends(other) == ends(&path)) {
            return Err(Fault::new("these two ends have a path already", "keep only one; it serves both directions"));
        }
        self.pinned.push(path);
        Ok(())
    }
}

fn check_name<'a>(name: &str, mut taken: impl Iterator<Item = &'a String>) -> Result<(), Fault> {
    if !values::is_plain_name(name, MAX_NAME_LEN) {
        let mend = format!("use up to {MAX_NAME_LEN} letters, digits, - and _, since interfaces are named after it");
        return Err(Fault::new(format!("{name:?} cannot name a node"), mend));
    }
    if taken.any(|other| other == name) {
        return Err(Fault::new(format!("two nodes are named {name:?}"), "rename one"));
    }
    Ok(())
}

fn node_count(argument: &str, count: &str, least: usize) -> Result<usize> {
    let count = count.parse().ok().filter(|count| (least..=MAX_NODES).contains(count));
    count.ok_or_else(|| anyhow!("{argument:?} is not a topology; the number of nodes is from {least} to {MAX_NODES}"))
}
