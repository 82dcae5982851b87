//! Packets in and packets out, through real workers and the real slow path.

#[cfg(test)]
mod bounds;
mod drops;
mod errors;
mod failover;
pub mod fuzz;
mod gateway;
mod hooks;
#[cfg(test)]
mod inspection;
mod network;
#[cfg(test)]
mod queueing;
mod reload;
mod restarts;
pub mod rules;
mod sealing;
#[cfg(test)]
mod sealing_vectors;
#[cfg(test)]
mod search;
mod segments;
mod slow_path;
mod steering;
mod vectors;
mod vnodes;

use std::convert::Infallible;
use std::rc::Rc;

use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_crypto::consent::PrefixKey;
use waybill_crypto::prf::ExpandedKey;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::{Kernels, Key};
use waybill_icing::forger::Forger;
use waybill_icing::policy::{Policy, VnodeEntry};
use waybill_icing::sender::{KeyedHop, Prover, Sender, Unproved};
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::{Form, PayloadType};
use waybill_wire::path::{RealmId, Vnode, VnodePrefix};
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::time::{Expiry, UnixTime};

use super::offline::OfflineWorker;

const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);
const EXPIRY: Expiry = Expiry(NOW.seconds() + 600);
const WEST: PortId = PortId::from_index(1);
const EAST: PortId = PortId::from_index(2);
/// Realms are numbered. The router under test is realm 3, between realms 2 and 4.
const PATH: [u8; 5] = [1, 2, 3, 4, 5];
const INDEX: usize = 2;

fn secret(realm: u8) -> RealmSecret {
    RealmSecret::from_bytes(&[realm; 32]).unwrap()
}

fn root_key(realm: u8) -> Key {
    Key::new([realm; 16])
}

fn hop(realm: u8, vnode: u32) -> KeyedHop {
    let key = PrefixKey::root(root_key(realm)).vnode_key(Vnode(vnode)).unwrap();
    KeyedHop::delegated(secret(realm).id(), Vnode(vnode), key)
}

/// A router whose vnodes all lead from any port to any port.
fn open_config(secret: RealmSecret, root_key: Key, neighbors: &[RealmId]) -> RouterConfig {
    let port = |(id, &neighbor): (PortId, _)| PortConfig::new(id, &format!("p{}", id.index()), Some(neighbor), None);
    let mut policy = Policy::default();
    policy.allow(VnodePrefix::ROOT, VnodeEntry::between(PortId::all().collect(), PortId::all().collect()));
    RouterConfig::transit(secret, root_key, PortId::links().zip(neighbors).map(port).collect(), policy)
}

fn config() -> RouterConfig {
    open_config(secret(3), root_key(3), &[secret(2).id(), secret(4).id()])
}

/// Makes packets as they leave the hop before `index`.
struct Upstream(Forger);

impl std::ops::Deref for Upstream {
    type Target = Forger;

    fn deref(&self) -> &Forger {
        &self.0
    }
}

impl std::ops::DerefMut for Upstream {
    fn deref_mut(&mut self) -> &mut Forger {
        &mut self.0
    }
}

impl Upstream {
    fn usual() -> Self {
        Self::on(&PATH, INDEX)
    }

    fn short(&mut self, payload: &[u8]) -> Vec<u8> {
        self.carry(Form::Short, PayloadType::NOTHING, payload)
    }

    fn on(realms: &[u8], index: usize) -> Self {
        Self::of(&realms.iter().map(|&realm| hop(realm, 0)).collect::<Vec<_>>(), &realms[..index], EXPIRY)
    }

    /// The usual path, with something about its hops changed.
    fn changed(change: impl FnOnce(&mut [KeyedHop])) -> Self {
        let mut hops = PATH.map(|realm| hop(realm, 0));
        change(&mut hops);
        Self::of(&hops, &PATH[..INDEX], EXPIRY)
    }

    /// `stampers` are the realms whose secrets stamp for the first hops.
    fn of(hops: &[KeyedHop], stampers: &[u8], expiry: Expiry) -> Self {
        let secrets: Vec<_> = stampers.iter().copied().map(secret).collect();
        Self(Forger::new(hops, &secrets.iter().collect::<Vec<_>>(), expiry, NOW))
    }
}

fn with_small_caches(mut config: RouterConfig) -> RouterConfig {
    config.pipeline.path_cache = 1024;
    config.rbf.iter_mut().for_each(|rbf| rbf.verified_cache = rbf.verified_cache.min(1 << 16));
    config
}

/// A router that takes and gives packets without their Ethernet headers.
struct Bench {
    worker: OfflineWorker,
    now: UnixTime,
    complaints: Vec<(PortId, Vec<u8>)>,
}

impl Bench {
    fn new(config: RouterConfig) -> Self {
        Self::around(OfflineWorker::alone(config, 1500, 8192).unwrap())
    }

    /// One of a network's, all of which must fit under the tests' cap on memory.
    fn small(config: RouterConfig) -> Self {
        Self::around(OfflineWorker::alone(with_small_caches(config), 1500, 2048).unwrap())
    }

    const fn around(worker: OfflineWorker) -> Self {
        Self { worker, now: NOW, complaints: Vec::new() }
    }

    /// The usual router, with the usual path in its cache.
    fn warm() -> (Self, Upstream) {
        let (mut bench, mut upstream) = (Self::new(config()), Upstream::usual());
        bench.offer(WEST, &upstream.full(b"")).unwrap();
        (bench, upstream)
    }

    fn feed(&mut self, port: PortId, packet: &[u8]) {
        let header = ethernet::header(Mac::BROADCAST, Mac::default(), ethernet::ICING);
        self.feed_frame(port, &[if port == PortId::LOCAL { &[][..] } else { &header }, packet].concat());
    }

    fn feed_frame(&mut self, port: PortId, frame: &[u8]) {
        let packet = self.worker.pool().copy_of(frame).unwrap();
        self.worker.feed(port, packet);
    }

    /// Runs what was fed, and waits for no other thread.
    fn step(&mut self) {
        while self.worker.inner().step(self.now) > 0 {}
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.worker.status().dropped.get(reason.name()).copied().unwrap_or(0)
    }

    /// Runs what was fed, and gives what left by one port.
    fn sent(&mut self, port: PortId) -> Vec<Vec<u8>> {
        self.worker.run_until_idle(self.now);
        let header_len = if port == PortId::LOCAL { 0 } else { ethernet::HEADER_LEN };
        self.sent_frames(port).into_iter().map(|frame| frame[header_len..].into()).collect()
    }

    fn sent_frames(&mut self, port: PortId) -> Vec<Vec<u8>> {
        let mut sent = Vec::new();
        let Ok(()) = self.worker.drain(port, |frame| {
            sent.push(frame.to_vec());
            Ok::<_, Infallible>(())
        });
        sent
    }

    /// What one packet made the router send, or else the one counter that rose. What a drop made it send is in `complaints`.
    fn offer(&mut self, port: PortId, packet: &[u8]) -> Result<Vec<(PortId, Vec<u8>)>, DropReason> {
        let before = self.worker.status();
        self.feed(port, packet);
        let ports: Vec<_> = self.worker.config().port_names().map(|(id, _)| id).collect();
        let sent: Vec<_> =
            ports.into_iter().flat_map(|port| self.sent(port).into_iter().map(move |packet| (port, packet))).collect();
        let after = self.worker.status();
        assert_eq!(after.received, after.forwarded + after.delivered + after.total_dropped());
        assert_eq!(after.elements.values().map(|element| element.dropped).sum::<u64>(), after.total_dropped());
        let has_risen = |reason: &&DropReason| after.dropped.get(reason.name()) != before.dropped.get(reason.name());
        let Some(&reason) = DropReason::ALL.iter().find(has_risen) else { return Ok(sent) };
        assert_eq!(after.forwarded, before.forwarded, "a packet was forwarded, and one dropped as {reason:?}");
        self.complaints = sent;
        Err(reason)
    }

    /// Takes up another configuration, as a reload does.
    fn reload(&mut self, mut config: RouterConfig) {
        config.realm.generation = self.worker.config().realm.generation + 1;
        self.worker.reconfigure(config);
    }

    /// The port that a packet left by, or the local one if it ended here.
    fn verdict(&mut self, port: PortId, packet: &[u8]) -> Result<PortId, DropReason> {
        Ok(self.offer(port, packet)?.first().map_or(PortId::LOCAL, |(port, _)| *port))
    }
}

fn ports(ports: &[PortId]) -> PortSet {
    ports.iter().copied().collect()
}

fn policy_of(config: &mut RouterConfig) -> &mut Policy {
    std::sync::Arc::get_mut(&mut config.realm.policy).unwrap()
}

#[test]
fn every_fuzz_target_takes_its_seeds_and_all_that_once_failed() {
    [fuzz::ICING, rules::fuzz::RBF, rules::called::FUNCTIONS].iter().for_each(waybill_testing::FuzzTarget::replay);
}
