//! Explicit routing policies: the paths that each realm accepts, the best first.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};
use waybill_stability::network::Realm;
use waybill_stability::policy::Rankings;
use waybill_wire::suggest::suggest;

use super::graph::{Edge, Graph, Node};

/// Each suffix of a path is tried as a false announcement, so memory grows with the square of this.
const MAX_PATH_LEN: usize = 64;

type Names = Spanned<Vec<Spanned<String>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    destination: Spanned<String>,
    links: Vec<Names>,
    #[serde(default)]
    prefer: BTreeMap<Spanned<String>, Vec<Names>>,
}

pub struct RankingFile {
    /// Its nodes are in the order in which the links first name them.
    pub graph: Graph,
    pub destination: Realm,
    pub rankings: Rankings,
}

impl RankingFile {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        if !source.parse::<toml::Table>()?.contains_key("links") {
            let mend =
                "`waybill route` takes ranked paths, as in config/stability/one-liar.toml, and no policy or lab file";
            return Err(FileError::new(path, "it has no `links`", mend));
        }
        let file: File = source.parse()?;
        let mut builder = GraphBuilder::default();
        for link in &file.links {
            source.check(link, |ends| builder.add_link(ends))?;
        }
        let destination = source.check(&file.destination, |name| builder.realm(name))?;
        let mut rankings = Rankings::new();
        for (name, paths) in &file.prefer {
            let owner = source.check(name, |name| builder.realm(name))?;
            if owner == destination {
                return Err(source.error(name, Fault::new("the destination chooses no path", "remove its list")));
            }
            let ranking = rankings.entry(owner).or_default();
            for (index, path) in (0..).zip(paths) {
                let hops = source.check_all(path.get_ref(), |name| builder.realm(name))?;
                source.check(path, |_| builder.check_path(&hops, owner, destination))?;
                if ranking.insert(hops[1..].to_vec(), index).is_some() {
                    return Err(source.error(path, Fault::new("this path is listed twice", "keep one")));
                }
            }
        }
        let graph = Graph { is_as_graph: false, nodes: builder.nodes, edges: builder.edges };
        Ok(Self { graph, destination, rankings })
    }
}

#[derive(Default)]
struct GraphBuilder {
    nodes: Vec<Node>,
    edges: Vec<Edge>,
    realms: BTreeMap<String, Realm>,
    neighbors: BTreeSet<[Realm; 2]>,
}

impl GraphBuilder {
    fn add_link(&mut self, ends: &[Spanned<String>]) -> Result<(), Fault> {
        let [a, b] = match ends {
            [a, b] if a != b && !a.get_ref().is_empty() && !b.get_ref().is_empty() => [a, b].map(Spanned::get_ref),
            _ => return Err(Fault::new("a link joins two different realms", "write it as [\"a\", \"b\"]")),
        }
        .map(|name| {
            *self.realms.entry(name.clone()).or_insert_with(|| {
                self.nodes.push(Node { id: name.clone(), label: None });
                Realm::at(self.nodes.len() - 1)
            })
        });
        self.neighbors.extend([[a, b], [b, a]]);
        self.edges.push(Edge { ends: [a.index(), b.index()], relationship: None });
        Ok(())
    }

    fn realm(&self, name: &str) -> Result<Realm, Fault> {
        let unknown =
            || Fault::new(format!("no link names {name:?}"), suggest(name, self.realms.keys().map(|it| &**it)));
        self.realms.get(name).copied().ok_or_else(unknown)
    }

    /// Only the first link must exist, since a neighbour may lie about the rest.
    fn check_path(&self, hops: &[Realm], owner: Realm, destination: Realm) -> Result<(), Fault> {
        let name = |realm: Realm| &self.nodes[realm.index()].id;
        if hops.first() != Some(&owner) || hops.last() != Some(&destination) {
            let problem = format!("this path does not lead from {:?} to {:?}", name(owner), name(destination));
            Err(Fault::new(problem, "write both its ends"))
        } else if hops.len() > MAX_PATH_LEN {
            Err(Fault::new(
                format!("this path has {} realms", hops.len()),
                format!("keep to the limit of {MAX_PATH_LEN}"),
            ))
        } else if let Some(index) = (1..hops.len()).find(|&index| hops[..index].contains(&hops[index])) {
            Err(Fault::new(format!("this path has {:?} twice", name(hops[index])), "take out the loop"))
        } else if !self.neighbors.contains(&[owner, hops[1]]) {
            let problem = format!("{:?} is no neighbour of {:?}", name(hops[1]), name(owner));
            Err(Fault::new(problem, "add that link, or mend the path"))
        } else {
            Ok(())
        }
    }
}
