//! The multipath paper's Figures 4 to 7, by the product's solver and by the paper's algorithm on the same networks.

use fastrand::Rng;
use serde::Serialize;
use waybill_multipath::{Session, Throughput};

use super::SEVERE;
use super::attacks::Attacks;
use super::networks::{NODES, Network, connected};
use super::preflow::LexControl;

/// Figure 4's sessions, as fractions of the highest rate.
const THROUGHPUTS: [f64; 5] = [0.2, 0.4, 0.6, 0.8, 1.0];
const ITERATIONS: [usize; 7] = [0, 1, 2, 3, 4, 6, 10];

/// Means over the networks.
#[derive(Default, Serialize)]
pub struct Point {
    pub links: usize,
    pub throughput: f64,
    pub iterations: usize,
    /// Of preflow-push, in the paper's algorithm.
    pub executions: f64,
    pub waybill: Metrics,
    pub preflow_push: Metrics,
}

#[derive(Default, Serialize)]
pub struct Metrics {
    pub worst_cost: f64,
    pub severe_links: f64,
    /// The paper's routing overhead: the mean path's length over the shortest's.
    pub stretch: f64,
    /// The cost of each kind of attack, on so many links.
    pub uniform_1: f64,
    pub uniform_10: f64,
    pub uniform_50: f64,
    pub proportional_5: f64,
    pub worst_5: f64,
}

impl Metrics {
    fn add(&mut self, Network { links, shortest_hops, .. }: &Network, shares: &[f64], weight: f64, random: &mut Rng) {
        let costs = || links.iter().zip(shares).map(|(link, share)| link.risk * share);
        let (worst, attacks) = (costs().fold(0.0, f64::max), Attacks::new(links, shares));
        self.worst_cost += weight * worst;
        self.severe_links += weight * costs().filter(|cost| *cost >= SEVERE * worst).count() as f64;
        self.stretch += weight * shares.iter().sum::<f64>() / *shortest_hops as f64;
        self.uniform_1 += weight * attacks.single();
        self.uniform_10 += weight * attacks.uniform(10, random);
        self.uniform_50 += weight * attacks.uniform(50, random);
        self.proportional_5 += weight * attacks.proportional(5, random);
        self.worst_5 += weight * attacks.worst(5);
    }
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub links: usize,
    pub networks: usize,
    pub seed: u64,
}

impl Sample {
    /// Figure 4.
    pub fn by_throughput(self) -> Vec<Point> {
        THROUGHPUTS.into_iter().flat_map(|throughput| self.measure(throughput, &[0])).collect()
    }

    /// Figures 5 to 7.
    pub fn by_iterations(self, most: usize) -> Vec<Point> {
        self.measure(1.0, &Vec::from_iter(ITERATIONS.into_iter().filter(|count| *count < most).chain([most])))
    }

    fn measure(self, throughput: f64, counts: &[usize]) -> Vec<Point> {
        let point = |&iterations| Point { links: self.links, throughput, iterations, ..Point::default() };
        let mut points: Vec<_> = counts.iter().map(point).collect();
        let (weight, random) = (1.0 / self.networks as f64, &mut Rng::with_seed(self.seed));
        for network in connected(self.links, self.seed).take(self.networks) {
            let session = Session { links: &network.links, from: 0, to: NODES - 1 };
            let split = |throughput, rounds| session.split(throughput, rounds).expect("it has a path, and bandwidths");
            let rate =
                split(Throughput::Maximal, 1).rate.map_or(Throughput::Maximal, |it| Throughput::Fixed(throughput * it));
            let stages = LexControl::new(&network.links, NODES, throughput);
            let stages: Vec<_> = stages.take(1 + counts.last().unwrap_or(&0)).collect();
            for point in &mut points {
                point.waybill.add(&network, &split(rate, 1 + point.iterations).loads, weight, random);
                if let Some((shares, executions)) = stages.get(point.iterations).or(stages.last()) {
                    point.preflow_push.add(&network, shares, weight, random);
                    point.executions += weight * *executions as f64;
                }
            }
        }
        points
    }
}
