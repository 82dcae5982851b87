//! A stateful firewall: a packet passes if it opens an allowed connection, or belongs to an open one.
//!
//! It may see only one direction, so it does not wait for a reply before it trusts a connection. Packets from the
//! router's own gateway always pass, and open a connection for their replies.
//!
//! It runs on the workers. They share the connections under a lock, which an established flow takes once a second.

use std::io;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hashbrown::HashSet;
use lru::LruCache;
use pnet_packet::tcp::{TcpFlags, TcpPacket};
use waybill_settings::error::FileError;
use waybill_settings::values;
use waybill_wire::flow::{Datagram, Flow, ICMP, ICMPV6, TCP, UDP};
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::icmp;
use waybill_wire::ip_table::IpTable;
use waybill_wire::time::UnixTime;

use crate::function::{Call, Direction, Function, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

/// The size of each of the two connection tables.
const MAX_CONNECTIONS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const UNCONFIRMED_TIMEOUT: Duration = Duration::from_secs(30);
const DATAGRAM_TIMEOUT: Duration = Duration::from_secs(180);
const TCP_TIMEOUT: Duration = Duration::from_secs(3 * 3600);
/// After a FIN the other end may go on sending, and each of its packets restarts this timeout.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a worker passes an established flow by itself. It is far shorter than any connection's timeout.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 1 << 14;
const ECHO_REQUESTS: [(u8, u8); 2] = [(ICMP, 8), (ICMPV6, 128)];
const ECHO_REPLIES: [(u8, u8); 2] = [(ICMP, 0), (ICMPV6, 129)];

pub const KIND: Kind = Kind { name: "firewall", keys: &["allow", "inside"], paths: &[], is_filter: true, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let services = reader.list("allow", values::services)?.concat();
    let policy = FirewallPolicy { services, inside: reader.list("inside", values::ip_prefix)?.into_iter().collect() };
    (reader.traits.sees_outbound, reader.traits.runs_on_workers) = (true, true);
    let tracker = Arc::new(Mutex::new(ConnectionTracker::new(policy)));
    Ok(start(move |_| Firewall::new(&tracker)))
}

struct FirewallPolicy {
    /// Protocols and destination ports to which anyone may open a connection.
    services: Vec<(u8, RangeInclusive<u16>)>,
    /// Sources that may open any connection.
    inside: IpTable<()>,
}

impl FirewallPolicy {
    fn allows(&self, flow: &Flow) -> bool {
        self.inside.find(flow.source).is_some()
            || self
                .services
                .iter()
                .any(|(protocol, ports)| *protocol == flow.protocol && ports.contains(&flow.ports[1]))
    }
}

#[derive(Clone, Copy)]
struct Connection {
    last_seen: UnixTime,
    timeout: Duration,
    /// Whether this router's own gateway opened it.
    is_outbound: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Judgement {
    Refused,
    Allowed,
    /// It belongs to an established connection, and so will the next packets of its flow.
    Established,
}

impl Judgement {
    const fn allowed_if(is_allowed: bool) -> Self {
        if is_allowed { Self::Allowed } else { Self::Refused }
    }
}

struct ConnectionTracker {
    policy: FirewallPolicy,
    /// Connections with only their opening packet so far. A flood of them cannot evict established ones.
    unconfirmed: LruCache<Flow, Connection>,
    established: LruCache<Flow, Connection>,
    fragments: Fragments,
}

impl ConnectionTracker {
    fn new(policy: FirewallPolicy) -> Self {
        let [unconfirmed, established] = [(); 2].map(|()| LruCache::sparse(MAX_CONNECTIONS));
        Self { policy, unconfirmed, established, fragments: Fragments::default() }
    }

    /// The flow of the packet that opened this one's connection, if that is still open.
    fn find(&self, flow: Flow, direction: Direction, now: UnixTime) -> Option<(Flow, Connection)> {
        [flow, flow.reversed()].into_iter().find_map(|key| {
            let connection = self.established.peek(&key).or_else(|| self.unconfirmed.peek(&key))?;
            // An outside packet that spoofs this site's address must not open a connection for inbound traffic.
            let is_forged = direction == Direction::Inbound && key != flow && !connection.is_outbound;
            (!is_forged && now.distance(connection.last_seen) < connection.timeout).then_some((key, *connection))
        })
    }

    fn judge(&mut self, datagram: &Datagram, packet: &[u8], direction: Direction, now: UnixTime) -> Option<Judgement> {
        let (flow, segment) = (self.fragments.flow_of(datagram)?, datagram.segment(packet));
        if let Some(quote) = icmp::quote_of(datagram, packet) {
            let quoted = Datagram::parse(quote).ok()?.flow;
            let is_related =
                quoted.source == flow.destination && self.find(quoted.reversed(), direction, now).is_some();
            return Some(Judgement::allowed_if(is_related));
        }
        let found = self.find(flow, direction, now);
        if datagram.is_later_fragment() {
            return found.map(|_| Judgement::Allowed);
        }
        let flags = if flow.protocol == TCP { TcpPacket::new(segment)?.get_flags() } else { 0 };
        let kind = (flow.protocol, segment.first().copied().unwrap_or_default());
        let opens = match flow.protocol {
            TCP => flags & (TcpFlags::SYN | TcpFlags::ACK | TcpFlags::RST | TcpFlags::FIN) == TcpFlags::SYN,
            ICMP | ICMPV6 if ECHO_REPLIES.contains(&kind) => false,
            ICMP | ICMPV6 if ECHO_REQUESTS.contains(&kind) => true,
            ICMP | ICMPV6 => return None,
            _ => found.is_none(),
        };
        if opens {
            let is_outbound = direction == Direction::Outbound;
            let is_allowed = is_outbound || self.policy.allows(&flow);
            if is_allowed && found.is_none_or(|(_, old)| old.timeout != TCP_TIMEOUT) {
                self.established.pop(&flow);
                self.unconfirmed.put(flow, Connection { last_seen: now, timeout: UNCONFIRMED_TIMEOUT, is_outbound });
            }
            return Some(Judgement::allowed_if(is_allowed));
        }
        let (key, old) = found?;
        let timeout = match flow.protocol {
            TCP if flags & (TcpFlags::FIN | TcpFlags::RST) != 0 || old.timeout == CLOSING_TIMEOUT => CLOSING_TIMEOUT,
            TCP => TCP_TIMEOUT,
            _ => DATAGRAM_TIMEOUT,
        };
        // Anyone can provoke a SYN-ACK, so it does not establish the connection.
        if flags & TcpFlags::SYN != 0 {
            return Some(Judgement::Allowed);
        }
        self.unconfirmed.pop(&key);
        self.established.put(key, Connection { last_seen: now, timeout, ..old });
        Some(Judgement::Established)
    }
}

/// One worker's instance.
struct Firewall {
    tracker: Arc<Mutex<ConnectionTracker>>,
    /// The flows that the tracker has called established since `cached_since`.
    cache: HashSet<(Flow, Direction)>,
    cached_since: UnixTime,
}

impl Firewall {
    fn new(tracker: &Arc<Mutex<ConnectionTracker>>) -> Self {
        Self { tracker: Arc::clone(tracker), cache: HashSet::new(), cached_since: UnixTime::default() }
    }

    fn allows(&mut self, packet: &[u8], direction: Direction, now: UnixTime) -> bool {
        let Ok(datagram) = Datagram::parse_whole(packet) else { return false };
        if now.distance(self.cached_since) >= CACHE_LIFETIME {
            self.cache.clear();
            self.cached_since = now;
        }
        let (key, is_data) = ((datagram.flow, direction), changes_no_state(&datagram, packet));
        if is_data && self.cache.contains(&key) {
            return true;
        }
        let judgement =
            self.tracker.lock().unwrap_or_else(PoisonError::into_inner).judge(&datagram, packet, direction, now);
        if is_data && judgement == Some(Judgement::Established) && self.cache.len() < MAX_CACHED {
            self.cache.insert(key);
        }
        judgement.is_some_and(|judgement| judgement != Judgement::Refused)
    }
}

/// Whether it is a whole UDP datagram, or a whole TCP segment that neither opens nor closes its connection.
fn changes_no_state(datagram: &Datagram, packet: &[u8]) -> bool {
    let is_plain = |tcp: TcpPacket<'_>| tcp.get_flags() & (TcpFlags::SYN | TcpFlags::FIN | TcpFlags::RST) == 0;
    let protocol = datagram.flow.protocol;
    datagram.fragment.is_none()
        && (protocol == UDP || protocol == TCP && TcpPacket::new(datagram.segment(packet)).is_some_and(is_plain))
}

impl Function for Firewall {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        let is_allowed = self.allows(call.payload(), call.direction, call.now);
        Ok(Verdict::pass_if(is_allowed || call.direction == Direction::Outbound))
    }
}

#[cfg(test)]
mod tests {
    use super::Direction::{Inbound, Outbound, Transit};
    use super::*;

    /// From a port of this site to port 53 of another.
    fn query() -> Flow {
        let [source, destination] = ["10.1.0.1", "10.2.0.1"].map(|text| text.parse().unwrap());
        Flow { source, destination, protocol: UDP, ports: [161, 53] }
    }

    fn tracker(allow: &[u16]) -> Arc<Mutex<ConnectionTracker>> {
        let services = allow.iter().map(|port| (UDP, *port..=*port)).collect();
        Arc::new(Mutex::new(ConnectionTracker::new(FirewallPolicy { services, inside: Default::default() })))
    }

    #[test]
    fn workers_share_connections_which_last_while_they_are_used_and_no_longer() {
        let tracker = tracker(&[53]);
        let mut workers = [(); 2].map(|()| Firewall::new(&tracker));
        let mut allows = |worker: usize, flow: Flow, millis: u64| {
            workers[worker].allows(&flow.udp_packet(b"").unwrap(), Transit, UnixTime(millis * 1_000_000))
        };
        assert!(!allows(1, query().reversed(), 0) && allows(0, query(), 0));
        assert!((0..1_000_000).step_by(300).all(|millis| allows(1, query().reversed(), millis)));
        assert!(!allows(1, query().reversed(), 1_181_000));
    }

    fn verdicts<const N: usize>(allow: &[u16], packets: [(Flow, Direction); N]) -> [bool; N] {
        let mut firewall = Firewall::new(&tracker(allow));
        packets.map(|(flow, direction)| {
            let packet = flow.udp_packet(b"").unwrap();
            let mut call = Call { packet, inner: 0, now: UnixTime(0), invocation: None, direction };
            firewall.process(&mut call, &mut Outbox::new()).unwrap() == Verdict::Pass
        })
    }

    #[test]
    fn what_the_gateway_sends_opens_the_way_for_its_answers() {
        let answer = (query().reversed(), Inbound);
        assert_eq!(verdicts(&[], [answer, (query(), Outbound), answer, answer]), [false, true, true, true]);
    }

    #[test]
    fn a_packet_from_outside_opens_no_way_in_with_this_sites_address() {
        for direction in [Inbound, Transit] {
            assert_eq!(verdicts(&[53], [(query(), direction), (query().reversed(), Inbound)]), [true, false]);
        }
    }
}
