//! Reads runs of datagrams that the kernel has joined (`UDP_GRO`), and puts each datagram into a frame.

use std::collections::VecDeque;
use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::ops::Range;
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use pnet_packet::ethernet::EtherType;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::link::{self, Hello, SenderHint};
use waybill_wire::port::PortId;

use super::message::{Envelope, RawEnvelope};
use super::socket::{PortTable, SharedSocket};
use crate::frames::Pool;
use crate::{Packets, sys};

/// How many runs one system call reads. Only the pages that they fill take memory.
const SLOTS: usize = 16;
const SLOT_LEN: usize = 1 << 16;
/// The EtherType given to a stranger's datagrams, so that they are dropped as `other_protocol`.
const REJECTED: EtherType = EtherType(0);
const SOURCE_MAC: Mac = Mac([2, 0, 0, 0, 0, 0]);

struct Run {
    envelope: Envelope,
    /// What is left of it in the buffer.
    bytes: Range<usize>,
}

/// One socket's reader.
pub struct Receiver {
    buffer: Vec<u8>,
    runs: VecDeque<Run>,
    /// How many slots the next read offers. It is few under bulk traffic, so that their bytes stay in the cache.
    slots: usize,
    drops_counted: u32,
}

impl Receiver {
    pub fn new() -> Self {
        Self { buffer: vec![0; SLOTS * SLOT_LEN], runs: VecDeque::with_capacity(SLOTS), slots: SLOTS, drops_counted: 0 }
    }

    fn read(&mut self, socket: &UdpSocket) {
        let mut envelopes: ArrayVec<_, SLOTS> = (0..self.slots).map(|_| RawEnvelope::for_receiving()).collect();
        let mut slots: ArrayVec<_, SLOTS> = self.buffer.chunks_mut(SLOT_LEN).map(IoSliceMut::new).collect();
        let header = |(envelope, slot): (&mut RawEnvelope, &mut IoSliceMut<'_>)| {
            envelope.header(std::ptr::from_mut(slot).cast(), 1)
        };
        let mut headers: ArrayVec<_, SLOTS> = envelopes.iter_mut().zip(&mut slots).map(header).collect();
        // SAFETY: an `IoSliceMut` has the layout of an `iovec`. The kernel writes only within the slots and the
        // envelopes, whose lengths it is given, and which outlive the call.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0, std::ptr::null_mut())
        };
        let mut total = 0;
        for (slot, (header, envelope)) in headers.iter().zip(&envelopes).take(count.max(0) as usize).enumerate() {
            let bytes = slot * SLOT_LEN..slot * SLOT_LEN + header.msg_len as usize;
            total += bytes.len();
            self.runs.push_back(Run { envelope: envelope.read(&header.msg_hdr), bytes });
        }
        if let Some(runs_that_fit) = (self.runs.len() * SLOT_LEN).checked_div(total) {
            self.slots = runs_that_fit.clamp(2, SLOTS);
        }
    }

    /// Appends packets, each with its ingress port. A stranger's count against `fallback`.
    pub fn receive(
        &mut self,
        from: (&SharedSocket, &UdpSocket),
        fallback: PortId,
        pool: &mut Pool,
        packets: &mut Packets,
    ) {
        let (shared, socket) = from;
        if self.runs.is_empty() {
            self.read(socket);
        }
        let table = shared.table();
        while let Some(Run { envelope, bytes }) = self.runs.front_mut() {
            let segment_len = envelope.segment_len.map_or(SLOT_LEN, usize::from).max(1);
            // A run that stays whole can also leave in one piece.
            if !packets.is_empty() && bytes.len().div_ceil(segment_len) > packets.remaining_capacity() {
                return;
            }
            let port = table.by_address.get(&envelope.ends.address).copied();
            loop {
                let datagram = &self.buffer[bytes.start..bytes.end.min(bytes.start + segment_len)];
                if datagram.starts_with(&link::SYNC_PREAMBLE)
                    && let Some(inbox) = &*shared.sync_inbox.load()
                {
                    inbox.put(envelope.ends, datagram, std::ptr::eq(socket, &shared.for_strangers));
                } else {
                    let len = datagram.len().min(pool.max_len() - ethernet::HEADER_LEN);
                    let Some(mut frame) = pool.allocate(ethernet::HEADER_LEN + len) else { return };
                    frame[ethernet::HEADER_LEN..].copy_from_slice(&datagram[..len]);
                    let port = if link::is_link_frame(datagram) {
                        envelope.ends.attach(&mut frame).and_then(|()| port_of_hello(&table, datagram, port))
                    } else {
                        port
                    };
                    let kind = if port.is_some() { ethernet::ICING } else { REJECTED };
                    frame[..ethernet::HEADER_LEN].copy_from_slice(&ethernet::header(Mac::BROADCAST, SOURCE_MAC, kind));
                    frame.set_ingress(port.unwrap_or(fallback));
                    frame.set_ecn(envelope.ecn);
                    packets.push(frame);
                }
                bytes.start += datagram.len();
                if bytes.start == bytes.end {
                    break;
                }
                if packets.is_full() {
                    return;
                }
            }
            self.runs.pop_front();
            if packets.is_full() {
                return;
            }
        }
    }

    /// The kernel's drops since the last call. It counts a run as one.
    pub fn take_missed(&mut self, socket: &UdpSocket) -> u64 {
        const SO_MEMINFO: libc::c_int = 55;
        let memory = sys::get_option::<[u32; 9]>(socket, libc::SOL_SOCKET, SO_MEMINFO);
        memory.map_or(0, |[.., drops]| drops.wrapping_sub(std::mem::replace(&mut self.drops_counted, drops)).into())
    }
}

#[cold]
fn port_of_hello(table: &PortTable, hello: &[u8], by_address: Option<PortId>) -> Option<PortId> {
    if Hello::parse(hello).is_err() {
        return by_address;
    }
    SenderHint::in_hello(hello).and_then(|hint| table.by_hint.get(&hint).copied()).or(by_address).or(table.only)
}
