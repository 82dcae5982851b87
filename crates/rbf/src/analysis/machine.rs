//! Symbolic execution: one run of a rule's instructions on a symbolic state of packets and routers.

use waybill_wire::flow::{TCP, UDP};

use super::bits::{Bits, CAPACITY};
use super::partition::{Intervals, Partition};
use super::symbolic::{Register, SymbolicState, Unknown};
use super::{Budget, TooComplex};
use crate::orderings::Orderings;
use crate::program::{Action, Instruction, Load, Program};
use crate::tree::{Field, MAX_FIELDS, Tree, Width};
use crate::value::{Symbol, Value};

/// The number of nodes before the first instruction's. They clear the ports if the protocol has none.
pub const PRELUDE: usize = 3;

/// One path through a rule: the nodes at which it took the second exit.
pub type Trace = Bits;

/// A test leaves by its first exit if it fails.
#[derive(Clone, Copy)]
enum Operation {
    Pass,
    Among(Register, Intervals),
    Relate(Register, Register, Orderings),
    Set(Register, Intervals),
    /// It takes the second exit if the value does not fit.
    Copy {
        from: Register,
        to: Register,
    },
    End(Action),
}

#[derive(Clone, Copy)]
struct Vertex {
    operation: Operation,
    exits: [usize; 2],
}

pub struct Ending {
    pub action: Action,
    pub trace: Trace,
    pub symbolic: SymbolicState,
}

#[derive(Clone)]
pub struct Machine<'a> {
    pub partition: &'a Partition,
    pub program: &'a Program,
    nodes: Vec<Vertex>,
    start: usize,
    /// What each packet attribute can hold.
    ranges: [Intervals; MAX_FIELDS],
    /// The router's attributes, in the order of their slots.
    pub attributes: Vec<Symbol>,
    /// The slots that matter.
    pub tracked: Bits,
    pub sets_ports: bool,
    /// The nodes that set the destination. They always leave by their second exit.
    redirections: Bits,
}

impl<'a> Machine<'a> {
    pub fn new(tree: &Tree, program: &'a Program, partition: &'a Partition) -> Result<Self, TooComplex> {
        let mut ranges = [partition.all(); MAX_FIELDS];
        tree.fields()
            .for_each(|(field, _)| ranges[field.index()] = partition.between([Value::ZERO, tree.width(field).max()]));
        let is_port =
            |it: &Instruction| matches!(it, Instruction::Set { field, .. } if tree.width(*field) == Width::Port);
        let sets_ports = program.instructions().iter().any(is_port);
        let (with_ports, zero) = (
            partition.interval_of(u64::from(TCP)) | partition.interval_of(u64::from(UDP)),
            partition.interval_of(Value::ZERO),
        );
        let mut nodes = Vec::with_capacity(PRELUDE + program.instructions().len() + 1);
        nodes.extend([
            Vertex { operation: Operation::Among(Field::PROTOCOL.into(), with_ports), exits: [1, PRELUDE] },
            Vertex { operation: Operation::Set(Field::SRC_PORT.into(), zero), exits: [2; 2] },
            Vertex { operation: Operation::Set(Field::DST_PORT.into(), zero), exits: [PRELUDE; 2] },
        ]);
        let start = if sets_ports { 0 } else { PRELUDE };
        let tracked = Bits::below(CAPACITY);
        let mut machine = Self {
            partition,
            program,
            nodes,
            start,
            ranges,
            attributes: Vec::new(),
            tracked,
            sets_ports,
            redirections: Bits::EMPTY,
        };
        for instruction in program.instructions().iter().chain([&Instruction::Drop]) {
            let (operation, skips) = machine.translate(*instruction);
            let exits = skips.map(|skip| machine.nodes.len() + 1 + usize::from(skip));
            if matches!(instruction, Instruction::Set { field: Field::DESTINATION, .. }) {
                machine.redirections = machine.redirections | Bits::only(machine.nodes.len());
            }
            machine.nodes.push(Vertex { operation, exits });
        }
        if machine.nodes.len() <= CAPACITY { Ok(machine) } else { Err(TooComplex) }
    }

    fn translate(&mut self, instruction: Instruction) -> (Operation, [u8; 2]) {
        let (partition, program) = (self.partition, self.program);
        let constant_test = |holds: bool, skips: [u8; 2]| (Operation::Pass, [skips[usize::from(holds)]; 2]);
        let among = |slot, orders, value: Value| {
            Operation::Among(slot, partition.compatible_with(orders, partition.interval_of(value)))
        };
        match instruction {
            Instruction::Compare { orders, left, right, skips } => match (self.slot_of(left), self.slot_of(right)) {
                (Ok(left), Ok(right)) => (Operation::Relate(left, right, orders), skips),
                (Ok(left), Err(right)) => (among(left, orders, right), skips),
                (Err(left), Ok(right)) => (among(right, orders.reversed(), left), skips),
                (Err(left), Err(right)) => constant_test(orders.hold(left, right), skips),
            },
            Instruction::Within { left, first, last, skips } => {
                let range @ [first, last] = [first, last].map(|index| program.constant(index));
                match self.slot_of(left) {
                    Ok(slot) => (Operation::Among(slot, partition.prefix(range)), skips),
                    Err(value) => constant_test(value.is_within(first, last), skips),
                }
            }
            Instruction::Set { field, value, max } => match self.slot_of(value) {
                Ok(from) => (Operation::Copy { from, to: field.into() }, [0; 2]),
                Err(value) => {
                    let value = program.value_of(max).map_or(value, |max| value.min(max));
                    (Operation::Set(field.into(), partition.interval_of(value)), [0; 2])
                }
            },
            Instruction::Skip(count) => (Operation::Pass, [count; 2]),
            Instruction::SendTo(index) => (Operation::End(Action::SendTo(program.constant(index).address())), [0; 2]),
            Instruction::Invoke(index) => (Operation::End(Action::Invoke(Symbol(program.constant(index).0))), [0; 2]),
            Instruction::Drop => (Operation::End(Action::Drop), [0; 2]),
        }
    }

    /// The slot that an input reads, or else its value if it is a constant.
    fn slot_of(&mut self, input: Load) -> Result<Register, Value> {
        match input {
            Load::Field(field) => Ok(field.into()),
            Load::RouterAddress => Ok(Register::ADDRESS),
            Load::Router(index) => {
                let name = Symbol(self.program.constant(index).0);
                let known = self.attributes.iter().position(|other| *other == name);
                self.attributes.extend(known.is_none().then_some(name));
                Ok(Register(Register::FIRST_ATTRIBUTE.0 + known.unwrap_or(self.attributes.len() - 1)))
            }
            Load::Constant(_) | Load::Small(_) => Err(self.program.value_of(input).unwrap_or_default()),
        }
    }

    /// A program slice: drops the work that affects no action and none of `wanted`, such as recording the route.
    #[must_use]
    pub fn sliced(&self, wanted: &[Field]) -> Self {
        let always =
            wanted.iter().map(|field| Register::from(*field)).chain([Field::DESTINATION.into(), Register::ADDRESS]);
        let mut tracked = always.fold(Bits::EMPTY, |all, slot| all | Bits::only(slot.0));
        // For each node, the first node from there on that is in the slice.
        let mut onward = vec![0; self.nodes.len()];
        loop {
            let before = tracked;
            for (at, Vertex { operation, exits }) in self.nodes.iter().enumerate().skip(self.start).rev() {
                let decides = || onward[exits[0]] != onward[exits[1]];
                let reads = match *operation {
                    Operation::End(_) => Some(Bits::EMPTY),
                    Operation::Set(to, _) if tracked.has(to.0) => Some(Bits::EMPTY),
                    Operation::Copy { from, to } if tracked.has(to.0) => Some(Bits::only(from.0)),
                    Operation::Among(slot, _) if decides() => Some(Bits::only(slot.0)),
                    Operation::Relate(left, right, _) if decides() => Some(Bits::only(left.0) | Bits::only(right.0)),
                    _ => None,
                };
                onward[at] = if reads.is_some() { at } else { onward[exits[0]] };
                tracked = tracked | reads.unwrap_or_default();
            }
            if tracked == before {
                break;
            }
        }
        let shortcut =
            |node: &Vertex| Vertex { exits: node.exits.map(|exit| *onward.get(exit).unwrap_or(&exit)), ..*node };
        Self { nodes: self.nodes.iter().map(shortcut).collect(), start: onward[self.start], tracked, ..self.clone() }
    }

    /// Whether the trace sets the destination, after which `router.address` may be another of the router's addresses.
    pub fn redirects(&self, trace: Trace) -> bool {
        !(trace & self.redirections).is_empty()
    }

    pub fn range(&self, slot: Register) -> Intervals {
        self.ranges.get(slot.0).copied().unwrap_or(self.partition.all())
    }

    pub fn unknown_in(&self, symbolic: &mut SymbolicState, slot: Register) -> Unknown {
        symbolic.in_slot(slot).unwrap_or_else(|| symbolic.set(slot, self.range(slot)))
    }

    pub fn intervals_in(&self, symbolic: &SymbolicState, slot: Register) -> Intervals {
        symbolic.in_slot(slot).map_or(self.range(slot), |unknown| symbolic.intervals(unknown))
    }

    /// The part of a state in which the slot has one of these values, if there is any.
    pub fn within(
        &self,
        mut symbolic: SymbolicState,
        slot: Register,
        intervals: Intervals,
        budget: &mut Budget,
    ) -> Result<Option<SymbolicState>, TooComplex> {
        let unknown = self.unknown_in(&mut symbolic, slot);
        Ok(symbolic.narrow(unknown, intervals, self.partition, budget)?.then_some(symbolic))
    }

    /// All the possible endings of one run.
    pub fn run(&self, symbolic: SymbolicState, budget: &mut Budget) -> Result<Vec<Ending>, TooComplex> {
        self.run_where(symbolic, budget, |_, _| true)
    }

    /// The state at the end of one trace, if any packet can take it.
    pub fn follow(
        &self,
        symbolic: SymbolicState,
        trace: Trace,
        budget: &mut Budget,
    ) -> Result<Option<SymbolicState>, TooComplex> {
        let endings = self.run_where(symbolic, budget, |at, so_far| so_far == trace & Bits::below(at))?;
        Ok(endings.into_iter().find(|ending| ending.trace == trace).map(|ending| ending.symbolic))
    }

    /// The nodes that some packet at some router reaches.
    pub fn reached(&self, budget: &mut Budget) -> Result<Bits, TooComplex> {
        let (mut ahead, mut reached) = (vec![Bits::EMPTY; self.nodes.len()], Bits::EMPTY);
        for (at, Vertex { operation, exits }) in self.nodes.iter().enumerate().rev() {
            let later =
                if matches!(operation, Operation::End(_)) { Bits::EMPTY } else { ahead[exits[0]] | ahead[exits[1]] };
            // The last node is the implicit drop.
            ahead[at] = if at + 1 == self.nodes.len() { later } else { later | Bits::only(at) };
        }
        let reaches_new = |at: usize, _| {
            let reaches_new = !ahead[at].is_within(reached);
            reached = reached | Bits::only(at);
            reaches_new
        };
        self.run_where(SymbolicState::default(), budget, reaches_new)?;
        Ok(reached)
    }

    /// `should_continue` is called at each node that is reached, with the trace so far.
    fn run_where(
        &self,
        symbolic: SymbolicState,
        budget: &mut Budget,
        mut should_continue: impl FnMut(usize, Trace) -> bool,
    ) -> Result<Vec<Ending>, TooComplex> {
        let (mut pending, mut endings) = (vec![(self.start, Trace::EMPTY, symbolic)], Vec::new());
        while let Some((at, trace, mut symbolic)) = pending.pop() {
            budget.spend(1)?;
            let Vertex { operation, exits } = self.nodes[at];
            if !should_continue(at, trace) {
                continue;
            } else if let Operation::End(action) = operation {
                if let Action::SendTo(address) = action {
                    symbolic.set(Field::DESTINATION.into(), self.partition.interval_of(address));
                }
                endings.push(Ending { action, trace, symbolic });
                continue;
            }
            let [first, second] = self.split(operation, symbolic, budget)?;
            let [first, second] = if self.redirections.has(at) { [second, first] } else { [first, second] };
            pending.extend(first.map(|symbolic| (exits[0], trace, symbolic)));
            pending.extend(second.map(|symbolic| (exits[1], trace | Bits::only(at), symbolic)));
        }
        Ok(endings)
    }

    /// The state that leaves a node by each exit.
    fn split(
        &self,
        operation: Operation,
        mut symbolic: SymbolicState,
        budget: &mut Budget,
    ) -> Result<[Option<SymbolicState>; 2], TooComplex> {
        match operation {
            Operation::Pass | Operation::End(_) => Ok([Some(symbolic), None]),
            Operation::Among(slot, intervals) => self.divide(symbolic, slot, intervals, budget),
            Operation::Relate(left, right, orders) => {
                let [left, right] = [left, right].map(|slot| self.unknown_in(&mut symbolic, slot));
                let mut part = |mut symbolic: SymbolicState, orders| {
                    Ok(symbolic.relate((left, right, orders), self.partition, budget)?.then_some(symbolic))
                };
                Ok([part(symbolic.clone(), !orders)?, part(symbolic, orders)?])
            }
            Operation::Set(slot, intervals) => {
                symbolic.set(slot, intervals);
                Ok([Some(symbolic), None])
            }
            Operation::Copy { from, to } => {
                let (value, range) = (self.unknown_in(&mut symbolic, from), self.range(to));
                let [mut fits, mut overflows] = self.divide(symbolic, from, self.partition.all() - range, budget)?;
                fits.iter_mut().for_each(|symbolic| symbolic.put(to, value));
                overflows
                    .iter_mut()
                    .for_each(|symbolic| _ = symbolic.set(to, Intervals::only(range.last().unwrap_or(0))));
                Ok([fits, overflows])
            }
        }
    }

    fn divide(
        &self,
        symbolic: SymbolicState,
        slot: Register,
        intervals: Intervals,
        budget: &mut Budget,
    ) -> Result<[Option<SymbolicState>; 2], TooComplex> {
        let own = self.intervals_in(&symbolic, slot);
        Ok(match ((own - intervals).is_empty(), (own & intervals).is_empty()) {
            (true, _) => [None, Some(symbolic)],
            (_, true) => [Some(symbolic), None],
            _ => [
                self.within(symbolic.clone(), slot, own - intervals, budget)?,
                self.within(symbolic, slot, intervals, budget)?,
            ],
        })
    }
}
