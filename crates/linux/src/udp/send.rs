//! Sends frames' payloads as datagrams. Those of one length cross the kernel's stack together (`UDP_SEGMENT`).

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;

use arrayvec::ArrayVec;
use tracing::info;
use waybill_wire::ecn::Ecn;
use waybill_wire::{BATCH, ethernet, link};

use super::address::PeerAddress;
use super::message::{Envelope, RawEnvelope};
use super::peer::Peer;
use crate::frames::{Packet, Pool};
use crate::{Sent, sys};

/// What one IPv4 datagram holds.
const MAX_RUN_LEN: usize = 65_507;

fn payload(frame: &Packet) -> &[u8] {
    &frame[ethernet::HEADER_LEN..]
}

pub fn transmit(peer: &Peer, socket: &UdpSocket, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
    let (mut sent, takes_ecn) = (Sent::default(), peer.takes_ecn());
    let mut joins = !peer.refuses_runs.load(Ordering::Relaxed);
    while let Some(first) = queue.front_mut() {
        // A link frame names its own destination, and is sent by itself.
        let (to, count) = match link::is_link_frame(payload(first)) {
            true => (PeerAddress::attached_to(first), 1),
            false => (peer.address(), BATCH),
        };
        let attempt = |joins| {
            let frames = queue.iter().take(count);
            send(socket, to.ok_or(io::ErrorKind::NotConnected)?, frames, takes_ecn, joins)
        };
        let mut outcome = attempt(joins);
        if joins && outcome.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
            let run_error = std::mem::replace(&mut outcome, attempt(false));
            joins = false;
            if let Some((error, to)) = run_error.err().filter(|it| it.raw_os_error() == Some(libc::EIO)).zip(to) {
                peer.refuses_runs.store(true, Ordering::Relaxed);
                info!("the way to {} refuses UDP segmentation offload, so datagrams go singly: {error}", to.address);
            }
        }
        if sent.record_batch(outcome, pool, queue).is_break() {
            break;
        }
    }
    sent
}

/// Returns how many frames were sent. An error is the first run's.
fn send<'a>(
    socket: &UdpSocket,
    ends: PeerAddress,
    frames: impl Iterator<Item = &'a Packet>,
    takes_ecn: bool,
    joins: bool,
) -> io::Result<usize> {
    /// Datagrams with one ECN field and one length, but for a shorter last.
    struct Run {
        ecn: Ecn,
        segment_len: usize,
        count: usize,
        len: usize,
    }
    let (mut slices, mut runs) = (ArrayVec::<_, BATCH>::new(), ArrayVec::<Run, BATCH>::new());
    for frame in frames {
        let (len, ecn) = (payload(frame).len(), if takes_ecn { frame.ecn() } else { Ecn::NotEct });
        let is_open = |run: &Run| joins && run.len == run.count * run.segment_len && run.len + len <= MAX_RUN_LEN;
        match runs.last_mut().filter(|run| is_open(run) && run.ecn == ecn && len <= run.segment_len) {
            Some(run) => (run.count, run.len) = (run.count + 1, run.len + len),
            None => runs.push(Run { ecn, segment_len: len, count: 1, len }),
        }
        slices.push(IoSlice::new(payload(frame)));
    }
    let envelope = |run: &Run| {
        let segment_len = (run.count > 1).then_some(run.segment_len as u16);
        RawEnvelope::of(Envelope { ends, ecn: run.ecn, segment_len })
    };
    let mut envelopes: ArrayVec<_, BATCH> = runs.iter().map(envelope).collect();
    let (mut headers, mut next) = (ArrayVec::<_, BATCH>::new(), slices.as_mut_ptr().cast::<libc::iovec>());
    for (envelope, run) in envelopes.iter_mut().zip(&runs) {
        headers.push(envelope.header(next, run.count));
        next = next.wrapping_add(run.count);
    }
    // SAFETY: an `IoSlice` has the layout of an `iovec`, and the runs' counts add up to the number of slices. The
    // kernel only reads those and the envelopes, which outlive the call.
    let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0) };
    Ok(runs[..sys::check(sent)? as usize].iter().map(|run| run.count).sum())
}
