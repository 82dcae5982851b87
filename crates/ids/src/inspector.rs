//! Takes each packet through its connection's state and the signatures, to a finding.

use std::sync::Arc;

use pnet_packet::tcp::TcpFlags::{RST, SYN};
use waybill_wire::flow::{Datagram, ICMP, ICMPV6, TCP, UDP};
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use crate::connection::{Connection, Sender, Transport};
use crate::connections::Connections;
pub use crate::detect::detector::Settings;
use crate::detect::detector::{Detector, Outcome, Scratch};
use crate::detect::packet::Packet;
use crate::detect::rates::Rates;
use crate::finding::{Decision, Finding, Remedy};
use crate::rules::ruleset::Ruleset;
use crate::tcp::segment::{self, Segment};

/// The header length of both UDP and ICMP.
const SHORT_HEADER_LEN: usize = 8;
const MALFORMED: &str = "malformed packet";

pub struct Inspector {
    ruleset: Arc<Ruleset>,
    settings: Settings,
    scratch: Scratch,
}

impl Inspector {
    pub fn new(ruleset: Arc<Ruleset>, settings: Settings) -> Self {
        Self { ruleset, settings, scratch: Scratch::default() }
    }

    /// `sender` is the site that is proved to have sent the packet, if one is.
    pub fn inspect(
        &mut self,
        connections: &mut Connections,
        packet: &[u8],
        sender: Option<RealmId>,
        now: UnixTime,
    ) -> Finding {
        self.try_inspect(connections, packet, sender.map_or(Sender::Unproved, Sender::Site), now)
            .unwrap_or_else(|cause| Finding { matches: Vec::new(), decision: Decision::drop(cause, Remedy::None) })
    }

    /// Learns from a packet that this router sends: its handshake, its ACK and its HTTP requests. Nothing is matched.
    pub fn observe(&self, connections: &mut Connections, packet: &[u8], now: UnixTime) {
        let Some(datagram) = Datagram::parse_whole(packet).ok().filter(|it| !it.is_later_fragment()) else { return };
        connections.with(datagram.flow, |connection, side, _| {
            if datagram.flow.protocol != TCP {
                connection.handle_datagram_header(side, Sender::ThisRouter);
            } else if let Some(segment) = Segment::parse(datagram.segment(packet))
                && connection.handle_tcp_header(side, &segment, Sender::ThisRouter, now)
                && !segment.payload.is_empty()
            {
                connection.transport.observe_payload(side, &segment, now);
            }
        });
    }

    fn try_inspect(
        &mut self,
        connections: &mut Connections,
        bytes: &[u8],
        sender: Sender,
        now: UnixTime,
    ) -> Result<Finding, &'static str> {
        let datagram = Datagram::parse_whole(bytes).map_err(|_| MALFORMED)?;
        let flow = connections.fragments.flow_of(&datagram).ok_or("fragment out of order")?;
        let transport = if datagram.is_later_fragment() { &[] } else { datagram.segment(bytes) };
        let packet = Packet { flow, is_to_server: None, is_opening: false, bytes, transport, now };
        if flow.protocol != TCP {
            return self.inspect_datagram(connections, packet, &datagram, sender);
        } else if datagram.fragment.is_some() {
            return Err("fragmented TCP segment");
        }
        let segment = Segment::parse(transport).ok_or(MALFORMED)?;
        segment::has_valid_checksum(flow, transport).then_some(()).ok_or("bad checksum")?;
        Ok(connections.with(flow, |connection, side, rates| {
            let is_in_stream = connection.handle_tcp_header(side, &segment, sender, now);
            if let Some(cause) = &connection.blocked {
                // A SYN may start a new connection on the same ports, which its answer will show.
                let may_pass = segment.payload.is_empty() && (segment.has(RST) || segment.has(SYN));
                let decision = if may_pass { Decision::Pass } else { Decision::drop(Arc::clone(cause), Remedy::Reset) };
                return Finding { matches: Vec::new(), decision };
            }
            let packet = Packet { is_to_server: connection.is_client(side), is_opening: segment.has(SYN), ..packet };
            self.detect(connection, rates, packet, |transport, detector| {
                if is_in_stream {
                    transport.inspect_payload(side, &segment, detector)
                } else if segment.has(RST) || segment.payload.is_empty() {
                    detector.inspect_alone(segment.payload);
                    Decision::Pass
                } else {
                    Decision::drop("SYN with data in an open connection", Remedy::None)
                }
            })
        }))
    }

    fn inspect_datagram(
        &mut self,
        connections: &mut Connections,
        packet: Packet<'_>,
        datagram: &Datagram,
        sender: Sender,
    ) -> Result<Finding, &'static str> {
        let has_header = matches!(packet.flow.protocol, UDP | ICMP | ICMPV6) && !datagram.is_later_fragment();
        let header_len = if has_header { SHORT_HEADER_LEN } else { 0 };
        let payload = datagram.segment(packet.bytes).get(header_len..).ok_or(MALFORMED)?;
        Ok(connections.with(packet.flow, |connection, side, rates| {
            let is_opening = connection.handle_datagram_header(side, sender);
            let packet = Packet { is_to_server: connection.is_client(side), is_opening, ..packet };
            self.detect(connection, rates, packet, |transport, detector| {
                let Some(fragment) = datagram.fragment else {
                    detector.inspect_alone(payload);
                    return Decision::Pass;
                };
                let offset = fragment.offset + datagram.transport - fragment.start + header_len;
                transport.inspect_fragment(side, fragment, (offset as u32, payload), detector)
            })
        }))
    }

    /// Runs `work` with a detector. What the detector finds overrides the decision of `work`.
    fn detect(
        &mut self,
        connection: &mut Connection,
        rates: &mut Rates,
        packet: Packet<'_>,
        work: impl FnOnce(&mut Transport, &mut Detector<'_>) -> Decision,
    ) -> Finding {
        let (ruleset, settings, is_tcp) = (&*self.ruleset, self.settings, packet.flow.protocol == TCP);
        let (bits, scratch) = (&mut connection.bits, &mut self.scratch);
        let mut detector = Detector { ruleset, settings, packet, bits, rates, scratch, outcome: Outcome::default() };
        let decision = work(&mut connection.transport, &mut detector);
        let matches = detector.outcome.matches(ruleset);
        let decision = match detector.outcome.cause {
            // Without the block, a retransmission of the last segment would complete the attack.
            Some(cause) if is_tcp => Decision::drop(Arc::clone(connection.blocked.insert(cause)), Remedy::Reset),
            Some(cause) => Decision::drop(cause, Remedy::None),
            None => decision,
        };
        Finding { matches, decision }
    }
}
