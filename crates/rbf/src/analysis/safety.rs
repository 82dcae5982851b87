//! The three kinds of harm that a rule could do to the network (RBF §4.1). Each check returns the runs that do it.

use std::net::IpAddr;

use hashbrown::HashSet;

use super::graph::{Edge, Graph, StateId};
use super::machine::{Ending, Machine};
use super::symbolic::{Preserved, Register, SymbolicState};
use super::{Budget, TooComplex};
use crate::program::Action;

/// A cycle with two destinations on it, where each run may meet any router.
pub fn forwarding_loop(machine: &Machine<'_>, budget: &mut Budget) -> Result<Option<Vec<Edge>>, TooComplex> {
    let graph = Graph::across_routers(machine, vec![SymbolicState::default()], budget)?;
    let (leaders, target) = (graph.components(), |state: StateId| graph.0[state].entered_by?.target());
    let mut first_sent: Vec<Option<StateId>> = vec![None; leaders.len()];
    let mut sent = (0..leaders.len()).filter(|state| target(*state).is_some());
    Ok(sent.find_map(|state| {
        let first = *first_sent[leaders[state]].get_or_insert(state);
        (target(first) != target(state)).then_some(())?;
        Some([graph.path(first, |it| it == state)?, graph.path(state, |it| it == first)?].concat())
    }))
}

/// A cycle of invocations, at one router whose attributes stay as they are.
pub fn invocation_loop(machine: &Machine<'_>, budget: &mut Budget) -> Result<Option<Vec<Edge>>, TooComplex> {
    let graph =
        Graph::explore(machine, vec![SymbolicState::default()], Preserved::Router, machine.partition.all(), budget)?;
    let leaders = graph.components();
    let on_cycle = graph.edges().find(|edge| leaders[edge.from] == leaders[edge.to]).map(|edge| edge.from);
    Ok(on_cycle.and_then(|state| graph.path(state, |it| it == state)))
}

/// A packet that is turned to another destination by a router that is not the one that it was sent to.
///
/// `endings` are the results of one run on any packet, and so cover every packet that can be in transit.
pub fn policy_escape(
    machine: &Machine<'_>,
    endings: &[Ending],
    budget: &mut Budget,
) -> Result<Option<Vec<Edge>>, TooComplex> {
    let mut seen = HashSet::new();
    for Ending { action, trace, symbolic } in endings {
        let Action::SendTo(target) = *action else { continue };
        let elsewhere = machine.partition.all() - machine.partition.interval_of(target);
        let Some(sent) = machine.within(symbolic.clone(), Register::ADDRESS, elsewhere, budget)? else { continue };
        let mut in_transit = sent.canonical(Preserved::Packet, machine.partition);
        in_transit.set(Register::ADDRESS, elsewhere);
        if !seen.insert(in_transit.clone()) {
            continue;
        }
        let graph = Graph::explore(machine, vec![in_transit], Preserved::Address, elsewhere, budget)?;
        let is_redirected =
            |state: StateId| graph.0[state].entered_by.and_then(Action::target).is_some_and(|it: IpAddr| it != target);
        if let Some(turn) = graph.path(0, is_redirected) {
            let first = Edge { action: *action, trace: *trace, address: elsewhere, from: 0, to: 0 };
            return Ok(Some([&[first], &turn[..]].concat()));
        }
    }
    Ok(None)
}
