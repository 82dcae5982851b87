//! Copies a peer's log over a lossy link, a window of pieces at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use waybill_wire::Malformed;
use waybill_wire::backoff::Backoff;

use super::message::{LogKind, Message, PIECE_LEN, WINDOW};
use crate::records::log::{self, Head};

const TIMEOUT: Backoff = Backoff::gentle(Duration::from_millis(200), Duration::from_secs(2));

pub struct Download {
    kind: LogKind,
    head: Head,
    /// The first byte that has not come.
    offset: u32,
    /// The bytes before that, which are not yet a whole item.
    partial: Vec<u8>,
    /// Pieces that have overtaken others, by their offsets.
    early: BTreeMap<u32, Vec<u8>>,
    /// The end of the window that has been asked for, and when to ask again.
    request: Option<(u32, Duration)>,
    timeout: Backoff,
}

impl Download {
    pub fn new(kind: LogKind) -> Self {
        let (head, partial, early) = Default::default();
        Self { kind, head, offset: 0, partial, early, request: None, timeout: TIMEOUT }
    }

    pub fn set_head(&mut self, head: Head) {
        if head.epoch != self.head.epoch {
            *self = Self::new(self.kind);
        }
        self.head = Head { len: head.len.max(self.head.len), ..head };
    }

    /// Leaves out all before this offset, at which an item must start.
    pub fn skip_to(&mut self, offset: u32) {
        if offset > self.offset {
            *self = Self { head: self.head, offset, ..Self::new(self.kind) };
        }
    }

    pub const fn cancel_request(&mut self) {
        self.request = None;
    }

    pub const fn offset(&self) -> u32 {
        self.offset
    }

    pub const fn is_complete(&self) -> bool {
        self.offset >= self.head.len
    }

    /// When [`Self::poll`] has a request to repeat.
    pub fn deadline(&self) -> Option<Duration> {
        self.request.filter(|_| !self.is_complete()).map(|(_, deadline)| deadline)
    }

    pub fn poll(&mut self, now: Duration) -> Option<Message> {
        match self.request {
            _ if self.is_complete() => return None,
            Some((end, deadline)) if self.offset < end && now < deadline => return None,
            Some((end, _)) if self.offset < end => self.timeout.grow(),
            _ => self.timeout.reset(),
        }
        let end = self.offset.saturating_add(WINDOW * PIECE_LEN).min(self.head.len);
        self.request = Some((end, now + self.timeout.pause()));
        Some(Message::Fetch { log: self.kind, epoch: self.head.epoch, offset: self.offset })
    }

    /// Gives the items that the piece completes. `max_lens` bounds a log's first item, and each other.
    pub fn handle_piece(
        &mut self,
        (epoch, offset): (u64, u32),
        bytes: Vec<u8>,
        max_lens: [usize; 2],
    ) -> Result<Vec<Vec<u8>>, Malformed> {
        let is_asked = epoch == self.head.epoch && self.request.is_some_and(|(end, _)| offset < end);
        if is_asked && self.early.len() < 2 * WINDOW as usize {
            self.early.insert(offset, bytes);
        }
        while let Some(piece) = self.early.first_entry().filter(|piece| *piece.key() <= self.offset) {
            let (start, bytes) = piece.remove_entry();
            let new = bytes.get((self.offset - start) as usize..).unwrap_or_default();
            self.partial.extend(new);
            self.offset = self.offset.checked_add(new.len() as u32).ok_or(Malformed)?;
            self.timeout.reset();
        }
        let (mut rest, mut items) = (&self.partial[..], Vec::new());
        let max_len = |rest: &[u8]| max_lens[usize::from(rest.len() < self.offset as usize)];
        while let (limit, true) = (max_len(rest), !rest.is_empty())
            && let Some(item) = log::take_item(&mut rest, limit)?
        {
            items.push(item.to_vec());
        }
        if !items.is_empty() {
            self.partial = rest.to_vec();
        }
        Ok(items)
    }
}
