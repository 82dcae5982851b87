//! Multipath §V's experiment: random acyclic networks, each at the highest rate that it can carry.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use fastrand::Rng;
use serde::Serialize;
use waybill_multipath::{Link, MAX_LINKS, Session, Split, Throughput};

pub const NODES: usize = 200;
/// Lex-Control iterations after Bound-Control, for each stage. `None` runs them all.
const ITERATIONS: [Option<usize>; 5] = [Some(0), Some(1), Some(3), Some(4), None];
/// BRITE's usual β, times the square's diagonal.
const WAXMAN_REACH: f64 = 0.2 * std::f64::consts::SQRT_2;
/// An attack is severe if it costs at least this fraction of the worst one.
const SEVERE: f64 = 0.25;

/// Means over the networks.
#[derive(Serialize)]
pub struct Means {
    pub links: usize,
    pub shortest_path_cost: f64,
    pub worst_cost: f64,
    pub stages: Vec<Stage>,
}

#[derive(Default, Serialize)]
pub struct Stage {
    pub iterations: Option<usize>,
    pub severe_links: f64,
    /// The mean path's length over the shortest's.
    pub stretch: f64,
    pub milliseconds: f64,
}

pub fn measure(count: usize, networks: usize, seed: u64) -> Means {
    let stages = ITERATIONS.map(|iterations| Stage { iterations, ..Stage::default() }).into();
    let mut outcome = Means { links: count, shortest_path_cost: 0.0, worst_cost: 0.0, stages };
    let (mut random, weight) = (Rng::with_seed(seed), 1.0 / networks as f64);
    let connected = std::iter::repeat_with(|| network(count, &mut random))
        .filter_map(|links| Some((shortest_path(&links)?, links)));
    for ((hops, cost), links) in connected.take(networks) {
        outcome.shortest_path_cost += weight * cost;
        for stage in &mut outcome.stages {
            let (start, rounds) = (Instant::now(), stage.iterations.map_or(MAX_LINKS, |more| 1 + more));
            let session = Session { links: &links, from: 0, to: NODES - 1 };
            let split = session.split(Throughput::Maximal, rounds).expect("it has a path, and every link a bandwidth");
            stage.milliseconds += weight * 1e3 * start.elapsed().as_secs_f64();
            let worst = split.worst_cost(&links);
            stage.severe_links += weight * split.costs(&links).filter(|cost| *cost >= SEVERE * worst).count() as f64;
            stage.stretch += weight * mean_hops(&split) / hops as f64;
            outcome.worst_cost += if stage.iterations.is_none() { weight * worst } else { 0.0 };
        }
    }
    outcome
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

/// The length and the highest link risk of a path with the fewest hops.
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

fn mean_hops(split: &Split) -> f64 {
    split.loads.iter().sum()
}
