//! Keeps first packets while the control plane finds them a path, or the handshake gets their path a key.

use std::time::Duration;

use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::time::UnixTime;

use crate::context::Context;

/// For one worker.
#[derive(Clone, Copy)]
pub struct HoldLimits {
    pub packets: usize,
    /// Of those, for one destination or path.
    pub for_one: usize,
    pub timeout: Duration,
}

/// The timeout is longer than any lookup takes.
pub const FOR_PATHS: HoldLimits = HoldLimits { packets: 256, for_one: 16, timeout: Duration::from_secs(6) };
pub const FOR_RETURNS: HoldLimits = HoldLimits { packets: 256, for_one: 64, timeout: Duration::from_secs(2) };
pub const FOR_KEYS: HoldLimits = HoldLimits { packets: 1024, for_one: 512, timeout: Duration::from_secs(3) };

struct HeldPacket<K> {
    packet: Packet,
    awaits: K,
    since: UnixTime,
}

pub struct Hold<K> {
    limits: HoldLimits,
    /// The oldest first.
    held: Vec<HeldPacket<K>>,
}

impl<K: PartialEq> Hold<K> {
    pub const fn new(limits: HoldLimits) -> Self {
        Self { limits, held: Vec::new() }
    }

    pub const fn count(&self) -> usize {
        self.held.len()
    }

    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        self.held.first().map(|oldest| self.limits.timeout.saturating_sub(now.distance(oldest.since)))
    }

    #[cold]
    pub fn push(&mut self, context: &mut Context, packet: Packet, awaits: K) {
        let alike = self.held.iter().filter(|held| held.awaits == awaits);
        if self.held.len() < self.limits.packets && alike.count() < self.limits.for_one {
            self.held.push(HeldPacket { packet, awaits, since: context.now });
        } else {
            context.discard(packet, DropReason::SlowPathFull);
        }
    }

    pub fn take_if(&mut self, mut is_done: impl FnMut(&Packet, &K) -> bool) -> Vec<Packet> {
        self.held.extract_if(.., |held| is_done(&held.packet, &held.awaits)).map(|held| held.packet).collect()
    }

    pub fn take_overdue(&mut self, now: UnixTime) -> Vec<Packet> {
        let is_overdue = |held: &mut HeldPacket<K>| now.distance(held.since) >= self.limits.timeout;
        self.held.extract_if(.., is_overdue).map(|held| held.packet).collect()
    }
}
