//! Follows connections, and judges each packet by the signatures.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use pnet_packet::tcp::{TcpFlags, TcpPacket};

use super::http::{self, Message};
use super::matcher::{self, Buffers};
use super::ruleset::Ruleset;
use super::signature::{Action, Buffer, FlowBit, Quantity, Signature};
use super::stream::{Stream, WINDOW};
use crate::rbf::fragments::Fragments;
use crate::rbf::value::Value;
use crate::wire::flow::{Datagram, Flow, ICMP, ICMPV6, TCP, UDP};

const MAX_CONNECTIONS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Of UDP, and of ICMP.
const SHORT_HEADER_LEN: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Finding<'a> {
    Clean,
    Match {
        sid: u64,
        message: &'a str,
        demands_drop: bool,
    },
    /// It cannot be inspected as it stands, or its connection was blocked earlier.
    Refused,
}

#[derive(Default)]
struct Connection {
    /// From the end that sent the first packet seen, and to it.
    streams: [Stream; 2],
    /// Which of those is the client's, if that is known.
    client: Option<usize>,
    bits: Vec<u16>,
    is_blocked: bool,
}

pub struct Inspector {
    ruleset: Arc<Ruleset>,
    connections: LruCache<Flow, Connection>,
    fragments: Fragments,
    /// Whether `alert` signatures drop too.
    drops_alerts: bool,
}

/// What signatures are tested against.
struct Evidence<'a> {
    flow: Flow,
    is_to_server: Option<bool>,
    segment: &'a [u8],
    payload: &'a [u8],
    /// The payload, with what came before it.
    window: &'a [u8],
    messages: Vec<Message<'a>>,
}

impl Inspector {
    pub fn new(ruleset: Arc<Ruleset>, drops_alerts: bool) -> Self {
        Self { ruleset, connections: LruCache::sparse(MAX_CONNECTIONS), fragments: Fragments::default(), drops_alerts }
    }

    pub fn inspect(&mut self, packet: &[u8]) -> Finding<'_> {
        self.try_inspect(packet).unwrap_or(Finding::Refused)
    }

    fn try_inspect(&mut self, packet: &[u8]) -> Option<Finding<'_>> {
        let datagram = Datagram::parse(packet).ok()?;
        let (flow, segment) = (self.fragments.flow_of(&datagram)?, datagram.segment(packet));
        let side = usize::from(!self.connections.contains(&flow) && self.connections.contains(&flow.reversed()));
        let connection = self.connections.get_or_insert_mut([flow, flow.reversed()][side], Connection::default);
        let (sequence, payload) = match flow.protocol {
            TCP if datagram.fragment.is_some() => return None,
            TCP => connection.follow_tcp(side, segment)?,
            _ => connection.follow_datagram(side, &datagram, packet)?,
        };
        let (stream, is_to_server) = (&mut connection.streams[side], connection.client.map(|client| client == side));
        let is_new = !payload.is_empty() && stream.add(sequence, payload).ok()? > 0;
        let window = if is_new { stream.bytes() } else { payload };
        let messages: Vec<_> = if flow.protocol == TCP { http::messages(window).collect() } else { Vec::new() };
        let last_start = messages.last().map(|message| message.start);
        let evidence = Evidence { flow, is_to_server, segment, payload, window, messages };
        let finding = judge(&self.ruleset, &evidence, &mut connection.bits, self.drops_alerts);
        if is_new {
            stream.trim(last_start);
        }
        // Or else a second copy of the last segment alone would complete the attack.
        connection.is_blocked = flow.protocol == TCP && matches!(finding, Finding::Match { demands_drop: true, .. });
        Some(finding)
    }
}

impl Connection {
    /// The segment's data, and its place in the stream.
    fn follow_tcp<'a>(&mut self, side: usize, segment: &'a [u8]) -> Option<(u32, &'a [u8])> {
        let tcp = TcpPacket::new(segment)?;
        let payload = segment.get(usize::from(tcp.get_data_offset().max(5)) * 4..)?;
        let (is_syn, is_ack) = (tcp.get_flags() & TcpFlags::SYN != 0, tcp.get_flags() & TcpFlags::ACK != 0);
        let sequence = tcp.get_sequence().wrapping_add(is_syn.into());
        // A SYN in mid-stream must not wipe what was seen. But sequence numbers that run ahead start a new connection.
        let is_new = is_syn && (!self.streams[side].has_begun() || self.streams[side].add(sequence, &[]).is_err());
        if is_new && !is_ack {
            *self = Self::default();
        }
        if is_new {
            (self.streams[side], self.client) = (Stream::starting_at(sequence), Some(side ^ usize::from(is_ack)));
        }
        (!self.is_blocked).then_some((sequence, payload))
    }

    /// The fragments of one datagram make a stream.
    fn follow_datagram<'a>(&mut self, side: usize, datagram: &Datagram, packet: &'a [u8]) -> Option<(u32, &'a [u8])> {
        self.client = Some(0);
        if let Some(fragment) = datagram.fragment.filter(|fragment| fragment.offset > 0) {
            return Some((fragment.offset as u32, datagram.segment(packet)));
        }
        let header_len = if matches!(datagram.flow.protocol, UDP | ICMP | ICMPV6) { SHORT_HEADER_LEN } else { 0 };
        let offset = (datagram.fragment.map_or(0, |fragment| datagram.transport - fragment.start) + header_len) as u32;
        self.streams[side] = Stream::starting_at(offset);
        Some((offset, datagram.segment(packet).get(header_len..)?))
    }
}

fn judge<'a>(ruleset: &'a Ruleset, evidence: &Evidence<'_>, bits: &mut Vec<u16>, drops_alerts: bool) -> Finding<'a> {
    let uris = evidence.messages.iter().filter_map(|message| message.uri.as_deref());
    let mut finding = Finding::Clean;
    for signature in ruleset.candidates(uris.chain([evidence.window])) {
        let is_met = |bit: &FlowBit| !matches!(bit, FlowBit::Require(bit, is_set) if bits.contains(bit) != *is_set);
        if !evidence.concerns(signature) || !signature.bits.iter().all(is_met) || !evidence.matches(signature) {
            continue;
        }
        for bit in &signature.bits {
            if let FlowBit::Make(bit, is_set) = *bit {
                bits.retain(|other| *other != bit);
                bits.extend(is_set.then_some(bit));
            }
        }
        let demands_drop = drops_alerts || signature.action == Action::Drop;
        match finding {
            _ if signature.action == Action::Pass => return Finding::Clean,
            _ if signature.is_silent => {}
            Finding::Match { demands_drop: earlier, .. } if earlier || !demands_drop => {}
            _ => finding = Finding::Match { sid: signature.sid, message: &signature.message, demands_drop },
        }
    }
    finding
}

impl Evidence<'_> {
    fn concerns(&self, signature: &Signature) -> bool {
        let is_between = |flow: Flow| {
            let mut ends = signature.ends.iter().zip([flow.source, flow.destination]).zip(flow.ports);
            ends.all(|(((addresses, ports), address), port)| {
                ports.contains(Value(port.into())) && addresses.contains(address.into())
            })
        };
        (signature.protocols.is_empty() || signature.protocols.contains(&self.flow.protocol))
            && signature.is_to_server.zip(self.is_to_server).is_none_or(|(wanted, actual)| wanted == actual)
            && (is_between(self.flow) || signature.is_two_way && is_between(self.flow.reversed()))
    }

    fn matches(&self, signature: &Signature) -> bool {
        let holds_in = |buffers: &Buffers<'_>| {
            let measure = |quantity| match quantity {
                Quantity::PayloadLen => Some(self.payload.len()),
                Quantity::UriLen => buffers[Buffer::Uri as usize].map(<[u8]>::len),
                Quantity::IcmpType => self.segment.first().map(|byte| (*byte).into()),
                Quantity::IcmpCode => self.segment.get(1).map(|byte| (*byte).into()),
            };
            signature.limits.iter().all(|(quantity, range)| measure(*quantity).is_some_and(|it| range.contains(&it)))
                && matcher::matches(&signature.checks, buffers)
        };
        if signature.needs_http() {
            // What a head lacks is known only once it is whole, or too long to wait for.
            let waits = signature.checks.iter().any(|check| check.is_negated) || !signature.limits.is_empty();
            let is_ready = |it: &&Message<'_>| !waits || it.is_head_complete || self.window.len() - it.start > WINDOW;
            return self.messages.iter().filter(is_ready).any(|message| holds_in(&message.buffers()));
        }
        let texts = [Some(self.payload), (self.window.len() > self.payload.len()).then_some(self.window)];
        texts.into_iter().flatten().any(|text| {
            let mut buffers = Buffers::default();
            buffers[Buffer::Payload as usize] = Some(text);
            holds_in(&buffers)
        })
    }
}
