//! The attacks of the multipath paper's Experiments 3 and 4. An attacked link loses its risk's fraction of its data.

use fastrand::Rng;
use waybill_multipath::Link;

use super::networks::NODES;

/// The random attacks on each network.
const TRIALS: usize = 50;
/// A link with less of the session carries only a solver's rounding error.
const LEAST_SHARE: f64 = 1e-5;

pub struct Attacks<'a> {
    /// Sorted by their first ends, and each leads to a later node.
    links: &'a [Link],
    shares: &'a [f64],
    /// The links that carry data.
    used: Vec<usize>,
}

impl<'a> Attacks<'a> {
    pub fn new(links: &'a [Link], shares: &'a [f64]) -> Self {
        Self { links, shares, used: (0..links.len()).filter(|link| shares[*link] > LEAST_SHARE).collect() }
    }

    fn cost(&self, link: usize) -> f64 {
        self.links[link].risk * self.shares[link]
    }

    /// The part of the session that does not reach the sink. Each node divides what it gets by its links' shares.
    fn aggregate_cost(&self, attacked: &[usize]) -> f64 {
        let (mut due, mut lost) = ([0.0; NODES], [0.0; NODES]);
        for &link in &self.used {
            let Link { ends: [tail, head], risk, .. } = self.links[link];
            let intact = if due[tail] > 0.0 { 1.0 - lost[tail] / due[tail] } else { 1.0 };
            let passed = if attacked.contains(&link) { intact * (1.0 - risk) } else { intact };
            due[head] += self.shares[link];
            lost[head] += self.shares[link] * (1.0 - passed);
        }
        lost[NODES - 1]
    }

    /// The mean cost of attacks on `count` different links, each chosen with a probability in proportion to its weight.
    fn random(&self, count: usize, weight: impl Fn(usize) -> f64, random: &mut Rng) -> f64 {
        // The links whose exponential waits are shortest are a weighted sample without replacement.
        let attack = |_| self.on_first(count, |link| -(1.0 - random.f64()).ln() / weight(link));
        (0..TRIALS).map(attack).sum::<f64>() / TRIALS as f64
    }

    fn on_first(&self, count: usize, mut rank: impl FnMut(usize) -> f64) -> f64 {
        let mut ranked: Vec<_> = self.used.iter().map(|link| (rank(*link), *link)).collect();
        ranked.sort_by(|one, other| one.0.total_cmp(&other.0));
        self.aggregate_cost(&Vec::from_iter(ranked.into_iter().take(count).map(|(_, link)| link)))
    }

    pub fn single(&self) -> f64 {
        self.used.iter().map(|link| self.cost(*link)).sum::<f64>() / self.used.len() as f64
    }

    pub fn uniform(&self, count: usize, random: &mut Rng) -> f64 {
        self.random(count, |_| 1.0, random)
    }

    pub fn proportional(&self, count: usize, random: &mut Rng) -> f64 {
        self.random(count, |link| self.cost(link), random)
    }

    pub fn worst(&self, count: usize) -> f64 {
        self.on_first(count, |link| -self.cost(link))
    }
}

#[test]
fn losses_multiply_along_a_path_and_add_up_across_paths() {
    let links = [([0, 1], 0.5), ([0, NODES - 1], 0.1), ([1, NODES - 1], 0.5)].map(|(ends, risk)| Link {
        ends,
        is_one_way: true,
        risk,
        bandwidth: None,
    });
    let attacks = Attacks::new(&links, &[0.5; 3]);
    assert_eq!([1, 2, 3].map(|count| (1000.0 * attacks.worst(count)).round()), [250.0, 375.0, 425.0]);
}
