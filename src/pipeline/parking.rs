//! Packets that wait for the slow path, in a queue for each path so that they keep their order.

use std::collections::{HashMap, VecDeque};

use super::batch::Parsed;
use crate::icing::cache::PathKey;

/// Both bounds are for one worker.
pub const MAX_PARKED_PACKETS: usize = 2048;
pub const MAX_PARKED_PATHS: usize = 1024;

#[derive(Default)]
pub struct Parking {
    queues: HashMap<PathKey, VecDeque<Parsed>>,
    packets: usize,
}

impl Parking {
    pub const fn count(&self) -> usize {
        self.packets
    }

    #[inline]
    pub fn is_waiting(&self, path: &PathKey) -> bool {
        self.packets > 0 && self.queues.contains_key(path)
    }

    pub fn has_room_for(&self, path: &PathKey) -> bool {
        self.packets < MAX_PARKED_PACKETS && (self.queues.len() < MAX_PARKED_PATHS || self.is_waiting(path))
    }

    pub fn park(&mut self, path: PathKey, packet: Parsed) {
        self.queues.entry(path).or_default().push_back(packet);
        self.packets += 1;
    }

    pub fn release(&mut self, path: &PathKey) -> VecDeque<Parsed> {
        let queue = self.queues.remove(path).unwrap_or_default();
        self.packets -= queue.len();
        queue
    }
}
