//! RBF packets as a transit router receives them, under rules made from the examples.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use pnet_packet::ethernet::EtherTypes;
use waybill_crypto::signature::SigningSecret;
use waybill_linux::clock;
use waybill_rbf::attributes::{Fields, LocalRouter, RouterAttributes};
use waybill_rbf::certificate::{Certificate, RuleId, RuleTerms};
use waybill_rbf::envelope::{Envelope, Form, PresetRule};
use waybill_rbf::program::Action;
use waybill_rbf::value::Value;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::flow::{Flow, TCP, UDP};
use waybill_wire::ip;

use crate::generator::rbf::preset_rule;
use crate::rules::compile;

macro_rules! examples {
    ($($name:literal)*) => { &[$(include_str!(concat!("../../../../config/rules/", $name, ".rule"))),*] };
}

/// Every destination rule that leads to a host.
const EXAMPLES: &[&str] = examples!(
    "port-filter" "middlebox" "middlebox-antispoof" "middlebox-certified" "web-behind-ids" "capability"
    "delay-tolerant" "mobility" "multicast-member" "congestion" "path-selection" "multiple-paths" "caching"
    "anycast" "anycast-ids" "probing" "path-identifier" "energy-saving" "route-by-name" "both-ways" "encrypted"
);
pub const MAX_RULES: usize = 16_384;
/// Room for the longest example in the full form.
pub const MIN_FULL_FRAME_LEN: usize = 512;
/// Room for all headers in the cached form.
pub const MIN_FRAME_LEN: usize = 192;
/// Each rule has a /24 in `SENDERS` and one in `RECEIVERS`.
pub const SENDERS: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(10, 0, 0, 0)), 10);
pub const RECEIVERS: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(10, 128, 0, 0)), 10);

pub fn host_in(block: IpNet, network: usize, host: u8) -> IpAddr {
    Value(Value::from(block.addr()).0 + ((network as u128) << 8) + u128::from(host)).address()
}

#[derive(Clone)]
pub struct Conversation {
    pub rule: PresetRule,
    flow: Flow,
    first_target: IpAddr,
}

impl Conversation {
    /// Switches to UDP. An IDS inspects every datagram, but would skip a repeated TCP segment.
    #[must_use]
    pub const fn over_udp(mut self) -> Self {
        self.flow.protocol = UDP;
        self
    }

    /// Writes every header of a frame.
    pub fn write(&self, form: Form, router: Mac, frame: &mut [u8]) -> Option<()> {
        let mut envelope = Envelope::new(self.flow.source, self.flow, &self.rule);
        envelope.outer.destination = self.first_target;
        let (link, packet) = frame.split_at_mut_checked(ethernet::HEADER_LEN)?;
        link.copy_from_slice(&ethernet::header(router, Mac::local([0; 6]), EtherTypes::Ipv4));
        let inner = ip::Header::new(self.flow.source, self.flow.destination, self.flow.protocol);
        let (header, rest) = packet.get_mut(envelope.header_len(form)..)?.split_at_mut_checked(inner.byte_len())?;
        header.copy_from_slice(&inner.emit(rest.len())?);
        rest.get_mut(..4)?.copy_from_slice(self.flow.ports.map(u16::to_be_bytes).as_flattened());
        envelope.write(form, packet)
    }
}

pub struct RuleTraffic {
    pub certifier: SigningSecret,
    pub conversations: Vec<Conversation>,
    signed: u32,
}

impl RuleTraffic {
    pub fn new(rules: usize) -> Result<Self> {
        let mut traffic = Self { certifier: SigningSecret::generate(), conversations: Vec::new(), signed: 0 };
        for (number, example) in EXAMPLES.iter().cycle().take(rules).enumerate() {
            let conversation = traffic.conversation(example, number)?;
            traffic.conversations.push(conversation);
        }
        Ok(traffic)
    }

    /// Rewrites the rule's addresses into the /24s for `number`, and finds a port that the rule allows.
    pub fn conversation(&mut self, source: &str, number: usize) -> Result<Conversation> {
        let (sender, host) = (host_in(SENDERS, number, 1), host_in(RECEIVERS, number, 2));
        let moved = |text: String, old| {
            text.replace(&format!("= 10.0.{old}.1\n"), &format!("= {}\n", host_in(RECEIVERS, number, old)))
        };
        let source =
            [2, 3, 8, 9].into_iter().fold(source.to_owned(), moved).replace("= 10.0.1.1\n", &format!("= {sender}\n"));
        let rule = self.sign(&compile(&source, &[])?, host)?;
        let try_port = |port| {
            let flow = Flow { source: sender, destination: host, protocol: TCP, ports: [40_000, port] };
            let (mut fields, attributes) = (Fields::default(), &RouterAttributes::default());
            fields.set_flow(&flow);
            match rule
                .rule
                .program
                .run(&mut fields, &LocalRouter { address: Value::ZERO, congested: Value::ZERO, attributes })
            {
                Action::Drop => None,
                Action::SendTo(first_target) => Some((flow, first_target)),
                Action::Invoke(_) => Some((flow, host)),
            }
        };
        let (flow, first_target) =
            [8080, 80].into_iter().find_map(try_port).context("an example drops every packet")?;
        Ok(Conversation { rule, flow, first_target })
    }

    /// The same code under a signature that no router has seen, in a new flow.
    pub fn renewed(&mut self, number: usize) -> Result<Conversation> {
        let old = self.conversations[number].clone();
        let certificate = Certificate::parse(&old.rule.rule.bytes).ok().context("a signed rule cannot be read")?;
        let flow = Flow { ports: [self.signed as u16, old.flow.ports[1]], ..old.flow };
        Ok(Conversation { rule: self.sign(certificate.bytecode, flow.destination)?, flow, ..old })
    }

    fn sign(&mut self, bytecode: &[u8], host: IpAddr) -> Result<PresetRule> {
        self.signed += 1;
        let (id, issued) = (RuleId { owner: self.certifier.public_key().id(), index: self.signed }, clock::now());
        let (expires, addresses) = (issued + Duration::from_secs(86_400), [host.into()].into_iter().collect());
        let bytes = RuleTerms { id, is_source_rule: false, issued, expires, addresses }.sign(bytecode, &self.certifier);
        preset_rule(&bytes)
    }
}
