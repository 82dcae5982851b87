//! A firewall's connections. The table records who opened each, and not that it was allowed, so it outlasts a change of
//! the rules: every judgement asks the policy again.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use pnet_packet::tcp::TcpFlags::{ACK, FIN, RST, SYN};
use pnet_packet::tcp::TcpPacket;
use waybill_wire::bucket::Bucket;
use waybill_wire::flow::{Datagram, Flow, ICMP, ICMPV6, TCP};
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::icmp;
use waybill_wire::refusal::Remedy;
use waybill_wire::time::UnixTime;

use super::policy::{Denial, Policy, ProvedFlow};
use crate::function::{Call, Direction};

/// The size of each of the two tables.
const MAX_CONNECTIONS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const UNCONFIRMED_TIMEOUT: Duration = Duration::from_secs(30);
const DATAGRAM_TIMEOUT: Duration = Duration::from_secs(180);
const TCP_TIMEOUT: Duration = Duration::from_secs(3 * 3600);
/// After a FIN the other end may go on sending, and each of its packets restarts this timeout.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(120);
const ECHO_REQUESTS: [(u8, u8); 2] = [(ICMP, 8), (ICMPV6, 128)];
const ECHO_REPLIES: [(u8, u8); 2] = [(ICMP, 0), (ICMPV6, 129)];
/// A keepalive of an unknown connection may go only to a port that a client would have.
const FIRST_CLIENT_PORT: u16 = 1024;
const KEEPALIVES_PER_SECOND: u32 = 10_000;

#[derive(Clone, Copy)]
struct Connection {
    last_seen: UnixTime,
    timeout: Duration,
    /// Whether this router's own gateway opened it.
    is_outbound: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement<'a> {
    Refused(Denial<'a>, Option<Remedy>),
    Allowed,
    /// It belongs to an established connection, and so will the next packets of its flow.
    Established,
}

/// What the table needs to know of a packet.
struct Arrival {
    proved: ProvedFlow,
    direction: Direction,
    now: UnixTime,
    /// Those of TCP's that change a connection's state.
    flags: u8,
    is_empty: bool,
}

pub struct Connections {
    /// Connections with only their opening packet so far. A flood of them cannot evict established ones.
    unconfirmed: LruCache<Flow, Connection>,
    established: LruCache<Flow, Connection>,
    fragments: Fragments,
    keepalives: Bucket,
}

impl Default for Connections {
    fn default() -> Self {
        let [unconfirmed, established] = [(); 2].map(|()| LruCache::sparse(MAX_CONNECTIONS));
        let keepalives = Bucket::for_events(KEEPALIVES_PER_SECOND, KEEPALIVES_PER_SECOND / 10);
        Self { unconfirmed, established, fragments: Fragments::default(), keepalives }
    }
}

impl Connections {
    pub fn judge<'a>(&mut self, policy: &'a Policy, datagram: &Datagram, call: &Call) -> Judgement<'a> {
        self.try_judge(policy, datagram, call).unwrap_or_else(|denial| Judgement::Refused(denial, None))
    }

    fn try_judge<'a>(
        &mut self,
        policy: &'a Policy,
        datagram: &Datagram,
        call: &Call,
    ) -> Result<Judgement<'a>, Denial<'a>> {
        let (flow, segment) =
            (self.fragments.flow_of(datagram).ok_or(Denial::NoConnection)?, datagram.segment(call.payload()));
        let proved = ProvedFlow { flow, ends: call.ends() };
        let mut arrival = Arrival { proved, direction: call.direction, now: call.now, flags: 0, is_empty: false };
        if policy.is_forged(&proved) {
            return Err(Denial::ForgedSource);
        }
        if let Some(quote) = icmp::quote_of(datagram, call.payload()) {
            let quoted = Datagram::parse(quote).ok().filter(|it| it.flow.source == flow.destination);
            arrival.proved.flow = quoted.ok_or(Denial::NoConnection)?.flow.reversed();
            return self.find(policy, &arrival).ok_or(Denial::NoConnection)?.2.map(|()| Judgement::Allowed);
        }
        let found = self.find(policy, &arrival);
        if datagram.is_later_fragment() {
            return found.ok_or(Denial::NoConnection)?.2.map(|()| Judgement::Allowed);
        }
        if flow.protocol == TCP {
            let tcp = TcpPacket::new(segment).ok_or(Denial::Malformed)?;
            arrival.flags = tcp.get_flags() & (SYN | ACK | RST | FIN);
            arrival.is_empty = datagram.fragment.is_none() && segment.len() <= usize::from(tcp.get_data_offset()) * 4;
        }
        let kind = (flow.protocol, segment.first().copied().unwrap_or_default());
        let opens = match flow.protocol {
            TCP => arrival.flags == SYN,
            ICMP | ICMPV6 if ECHO_REPLIES.contains(&kind) => false,
            ICMP | ICMPV6 if ECHO_REQUESTS.contains(&kind) => true,
            ICMP | ICMPV6 => return Err(Denial::NoConnection),
            _ => found.is_none_or(|(.., verdict)| verdict.is_err()),
        };
        match found {
            _ if opens => {
                let is_outbound = arrival.direction == Direction::Outbound;
                (!(is_outbound && policy.trusts_gateway)).then(|| policy.check(&proved)).transpose()?;
                if found.is_none_or(|(_, old, _)| old.timeout != TCP_TIMEOUT) {
                    self.open(flow, is_outbound, arrival.now);
                }
                Ok(Judgement::Allowed)
            }
            Some((key, connection, Ok(()))) => Ok(self.renew(key, connection, &arrival)),
            // The reset that ends a connection which a reload has cut.
            Some(_) if arrival.flags & RST != 0 && arrival.is_empty => Ok(Judgement::Allowed),
            Some((.., Err(denial))) => Ok(Judgement::Refused(denial, arrival.remedy(Remedy::Reset))),
            None if flow.protocol == TCP && arrival.flags & SYN == 0 => Ok(self.pick_up(policy, &arrival)),
            None => Err(Denial::NoConnection),
        }
    }

    /// The flow of the packet that opened this one's connection, if that is still open, and whether it is still allowed.
    fn find<'a>(&self, policy: &'a Policy, arrival: &Arrival) -> Option<(Flow, Connection, Result<(), Denial<'a>>)> {
        [(arrival.proved, false), (arrival.proved.reversed(), true)].into_iter().find_map(|(opener, is_reply)| {
            let connection = *self.established.peek(&opener.flow).or_else(|| self.unconfirmed.peek(&opener.flow))?;
            // An outside packet that spoofs this site's address must not open a connection for inbound traffic.
            let is_forged = arrival.direction == Direction::Inbound && is_reply && !connection.is_outbound;
            let verdict =
                || if connection.is_outbound && policy.trusts_gateway { Ok(()) } else { policy.check(&opener) };
            (!is_forged && arrival.now.distance(connection.last_seen) < connection.timeout)
                .then(|| (opener.flow, connection, verdict()))
        })
    }

    fn open(&mut self, flow: Flow, is_outbound: bool, now: UnixTime) {
        self.established.pop(&flow);
        self.unconfirmed.put(flow, Connection { last_seen: now, timeout: UNCONFIRMED_TIMEOUT, is_outbound });
    }

    fn renew(&mut self, key: Flow, old: Connection, arrival: &Arrival) -> Judgement<'static> {
        let timeout = match key.protocol {
            TCP if arrival.flags & (FIN | RST) != 0 || old.timeout == CLOSING_TIMEOUT => CLOSING_TIMEOUT,
            TCP => TCP_TIMEOUT,
            _ => DATAGRAM_TIMEOUT,
        };
        // Anyone can provoke a SYN-ACK, so it does not establish the connection.
        if arrival.flags & SYN != 0 {
            return Judgement::Allowed;
        }
        self.unconfirmed.pop(&key);
        self.established.put(key, Connection { last_seen: arrival.now, timeout, ..old });
        Judgement::Established
    }

    /// Judges a segment from the middle of a connection that is not in the table, as after a restart or a failover.
    ///
    /// Only the end that may open the connection can restore it. From the other end nothing passes but an empty
    /// keepalive, which a host answers with a reset unless it has that connection.
    fn pick_up<'a>(&mut self, policy: &'a Policy, arrival: &Arrival) -> Judgement<'a> {
        let Arrival { proved, direction, now, flags, is_empty } = *arrival;
        let (from_client, from_server) = (policy.check(&proved), policy.check(&proved.reversed()));
        let is_outbound = direction == Direction::Outbound;
        match from_client {
            _ if flags & (ACK | RST) == 0 => Judgement::Refused(Denial::NoConnection, None),
            _ if is_outbound || from_client.is_ok() => {
                if flags & RST == 0 {
                    let is_reply = is_outbound && from_server.is_ok();
                    self.open(
                        if is_reply { proved.flow.reversed() } else { proved.flow },
                        is_outbound && !is_reply,
                        now,
                    );
                }
                Judgement::Allowed
            }
            // A trusted gateway's hosts may open anything.
            Err(denial) if from_server.is_err() && !(direction == Direction::Inbound && policy.trusts_gateway) => {
                Judgement::Refused(denial, arrival.remedy(Remedy::Reset))
            }
            _ if proved.flow.ports[1] < FIRST_CLIENT_PORT => Judgement::Refused(Denial::NoConnection, None),
            _ if flags == ACK && is_empty && self.keepalives.take_one(now) => Judgement::Allowed,
            _ => Judgement::Refused(
                Denial::NoConnection,
                arrival.remedy(Remedy::Keepalive).filter(|_| flags != ACK || !is_empty),
            ),
        }
    }
}

impl Arrival {
    /// A remedy is made from the acknowledgement number, and a reset never gets one.
    fn remedy(&self, remedy: Remedy) -> Option<Remedy> {
        (self.flags & (ACK | RST) == ACK).then_some(remedy)
    }
}
