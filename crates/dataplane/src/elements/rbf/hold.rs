//! The host's packets that wait while a name's rule is looked up again.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use waybill_linux::frames::Packet;
use waybill_wire::time::UnixTime;

/// For one worker.
pub const MAX_AWAITING_NAMES: usize = 256;
const MAX_AWAITING_ONE: usize = 16;
/// As long as packets wait for a path.
const MAX_WAIT: Duration = Duration::from_secs(6);

pub struct ParkedPacket {
    pub packet: Packet,
    pub destination: IpAddr,
    pub since: UnixTime,
}

/// The oldest first.
#[derive(Default)]
pub struct ParkedPackets(VecDeque<ParkedPacket>);

impl ParkedPackets {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count_for(&self, destination: IpAddr) -> usize {
        self.0.iter().filter(|held| held.destination == destination).count()
    }

    /// Gives back a packet that finds no room, or that has waited long enough.
    pub fn push(&mut self, held: ParkedPacket, now: UnixTime) -> Option<Packet> {
        let has_room = self.0.len() < MAX_AWAITING_NAMES && self.count_for(held.destination) < MAX_AWAITING_ONE;
        if !has_room || now.distance(held.since) >= MAX_WAIT {
            return Some(held.packet);
        }
        self.0.push_back(held);
        None
    }

    pub fn has_overdue(&self, now: UnixTime) -> bool {
        self.0.front().is_some_and(|oldest| now.distance(oldest.since) >= MAX_WAIT)
    }

    pub fn take(&mut self) -> VecDeque<ParkedPacket> {
        std::mem::take(&mut self.0)
    }
}
