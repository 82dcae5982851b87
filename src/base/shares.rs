//! Divides the places of a table among groups, and among the members of each, without fixed quotas.
//!
//! Each may grow until it holds three times what is still free above it. So one member alone gets a little over half
//! the table, and however many are greedy, a newcomer finds room.

use std::hash::Hash;

use hashbrown::HashMap;

const GREED: usize = 3;

pub struct Shares<G, M> {
    capacity: usize,
    used: usize,
    groups: HashMap<G, usize>,
    members: HashMap<(G, M), usize>,
}

impl<G: Copy + Eq + Hash, M: Copy + Eq + Hash> Shares<G, M> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, groups: HashMap::new(), members: HashMap::new() }
    }

    pub const fn used(&self) -> usize {
        self.used
    }

    pub const fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
    }

    pub fn has_room_for(&self, owner: (G, M)) -> bool {
        let [group, member] = [self.groups.get(&owner.0), self.members.get(&owner)].map(|it| it.copied().unwrap_or(0));
        let left_to_group = (GREED * self.capacity.saturating_sub(self.used)).saturating_sub(group) / (GREED + 1);
        member < GREED * left_to_group || member == 0 && group == 0 && self.used < self.capacity
    }

    pub fn take(&mut self, owner: (G, M)) {
        self.used += 1;
        *self.groups.entry(owner.0).or_default() += 1;
        *self.members.entry(owner).or_default() += 1;
    }

    pub fn give_back(&mut self, owner: (G, M)) {
        self.used -= 1;
        decrement(&mut self.groups, owner.0);
        decrement(&mut self.members, owner);
    }
}

fn decrement<K: Eq + Hash>(counts: &mut HashMap<K, usize>, key: K) {
    match counts.get_mut(&key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(shares: &mut Shares<u8, u8>, owner: (u8, u8)) -> usize {
        std::iter::from_fn(|| shares.has_room_for(owner).then(|| shares.take(owner))).count()
    }

    #[test]
    fn a_greedy_member_leaves_room_in_its_group_and_a_greedy_group_in_the_table() {
        let mut shares = Shares::new(1600);
        assert_eq!([(0, 0), (0, 1)].map(|owner| fill(&mut shares, owner)), [900, 225]);
        assert_eq!((2..=255).map(|member| fill(&mut shares, (0, member))).sum::<usize>(), 75);
        assert_eq!(fill(&mut shares, (1, 0)), 225);
        (0..900).for_each(|_| shares.give_back((0, 0)));
        assert!(shares.used() == 525 && shares.has_room_for((0, 0)));
    }
}
