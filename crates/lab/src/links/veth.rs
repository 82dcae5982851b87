//! The veth pairs between nodes. They have no addresses, so that only the routers can use them.

use anyhow::{Context, Result};
use waybill_config::lab::files::interface_towards;
use waybill_linux::namespace::NetNamespace;
use waybill_linux::netlink::{Hook, InterfaceIndex, Netlink, Veth};

use crate::node::Node;

/// Returns the index of the second end.
fn pair(ends: [(&NetNamespace, &str); 2], mtu: usize, queues: usize) -> Result<InterfaceIndex> {
    let [(near, name), (peer_namespace, peer_name)] = ends;
    let veth = Veth { name, peer_name, peer_namespace, mtu, queues };
    near.run(Netlink::open)??
        .add_veth(&veth)
        .context("cannot make a veth pair (`sudo modprobe veth` loads its driver)")?;
    let mut index = InterfaceIndex::default();
    for (namespace, name) in ends {
        let mut netlink = namespace.run(Netlink::open)??;
        index = netlink.existing_link(name)?.index;
        netlink.bring_up_quietly(index)?;
    }
    Ok(index)
}

pub fn connect([near, far]: [&Node; 2], mtu: usize, queues: usize) -> Result<()> {
    let names = [far, near].map(|node| interface_towards(&node.name));
    pair([(&near.namespace, &names[0]), (&far.namespace, &names[1])], mtu, queues).map(drop)
}

/// Replaces the pair between two nodes by two, which meet in a new namespace. Its interfaces are named after the
/// nodes that they lead to, as the nodes' own are.
pub fn split(nodes: [&Node; 2], mtu: usize, queues: usize) -> Result<NetNamespace> {
    let (middle, names) = (NetNamespace::create()?, nodes.map(|node| interface_towards(&node.name)));
    let mut netlink = nodes[0].netlink()?;
    let old = netlink.existing_link(&names[1])?.index;
    netlink.remove_link(old)?;
    let half = |end: usize| pair([(&nodes[end].namespace, &names[1 - end]), (&middle, &names[end])], mtu, queues);
    let (halves, mut netlink) = ([half(0)?, half(1)?], middle.run(Netlink::open)??);
    for end in 0..2 {
        netlink.add_redirect((halves[end], Hook::Ingress), halves[1 - end], None)?;
    }
    Ok(middle)
}
