//! Times guests' packets through two hosts in memory: from one's guest port to the other's.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use waybill_icing::sealing::Readers;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::Serialize;
use waybill_config::gateway::{GatewayConfig, GatewayPath, Origin, Route};
use waybill_config::lab::files::RealmKeys;
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_crypto::random;
use waybill_dataplane::offline::OfflineWorker;
use waybill_dataplane::shared::guest_list::{Guest, GuestList};
use waybill_groups::classifier::Classifier;
use waybill_groups::message_keys::MessageKeys;
use waybill_groups::policer::{PolicerConfig, TICK};
use waybill_groups::policy_file;
use waybill_groups::settings::GroupsConfig;
use waybill_icing::policy::{Policy, VnodeEntry};
use waybill_icing::session::KeyedPath;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::clock;
use waybill_linux::frames::REFILL_BATCH;
use waybill_linux::guests::GuestId;
use waybill_linux::netlink::InterfaceIndex;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::flow::{Flow, UDP, UDP_HEADER_LEN};
use waybill_wire::ip::IPV4_HEADER_LEN;
use waybill_wire::neighbor;
use waybill_wire::path::{Vnode, VnodePrefix};
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::time::UnixTime;

use super::memory::resident_bytes;
use super::pipeline::ROUND;
use super::samples::{Cost, Samples};

/// The sending guests. Each is in its own group, and all send to one guest.
pub const SENDERS: usize = 10;
const LINK: PortId = PortId::from_index(1);
const GUEST_MAC: Mac = Mac::local([1; 6]);
/// Large enough that a full-size frame is not segmented.
const LINK_MTU: usize = 1700;

#[derive(Clone, Copy, Serialize)]
pub struct Setting {
    pub over_icing: bool,
    pub frame: usize,
    pub flows: usize,
}

#[derive(Serialize)]
pub struct Established {
    #[serde(flatten)]
    pub setting: Setting,
    pub no_policy: Cost,
    pub few_groups: Cost,
    pub many_groups: Cost,
}

pub struct FlowSetup {
    pub groups: usize,
    pub flows: usize,
    /// The time at both hosts, including the flow's control message and first packet.
    pub ns_per_flow: f64,
    /// Half of what the process has grown by, since each host has every flow.
    pub bytes_per_host: u64,
}

fn address(host: usize, guest: usize) -> IpAddr {
    Ipv4Addr::new(10, 80, host as u8, 1 + guest as u8).into()
}

fn gateway(host: usize, realms: &[RealmKeys; 2], policy: &Policy, over_icing: bool) -> Result<GatewayConfig> {
    let mut gateway = GatewayConfig::bare();
    let (own, other) = (&realms[host], &realms[1 - host]);
    let agree = |realm: &RealmKeys| own.secret.provenance_key(realm.secret.id()).ok().context("no key");
    let keyed =
        KeyedPath { hops: vec![own.hop(Vnode(0)), other.hop(Vnode(0))], provenance: vec![agree(own)?, agree(other)?] };
    if over_icing {
        let prefix = IpNet::new(address(1 - host, 0), 24)?.trunc();
        gateway.paths.push(GatewayPath {
            keyed,
            names: Vec::new(),
            rule: policy.rule(Vnode(0)),
            egress: PortSet::only(LINK).into(),
            mtu: None,
            readers: Readers::last_only(2),
            is_sealed: false,
        });
        gateway.routes.insert(prefix, 0);
        let owners = vec![other.secret.id()];
        let route = Route::without_paths(vec![prefix], Origin::Configured, false);
        gateway.route_list.push(Route { paths: vec![0], owners, ..route });
    }
    Ok(gateway)
}

/// The senders' host, and the receiver's.
struct Hosts {
    workers: [OfflineWorker; 2],
    setting: Setting,
    next_flow: usize,
    receiver: Guest,
}

impl Hosts {
    /// The receiver's policy has `groups` entries, of which the senders match the last. `None` turns policing off.
    fn new(setting: Setting, groups: Option<usize>, now: UnixTime) -> Result<Self> {
        let (realms, count) = ([RealmKeys::generate(), RealmKeys::generate()], groups.unwrap_or(SENDERS));
        let settings = GroupsConfig::new("bench", ["10.80.0.0/16".parse()?], MessageKeys::new(&random(), None));
        let settings = GroupsConfig { mtu: LINK_MTU, ..settings };
        let text: String =
            (0..count).map(|group| format!("if source_group == g{group} and protocol == udp then allow\n")).collect();
        let classifier = Arc::new(Classifier::new(policy_file::parse(Path::new("policy"), &text)?));
        let guest = |host, number: usize| Guest {
            id: GuestId(number as u8),
            terms: PolicerConfig {
                group: format!("g{}", count - 1 - number).into(),
                addresses: vec![address(host, number)],
                capacity: settings.guest_rate,
                max_flows: settings.max_flows.max(2 * setting.flows),
                network: Arc::clone(&settings.network),
                classifier: Arc::clone(&classifier),
            },
            link: Some((InterfaceIndex::default(), DEFAULT_MTU)),
            has_reused_address: false,
            mailbox: Arc::default(),
        };
        let receiver = guest(1, 0);
        let start = |host: usize, guests| {
            let (mut policy, ends) = (Policy::default(), PortSet::only(LINK) | PortSet::only(PortId::LOCAL));
            policy.allow(VnodePrefix::ROOT, VnodeEntry::between(ends, ends));
            let gateway = Some(gateway(host, &realms, &policy, setting.over_icing)?);
            let port = PortConfig::new(LINK, "link", Some(realms[1 - host].secret.id()), Some(LINK_MTU));
            let mut config =
                RouterConfig::transit(realms[host].secret.clone(), realms[host].root.key().clone(), vec![port], policy);
            (config.gateway, config.groups) = (gateway, Some(settings.clone()));
            let (mut worker, mut guest_list) =
                (OfflineWorker::alone(config, LINK_MTU, 3 * ROUND + 3 * REFILL_BATCH)?, GuestList::new(guests));
            guest_list.is_unpoliced = groups.is_none();
            worker.set_guest_list(now, Arc::new(guest_list));
            anyhow::Ok(worker)
        };
        let workers =
            [start(0, (0..SENDERS).map(|number| guest(0, number)).collect())?, start(1, vec![receiver.clone()])?];
        let mut hosts = Self { workers, setting, next_flow: 0, receiver };
        // The host learns the receiver's MAC address from any frame.
        let solicitation = neighbor::solicitation(address(1, 0), GUEST_MAC).context("no question")?;
        hosts.feed(1, 0, &solicitation)?;
        hosts.workers[1].run_until_idle(now);
        // A path's first packets wait for its keys, and a whole round would be too many.
        hosts.round(1, now).map(|_| hosts)
    }

    fn feed(&mut self, host: usize, guest: usize, frame: &[u8]) -> Result<()> {
        let mut packet = self.workers[host].pool().copy_of(frame).context("no frame is free")?;
        packet[..6].copy_from_slice(&GuestId(guest as u8).mac().0);
        self.workers[host].feed(PortId::GUESTS, packet);
        Ok(())
    }

    /// Sends one packet on each of the next `count` flows, and returns the time that both hosts took.
    fn round(&mut self, count: usize, now: UnixTime) -> Result<Duration> {
        let payload = vec![7; self.setting.frame - ethernet::HEADER_LEN - IPV4_HEADER_LEN - UDP_HEADER_LEN];
        for _ in 0..count {
            let (sender, number) = (self.next_flow % SENDERS, self.next_flow / SENDERS);
            let ports = [number as u16, (number >> 16) as u16];
            let packet = Flow { source: address(0, sender), destination: address(1, 0), protocol: UDP, ports }
                .udp_packet(&payload);
            let packet = packet.context("the frame is too long")?;
            let header = ethernet::header(GUEST_MAC, GUEST_MAC, ethernet::ether_type_of_ip(&packet));
            self.feed(0, sender, &[&header[..], &packet].concat())?;
            self.next_flow = (self.next_flow + 1) % self.setting.flows;
        }
        let ([near, far], port) = (&mut self.workers, if self.setting.over_icing { LINK } else { PortId::LOCAL });
        let timed = |worker: &mut OfflineWorker| {
            let start = Instant::now();
            worker.run_until_idle(now);
            start.elapsed()
        };
        let sending = timed(near);
        near.drain(port, |bytes| {
            far.pool().copy_of(bytes).map(|packet| far.feed(port, packet)).context("no frame is free")
        })?;
        let (receiving, mut delivered) = (timed(far), 0);
        let Ok(()) = far.drain(PortId::GUESTS, |_| {
            delivered += 1;
            Ok::<_, Infallible>(())
        });
        ensure!(
            delivered == count,
            "the hosts dropped allowed packets: {:?} and {:?}",
            near.status().dropped,
            far.status().dropped
        );
        Ok(sending + receiving)
    }
}

/// Times established flows with no policy, a short policy and a long one, in alternating rounds.
pub fn established(setting: Setting, many: usize, duration: Duration) -> Result<Established> {
    let mut rigs = Vec::new();
    for groups in [None, Some(SENDERS), Some(many)] {
        let mut hosts = Hosts::new(setting, groups, clock::now())?;
        (0..=setting.flows / ROUND).try_for_each(|_| hosts.round(ROUND, clock::now()).map(drop))?;
        rigs.push((hosts, Samples::default()));
    }
    let start = Instant::now();
    while rigs[0].1.packets() == 0 || start.elapsed() < duration {
        for (hosts, samples) in &mut rigs {
            samples.record(hosts.round(ROUND, clock::now())?, ROUND);
        }
    }
    let [no_policy, few_groups, many_groups] = [0, 1, 2].map(|at| rigs[at].1.cost());
    Ok(Established { setting, no_policy, few_groups, many_groups })
}

/// Times the opening of new flows. The clock stands still, so that none expires.
pub fn flow_setup(flows: usize, groups: usize) -> Result<FlowSetup> {
    let (flows, now) = (flows.next_multiple_of(ROUND), clock::now());
    let mut hosts = Hosts::new(Setting { over_icing: false, frame: 64, flows }, Some(groups), now)?;
    let before = resident_bytes("self")?;
    let elapsed = (0..flows / ROUND).map(|_| hosts.round(ROUND, now)).sum::<Result<Duration>>()?;
    let bytes_per_host = resident_bytes("self")?.saturating_sub(before) / 2;
    hosts.workers[1].run_until_idle(now + TICK);
    ensure!(hosts.receiver.mailbox.pending().report.summary.flows == flows, "the receiver does not have every flow");
    Ok(FlowSetup { groups, flows, ns_per_flow: elapsed.as_nanos() as f64 / flows as f64, bytes_per_host })
}
