//! Copies one worker's packets during a capture, and marks each copy with the reason for which its packet was dropped.
//! A packet is copied as it comes in, before any element has changed it. A later drop finds the copy by the packet's
//! frame.

use std::ops::Range;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use waybill_admin::spool::{CapturedFrame, MAX_HOLD, Spool};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::port::{Direction, PortId};
use waybill_wire::time::UnixTime;

use super::router::Router;

/// Copies are held while packets wait for another thread, up to this and `MAX_HOLD`. A later drop makes a second copy.
const MAX_HELD_BYTES: usize = 4 << 20;

struct PendingFrame {
    time: UnixTime,
    port: PortId,
    direction: Direction,
    dropped: Option<DropReason>,
    is_opened: bool,
    cause: String,
    bytes: Range<usize>,
}

#[derive(Default)]
pub struct Recorder {
    spools: Vec<Weak<Spool>>,
    /// Whether any of the spools does.
    pub wants_opened: bool,
    held: Vec<PendingFrame>,
    bytes: Vec<u8>,
    /// The place in `held` of the packet that came in by each frame.
    arrivals: HashMap<usize, usize>,
    /// The same for the plaintext of each.
    opened: HashMap<usize, usize>,
}

impl Recorder {
    pub fn add(&mut self, spool: &Arc<Spool>) {
        self.spools.push(Arc::downgrade(spool));
        self.wants_opened |= spool.wants_opened();
    }

    /// Takes the IP packet that a sealed one held.
    pub fn record_opened(&mut self, time: UnixTime, sealed: &Packet, packet: &[u8]) {
        let (start, port) = (self.bytes.len(), sealed.ingress());
        self.opened.insert(sealed.frame_id(), self.held.len());
        self.bytes.extend(ethernet::header_for(packet).iter().chain(packet));
        let bytes = start..self.bytes.len();
        self.held.push(PendingFrame {
            time,
            port,
            direction: Direction::In,
            dropped: None,
            cause: String::new(),
            is_opened: true,
            bytes,
        });
    }

    /// Takes a packet as its port does: an IP packet on the local one, and a frame on any other.
    pub fn record(
        &mut self,
        time: UnixTime,
        port: PortId,
        direction: Direction,
        packet: &[u8],
        dropped: Option<DropReason>,
    ) {
        let start = self.bytes.len();
        if port == PortId::LOCAL {
            self.bytes.extend(ethernet::header_for(packet));
        }
        self.bytes.extend_from_slice(packet);
        self.held.push(PendingFrame {
            time,
            port,
            direction,
            dropped,
            is_opened: false,
            cause: String::new(),
            bytes: start..self.bytes.len(),
        });
    }

    pub fn arrive(&mut self, time: UnixTime, packet: &Packet) {
        self.forget(packet);
        self.arrivals.insert(packet.frame_id(), self.held.len());
        self.record(time, packet.ingress(), Direction::In, packet, None);
    }

    /// Call it when the packet's frame is reused for another packet.
    pub fn forget(&mut self, packet: &Packet) {
        self.arrivals.remove(&packet.frame_id());
        self.opened.remove(&packet.frame_id());
    }

    pub fn handle_copy(&mut self, old: &Packet, new: &Packet) {
        let place = self.arrivals.remove(&old.frame_id());
        self.arrivals.extend(place.map(|place| (new.frame_id(), place)));
    }

    /// The packet has no Ethernet header, unless it has only just arrived.
    pub fn record_drop(&mut self, time: UnixTime, packet: &Packet, reason: DropReason, cause: &str) {
        let arrival = self.arrivals.remove(&packet.frame_id()).unwrap_or_else(|| {
            self.record_unseen_drop(time, packet.ingress(), packet, reason);
            self.held.len() - 1
        });
        for place in self.opened.remove(&packet.frame_id()).into_iter().chain([arrival]) {
            (self.held[place].dropped, self.held[place].cause) = (Some(reason), cause.into());
        }
    }

    pub fn record_unseen_drop(&mut self, time: UnixTime, port: PortId, packet: &[u8], reason: DropReason) {
        let header = match packet.first().map(|byte| byte >> 4) {
            _ if port == PortId::LOCAL => None,
            Some(4 | 6) => Some(ethernet::header_for(packet)),
            _ => Some(ethernet::header(Mac::BROADCAST, Mac::default(), ethernet::ICING)),
        };
        self.record(time, port, Direction::In, &[header.as_slice().as_flattened(), packet].concat(), Some(reason));
    }

    pub const fn count(&self) -> usize {
        self.held.len()
    }

    /// Updates the copies that were recorded since there were `count`: a port has sent some, refused some, and left the
    /// rest.
    pub fn record_sent(&mut self, count: usize, sent: usize, refused: usize) {
        self.held.truncate(count + sent + refused);
        self.bytes.truncate(self.held.last().map_or(0, |last| last.bytes.end));
        self.held.iter_mut().skip(count + sent).for_each(|held| held.dropped = Some(DropReason::SendFailed));
    }

    /// Hands the copies on, unless they should be held. Says whether anyone still captures.
    pub fn flush(&mut self, router: &Router, now: UnixTime, packets_are_waiting: bool) -> bool {
        let is_fresh = self.held.first().is_some_and(|first| now.distance(first.time) < MAX_HOLD);
        if packets_are_waiting && is_fresh && self.bytes.len() < MAX_HELD_BYTES {
            return true;
        }
        let captured = self.held.iter().map(|held| CapturedFrame {
            time: held.time,
            port: router.port_name(held.port),
            direction: held.direction,
            dropped: held.dropped.map(DropReason::name),
            cause: &held.cause,
            is_opened: held.is_opened,
            len: held.bytes.len(),
            frame: &self.bytes[held.bytes.clone()],
        });
        self.spools.retain(|spool| spool.upgrade().inspect(|spool| spool.offer(captured.clone())).is_some());
        self.wants_opened = self.spools.iter().filter_map(Weak::upgrade).any(|spool| spool.wants_opened());
        self.held.clear();
        self.bytes.clear();
        self.arrivals.clear();
        self.opened.clear();
        !self.spools.is_empty()
    }
}
