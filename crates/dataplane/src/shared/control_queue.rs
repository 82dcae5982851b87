//! What the workers leave for the control plane: messages, and the destinations for which they want paths.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use waybill_wire::path::{PathId, RealmId};
use waybill_wire::port::PortId;

use super::handles::Realms;
use crate::scheduler::{QueueKey, Scheduler};

const MAX_WAITING_PACKETS: usize = 1024;
const MAX_WANTED: usize = 256;
/// Short messages cost as much to check as long ones, so the fair queue counts each as this many bytes.
const TURN: usize = 1500;

/// A packet's payload, and the path whose every hop it has proved.
pub struct Incoming {
    pub realms: Vec<RealmId>,
    pub path: PathId,
    pub ingress: PortId,
    pub payload: Vec<u8>,
}

struct Pending {
    packets: Scheduler<Incoming>,
    overflow: u64,
    wanted: VecDeque<IpAddr>,
    wanted_returns: VecDeque<(Realms, IpAddr)>,
    unconfirmed: VecDeque<(RealmId, IpAddr)>,
}

pub struct ControlQueue {
    pending: Mutex<Pending>,
    pub notify: Notify,
}

impl Default for ControlQueue {
    fn default() -> Self {
        let pending = Pending {
            packets: Scheduler::new(MAX_WAITING_PACKETS),
            overflow: 0,
            wanted: VecDeque::new(),
            wanted_returns: VecDeque::new(),
            unconfirmed: VecDeque::new(),
        };
        Self { pending: Mutex::new(pending), notify: Notify::new() }
    }
}

impl ControlQueue {
    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The queue is fair among senders. When it is full, the sender with most packets in it loses one.
    pub fn put(&self, packet: Incoming) {
        let mut pending = self.pending();
        pending.overflow +=
            u64::from(pending.packets.push(&QueueKey::of_user(&packet.realms[0].0), TURN, packet).is_some());
        drop(pending);
        self.notify.notify_one();
    }

    pub fn take(&self) -> Option<Incoming> {
        self.pending().packets.pop()
    }

    pub fn overflow(&self) -> u64 {
        self.pending().overflow
    }

    /// Asks for a path to an address. If the list is full, the next packet to that address asks again.
    pub fn want(&self, destination: IpAddr) {
        let wanted = &mut self.pending().wanted;
        if wanted.len() < MAX_WANTED && !wanted.contains(&destination) {
            wanted.push_back(destination);
            self.notify.notify_one();
        }
    }

    pub fn take_wanted(&self) -> Option<IpAddr> {
        self.pending().wanted.pop_front()
    }

    /// Asks for consent to a path by which another gateway wants its answers to an address.
    pub fn want_return(&self, path: &[RealmId], destination: IpAddr) {
        let wanted = &mut self.pending().wanted_returns;
        if wanted.len() < MAX_WANTED && wanted.iter().all(|(other, _)| **other != *path) {
            wanted.push_back((path.into(), destination));
            self.notify.notify_one();
        }
    }

    pub fn take_wanted_return(&self) -> Option<(Realms, IpAddr)> {
        self.pending().wanted_returns.pop_front()
    }

    /// Asks which realm owns a packet's source address. Each sender has at most one such request waiting.
    pub fn check_source(&self, sender: RealmId, source: IpAddr) {
        let unconfirmed = &mut self.pending().unconfirmed;
        if unconfirmed.len() < MAX_WANTED && unconfirmed.iter().all(|(other, _)| *other != sender) {
            unconfirmed.push_back((sender, source));
            self.notify.notify_one();
        }
    }

    pub fn take_source_check(&self) -> Option<IpAddr> {
        self.pending().unconfirmed.pop_front().map(|(_, source)| source)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_fills_no_tray_past_its_bound_and_another_sender_goes_early() {
        let (board, [flooder, other]) = (ControlQueue::default(), [1, 2].map(|byte| RealmId([byte; 32])));
        for (sender, number) in std::iter::repeat_n(flooder, 4999).chain([other]).zip(0u32..) {
            board.put(Incoming {
                realms: vec![sender],
                path: PathId([0; _]),
                ingress: PortId::LOCAL,
                payload: Vec::new(),
            });
            board.want(number.to_be_bytes().into());
            board.check_source(sender, number.to_be_bytes().into());
        }
        let senders: Vec<_> = std::iter::from_fn(|| board.take()).map(|packet| packet.realms[0]).collect();
        assert_eq!([senders.len(), board.overflow() as usize], [MAX_WAITING_PACKETS, 5000 - MAX_WAITING_PACKETS]);
        assert!(senders[..2].contains(&other));
        assert_eq!(std::iter::from_fn(|| board.take_wanted()).count(), MAX_WANTED);
        assert_eq!(std::iter::from_fn(|| board.take_source_check()).count(), 2);
    }
}
