//! Packets in and out, and the rest of what Waybill asks of Linux.
#![allow(unsafe_code)]

pub mod allocator;
pub mod backend;
pub mod background_drop;
pub mod busy_retry;
pub mod capture;
pub mod clock;
pub mod descriptors;
pub mod ethtool;
pub mod frames;
pub mod guests;
pub mod host;
pub mod inspection;
pub mod memory;
pub mod memory_limits;
pub mod messages;
pub mod mirror;
pub mod namespace;
pub mod netlink;
pub mod nftables;
pub mod overlay;
pub mod packet_queue;
pub mod packet_socket;
pub mod port_filter;
pub mod prefetch;
pub mod priority;
pub mod privileges;
pub mod program;
mod record_log;
pub mod shared_words;
mod socket_filter;
mod sys;
pub mod tap;
pub mod threads;
pub mod udp;
mod virtio;
pub mod wake;
pub mod xdp;

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use arrayvec::ArrayVec;
use waybill_wire::BATCH;

use self::frames::{Packet, Pool};
use crate::backend::Backend;

/// Every kind of port.
pub const BACKENDS: &[Backend] = &[
    xdp::AUTO,
    xdp::BACKEND,
    xdp::ZERO_COPY,
    xdp::COPY,
    xdp::GENERIC,
    packet_socket::BACKEND,
    tap::BACKEND,
    overlay::BACKEND,
];

pub type Packets = ArrayVec<Packet, BATCH>;

/// How many packets a port sent, and how many it failed to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    pub accepted: usize,
    pub refused: usize,
}

impl Sent {
    /// Counts and frees the packets that one `sendmmsg` sent, or the one that it failed on. Breaks on a full socket.
    fn record_batch(
        &mut self,
        outcome: io::Result<usize>,
        pool: &mut Pool,
        queue: &mut VecDeque<Packet>,
    ) -> ControlFlow<()> {
        let (counter, count) = match outcome {
            Ok(count) => (&mut self.accepted, count),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return ControlFlow::Break(()),
            Err(_) => (&mut self.refused, 1),
        };
        *counter += count;
        queue.drain(..count).for_each(|packet| pool.release(packet));
        ControlFlow::Continue(())
    }

    /// Counts and frees the packets that one write sent, or failed on.
    fn record_write(&mut self, count: usize, is_accepted: bool, pool: &mut Pool, queue: &mut VecDeque<Packet>) {
        *if is_accepted { &mut self.accepted } else { &mut self.refused } += count;
        queue.drain(..count).for_each(|packet| pool.release(packet));
    }
}

/// One worker's end of a port. No method blocks.
///
/// The local port carries IP packets, and every other carries Ethernet frames.
pub trait Port {
    /// Appends received packets, until the batch is full.
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets);

    /// Takes packets from the front of the queue, and leaves those for which there is no room yet.
    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent;

    /// The descriptors that become readable when a packet arrives.
    fn descriptors(&self) -> Vec<BorrowedFd<'_>>;

    /// Whether it must be polled again soon, even if no descriptor is readable.
    fn has_unfinished_work(&self) -> bool {
        false
    }

    /// The packets that were lost before Waybill could read them, since the last call.
    fn take_missed(&mut self) -> u64 {
        0
    }

    /// Only a UDP port has one. Of the ports that share a socket, one is asked to receive for all, and it sets each
    /// packet's ingress.
    fn peer(&self) -> Option<&Arc<udp::Peer>> {
        None
    }

    /// Whether the kernel shares its flows out among the workers' ends.
    fn spreads_flows(&self) -> bool {
        false
    }

    /// Deals with an error that one of its descriptors reports.
    fn clear_error(&mut self) {}

    /// Whether a read has shown that the device no longer exists.
    fn is_gone(&self) -> bool {
        false
    }
}

/// One end for each worker.
pub type PortEnds = Vec<Box<dyn Port + Send>>;
