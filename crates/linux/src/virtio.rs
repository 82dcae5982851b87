//! Reads and writes packets of up to 64 kB with a virtio header, as TUN devices and packet sockets have them.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use waybill_wire::BATCH;
use waybill_wire::offload::{MAX_MERGED_HEADERS_LEN, Merged, Splitter, VIRTIO_HEADER_LEN, VirtioHeader};
use waybill_wire::{Malformed, ethernet};

use super::frames::{Packet, Pool};
use super::sys;

/// Room for the longest packet and its headers, plus one byte to detect truncation.
const READ_LEN: usize = VIRTIO_HEADER_LEN + ethernet::HEADER_LEN + 40 + (1 << 16);

/// Reads one GSO packet at a time, and splits it into pieces that fit a link.
pub struct OffloadSplitter {
    buffer: Vec<u8>,
    link_header_len: usize,
    max_pieces: usize,
    /// The progress of splitting the packet in the buffer, and the offset of its end.
    pending: Option<(Splitter, usize)>,
    /// The count of packets discarded as malformed or too long.
    pub missed: u64,
}

impl OffloadSplitter {
    pub fn new(link_header_len: usize, max_pieces: usize) -> Self {
        Self { buffer: vec![0; READ_LEN], link_header_len, max_pieces, pending: None, missed: 0 }
    }

    pub const fn has_pieces(&self) -> bool {
        self.pending.is_some()
    }

    /// The number of pieces of a packet that has been read, if none has been taken yet.
    pub fn unstarted_pieces(&self) -> Option<usize> {
        self.pending.as_ref().filter(|(splitter, _)| splitter.is_unstarted()).map(|(splitter, _)| splitter.count())
    }

    pub fn read(&mut self, mut file: &File) -> io::Result<usize> {
        let len = file.read(&mut self.buffer)?;
        let header = VirtioHeader::parse(self.buffer.first_chunk().unwrap_or(&[0; _]), self.link_header_len as u16);
        self.start(len, |packet| Splitter::new(header, packet));
        Ok(len)
    }

    /// The same from a packet socket.
    ///
    /// No virtio header can describe a GSO packet of SCTP, and a read that needs one fails and loses it. So once SCTP
    /// has been seen, which `has_sctp` keeps, each packet is tried first, and such a one is read with no header.
    pub fn read_frame(&mut self, mut socket: &File, has_sctp: &mut bool) -> io::Result<usize> {
        let peek = |buffer| recv(socket.as_raw_fd(), buffer, MsgFlags::MSG_PEEK);
        if *has_sctp && peek(&mut self.buffer[..VIRTIO_HEADER_LEN]) == Err(Errno::EINVAL) {
            let set_header =
                |socket, is_on: libc::c_int| sys::set_option(socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &is_on);
            set_header(socket, 0)?;
            let len = socket.read(&mut self.buffer[VIRTIO_HEADER_LEN..]);
            set_header(socket, 1)?;
            return len.inspect(|len| self.start(VIRTIO_HEADER_LEN + len, Splitter::of_sctp));
        }
        let outcome = self.read(socket);
        let is_lost = outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL));
        self.missed += u64::from(is_lost);
        *has_sctp |= is_lost || self.pending.is_some_and(|(splitter, _)| splitter.is_sctp());
        if is_lost { Ok(0) } else { outcome }
    }

    /// Takes up the `len` bytes in the buffer.
    fn start(&mut self, len: usize, parse: impl FnOnce(&[u8]) -> Result<Splitter, Malformed>) {
        let packet = self.buffer.get(VIRTIO_HEADER_LEN + self.link_header_len..len).filter(|_| len < READ_LEN);
        let splitter = packet.and_then(|packet| parse(packet).ok()).filter(|it| it.count() <= self.max_pieces);
        self.pending = splitter.map(|splitter| (splitter, len));
        self.missed += u64::from(self.pending.is_none());
    }

    /// The link header of the packet that was read last.
    pub fn link_header(&self) -> &[u8] {
        &self.buffer[VIRTIO_HEADER_LEN..][..self.link_header_len]
    }

    /// Replaces the contents of `piece` with the next piece, if there is one.
    pub fn copy_next_piece(&mut self, piece: &mut Vec<u8>) -> bool {
        let Some((splitter, end)) = self.pending.as_mut() else { return false };
        piece.resize(splitter.next_len().unwrap_or_default(), 0);
        splitter.write_next(&self.buffer[VIRTIO_HEADER_LEN + self.link_header_len..*end], piece);
        self.pending.take_if(|(splitter, _)| splitter.next_len().is_none());
        true
    }

    /// The next piece, with headroom for an Ethernet header. `None` while pieces remain means that no frame is free.
    pub fn next_piece(&mut self, pool: &mut Pool) -> Option<Packet> {
        let (splitter, end) = self.pending.as_mut()?;
        let Some(len) = splitter.next_len().filter(|len| ethernet::HEADER_LEN + len <= pool.max_len()) else {
            (self.pending, self.missed) = (None, self.missed + 1);
            return None;
        };
        let mut packet = pool.allocate(len)?;
        splitter.write_next(&self.buffer[VIRTIO_HEADER_LEN + self.link_header_len..*end], &mut packet);
        self.pending.take_if(|(splitter, _)| splitter.next_len().is_none());
        Some(packet)
    }
}

/// Merges as many of the leading packets as possible, and writes them in one call.
/// Returns how many they were, and whether the kernel accepted them.
pub fn write<'a>(
    mut file: &File,
    link_header: &[u8],
    packets: impl Iterator<Item = &'a [u8]> + Clone,
    joins_udp: bool,
) -> (usize, bool) {
    let merged = Merged::leading(packets.clone().take(BATCH), joins_udp);
    let mut prefix = ArrayVec::<u8, { VIRTIO_HEADER_LEN + ethernet::HEADER_LEN + MAX_MERGED_HEADERS_LEN }>::new();
    prefix.extend(merged.virtio.emit(link_header.len() as u16));
    prefix.extend(link_header.iter().chain(&merged.headers).copied());
    let mut parts = ArrayVec::<_, { BATCH + 1 }>::new();
    parts.push(IoSlice::new(&prefix));
    for packet in packets.take(merged.count) {
        parts.push(IoSlice::new(&packet[merged.headers.len()..]));
    }
    (merged.count, file.write_vectored(&parts).is_ok())
}
