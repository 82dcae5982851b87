//! The three kinds of harm that a rule could do to the network.

use std::net::IpAddr;

use hashbrown::HashSet;

use super::graph::{Edge, Graph, StateId, if_invoked, unless_dropped};
use super::machine::{Ending, Machine};
use super::witness::{self, Trail};
use super::world::{Memory, Slot, World};
use super::{Budget, Harm, Problem, TooComplex};
use crate::rbf::program::Action;

/// A cycle with two destinations on it, where each run may meet any router.
pub fn forwarding_loop(machine: &Machine<'_>, budget: &mut Budget) -> Result<Option<Problem>, TooComplex> {
    let graph = Graph::explore(machine, vec![World::default()], (Memory::Packet, unless_dropped), budget)?;
    let (leaders, target) = (graph.components(), |state: StateId| graph.0[state].came_by?.target());
    let mut first_sent: Vec<Option<StateId>> = vec![None; leaders.len()];
    let mut sent = (0..leaders.len()).filter(|state| target(*state).is_some());
    let cycle = sent.find_map(|state| {
        let first = *first_sent[leaders[state]].get_or_insert(state);
        (target(first) != target(state)).then_some(())?;
        Some([graph.path(first, |it| it == state)?, graph.path(state, |it| it == first)?].concat())
    });
    Ok(cycle.map(|edges| looping(machine, Harm::ForwardingLoop, &edges, Memory::Packet)))
}

/// A cycle of invocations, at one router whose attributes stay as they are.
pub fn invocation_loop(machine: &Machine<'_>, budget: &mut Budget) -> Result<Option<Problem>, TooComplex> {
    let graph = Graph::explore(machine, vec![World::default()], (Memory::Router, if_invoked), budget)?;
    let leaders = graph.components();
    let on_cycle = graph.edges().find(|edge| leaders[edge.from] == leaders[edge.to]).map(|edge| edge.from);
    let cycle = on_cycle.and_then(|state| graph.path(state, |it| it == state));
    Ok(cycle.map(|edges| looping(machine, Harm::InvocationLoop, &edges, Memory::Router)))
}

fn looping(machine: &Machine<'_>, harm: Harm, edges: &[Edge], across_invoke: Memory) -> Problem {
    let trail = Trail { start: World::default(), edges, across_invoke, is_loop: true };
    Problem { harm, actions: edges.iter().map(|edge| edge.action).collect(), witness: witness::find(machine, &trail) }
}

/// A packet that is turned to another destination by a router that is not the one that it was sent to.
///
/// `endings` are those of one run on any packet, and so hold every packet that is ever on its way.
pub fn policy_escape(
    machine: &Machine<'_>,
    endings: &[Ending],
    budget: &mut Budget,
) -> Result<Option<Problem>, TooComplex> {
    let mut seen = HashSet::new();
    for Ending { action, way, world } in endings {
        let Action::SendTo(target) = *action else { continue };
        let elsewhere = machine.scale.all() - machine.scale.around(target);
        let Some(sent) = machine.within(world.clone(), Slot::ADDRESS, elsewhere, budget)? else { continue };
        let mut on_its_way = sent.remembered(Memory::Packet, machine.scale);
        on_its_way.set(Slot::ADDRESS, elsewhere);
        if !seen.insert(on_its_way.clone()) {
            continue;
        }
        let graph = Graph::explore(machine, vec![on_its_way], (Memory::Address, if_invoked), budget)?;
        let is_turned =
            |state: StateId| graph.0[state].came_by.and_then(Action::target).is_some_and(|it: IpAddr| it != target);
        if let Some(turn) = graph.path(0, is_turned) {
            let edges =
                [&[Edge { action: *action, way: *way, address: elsewhere, from: 0, to: 0 }], &turn[..]].concat();
            let trail =
                Trail { start: World::default(), edges: &edges, across_invoke: Memory::Address, is_loop: false };
            let (actions, witness) = (edges.iter().map(|edge| edge.action).collect(), witness::find(machine, &trail));
            return Ok(Some(Problem { harm: Harm::PolicyEscape, actions, witness }));
        }
    }
    Ok(None)
}
