//! Imports a lab's topology from a GML, GraphML or AS relationship file.

use std::path::Path;
use std::time::Duration;

use waybill_icing::relationship::Relationship;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_settings::error::FileError;
use waybill_settings::source::Fault;
use waybill_wire::icing::Form;
use waybill_wire::path::MAX_HOPS;

use super::{LinkProperties, LinkSpec, MAX_NAME_LEN, MAX_NODES, Topology};
use crate::graph::{Edge, Graph};
use crate::schema::PeerRole;
use crate::values::DEFAULT_RISK;

/// An MTU that fits the full header of the longest possible path.
const WIDE_MTU: usize = 3500;
/// The speed of light in glass fibre.
const KM_PER_SECOND: f64 = 200_000.0;

pub(super) fn is_graph(path: &Path) -> bool {
    let ending = path.extension().unwrap_or_default();
    ["gml", "graphml", "xml", "txt"].iter().any(|it| ending.eq_ignore_ascii_case(it))
}

impl Topology {
    /// Parallel edges become one link, since an interface is named after the neighbour. Self-loops are left out.
    pub(super) fn import(path: &Path) -> Result<Self, FileError> {
        let (graph, links) = Graph::load_with_links(path, false)?;
        let refuse = |Fault(problem, mend)| FileError::new(path, problem, mend);
        if !(2..=MAX_NODES).contains(&graph.nodes.len()) {
            let problem = format!("it has {} nodes, and a lab has from 2 to {MAX_NODES}", graph.nodes.len());
            return Err(FileError::new(path, problem, "`waybill route simulate` takes any size"));
        }
        let mut topology = Self { may_be_disconnected: true, labels: graph.names(), ..Self::default() };
        for node in 0..graph.nodes.len() {
            let name = plain_name(&graph, node, &topology.nodes);
            topology.add_node(&name).map_err(refuse)?;
        }
        for (&Edge { ends, relationship }, link) in graph.edges.iter().zip(links) {
            if ends[0] != ends[1] && topology.mtu_between(ends[0], ends[1]).is_none() {
                topology.add_link(&ends, DEFAULT_MTU).map_err(refuse)?;
                topology.control.relate(ends, relationship.map_or(PeerRole::Mutual, role));
                topology.bandwidth.set_link(
                    ends,
                    LinkProperties { risk: Some(link.risk).filter(|it| *it != DEFAULT_RISK), ..Default::default() },
                );
            }
        }
        let longest = (0..graph.nodes.len()).flat_map(|node| topology.paths_from(node)).map(|path| path.len()).max();
        if Form::Full.header_len(longest.unwrap_or(0).min(MAX_HOPS)) > DEFAULT_MTU {
            topology.links.iter_mut().for_each(|link| link.mtu = WIDE_MTU);
        }
        Ok(topology)
    }

    /// Gives each link the delay of the distance between its ends, in the graph that the lab was made from.
    /// Returns the nodes that have no coordinates, whose links get none.
    pub fn delay_by_distance(&mut self, graph: &Path) -> Result<Vec<&str>, FileError> {
        let places = if is_graph(graph) { Graph::load_coordinates(graph)? } else { Vec::new() };
        if places.len() != self.nodes.len() || places.iter().all(Option::is_none) {
            let mend = "use a GML or GraphML file whose nodes have a Latitude and a Longitude";
            return Err(FileError::new(graph, "it has no coordinates to take delays from", mend));
        }
        for &LinkSpec { ends, .. } in &self.links {
            let km = places[ends[0]].zip(places[ends[1]]).map_or(0.0, |(one, other)| one.km_to(other));
            let mut properties = self.bandwidth.link(ends);
            properties.conditions.delay = Duration::from_micros((1e6 * km / KM_PER_SECOND).round() as u64);
            self.bandwidth.set_link(ends, properties);
        }
        Ok(self.nodes.iter().zip(places).filter(|(_, place)| place.is_none()).map(|(name, _)| &**name).collect())
    }
}

const fn role(relationship: Relationship) -> PeerRole {
    match relationship {
        Relationship::Customer => PeerRole::Customer,
        Relationship::Peer => PeerRole::Peer,
        Relationship::Provider => PeerRole::Provider,
        Relationship::Mutual => PeerRole::Mutual,
    }
}

/// A node's label, reduced to fit an interface name. Its ID or a number is appended if that is not unique.
fn plain_name(graph: &Graph, node: usize, taken: &[String]) -> String {
    let plain = |text: &str, len: usize| {
        let words =
            text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').filter(|it| !it.is_empty());
        let joined = words.collect::<Vec<_>>().join("-");
        joined[..len.min(joined.len())].trim_end_matches('-').to_owned()
    };
    let label = |node: usize, len| plain(graph.nodes[node].label.as_ref().unwrap_or(&graph.nodes[node].id), len);
    let whole = label(node, MAX_NAME_LEN);
    let is_unique =
        (0..graph.nodes.len()).all(|other| other == node || !label(other, MAX_NAME_LEN).eq_ignore_ascii_case(&whole));
    let endings =
        std::iter::once(plain(&graph.nodes[node].id, MAX_NAME_LEN / 2)).chain((1..).map(|it: usize| it.to_string()));
    let marked =
        endings.map(|end| plain(&format!("{} {end}", label(node, MAX_NAME_LEN - 1 - end.len())), MAX_NAME_LEN));
    let is_free = |name: &String| !name.is_empty() && !taken.iter().any(|other| other.eq_ignore_ascii_case(name));
    is_unique.then_some(whole).into_iter().chain(marked).find(is_free).unwrap_or_default()
}
