//! N-Tube's Figure 8: what attackers get as their power grows, on random scale-free networks with its Table II's sizes.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use fastrand::Rng;
use serde::Serialize;

use super::simulation::{Demand, Link, Simulation, TERM};

const REALMS: usize = 100;
const DESTINATIONS: usize = 5;
const SOURCES: usize = 20;
const RESERVATIONS: usize = 5;
const ATTACKERS: usize = 10;
const CAPACITIES: Range<f64> = 100.0..300.0;
const DEMANDS: Range<f64> = 50.0..250.0;
/// More than any path here has hops, since shares may take a term for each hop to settle.
const TERMS: u64 = 8;

#[derive(Clone, Copy, Serialize)]
pub struct Power {
    pub attackers: usize,
    /// For each attacker.
    pub reservations: usize,
    /// Each attacker's total. `None` draws each reservation's demand as a benign one's is.
    pub demand: Option<f64>,
}

/// Means over the networks, in percent.
#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub power: Power,
    /// The attackers' part of all that is allocated on the links into the destinations.
    pub attackers_share: f64,
    /// The part of their demands that the first honest realm offers, and that they have in the end.
    pub after_first_realm: f64,
    pub settled: f64,
}

/// The figure's parts (a), (b) and (c). Part (d) is the last two fields of their outcomes.
#[derive(Serialize)]
pub struct Sweeps {
    pub by_demand: Vec<Outcome>,
    pub by_attackers: Vec<Outcome>,
    pub by_reservations: Vec<Outcome>,
}

pub fn sweeps(networks: usize, seed: u64) -> Sweeps {
    let usual = Power { attackers: ATTACKERS, reservations: RESERVATIONS, demand: None };
    let measure = |power| measure(power, networks, seed);
    Sweeps {
        by_demand: [20.0, 40.0, 80.0, 160.0, 320.0, 640.0, 1280.0, 10240.0]
            .map(|demand| measure(Power { demand: Some(demand), ..usual }))
            .into(),
        by_attackers: [1, 2, 5, 10, 15, 20, 30].map(|attackers| measure(Power { attackers, ..usual })).into(),
        by_reservations: [1, 2, 3, 5, 7, 10, 20].map(|reservations| measure(Power { reservations, ..usual })).into(),
    }
}

fn measure(power: Power, networks: usize, seed: u64) -> Outcome {
    let mut outcome = Outcome { power, attackers_share: 0.0, after_first_realm: 0.0, settled: 0.0 };
    let (mut seeds, weight) = (Rng::with_seed(seed), 100.0 / networks as f64);
    for _ in 0..networks {
        let mut simulation = world(power, &mut seeds.fork());
        simulation.run(TERMS * TERM);
        let (demands, allocations) = (&simulation.demands, simulation.allocations());
        let hostile = |rates: &[f64]| -> f64 {
            rates.iter().zip(demands).filter(|(_, demand)| demand.first_honest > 0).map(|(rate, _)| rate).sum()
        };
        let asked = hostile(&Vec::from_iter(demands.iter().map(|demand| demand.rate)));
        outcome.attackers_share += weight * hostile(&allocations) / allocations.iter().sum::<f64>();
        outcome.after_first_realm += weight * hostile(&simulation.first_offers) / asked;
        outcome.settled += weight * hostile(&allocations) / asked;
    }
    outcome
}

fn within(range: Range<f64>, random: &mut Rng) -> f64 {
    range.start + random.f64() * (range.end - range.start)
}

/// Barabási and Albert's model: each new realm links to two others, chosen in proportion to their links.
fn scale_free(random: &mut Rng) -> Vec<Link> {
    let mut links = vec![(0, 1, within(CAPACITIES, random))];
    for realm in 2..REALMS {
        let mut others = BTreeSet::new();
        while others.len() < 2 {
            let (one, other, _) = links[random.usize(..links.len())];
            others.insert(if random.bool() { one } else { other });
        }
        links.extend(others.into_iter().map(|other| (realm, other, within(CAPACITIES, random))));
    }
    links
}

/// A shortest path that passes no attacker, since the paper's guarantees are for such paths.
fn path(links: &[Link], attackers: &[usize], from: usize, to: usize) -> Option<Vec<usize>> {
    let (mut paths, mut seen) = (VecDeque::from([vec![from]]), BTreeSet::from_iter(attackers.iter().copied()));
    seen.insert(from);
    while let Some(path) = paths.pop_front() {
        let last = path[path.len() - 1];
        if last == to {
            return Some(path);
        }
        let both_ways = links.iter().flat_map(|&(one, other, _)| [(one, other), (other, one)]);
        let onward = both_ways.filter(|&(near, far)| near == last && seen.insert(far));
        paths.extend(onward.map(|(_, far)| [&path[..], &[far]].concat()));
    }
    None
}

/// Under one seed, a higher power has the same links, destinations and benign demands.
fn world(power: Power, random: &mut Rng) -> Simulation {
    let (links, mut realms) = (scale_free(random), Vec::from_iter(0..REALMS));
    random.shuffle(&mut realms);
    let (destinations, rest) = realms.split_at(DESTINATIONS);
    let (sources, attackers) = (&rest[..SOURCES], &rest[SOURCES..][..power.attackers]);
    let mut demands = Vec::new();
    for source in sources.iter().chain(attackers).copied() {
        let (is_hostile, mut random) = (attackers.contains(&source), random.fork());
        let count = if is_hostile { power.reservations } else { RESERVATIONS };
        for _ in 0..count {
            let (to, start) = (destinations[random.usize(..DESTINATIONS)], random.u64(..TERM));
            let usual = within(DEMANDS, &mut random);
            let rate = power.demand.filter(|_| is_hostile).map_or(usual, |total| total / count as f64);
            let demand = |path| Demand { source, path, first_honest: is_hostile.into(), rate, start };
            demands.extend(path(&links, attackers, source, to).map(demand));
        }
    }
    Simulation::new(&links, demands)
}
