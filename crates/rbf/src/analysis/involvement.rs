//! What a rule asks of one waypoint or function: whose packets it gets, and where it must send them.

use std::net::IpAddr;

use ipnet::IpNet;

use super::graph::Graph;
use super::machine::Machine;
use super::partition::{Intervals, Partition};
use super::symbolic::{Preserved, Register, SymbolicState};
use super::witness::EXAMPLE_SENDER;
use super::{Budget, TooComplex};
use crate::program::{Action, Program};
use crate::tree::{Field, Tree};
use crate::value::{Symbol, Value};

pub struct Involvement {
    /// The ranges of original source addresses of the packets that reach the party. Each is of one family.
    sources: Vec<[Value; 2]>,
    pub next: Vec<IpAddr>,
}

impl Involvement {
    /// For the party that has these addresses, and owns these functions wherever they run.
    pub fn of(
        tree: &Tree,
        addresses: &[IpAddr],
        functions: &[Symbol],
        budget: &mut Budget,
    ) -> Result<Self, TooComplex> {
        let program = Program::new(tree);
        let partition = Partition::new(&[&program], addresses)?;
        let machine = Machine::new(tree, &program, &partition)?.sliced(&[Field::SOURCE]);
        let own = addresses.iter().fold(Intervals::EMPTY, |all, address| all | partition.interval_of(*address));
        let mut anyone = SymbolicState::default();
        let source = machine.unknown_in(&mut anyone, Field::SOURCE.into());
        anyone.put(Register::ORIGIN, source);
        let graph = Graph::across_routers(&machine, vec![anyone], budget)?;

        let (mut sources, mut next, mut handled) = (Intervals::EMPTY, Vec::new(), Vec::new());
        for edge in graph.edges() {
            let (is_only_here, after) = (edge.address.is_within(own), &graph.0[edge.to].symbolic);
            let handled_at = match edge.action {
                Action::SendTo(target) if addresses.contains(&target) => Some(partition.interval_of(target)),
                Action::Invoke(name) if is_only_here || functions.contains(&name) => {
                    Some(if machine.redirects(edge.trace) { partition.all() } else { edge.address })
                }
                Action::SendTo(_) if is_only_here => None,
                _ => continue,
            };
            sources = sources | machine.intervals_in(after, Register::ORIGIN);
            next.extend(edge.action.target());
            if let Some(address) = handled_at.filter(|address| !handled.contains(&(edge.to, *address))) {
                budget.spend(handled.len() / 16)?;
                handled.push((edge.to, address));
            }
        }
        let root = |&(state, address): &(usize, Intervals)| {
            let mut symbolic = graph.0[state].symbolic.clone();
            symbolic.set(Register::ADDRESS, address);
            symbolic
        };
        let onward =
            Graph::explore(&machine, handled.iter().map(root).collect(), Preserved::Address, partition.all(), budget)?;
        next.extend(onward.edges().filter_map(|edge| edge.action.target()));
        next.retain(|target| !addresses.contains(target));
        next.sort_unstable();
        next.dedup();
        let sources = (sources - own - partition.interval_of(Value::ZERO))
            .members()
            .map(|index| partition.bounds(index))
            .collect();
        Ok(Self { sources, next })
    }

    /// A source that none of these prefixes holds, if there is one.
    pub fn source_outside(&self, allowed: &[IpNet]) -> Option<IpAddr> {
        let end_of_prefix = |value: Value| {
            let ranges = allowed.iter().map(|prefix| Value::range_of(*prefix));
            ranges.filter(|[first, last]| value.is_within(*first, *last)).map(|[_, last]| last).max()
        };
        let first_outside = |&[mut value, last]: &[Value; 2]| loop {
            match end_of_prefix(value) {
                None => return Some(value),
                Some(end) if end >= last => return None,
                Some(end) => value = Value(end.0 + 1),
            }
        };
        let example = Value::from(EXAMPLE_SENDER);
        let has_example = self.sources.iter().any(|[first, last]| (*first..=*last).contains(&example));
        let ranges = has_example.then_some([example; 2]).into_iter().chain(self.sources.iter().copied());
        ranges.filter_map(|range| first_outside(&range)).min_by_key(|value| !value.is_ipv4()).map(Value::address)
    }
}
