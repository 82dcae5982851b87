//! One worker's counters. Only that worker writes them, and any thread may read them.

use std::sync::atomic::{AtomicU64, Ordering};

use waybill_functions::{FUNCTION_SLOTS, FunctionId};
use waybill_icing::cache::Account;
use waybill_reservations::booking::Reserved;
use waybill_wire::drop::DropReason;
use waybill_wire::port::{PORT_SLOTS, PortId};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// With one writer, this needs no locked instruction.
    #[inline]
    pub fn add(&self, count: usize) {
        self.0.store(self.0.load(Ordering::Relaxed).wrapping_add(count as u64), Ordering::Release);
    }

    #[inline]
    pub fn subtract(&self, count: usize) {
        self.add(count.wrapping_neg());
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
    pub received: Counter,
    /// Like `sent_bytes`, without Ethernet headers.
    pub received_bytes: Counter,
    pub sent: Counter,
    pub sent_bytes: Counter,
    pub missed: Counter,
    /// It leaves out the shaper's queue, which all workers share.
    pub queued: Counter,
    dropped: ByReason,
}

struct ByReason([Counter; DropReason::ALL.len()]);

impl Default for ByReason {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl PortCounters {
    pub fn is_untouched(&self) -> bool {
        [&self.received, &self.sent, &self.missed, &self.queued].iter().all(|counter| counter.get() == 0)
            && self.dropped.0.iter().all(|counter| counter.get() == 0)
    }

    #[inline]
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped.0[reason as usize]
    }
}

pub const MAX_ELEMENTS: usize = 64;

/// An element's place in the graph.
#[derive(Clone, Copy, Default)]
pub struct ElementId(pub u8);

#[derive(Default)]
pub struct ElementCounters {
    pub packets: Counter,
    pub dropped: Counter,
}

#[derive(Default)]
pub struct FunctionCounters {
    pub packets: Counter,
    pub dropped: Counter,
    pub queued: Counter,
    pub missed: Counter,
}

/// How many vnodes a worker counts separately. Any more are counted together in the first account.
pub const ACCOUNTS: usize = 1024;

#[derive(Default)]
pub struct VnodeCounters {
    pub vnode: Counter,
    pub while_draining: Counter,
    pub packets: Counter,
    pub bytes: Counter,
}

/// An array that is longer than `Default` allows.
struct CounterArray<T, const N: usize>(Box<[T; N]>);

impl<T: Default, const N: usize> Default for CounterArray<T, N> {
    fn default() -> Self {
        let items: Box<[T]> = std::iter::repeat_with(T::default).take(N).collect();
        Self(items.try_into().unwrap_or_else(|_| unreachable!("it has N items")))
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    ports: CounterArray<PortCounters, PORT_SLOTS>,
    vnodes: CounterArray<VnodeCounters, ACCOUNTS>,
    /// Kept apart from `vnodes`, which every packet touches, so that those stay dense in the cache.
    vnode_drops: CounterArray<ByReason, ACCOUNTS>,
    /// The highest account in use.
    pub last_account: Counter,
    pub tracked_paths: Counter,
    /// Errors and answers to probes that this router has written.
    pub reports: Counter,
    /// Packets on reserved paths, within their rates and beyond them.
    pub reserved: Counter,
    pub excess: Counter,
    elements: CounterArray<ElementCounters, MAX_ELEMENTS>,
    pub cached_paths: Counter,
    pub cached_realms: Counter,
    pub parked: Counter,
    pub parked_at_reader: Counter,
    pub parked_at_gateway: Counter,
    /// The keys that this worker holds as a reader, and those that it has made as a gateway.
    pub traffic_keys: Counter,
    pub handshakes: Counter,
    pub cached_rules: Counter,
    pub verified_rules: Counter,
    pub parked_for_signatures: Counter,
    functions: CounterArray<FunctionCounters, FUNCTION_SLOTS>,
}

impl Counters {
    #[inline]
    pub fn count_booked(&self, reserved: Reserved) {
        if reserved == Reserved::None { &self.excess } else { &self.reserved }.add(1);
    }

    #[inline]
    pub fn vnode(&self, account: Account) -> &VnodeCounters {
        &self.vnodes.0[usize::from(account.0) % ACCOUNTS]
    }

    pub fn vnode_drops(&self, account: Account, reason: DropReason) -> &Counter {
        &self.vnode_drops.0[usize::from(account.0) % ACCOUNTS].0[reason as usize]
    }

    #[inline]
    pub fn port(&self, port: PortId) -> &PortCounters {
        &self.ports.0[port.index()]
    }

    pub fn function(&self, function: FunctionId) -> &FunctionCounters {
        &self.functions.0[function.index()]
    }

    #[inline]
    pub fn element(&self, element: ElementId) -> &ElementCounters {
        &self.elements.0[usize::from(element.0) % MAX_ELEMENTS]
    }
}
