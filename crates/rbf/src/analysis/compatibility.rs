//! Whether a destination rule delivers anything that a source rule hands it.

use super::graph::{Edge, Graph};
use super::machine::Machine;
use super::partition::Partition;
use super::symbolic::{Preserved, Register, SymbolicState};
use super::witness::{self, WitnessPath};
use super::{Budget, Harm, Problem, TooComplex};
use crate::program::{Action, Program};
use crate::tree::{Field, Tree};
use crate::value::Value;

/// The attributes that the two rules share, beside the addresses.
const SHARED_FIELDS: [Field; 3] = [Field::PROTOCOL, Field::SRC_PORT, Field::DST_PORT];

/// A problem for each address at which the source rule can end, and from which no packet is then delivered. Its witness
/// is a run of the destination rule.
pub fn incompatibilities(source: &Tree, destination: &Tree) -> Result<Vec<Problem>, TooComplex> {
    let (programs, budget) = ([source, destination].map(Program::new), &mut Budget::default());
    let partition = Partition::new(&programs.each_ref(), &[])?;
    let first = Machine::new(source, &programs[0], &partition)?.sliced(&SHARED_FIELDS);
    let second = Machine::new(destination, &programs[1], &partition)?.sliced(&[Field::SOURCE]);
    let (endings, mut problems) = (first.run(SymbolicState::default(), budget)?, Vec::new());
    for waypoint in source.destinations() {
        let (here, mut roots) = (partition.interval_of(waypoint), Vec::new());
        for ending in endings.iter().filter(|ending| ending.action == Action::SendTo(waypoint)) {
            let Some(ended) = first.within(ending.symbolic.clone(), Register::ADDRESS, here, budget)? else { continue };
            let mut root = SymbolicState::default();
            SHARED_FIELDS
                .map(Register::from)
                .into_iter()
                .for_each(|slot| _ = root.set(slot, first.intervals_in(&ended, slot)));
            [Field::SOURCE.into(), Field::DESTINATION.into(), Register::ADDRESS]
                .into_iter()
                .for_each(|it| _ = root.set(it, here));
            root.set(Field::STATE.into(), partition.interval_of(Value::ZERO));
            roots.push(root);
        }
        let Some(start) = roots.first().cloned() else { continue };
        let graph = Graph::across_routers(&second, roots, budget)?;
        let may_deliver = |edge: &Edge| match edge.action {
            Action::SendTo(target) => partition.interval_of(target).is_within(edge.address),
            // If the rule only drops the packet afterwards, assume that the function delivers it.
            Action::Invoke(_) => graph.0[edge.to].edges.iter().all(|next| next.action == Action::Drop),
            Action::Drop => false,
        };
        if !graph.edges().any(may_deliver) {
            let edges = graph.path(0, |state| graph.0[state].entered_by == Some(Action::Drop)).unwrap_or_default();
            let path = WitnessPath { start, edges: &edges, across_invoke: Preserved::Packet, is_loop: false };
            let witness = witness::find(&second, &path).filter(|_| !edges.is_empty());
            problems.push(Problem { harm: Harm::Incompatible, actions: vec![Action::SendTo(waypoint)], witness });
        }
    }
    Ok(problems)
}
