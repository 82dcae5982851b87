//! One worker's counters. Only that worker writes them, and any thread may read them.

use std::sync::atomic::{AtomicU64, Ordering};

use super::element::Element;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::function::{FunctionId, MAX_FUNCTIONS};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// With one writer, this needs no locked instruction.
    #[inline]
    pub fn add(&self, count: usize) {
        self.0.store(self.0.load(Ordering::Relaxed).wrapping_add(count as u64), Ordering::Release);
    }

    #[inline]
    pub fn set(&self, value: usize) {
        self.0.store(value as u64, Ordering::Release);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}

/// Aligned, like [`Counters`], so that no two workers write the same cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct PortCounters {
    /// Every frame, hellos included.
    pub frames: Counter,
    pub hellos: Counter,
    pub sent: Counter,
    pub missed: Counter,
    dropped: ByReason,
}

struct ByReason([Counter; DropReason::ALL.len()]);

impl Default for ByReason {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl PortCounters {
    #[inline]
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped.0[reason as usize]
    }
}

#[derive(Default)]
pub struct ElementCounters {
    pub packets: Counter,
    pub dropped: Counter,
}

#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    ports: Box<[PortCounters]>,
    elements: [ElementCounters; Element::ALL.len()],
    pub cached_paths: Counter,
    pub cached_realms: Counter,
    pub parked: Counter,
    pub cached_rules: Counter,
    pub verified_rules: Counter,
    pub parked_for_signatures: Counter,
    functions: [ElementCounters; MAX_FUNCTIONS],
}

impl Counters {
    pub fn new(ports: usize) -> Self {
        Self { ports: std::iter::repeat_with(PortCounters::default).take(ports).collect(), ..Self::default() }
    }

    #[inline]
    pub fn port(&self, port: PortId) -> &PortCounters {
        &self.ports[port.index()]
    }

    pub fn function(&self, function: FunctionId) -> &ElementCounters {
        &self.functions[function.index()]
    }

    #[inline]
    pub fn element(&self, element: Element) -> &ElementCounters {
        &self.elements[element as usize]
    }
}
