//! What the guard adds to a datagram that has nothing to do with Waybill.
//!
//! Each contender is a pair of namespaces, both guarded, on a veth link. One thread sends and receives, so its time is
//! all that the kernel spends at both ends.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use serde::Serialize;
use waybill_guard::{GatewayPlan, Installation, Plan, RulePrefixes};
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::namespace::NetNamespace;
use waybill_linux::netlink::{Existing, Netlink, Veth};

use super::samples::Samples;

/// The datagrams in one burst, which must fit in a socket's buffer.
const BURST: usize = 64;
const BURSTS_PER_ROUND: usize = 16;
const LINK: &str = "eth0";

#[derive(Serialize)]
pub struct Row {
    pub guard: String,
    /// The mean over the fastest tenth of the rounds.
    pub ns_per_datagram: f64,
    /// Relative to the time with no guard.
    pub ratio: f64,
}

struct VethPair {
    sender: UdpSocket,
    receiver: UdpSocket,
    samples: Samples,
}

/// `count` addresses from `first` on, no two of which are neighbours and could be merged.
fn scattered(first: Ipv4Addr, count: usize) -> impl Iterator<Item = IpNet> {
    (0..count as u32).map(move |number| IpAddr::from(Ipv4Addr::from_bits(first.to_bits() + 2 * number)).into())
}

fn contenders(rules: usize) -> Result<Vec<(String, Option<GatewayPlan>)>> {
    let site = GatewayPlan {
        device: "waybill0".into(),
        adds_routes: true,
        addresses: ["10.1.0.1".parse()?].into(),
        routed: ["10.3.0.0/16".parse()?].into(),
        ..GatewayPlan::default()
    };
    let serving = GatewayPlan { served: ["10.1.0.0/16".parse()?].into(), ..site.clone() };
    let with_rules = |count: usize| {
        let sources = scattered(Ipv4Addr::new(10, 1, 0, 1), count).collect();
        // Ranges below and above the link's addresses, so that each lookup really searches the set.
        let firsts = [Ipv4Addr::new(100, 64, 0, 0), Ipv4Addr::new(198, 18, 0, 0)];
        let destinations = firsts.into_iter().flat_map(|first| scattered(first, count / 2)).collect();
        let rules = Some(RulePrefixes { sources, destinations, ..RulePrefixes::default() });
        (format!("serves, and {count} rules of each kind"), Some(GatewayPlan { rules, ..serving.clone() }))
    };
    let (few, many) = (with_rules(20), with_rules(rules));
    Ok(vec![
        ("none".into(), None),
        ("a site".into(), Some(site)),
        ("a site that serves".into(), Some(serving)),
        few,
        many,
    ])
}

/// Gives this thread's namespace an address and a guard, and opens a socket there.
fn set_up(host: u8, gateway: Option<&GatewayPlan>) -> Result<UdpSocket> {
    let (mut netlink, address) = (Netlink::open()?, Ipv4Addr::new(192, 0, 2, host));
    let link = netlink.existing_link(LINK)?.index;
    netlink.bring_up_quietly(link)?;
    let subnet = IpNet::new(address.into(), 24)?;
    netlink.add_address(link, subnet)?;
    netlink.add_route(link, subnet.trunc(), DEFAULT_MTU, Existing::Fail)?;
    let plan = Plan { is_enabled: true, gateway: gateway.cloned(), ..Plan::default() };
    Installation::open()?.change_to(&plan, None, true)?;
    let socket = UdpSocket::bind((address, 0))?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    Ok(socket)
}

impl VethPair {
    fn new(gateway: Option<&GatewayPlan>) -> Result<Self> {
        let (near, far) = (NetNamespace::create()?, NetNamespace::create()?);
        let veth = Veth { name: LINK, peer_name: LINK, peer_namespace: &far, mtu: DEFAULT_MTU, queues: 1 };
        near.run(|| Netlink::open()?.add_veth(&veth))??;
        let (sender, receiver) = (near.run(|| set_up(1, gateway))??, far.run(|| set_up(2, gateway))??);
        let mut pair = Self { sender, receiver, samples: Samples::default() };
        // The first datagram waits for ARP.
        pair.exchange(1).map(|()| pair)
    }

    /// The sender is not connected, so that each datagram is routed.
    fn exchange(&mut self, count: usize) -> Result<()> {
        let (target, mut datagram) = (self.receiver.local_addr()?, [0; 64]);
        (0..count).try_for_each(|_| self.sender.send_to(&datagram, target).map(drop))?;
        Ok((0..count).try_for_each(|_| self.receiver.recv(&mut datagram).map(drop))?)
    }

    fn round(&mut self) -> Result<()> {
        let start = Instant::now();
        (0..BURSTS_PER_ROUND).try_for_each(|_| self.exchange(BURST))?;
        self.samples.record(start.elapsed(), BURST * BURSTS_PER_ROUND);
        Ok(())
    }
}

/// The contenders take turns, a round each.
pub fn measure(rules: usize, rounds: usize) -> Result<Vec<Row>> {
    let contenders = contenders(rules)?;
    let mut pairs =
        contenders.iter().map(|(_, gateway)| VethPair::new(gateway.as_ref())).collect::<Result<Vec<_>>>()?;
    (0..rounds).try_for_each(|_| pairs.iter_mut().try_for_each(VethPair::round))?;
    let cost = |pair: &VethPair| pair.samples.cost().quiet_ns_per_packet.unwrap_or_default();
    let row = |((guard, _), pair)| Row { guard, ns_per_datagram: cost(pair), ratio: cost(pair) / cost(&pairs[0]) };
    Ok(contenders.into_iter().zip(&pairs).map(row).collect())
}
