//! RBF through a network of real pipelines, configured as a lab's routers are, in virtual time.
//!
//! ```text
//! client ── edge ──── core ── host
//!           │  │      │  │
//!        peer first second other
//! ```

mod admission;
#[cfg(test)]
mod bounds;
mod cache;
pub mod called;
mod examples;
mod functions;
pub mod fuzz;
mod hosts;
mod multicast;
mod names;
mod origins;
mod routing;
mod vectors;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use waybill_config::lab::files::{self, Issued, RealmKeys, Settings, interface_towards};
use waybill_config::lab::{LinkSpec, NodeId, Topology, Underlay, addresses};
use waybill_config::rbf::give;
use waybill_crypto::signature::{KeyId, SigningSecret};
use waybill_linux::xdp;
use waybill_rbf::attributes::Fields;
use waybill_rbf::certificate::{Rule, RuleId, RuleTerms};
use waybill_rbf::certifiers::Certifiers;
use waybill_rbf::envelope::{self, Envelope, PresetRule};
use waybill_rbf::language::Constant;
use waybill_rbf::rule_file::{RuleFile, SIGNED, armor};
use waybill_rbf::tree::Field;
use waybill_rbf::value::Value;
use waybill_wire::flow::{Datagram, Flow, UDP};
use waybill_wire::rbf::Layout;

use super::*;

const NAMES: [&str; 8] = ["client", "edge", "core", "host", "peer", "first", "second", "other"];
const CLIENT: NodeId = 0;
const EDGE: NodeId = 1;
const CORE: NodeId = 2;
const HOST: NodeId = 3;
const PEER: NodeId = 4;
const FIRST: NodeId = 5;
const SECOND: NodeId = 6;
const OTHER: NodeId = 7;
const LINKS: [[NodeId; 2]; 7] =
    [[CLIENT, EDGE], [EDGE, CORE], [CORE, HOST], [EDGE, PEER], [EDGE, FIRST], [CORE, SECOND], [CORE, OTHER]];
const BOTH: [Underlay; 2] = [Underlay::Ip, Underlay::Icing];
const LEASE: Duration = Duration::from_secs(3600);
const DIRECT: &str = "edge core host: delivered";
const ATTACK: &[u8] = b"/bin/sh";
const IDS: &str = concat!(
    "[[function]]\nname = 'ids'\nkind = 'ids'\nrules = ['",
    env!("CARGO_MANIFEST_DIR"),
    "/../../config/ids/web.rules']\n"
);

fn certifier() -> SigningSecret {
    SigningSecret::from_bytes(&[7; 32])
}

fn address(node: NodeId) -> IpAddr {
    addresses(node)[0]
}

fn flow(from: NodeId, to: NodeId, port: u16) -> Flow {
    Flow { source: address(from), destination: address(to), protocol: UDP, ports: [40_000, port] }
}

fn terms(owner: NodeId) -> RuleTerms {
    let (id, addresses) = (RuleId { owner: KeyId([owner as u8; 16]), index: 0 }, addresses(owner).map(Into::into));
    RuleTerms {
        id,
        is_source_rule: false,
        issued: NOW,
        expires: NOW + LEASE,
        addresses: addresses.into_iter().collect(),
    }
}

fn signed(source: &str, constants: &[(&str, NodeId)], terms: &RuleTerms) -> Arc<Rule> {
    let constants = constants.iter().map(|&(name, node)| (name.into(), Constant::Address(address(node))));
    let bytecode = RuleFile::from_source(source, &constants.collect::<Vec<_>>()).unwrap().bytecode;
    Arc::new(
        Rule::verified(&terms.sign(&bytecode, &certifier()), &Certifiers::new(vec![certifier().public_key()])).unwrap(),
    )
}

fn example(name: &str, constants: &[(&str, NodeId)], terms: &RuleTerms) -> Arc<Rule> {
    let path = format!("{}/../../config/rules/{name}.rule", env!("CARGO_MANIFEST_DIR"));
    signed(&std::fs::read_to_string(path).unwrap(), constants, terms)
}

fn open_rule(node: NodeId) -> Arc<Rule> {
    let [ipv4, ipv6] = addresses(node);
    signed(&format!("if (packet.source in ::/0) sendto {ipv6}\nsendto {ipv4}"), &[], &terms(node))
}

fn settings(pairs: &[(&str, u64)]) -> Vec<(String, Value)> {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

fn function(name: &str, kind: &str, keys: &str) -> String {
    format!("[[function]]\nname = '{name}'\nkind = '{kind}'\n{keys}\n")
}

/// A packet that no gateway has made.
fn crafted(flow: Flow, rule: &Arc<Rule>, change: impl FnOnce(&mut Envelope<'_>)) -> Vec<u8> {
    let primed = PresetRule::new(Arc::clone(rule), &[]);
    let mut envelope = Envelope::new(flow.source, flow, &primed);
    change(&mut envelope);
    envelope.encapsulate(envelope::Form::Full, &flow.udp_packet(b"hello").unwrap()).unwrap()
}

/// The routers' files, before they are read.
struct Plan {
    directory: tempfile::TempDir,
    topology: Topology,
    texts: Vec<String>,
}

impl Plan {
    fn new(underlay: Underlay) -> Self {
        let (nodes, links) = (NAMES.map(String::from).into(), LINKS.map(|ends| LinkSpec { ends, mtu: 1500 }).into());
        // These tests follow packets from link to link by their bytes.
        let topology = Topology { nodes, links, underlay: Some(underlay), is_unsealed: true, ..Topology::default() };
        let realms: Vec<_> =
            (1..=8).map(|realm| RealmKeys { secret: secret(realm), root: PrefixKey::root(root_key(realm)) }).collect();
        let issued = Issued { certifier: certifier().public_key(), authority: None, files: Vec::new() };
        let mut plan = Self { directory: tempfile::tempdir().unwrap(), topology, texts: Vec::new() };
        for (node, name) in NAMES.into_iter().enumerate() {
            let (home, settings) = (plan.directory.path().join(name), Settings { backend: xdp::AUTO, workers: 1 });
            std::fs::create_dir(&home).unwrap();
            realms[node].write(&home).unwrap();
            plan.texts.push(files::node_config(&plan.topology, &realms, Some(&issued), node, settings).unwrap());
            let paths = plan.topology.paths_from(node);
            for next in plan.topology.neighbors(node).filter(|_| underlay == Underlay::Ip).collect::<Vec<_>>() {
                let ends = paths.iter().filter(|path| path[1] == next).flat_map(|path| addresses(path[path.len() - 1]));
                plan = plan
                    .port([node, next], &format!("routes = {:?}", ends.map(|it| it.to_string()).collect::<Vec<_>>()));
            }
        }
        plan
    }

    fn after(mut self, node: NodeId, line: &str, text: &str) -> Self {
        assert!(self.texts[node].contains(line));
        self.texts[node] = self.texts[node].replace(line, &format!("{line}\n{text}"));
        self
    }

    fn port(self, [node, towards]: [NodeId; 2], keys: &str) -> Self {
        self.after(node, &format!("interface = \"{}\"", interface_towards(NAMES[towards])), keys)
    }

    fn route(mut self, [node, towards]: [NodeId; 2], address: IpAddr) -> Self {
        let routes = format!("interface = \"{}\"\nroutes = [", interface_towards(NAMES[towards]));
        self.texts[node] = self.texts[node].replace(&routes, &format!("{routes}'{address}', "));
        self
    }

    fn attributes(self, node: NodeId, text: &str) -> Self {
        self.after(node, "[rbf.attributes]", text)
    }

    fn with_plain_traffic(mut self) -> Self {
        self.texts.iter_mut().for_each(|text| *text = text.replace("require_rule = true", ""));
        self
    }

    fn proxy(self, node: NodeId, sender: NodeId) -> Self {
        self.after(node, "[rbf]", &format!("proxy_for = ['{}']", address(sender)))
    }

    fn with(mut self, node: NodeId, tables: &str) -> Self {
        self.texts[node] += tables;
        self
    }

    fn file(self, node: NodeId, name: &str, text: &str) -> Self {
        waybill_settings::save::replace(&self.directory.path().join(NAMES[node]).join(name), text, 0o644).unwrap();
        self
    }

    fn rule_file(self, node: NodeId, rule: &Rule) -> Self {
        self.file(node, "own.signed", &armor(SIGNED, &rule.bytes))
    }

    fn config(&self, node: NodeId) -> RouterConfig {
        let path = self.directory.path().join(NAMES[node]).join("waybill.toml");
        std::fs::write(&path, &self.texts[node]).unwrap();
        RouterConfig::load(&path).unwrap()
    }

    fn start(self) -> Net {
        let routers = (0..NAMES.len()).map(|node| Bench::small(self.config(node))).collect();
        Net { plan: self, routers, crossed: Vec::new(), arrived: Vec::new() }
    }
}

struct Net {
    plan: Plan,
    routers: Vec<Bench>,
    /// The packets of the latest run, each with the node that got it: from a link, and as a host.
    crossed: Vec<(NodeId, Vec<u8>)>,
    arrived: Vec<(NodeId, Vec<u8>)>,
}

impl Net {
    fn port(&self, [node, towards]: [NodeId; 2]) -> PortId {
        PortId::from_index(1 + self.plan.topology.neighbors(node).position(|other| other == towards).unwrap())
    }

    fn give(&self, node: NodeId, rule: &Arc<Rule>, presets: &[(&str, u64)]) {
        let to = if rule.is_source_rule { vec!["10.77.0.0/16".parse().unwrap()] } else { Vec::new() };
        let router = self.routers[node].worker.router();
        router
            .tables
            .book()
            .give(&give(Arc::clone(rule), to, settings(presets), router.config.gateway.as_ref()).unwrap());
    }

    fn set_attribute(&self, node: NodeId, name: &str, value: u64) {
        let tables = &self.routers[node].worker.router().tables;
        let mut attributes = (**tables.attributes.load()).clone();
        attributes.set(name, value.into()).unwrap();
        tables.set_attributes(attributes);
    }

    fn advance(&mut self, time: Duration) {
        self.routers.iter_mut().for_each(|router| router.now = router.now + time);
    }

    fn restart(&mut self, node: NodeId) {
        self.routers[node] = Bench { now: self.routers[node].now, ..Bench::small(self.plan.config(node)) };
    }

    /// From a program on the flow's source.
    fn send(&mut self, flow: Flow, payload: &[u8]) -> String {
        let node = (0..NAMES.len()).find(|node| addresses(*node).contains(&flow.source)).unwrap();
        self.send_from(node, &flow.udp_packet(payload).unwrap())
    }

    fn send_from(&mut self, node: NodeId, packet: &[u8]) -> String {
        self.routers[node].feed(PortId::LOCAL, packet);
        self.run()
    }

    fn feed(&mut self, [from, to]: [NodeId; 2], packet: &[u8]) {
        let header = ethernet::header(Mac::BROADCAST, Mac::default(), ethernet::ether_type_of_ip(packet));
        let port = self.port([to, from]);
        self.routers[to].feed_frame(port, &[&header[..], packet].concat());
    }

    /// Straight onto a link.
    fn inject(&mut self, link: [NodeId; 2], packet: &[u8]) -> String {
        self.feed(link, packet);
        self.run()
    }

    /// Runs until nothing moves. Tells which routers got packets, in order, and where each packet ended.
    fn run(&mut self) -> String {
        let (mut story, mut is_moving) = (String::new(), true);
        self.crossed.clear();
        self.arrived.clear();
        let mut dropped: Vec<_> = self.routers.iter().map(|router| router.worker.status().dropped).collect();
        while std::mem::take(&mut is_moving) {
            for (node, name) in NAMES.into_iter().enumerate() {
                let delivered = self.routers[node].sent(PortId::LOCAL);
                let (status, mut fates) = (self.routers[node].worker.status(), vec!["delivered"; delivered.len()]);
                assert_eq!(status.received, status.forwarded + status.delivered + status.total_dropped(), "{name}");
                let is_new = |(reason, count): &(&String, &u64)| dropped[node].get(*reason) != Some(count);
                fates.extend(status.dropped.iter().filter(is_new).map(|(reason, _)| reason.as_str()));
                for disposition in fates {
                    story += &if story.ends_with(name) {
                        format!(": {disposition}")
                    } else {
                        format!(" {name}: {disposition}")
                    };
                }
                dropped[node] = status.dropped;
                self.arrived.extend(delivered.into_iter().map(|packet| (node, packet)));
                for next in self.plan.topology.neighbors(node) {
                    let (egress, ingress) = (self.port([node, next]), self.port([next, node]));
                    for frame in self.routers[node].sent_frames(egress) {
                        self.routers[next].feed_frame(ingress, &frame);
                        self.crossed.push((next, frame[ethernet::HEADER_LEN..].into()));
                        story +=
                            &if story.ends_with(NAMES[next]) { String::new() } else { format!(" {}", NAMES[next]) };
                        is_moving = true;
                    }
                }
            }
        }
        story.trim_start().into()
    }

    /// For packets that a function sends in its own time.
    fn await_story(&mut self) -> String {
        let began = Instant::now();
        loop {
            let story = self.run();
            if !story.is_empty() || began.elapsed() > Duration::from_secs(90) {
                return story;
            }
            std::thread::yield_now();
        }
    }

    /// The UDP datagrams that hosts got.
    fn datagrams(&self) -> Vec<(Flow, &[u8])> {
        let read = |packet| Datagram::parse(packet).map(|it| (it.flow, it.udp_payload(packet).unwrap())).unwrap();
        self.arrived.iter().map(|(_, packet)| read(packet)).collect()
    }

    /// The rule's own attributes, as they were on the last link, which must be plain IP.
    fn last_attributes(&self, rule: &Rule) -> Vec<Value> {
        let ((_, packet), mut fields) = (self.crossed.last().unwrap(), Fields::default());
        rule.packing.read(&packet[Layout::parse(packet).unwrap().0.destination_rule().attributes(packet)], &mut fields);
        (1..rule.attributes.len() as u8).map(|at| fields[Field(Field::STATE.0 + at)]).collect()
    }
}
