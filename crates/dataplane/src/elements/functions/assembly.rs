//! Holds the segments and fragments on a vnode until their datagram is whole, so that functions judge that.
//!
//! The packets themselves go on as they came, since their proofs cover them.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use waybill_functions::Purpose;
use waybill_icing::cache::{Account, PathKey};
use waybill_icing::reassembly::{MAX_SEGMENTS, TIMEOUT};
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Datagram;
use waybill_wire::fragment::FragmentSet;
use waybill_wire::icing::PayloadType;
use waybill_wire::ip::{self, IpView};
use waybill_wire::pieces::Pieces;
use waybill_wire::replay::ReplayWindow;
use waybill_wire::segment::Segment;
use waybill_wire::time::UnixTime;
use waybill_wire::{Malformed, primer, rbf, return_request, sealed_probe, spray, trial};

use super::subject::{Carried, Subject};
use crate::items::OnPath;

const MAX_PATHS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum DatagramId {
    Segments(u32),
    Fragments([IpAddr; 2], u8, u32),
}

enum Bytes {
    Segments(Pieces),
    Fragments(FragmentSet),
}

struct Partial {
    bytes: Bytes,
    packets: Vec<OnPath>,
    account: Account,
    since: UnixTime,
}

pub enum Assembled {
    Whole(Subject),
    /// Its packets wait here. This is its call's buffer.
    Held(Vec<u8>),
    Refused(Subject, DropReason),
}

pub struct Assembly {
    partial: LruCache<(PathKey, DatagramId), Partial>,
    /// The IDs of each path's recent segmented packets. If one were used twice, the last hop could join pieces of two
    /// packets into one that no function has seen.
    used_ids: LruCache<PathKey, (ReplayWindow, UnixTime)>,
}

impl Assembly {
    pub fn new() -> Self {
        Self { partial: LruCache::unbounded(), used_ids: LruCache::sparse(MAX_PATHS) }
    }

    /// Takes an ICING packet whose call holds its plaintext, and leaves an IP packet there.
    #[inline]
    pub fn add(&mut self, mut subject: Subject, payload_type: PayloadType) -> Assembled {
        let bytes = &mut subject.call.packet;
        match payload_type {
            PayloadType::IPV4 | PayloadType::IPV6 => {}
            PayloadType::SPRAYED if bytes.len() > spray::TAG_LEN => drop(bytes.drain(..spray::TAG_LEN)),
            PayloadType::PRIMER if (primer::HEADER_LEN..=primer::MAX_LEN).contains(&bytes.len()) => {
                bytes.drain(..primer::HEADER_LEN);
                subject.call.purpose = Purpose::Primer;
                return Assembled::Whole(subject);
            }
            PayloadType::TRIAL if trial::syn_of(bytes).is_some() => {
                bytes.drain(..trial::HEADER_LEN);
                subject.call.purpose = Purpose::Trial;
                return Assembled::Whole(subject);
            }
            PayloadType::PROBE if bytes.len() <= 1 => {
                bytes.clear();
                subject.call.purpose = Purpose::HealthCheck;
                return Assembled::Whole(subject);
            }
            // The plain probe that goes with it waits for the functions.
            PayloadType::SEALED_PROBE if sealed_probe::parse(bytes).is_ok() => {
                (subject.call.purpose, subject.rest) = (Purpose::HealthCheck, Default::default());
                return Assembled::Whole(subject);
            }
            // It is for the far gateway, and no host gets it.
            PayloadType::RETURN_REQUEST if return_request::parse(bytes).is_ok() => {
                (subject.call.purpose, subject.rest) = (Purpose::HealthCheck, Default::default());
                return Assembled::Whole(subject);
            }
            PayloadType::SEGMENT => match self.add_segment(subject) {
                Assembled::Whole(whole) => subject = whole,
                other => return other,
            },
            _ => return Assembled::Refused(subject, DropReason::FunctionDrop),
        }
        match subject.call.datagram().filter(|datagram| datagram.fragment.is_some()) {
            None => find_inner(subject),
            Some(datagram) => match self.add_fragment(subject, &datagram) {
                Assembled::Whole(whole) => find_inner(whole),
                other => other,
            },
        }
    }

    #[cold]
    fn add_segment(&mut self, subject: Subject) -> Assembled {
        let Some((path, Ok(Segment { id, .. }))) =
            path_of(&subject).map(|it| (it, Segment::parse(&subject.call.packet)))
        else {
            return Assembled::Refused(subject, DropReason::Malformed);
        };
        let new = || Bytes::Segments(Pieces::new(MAX_SEGMENTS));
        let whole = match self.add_piece(subject, (path, DatagramId::Segments(id)), new, None) {
            Assembled::Whole(whole) => whole,
            other => return other,
        };
        let now = whole.call.now;
        let (window, last_used) = self.used_ids.get_or_insert_mut(path, Default::default);
        if now.distance(*last_used) > 2 * TIMEOUT {
            *window = ReplayWindow::default();
        }
        if window.accept(id.into()).is_err() {
            return Assembled::Refused(whole, DropReason::BadSegment);
        }
        *last_used = now;
        Assembled::Whole(whole)
    }

    #[cold]
    fn add_fragment(&mut self, subject: Subject, datagram: &Datagram) -> Assembled {
        let Some((path, fragment)) = path_of(&subject).zip(datagram.fragment) else { return Assembled::Whole(subject) };
        // IPv6 does not count the protocol in a datagram's identity.
        let (flow, is_ipv4) = (datagram.flow, datagram.flow.source.is_ipv4());
        let id = DatagramId::Fragments(
            [flow.source, flow.destination],
            if is_ipv4 { flow.protocol } else { 0 },
            fragment.id,
        );
        self.add_piece(subject, (path, id), || Bytes::Fragments(FragmentSet::default()), Some(datagram))
    }

    fn add_piece(
        &mut self,
        mut subject: Subject,
        key: (PathKey, DatagramId),
        new: impl FnOnce() -> Bytes,
        datagram: Option<&Datagram>,
    ) -> Assembled {
        let Carried::Icing(inspected, earlier) = &mut subject.carried else { return Assembled::Whole(subject) };
        let (account, since, piece) = (inspected.account, subject.call.now, &subject.call.packet);
        if !self.partial.contains(&key) {
            self.partial.put(key, Partial { bytes: new(), packets: Vec::new(), account, since });
        }
        let outcome = match (self.partial.peek_mut(&key).map(|partial| &mut partial.bytes), datagram) {
            (Some(Bytes::Fragments(set)), Some(datagram)) => set.add(datagram, piece),
            (Some(Bytes::Segments(pieces)), _) => {
                Segment::parse(piece).and_then(|it| pieces.add(it.offset.into(), it.bytes, Some(it.total_len.into())))
            }
            _ => Err(Malformed),
        };
        match outcome {
            Ok(Some(whole)) => {
                earlier.splice(..0, self.partial.pop(&key).into_iter().flat_map(|partial| partial.packets));
                subject.call.packet = whole;
                Assembled::Whole(subject)
            }
            Ok(None) => {
                if let (Some(partial), Carried::Icing(last, earlier)) = (self.partial.peek_mut(&key), subject.carried) {
                    partial.packets.extend(earlier.into_iter().chain([last.item]));
                }
                Assembled::Held(subject.call.packet)
            }
            Err(Malformed) => {
                if self.partial.peek(&key).is_some_and(|partial| partial.packets.is_empty()) {
                    self.partial.pop(&key);
                }
                Assembled::Refused(subject, DropReason::BadSegment)
            }
        }
    }

    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        self.partial.peek_lru().map(|(_, oldest)| TIMEOUT.saturating_sub(now.distance(oldest.since)))
    }

    /// Takes out the oldest datagram's packets.
    pub fn give_up(&mut self) -> Option<(Vec<OnPath>, Account)> {
        self.partial.pop_lru().map(|(_, lost)| (lost.packets, lost.account))
    }
}

fn path_of(subject: &Subject) -> Option<PathKey> {
    let Carried::Icing(last, _) = &subject.carried else { return None };
    Some(PathKey::of(last.item.layout, &last.item.packet))
}

/// Functions are shown the packet inside an RBF one.
#[inline]
fn find_inner(mut subject: Subject) -> Assembled {
    let packet = &mut subject.call.packet;
    if ip::header_len(packet).is_some() && IpView(&packet[..]).protocol() == rbf::PROTOCOL {
        match rbf::Layout::parse(packet).and_then(|(layout, _)| layout.validate_inner(packet).map(|_| layout)) {
            Ok(layout) => subject.call.inner = layout.payload(),
            Err(malformed) => return Assembled::Refused(subject, malformed.into()),
        }
    }
    Assembled::Whole(subject)
}
