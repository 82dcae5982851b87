//! The interpreter, and the flat form of a checked rule that it runs.
//!
//! A jump is a count of instructions to skip, so a run takes each at most once. It sees only the
//! attributes that it is handed, never the packet.

use std::net::IpAddr;

use super::attributes::Fields;
pub use super::attributes::RouterView;
use super::language::printer;
use super::tree::{Condition, Field, MAX_FIELDS, Operand, Statement, Statements, Tree};
use super::value::{Symbol, Value};
use crate::orderings::Orderings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Drop,
    SendTo(IpAddr),
    Invoke(Symbol),
}

impl Action {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Drop => "drop",
            Self::SendTo(_) => "sendto",
            Self::Invoke(_) => "invoke",
        }
    }

    pub const fn target(self) -> Option<IpAddr> {
        if let Self::SendTo(address) = self { Some(address) } else { None }
    }
}

/// What one instruction did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The left operand's value, and the outcome.
    Tested(Value, bool),
    Stored(Value),
    Ended,
}

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub(super) enum Load {
    Field(Field),
    Constant(u8),
    Small(u8),
    RouterAddress,
    /// A router attribute, whose symbol is the constant at this index.
    Router(u8),
}

/// A test skips `skips[0]` instructions if it fails, and `skips[1]` if it holds.
///
/// `repr(u8)` gives it its own tag, which is quicker to read than one packed into an `Load`'s.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub(super) enum Instruction {
    Compare { orders: Orderings, left: Load, right: Load, skips: [u8; 2] },
    Within { left: Load, first: u8, last: u8, skips: [u8; 2] },
    Set { field: Field, value: Load, max: Load },
    Skip(u8),
    SendTo(u8),
    Invoke(u8),
    Drop,
}

/// Where an instruction comes from.
pub struct SourceLine {
    pub source: String,
    /// The index of its statement in the tree. The jump past an `else` has none.
    pub statement: Option<usize>,
}

#[derive(Debug)]
pub struct Program {
    instructions: Box<[Instruction]>,
    constants: Box<[Value]>,
    /// Whether it can change any attribute but the destination.
    pub has_stores: bool,
}

impl Program {
    /// The tree must be one whose bytecode fits, so that every count here fits a byte.
    pub fn new(tree: &Tree) -> Self {
        Builder::build(tree, None).0
    }

    /// Also gives the source of each instruction.
    pub fn with_listing(tree: &Tree) -> (Self, Vec<SourceLine>) {
        Builder::build(tree, Some(Vec::new()))
    }

    pub(super) fn instructions(&self) -> &[Instruction] {
        &self.instructions
    }

    #[inline(always)]
    pub(super) fn constant(&self, index: u8) -> Value {
        self.constants.get(usize::from(index)).copied().unwrap_or_default()
    }

    /// The input's value, if it is a constant.
    pub(super) fn value_of(&self, input: Load) -> Option<Value> {
        match input {
            Load::Constant(index) => Some(self.constant(index)),
            Load::Small(number) => Some(Value(number.into())),
            Load::Field(_) | Load::RouterAddress | Load::Router(_) => None,
        }
    }

    #[inline(always)]
    fn read(&self, input: Load, fields: &Fields, router: &impl RouterView) -> Value {
        match input {
            Load::Field(field) => fields[field],
            Load::Constant(index) => self.constant(index),
            Load::Small(number) => Value(number.into()),
            Load::RouterAddress => router.address(),
            Load::Router(index) => router.attribute(Symbol(self.constant(index).0)),
        }
    }

    /// What [`Self::run`] reads, for prefetching.
    #[inline]
    pub fn memory(&self) -> (&[impl Sized], &[Value]) {
        (&self.instructions, &self.constants)
    }

    #[inline(always)]
    pub fn run(&self, fields: &mut Fields, router: &impl RouterView) -> Action {
        self.run_traced(fields, router, |_, _| {})
    }

    /// `trace` is called with the index and the effect of each instruction but the jumps.
    #[inline(always)]
    pub fn run_traced(
        &self,
        fields: &mut Fields,
        router: &impl RouterView,
        mut trace: impl FnMut(usize, Effect),
    ) -> Action {
        let constant = |index: u8| self.constant(index);
        let mut at = 0;
        while let Some(&instruction) = self.instructions.get(at) {
            let mut tested = |left, holds: bool, skips: [u8; 2]| {
                trace(at, Effect::Tested(left, holds));
                skips[usize::from(holds)]
            };
            let skip = match instruction {
                Instruction::Compare { orders, left, right, skips } => {
                    let left = self.read(left, fields, router);
                    tested(left, orders.hold(left, self.read(right, fields, router)), skips)
                }
                Instruction::Within { left, first, last, skips } => {
                    let left = self.read(left, fields, router);
                    tested(left, left.is_within(constant(first), constant(last)), skips)
                }
                Instruction::Set { field, value, max } => {
                    fields[field] = self.read(value, fields, router).min(self.read(max, fields, router));
                    trace(at, Effect::Stored(fields[field]));
                    0
                }
                Instruction::Skip(count) => count,
                Instruction::SendTo(index) => {
                    trace(at, Effect::Ended);
                    fields[Field::DESTINATION] = constant(index);
                    return Action::SendTo(constant(index).address());
                }
                Instruction::Invoke(index) => {
                    trace(at, Effect::Ended);
                    return Action::Invoke(Symbol(constant(index).0));
                }
                Instruction::Drop => {
                    trace(at, Effect::Ended);
                    break;
                }
            };
            at += 1 + usize::from(skip);
        }
        Action::Drop
    }
}

/// Works from the last instruction to the first, so that every jump's target is already in place.
struct Builder<'a> {
    tree: &'a Tree,
    reversed: Vec<Instruction>,
    constants: Vec<Value>,
    listing: Option<Vec<SourceLine>>,
}

/// An instruction's position, counted from the end of the program.
type Offset = usize;

impl<'a> Builder<'a> {
    fn build(tree: &'a Tree, listing: Option<Vec<SourceLine>>) -> (Program, Vec<SourceLine>) {
        let (reversed, constants) = (Vec::with_capacity(2 * MAX_FIELDS), Vec::with_capacity(MAX_FIELDS));
        let mut builder = Self { tree, reversed, constants, listing };
        builder.block(&tree.body);
        let has_stores = builder.reversed.iter().any(|it| matches!(it, Instruction::Set { .. }));
        let (instructions, constants) = (builder.reversed.into_iter().rev().collect(), builder.constants.into());
        (Program { instructions, constants, has_stores }, builder.listing.into_iter().flatten().rev().collect())
    }

    const fn here(&self) -> Offset {
        self.reversed.len()
    }

    const fn skip_to(&self, label: Offset) -> u8 {
        (self.here() - label) as u8
    }

    fn push(&mut self, instruction: Instruction, of: Option<&Statement>, source: impl FnOnce(&Tree) -> String) {
        self.reversed.push(instruction);
        if let Some(listing) = &mut self.listing {
            let statement = of.and_then(|of| self.tree.statements().position(|other| std::ptr::eq(other, of)));
            listing.push(SourceLine { source: source(self.tree), statement });
        }
    }

    fn block(&mut self, block: &Statements) {
        for statement in block.iter().rev() {
            let instruction = match statement {
                Statement::Drop => Instruction::Drop,
                Statement::SendTo(address) => Instruction::SendTo(self.constant((*address).into())),
                Statement::Invoke(name) => Instruction::Invoke(self.constant(Value(Symbol::of(name).0))),
                Statement::Set(field, value) => {
                    let value = self.input(value);
                    let max = match value {
                        Load::Small(_) => value,
                        _ => Load::Constant(self.constant(self.tree.width(*field).max())),
                    };
                    Instruction::Set { field: *field, value, max }
                }
                Statement::If(condition, then, otherwise) => {
                    self.conditional(statement, condition, [then, otherwise]);
                    continue;
                }
            };
            self.push(instruction, Some(statement), |tree| printer::statement(tree, statement));
        }
    }

    fn conditional(&mut self, of: &Statement, condition: &Condition, [then, otherwise]: [&Statements; 2]) {
        let end = self.here();
        self.block(otherwise);
        let if_false = self.here();
        if if_false != end && matches!(then.last(), Some(Statement::Set(..) | Statement::If(..))) {
            self.push(Instruction::Skip(self.skip_to(end)), None, |_| String::new());
        }
        self.block(then);
        self.condition(of, condition, [if_false, self.here()]);
    }

    fn condition(&mut self, of: &Statement, condition: &Condition, [if_false, if_true]: [Offset; 2]) {
        let skips = [self.skip_to(if_false), self.skip_to(if_true)];
        let instruction = match condition {
            Condition::Compare(comparison, left, right) => Instruction::Compare {
                orders: Orderings::of(*comparison),
                left: self.input(left),
                right: self.input(right),
                skips,
            },
            Condition::In(left, prefix) => {
                let [first, last] = Value::range_of(*prefix).map(|value| self.constant(value));
                Instruction::Within { left: self.input(left), first, last, skips }
            }
            Condition::Not(inner) => return self.condition(of, inner, [if_true, if_false]),
            Condition::And(both) => {
                self.condition(of, &both[1], [if_false, if_true]);
                return self.condition(of, &both[0], [if_false, self.here()]);
            }
            Condition::Or(both) => {
                self.condition(of, &both[1], [if_false, if_true]);
                return self.condition(of, &both[0], [self.here(), if_true]);
            }
        };
        self.push(instruction, Some(of), |tree| printer::condition(tree, condition));
    }

    fn input(&mut self, operand: &Operand) -> Load {
        match operand {
            Operand::Packet(field) => Load::Field(*field),
            Operand::RouterAddress => Load::RouterAddress,
            Operand::Router(name) => Load::Router(self.constant(Value(Symbol::of(name).0))),
            Operand::Number(small @ ..=0xff) => Load::Small(*small as u8),
            Operand::Number(number) => Load::Constant(self.constant((*number).into())),
            Operand::Address(address) => Load::Constant(self.constant((*address).into())),
        }
    }

    fn constant(&mut self, value: Value) -> u8 {
        let index = self.constants.iter().position(|other| *other == value).unwrap_or(self.constants.len());
        if index == self.constants.len() {
            self.constants.push(value);
        }
        index as u8
    }
}
