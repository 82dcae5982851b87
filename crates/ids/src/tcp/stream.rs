//! A position in a byte stream, with the latest bytes before it and the segments that wait beyond it.

use std::collections::VecDeque;

/// How many unacknowledged bytes are kept to compare retransmissions with, at least.
pub const HISTORY: usize = 16 << 10;
const MAX_PENDING_BYTES: usize = 1 << 20;
const MAX_PENDING_SEGMENTS: usize = 1024;

/// How far one sequence number is after another. It is negative if it is before (RFC 9293 §3.4).
pub const fn after(sequence: u32, other: u32) -> isize {
    sequence.wrapping_sub(other) as i32 as isize
}

#[derive(Default)]
pub struct Stream {
    /// The sequence number of the next byte in order.
    next: u32,
    /// How many bytes have come in order. It stops counting where sequence numbers become ambiguous.
    len: usize,
    history: Vec<u8>,
    /// In order, and without overlaps.
    pending: VecDeque<(u32, Vec<u8>)>,
    pending_bytes: usize,
}

impl Stream {
    pub fn starting_at(next: u32) -> Self {
        Self { next, ..Self::default() }
    }

    pub const fn next(&self) -> u32 {
        self.next
    }

    pub const fn start(&self) -> u32 {
        self.next.wrapping_sub(self.len as u32)
    }

    pub const fn has_whole_history(&self) -> bool {
        self.len == self.history.len()
    }

    /// Whether this is from the start to the next byte, inclusive.
    pub const fn spans(&self, sequence: u32) -> bool {
        self.next.wrapping_sub(sequence) as usize <= self.len
    }

    /// Whether a segment has the next byte.
    pub const fn is_continued_by(&self, sequence: u32, data: &[u8]) -> bool {
        (self.next.wrapping_sub(sequence) as usize) < data.len()
    }

    pub const fn is_in_history(&self, sequence: u32) -> bool {
        self.next.wrapping_sub(sequence) as usize <= self.history.len()
    }

    fn held(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let history = (self.next.wrapping_sub(self.history.len() as u32), &self.history[..]);
        std::iter::once(history).chain(self.pending.iter().map(|(start, bytes)| (*start, &bytes[..])))
    }

    /// Whether a segment differs from bytes that are held for the same place.
    pub fn contradicts(&self, sequence: u32, data: &[u8]) -> bool {
        self.held().any(|(start, held)| {
            let offset = after(sequence, start);
            let held = held.get(offset.max(0).unsigned_abs()..).unwrap_or_default();
            let data = data.get(offset.min(0).unsigned_abs()..).unwrap_or_default();
            let len = held.len().min(data.len());
            held[..len] != data[..len]
        })
    }

    /// Takes a segment that is not after the next byte, and returns its new bytes.
    pub fn append<'a>(&mut self, sequence: u32, data: &'a [u8]) -> &'a [u8] {
        let new = data.get(self.next.wrapping_sub(sequence) as usize..).unwrap_or_default();
        // Trimming in large steps keeps the cost of moving the rest low.
        if self.history.len() + new.len() > 2 * HISTORY {
            self.keep_history(HISTORY.saturating_sub(new.len()));
        }
        self.history.extend_from_slice(new);
        (self.next, self.len) = (self.next.wrapping_add(new.len() as u32), (self.len + new.len()).min(1 << 30));
        new
    }

    fn keep_history(&mut self, len: usize) {
        self.history.drain(..self.history.len().saturating_sub(len));
    }

    /// The receiver ignores other copies of what it has acknowledged, so that need not be kept.
    pub fn forget_before(&mut self, ack: u32) {
        match after(self.next, ack) {
            ..=0 => self.history = Vec::new(),
            unacknowledged => self.keep_history(unacknowledged.unsigned_abs()),
        }
    }

    /// Keeps a segment until the bytes before it have come. Returns `false` if there is no room for all of it.
    pub fn hold(&mut self, sequence: u32, data: &[u8]) -> bool {
        let next = self.next;
        let (start, end) = (after(sequence, next), after(sequence, next) + data.len() as isize);
        let mut at = start.max(0);
        let mut index = self.pending.partition_point(|(held, bytes)| after(*held, next) + bytes.len() as isize <= at);
        while at < end {
            let held = self.pending.get(index).map(|(held, bytes)| (after(*held, next), bytes.len() as isize));
            let (held_start, held_len) = held.unwrap_or((end, 0));
            if at < held_start {
                let piece = &data[(at - start) as usize..(held_start.min(end) - start) as usize];
                if self.pending.len() == MAX_PENDING_SEGMENTS || self.pending_bytes + piece.len() > MAX_PENDING_BYTES {
                    return false;
                }
                self.pending.insert(index, (next.wrapping_add(at as u32), piece.to_vec()));
                (self.pending_bytes, index) = (self.pending_bytes + piece.len(), index + 1);
            }
            (at, index) = (held_start + held_len, index + 1);
        }
        true
    }

    /// Holds whatever another stream has beyond this one's next byte.
    pub fn hold_from(&mut self, other: &Self) {
        other.held().for_each(|(start, bytes)| _ = self.hold(start, bytes));
    }

    /// Takes the first held segment, if nothing is missing before it.
    pub fn pop_ready(&mut self) -> Option<(u32, Vec<u8>)> {
        self.pending.front().filter(|(start, _)| after(*start, self.next) <= 0)?;
        self.pending.pop_front().inspect(|(_, bytes)| self.pending_bytes -= bytes.len())
    }

    /// Gives up on the missing bytes before `limit` or the first held segment, and starts again there.
    pub fn skip_hole(&mut self, limit: u32) {
        let held = self.pending.front().map(|(start, _)| *start);
        self.next = held.filter(|held| after(*held, self.next) < after(limit, self.next)).unwrap_or(limit);
        (self.len, self.history) = (0, Vec::new());
    }

    pub fn memory(&self) -> usize {
        self.history.capacity() + self.pending_bytes + self.pending.capacity() * 64
    }
}
