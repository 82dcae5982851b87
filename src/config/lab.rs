//! The shape of a lab: `line:N`, `ring:N`, or a lab file.

use std::collections::{HashMap, VecDeque};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use serde::Deserialize;
use toml::Spanned;

use super::error::{FileError, suggest};
use super::router::{DEFAULT_MTU, MTU_RANGE};
use super::schema::{List, Text};
use super::source::{Fault, Source};
use crate::base::port::MAX_PORTS;
use crate::wire::icing::Form;
use crate::wire::path::MAX_HOPS;

pub const MAX_NODES: usize = 250;
/// `to-` and this many make the longest interface name.
const MAX_NAME_LEN: usize = 12;
/// The least that leaves IPv4 some room after a header.
const MIN_LINK_MTU: usize = 576;

/// A node's place in [`Topology::nodes`].
pub type NodeId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkSpec {
    pub ends: [NodeId; 2],
    pub mtu: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    pub nodes: Vec<String>,
    pub links: Vec<LinkSpec>,
    /// Paths that their two ends use, in both directions, instead of the shortest.
    pub pinned: Vec<Vec<NodeId>>,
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
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[link]]")]
struct LinkTable {
    between: List,
    mtu: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[path]]")]
struct PathTable {
    nodes: List,
}

impl Topology {
    pub fn from_argument(argument: &str) -> Result<Self> {
        let topology = match argument.split_once(':') {
            Some(("line", count)) => Self::chain(node_count(argument, count, 2)?, false),
            Some(("ring", count)) => Self::chain(node_count(argument, count, 3)?, true),
            _ if !Path::new(argument).exists() => {
                bail!("{argument:?} is not a topology; use line:N, ring:N or the path of a lab file")
            }
            _ => Self::load(Path::new(argument))?,
        };
        topology.check_paths().map_err(|Fault(problem, mend)| anyhow!("{argument}: {problem}; {mend}"))?;
        Ok(topology)
    }

    fn chain(count: usize, is_ring: bool) -> Self {
        let links =
            (0..count - usize::from(!is_ring)).map(|at| LinkSpec { ends: [at, (at + 1) % count], mtu: DEFAULT_MTU });
        Self {
            nodes: (1..=count).map(|number| format!("r{number}")).collect(),
            links: links.collect(),
            pinned: Vec::new(),
        }
    }

    fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: LabFile = source.parse()?;
        source.limit("nodes", file.nodes.get_ref(), MAX_NODES)?;
        let mut topology = Self { nodes: Vec::new(), links: Vec::new(), pinned: Vec::new() };
        for name in file.nodes.get_ref() {
            source.check(name, |name| topology.add_node(name))?;
        }
        if topology.nodes.len() < 2 {
            return Err(source
                .error(&file.nodes, Fault::new("a lab needs two nodes or more", "list them, as in [\"a\", \"b\"]")));
        }
        for link in &file.link {
            let ends = topology.resolve(&source, link.between.get_ref())?;
            let mtu = source.number("mtu", link.mtu.as_ref(), MIN_LINK_MTU..=*MTU_RANGE.end())?.unwrap_or(DEFAULT_MTU);
            source.check(&link.between, |_| topology.add_link(&ends, mtu))?;
        }
        for path in &file.path {
            source.limit("hops on this path", path.nodes.get_ref(), MAX_HOPS)?;
            let nodes = topology.resolve(&source, path.nodes.get_ref())?;
            source.check(&path.nodes, |_| topology.pin(nodes))?;
        }
        Ok(topology)
    }

    fn resolve(&self, source: &Source, names: &[Text]) -> Result<Vec<NodeId>, FileError> {
        let node = |name: &String| {
            let unknown = || {
                Fault::new(format!("there is no node {name:?}"), suggest(name, self.nodes.iter().map(String::as_str)))
            };
            self.nodes.iter().position(|other| other == name).ok_or_else(unknown)
        };
        names.iter().map(|name| source.check(name, node)).collect()
    }

    fn add_node(&mut self, name: &str) -> Result<(), Fault> {
        let is_plain = name.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter));
        if !is_plain || !(1..=MAX_NAME_LEN).contains(&name.len()) || name.starts_with('-') {
            let mend =
                format!("use up to {MAX_NAME_LEN} letters, digits, - and _, since interfaces are named after it");
            return Err(Fault::new(format!("{name:?} cannot name a node"), mend));
        }
        if self.nodes.iter().any(|other| other == name) {
            return Err(Fault::new(format!("two nodes are named {name:?}"), "rename one"));
        }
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

    fn check_paths(&self) -> Result<(), Fault> {
        for from in 0..self.nodes.len() {
            let paths = self.paths_from(from);
            if let Some(cut_off) =
                (0..self.nodes.len()).find(|to| *to != from && !paths.iter().any(|path| path.last() == Some(to)))
            {
                return Err(Fault::new(
                    format!("{} cannot reach {}", self.nodes[from], self.nodes[cut_off]),
                    "add a [[link]]",
                ));
            }
            let too_long =
                |path: &&Vec<NodeId>| path.len() > MAX_HOPS || Form::Full.header_len(path.len()) > self.path_mtu(path);
            if let Some(path) = paths.iter().find(too_long) {
                let (from, to, mtu) = (&self.nodes[from], &self.nodes[path[path.len() - 1]], self.path_mtu(path));
                let most =
                    (2..=MAX_HOPS).take_while(|&hops| Form::Full.header_len(hops) <= mtu).last().unwrap_or_default();
                let problem =
                    format!("the path from {from} to {to} has {} hops, and an MTU of {mtu} allows {most}", path.len());
                return Err(Fault::new(problem, "use fewer nodes, or a lab file with more links or a larger mtu"));
            }
        }
        Ok(())
    }

    pub fn neighbors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let other_end = move |&LinkSpec { ends: [one, other], .. }| {
            (one == node).then_some(other).or((other == node).then_some(one))
        };
        self.links.iter().filter_map(other_end)
    }

    fn mtu_between(&self, one: NodeId, other: NodeId) -> Option<usize> {
        self.links.iter().find(|link| link.ends == [one, other] || link.ends == [other, one]).map(|link| link.mtu)
    }

    pub fn path_mtu(&self, path: &[NodeId]) -> usize {
        path.windows(2).filter_map(|pair| self.mtu_between(pair[0], pair[1])).min().unwrap_or(DEFAULT_MTU)
    }

    /// The path to each node that it can reach: the pinned one, or else the shortest by the earliest links.
    pub fn paths_from(&self, from: NodeId) -> Vec<Vec<NodeId>> {
        let mut paths = HashMap::from([(from, vec![from])]);
        let mut frontier = VecDeque::from([from]);
        while let Some(node) = frontier.pop_front() {
            for next in self.neighbors(node) {
                if !paths.contains_key(&next) {
                    paths.insert(next, [&paths[&node][..], &[next]].concat());
                    frontier.push_back(next);
                }
            }
        }
        let both_ways = self.pinned.iter().flat_map(|path| [path.clone(), path.iter().rev().copied().collect()]);
        paths.extend(both_ways.filter(|path| path[0] == from).map(|path| (path[path.len() - 1], path)));
        (0..self.nodes.len()).filter(|&to| to != from).filter_map(|to| paths.remove(&to)).collect()
    }
}

fn node_count(argument: &str, count: &str, least: usize) -> Result<usize> {
    let count = count.parse().ok().filter(|count| (least..=MAX_NODES).contains(count));
    count.ok_or_else(|| anyhow!("{argument:?} is not a topology; the number of nodes is from {least} to {MAX_NODES}"))
}
