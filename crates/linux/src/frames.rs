//! Packet memory: arenas of equal frames, which are also the UMEMs of AF_XDP sockets.
//!
//! A [`Packet`] owns its frame, so it moves between ports, queues and threads without a copy. Each thread takes frames
//! from its own [`Pool`], which exchanges them in bulk with the arena's shared free list.
//!
//! There is one arena until more or longer frames are needed. Later arenas are chained to the first, so that any pool
//! can find the arena of any packet.

use std::io;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use waybill_wire::ecn::Ecn;
use waybill_wire::ethernet;
use waybill_wire::port::{PORT_SLOTS, PortId};

use super::sys::Mapping;

/// What the kernel keeps free before a packet that it puts in a UMEM.
pub const XDP_HEADROOM: usize = 256;
const MIN_FRAME_LEN: usize = 2048;
/// [`Extent`] stores the headroom in 20 bits.
const MAX_FRAME_LEN: usize = 1 << 20;
/// How many frames a pool moves to or from the shared free list at once. It holds at most twice as many.
pub const REFILL_BATCH: usize = 256;

/// The index of a frame in its arena. Whoever holds the value owns the frame.
#[derive(Debug)]
pub(super) struct Frame(u32);

impl Frame {
    pub(super) const fn number(&self) -> usize {
        self.0 as usize
    }
}

pub struct Arena {
    mapping: ManuallyDrop<Mapping>,
    frame_len: usize,
    frames: usize,
    shared_free_list: Mutex<Vec<Frame>>,
    next: OnceLock<Arc<Self>>,
}

impl Arena {
    /// Room for `frames` packets, on links of up to this MTU.
    pub fn new(mtu: usize, frames: usize) -> io::Result<Arc<Self>> {
        let frame_len = (XDP_HEADROOM + ethernet::HEADER_LEN + mtu).next_power_of_two().max(MIN_FRAME_LEN);
        assert!(frame_len < MAX_FRAME_LEN);
        // A UMEM is whole pages, which are 64 kB on some machines.
        let frames = frames.next_multiple_of(32);
        let mapping = Mapping::anonymous(frame_len * frames)?;
        mapping.prefer_huge_pages();
        let shared_free_list = Mutex::new((0..frames as u32).rev().map(Frame).collect());
        Ok(Arc::new(Self {
            mapping: ManuallyDrop::new(mapping),
            frame_len,
            frames,
            shared_free_list,
            next: OnceLock::new(),
        }))
    }

    /// Makes another arena at the end of the chain. It lasts as long as this one.
    pub fn append(&self, mtu: usize, frames: usize) -> io::Result<Arc<Self>> {
        let (new, mut last) = (Self::new(mtu, frames)?, self);
        loop {
            last = last.next.get_or_init(|| Arc::clone(&new));
            if std::ptr::eq(last, &raw const *new) {
                return Ok(new);
            }
        }
    }

    /// The largest MTU that its frames can serve.
    pub const fn mtu(&self) -> usize {
        self.frame_len - XDP_HEADROOM - ethernet::HEADER_LEN
    }

    pub const fn bytes(&self) -> usize {
        self.frame_len * self.frames
    }

    pub(super) const fn frame_len(&self) -> usize {
        self.frame_len
    }

    pub(super) const fn frames(&self) -> usize {
        self.frames
    }

    pub(super) fn address(&self) -> usize {
        self.mapping.start().addr().get()
    }

    pub(super) fn shared_free_list(&self) -> MutexGuard<'_, Vec<Frame>> {
        self.shared_free_list.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The `len` bytes from `start` in a frame of this arena.
    #[inline]
    pub(super) fn packet(&self, frame: Frame, start: usize, len: usize) -> Packet {
        assert!(frame.number() < self.frames && start + len <= self.frame_len);
        // SAFETY: the assertion keeps the offset inside the mapping.
        let data = unsafe { self.mapping.start().add(frame.number() * self.frame_len + start) };
        Packet { data, extent: Extent::new(len, start) }
    }

    /// Returns a packet's frame and the offset of its bytes in the arena, or `Err` if it is from another arena.
    #[inline]
    pub(super) fn take_frame_of(&self, packet: Packet) -> Result<(Frame, usize), Packet> {
        let offset = packet.data.addr().get().wrapping_sub(self.address());
        let number = offset.wrapping_sub(packet.extent.headroom()) >> self.frame_len.trailing_zeros();
        if number < self.frames { Ok((Frame(number as u32), offset)) } else { Err(packet) }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // While a packet is still out, its bytes must stay mapped.
        if self.shared_free_list().len() == self.frames {
            // SAFETY: every frame is back, so nothing points into the mapping, and it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.mapping) }
        }
    }
}

/// Bytes in a frame. Give it back with [`Pool::release`]: dropping it loses the frame.
#[derive(Debug)]
#[must_use]
pub struct Packet {
    data: NonNull<u8>,
    extent: Extent,
}

/// A packet's length, headroom, ECN field and ingress port, in one word so that a packet moves in two registers.
#[derive(Clone, Copy, Debug)]
struct Extent(u64);

impl Extent {
    const ECN_SHIFT: u32 = 52;
    const PORT_SHIFT: u32 = 54;

    #[inline]
    const fn new(len: usize, headroom: usize) -> Self {
        Self(len as u64 | (headroom as u64) << 32)
    }

    #[inline]
    const fn resized(self, len: usize, headroom: usize) -> Self {
        Self(Self::new(len, headroom).0 | self.0 >> Self::ECN_SHIFT << Self::ECN_SHIFT)
    }

    #[inline]
    const fn len(self) -> usize {
        self.0 as u32 as usize
    }

    #[inline]
    const fn headroom(self) -> usize {
        (self.0 >> 32) as usize & (MAX_FRAME_LEN - 1)
    }
}

// SAFETY: a packet is the only way to its frame, and the arena stays mapped while it is out.
unsafe impl Send for Packet {}

impl Packet {
    /// The port that it came in by, which for a new packet is the local one.
    #[inline]
    pub const fn ingress(&self) -> PortId {
        PortId::from_index((self.extent.0 >> Extent::PORT_SHIFT) as usize)
    }

    #[inline]
    pub const fn set_ingress(&mut self, port: PortId) {
        const { assert!(PORT_SLOTS <= 1 << (64 - Extent::PORT_SHIFT)) };
        self.extent.0 = self.extent.0 & !(u64::MAX << Extent::PORT_SHIFT) | (port.index() as u64) << Extent::PORT_SHIFT;
    }

    /// The ECN field of the UDP datagram that it came in, or that it is to leave in.
    #[inline]
    pub const fn ecn(&self) -> Ecn {
        Ecn::of((self.extent.0 >> Extent::ECN_SHIFT) as u8)
    }

    #[inline]
    pub const fn set_ecn(&mut self, ecn: Ecn) {
        self.extent.0 = self.extent.0 & !(3 << Extent::ECN_SHIFT) | (ecn as u64) << Extent::ECN_SHIFT;
    }

    /// How far [`Self::prepend`] can grow it.
    #[inline]
    pub const fn headroom(&self) -> usize {
        self.extent.headroom()
    }

    /// A number that no other packet has while this one lives, however it grows or shrinks.
    pub fn frame_id(&self) -> usize {
        self.data.addr().get() - self.headroom()
    }

    /// Takes `count` bytes off the front.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        assert!(count <= self.extent.len());
        // SAFETY: that is at most the end of the packet.
        self.data = unsafe { self.data.add(count) };
        self.extent = self.extent.resized(self.extent.len() - count, self.extent.headroom() + count);
    }

    /// Grows the front by `count` bytes, which hold whatever the frame held before.
    #[inline]
    pub fn prepend(&mut self, count: usize) -> &mut [u8] {
        assert!(count <= self.extent.headroom());
        // SAFETY: the headroom is part of the same frame.
        self.data = unsafe { self.data.sub(count) };
        self.extent = self.extent.resized(self.extent.len() + count, self.extent.headroom() - count);
        &mut self[..count]
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.extent = self.extent.resized(len.min(self.extent.len()), self.extent.headroom());
    }
}

impl Deref for Packet {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes are mapped, initialised and inside the frame that `self` owns.
        unsafe { std::slice::from_raw_parts(self.data.as_ptr(), self.extent.len()) }
    }
}

impl DerefMut for Packet {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.data.as_ptr(), self.extent.len()) }
    }
}

/// One thread's free frames of one arena.
pub(super) struct FreeList {
    arena: Arc<Arena>,
    free: Vec<Frame>,
}

impl FreeList {
    pub(super) fn new(arena: &Arc<Arena>) -> Self {
        Self { arena: Arc::clone(arena), free: Vec::with_capacity(2 * REFILL_BATCH) }
    }

    #[inline]
    pub(super) fn allocate(&mut self, len: usize) -> Option<Packet> {
        let start = self.arena.frame_len.checked_sub(len)?;
        let frame = self.take()?;
        Some(self.arena.packet(frame, start, len))
    }

    #[inline]
    pub(super) fn take(&mut self) -> Option<Frame> {
        if self.free.is_empty() {
            let mut shared_free_list = self.arena.shared_free_list();
            let kept = shared_free_list.len().saturating_sub(REFILL_BATCH);
            self.free.extend(shared_free_list.drain(kept..));
        }
        self.free.pop()
    }

    #[inline]
    pub(super) fn put(&mut self, frame: Frame) {
        if self.free.len() == 2 * REFILL_BATCH {
            self.arena.shared_free_list().extend(self.free.drain(..REFILL_BATCH));
        }
        self.free.push(frame);
    }
}

impl Drop for FreeList {
    fn drop(&mut self) {
        self.arena.shared_free_list().append(&mut self.free);
    }
}

/// One thread's frame allocator. It can release packets of its first arena, and of any arena chained after it.
pub struct Pool {
    /// Where new packets come from.
    current: FreeList,
    others: Vec<FreeList>,
    first: Arc<Arena>,
}

impl Pool {
    pub fn new(arena: &Arc<Arena>) -> Self {
        Self { current: FreeList::new(arena), others: Vec::new(), first: Arc::clone(arena) }
    }

    /// From now on, new packets are in this arena of the chain.
    pub fn move_to(&mut self, arena: &Arc<Arena>) {
        if !Arc::ptr_eq(&self.current.arena, arena) {
            self.others.retain(|free_list| !Arc::ptr_eq(&free_list.arena, arena));
            self.others.push(std::mem::replace(&mut self.current, FreeList::new(arena)));
        }
    }

    /// The longest packet that it can allocate.
    pub fn max_len(&self) -> usize {
        self.current.arena.frame_len
    }

    /// A packet of `len` stale bytes, at the end of its frame so that headers can go before it.
    /// `None` if it is too long, or if no frame is free.
    #[inline]
    pub fn allocate(&mut self, len: usize) -> Option<Packet> {
        self.current.allocate(len)
    }

    #[inline]
    pub fn copy_of(&mut self, bytes: &[u8]) -> Option<Packet> {
        let mut packet = self.allocate(bytes.len())?;
        packet.copy_from_slice(bytes);
        Some(packet)
    }

    #[inline]
    pub fn release(&mut self, packet: Packet) {
        match self.current.arena.take_frame_of(packet) {
            Ok((frame, _)) => self.current.put(frame),
            Err(packet) => self.release_to_other_arena(packet),
        }
    }

    #[cold]
    fn release_to_other_arena(&mut self, mut packet: Packet) {
        let mut arena = &self.first;
        loop {
            match arena.take_frame_of(packet) {
                Ok((frame, _)) => return Self::find(&mut self.others, arena).put(frame),
                Err(back) => (packet, arena) = (back, arena.next.get().expect("a packet of another chain")),
            }
        }
    }

    /// Whether the current arena has no free frame for this pool.
    pub fn is_exhausted(&mut self) -> bool {
        self.current.take().map(|frame| self.current.put(frame)).is_none()
    }

    #[inline]
    pub(super) fn free_list(&mut self, arena: &Arc<Arena>) -> &mut FreeList {
        if Arc::ptr_eq(&self.current.arena, arena) { &mut self.current } else { Self::find(&mut self.others, arena) }
    }

    fn find<'a>(free_lists: &'a mut Vec<FreeList>, arena: &Arc<Arena>) -> &'a mut FreeList {
        let index = free_lists.iter().position(|free_list| Arc::ptr_eq(&free_list.arena, arena)).unwrap_or_else(|| {
            free_lists.push(FreeList::new(arena));
            free_lists.len() - 1
        });
        &mut free_lists[index]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_never_overlap_and_all_come_back_through_another_pool() {
        let arena = Arena::new(1500, 1024).unwrap();
        let (mut giver, mut taker) = (Pool::new(&arena), Pool::new(&arena));
        let packets: Vec<_> = (0u16..).map_while(|n| giver.copy_of(&n.to_be_bytes().repeat(1024))).collect();
        assert_eq!(packets.len(), 1024);
        assert!(giver.is_exhausted());
        for (n, packet) in (0u16..).zip(packets) {
            assert_eq!(*packet, n.to_be_bytes().repeat(1024));
            taker.release(packet);
        }
        assert!(!giver.is_exhausted());
        drop((giver, taker));
        assert_eq!(arena.shared_free_list().len(), 1024);
    }

    #[test]
    fn a_packet_goes_home_through_a_pool_that_has_not_heard_of_its_arena() {
        let first = Arena::new(1500, 64).unwrap();
        let arenas = [Arc::clone(&first), first.append(9000, 32).unwrap(), first.append(1500, 96).unwrap()];
        let (mut giver, mut taker) = (Pool::new(&first), Pool::new(&first));
        let mut packets = Vec::new();
        for arena in arenas.iter().rev() {
            giver.move_to(arena);
            packets.extend(std::iter::from_fn(|| giver.allocate(arena.mtu())));
        }
        assert_eq!(packets.len(), 192);
        for (n, packet) in packets.into_iter().enumerate() {
            if n == 110 {
                taker.move_to(&arenas[1]);
            }
            taker.release(packet);
        }
        drop((giver, taker));
        assert_eq!(arenas.map(|arena| arena.shared_free_list().len()), [64, 32, 96]);
    }
}
