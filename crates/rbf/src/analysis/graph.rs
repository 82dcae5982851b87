//! A rule's state machine (RBF §A.1): the states of packets between runs, and the runs that lead from one to another.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::machine::{Ending, Machine, Trace};
use super::partition::Intervals;
use super::symbolic::{Preserved, Register, SymbolicState};
use super::{Budget, TooComplex};
use crate::program::Action;

pub type StateId = usize;

/// One run.
#[derive(Clone, Copy)]
pub struct Edge {
    pub action: Action,
    pub trace: Trace,
    /// The addresses of the routers at which it can happen.
    pub address: Intervals,
    pub from: StateId,
    pub to: StateId,
}

pub struct State {
    /// The action that leads to this state. `None` for a state at which the search began.
    pub entered_by: Option<Action>,
    pub symbolic: SymbolicState,
    pub edges: Vec<Edge>,
}

/// The states at which the search began come first.
pub struct Graph(pub Vec<State>);

impl Graph {
    /// All that can happen to packets, at any routers.
    pub fn across_routers(
        machine: &Machine<'_>,
        roots: Vec<SymbolicState>,
        budget: &mut Budget,
    ) -> Result<Self, TooComplex> {
        Self::explore(machine, roots, Preserved::Packet, Intervals::EMPTY, budget)
    }

    /// Unless only the packet is preserved, the search ends where packets leave the router. After the rule sets the
    /// destination, `router.address` may be any of `addresses`.
    pub fn explore(
        machine: &Machine<'_>,
        roots: Vec<SymbolicState>,
        preserved: Preserved,
        addresses: Intervals,
        budget: &mut Budget,
    ) -> Result<Self, TooComplex> {
        let follows =
            |action| matches!((action, preserved), (Action::Invoke(_), _) | (Action::SendTo(_), Preserved::Packet));
        let mut states: Vec<_> =
            roots.into_iter().map(|symbolic| State { entered_by: None, symbolic, edges: Vec::new() }).collect();
        let (mut known, mut from) = (HashMap::new(), 0);
        while let Some(state) = states.get(from) {
            let is_followed = state.entered_by.is_none_or(follows);
            let endings = if is_followed { machine.run(state.symbolic.clone(), budget)? } else { Vec::new() };
            for Ending { action, trace, mut symbolic } in endings {
                budget.spend(1)?;
                let address = machine.intervals_in(&symbolic, Register::ADDRESS);
                if machine.redirects(trace) {
                    symbolic.set(Register::ADDRESS, addresses);
                }
                let symbolic = if action == Action::Drop {
                    SymbolicState::default()
                } else {
                    symbolic.canonical(preserved, machine.partition)
                };
                let to = *known.entry((action, symbolic)).or_insert_with_key(|(_, symbolic)| {
                    states.push(State { entered_by: Some(action), symbolic: symbolic.clone(), edges: Vec::new() });
                    states.len() - 1
                });
                states[from].edges.push(Edge { action, trace, address, from, to });
            }
            from += 1;
        }
        Ok(Self(states))
    }

    pub fn edges(&self) -> impl Iterator<Item = &Edge> {
        self.0.iter().flat_map(|state| &state.edges)
    }

    /// The fewest runs, and at least one, from a state to one that `is_goal` accepts.
    pub fn path(&self, from: StateId, is_goal: impl Fn(StateId) -> bool) -> Option<Vec<Edge>> {
        let (mut entered, mut pending) = (vec![None::<Edge>; self.0.len()], VecDeque::from([from]));
        while let Some(state) = pending.pop_front() {
            for edge in &self.0[state].edges {
                if is_goal(edge.to) {
                    let earlier = |edge: &Edge| entered[edge.from].filter(|_| edge.from != from);
                    let mut path: Vec<_> = std::iter::successors(Some(*edge), earlier).collect();
                    path.reverse();
                    return Some(path);
                } else if entered[edge.to].is_none() {
                    entered[edge.to] = Some(*edge);
                    pending.push_back(edge.to);
                }
            }
        }
        None
    }

    /// For each state, a representative of its strongly connected component, by Kosaraju's algorithm.
    pub fn components(&self) -> Vec<StateId> {
        let count = self.0.len();
        let (mut is_seen, mut finished) = (vec![false; count], Vec::with_capacity(count));
        let mut stack: Vec<_> = (0..count).map(|state| (state, false)).collect();
        while let Some((state, is_done)) = stack.pop() {
            if is_done {
                finished.push(state);
            } else if !std::mem::replace(&mut is_seen[state], true) {
                stack.push((state, true));
                stack.extend(self.0[state].edges.iter().map(|edge| (edge.to, false)));
            }
        }
        let (mut sources, mut leaders) = (vec![Vec::new(); count], vec![None; count]);
        self.edges().for_each(|edge| sources[edge.to].push(edge.from));
        let mut stack: Vec<_> = finished.into_iter().map(|state| (state, state)).collect();
        while let Some((state, leader)) = stack.pop() {
            if leaders[state].is_none() {
                leaders[state] = Some(leader);
                stack.extend(sources[state].iter().map(|source| (*source, leader)));
            }
        }
        leaders.into_iter().flatten().collect()
    }
}
