//! Finds an example of a problem: one packet and its routers, confirmed by running the real interpreter.

use std::net::{IpAddr, Ipv4Addr};

use waybill_wire::flow::{TCP, UDP};

use super::graph::Edge;
use super::machine::Machine;
use super::symbolic::{Preserved, Register, SymbolicState, Unknown};
use super::{Budget, TooComplex};
use crate::attributes::Fields;
use crate::orderings::Orderings;
use crate::program::{Action, Effect, RouterView};
use crate::tree::{Field, MAX_FIELDS};
use crate::value::{Symbol, Value};

/// A loop that swaps values between attributes repeats only after several laps.
const MAX_LAPS: usize = 4;
/// Examples for when any address will do. Both are reserved for documentation (RFC 5737).
const EXAMPLE_ROUTER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
pub const EXAMPLE_SENDER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witness {
    /// The attributes that matter. The others are 0.
    pub packet: Vec<(Field, Value)>,
    pub steps: Vec<Step>,
}

/// One run of the rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub router: WitnessRouter,
    pub action: Action,
    /// The index of the instruction that ended the run. `None` if it ran off the end of the rule.
    pub instruction: Option<usize>,
    pub changes: Vec<(Field, Value)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WitnessRouter {
    pub address: Value,
    /// The attributes that are not 0.
    pub attributes: Vec<(Symbol, Value)>,
}

impl RouterView for WitnessRouter {
    fn address(&self) -> Value {
        self.address
    }

    fn attribute(&self, name: Symbol) -> Value {
        self.attributes.iter().find(|(other, _)| *other == name).map_or(Value::ZERO, |(_, value)| *value)
    }
}

/// A path in a rule's graph, for which a witness is wanted.
pub struct WitnessPath<'a> {
    pub start: SymbolicState,
    pub edges: &'a [Edge],
    /// The minimum that must be preserved across an `invoke`.
    pub across_invoke: Preserved,
    /// Whether the packet must end as it began.
    pub is_loop: bool,
}

/// `None` if none is found. That is rare, and may mean that no packet takes the path.
pub fn find(machine: &Machine<'_>, path: &WitnessPath<'_>) -> Option<Witness> {
    let mut budget = Budget::default();
    let laps = 1..=if path.is_loop { MAX_LAPS } else { 1 };
    let mut attempts =
        [Preserved::Router, path.across_invoke].into_iter().flat_map(|it| laps.clone().map(move |laps| (it, laps)));
    attempts.find_map(|(preserved, laps)| {
        let edges = path.edges.repeat(laps);
        let unrolled = Unrolled::new(machine, path, &edges, preserved, &mut budget).ok()??;
        let values = unrolled.solve(machine, &mut budget)?;
        unrolled.run(machine, &edges, &values, path.is_loop)
    })
}

/// All the runs of a path, in one symbolic state.
struct Unrolled {
    symbolic: SymbolicState,
    packet: Vec<(Field, Unknown)>,
    routers: Vec<Vec<(Register, Unknown)>>,
    /// Preferred values, which make the example easier to read.
    hints: Vec<(Unknown, Value)>,
}

impl Unrolled {
    fn new(
        machine: &Machine<'_>,
        path: &WitnessPath<'_>,
        edges: &[Edge],
        across_invoke: Preserved,
        budget: &mut Budget,
    ) -> Result<Option<Self>, TooComplex> {
        let (mut symbolic, mut routers, mut hints) =
            (path.start.clone(), Vec::<Vec<(Register, Unknown)>>::new(), Vec::new());
        let fields = (0..MAX_FIELDS).filter(|slot| machine.tracked.has(*slot)).map(|slot| Field(slot as u8));
        let packet: Vec<_> = fields.map(|field| (field, machine.unknown_in(&mut symbolic, field.into()))).collect();
        let router_slots = (Register::ADDRESS.0..Register::FIRST_ATTRIBUTE.0 + machine.attributes.len()).map(Register);
        let mut last = edges.last().map(|edge| edge.action).filter(|_| path.is_loop);
        for (number, edge) in edges.iter().enumerate() {
            if number > 0 {
                symbolic.forget(if matches!(last, Some(Action::Invoke(_))) {
                    across_invoke
                } else {
                    Preserved::Packet
                });
            }
            let router: Vec<_> =
                router_slots.clone().map(|slot| (slot, machine.unknown_in(&mut symbolic, slot))).collect();
            if let Some(Action::SendTo(target)) = last.filter(|last| *last != edge.action) {
                hints.push((router[0].1, target.into()));
            }
            hints.push((router[0].1, EXAMPLE_ROUTER.into()));
            let Some(there) = machine.within(symbolic, Register::ADDRESS, edge.address, budget)? else {
                return Ok(None);
            };
            let Some(after) = machine.follow(there, edge.trace, budget)? else { return Ok(None) };
            (symbolic, last) = (after, Some(edge.action));
            if machine.redirects(edge.trace) {
                symbolic.set(Register::ADDRESS, machine.partition.all());
            }
            routers.push(router);
        }
        if path.is_loop && path.across_invoke == Preserved::Router {
            let now = machine.unknown_in(&mut symbolic, Register::ADDRESS);
            if !symbolic.relate((routers[0][0].1, now, Orderings::EQUAL), machine.partition, budget)? {
                return Ok(None);
            }
        }
        for (field, first) in &packet {
            let now = machine.unknown_in(&mut symbolic, (*field).into());
            if path.is_loop && !symbolic.relate((*first, now, Orderings::EQUAL), machine.partition, budget)? {
                return Ok(None);
            }
            let first_target = edges.iter().find_map(|edge| edge.action.target()).unwrap_or(EXAMPLE_ROUTER);
            hints.extend((*field == Field::SOURCE).then(|| (*first, EXAMPLE_SENDER.into())));
            hints.extend((*field == Field::DESTINATION).then(|| (*first, first_target.into())));
        }
        Ok(Some(Self { symbolic, packet, routers, hints }))
    }

    /// A value for each unknown, by backtracking.
    fn solve(&self, machine: &Machine<'_>, budget: &mut Budget) -> Option<Vec<Value>> {
        let candidates: Vec<_> = self.symbolic.unknowns().map(|unknown| self.candidates(machine, unknown)).collect();
        let (mut values, mut tried) = (Vec::new(), vec![0; candidates.len()]);
        while let Some(choices) = candidates.get(values.len()) {
            budget.spend(1).ok()?;
            let unknown = Unknown(values.len() as u16);
            let mut earlier = self.symbolic.relations().iter().filter(|relation| relation.1 == unknown).peekable();
            let Some(&value) = choices.get(tried[values.len()]) else {
                // Only an unknown that this one depends on is worth another try.
                earlier.peek()?;
                let is_related = |other: usize| self.symbolic.relations().iter().any(|it| usize::from(it.0.0) == other);
                let back = (0..values.len()).rfind(|other| is_related(*other))?;
                tried[back + 1..].fill(0);
                values.truncate(back);
                continue;
            };
            tried[values.len()] += 1;
            if earlier.all(|(other, _, orders)| orders.hold(values[usize::from(other.0)], value)) {
                values.push(value);
            }
        }
        Some(values)
    }

    fn candidates(&self, machine: &Machine<'_>, unknown: Unknown) -> Vec<Value> {
        let (intervals, relations) = (self.symbolic.intervals(unknown), self.symbolic.relations());
        let related = relations.iter().filter(|it| it.0 == unknown || it.1 == unknown);
        let is_near = |other: Unknown| other == unknown || related.clone().any(|it| it.0 == other || it.1 == other);
        let mut hints: Vec<_> = self.hints.iter().filter(|(other, _)| is_near(*other)).collect();
        hints.sort_by_key(|(other, _)| *other != unknown);
        let lowest = |index| {
            let [first, last] = machine.partition.bounds(index);
            (first.0..=last.0).take(2 + related.clone().count()).map(Value)
        };
        let mut plain: Vec<_> = intervals.members().flat_map(lowest).collect();
        if !hints.is_empty() {
            // Prefer addresses, but not those that end in 0, which look like networks.
            plain.sort_by_key(|value| (!value.looks_like_address(), value.0 as u8 == 0));
        }
        let fitting = hints
            .into_iter()
            .map(|(_, value)| *value)
            .filter(|it| machine.partition.interval_of(*it).is_within(intervals));
        fitting.chain(plain).collect()
    }

    /// `None` unless the interpreter does just what the path says.
    fn run(&self, machine: &Machine<'_>, edges: &[Edge], values: &[Value], is_loop: bool) -> Option<Witness> {
        let value = |unknown: &Unknown| values[usize::from(unknown.0)];
        let packet: Vec<_> = self.packet.iter().map(|(field, unknown)| (*field, value(unknown))).collect();
        let (mut fields, mut steps) = (Fields::default(), Vec::new());
        packet.iter().for_each(|(field, value)| fields[*field] = *value);
        for (edge, slots) in edges.iter().zip(&self.routers) {
            let named = machine.attributes.iter().zip(&slots[1..]).map(|(name, (_, unknown))| (*name, value(unknown)));
            let attributes = named.filter(|(_, value)| *value != Value::ZERO).collect();
            let (router, before, mut instruction) =
                (WitnessRouter { address: value(&slots[0].1), attributes }, fields.clone(), None);
            if machine.sets_ports && ![TCP, UDP].map(u128::from).contains(&fields[Field::PROTOCOL].0) {
                (fields[Field::SRC_PORT], fields[Field::DST_PORT]) = Default::default();
            }
            let record_end = |at, effect| instruction = (effect == Effect::Ended).then_some(at);
            let action =
                Some(machine.program.run_traced(&mut fields, &router, record_end)).filter(|it| *it == edge.action)?;
            let is_reported = |field: &Field| *field != Field::DESTINATION || action.target().is_none();
            let changed =
                packet.iter().map(|(field, _)| *field).filter(|it| fields[*it] != before[*it]).filter(is_reported);
            steps.push(Step { router, action, instruction, changes: changed.map(|it| (it, fields[it])).collect() });
        }
        (!is_loop || packet.iter().all(|(field, value)| fields[*field] == *value)).then_some(Witness { packet, steps })
    }
}
