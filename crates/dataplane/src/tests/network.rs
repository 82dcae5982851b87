//! A lab's routers, joined in memory and run in virtual time.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tempfile::TempDir;
use waybill_icing::replay_journal::{Floor, History, Journal, Words};
use waybill_wire::flow::{Flow, UDP};

use waybill_config::lab::files::{self, RealmKeys, Settings};
use waybill_config::lab::{NodeId, Topology, addresses};
use waybill_icing::health::PROBE_INTERVAL;
use waybill_linux::xdp;

use super::*;

type PacketTest = dyn Fn(&[u8]) -> bool;

pub struct Network {
    /// Node `n` is realm `n + 1`.
    pub routers: Vec<Bench>,
    topology: Topology,
    directory: TempDir,
    journals: Vec<MemoryJournal>,
    /// A router that takes packets and does nothing with them.
    pub black_hole: Option<NodeId>,
    /// Which packets the links lose.
    pub loses: Box<PacketTest>,
    /// Every packet that a link has been given.
    pub wire: Vec<Vec<u8>>,
}

/// Stands for the files that outlast a daemon.
#[derive(Default)]
pub struct MemoryJournal(Arc<Mutex<Vec<&'static [Words]>>>);

impl MemoryJournal {
    /// Gives a new router what its predecessors recorded.
    pub fn attach(&self, bench: &mut Bench) {
        let (mut history, chunks) = (History::default(), Arc::clone(&self.0));
        let read = |words: &Words| words.each_ref().map(|word| word.load(Ordering::Relaxed));
        history.add(chunks.lock().unwrap().iter().copied().flatten().map(read), bench.now);
        let allocate = move || {
            let chunk = &*Box::leak(Box::<[Words; 4]>::default());
            chunks.lock().unwrap().push(chunk);
            Some(&chunk[..])
        };
        bench.worker.inner().keep_journal(Some(Journal::new(history.into(), 1, Box::new(allocate))), Floor::default());
    }
}

impl Network {
    /// `edit` may change each node's configuration.
    pub fn new(topology: &str, edit: impl Fn(NodeId, String) -> String) -> Self {
        let (directory, topology) =
            (tempfile::tempdir().unwrap(), Topology::from_argument(topology, None, None).unwrap());
        let keys = |realm| RealmKeys { secret: secret(realm), root: PrefixKey::root(root_key(realm)) };
        let realms: Vec<_> = (1..=topology.nodes.len() as u8).map(keys).collect();
        for (node, (name, realm)) in topology.nodes.iter().zip(&realms).enumerate() {
            let (home, settings) = (directory.path().join(name), Settings { backend: xdp::AUTO, workers: 1 });
            std::fs::create_dir(&home).unwrap();
            realm.write(&home).unwrap();
            let text = edit(node, files::node_config(&topology, &realms, None, node, settings).unwrap());
            std::fs::write(home.join("waybill.toml"), text).unwrap();
        }
        let journals = realms.iter().map(|_| MemoryJournal::default()).collect();
        let mut network = Self {
            routers: Vec::new(),
            topology,
            directory,
            journals,
            black_hole: None,
            loses: Box::new(|_| false),
            wire: Vec::new(),
        };
        network.routers = (0..realms.len()).map(|node| network.start(node, NOW)).collect();
        network
    }

    pub fn config(&self, node: NodeId) -> RouterConfig {
        RouterConfig::load(&self.directory.path().join(&self.topology.nodes[node]).join("waybill.toml")).unwrap()
    }

    fn start(&self, node: NodeId, now: UnixTime) -> Bench {
        let mut bench = Bench { now, ..Bench::small(self.config(node)) };
        bench.worker.go_live();
        self.journals[node].attach(&mut bench);
        bench
    }

    /// Changes a node's configuration, and reloads it.
    pub fn edit(&mut self, node: NodeId, edit: impl FnOnce(String) -> String) {
        let path = self.directory.path().join(&self.topology.nodes[node]).join("waybill.toml");
        std::fs::write(&path, edit(std::fs::read_to_string(&path).unwrap())).unwrap();
        let config = RouterConfig::reload(&path, Some(self.routers[node].worker.config())).unwrap();
        self.routers[node].reload(with_small_caches(config));
    }

    pub fn restart(&mut self, node: NodeId) {
        self.routers[node] = self.start(node, self.routers[node].now);
    }

    pub fn port(&self, node: NodeId, towards: NodeId) -> PortId {
        PortId::from_index(1 + self.topology.neighbors(node).position(|other| other == towards).unwrap())
    }

    /// Carries packets until none is left. Gives those that reached hosts, each with its node.
    pub fn run(&mut self) -> Vec<(NodeId, Vec<u8>)> {
        let (mut arrived, mut is_busy) = (Vec::new(), true);
        while std::mem::take(&mut is_busy) {
            for node in 0..self.routers.len() {
                arrived.extend(self.routers[node].sent(PortId::LOCAL).into_iter().map(|packet| (node, packet)));
                for other in self.topology.neighbors(node).collect::<Vec<_>>() {
                    let (egress, ingress) = (self.port(node, other), self.port(other, node));
                    for packet in self.routers[node].sent(egress) {
                        if self.black_hole != Some(other) && !(self.loses)(&packet) {
                            self.routers[other].feed(ingress, &packet);
                            is_busy = true;
                        }
                        self.wire.push(packet);
                    }
                }
            }
        }
        arrived
    }

    /// From the first node's host.
    pub fn send(&mut self, packet: &[u8]) -> Vec<(NodeId, Vec<u8>)> {
        self.routers[0].feed(PortId::LOCAL, packet);
        self.run()
    }

    pub fn wait(&mut self, time: Duration) {
        self.routers.iter_mut().for_each(|router| router.now = router.now + time);
        assert_eq!(self.run(), []);
    }

    /// Sends a packet in each of a number of probe intervals, and says which arrived.
    pub fn arrivals(&mut self, packet: &[u8], count: usize) -> Vec<bool> {
        let arrives = |_| {
            self.wait(PROBE_INTERVAL);
            self.send(packet).iter().any(|(_, arrived)| arrived == packet)
        };
        (0..count).map(arrives).collect()
    }
}

/// Between the hosts of two realms. It must not be fragmented.
pub fn ipv4(from: u8, to: u8, len: u16) -> Vec<u8> {
    let [high, low] = len.to_be_bytes();
    let mut packet = vec![0x45, 0, high, low, 0, 0, 0x40, 0, 64, 252, 0, 0, 10, 77, 0, from, 10, 77, 0, to];
    packet.extend((20..len).map(|at| at as u8));
    packet
}

pub fn udp(from: u8, to: u8, port: u16) -> Vec<u8> {
    let [source, destination] = [from, to].map(|realm| addresses(usize::from(realm) - 1)[0]);
    Flow { source, destination, protocol: UDP, ports: [1000, port] }.udp_packet(b"a secret of some length").unwrap()
}

pub fn ipv6(from: u8, to: u8, len: u16) -> Vec<u8> {
    let octets = |realm: u8| match addresses(usize::from(realm) - 1)[1] {
        std::net::IpAddr::V6(address) => address.octets(),
        std::net::IpAddr::V4(_) => unreachable!(),
    };
    let start = [&[0x60, 0, 0, 0][..], &(len - 40).to_be_bytes(), &[252, 64], &octets(from), &octets(to)].concat();
    start.into_iter().chain((40..len).map(|at| at as u8)).collect()
}
