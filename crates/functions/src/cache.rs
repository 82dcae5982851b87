//! A cache of answers to UDP requests, such as DNS queries (RBF §3.3). It must be invoked in both directions.
//!
//! On a hit it replies by the request's return rule, from the server's address. Requests and answers are told apart by
//! their ports, so this works from the first packet after a start. If an answer might belong to another request, it is
//! not cached.
//!
//! A client can make one request bypass the cache, so that its answer is cached for another of that client's requests.
//! The cache cannot detect that, so an answer is shared with other clients only if a trusted client asked for it.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use waybill_rbf::certificate::Rule;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Source};
use waybill_settings::values;
use waybill_wire::flow::{Flow, UDP, UDP_HEADER_LEN};
use waybill_wire::ip_table::IpTable;
use waybill_wire::rbf::Digest;
use waybill_wire::time::UnixTime;

use crate::function::{Call, Function, Invocation, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

const MAX_ENTRIES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
/// The longest request or answer that is cached.
const MAX_MESSAGE_LEN: usize = 2048;
/// After this much silence no answer is expected any more, as in Linux's connection tracking.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(30);
/// The default server ports: those below the ephemeral ports of Linux, Windows and macOS.
const SERVER_PORTS: RangeInclusive<u16> = 1..=32_767;

pub const KIND: Kind =
    Kind { name: "cache", keys: &["services", "id_bytes", "seconds", "trusted"], paths: &[], is_filter: false, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let services = reader.get::<List>("services")?;
    let server_ports = services.map_or(Ok(vec![SERVER_PORTS]), |list| server_ports(reader.source, &list))?;
    let (id_len, lifetime) = (reader.number("id_bytes", 0..=64)?.unwrap_or(0), reader.lifetime()?);
    let trusted: IpTable<()> = reader.list("trusted", values::ip_prefix)?.into_iter().collect();
    Ok(start(move |_| Cache {
        server_ports: server_ports.clone(),
        id_len,
        lifetime,
        trusted: trusted.clone(),
        exchanges: Exchanges(LruCache::sparse(MAX_ENTRIES)),
        answers: LruCache::sparse(MAX_ENTRIES),
        return_rules: LruCache::sparse(MAX_ENTRIES),
    }))
}

fn server_ports(source: &Source, services: &List) -> Result<Vec<RangeInclusive<u16>>, FileError> {
    let fault = || Fault::new("a cache needs UDP ports that only servers have", r#"list them as in ["udp/53"]"#);
    let ports = |text: &str| match &values::services(text)?[..] {
        [(UDP, ports)] if *ports != (0..=u16::MAX) => Ok(ports.clone()),
        _ => Err(fault()),
    };
    source.check(services, |services| services.first().map(drop).ok_or_else(fault))?;
    source.check_all(services.get_ref(), ports)
}

/// The key includes the rule, so that one rule's destinations cannot answer for another's.
#[derive(Clone, PartialEq, Eq, Hash)]
struct CacheKey {
    /// The only client that may be given the answer. `None` if a trusted client asked.
    client: Option<IpAddr>,
    rule: Digest,
    server: (IpAddr, u16),
    text: Vec<u8>,
}

/// The requests and answers of one client's socket that have one ID.
#[derive(Default)]
struct Exchange {
    /// The last request sent to the server, and its rule. `None` if different requests were outstanding at once.
    pending: Option<(CacheKey, Arc<Rule>)>,
    unanswered: u32,
    /// How many of the cache's own answers may still pass through it, as their rule can invoke it again.
    own_answers: u32,
    /// An answer has come that matches no request, so the later ones cannot be paired either.
    is_desynchronized: bool,
    last_packet: UnixTime,
}

/// A UDP datagram, or its first fragment.
struct Message<'a> {
    call: &'a Call,
    invocation: &'a Invocation,
    flow: Flow,
    id: &'a [u8],
    /// What follows the ID, if it is whole and short enough to keep.
    text: Option<&'a [u8]>,
}

impl<'a> Message<'a> {
    fn read(call: &'a Call, id_len: usize) -> Option<Self> {
        let datagram = call.datagram().filter(|it| it.flow.protocol == UDP && it.has_ports())?;
        let payload = datagram.segment(call.payload()).get(UDP_HEADER_LEN..)?;
        let (id, text) = payload.split_at_checked(id_len)?;
        let text = (datagram.fragment.is_none() && payload.len() <= MAX_MESSAGE_LEN).then_some(text);
        Some(Self { call, invocation: call.invocation.as_ref()?, flow: datagram.flow, id, text })
    }

    /// The packets that answer this request.
    fn reply(&self, answer: &[u8], return_rule: &Arc<Rule>) -> Option<Outbox> {
        let flow = self.flow.reversed();
        self.call.answer(flow, &flow.udp_packet(&[self.id, answer].concat())?, return_rule)
    }
}

/// Exchanges, keyed by the request's flow and ID.
struct Exchanges(LruCache<(Flow, Vec<u8>), Exchange>);

impl Exchanges {
    fn get(&mut self, request: Flow, Message { id, call, .. }: &Message<'_>) -> &mut Exchange {
        let exchange = self.0.get_or_insert_mut((request, id.to_vec()), Exchange::default);
        if call.now.distance(exchange.last_packet) >= EXCHANGE_TIMEOUT {
            *exchange = Exchange::default();
        }
        exchange.last_packet = call.now;
        exchange
    }
}

struct Cache {
    server_ports: Vec<RangeInclusive<u16>>,
    /// How many bytes at the start of a request are its ID, which its answer repeats.
    id_len: usize,
    lifetime: Duration,
    trusted: IpTable<()>,
    exchanges: Exchanges,
    answers: LruCache<CacheKey, (Vec<u8>, UnixTime)>,
    /// Each flow's return rule, since a request in the cached form does not carry it.
    return_rules: LruCache<Flow, Arc<Rule>>,
}

impl Cache {
    fn handle_request(&mut self, request: &Message<'_>, outbox: &mut Outbox) -> Verdict {
        let (flow, rules, now) = (request.flow, &request.invocation.rules, request.call.now);
        if let Some(rule) = rules.return_rule.as_ref().filter(|rule| rule.terms.covers(flow.source)) {
            self.return_rules.put(flow, Arc::clone(rule));
        }
        let (rule, server) = (&rules.destination_rule, (flow.destination, flow.ports[1]));
        let text = request.text.filter(|_| rule.terms.covers(flow.destination));
        let client = self.trusted.find(flow.source).is_none().then_some(flow.source);
        let key = text.map(|text| CacheKey { client, rule: rule.digest, server, text: text.into() });
        let is_cached =
            |it: &CacheKey| self.answers.peek(it).is_some_and(|(_, stored)| now.distance(*stored) < self.lifetime);
        let shared = key.clone().map(|key| CacheKey { client: None, ..key }).filter(is_cached);
        let exchange = self.exchanges.get(flow, request);
        // A cached answer must not overtake those still outstanding from the server.
        if exchange.unanswered == 0
            && !exchange.is_desynchronized
            && let Some((answer, stored)) = shared.as_ref().or(key.as_ref()).and_then(|key| self.answers.get(key))
            && now.distance(*stored) < self.lifetime
            && let Some(return_rule) = self.return_rules.get(&flow).filter(|rule| !rule.has_expired(now))
            && let Some(packets) = request.reply(answer, return_rule)
        {
            outbox.extend(packets);
            exchange.own_answers = exchange.own_answers.saturating_add(1);
            return Verdict::Consumed;
        }
        let is_only_one =
            |key: &CacheKey| exchange.unanswered == 0 || exchange.pending.as_ref().is_some_and(|(open, _)| open == key);
        exchange.pending = key.filter(is_only_one).map(|key| (key, Arc::clone(rule)));
        exchange.unanswered = exchange.unanswered.saturating_add(1);
        Verdict::Pass
    }

    fn handle_answer(&mut self, answer: &Message<'_>) {
        let Invocation { arrived_from, router_address, .. } = *answer.invocation;
        let exchange = self.exchanges.get(answer.flow.reversed(), answer);
        if exchange.own_answers > 0 && Some(arrived_from) == router_address {
            exchange.own_answers -= 1;
            return;
        }
        // The client knows the flow and the ID too, but cannot send from the server's address.
        let is_forged = exchange.pending.as_ref().is_some_and(|(_, rule)| !rule.destinations.contains(&arrived_from));
        if exchange.unanswered == 0 || is_forged {
            exchange.is_desynchronized = true;
            // The answer cached for the last request may have been another's, or only a part of its own.
            exchange.pending.take().map(|(key, _)| self.answers.pop(&key));
        }
        exchange.unanswered = exchange.unanswered.saturating_sub(1);
        if let Some(((key, _), text)) =
            exchange.pending.as_ref().zip(answer.text).filter(|_| !exchange.is_desynchronized)
        {
            self.answers.put(key.clone(), (text.into(), answer.call.now));
        }
    }
}

impl Function for Cache {
    fn process(&mut self, call: &mut Call, outbox: &mut Outbox) -> io::Result<Verdict> {
        let Some(message) = Message::read(call, self.id_len) else { return Ok(Verdict::Pass) };
        match message.flow.ports.map(|port| self.server_ports.iter().any(|ports| ports.contains(&port))) {
            [false, true] => return Ok(self.handle_request(&message, outbox)),
            [true, false] => self.handle_answer(&message),
            _ => {}
        }
        Ok(Verdict::Pass)
    }
}
