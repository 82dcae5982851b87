//! A bounded queue whose users take turns, by deficit round robin. When it is full, the longest lane loses.

use std::collections::VecDeque;

/// The bytes that a lane earns in each turn.
const QUANTUM: usize = 1500;

struct Lane<K, T> {
    key: K,
    credit: usize,
    /// Never empty. Each has its length in bytes.
    items: VecDeque<(usize, T)>,
}

pub struct FairQueue<K, T> {
    lanes: VecDeque<Lane<K, T>>,
    /// The memory of lanes that have emptied.
    spare: Vec<VecDeque<(usize, T)>>,
    count: usize,
    capacity: usize,
}

impl<K: PartialEq, T> FairQueue<K, T> {
    pub const fn new(capacity: usize) -> Self {
        Self { lanes: VecDeque::new(), spare: Vec::new(), count: 0, capacity }
    }

    pub const fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Gives back the item that there is no room for, which may be another.
    pub fn push(&mut self, key: K, len: usize, item: T) -> Option<T> {
        let own = self.lanes.iter().position(|lane| lane.key == key);
        let mut evicted = None;
        if self.count == self.capacity {
            let own_count = own.map_or(0, |at| self.lanes[at].items.len());
            match self.lanes.iter_mut().max_by_key(|lane| lane.items.len()).filter(|it| it.items.len() > own_count + 1)
            {
                Some(longest) => evicted = longest.items.pop_back().map(|(_, item)| item),
                None => return Some(item),
            }
        }
        let own = own.unwrap_or_else(|| {
            self.lanes.push_back(Lane { key, credit: QUANTUM, items: self.spare.pop().unwrap_or_default() });
            self.lanes.len() - 1
        });
        self.lanes[own].items.push_back((len, item));
        self.count += usize::from(evicted.is_none());
        evicted
    }

    pub fn pop(&mut self) -> Option<T> {
        loop {
            let lane = self.lanes.front_mut()?;
            let Some(credit) = lane.credit.checked_sub(lane.items.front()?.0) else {
                lane.credit += QUANTUM;
                self.lanes.rotate_left(1);
                continue;
            };
            let (_, item) = lane.items.pop_front()?;
            (lane.credit, self.count) = (credit, self.count - 1);
            if lane.items.is_empty() {
                self.spare.extend(self.lanes.pop_front().map(|lane| lane.items));
            }
            return Some(item);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_flood_gets_no_more_bytes_than_a_user_of_small_packets() {
        let (mut queue, mut served) = (FairQueue::new(64), [0usize; 2]);
        for _ in 0..10_000 {
            (0..50).for_each(|_| _ = queue.push(0, 1400, (0, 1400)));
            (0..2).for_each(|_| _ = queue.push(1, 100, (1, 100)));
            queue.pop().into_iter().for_each(|(user, len)| served[user] += len);
        }
        assert!(served[0].abs_diff(served[1]) <= 2 * QUANTUM && served[1] > 100_000, "{served:?}");
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn each_item_comes_out_once_and_in_its_lanes_order(steps in prop::collection::vec((0u8..5, 1usize..9000), 0..300)) {
            let (mut queue, mut served, mut refused, mut offered) = (FairQueue::new(8), Vec::new(), Vec::new(), Vec::new());
            for (number, (key, len)) in steps.into_iter().enumerate() {
                if key == 0 {
                    served.extend(queue.pop());
                } else {
                    offered.push((key, number));
                    refused.extend(queue.push(key, len, (key, number)));
                }
                prop_assert!(offered.len() - served.len() - refused.len() <= 8);
            }
            served.extend(std::iter::from_fn(|| queue.pop()));
            served.sort_by_key(|(key, _)| *key);
            offered.retain(|item| !refused.contains(item));
            offered.sort();
            prop_assert_eq!(served, offered);
        }
    }
}
