//! Takes a frame apart into its layers, for people and for JSON. Nothing is verified.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use waybill_groups::envelope::Envelope;
use waybill_wire::handshake::{Body, Handshake};
use waybill_wire::sealed::{self, KeyId};

use lru::LruCache;
use pnet_packet::ethernet::{EtherType, EtherTypes};
use serde::Serialize;
use waybill_rbf::certificate::{Certificate, Rule};
use waybill_wire::flow::{Datagram, Flow, ICMP, ICMPV6, TCP, UDP};
use waybill_wire::icing::{Layout, PayloadType};
use waybill_wire::link::Hello;
use waybill_wire::path::{Hop, PathId, RealmId};
use waybill_wire::police::{self, Message};
use waybill_wire::report::ErrorPayload;
use waybill_wire::segment::Segment;
use waybill_wire::spray::{TAG_LEN, Tag};
use waybill_wire::time::{Expiry, UnixTime};
use waybill_wire::{ethernet, rbf, return_request};

const MAX_REMEMBERED_PATHS: NonZeroUsize = NonZeroUsize::new(1 << 17).unwrap();
const MAX_REMEMBERED_RULES: NonZeroUsize = NonZeroUsize::new(1 << 12).unwrap();
/// A bound on layers, since tunnels can be nested without limit.
const MAX_LAYERS: usize = 8;

#[derive(Serialize)]
#[serde(tag = "layer", rename_all = "snake_case")]
pub enum Layer {
    Icing(Icing),
    Hello {
        mac: String,
        asks: bool,
        answers: bool,
    },
    Error {
        hop: usize,
        code: &'static str,
        mtu: Option<u16>,
    },
    Probe {
        hop: usize,
    },
    Sealed {
        key_id: String,
        bytes: usize,
    },
    Handshake {
        hop: u8,
        message: &'static str,
        key_id: Option<String>,
    },
    /// A guest's packet between hosts on plain IP.
    Envelope,
    Segment {
        id: u32,
        offset: u16,
        total: u16,
    },
    Sprayed {
        stream: u32,
        number: u32,
    },
    Control {
        id: u32,
        offset: u16,
        total: u16,
    },
    Rbf {
        source: IpAddr,
        destination: IpAddr,
        full: bool,
        digest: String,
        rule_id: Option<String>,
        introduction: bool,
        /// Those of the destination rule. For the cached form its names come from an earlier packet, if there was one.
        attributes: Option<BTreeMap<String, serde_json::Value>>,
    },
    ReturnRequest {
        source: IpAddr,
        destination: IpAddr,
        protocol: u8,
        ports: [u16; 2],
    },
    Ip {
        source: IpAddr,
        destination: IpAddr,
        protocol: u8,
        ports: Option<[u16; 2]>,
    },
    Police {
        message: &'static str,
        group: Option<String>,
        flow: Option<String>,
        filters: Option<Vec<String>>,
    },
    Other {
        what: String,
    },
}

#[derive(Serialize)]
pub struct Icing {
    full: bool,
    hops: usize,
    index: usize,
    path_id: String,
    counter: u64,
    payload_type: u8,
    /// The hops. For the short form they come from an earlier full packet, if there was one.
    path: Option<Vec<NamedHop>>,
}

#[derive(Serialize)]
struct NamedHop {
    realm: String,
    name: Option<String>,
    vnode: u32,
    expires: Option<u64>,
}

/// The outermost ICING packet or hello in a frame, without any VLAN tags or UDP encapsulation.
pub struct IcingPacket<'a> {
    pub packet: &'a [u8],
    /// The sending and the receiving realm on this link, if the path is known.
    pub ends: Option<[RealmId; 2]>,
}

pub struct Dissection<'a> {
    pub layers: Vec<Layer>,
    pub icing_packet: Option<IcingPacket<'a>>,
}

/// Reads the frames of one capture, in order.
pub struct FrameDecoder {
    names: Vec<(RealmId, String)>,
    paths: LruCache<PathId, Vec<Hop>>,
    rules: LruCache<rbf::Digest, Rule>,
}

impl FrameDecoder {
    pub fn new(names: Vec<(RealmId, String)>) -> Self {
        Self { names, paths: LruCache::sparse(MAX_REMEMBERED_PATHS), rules: LruCache::sparse(MAX_REMEMBERED_RULES) }
    }

    pub fn read<'a>(&mut self, time: UnixTime, frame: Option<(ethernet::Header, &'a [u8])>) -> Dissection<'a> {
        let mut dissection = Dissection { layers: Vec::new(), icing_packet: None };
        let mut next = frame.and_then(|(header, body)| Some(ethernet::past_tags(ethernet::ether_type(&header)?, body)));
        if next.is_none_or(|(_, body)| body.is_empty()) {
            (next, dissection.layers) = (None, vec![other("an empty frame")]);
        }
        while let Some((kind, packet)) = next.filter(|_| dissection.layers.len() < MAX_LAYERS) {
            next = match kind {
                ethernet::ICING => self.icing(time, packet, &mut dissection),
                EtherTypes::Ipv4 | EtherTypes::Ipv6 => ip(packet, &mut self.rules, &mut dissection.layers),
                _ => end(&mut dissection.layers, other(&format!("EtherType {:#06x}", kind.0))),
            };
        }
        dissection
    }

    fn icing<'a>(&mut self, time: UnixTime, packet: &'a [u8], dissection: &mut Dissection<'a>) -> Next<'a> {
        let (icing_packet, layers) =
            (dissection.icing_packet.get_or_insert(IcingPacket { packet, ends: None }), &mut dissection.layers);
        if let Ok((Hello { mac, challenge, echo, .. }, _)) = Hello::parse(packet) {
            return end(
                layers,
                Layer::Hello { mac: mac.to_string(), asks: challenge.is_some(), answers: echo.is_some() },
            );
        }
        let Ok(layout) = Layout::parse(packet) else { return end(layers, other("malformed or cut-off ICING")) };
        let (id, hops, index) = (layout.path_id(packet), layout.hops(), layout.index());
        if let Some(path) = layout.path(packet) {
            self.paths.put(id, (0..hops).filter_map(|at| path.hop(at)).collect());
        }
        let path = self.paths.get(&id).filter(|path| path.len() == hops);
        if layers.iter().all(|layer| !matches!(layer, Layer::Icing(_))) {
            let sender = if layout.error_hop().is_some() { index + 1 } else { index - 1 };
            icing_packet.ends = path.map(|path| [path[sender].realm, path[index].realm]);
        }
        let named = |hop: &Hop| NamedHop {
            realm: hop.realm.to_string(),
            name: self.names.iter().find(|(realm, _)| *realm == hop.realm).map(|(_, name)| name.clone()),
            vnode: hop.vnode.0,
            expires: Expiry::widen(hop.expiry_bits, time).map(|expiry| expiry.0),
        };
        let (payload, payload_type) = (layout.payload(packet), layout.payload_type(packet));
        layers.push(Layer::Icing(Icing {
            full: layout.path(packet).is_some(),
            hops,
            index,
            path_id: hex::encode(id.0),
            counter: layout.counter(packet),
            payload_type: payload_type.0,
            path: path.map(|path| path.iter().map(named).collect()),
        }));
        if let (PayloadType::SPRAYED, Ok(Tag { stream, number })) = (payload_type, Tag::parse(payload)) {
            layers.push(Layer::Sprayed { stream, number });
            return Some((ethernet::ether_type_of_ip(&payload[TAG_LEN..]), &payload[TAG_LEN..]));
        }
        let last = match (payload_type, Segment::parse(payload)) {
            (PayloadType::IPV4 | PayloadType::IPV6, _) => return Some((ethernet::ether_type_of_ip(payload), payload)),
            (PayloadType::NOTHING, _) => return None,
            (PayloadType::PROBE, _) => Layer::Probe { hop: layout.probed_hop(packet).unwrap_or(hops - 1) },
            (PayloadType::SEALED, _) => KeyId::of(payload).map_or(other("a cut-off sealed payload"), |key| {
                Layer::Sealed { key_id: key.to_string(), bytes: payload.len() - sealed::OVERHEAD }
            }),
            (PayloadType::RETURN_REQUEST, _) => match return_request::parse(payload) {
                Ok(Flow { source, destination, protocol, ports }) => {
                    Layer::ReturnRequest { source, destination, protocol, ports }
                }
                Err(_) => other("a malformed return request"),
            },
            (PayloadType::HANDSHAKE, _) => Handshake::parse(payload).map_or(other("a malformed handshake"), handshake),
            (PayloadType::SEGMENT, Ok(Segment { id, offset, total_len, .. })) => {
                Layer::Segment { id, offset, total: total_len }
            }
            (PayloadType::CONTROL, Ok(Segment { id, offset, total_len, .. })) => {
                Layer::Control { id, offset, total: total_len }
            }
            (PayloadType::ERROR, _) => error(layout.error_hop().unwrap_or_default(), ErrorPayload::parse(payload)),
            _ => other(&format!("{} bytes of type {}", payload.len(), payload_type.0)),
        };
        end(layers, last)
    }
}

/// The type and the bytes of the next layer, if any.
type Next<'a> = Option<(EtherType, &'a [u8])>;

fn end<'a>(layers: &mut Vec<Layer>, last: Layer) -> Next<'a> {
    layers.push(last);
    None
}

fn other(what: &str) -> Layer {
    Layer::Other { what: what.into() }
}

const fn error(hop: usize, report: Option<ErrorPayload>) -> Layer {
    let (code, mtu) = match report {
        Some(ErrorPayload::NoRoute) => ("no_route", None),
        Some(ErrorPayload::Policy) => ("policy", None),
        Some(ErrorPayload::TooBig { mtu }) => ("too_big", Some(mtu)),
        Some(ErrorPayload::Answer) => ("answer", None),
        Some(ErrorPayload::NoKey { .. }) => ("no_key", None),
        Some(ErrorPayload::HasKey { .. }) => ("has_key", None),
        Some(ErrorPayload::Offer { .. }) => ("offer", None),
        Some(ErrorPayload::Stale { .. }) => ("stale", None),
        Some(ErrorPayload::FunctionDown) => ("function_down", None),
        Some(ErrorPayload::Draining) => ("draining", None),
        Some(ErrorPayload::Opened) => ("opened", None),
        Some(ErrorPayload::Refused { .. }) => ("refused", None),
        Some(ErrorPayload::TrialDropped { .. }) => ("trial_dropped", None),
        Some(ErrorPayload::Undeliverable { .. }) => ("undeliverable", None),
        None => ("unknown", None),
    };
    Layer::Error { hop, code, mtu }
}

fn handshake(Handshake { hop, body }: Handshake<'_>) -> Layer {
    let (message, key) = match body {
        Body::Request { .. } => ("request", None),
        Body::Delivery { key, .. } => ("delivery", Some(key)),
        Body::Check { key } => ("check", Some(key)),
    };
    Layer::Handshake { hop, message, key_id: key.map(|key| key.to_string()) }
}

fn ip<'a>(packet: &'a [u8], rules: &mut LruCache<rbf::Digest, Rule>, layers: &mut Vec<Layer>) -> Next<'a> {
    if let Ok(layout) = rbf::Layout::parse_start(packet) {
        let (Flow { source, destination, .. }, section) = (layout.flow(packet), layout.destination_rule());
        let (rule, inner) = (&packet[section.rule(packet)], &packet[layout.payload()..]);
        let rule_id = Certificate::parse(rule).ok().map(|it| it.terms.id.to_string());
        let (digest, introduction) = (hex::encode(section.digest(packet).0), layout.introducer(packet).is_some());
        if let Ok(rule) = Rule::unchecked(rule) {
            rules.put(rule.digest, rule);
        }
        let bytes = &packet[section.attributes(packet)];
        let known = rules.get(&section.digest(packet)).filter(|rule| rule.packing.byte_len() == bytes.len());
        let attributes = known
            .map(|rule| rule.attribute_values(bytes).map(|(it, value)| (it.name.clone(), value.to_json())).collect());
        layers.push(Layer::Rbf {
            source,
            destination,
            full: !rule.is_empty(),
            digest,
            rule_id,
            introduction,
            attributes,
        });
        return (!introduction).then(|| (ethernet::ether_type_of_ip(inner), inner));
    }
    if let Some(inner) = Envelope::parse(packet).map(Envelope::inner) {
        layers.push(Layer::Envelope);
        return Some((ethernet::ether_type_of_ip(inner), inner));
    }
    let Ok(datagram) = Datagram::parse(packet) else { return end(layers, other("malformed or cut-off IP")) };
    let Flow { source, destination, protocol, ports } = datagram.flow;
    layers.push(Layer::Ip { source, destination, protocol, ports: datagram.has_ports().then_some(ports) });
    if protocol == police::PROTOCOL
        && let Some((body, _)) = datagram.segment(packet).split_last_chunk::<{ police::TAG_LEN }>()
        && let Ok((_, message)) = Message::from_body(body)
    {
        return end(layers, police_message(message));
    }
    // A UDP port can have any number, so only an exact fit shows ICING.
    let is_icing = |it: &&[u8]| {
        Layout::parse(it).is_ok_and(|layout| layout.packet_len() == it.len())
            || it.len() == waybill_wire::link::HELLO_LEN && Hello::parse(it).is_ok()
    };
    datagram.udp_payload(packet).filter(is_icing).map(|payload| (ethernet::ICING, payload))
}

fn police_message(message: Message) -> Layer {
    let kind = Message::KINDS[message.kind()];
    let (group, flow, filters) = match message {
        Message::Source { group, opening, .. } => (Some(group), opening.map(|it| it.flow), None),
        Message::Action { group, filters, .. } => {
            (Some(group), None, Some(filters.iter().map(ToString::to_string).collect()))
        }
        Message::Query { flow } => (None, Some(flow), None),
    };
    Layer::Police { message: kind, group, flow: flow.map(|flow| flow.to_string()), filters }
}

impl fmt::Display for Layer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Icing(Icing { full, hops, index, path_id, path, .. }) => {
                let hop = |(at, hop): (usize, &NamedHop)| {
                    let name = hop.name.as_deref().unwrap_or(&hop.realm[..8]);
                    if at == *index { format!("[{name}]") } else { name.into() }
                };
                let names = path.as_ref().map(|path| path.iter().enumerate().map(hop).collect::<Vec<_>>().join(" > "));
                let place = names.unwrap_or_else(|| format!("hop {index} of {hops}"));
                write!(out, "ICING {} {path_id:.8}, {place}", if *full { "full" } else { "short" })
            }
            Self::Hello { mac, .. } => write!(out, "hello from {mac}"),
            Self::Error { hop, code: code @ ("answer" | "offer" | "has_key" | "opened" | "draining"), .. } => {
                write!(out, "{code} from hop {hop}")
            }
            Self::Error { hop, mtu: Some(mtu), .. } => write!(out, "error from hop {hop}, too_big for {mtu}"),
            Self::Error { hop, code, .. } => write!(out, "error from hop {hop}, {code}"),
            Self::Probe { hop } => write!(out, "probe for hop {hop}"),
            Self::Sealed { key_id, bytes } => write!(out, "sealed, {bytes} bytes under key {key_id:.8}"),
            Self::Handshake { hop, message, .. } => write!(out, "handshake {message} for hop {hop}"),
            Self::Envelope => write!(out, "guest's envelope"),
            Self::Segment { id, offset, total } => write!(out, "segment of packet {id}, from byte {offset} of {total}"),
            Self::Sprayed { stream, number } => write!(out, "sprayed, number {number} of stream {stream}"),
            Self::Control { id, offset, total } => write!(out, "control message {id}, from byte {offset} of {total}"),
            Self::Rbf { source, destination, full, digest, introduction, attributes, .. } => {
                let form = if *introduction {
                    "introduction"
                } else if *full {
                    "full"
                } else {
                    "cached"
                };
                write!(out, "RBF {form} {digest:.8}, {source} > {destination}")?;
                // Every rule has `state`, and most never set it.
                let mut shown = attributes.iter().flatten().filter(|(name, value)| *name != "state" || **value != 0);
                shown.try_for_each(|(name, value)| write!(out, " {name}={}", value.to_string().trim_matches('"')))
            }
            Self::ReturnRequest { source, destination, ports: [from, to], .. } => {
                write!(
                    out,
                    "return request for {} > {}",
                    SocketAddr::new(*source, *from),
                    SocketAddr::new(*destination, *to)
                )
            }
            Self::Ip { source, destination, protocol, ports } => {
                match *protocol {
                    TCP => write!(out, "TCP"),
                    UDP => write!(out, "UDP"),
                    ICMP | ICMPV6 => write!(out, "ICMP"),
                    number => write!(out, "IP protocol {number}"),
                }?;
                match *ports {
                    Some([from, to]) => {
                        write!(out, " {} > {}", SocketAddr::new(*source, from), SocketAddr::new(*destination, to))
                    }
                    None => write!(out, " {source} > {destination}"),
                }
            }
            Self::Police { message, group, flow, filters } => {
                let filters =
                    filters.as_ref().map(|all| if all.is_empty() { "no filter".into() } else { all.join("; ") });
                let parts = [group.as_ref().map(|group| format!("group {group}")), flow.clone(), filters];
                write!(out, "police {message}: {}", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
            }
            Self::Other { what } => out.write_str(what),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use waybill_config::lab::files::RealmKeys;
    use waybill_icing::forger::Forger;
    use waybill_lab::bench::rule_traffic::RuleTraffic;
    use waybill_rbf::envelope;
    use waybill_wire::ethernet::Mac;
    use waybill_wire::icing::Form;
    use waybill_wire::path::Vnode;

    use super::*;

    /// RBF, in ICING, in UDP.
    fn nested() -> Vec<u8> {
        let (realms, mut frame) = ([(); 2].map(|()| RealmKeys::generate()), [0; 400]);
        RuleTraffic::new(1).unwrap().conversations[0].write(envelope::Form::Full, Mac::BROADCAST, &mut frame).unwrap();
        let hops = realms.each_ref().map(|realm| realm.hop(Vnode(0)));
        let mut forger = Forger::new(&hops, &[&realms[0].secret], Expiry(9), UnixTime(0));
        let flow = Flow { source: [1; 4].into(), destination: [2; 4].into(), protocol: UDP, ports: [3, 4] };
        flow.udp_packet(&forger.carry(Form::Full, PayloadType::IPV4, &frame[ethernet::HEADER_LEN..])).unwrap()
    }

    fn words(packet: &[u8]) -> Vec<String> {
        let dissection = FrameDecoder::new(Vec::new()).read(UnixTime(0), Some((ethernet::header_for(packet), packet)));
        dissection.layers.iter().map(|layer| layer.to_string().split(' ').next().unwrap().to_owned()).collect()
    }

    #[test]
    fn every_layer_is_found_and_no_damage_causes_a_panic() {
        let packet = nested();
        assert_eq!(words(&packet), ["UDP", "ICING", "RBF", "TCP"]);
        proptest!(waybill_testing::seeded(3000), |(damage in prop::collection::vec((0..260usize, any::<u8>()), 0..4), len in 0..900usize)| {
            let mut packet = packet.clone();
            damage.into_iter().for_each(|(at, byte)| packet[at] = byte);
            packet.truncate(len);
            prop_assert!((1..=MAX_LAYERS + 1).contains(&words(&packet).len()));
        });
    }
}
