//! Builds a graph. Edges' ends are resolved last, since a file may give an edge before its nodes.

use hashbrown::HashMap;
use waybill_icing::relationship::Relationship;
use waybill_wire::suggest::suggest;

use super::coordinates::CoordinateTexts;
use super::weights::{self, Weights};
use super::{Edge, FaultAt, Graph, Node, contradiction};

#[derive(Default)]
pub struct GraphBuilder {
    nodes: Vec<Node>,
    indices: HashMap<String, usize>,
    edges: Vec<NamedEdge>,
    unparsed: Unparsed,
}

/// What only some commands use, for each edge and each node. It is empty if the syntax has none.
#[derive(Default)]
pub struct Unparsed {
    pub weights: Vec<Weights>,
    pub coordinates: Vec<CoordinateTexts>,
}

struct NamedEdge {
    at: usize,
    ends: [String; 2],
    relationship: Option<Relationship>,
}

impl GraphBuilder {
    pub fn add_node(
        &mut self,
        id: Option<&str>,
        label: Option<&str>,
        coordinates: CoordinateTexts,
    ) -> Result<(), FaultAt> {
        let at = coordinates.at;
        let id = non_empty(id).ok_or_else(|| FaultAt::new(at, "this node has no id", "give it one of its own"))?;
        if self.indices.insert(id.into(), self.nodes.len()).is_some() {
            return Err(FaultAt::new(at, format!("an earlier node has the id {id:?} too"), "give each its own"));
        }
        self.nodes.push(Node { id: id.into(), label: non_empty(label).map(String::from) });
        self.unparsed.coordinates.push(coordinates);
        Ok(())
    }

    pub fn add_edge(
        &mut self,
        ends: [Option<&str>; 2],
        relationship: Option<&str>,
        weights: Weights,
    ) -> Result<(), FaultAt> {
        let at = weights.at;
        let [Some(source), Some(target)] = ends.map(non_empty) else {
            return Err(FaultAt::new(at, "this edge lacks its source or its target", "give the id of a node for each"));
        };
        let named = |name: &str| {
            Relationship::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
                let mend = suggest(name, Relationship::ALL.map(Relationship::name));
                FaultAt::new(at, format!("{name:?} is not a relationship"), mend)
            })
        };
        let relationship = non_empty(relationship).map(named).transpose()?;
        self.edges.push(NamedEdge { at, ends: [source.into(), target.into()], relationship });
        self.unparsed.weights.push(weights);
        Ok(())
    }

    /// Applies the graph's `directed` to the edges so far that have none of their own.
    pub fn set_directed(&mut self, text: &str) {
        self.unparsed
            .weights
            .iter_mut()
            .for_each(|edge| _ = edge.directed.get_or_insert_with(|| weights::direction(text)));
    }

    pub fn finish(self) -> Result<(Graph, Unparsed), FaultAt> {
        if self.nodes.is_empty() {
            return Err(FaultAt::new(0, "it has no graph with nodes", "check that it is the right file"));
        }
        let resolve = |&NamedEdge { at, ends: [ref source, ref target], relationship }| {
            let index = |id: &String| {
                let unknown =
                    || FaultAt::new(at, format!("no node has the id {id:?}"), "add that node, or mend this edge");
                self.indices.get(id).copied().ok_or_else(unknown)
            };
            Ok(Edge { ends: [index(source)?, index(target)?], relationship })
        };
        let edges = self.edges.iter().map(resolve).collect::<Result<_, FaultAt>>()?;
        let graph = Graph { is_as_graph: false, nodes: self.nodes, edges };
        Ok((contradiction::check(graph, |edge| self.edges[edge].at)?, self.unparsed))
    }
}

fn non_empty(value: Option<&str>) -> Option<&str> {
    value.map(str::trim).filter(|value| !value.is_empty())
}
