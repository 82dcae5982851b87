//! The packets that a `store` function holds. They survive its thread's restart, and a daemon keeps them on disk too.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tracing::warn;
use waybill_wire::time::UnixTime;

use super::record_log::RecordLog;

/// One packet, after its introduction if it has one.
pub struct StoredPacket {
    /// When its rule's lease ends, by this router's clock.
    pub expires: UnixTime,
    pub packets: Vec<Vec<u8>>,
}

impl StoredPacket {
    /// The length of its record on disk.
    pub fn byte_len(&self) -> usize {
        size_of::<u64>() + self.packets.iter().map(|packet| size_of::<u32>() + packet.len()).sum::<usize>()
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.byte_len());
        bytes.extend(self.expires.0.to_be_bytes());
        for packet in &self.packets {
            bytes.extend((packet.len() as u32).to_be_bytes());
            bytes.extend(packet);
        }
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let ((expires, mut rest), mut packets) = (bytes.split_first_chunk()?, Vec::new());
        while !rest.is_empty() {
            let (len, packet);
            (len, rest) = rest.split_first_chunk()?;
            (packet, rest) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
            packets.push(packet.into());
        }
        Some(Self { expires: UnixTime(u64::from_be_bytes(*expires)), packets })
    }
}

#[derive(Default)]
enum Phase {
    #[default]
    Running,
    /// The queue accepts packets but releases none until this time or, with `None`, until it is resumed.
    Paused(Option<Instant>),
    /// Its function has been removed.
    Closed,
}

#[derive(Default)]
pub struct PacketQueue {
    held: VecDeque<StoredPacket>,
    byte_len: usize,
    log: Option<RecordLog>,
    phase: Phase,
}

/// Only a function's thread locks it for a packet, and never a worker.
#[derive(Default)]
pub struct SharedPacketQueue(Mutex<PacketQueue>);

impl SharedPacketQueue {
    pub fn lock(&self) -> MutexGuard<'_, PacketQueue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns once all changes so far are on the disk. The queue is not locked while it waits.
    pub fn sync(&self) {
        let paths = self.lock().log.as_mut().map(RecordLog::take_unsynced).unwrap_or_default();
        for path in paths {
            // A segment is gone if its packets have left in the meantime.
            if let Err(error) = File::open(&path).and_then(|file| file.sync_all())
                && error.kind() != io::ErrorKind::NotFound
            {
                warn!("{}: cannot sync it: {error}; a power cut may lose or repeat held packets", path.display());
            }
        }
    }
}

impl PacketQueue {
    /// Loads the packets stored in this directory. The queue starts paused.
    pub fn open(directory: &Path) -> io::Result<Self> {
        let mut held = VecDeque::new();
        let log = RecordLog::open(directory, |record| {
            held.push_back(StoredPacket::from_bytes(record).ok_or(io::ErrorKind::InvalidData)?);
            Ok(())
        })?;
        Ok(Self {
            byte_len: held.iter().map(StoredPacket::byte_len).sum(),
            held,
            log: Some(log),
            phase: Phase::Paused(None),
        })
    }

    pub const fn is_on_disk(&self) -> bool {
        self.log.is_some()
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    pub const fn byte_len(&self) -> usize {
        self.byte_len
    }

    pub const fn pause(&mut self) {
        self.phase = Phase::Paused(None);
    }

    /// Sets the time at which a paused queue resumes, unless it already has one.
    pub const fn resume_at(&mut self, time: Instant) {
        if matches!(self.phase, Phase::Paused(None)) {
            self.phase = Phase::Paused(Some(time));
        }
    }

    /// Its packets stay on disk, for another queue to open.
    pub fn close(&mut self) {
        *self = Self { phase: Phase::Closed, ..Self::default() };
    }

    /// A packet that cannot be written is not held.
    pub fn push(&mut self, held: StoredPacket) -> io::Result<()> {
        if matches!(self.phase, Phase::Closed) {
            return Err(io::Error::other("it has been removed"));
        }
        if let Some(log) = &mut self.log {
            log.append(&held.to_bytes()).map_err(|error| {
                io::Error::other(format!("cannot write to {}: {error}; make room there", log.directory().display()))
            })?;
        }
        self.byte_len += held.byte_len();
        self.held.push_back(held);
        Ok(())
    }

    /// Removes the oldest packets for as long as `wanted` is true. A paused queue returns none.
    pub fn take_while(&mut self, mut wanted: impl FnMut(&StoredPacket) -> bool) -> Vec<StoredPacket> {
        if matches!(self.phase, Phase::Paused(until) if until.is_none_or(|until| Instant::now() < until)) {
            return Vec::new();
        }
        let count = self.held.iter().take_while(|held| wanted(held)).count();
        let taken: Vec<_> = self.held.drain(..count).collect();
        self.byte_len -= taken.iter().map(StoredPacket::byte_len).sum::<usize>();
        if let Some(log) = &mut self.log
            && let Err(error) = log.remove(taken.iter().map(StoredPacket::byte_len))
        {
            warn!("{}: {error}; packets that have left may be sent again after a restart", log.directory().display());
        }
        taken
    }
}
