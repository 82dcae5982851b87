//! Multipath §V's experiment: random acyclic networks, each at the highest rate that it can carry.

mod attacks;
pub mod figures;
mod networks;
mod preflow;

use std::time::Instant;

use serde::Serialize;
use waybill_multipath::{MAX_LINKS, Session, Split, Throughput};

pub use self::networks::NODES;
use self::networks::{Network, connected};

/// Lex-Control iterations after Bound-Control, for each stage. `None` runs them all.
const ITERATIONS: [Option<usize>; 5] = [Some(0), Some(1), Some(3), Some(4), None];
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
    let weight = 1.0 / networks as f64;
    for Network { links, shortest_hops: hops, shortest_cost: cost } in connected(count, seed).take(networks) {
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

fn mean_hops(split: &Split) -> f64 {
    split.loads.iter().sum()
}
