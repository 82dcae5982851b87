//! Numbers for a router's ports, and sets of them.

use std::ops::{BitAnd, BitOr};
use std::sync::atomic::{AtomicU64, Ordering};

use smallvec::SmallVec;

/// The most ports in one router, besides the local one.
pub const MAX_PORTS: usize = 1023;

/// The length of a table that is indexed by port.
pub const PORT_SLOTS: usize = MAX_PORTS + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    In = 1,
    Out = 2,
}

/// Zero is the local port. The configuration's ports follow in their order, and keep their numbers over a reload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PortId(u16);

impl PortId {
    /// This realm's own gateway and services.
    pub const LOCAL: Self = Self(0);

    /// The port of all guests, on a router that has groups. Other routers may use this number for a link.
    pub const GUESTS: Self = Self(MAX_PORTS as u16);

    /// Every port number in order, the local one first.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..=MAX_PORTS as u16).map(Self)
    }

    /// The numbers of the ports that lead to neighbours, in order.
    pub fn links() -> impl Iterator<Item = Self> {
        Self::all().skip(1)
    }

    /// The reverse of [`Self::index`].
    #[inline]
    pub const fn from_index(index: usize) -> Self {
        Self((index % PORT_SLOTS) as u16)
    }

    #[inline]
    pub const fn index(self) -> usize {
        // The modulo changes nothing, but lets the compiler drop the bounds check on tables of ports.
        self.0 as usize % PORT_SLOTS
    }
}

const WORDS: usize = PORT_SLOTS / 64;

/// Any of the ports. It is too large to combine for each packet, or to keep for each path: see [`PortList`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PortSet([u64; WORDS]);

/// A port's word in a set, and its bit there.
#[inline]
const fn place(port: PortId) -> (usize, u64) {
    (port.index() / 64, 1 << (port.index() % 64))
}

impl PortSet {
    pub const EMPTY: Self = Self([0; WORDS]);

    pub const fn only(port: PortId) -> Self {
        let mut set = Self::EMPTY;
        set.set(port, true);
        set
    }

    #[inline]
    pub const fn set(&mut self, port: PortId, is_member: bool) {
        let (word, bit) = place(port);
        self.0[word] = if is_member { self.0[word] | bit } else { self.0[word] & !bit };
    }

    #[inline]
    pub const fn contains(&self, port: PortId) -> bool {
        let (word, bit) = place(port);
        self.0[word] & bit != 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, BitOr::bitor) == 0
    }

    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    pub fn iter(self) -> impl Iterator<Item = PortId> {
        self.0.into_iter().zip((0..).step_by(64)).flat_map(|(mut bits, first): (u64, u16)| {
            std::iter::from_fn(move || {
                (bits != 0).then(|| PortId(first + bits.trailing_zeros() as u16)).inspect(|_| bits &= bits - 1)
            })
        })
    }

    /// The member with the lowest number.
    pub fn first(self) -> Option<PortId> {
        self.iter().next()
    }
}

/// A set that any thread may change or read.
#[derive(Default)]
pub struct SharedPortSet([AtomicU64; WORDS]);

impl SharedPortSet {
    pub fn get(&self) -> PortSet {
        PortSet(self.0.each_ref().map(|word| word.load(Ordering::Relaxed)))
    }

    #[inline]
    pub fn contains(&self, port: PortId) -> bool {
        let (word, bit) = place(port);
        self.0[word].load(Ordering::Relaxed) & bit != 0
    }

    pub fn set(&self, port: PortId, is_member: bool) {
        let (word, bit) = place(port);
        if is_member {
            self.0[word].fetch_or(bit, Ordering::Relaxed);
        } else {
            self.0[word].fetch_and(!bit, Ordering::Relaxed);
        }
    }
}

impl BitAnd for PortSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }
}

impl BitOr for PortSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }
}

impl FromIterator<PortId> for PortSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> Self {
        let mut set = Self::EMPTY;
        ports.into_iter().for_each(|port| set.set(port, true));
        set
    }
}

/// A few ports in the order of their numbers, such as those to one neighbour.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PortList(SmallVec<[PortId; 8]>);

impl PortList {
    pub fn only(port: PortId) -> Self {
        Self(SmallVec::from_slice(&[port]))
    }

    #[inline]
    pub fn contains(&self, port: PortId) -> bool {
        self.iter().any(|other| other == port)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = PortId> + Clone {
        self.0.iter().copied()
    }
}

impl From<PortSet> for PortList {
    fn from(set: PortSet) -> Self {
        Self(set.iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(64))]

        #[test]
        fn a_set_of_ports_acts_as_a_set_of_numbers(sets in [0; 2].map(|_| prop::collection::btree_set(0..PORT_SLOTS, 0..300))) {
            let [one, two] = sets.each_ref().map(|set| set.iter().copied().map(PortId::from_index).collect::<PortSet>());
            let numbers = |set: PortSet| PortList::from(set).iter().map(PortId::index).collect::<Vec<_>>();
            let expected: [BTreeSet<_>; 3] = [&sets[0] & &sets[1], &sets[0] | &sets[1], &sets[0] - &sets[1]];
            prop_assert_eq!([one & two, one | two, one.without(two)].map(numbers), expected.map(Vec::from_iter));
            prop_assert!(PortId::all().all(|port| one.contains(port) == sets[0].contains(&port.index())));
        }
    }
}
