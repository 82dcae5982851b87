//! A symbolic state, which stands for many packets and routers: each attribute's possible values, and how they compare.
//!
//! A constraint is reported as unsatisfiable only if it really is. So the analysis over-approximates, and is sound.

use smallvec::{SmallVec, smallvec};

use super::partition::{Intervals, Partition};
use super::{Budget, TooComplex};
use crate::orderings::Orderings;
use crate::tree::{Field, MAX_FIELDS};

/// What holds a value: the packet's attributes, then the two below, then the router's other attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register(pub usize);

impl Register {
    /// The source with which the packet started. No rule sees it.
    pub const ORIGIN: Self = Self(MAX_FIELDS);
    pub const ADDRESS: Self = Self(MAX_FIELDS + 1);
    pub const FIRST_ATTRIBUTE: Self = Self(MAX_FIELDS + 2);
}

impl From<Field> for Register {
    fn from(field: Field) -> Self {
        Self(field.index())
    }
}

/// What is preserved from one run of a rule to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Preserved {
    Packet,
    /// The packet, and the router's address.
    Address,
    /// The packet, and all of the router's attributes.
    Router,
}

impl Preserved {
    pub const fn keeps(self, slot: Register) -> bool {
        match self {
            Self::Packet => slot.0 < Register::ADDRESS.0,
            Self::Address => slot.0 <= Register::ADDRESS.0,
            Self::Router => true,
        }
    }
}

/// A value that is not known. Slots that were copied from each other share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Unknown(pub u16);

/// The lesser unknown comes first.
pub type Relation = (Unknown, Unknown, Orderings);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct SymbolicState {
    /// A slot that has not been read or written is `None`, or past the end.
    slots: SmallVec<[Option<Unknown>; 20]>,
    intervals: SmallVec<[Intervals; 6]>,
    relations: SmallVec<[Relation; 2]>,
}

impl SymbolicState {
    pub fn in_slot(&self, slot: Register) -> Option<Unknown> {
        self.slots.get(slot.0).copied().flatten()
    }

    pub fn put(&mut self, slot: Register, unknown: Unknown) {
        self.slots.resize(self.slots.len().max(slot.0 + 1), None);
        self.slots[slot.0] = Some(unknown);
    }

    /// Gives the slot a new unknown.
    pub fn set(&mut self, slot: Register, intervals: Intervals) -> Unknown {
        let unknown = Unknown(self.intervals.len() as u16);
        self.intervals.push(intervals);
        self.put(slot, unknown);
        unknown
    }

    pub fn intervals(&self, unknown: Unknown) -> Intervals {
        self.intervals[usize::from(unknown.0)]
    }

    pub fn unknowns(&self) -> impl Iterator<Item = Unknown> + use<> {
        (0..self.intervals.len() as u16).map(Unknown)
    }

    pub fn relations(&self) -> &[Relation] {
        &self.relations
    }

    /// Adds a constraint, and returns whether the state is still satisfiable.
    pub fn narrow(
        &mut self,
        unknown: Unknown,
        intervals: Intervals,
        partition: &Partition,
        budget: &mut Budget,
    ) -> Result<bool, TooComplex> {
        let own = &mut self.intervals[usize::from(unknown.0)];
        *own = *own & intervals;
        Ok(!own.is_empty() && self.propagate(partition, budget)?)
    }

    /// Adds a constraint, and returns whether the state is still satisfiable.
    pub fn relate(
        &mut self,
        relation: Relation,
        partition: &Partition,
        budget: &mut Budget,
    ) -> Result<bool, TooComplex> {
        let mut pending: SmallVec<[Relation; 8]> = smallvec![relation];
        while let Some((left, right, orders)) = pending.pop() {
            budget.spend(self.relations.len())?;
            let (left, right, orders) = ordered(left, right, orders);
            let index = self.relations.iter().position(|other| (other.0, other.1) == (left, right));
            let old =
                if left == right { Orderings::EQUAL } else { index.map_or(Orderings::ANY, |it| self.relations[it].2) };
            let new = old & orders;
            if new == Orderings::NONE {
                return Ok(false);
            } else if new == old {
                continue;
            }
            index.map(|index| self.relations.swap_remove(index));
            for (one, other, between) in self.relations.iter().flat_map(|it| [*it, (it.1, it.0, it.2.reversed())]) {
                let onward = (one == right).then(|| (left, other, new.then(between)));
                let backward = (other == left).then(|| (one, right, between.then(new)));
                pending.extend(onward.into_iter().chain(backward).filter(|implied| implied.2 != Orderings::ANY));
            }
            self.relations.push((left, right, new));
        }
        self.propagate(partition, budget)
    }

    /// Removes the intervals that the relations rule out. Returns whether the state is still satisfiable.
    fn propagate(&mut self, partition: &Partition, budget: &mut Budget) -> Result<bool, TooComplex> {
        let mut has_changed = !self.relations.is_empty();
        while std::mem::take(&mut has_changed) {
            budget.spend(self.relations.len())?;
            for (one, other, orders) in self.relations.iter().flat_map(|it| [*it, (it.1, it.0, it.2.reversed())]) {
                let (old, compatible_with) = (self.intervals[usize::from(one.0)], self.intervals[usize::from(other.0)]);
                let new = old & partition.compatible_with(orders, compatible_with);
                if new.is_empty() {
                    return Ok(false);
                }
                (self.intervals[usize::from(one.0)], has_changed) = (new, has_changed || new != old);
            }
        }
        Ok(true)
    }

    /// Empties the slots that are not kept. Their unknowns stay.
    pub fn forget(&mut self, preserved: Preserved) {
        let kept = (0..self.slots.len()).take_while(|slot| preserved.keeps(Register(*slot))).count();
        self.slots.truncate(kept);
    }

    /// The preserved part, in a canonical form that equivalent states share. There are finitely many such forms.
    #[must_use]
    pub fn canonical(&self, preserved: Preserved, partition: &Partition) -> Self {
        let (mut symbolic, mut renamed) =
            (Self::default(), SmallVec::<[Option<Unknown>; 32]>::from_elem(None, self.intervals.len()));
        for slot in (0..self.slots.len()).map(Register).filter(|slot| preserved.keeps(*slot)) {
            let Some(old) = self.in_slot(slot) else { continue };
            match &mut renamed[usize::from(old.0)] {
                Some(new) => symbolic.put(slot, *new),
                // Its value is known exactly, so it needs no relations.
                None if partition.is_one_value(self.intervals(old)) => _ = symbolic.set(slot, self.intervals(old)),
                new => *new = Some(symbolic.set(slot, self.intervals(old))),
            }
        }
        let rename = |unknown: Unknown| renamed[usize::from(unknown.0)];
        let kept = |&(left, right, orders): &Relation| Some(ordered(rename(left)?, rename(right)?, orders));
        symbolic.relations = self.relations.iter().filter_map(kept).collect();
        symbolic.relations.sort_unstable_by_key(|relation| (relation.0, relation.1));
        symbolic
    }
}

fn ordered(left: Unknown, right: Unknown, orders: Orderings) -> Relation {
    if left <= right { (left, right, orders) } else { (right, left, orders.reversed()) }
}
