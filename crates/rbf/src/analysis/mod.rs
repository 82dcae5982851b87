//! Static analysis of a rule's instructions, by symbolic execution over intervals.
//!
//! The sender chooses every attribute of the packet, and an adversary those of each router. It is sound: a rule in
//! which it finds no problem has none.

mod bits;
mod compatibility;
mod graph;
mod involvement;
mod machine;
mod partition;
pub mod report;
mod safety;
mod symbolic;
#[cfg(test)]
mod tests;
mod witness;

use std::net::IpAddr;

pub use self::compatibility::incompatibilities;
use self::graph::Edge;
pub use self::involvement::Involvement;
use self::machine::{Ending, Machine, PRELUDE};
use self::partition::{Intervals, Partition};
use self::symbolic::{Preserved, Register, SymbolicState};
use self::witness::{Witness, WitnessPath};
use super::program::{Action, Program};
use super::tree::Tree;
use super::value::Symbol;

/// A step is one instruction run on one set of packets, or one re-examination of a relation between two attributes.
pub const MAX_STEPS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooComplex;

#[derive(Default)]
pub struct Budget {
    pub spent: usize,
}

impl Budget {
    fn spend(&mut self, steps: usize) -> Result<(), TooComplex> {
        self.spent += steps;
        if self.spent <= MAX_STEPS { Ok(()) } else { Err(TooComplex) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    ForwardingLoop,
    InvocationLoop,
    PolicyEscape,
    Incompatible,
    TooComplex,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub harm: Harm,
    /// The rule's actions that cause the harm, one for each run.
    actions: Vec<Action>,
    witness: Option<Witness>,
}

impl From<TooComplex> for Problem {
    fn from(TooComplex: TooComplex) -> Self {
        Self { harm: Harm::TooComplex, actions: Vec::new(), witness: None }
    }
}

/// A function that some packet reaches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invocation {
    pub name: String,
    /// The only routers at which that happens, if the rule names them.
    pub at: Option<Vec<IpAddr>>,
}

#[derive(Default)]
pub struct Analysis {
    /// With none, the rule is safe.
    pub problems: Vec<Problem>,
    pub invocations: Vec<Invocation>,
    /// The indexes of the instructions that no packet reaches.
    unreached: Vec<usize>,
}

type FindWitness = fn(&Machine<'_>, &WitnessPath<'_>) -> Option<Witness>;

impl Analysis {
    /// Analyses a rule, without finding witnesses for its problems.
    pub fn of(tree: &Tree, budget: &mut Budget) -> Self {
        Self::with(tree, budget, |_, _| None)
    }

    pub fn with_witnesses(tree: &Tree, budget: &mut Budget) -> Self {
        Self::with(tree, budget, witness::find)
    }

    fn with(tree: &Tree, budget: &mut Budget, find: FindWitness) -> Self {
        let mut analysis = Self::default();
        let outcome = analysis.fill(tree, budget, find);
        analysis.problems.extend(outcome.err().map(Problem::from));
        analysis
    }

    fn fill(&mut self, tree: &Tree, budget: &mut Budget, find: FindWitness) -> Result<(), TooComplex> {
        let program = Program::new(tree);
        let partition = Partition::new(&[&program], &[])?;
        let whole = Machine::new(tree, &program, &partition)?;
        let (can_redirect, can_invoke) = (tree.destinations().len() > 1, tree.functions().next().is_some());
        if can_redirect || can_invoke {
            let machine = whole.sliced(&[]);
            let endings = machine.run(SymbolicState::default(), budget)?;
            self.invocations = invocations(tree, &machine, &endings);
            let mut add_problem = |harm, across_invoke, edges: Option<Vec<Edge>>| {
                let Some(edges) = edges else { return };
                let path = WitnessPath {
                    start: SymbolicState::default(),
                    edges: &edges,
                    across_invoke,
                    is_loop: harm != Harm::PolicyEscape,
                };
                self.problems.push(Problem {
                    harm,
                    actions: edges.iter().map(|edge| edge.action).collect(),
                    witness: find(&machine, &path),
                });
            };
            if can_redirect {
                add_problem(Harm::ForwardingLoop, Preserved::Packet, safety::forwarding_loop(&machine, budget)?);
            }
            if can_invoke {
                add_problem(Harm::InvocationLoop, Preserved::Router, safety::invocation_loop(&machine, budget)?);
            }
            if can_redirect {
                add_problem(Harm::PolicyEscape, Preserved::Address, safety::policy_escape(&machine, &endings, budget)?);
            }
        }
        let reached = whole.reached(budget)?;
        self.unreached = (0..program.instructions().len()).filter(|at| !reached.has(PRELUDE + at)).collect();
        Ok(())
    }
}

fn invocations(tree: &Tree, machine: &Machine<'_>, endings: &[Ending]) -> Vec<Invocation> {
    let mut names: Vec<_> = tree.functions().collect();
    names.sort_unstable();
    names.dedup();
    let invocation = |name: &str| {
        let action = Action::Invoke(Symbol::of(name));
        let states = endings.iter().filter(|ending| ending.action == action).map(|ending| &ending.symbolic);
        let intervals =
            states.fold(Intervals::EMPTY, |all, symbolic| all | machine.intervals_in(symbolic, Register::ADDRESS));
        let at = intervals.members().map(|index| machine.partition.point(index).map(|value| value.address())).collect();
        (!intervals.is_empty()).then(|| Invocation { name: name.into(), at })
    };
    names.into_iter().filter_map(invocation).collect()
}
