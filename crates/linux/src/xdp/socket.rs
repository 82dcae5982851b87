//! An AF_XDP socket on one queue.
//!
//! Every socket registers a whole arena as a UMEM of its own. A frame received on one can then be sent
//! on any other of that arena without a copy, and no socket depends on another staying open.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use libc::{SOL_XDP, c_int, xdp_desc};
use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags};
use waybill_wire::BATCH;

use super::ring::Ring;
use super::suitability::Unavailable;
use crate::busy_retry;
use crate::frames::{Arena, Frame, FreeList, Packet, Pool};
use crate::netlink::InterfaceIndex;
use crate::sys::{self, Plain};
use crate::{Packets, Sent};

/// From Linux 6.17: how many frames one call may send in copy mode. The default is 32.
const XDP_MAX_TX_SKB_BUDGET: c_int = 9;

/// The sizes of a socket's rings. Those of `receive` and `transmit` are powers of two.
#[derive(Clone, Copy)]
pub struct Slots {
    /// The frames that the kernel is given to receive into.
    pub fill: u32,
    pub receive: u32,
    pub transmit: u32,
}

pub struct XdpSocket {
    // Fields drop in order, and the socket lives until its rings are unmapped. Only then can lent frames be freed.
    socket: OwnedFd,
    fill: Ring<u64>,
    received: Ring<xdp_desc>,
    transmit: Ring<xdp_desc>,
    completed: Ring<u64>,
    in_kernel: KernelFrames,
    /// Frames still to be put in the fill ring.
    fill_deficit: usize,
    is_stalled: bool,
    /// Frames that the driver dropped, and that no [`Sent`] has reported yet.
    unreported_drops: usize,
    /// Received frames that the kernel had not been lent.
    unknown_frames: u64,
    missed: u64,
}

impl XdpSocket {
    /// `mode` is `XDP_ZEROCOPY`, `XDP_COPY`, or zero for whichever the driver has.
    pub fn bind(
        interface: InterfaceIndex,
        queue: u32,
        arena: &Arc<Arena>,
        slots: Slots,
        mode: u16,
    ) -> Result<Self, Unavailable> {
        let socket = sys::socket(libc::AF_XDP, libc::SOCK_RAW).map_err(Unavailable::during("opening a socket"))?;
        let umem = libc::xdp_umem_reg {
            addr: arena.address() as u64,
            len: (arena.frames() * arena.frame_len()) as u64,
            chunk_size: arena.frame_len() as u32,
            ..Plain::zeroed()
        };
        // The kernel then writes only to frames in the fill ring, which `KernelFrames` owns meanwhile.
        sys::set_option(&socket, SOL_XDP, libc::XDP_UMEM_REG, &umem).map_err(|error| match error.raw_os_error() {
            Some(libc::ENOBUFS) => Unavailable::MemlockLimit,
            _ => Unavailable::Failed("registering its buffers", error),
        })?;
        let mut this = Self::map_rings(socket, arena, slots).map_err(Unavailable::during("making its rings"))?;
        this.refill(&mut FreeList::new(arena));

        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            // With `XDP_USE_NEED_WAKEUP`, a full receive ring would make drivers stop the queue, for the host's packets
            // too, and lose frames where no counter shows it. Without, they drop and count only ours.
            sxdp_flags: mode,
            sxdp_ifindex: interface.0,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        busy_retry::while_busy(|| sys::bind(&this.socket, &address)).map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY) => Unavailable::QueueBusy(queue),
            _ if mode == libc::XDP_ZEROCOPY => Unavailable::NoZeroCopy(error),
            _ => Unavailable::Failed("binding a socket", error),
        })?;
        let flags = sys::get_option::<c_int>(&this.socket, SOL_XDP, libc::XDP_OPTIONS).unwrap_or(0);
        this.in_kernel.is_zero_copy = flags as u32 & libc::XDP_OPTIONS_ZEROCOPY != 0;
        let _ = sys::set_option(&this.socket, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &slots.transmit);
        Ok(this)
    }

    fn map_rings(socket: OwnedFd, arena: &Arc<Arena>, slots: Slots) -> io::Result<Self> {
        let Slots { receive: receive_slots, transmit: transmit_slots, .. } = slots;
        let fill_slots = slots.fill.next_power_of_two();
        for (ring, slots) in [
            (libc::XDP_UMEM_FILL_RING, fill_slots),
            (libc::XDP_RX_RING, receive_slots),
            (libc::XDP_TX_RING, transmit_slots),
            (libc::XDP_UMEM_COMPLETION_RING, transmit_slots),
        ] {
            sys::set_option(&socket, SOL_XDP, ring, &slots)?;
        }
        let offsets: libc::xdp_mmap_offsets = sys::get_option(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        Ok(Self {
            fill: Ring::map(&socket, libc::XDP_UMEM_PGOFF_FILL_RING as _, offsets.fr, fill_slots)?,
            received: Ring::map(&socket, libc::XDP_PGOFF_RX_RING as _, offsets.rx, receive_slots)?,
            transmit: Ring::map(&socket, libc::XDP_PGOFF_TX_RING as _, offsets.tx, transmit_slots)?,
            completed: Ring::map(&socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING as _, offsets.cr, transmit_slots)?,
            socket,
            in_kernel: KernelFrames::new(arena),
            fill_deficit: slots.fill as usize,
            is_stalled: false,
            unreported_drops: 0,
            unknown_frames: 0,
            missed: 0,
        })
    }

    pub const fn is_zero_copy(&self) -> bool {
        self.in_kernel.is_zero_copy
    }

    pub fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        self.received.consume(packets.remaining_capacity(), |descriptor| {
            match self.in_kernel.reclaim_frame(descriptor.addr) {
                Some((frame, start)) => {
                    packets.push(self.in_kernel.arena.packet(frame, start, descriptor.len as usize));
                    self.fill_deficit += 1;
                }
                None => self.unknown_frames += 1,
            }
        });
        if self.fill_deficit > 0 {
            self.refill(pool.free_list(&self.in_kernel.arena));
        }
    }

    fn refill(&mut self, free_list: &mut FreeList) {
        let frames = std::iter::from_fn(|| free_list.take()).take(self.fill_deficit);
        self.fill_deficit -= self.fill.produce(frames.map(|frame| self.in_kernel.lend(frame)));
    }

    pub fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let waiting = queue.len();
        let taken = self.transmit.produce(std::iter::from_fn(|| self.in_kernel.lend_next(pool, queue)));
        let too_long = waiting - queue.len() - taken;
        if self.kick_transmit(pool).is_err() {
            return Sent { accepted: 0, refused: taken + too_long };
        }
        let refused = self.unreported_drops.min(taken);
        self.unreported_drops -= refused;
        Sent { accepted: taken - refused, refused: refused + too_long }
    }

    /// Calls `send` until the transmit ring is empty or stalls: in copy mode each call sends a limited number of
    /// frames. Fails if the link is down or gone, where retrying would spin.
    fn kick_transmit(&mut self, pool: &mut Pool) -> nix::Result<()> {
        self.is_stalled = false;
        let mut waiting = self.transmit.waiting();
        while waiting > 0 {
            let outcome = socket::send(self.socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
            self.unreported_drops += usize::from(outcome == Err(Errno::EBUSY));
            self.reclaim(pool);
            let before = std::mem::replace(&mut waiting, self.transmit.waiting());
            if let Err(down @ (Errno::ENETDOWN | Errno::ENXIO)) = outcome {
                return Err(down);
            }
            if waiting >= before {
                self.is_stalled = true;
                break;
            }
        }
        self.reclaim(pool);
        Ok(())
    }

    fn reclaim(&mut self, pool: &mut Pool) {
        let free_list = pool.free_list(&self.in_kernel.arena);
        self.completed.consume(usize::MAX, |address| {
            self.in_kernel.reclaim_frame(address).into_iter().for_each(|(frame, _)| free_list.put(frame))
        });
    }

    pub const fn has_unfinished_work(&self) -> bool {
        self.is_stalled || self.fill_deficit > BATCH
    }

    pub fn take_missed(&mut self) -> u64 {
        let Ok(statistics) = sys::get_option::<libc::xdp_statistics>(&self.socket, SOL_XDP, libc::XDP_STATISTICS)
        else {
            return 0;
        };
        let total = statistics.rx_dropped + statistics.rx_ring_full + statistics.rx_invalid_descs + self.unknown_frames;
        total.saturating_sub(std::mem::replace(&mut self.missed, total))
    }
}

impl AsFd for XdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The frames that the kernel holds for one socket, kept so that closing it loses none.
struct KernelFrames {
    arena: Arc<Arena>,
    frames: Vec<Option<Frame>>,
    is_zero_copy: bool,
}

impl KernelFrames {
    fn new(arena: &Arc<Arena>) -> Self {
        let frames = std::iter::repeat_with(|| None).take(arena.frames()).collect();
        Self { arena: Arc::clone(arena), frames, is_zero_copy: false }
    }

    /// Records that the kernel has the frame, and returns its address in the UMEM.
    #[inline]
    fn lend(&mut self, frame: Frame) -> u64 {
        let number = frame.number();
        self.frames[number] = Some(frame);
        (number * self.arena.frame_len()) as u64
    }

    /// Takes the first packet for sending. A packet from another arena is copied into this one, or dropped if it is
    /// longer than a frame.
    #[inline]
    fn lend_next(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Option<xdp_desc> {
        loop {
            let packet = queue.pop_front()?;
            let len = packet.len();
            match self.arena.take_frame_of(packet) {
                Ok((frame, offset)) => {
                    self.lend(frame);
                    return Some(xdp_desc { addr: offset as u64, len: len as u32, options: 0 });
                }
                Err(packet) if len > self.arena.frame_len() => pool.release(packet),
                Err(packet) => {
                    let Some(mut copy) = pool.free_list(&self.arena).allocate(len) else {
                        queue.push_front(packet);
                        return None;
                    };
                    copy.copy_from_slice(&packet);
                    pool.release(packet);
                    queue.push_front(copy);
                }
            }
        }
    }

    /// The frame that holds this address, and how far into it the address is. `None` if the kernel did not have it:
    /// igb reports frames twice once its fill ring has run empty.
    #[inline]
    fn reclaim_frame(&mut self, address: u64) -> Option<(Frame, usize)> {
        let (address, frame_len) = (address as usize, self.arena.frame_len());
        Some((self.frames.get_mut(address >> frame_len.trailing_zeros())?.take()?, address & (frame_len - 1)))
    }
}

impl Drop for KernelFrames {
    fn drop(&mut self) {
        let (arena, frames) = (Arc::clone(&self.arena), std::mem::take(&mut self.frames));
        let give_back = move || arena.shared_free_list().extend(frames.into_iter().flatten());
        // In zero-copy mode the NIC may write to the frames until a kernel work queue unbinds it, after the close.
        if self.is_zero_copy { busy_retry::run_after_timeout(give_back) } else { give_back() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_comes_back_twice_is_taken_once() {
        let arena = Arena::new(1500, 32).unwrap();
        let mut in_kernel = KernelFrames::new(&arena);
        let address = in_kernel.lend(arena.shared_free_list().pop().unwrap()) + 256;
        assert_eq!([address, address, u64::MAX].map(|it| in_kernel.reclaim_frame(it).is_some()), [true, false, false]);
    }

    #[test]
    fn frames_that_a_card_had_come_back_only_later() {
        for is_zero_copy in [false, true] {
            let arena = Arena::new(1500, 32).unwrap();
            let (mut in_kernel, frame) = (KernelFrames::new(&arena), arena.shared_free_list().pop().unwrap());
            in_kernel.is_zero_copy = is_zero_copy;
            in_kernel.lend(frame);
            let (start, is_back) = (std::time::Instant::now(), || arena.shared_free_list().len() == 32);
            drop(in_kernel);
            assert!(is_zero_copy || is_back());
            assert!((0..100).any(|_| busy_retry::retry_while(is_back, |is_back| !is_back)));
            assert!(!is_zero_copy || start.elapsed().as_secs() >= 2);
        }
    }
}
