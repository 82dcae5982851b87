//! One of the four rings that an AF_XDP socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::sys::{Mapping, Plain};

/// A single-producer, single-consumer ring, with the kernel at the other end.
pub struct Ring<T> {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    slots: u32,
    entries: PhantomData<T>,
}

impl<T: Plain> Ring<T> {
    /// `offsets` come from the kernel, and `slots` is the power of two that it was given for this ring.
    pub fn map(socket: &OwnedFd, page_offset: i64, offsets: libc::xdp_ring_offset, slots: u32) -> io::Result<Self> {
        let mapping = Mapping::shared(socket, page_offset, offsets.desc as usize + slots as usize * size_of::<T>())?;
        Ok(Self { mapping, offsets, slots, entries: PhantomData })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned word of the mapping, and uses it atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.start().add(offset as usize).cast().as_ptr()) }
    }

    #[inline]
    fn entry(&self, position: u32) -> *mut T {
        let entries = self.mapping.start().as_ptr().wrapping_add(self.offsets.desc as usize);
        entries.cast::<T>().wrapping_add((position & (self.slots - 1)) as usize)
    }

    /// Entries that are produced and not yet consumed.
    #[inline]
    pub fn waiting(&self) -> u32 {
        let consumer = self.word(self.offsets.consumer).load(Ordering::Acquire);
        self.word(self.offsets.producer).load(Ordering::Acquire).wrapping_sub(consumer).min(self.slots)
    }

    /// Writes as many of `entries` as fit, and returns their number.
    #[inline]
    pub fn produce(&mut self, entries: impl Iterator<Item = T>) -> usize {
        let start = self.word(self.offsets.producer).load(Ordering::Relaxed);
        let mut count = 0;
        for entry in entries.take((self.slots - self.waiting()) as usize) {
            // SAFETY: the entry is inside the mapping, and the kernel reads it only once the producer has passed it.
            unsafe { self.entry(start.wrapping_add(count)).write(entry) };
            count += 1;
        }
        if count > 0 {
            self.word(self.offsets.producer).store(start.wrapping_add(count), Ordering::Release);
        }
        count as usize
    }

    #[inline]
    pub fn consume(&mut self, limit: usize, mut take: impl FnMut(T)) {
        let start = self.word(self.offsets.consumer).load(Ordering::Relaxed);
        let count = (self.waiting() as usize).min(limit) as u32;
        for at in 0..count {
            // SAFETY: the entry is inside the mapping, and the kernel writes it again only once the consumer has passed it.
            take(unsafe { self.entry(start.wrapping_add(at)).read() });
        }
        if count > 0 {
            self.word(self.offsets.consumer).store(start.wrapping_add(count), Ordering::Release);
        }
    }
}
