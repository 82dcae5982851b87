//! Captured packets on their way from the workers to one `waybill capture`.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waybill_wire::port::Direction;
use waybill_wire::reader::Reader;
use waybill_wire::time::UnixTime;
use waybill_wire::{ethernet, link};

/// Past this, packets are counted as lost to the capture. Forwarding never waits for it.
const MAX_WAITING_BYTES: usize = 16 << 20;
/// Stands for the direction in the entry of an opened packet, which has come in.
const OPENED: u8 = 3;
/// How long a worker may hold its copies, to learn what becomes of packets that wait for another thread.
pub const MAX_HOLD: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CaptureFilter {
    /// The ports to capture on. An empty list means all.
    pub ports: Vec<String>,
    pub direction: Option<Direction>,
    pub drops_only: bool,
    pub hellos: bool,
    /// Also the plaintext of each sealed packet that this router can read.
    pub inner: bool,
    pub snap_len: Option<usize>,
}

/// One Ethernet frame, as a port received or sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CapturedFrame<'a> {
    pub time: UnixTime,
    pub port: &'a str,
    pub direction: Direction,
    /// The name of the drop reason, if it was dropped.
    pub dropped: Option<&'a str>,
    /// The function that dropped it and its rule, or nothing.
    pub cause: &'a str,
    /// It is the plaintext of a sealed packet, and was on no wire.
    pub is_opened: bool,
    /// The frame's length before truncation.
    pub len: usize,
    pub frame: &'a [u8],
}

impl CapturedFrame<'_> {
    fn is_wanted_by(&self, filter: &CaptureFilter) -> bool {
        let is_hello = ethernet::ether_type(self.frame) == Some(ethernet::ICING)
            && link::is_link_frame(&self.frame[ethernet::HEADER_LEN..]);
        (filter.ports.is_empty() || filter.ports.iter().any(|name| name == self.port))
            && (filter.inner || !self.is_opened)
            && filter.direction.is_none_or(|direction| direction == self.direction)
            && (self.dropped.is_some() || !filter.drops_only && (filter.hellos || !is_hello))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum SpooledFrame<'a> {
    Seen(CapturedFrame<'a>),
    /// The number of frames lost because the spool was full.
    Lost(u64),
}

impl<'a> SpooledFrame<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Lost(count) => out.extend([0].iter().chain(&count.to_be_bytes())),
            Self::Seen(CapturedFrame { time, port, direction, dropped, cause, is_opened, len, frame }) => {
                out.push(if is_opened { OPENED } else { direction as u8 });
                out.extend(time.0.to_be_bytes());
                out.extend((len as u32).to_be_bytes());
                for part in [port.as_bytes(), dropped.unwrap_or_default().as_bytes(), cause.as_bytes(), frame] {
                    out.extend((part.len() as u32).to_be_bytes());
                    out.extend_from_slice(part);
                }
            }
        }
    }

    /// Reads one entry and advances `bytes` past it. Returns `None` if the entry is incomplete.
    pub fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (kind, number) = (reader.byte().ok()?, reader.number(8).ok()?);
        let entry = if kind == 0 {
            Self::Lost(number)
        } else {
            let len = reader.number(4).ok()? as usize;
            let mut part = || reader.number(4).and_then(|len| reader.bytes(len as usize)).ok();
            let (port, dropped, cause, frame) = (part()?, part()?, part()?, part()?);
            let [port, dropped, cause] = [port, dropped, cause].map(|text| str::from_utf8(text).unwrap_or_default());
            let direction = if kind == Direction::Out as u8 { Direction::Out } else { Direction::In };
            let dropped = Some(dropped).filter(|name| !name.is_empty());
            Self::Seen(CapturedFrame {
                time: UnixTime(number),
                port,
                direction,
                dropped,
                cause,
                is_opened: kind == OPENED,
                len,
                frame,
            })
        };
        *bytes = reader.0;
        Some(entry)
    }
}

#[derive(Default)]
struct Backlog {
    entries: Vec<u8>,
    lost: u64,
    end: Option<UnixTime>,
}

pub struct Spool {
    filter: CaptureFilter,
    waiting: Mutex<Backlog>,
}

impl Spool {
    pub fn new(filter: CaptureFilter) -> Self {
        Self { filter, waiting: Mutex::default() }
    }

    pub const fn wants_opened(&self) -> bool {
        self.filter.inner
    }

    fn waiting(&self) -> MutexGuard<'_, Backlog> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn offer<'a>(&self, frames: impl Iterator<Item = CapturedFrame<'a>>) {
        let (mut waiting, snap_len) = (self.waiting(), self.filter.snap_len.unwrap_or(usize::MAX));
        let end = waiting.end.unwrap_or(UnixTime(u64::MAX));
        for captured in frames.filter(|captured| captured.time <= end && captured.is_wanted_by(&self.filter)) {
            if waiting.entries.len() < MAX_WAITING_BYTES {
                let frame = &captured.frame[..captured.frame.len().min(snap_len)];
                SpooledFrame::Seen(CapturedFrame { frame, ..captured }).write(&mut waiting.entries);
            } else {
                waiting.lost += 1;
            }
        }
    }

    /// Later packets are left out. Earlier ones may still come, for [`MAX_HOLD`].
    pub fn end_at(&self, time: UnixTime) {
        self.waiting().end = Some(time);
    }

    /// Replaces the contents of `entries` with all the waiting entries.
    pub fn take(&self, entries: &mut Vec<u8>) {
        entries.clear();
        let mut waiting = self.waiting();
        std::mem::swap(entries, &mut waiting.entries);
        if waiting.lost > 0 {
            SpooledFrame::Lost(std::mem::take(&mut waiting.lost)).write(entries);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn captured<'a>(port: &'a str, frame: &'a [u8]) -> CapturedFrame<'a> {
        CapturedFrame {
            is_opened: false,
            time: UnixTime(7),
            port,
            direction: Direction::Out,
            dropped: Some("replay"),
            cause: "wall: deny tcp/22",
            len: frame.len(),
            frame,
        }
    }

    #[test]
    fn what_finds_no_room_is_counted() {
        let (spool, frame, mut entries) = (Spool::new(CaptureFilter::default()), vec![0; 1 << 20], Vec::new());
        spool.offer(std::iter::repeat_n(captured("west", &frame), 20));
        spool.take(&mut entries);
        let mut rest = &entries[..];
        let read: Vec<_> = std::iter::from_fn(|| SpooledFrame::read(&mut rest)).collect();
        assert_eq!((read.len(), read.last()), (17, Some(&SpooledFrame::Lost(4))));
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(64))]

        #[test]
        fn an_entry_reads_back_and_no_part_of_it_does(port in ".{0,20}", frame in prop::collection::vec(any::<u8>(), 0..99)) {
            let (entry, mut bytes) = (SpooledFrame::Seen(captured(&port, &frame)), Vec::new());
            entry.write(&mut bytes);
            prop_assert!((0..bytes.len()).all(|cut| SpooledFrame::read(&mut &bytes[..cut]).is_none()));
            prop_assert_eq!(SpooledFrame::read(&mut &bytes[..]), Some(entry));
        }
    }
}
