//! What a sender puts before an IP packet: an outer IP header, and the RBF header with its rules.

use std::net::IpAddr;
use std::sync::Arc;

use waybill_wire::flow::Flow;
use waybill_wire::ip::{self, IpView};
use waybill_wire::rbf::{self, FlowLabel, Layout, Section, SectionContent};

use super::attributes::{Fields, LocalRouter, RouterAttributes};
use super::certificate::Rule;
use super::program::Action;
use super::routes::{Place, Routes};
use super::tree::Field;
use super::value::Value;

/// The longest packet in the full form, so that the form never makes it too big for a later link. A longer packet is
/// sent after an introduction: the full header, with only the sender's address as its payload.
pub const MAX_FULL_LEN: usize = 1200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Full,
    Cached,
}

/// A rule, and the initial attribute values of packets that use it.
#[derive(Clone, Debug)]
pub struct PresetRule {
    pub rule: Arc<Rule>,
    attributes: Box<[u8]>,
}

impl PresetRule {
    /// Presets for attributes that the rule lacks are ignored.
    pub fn new(rule: Arc<Rule>, presets: &[(String, Value)]) -> Self {
        let (mut fields, mut attributes) = (Fields::default(), vec![0; rule.packing.byte_len()]);
        for (field, attribute) in (Field::STATE.0..).map(Field).zip(&rule.attributes) {
            fields[field] = presets.iter().rfind(|(name, _)| *name == attribute.name).map_or(Value::ZERO, |it| it.1);
        }
        rule.packing.write(&fields, &mut attributes);
        Self { rule, attributes: attributes.into() }
    }

    /// With a program's values for those attributes that the operator has not preset.
    #[must_use]
    pub fn with(&self, values: &[(String, Value)]) -> Self {
        let presets = self.rule.attribute_values(&self.attributes).filter(|(_, value)| *value != Value::ZERO);
        let presets = values.iter().cloned().chain(presets.map(|(attribute, value)| (attribute.name.clone(), value)));
        Self::new(Arc::clone(&self.rule), &presets.collect::<Vec<_>>())
    }

    pub fn has_preset(&self, name: &str) -> bool {
        self.rule.attribute_values(&self.attributes).any(|(it, value)| it.name == name && value != Value::ZERO)
    }

    /// With the attributes that a packet has now.
    pub fn as_in(rule: &Arc<Rule>, section: Section, packet: &[u8]) -> Self {
        Self { rule: Arc::clone(rule), attributes: packet[section.attributes(packet)].into() }
    }

    fn content(&self, form: Form) -> SectionContent<'_> {
        let rule = if form == Form::Full { &self.rule.bytes[..] } else { &[] };
        SectionContent { digest: self.rule.digest, attributes: &self.attributes, rule }
    }
}

pub struct Envelope<'a> {
    pub outer: ip::Header,
    pub label: FlowLabel,
    /// The flow of the inner packet.
    pub flow: Flow,
    pub destination_rule: &'a PresetRule,
    pub source_rule: Option<&'a PresetRule>,
    /// Instead of `source_rule`: a finished one, copied from the packet. Routers check the inner source against it.
    pub finished_source_rule: Option<SectionContent<'a>>,
    /// Only the full form carries it.
    pub return_rule: Option<&'a Rule>,
    pub locator: Option<IpAddr>,
}

impl<'a> Envelope<'a> {
    /// For a packet that leaves from `source`. The rule's first run sets the outer destination.
    pub fn new(source: IpAddr, flow: Flow, destination_rule: &'a PresetRule) -> Self {
        let mut destinations = std::iter::once(&flow.destination).chain(&destination_rule.rule.destinations);
        let destination = *destinations.find(|address| address.is_ipv4() == source.is_ipv4()).unwrap_or(&source);
        let (outer, label) = (ip::Header::new(source, destination, rbf::PROTOCOL), FlowLabel::of(&flow));
        let locator = (source != flow.source).then_some(source);
        Self {
            outer,
            label,
            flow,
            destination_rule,
            source_rule: None,
            finished_source_rule: None,
            return_rule: None,
            locator,
        }
    }

    /// For re-sending a received packet, with its addresses, label and TTL.
    pub fn continuing(layout: Layout, packet: &'a [u8], destination_rule: &'a PresetRule) -> Self {
        let (flow, ip) = (layout.flow(packet), IpView(packet));
        let outer = ip::Header::new(flow.source, flow.destination, rbf::PROTOCOL);
        let outer = ip::Header { ttl: ip.ttl(), traffic_class: ip.traffic_class(), ..outer };
        let (label, locator) = (layout.label(packet), layout.locator(packet));
        let finished_source_rule = layout.finished_source_rule(packet).map(|section| section.content(packet));
        Self {
            outer,
            label,
            flow,
            destination_rule,
            source_rule: None,
            finished_source_rule,
            return_rule: None,
            locator,
        }
    }

    /// Whether the destination rule would drop the packet on its first run, at the sender.
    pub fn is_dropped_at_once(&self) -> bool {
        let (PresetRule { rule, attributes }, mut fields) = (self.destination_rule, Fields::default());
        fields.set_flow(&Flow { source: self.outer.source, destination: self.outer.destination, ..self.flow });
        rule.packing.read(attributes, &mut fields);
        let here = LocalRouter {
            address: fields[Field::SOURCE],
            congested: Value::ZERO,
            attributes: &RouterAttributes::default(),
        };
        rule.program.run(&mut fields, &here) == Action::Drop
    }

    fn header(&self, form: Form) -> rbf::Header<'_> {
        let return_rule = self.return_rule.filter(|_| form == Form::Full);
        let in_form = |section: SectionContent<'a>| {
            if form == Form::Full { section } else { SectionContent { rule: &[], ..section } }
        };
        let finished = self.finished_source_rule.map(in_form);
        let sections = [
            Some(self.destination_rule.content(form)),
            self.source_rule.map(|rule| rule.content(form)).or(finished),
            return_rule.map(|rule| SectionContent { digest: rule.digest, attributes: &[], rule: &rule.bytes }),
        ];
        rbf::Header {
            label: self.label,
            protocol: self.flow.protocol,
            ports: self.flow.ports,
            sections,
            locator: self.locator,
        }
    }

    pub fn header_len(&self, form: Form) -> usize {
        self.outer.byte_len() + self.header(form).byte_len()
    }

    /// Writes the headers into the first [`Self::header_len`] bytes. `None` if IP cannot state the length.
    pub fn write(&self, form: Form, packet: &mut [u8]) -> Option<()> {
        let (outer, rest) = packet.split_at_mut(self.outer.byte_len());
        outer.copy_from_slice(&self.outer.emit(rest.len())?);
        self.header(form).emit(rest);
        if self.finished_source_rule.is_some() {
            Layout::parse_start(packet).ok()?.finish_source_rule(packet);
        }
        Some(())
    }

    pub fn encapsulate(&self, form: Form, payload: &[u8]) -> Option<Vec<u8>> {
        let mut packet = [&vec![0; self.header_len(form)][..], payload].concat();
        self.write(form, &mut packet).map(|()| packet)
    }

    pub fn introduction(&self, sender: IpAddr) -> Option<Vec<u8>> {
        match sender {
            IpAddr::V4(sender) => self.encapsulate(Form::Full, &sender.octets()),
            IpAddr::V6(sender) => self.encapsulate(Form::Full, &sender.octets()),
        }
    }

    /// An IP packet in the full form, or else an introduction and then the packet.
    pub fn enclose_fully(&self, packet: &[u8]) -> impl Iterator<Item = Vec<u8>> + use<> {
        let fits = self.header_len(Form::Full) + packet.len() <= MAX_FULL_LEN;
        let introduction = (!fits).then(|| self.introduction(IpView(packet).source())).flatten();
        introduction.into_iter().chain(self.encapsulate(if fits { Form::Full } else { Form::Cached }, packet))
    }
}

/// The outer source for a host's packet: where the host is, in a family in which `first_rule` can send.
///
/// A host that has moved keeps its old address for its programs, and its return rule names the new one.
pub fn outer_source(source: IpAddr, first_rule: &Rule, return_rule: Option<&Rule>, routes: &Routes) -> Option<IpAddr> {
    let reaches = |is_ipv4| first_rule.destinations.iter().any(|address| address.is_ipv4() == is_ipv4);
    let is_ipv4 = source.is_ipv4() ^ (!reaches(source.is_ipv4()) && reaches(source.is_ipv6()));
    let return_addresses = return_rule.map_or(&[][..], |rule| &rule.destinations);
    let is_here = |address: &&IpAddr| address.is_ipv4() == is_ipv4 && matches!(routes.find(**address), Place::Own);
    let default = if is_ipv4 == source.is_ipv4() { Some(source) } else { routes.own_address(is_ipv4) };
    if default.is_some_and(|default| return_addresses.contains(&default)) {
        return default;
    }
    return_addresses.iter().find(is_here).copied().or(default)
}

/// The rules of a packet that a router has admitted.
#[derive(Clone, Debug)]
pub struct Carried<R = Arc<Rule>> {
    pub destination_rule: R,
    /// `None` once the source rule has finished (RBF §3.4).
    pub source_rule: Option<R>,
    pub return_rule: Option<R>,
}

impl<R> Carried<R> {
    #[inline]
    pub fn in_force(&self) -> &R {
        self.source_rule.as_ref().unwrap_or(&self.destination_rule)
    }

    #[inline]
    pub fn map<'a, T>(&'a self, change: impl Fn(&'a R) -> T) -> Carried<T> {
        let [source_rule, return_rule] = [&self.source_rule, &self.return_rule].map(|it| it.as_ref().map(&change));
        Carried { destination_rule: change(&self.destination_rule), source_rule, return_rule }
    }
}
