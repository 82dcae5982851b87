//! Packets that wait for the slow path, in a queue for each path or flow so that they keep their order.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

/// Both bounds are for one worker's ICING packets.
pub const MAX_PARKED_PACKETS: usize = 2048;
pub const MAX_PARKED_PATHS: usize = 1024;

pub struct Parking<K, T> {
    queues: HashMap<K, VecDeque<T>>,
    packets: usize,
    max_packets: usize,
    max_queues: usize,
}

impl<K: Eq + Hash, T> Parking<K, T> {
    pub fn new(max_packets: usize, max_queues: usize) -> Self {
        Self { queues: HashMap::new(), packets: 0, max_packets, max_queues }
    }

    pub const fn count(&self) -> usize {
        self.packets
    }

    #[inline]
    pub fn is_waiting(&self, key: &K) -> bool {
        self.packets > 0 && self.queues.contains_key(key)
    }

    pub fn has_room_for(&self, key: &K) -> bool {
        self.packets < self.max_packets && (self.queues.len() < self.max_queues || self.is_waiting(key))
    }

    pub fn park(&mut self, key: K, packet: T) {
        self.queues.entry(key).or_default().push_back(packet);
        self.packets += 1;
    }

    pub fn release(&mut self, key: &K) -> VecDeque<T> {
        let queue = self.queues.remove(key).unwrap_or_default();
        self.packets -= queue.len();
        queue
    }
}
