//! A stateful firewall: a packet passes if it opens an allowed connection, or belongs to an open one.
//!
//! It may see only one direction, so it does not wait for a reply before it trusts a connection.

use std::io;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use pnet_packet::tcp::{TcpFlags, TcpPacket};

use super::{Call, Function, Outbox, Verdict};
use crate::base::time::UnixTime;
use crate::config::function::FirewallPolicy;
use crate::rbf::fragments::Fragments;
use crate::wire::flow::{Datagram, Flow, ICMP, ICMPV6, TCP};
use crate::wire::icmp;

/// For each of the two tables.
const MAX_CONNECTIONS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const YOUNG_TIMEOUT: Duration = Duration::from_secs(30);
const DATAGRAM_TIMEOUT: Duration = Duration::from_secs(180);
const TCP_TIMEOUT: Duration = Duration::from_secs(3 * 3600);
/// After a FIN the other end may go on sending, and each of its packets puts this off.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(120);
const ECHO_REQUESTS: [(u8, u8); 2] = [(ICMP, 8), (ICMPV6, 128)];
const ECHO_REPLIES: [(u8, u8); 2] = [(ICMP, 0), (ICMPV6, 129)];

#[derive(Clone, Copy)]
struct Connection {
    last_seen: UnixTime,
    timeout: Duration,
}

pub struct Firewall {
    policy: FirewallPolicy,
    /// Those with one packet so far. A flood of them cannot push out the established ones.
    young: LruCache<Flow, Connection>,
    established: LruCache<Flow, Connection>,
    fragments: Fragments,
}

impl Firewall {
    pub fn new(policy: FirewallPolicy) -> Self {
        let [young, established] = [(); 2].map(|()| LruCache::sparse(MAX_CONNECTIONS));
        Self { policy, young, established, fragments: Fragments::default() }
    }

    /// The flow of the packet that opened this one's connection, if that is still open.
    fn find(&self, flow: Flow, now: UnixTime) -> Option<(Flow, Connection)> {
        [flow, flow.reversed()].into_iter().find_map(|key| {
            let connection = self.established.peek(&key).or_else(|| self.young.peek(&key))?;
            (now.distance(connection.last_seen) < connection.timeout).then_some((key, *connection))
        })
    }

    fn allows(&mut self, packet: &[u8], now: UnixTime) -> Option<bool> {
        let datagram = Datagram::parse_whole(packet).ok()?;
        let (flow, segment) = (self.fragments.flow_of(&datagram)?, datagram.segment(packet));
        if let Some(quote) = icmp::quote_of(&datagram, packet) {
            let quoted = Datagram::parse(quote).ok()?.flow;
            return Some(quoted.source == flow.destination && self.find(quoted, now).is_some());
        }
        let found = self.find(flow, now);
        if datagram.is_later_fragment() {
            return Some(found.is_some());
        }
        let flags = if flow.protocol == TCP { TcpPacket::new(segment)?.get_flags() } else { 0 };
        let kind = (flow.protocol, segment.first().copied().unwrap_or_default());
        let opens = match flow.protocol {
            TCP => flags & (TcpFlags::SYN | TcpFlags::ACK | TcpFlags::RST | TcpFlags::FIN) == TcpFlags::SYN,
            ICMP | ICMPV6 if ECHO_REPLIES.contains(&kind) => false,
            ICMP | ICMPV6 if ECHO_REQUESTS.contains(&kind) => true,
            ICMP | ICMPV6 => return Some(false),
            _ => found.is_none(),
        };
        if opens {
            let is_allowed = self.policy.allows(&flow);
            if is_allowed && found.is_none_or(|(_, old)| old.timeout != TCP_TIMEOUT) {
                self.established.pop(&flow);
                self.young.put(flow, Connection { last_seen: now, timeout: YOUNG_TIMEOUT });
            }
            return Some(is_allowed);
        }
        let (key, old) = found?;
        let timeout = match flow.protocol {
            TCP if flags & (TcpFlags::FIN | TcpFlags::RST) != 0 || old.timeout == CLOSING_TIMEOUT => CLOSING_TIMEOUT,
            TCP => TCP_TIMEOUT,
            _ => DATAGRAM_TIMEOUT,
        };
        // Anyone can draw a SYN-ACK, so that alone establishes nothing.
        if flags & TcpFlags::SYN == 0 {
            self.young.pop(&key);
            self.established.put(key, Connection { last_seen: now, timeout });
        }
        Some(true)
    }
}

impl Function for Firewall {
    fn judge(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        Ok(Verdict::pass_if(self.allows(call.payload(), call.now) == Some(true)))
    }
}
