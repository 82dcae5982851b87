//! Addresses and shortest-path routes in each node's kernel, for a lab whose RBF runs over IP.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use ipnet::IpNet;

use super::files::interface_towards;
use super::node::Node;
use crate::config::lab::{NodeId, Topology, addresses};
use crate::io::netlink::{Existing, KernelHop};

const FIRST_LINK: Ipv4Addr = Ipv4Addr::new(10, 78, 0, 0);

/// The addresses of one end of a link.
fn link_addresses(link: usize, end: usize) -> [IpAddr; 2] {
    let ipv4 = Ipv4Addr::from_bits(FIRST_LINK.to_bits() + (4 * link + 1 + end) as u32);
    [ipv4.into(), Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1 + end as u16).into()]
}

/// Every shortest way is a route, so that a packet's source always lies behind the port that it comes in by.
pub fn route(topology: &Topology, nodes: &[Node]) -> Result<()> {
    let distances: Vec<_> = (0..nodes.len()).map(|node| distances_from(topology, node)).collect();
    for (id, node) in nodes.iter().enumerate() {
        // A namespace inherits the host's setting, and nothing may go round a router that has stopped.
        let _ = node.namespace.run(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "0"));
        let (mut netlink, mut exits) = (node.netlink()?, Vec::new());
        for (number, link) in topology.links.iter().enumerate() {
            let Some(end) = link.ends.iter().position(|end| *end == id) else { continue };
            let (neighbor, [ipv4, ipv6]) = (link.ends[1 - end], link_addresses(number, end));
            let interface = netlink.existing_link(&interface_towards(&nodes[neighbor].name))?.index;
            netlink.add_address(interface, IpNet::new(ipv4, 30)?)?;
            netlink.add_address(interface, IpNet::new(ipv6, 64)?)?;
            netlink.add_route(interface, IpNet::new(ipv4, 30)?.trunc(), link.mtu, Existing::Fail)?;
            exits.push((neighbor, interface, link_addresses(number, 1 - end)));
        }
        for target in (0..nodes.len()).filter(|target| *target != id) {
            let nearer = exits.iter().filter(|(neighbor, ..)| distances[target][*neighbor] < distances[target][id]);
            for (family, address) in addresses(target).into_iter().enumerate() {
                let hop =
                    |&(_, interface, far): &(_, _, [IpAddr; 2])| KernelHop { interface, gateway: Some(far[family]) };
                netlink.set_route_via(address.into(), &nearer.clone().map(hop).collect::<Vec<_>>())?;
            }
        }
    }
    Ok(())
}

fn distances_from(topology: &Topology, node: NodeId) -> Vec<usize> {
    let mut distances = vec![0; topology.nodes.len()];
    topology.paths_from(node).iter().for_each(|path| distances[path[path.len() - 1]] = path.len() - 1);
    distances
}
