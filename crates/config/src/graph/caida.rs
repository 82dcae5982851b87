//! CAIDA's AS relationships: a link to a line, as `provider|customer|-1` or `peer|peer|0`.

use hashbrown::HashMap;
use waybill_icing::relationship::Relationship;

use super::{Edge, FaultAt, Graph, Node, contradiction};

const FORM: &str = "write provider|customer|-1 or peer|peer|0";
/// Each is several times the Internet's.
const MAX_ASES: usize = 1_000_000;
const MAX_LINKS: usize = 1_500_000;

pub fn parse(text: &str) -> Result<Graph, FaultAt> {
    let (mut indices, mut numbers, mut edges) = (HashMap::new(), Vec::new(), Vec::new());
    for (at, line) in statements(text) {
        let (ends, relationship) = link(at, line)?;
        let ends = ends.map(|number| {
            *indices.entry(number).or_insert_with(|| {
                numbers.push((number, numbers.len()));
                numbers.len() as u32 - 1
            }) as usize
        });
        edges.push(Edge { ends, relationship: Some(relationship) });
        if numbers.len() > MAX_ASES || edges.len() > MAX_LINKS {
            let problem = format!("it has more than the limit of {MAX_ASES} ASes or {MAX_LINKS} links");
            return Err(FaultAt::new(at, problem, "use a part of the graph"));
        }
    }
    if edges.is_empty() {
        return Err(FaultAt::new(0, "it has no links", format!("{FORM}, or use GML or GraphML")));
    }
    numbers.sort_unstable();
    let mut sorted_indices = vec![0; numbers.len()];
    numbers.iter().enumerate().for_each(|(sorted, &(_, index))| sorted_indices[index] = sorted);
    edges.iter_mut().for_each(|edge| edge.ends = edge.ends.map(|end| sorted_indices[end]));
    let nodes = numbers.iter().map(|(number, _)| Node { id: number.to_string(), label: None }).collect();
    let offset_of = |edge| statements(text).nth(edge).map_or(0, |(at, _)| at);
    contradiction::check(Graph { is_as_graph: true, nodes, edges }, offset_of)
}

/// Each non-empty line, without its comment, and its byte offset.
fn statements(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines =
        text.split_inclusive('\n').scan(0, |next, line| Some((std::mem::replace(next, *next + line.len()), line)));
    let without_comment = |line: &str| line.bytes().position(|byte| byte == b'#').unwrap_or(line.len());
    lines.map(move |(at, line)| (at, line[..without_comment(line)].trim_end())).filter(|(_, line)| !line.is_empty())
}

fn link(at: usize, line: &str) -> Result<([u32; 2], Relationship), FaultAt> {
    // A fourth column says how the link was inferred.
    let mut columns = line.split(['|']);
    let [Some(first), Some(second), Some(kind), _, None] = std::array::from_fn(|_| columns.next()) else {
        return Err(FaultAt::new(at, "this line does not have three or four columns with | between them", FORM));
    };
    let number = |at, column: &str| {
        column
            .trim()
            .parse()
            .map_err(|_| FaultAt::new(at, "this is not an AS number", "write one from 0 to 4294967295"))
    };
    let second_at = at + first.len() + 1;
    let ends = [number(at, first)?, number(second_at, second)?];
    match kind.trim() {
        "-1" => Ok((ends, Relationship::Customer)),
        "0" => Ok((ends, Relationship::Peer)),
        _ => Err(FaultAt::new(second_at + second.len() + 1, "this relationship is neither -1 nor 0", FORM)),
    }
}
