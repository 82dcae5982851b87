//! The random directed acyclic networks of Multipath §V. The source is the first node, and the sink the last.

use std::collections::{BTreeSet, VecDeque};

use fastrand::Rng;
use waybill_multipath::Link;

pub const NODES: usize = 200;
/// BRITE's usual β, times the square's diagonal.
const WAXMAN_REACH: f64 = 0.2 * std::f64::consts::SQRT_2;

pub struct Network {
    /// Sorted by their ends.
    pub links: Vec<Link>,
    /// The length and the highest link risk of a path with the fewest hops.
    pub shortest_hops: usize,
    pub shortest_cost: f64,
}

/// Networks of this many links, in which the source reaches the sink.
pub fn connected(count: usize, seed: u64) -> impl Iterator<Item = Network> {
    let mut random = Rng::with_seed(seed);
    std::iter::repeat_with(move || network(count, &mut random)).filter_map(|links| {
        shortest_path(&links).map(|(shortest_hops, shortest_cost)| Network { links, shortest_hops, shortest_cost })
    })
}

/// A random network, grown as in BRITE: each new node links to earlier ones, preferring near ones by Waxman's model.
/// Nodes are numbered by distance from one corner, and links point away from it (Multipath §V).
fn network(count: usize, random: &mut Rng) -> Vec<Link> {
    let mut positions: Vec<[f64; 2]> = (0..NODES).map(|_| [random.f64(), random.f64()]).collect();
    positions.sort_by(|one, other| one[0].hypot(one[1]).total_cmp(&other[0].hypot(other[1])));
    let (mut arrivals, mut pairs) = (Vec::from_iter(0..NODES), BTreeSet::new());
    random.shuffle(&mut arrivals);
    for (earlier, &node) in arrivals.iter().enumerate() {
        let wanted = (count * (earlier + 1) / NODES).min(pairs.len() + earlier);
        while pairs.len() < wanted {
            let other = arrivals[random.usize(..earlier)];
            let distance = (positions[node][0] - positions[other][0]).hypot(positions[node][1] - positions[other][1]);
            if random.f64() < (-distance / WAXMAN_REACH).exp() {
                pairs.insert([node.min(other), node.max(other)]);
            }
        }
    }
    let link = |ends| Link { ends, is_one_way: true, risk: random.f64(), bandwidth: Some(1.0 + 4.0 * random.f64()) };
    pairs.into_iter().map(link).collect()
}

fn shortest_path(links: &[Link]) -> Option<(usize, f64)> {
    let (mut found, mut queue) = (vec![None; NODES], VecDeque::from([(0, (0, 0.0))]));
    while let Some((node, (hops, cost))) = queue.pop_front() {
        if found[node].is_none() {
            found[node] = Some((hops, cost));
            let onward = links.iter().filter(|link| link.ends[0] == node);
            queue.extend(onward.map(|link| (link.ends[1], (hops + 1, link.risk.max(cost)))));
        }
    }
    found[NODES - 1]
}
