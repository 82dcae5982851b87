//! N-Tube's Figure 7: how the allocations at one router settle, in the scenarios of its Figures 2 to 5.

use serde::Serialize;

use super::simulation::{Demand, Simulation, TERM};

/// The router is realm 0, and its interfaces A to D lead to realms 1 to 4. Every demand leaves by D.
const CAPACITIES: [f64; 4] = [100.0, 200.0, 125.0, 150.0];
const INTERFACES: [&str; 3] = ["A", "B", "C"];
/// The ticks between snapshots, and between one demand's start and the next's.
const INTERVAL: u64 = 5;
/// An allocation has settled once it stays within this fraction of its last value.
const TOLERANCE: f64 = 0.01;

/// A source, the interface that it comes in by, and its rate.
type Wish = (usize, usize, f64);

/// The benign demand, by C, comes last, when the link is full.
const SCENARIOS: [(u8, &[Wish]); 4] = [
    (2, &[(5, 0, 20.0), (6, 1, 80.0), (7, 2, 60.0)]),
    (3, &[(5, 0, 20.0), (6, 1, 150.0), (7, 1, 250.0), (8, 2, 60.0)]),
    (4, &[(5, 0, 80.0), (5, 1, 120.0), (6, 2, 60.0)]),
    (5, &[(5, 0, 80.0), (6, 1, 40.0), (7, 1, 120.0), (8, 2, 60.0)]),
];

#[derive(Serialize)]
pub struct Scenario {
    /// The paper's figure that describes it.
    pub figure: u8,
    /// Each demand's interface and rate.
    pub demands: Vec<(&'static str, f64)>,
    pub snapshots: Vec<Snapshot>,
    /// The ticks from the last demand's start until no allocation changes.
    pub settles_in: u64,
    /// The most that is allocated at any tick.
    pub peak: f64,
}

#[derive(Serialize)]
pub struct Snapshot {
    pub tick: u64,
    pub allocated: Vec<f64>,
}

pub fn scenarios() -> Vec<Scenario> {
    SCENARIOS.into_iter().map(|(figure, wishes)| scenario(figure, wishes)).collect()
}

fn scenario(figure: u8, wishes: &[Wish]) -> Scenario {
    let links: Vec<_> = CAPACITIES.into_iter().zip(1..).map(|(capacity, to)| (0, to, capacity)).collect();
    let demand = |(&(source, interface, rate), turn): (&Wish, u64)| Demand {
        source,
        path: vec![1 + interface, 0, CAPACITIES.len()],
        first_honest: 1,
        rate,
        start: turn * INTERVAL,
    };
    let mut simulation = Simulation::new(&links, wishes.iter().zip(0..).map(demand).collect());
    let step = |tick| {
        simulation.run(1);
        Snapshot { tick, allocated: simulation.allocations() }
    };
    let all: Vec<_> = (0..=3 * TERM).map(step).collect();
    let last = &all[all.len() - 1].allocated;
    let is_moving =
        |it: &&Snapshot| it.allocated.iter().zip(last).any(|(now, end)| (now - end).abs() > TOLERANCE * end);
    let settled = all.iter().rfind(is_moving).map_or(0, |it| it.tick + 1);
    Scenario {
        figure,
        demands: wishes.iter().map(|&(_, interface, rate)| (INTERFACES[interface], rate)).collect(),
        settles_in: settled.saturating_sub((wishes.len() as u64 - 1) * INTERVAL),
        peak: all.iter().map(|it| it.allocated.iter().sum()).fold(0.0, f64::max),
        snapshots: all.into_iter().step_by(INTERVAL as usize).collect(),
    }
}
