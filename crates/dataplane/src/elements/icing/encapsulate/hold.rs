//! Keeps a destination's first packets while the control plane finds it a path.

use std::net::IpAddr;
use std::time::Duration;

use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ip::IpView;
use waybill_wire::time::UnixTime;

use crate::context::Context;

pub const MAX_HELD: usize = 256;
const MAX_HELD_FOR_ONE: usize = 16;
/// Longer than any lookup takes.
const TIMEOUT: Duration = Duration::from_secs(6);

struct AwaitingPath {
    packet: Packet,
    destination: IpAddr,
    since: UnixTime,
}

/// The oldest first.
#[derive(Default)]
pub struct PathQueue(Vec<AwaitingPath>);

impl PathQueue {
    pub const fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        self.0.first().map(|oldest| TIMEOUT.saturating_sub(now.distance(oldest.since)))
    }

    /// Also asks the control plane for a path.
    #[cold]
    pub fn push(&mut self, context: &mut Context, packet: Packet) {
        let destination = IpView(&packet[..]).destination();
        context.router.control_queue.want(destination);
        let held_for_it = self.0.iter().filter(|held| held.destination == destination);
        if self.0.len() < MAX_HELD && held_for_it.count() < MAX_HELD_FOR_ONE {
            self.0.push(AwaitingPath { packet, destination, since: context.now });
        } else {
            context.discard(packet, DropReason::SlowPathFull);
        }
    }

    /// Those for whose destinations there is now a path, or a refusal.
    pub fn take_answered(&mut self, context: &Context) -> Vec<Packet> {
        let route = |held: &AwaitingPath| context.router.gateway.as_ref()?.route_to(held.destination);
        let is_answered = |held: &mut AwaitingPath| route(held).is_none_or(|(_, route)| !route.needs_lookup());
        self.0.extract_if(.., is_answered).map(|held| held.packet).collect()
    }

    pub fn take_overdue(&mut self, now: UnixTime) -> Vec<Packet> {
        self.0.extract_if(.., |held| now.distance(held.since) >= TIMEOUT).map(|held| held.packet).collect()
    }
}
