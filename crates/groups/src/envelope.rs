//! The envelope in which a guest's packet crosses plain IP to another host, with a MAC under the groups' key.
//!
//! `docs/spec/police-format.md` has the format.

use std::num::NonZeroUsize;

use lru::LruCache;
use waybill_wire::drop::DropReason;
use waybill_wire::icmp::{self, Problem};
use waybill_wire::ip::{self, IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpView};
use waybill_wire::police::{PROTOCOL, TAG_LEN};
use waybill_wire::reader::Reader;
use waybill_wire::replay::ReplayWindow;
use waybill_wire::time::UnixTime;

use crate::message_keys::FRESHNESS;

/// The first byte, where a police message has its version.
const KIND: u8 = 2;
const TAG_OFFSET: usize = 1;
/// The MAC covers everything from here on.
const SIGNED_OFFSET: usize = TAG_OFFSET + TAG_LEN;
const STREAM_LEN: usize = 7;
const HEAD_LEN: usize = SIGNED_OFFSET + 4 + STREAM_LEN + 8;
/// Each is one worker of one run of a host.
const MAX_STREAMS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

const fn outer_len(is_ipv4: bool) -> usize {
    if is_ipv4 { IPV4_HEADER_LEN } else { IPV6_HEADER_LEN }
}

/// What the envelope adds to an IP packet.
pub const fn overhead(is_ipv4: bool) -> usize {
    outer_len(is_ipv4) + HEAD_LEN
}

/// A view of an envelope, or of the start of one.
#[derive(Clone, Copy)]
pub struct Envelope<'a> {
    /// From the kind on.
    body: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// `None` for any other packet. The addresses inside must be those outside.
    #[inline]
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (len, outer) = (ip::header_len(packet)?, IpView(packet));
        let body = Some(&packet[len..]).filter(|body| outer.protocol() == PROTOCOL && body.first() == Some(&KIND))?;
        let inner = IpView(body.get(HEAD_LEN..).filter(|inner| ip::header_len(inner).is_some())?);
        let is_same = (inner.source(), inner.destination()) == (outer.source(), outer.destination());
        (is_same && len == outer_len(outer.is_ipv4())).then_some(Self { body })
    }

    pub fn tag(self) -> &'a [u8] {
        &self.body[TAG_OFFSET..SIGNED_OFFSET]
    }

    pub fn signed(self) -> &'a [u8] {
        &self.body[SIGNED_OFFSET..]
    }

    pub fn inner(self) -> &'a [u8] {
        &self.body[HEAD_LEN..]
    }
}

/// Numbers one worker's envelopes.
pub struct Stream {
    id: [u8; STREAM_LEN],
    counter: u64,
}

impl Stream {
    pub const fn new([a, b, c, d, e, f, g, ..]: [u8; 16]) -> Self {
        Self { id: [a, b, c, d, e, f, g], counter: 0 }
    }

    /// Writes all but the tag. `packet` is [`overhead`] spare bytes and then the IP packet. `None` if that is too long.
    #[inline]
    pub fn write(&mut self, packet: &mut [u8], is_ipv4: bool, now: UnixTime) -> Option<()> {
        let (head, inner) = packet.split_at_mut(overhead(is_ipv4));
        let inner = IpView(&*inner);
        let addressed = ip::Header::new(inner.source(), inner.destination(), PROTOCOL);
        let outer = ip::Header { ttl: inner.ttl(), traffic_class: inner.traffic_class(), ..addressed };
        let (start, head) = head.split_at_mut(outer_len(is_ipv4));
        start.copy_from_slice(&outer.emit(HEAD_LEN + inner.0.len())?);
        self.counter += 1;
        head[0] = KIND;
        head[SIGNED_OFFSET..][..4].copy_from_slice(&(now.seconds() as u32).to_be_bytes());
        head[SIGNED_OFFSET + 4..][..STREAM_LEN].copy_from_slice(&self.id);
        head[HEAD_LEN - 8..].copy_from_slice(&self.counter.to_be_bytes());
        Some(())
    }
}

/// The part of a written envelope that the MAC covers.
pub fn signed_part(packet: &[u8]) -> &[u8] {
    &packet[outer_len(IpView(packet).is_ipv4()) + SIGNED_OFFSET..]
}

pub fn set_tag(packet: &mut [u8], mac: &[u8; 32]) {
    let start = outer_len(IpView(&*packet).is_ipv4()) + TAG_OFFSET;
    packet[start..][..TAG_LEN].copy_from_slice(&mac[..TAG_LEN]);
}

/// The counters that one worker has taken from each stream.
pub struct Windows(LruCache<[u8; STREAM_LEN], ReplayWindow>);

impl Default for Windows {
    fn default() -> Self {
        Self(LruCache::sparse(MAX_STREAMS))
    }
}

impl Windows {
    /// Takes an envelope whose tag is right.
    #[inline]
    pub fn accept(&mut self, envelope: Envelope<'_>, now: UnixTime) -> Result<(), DropReason> {
        let mut reader = Reader(envelope.signed());
        let (seconds, stream, counter) = (reader.number(4)? as u32, reader.array()?, reader.number(8)?);
        if u64::from((seconds.wrapping_sub(now.seconds() as u32) as i32).unsigned_abs()) > FRESHNESS.as_secs() {
            return Err(DropReason::Replay);
        }
        self.0.get_or_insert_mut(stream, ReplayWindow::default).accept(counter)
    }
}

/// Turns a router's ICMP error about an envelope into the same error about the packet inside.
pub fn translate_error(packet: &[u8]) -> Option<Vec<u8>> {
    let error = icmp::Error::parse(packet).ok()?;
    let problem = match error.problem {
        Problem::Parameter { .. } => return None,
        Problem::TooBig { mtu } => Problem::TooBig { mtu: mtu.checked_sub(overhead(error.source.is_ipv4()))? },
        problem => problem,
    };
    icmp::Error { problem, quote: Envelope::parse(error.quote)?.inner(), ..error }.emit()
}
