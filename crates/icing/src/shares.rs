//! Divides a table's capacity among ingress ports, then vnode prefixes, then vnodes, by dynamic thresholds.
//!
//! Each may grow until it holds a set multiple of what is still free at the level above. So one vnode alone gets a
//! little over half the table, and a greedy one leaves room for the others at every level.

use crate::policy::Policy;
use hashbrown::HashMap;
use waybill_wire::path::{Vnode, VnodePrefix};
use waybill_wire::port::PortId;

/// That multiple for a port, a prefix and a vnode. The prefix's is largest, since many routers have only one prefix.
const MULTIPLIERS: [usize; 3] = [3, 15, 3];

/// The port, prefix and vnode that an entry is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChargedTo {
    pub port: PortId,
    /// The length of the policy's longest prefix that contains the vnode.
    pub prefix_len: u8,
    pub vnode: Vnode,
}

impl ChargedTo {
    pub fn of(policy: &Policy, port: PortId, vnode: Vnode) -> Self {
        Self { port, prefix_len: policy.rule(vnode).map_or(0, |rule| policy[rule].prefix.bit_len()), vnode }
    }

    /// Keys for the port, the prefix and the vnode. Keys of different levels never collide.
    pub fn levels(self) -> [u64; 3] {
        let (port, first) = ((self.port.index() as u64) << 48, VnodePrefix::of(self.vnode, self.prefix_len).first());
        let prefix = port | u64::from(self.prefix_len) << 32;
        [port, prefix | 1 << 40 | u64::from(first.0), prefix | 2 << 40 | u64::from(self.vnode.0)]
    }
}

pub struct Shares {
    capacity: usize,
    used: usize,
    counts: HashMap<u64, usize>,
}

impl Shares {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, counts: HashMap::new() }
    }

    pub const fn used(&self) -> usize {
        self.used
    }

    pub const fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
    }

    pub fn has_room_for(&self, owner: ChargedTo) -> bool {
        let left = |above: usize, (level, multiplier): (u64, usize)| {
            (multiplier * above).saturating_sub(self.counts.get(&level).copied().unwrap_or(0)).div_ceil(multiplier + 1)
        };
        owner.levels().into_iter().zip(MULTIPLIERS).fold(self.capacity.saturating_sub(self.used), left) > 0
    }

    pub fn take(&mut self, owner: ChargedTo) {
        self.used += 1;
        owner.levels().into_iter().for_each(|level| *self.counts.entry(level).or_default() += 1);
    }

    pub fn give_back(&mut self, owner: ChargedTo) {
        self.used -= 1;
        for level in owner.levels() {
            match self.counts.get_mut(&level) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.counts.remove(&level)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greed_at_each_level_leaves_room_beside_it() {
        let mut shares = Shares::new(2560);
        let owner = |port, vnode| ChargedTo { port: PortId::from_index(port), prefix_len: 24, vnode: Vnode(vnode) };
        let mut fill = |owner| std::iter::from_fn(|| shares.has_room_for(owner).then(|| shares.take(owner))).count();
        assert_eq!(fill(owner(1, 0)), 2560 * 3 / 4 * 15 / 16 * 3 / 4);
        let neighbors: Vec<_> = (1..256).map(|vnode| fill(owner(1, vnode))).collect();
        assert!(neighbors[0] > 300 && neighbors[254] == 0, "{neighbors:?}");
        let [other_prefix, other_port] = [owner(1, 256), owner(2, 0)].map(&mut fill);
        assert!(other_prefix > 80 && other_port > 350, "{other_prefix} {other_port}");
        let used = shares.used();
        (0..1350).for_each(|_| shares.give_back(owner(1, 0)));
        assert!(shares.used() == used - 1350 && shares.has_room_for(owner(1, 0)));
    }
}
