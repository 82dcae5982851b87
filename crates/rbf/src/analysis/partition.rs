//! A partition of all values into intervals, at a rule's constants. No test against a constant splits an interval.

use std::net::IpAddr;

use waybill_wire::flow::{TCP, UDP};

use super::TooComplex;
use super::bits::{Bits, CAPACITY};
use crate::orderings::Orderings;
use crate::program::{Instruction, Load, Program};
use crate::tree::Width;
use crate::value::Value;

/// A set of a partition's intervals, by index.
pub type Intervals = Bits;

pub struct Partition {
    /// The first value of each interval, in order, from 0.
    starts: Vec<Value>,
}

impl Partition {
    /// Each of `addresses` gets an interval to itself too.
    pub fn new(programs: &[&Program], addresses: &[IpAddr]) -> Result<Self, TooComplex> {
        let mut starts = Vec::with_capacity(64);
        let mut cut = |[first, last]: [Value; 2]| starts.extend([first, Value(last.0.wrapping_add(1))]);
        let fixed = [0, TCP, UDP].map(|number| Value(number.into()));
        let limits = [Width::Protocol, Width::Port, Width::Number].map(Width::max);
        let points = fixed.into_iter().chain(limits).chain(addresses.iter().map(|address| Value::from(*address)));
        points.for_each(|point| cut([point; 2]));
        cut(Value::IPV4_RANGE);
        for (program, instruction) in
            programs.iter().flat_map(|it| it.instructions().iter().map(move |each| (it, each)))
        {
            let inputs = match *instruction {
                Instruction::Compare { left, right, .. } => [Some(left), Some(right)],
                Instruction::Set { value, .. } => [Some(value), None],
                Instruction::SendTo(index) => [Some(Load::Constant(index)), None],
                Instruction::Within { first, last, .. } => {
                    cut([first, last].map(|index| program.constant(index)));
                    continue;
                }
                Instruction::Skip(_) | Instruction::Invoke(_) | Instruction::Drop => continue,
            };
            inputs.into_iter().filter_map(|input| program.value_of(input?)).for_each(|point| cut([point; 2]));
        }
        starts.sort_unstable();
        starts.dedup();
        if starts.len() <= CAPACITY { Ok(Self { starts }) } else { Err(TooComplex) }
    }

    pub fn all(&self) -> Intervals {
        Intervals::below(self.starts.len())
    }

    fn index_of(&self, value: Value) -> usize {
        self.starts.partition_point(|start| *start <= value) - 1
    }

    /// The interval that contains a value.
    pub fn interval_of(&self, value: impl Into<Value>) -> Intervals {
        Intervals::only(self.index_of(value.into()))
    }

    pub fn between(&self, [first, last]: [Value; 2]) -> Intervals {
        Intervals::below(self.index_of(last) + 1) - Intervals::below(self.index_of(first))
    }

    /// The intervals of a prefix, as [`Value::is_within`] defines it.
    pub fn prefix(&self, range @ [_, last]: [Value; 2]) -> Intervals {
        let (intervals, ipv4) = (self.between(range), self.between(Value::IPV4_RANGE));
        if last.is_ipv4() { intervals & (ipv4 | self.interval_of(Value::ZERO)) } else { intervals - ipv4 }
    }

    /// An interval's first and last value.
    pub fn bounds(&self, index: usize) -> [Value; 2] {
        [self.starts[index], Value(self.starts.get(index + 1).map_or(u128::MAX, |next| next.0 - 1))]
    }

    pub fn point(&self, index: usize) -> Option<Value> {
        let [first, last] = self.bounds(index);
        (first == last).then_some(first)
    }

    pub fn is_one_value(&self, intervals: Intervals) -> bool {
        intervals.first() == intervals.last() && intervals.first().and_then(|index| self.point(index)).is_some()
    }

    /// The intervals with a value that has one of these orderings to some value in `intervals`.
    pub fn compatible_with(&self, orders: Orderings, intervals: Intervals) -> Intervals {
        let Some((first, last)) = intervals.first().zip(intervals.last()) else { return Intervals::EMPTY };
        let is_wide = |index| usize::from(self.point(index).is_none());
        let parts = [
            (Orderings::LESS, Intervals::below(last + is_wide(last))),
            (Orderings::EQUAL, intervals),
            (Orderings::GREATER, self.all() - Intervals::below(first + 1 - is_wide(first))),
        ];
        parts.into_iter().filter(|(order, _)| orders.allows(*order)).fold(Intervals::EMPTY, |all, (_, part)| all | part)
    }
}
