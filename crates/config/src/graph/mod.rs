//! Topologies: GML, GraphML, and AS relationships in CAIDA's format. This is the one place that reads them.

mod builder;
mod caida;
mod contradiction;
mod coordinates;
mod gml;
mod graphml;
#[cfg(test)]
mod tests;
mod weights;

use std::path::Path;

use hashbrown::HashMap;
use waybill_icing::relationship::Relationship;
use waybill_multipath::Link;
use waybill_settings::error::FileError;
use waybill_settings::read::{self, Comments};
use waybill_settings::source::Fault;
use waybill_wire::suggest::suggest;

use self::builder::Unparsed;
pub use self::coordinates::Coordinates;
use self::weights::Weights;

const MAX_FILE_LEN: usize = 64 << 20;
/// The deepest nesting of GML lists or XML elements.
const MAX_NESTING: usize = 32;
/// Marks a name as a node's ID, where another node has the same text as its label.
const ID_MARK: &str = "id:";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Syntax {
    Gml,
    GraphMl,
    Caida,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Graph {
    /// Whether the IDs are AS numbers.
    pub is_as_graph: bool,
    /// In the file's order, except that ASes are in the order of their numbers. There is at least one.
    pub nodes: Vec<Node>,
    /// In the file's order, with parallel edges and self-loops. Parallel edges agree on their relationship.
    pub edges: Vec<Edge>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub id: String,
    /// Not empty, and not always unique.
    pub label: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    /// Indices into `Graph::nodes`.
    pub ends: [usize; 2],
    /// What the second end is to the first. Where the file does not say, each offers the other transit.
    pub relationship: Option<Relationship>,
}

/// A fault and its byte offset in the file.
#[derive(Debug)]
struct FaultAt(usize, Fault);

impl FaultAt {
    fn new(at: usize, problem: impl Into<String>, mend: impl Into<String>) -> Self {
        Self(at, Fault::new(problem, mend))
    }
}

impl Graph {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::load_and(path, |graph, _| Ok(graph))
    }

    /// Also returns a link for each edge. By default a link is bidirectional and has a risk of 1.
    pub fn load_with_links(path: &Path, wants_bandwidths: bool) -> Result<(Self, Vec<Link>), FileError> {
        Self::load_and(path, |graph, Unparsed { weights, .. }| {
            let mut links = Vec::with_capacity(graph.edges.len());
            for (index, &Edge { ends, .. }) in graph.edges.iter().enumerate() {
                let risk = weights.get(index).map_or(Ok(None), Weights::risk)?.unwrap_or(super::values::DEFAULT_RISK);
                let bandwidth = weights.get(index).filter(|_| wants_bandwidths).map_or(Ok(None), Weights::bandwidth)?;
                let is_one_way = weights.get(index).map_or(Ok(false), Weights::is_directed)?;
                links.push(Link { ends, is_one_way, risk, bandwidth });
            }
            Ok((graph, links))
        })
    }

    /// Those of each node, where the file has them.
    pub fn load_coordinates(path: &Path) -> Result<Vec<Option<Coordinates>>, FileError> {
        Self::load_and(path, |_, unparsed| unparsed.coordinates.iter().map(|texts| texts.parse()).collect())
    }

    fn load_and<T>(path: &Path, finish: impl FnOnce(Self, Unparsed) -> Result<T, FaultAt>) -> Result<T, FileError> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        if matches!(&*extension, "bz2" | "gz" | "xz" | "zip" | "zst") {
            return Err(FileError::new(path, "it is compressed", "unpack it first"));
        }
        let text = read::text(path, MAX_FILE_LEN, Comments::WholeLines)?;
        let syntax = match &*extension {
            "gml" => Syntax::Gml,
            "graphml" => Syntax::GraphMl,
            _ => Syntax::of(&text),
        };
        Self::parse(&text, syntax).and_then(|(graph, unparsed)| finish(graph, unparsed)).map_err(
            |FaultAt(at, Fault(problem, mend))| {
                FileError::new(path, problem, mend).after(text.get(..at).unwrap_or_default())
            },
        )
    }

    fn parse(text: &str, syntax: Syntax) -> Result<(Self, Unparsed), FaultAt> {
        match syntax {
            Syntax::Gml => gml::parse(text)?.finish(),
            Syntax::GraphMl => graphml::parse(text)?.finish(),
            Syntax::Caida => caida::parse(text).map(|graph| (graph, Unparsed::default())),
        }
    }

    /// The node with this label, if only one has it, or else the one with this ID.
    pub fn find(&self, name: &str) -> Result<usize, Fault> {
        self.search(name)?.ok_or_else(|| match self.is_as_graph {
            true => Fault::new(format!("there is no AS {name:?}"), "give a number that the file has"),
            false => {
                let known = self.nodes.iter().map(|node| node.label.as_deref().unwrap_or(&node.id));
                Fault::new(format!("no node has the label or ID {name:?}"), suggest(name, known))
            }
        })
    }

    /// Like [`Self::find`], but an unknown name gives `None`. An ambiguous one is still an error.
    pub fn search(&self, name: &str) -> Result<Option<usize>, Fault> {
        const SHOWN: usize = 12;
        let with_id = |id: &str| self.nodes.iter().position(|node| node.id == id);
        let labelled: Vec<_> =
            (0..self.nodes.len()).filter(|&node| self.nodes[node].label.as_deref() == Some(name)).collect();
        match (&labelled[..], with_id(name).or_else(|| with_id(name.strip_prefix(ID_MARK)?))) {
            (&[node], _) | (_, Some(node)) => Ok(Some(node)),
            ([], None) => Ok(None),
            (several, None) => {
                let ids: Vec<_> =
                    several.iter().take(SHOWN).map(|&node| format!("{:?}", self.nodes[node].id)).collect();
                let problem = format!("{} nodes have the label {name:?}", several.len());
                Err(Fault::new(problem, format!("name one by its ID, such as {}", ids.join(" or "))))
            }
        }
    }

    /// For each node, a name that [`Self::find`] accepts: its label if that is unique, or else its ID.
    pub fn names(&self) -> Vec<String> {
        let mut uses = HashMap::<&str, usize>::new();
        self.nodes
            .iter()
            .filter_map(|node| node.label.as_deref())
            .for_each(|label| *uses.entry(label).or_default() += 1);
        let is_unique_label = |name: &str| uses.get(name) == Some(&1);
        let name = |node: &Node| match &node.label {
            Some(label) if is_unique_label(label) => label.clone(),
            _ if is_unique_label(&node.id) => format!("{ID_MARK}{}", node.id),
            _ => node.id.clone(),
        };
        self.nodes.iter().map(name).collect()
    }
}

impl Syntax {
    fn of(text: &str) -> Self {
        let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
        match first.unwrap_or_default() {
            line if line.starts_with('<') => Self::GraphMl,
            line if line.starts_with(char::is_alphabetic) && text.contains('[') && text.contains("graph") => Self::Gml,
            _ => Self::Caida,
        }
    }
}
