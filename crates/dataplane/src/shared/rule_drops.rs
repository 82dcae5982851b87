//! One function's drops, by its rule and the sending realm.

use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashMap;
use waybill_wire::path::RealmId;

/// For each worker. Any more count together.
const MAX_ENTRIES: usize = 256;
const OTHERS: &str = "other rules and senders";

pub type DropKey = (Arc<str>, Option<RealmId>);

/// Each worker has its own lock, which only a reader of the status contends for.
pub struct RuleDropCounts {
    workers: Box<[Mutex<HashMap<DropKey, u64>>]>,
    others: Arc<str>,
}

impl RuleDropCounts {
    pub fn new(workers: usize) -> Self {
        Self { workers: (0..workers).map(|_| Mutex::default()).collect(), others: OTHERS.into() }
    }

    pub fn add(&self, worker: usize, key: DropKey, packets: usize) {
        let mut counts = self.workers[worker].lock().unwrap_or_else(PoisonError::into_inner);
        let has_room = counts.len() < MAX_ENTRIES || counts.contains_key(&key);
        *counts.entry(if has_room { key } else { (Arc::clone(&self.others), None) }).or_default() += packets as u64;
    }

    pub fn sums(&self) -> HashMap<DropKey, u64> {
        let mut sums = HashMap::new();
        for counts in &self.workers {
            let counts = counts.lock().unwrap_or_else(PoisonError::into_inner).clone();
            counts.into_iter().for_each(|(key, count)| *sums.entry(key).or_default() += count);
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_rules_take_bounded_room_and_lose_no_count() {
        let counts = RuleDropCounts::new(2);
        (0..2000).for_each(|number| counts.add(number % 2, ((number / 2).to_string().into(), None), 1));
        let sums = counts.sums();
        assert_eq!((sums.len(), sums[&("0".into(), None)], sums.values().sum::<u64>()), (MAX_ENTRIES + 1, 2, 2000));
    }
}
