//! Builds a topology: its namespaces, links and daemons.

use std::fs;

use anyhow::{Context, Result};

use super::files::{self, RealmKeys, Settings, interface_towards};
use super::node::Node;
use crate::config::lab::Topology;
use crate::io::netlink::Veth;
use crate::telemetry::status::Status;

pub struct Lab {
    pub nodes: Vec<Node>,
    pub realms: Vec<RealmKeys>,
    /// The back ends and kernels that the routers got.
    pub summary: String,
}

impl Lab {
    /// Returns once traffic can flow. Call it inside a sandbox, which is what removes it.
    pub fn build(topology: &Topology, settings: Settings) -> Result<Self> {
        let nodes = topology.nodes.iter().map(|name| Node::create(name)).collect::<Result<Vec<_>>>()?;
        for link in &topology.links {
            connect(link.ends.map(|end| &nodes[end]), link.mtu, settings.workers)?;
        }
        let realms: Vec<_> = nodes.iter().map(|_| RealmKeys::generate()).collect();
        for (id, (node, realm)) in nodes.iter().zip(&realms).enumerate() {
            realm.write(&node.directory)?;
            node.record_addresses(files::addresses(id))?;
            fs::write(node.config_path(), files::node_config(topology, &realms, id, settings))?;
        }
        let mut daemons = nodes.iter().map(Node::start_daemon).collect::<Result<Vec<_>>>()?;
        // First see that all are running: one that has failed would keep its neighbours waiting.
        for (node, daemon) in nodes.iter().zip(&mut daemons) {
            node.await_daemon(daemon, |_| true)?;
        }
        let statuses =
            nodes.iter().zip(&mut daemons).map(|(node, daemon)| node.await_daemon(daemon, knows_every_neighbor));
        Ok(Self { summary: summarize(&statuses.collect::<Result<Vec<_>>>()?), nodes, realms })
    }
}

/// Joins two nodes with a veth pair that has no addresses, so that only the routers can use it.
pub fn connect([near, far]: [&Node; 2], mtu: usize, queues: usize) -> Result<()> {
    let (name, peer_name) = (interface_towards(&far.name), interface_towards(&near.name));
    let veth = Veth { name: &name, peer_name: &peer_name, peer_namespace: &far.namespace, mtu, queues };
    near.netlink()?.add_veth(&veth).context("cannot make a veth pair (`sudo modprobe veth` loads its driver)")?;
    for (node, name) in [(near, name), (far, peer_name)] {
        let mut netlink = node.netlink()?;
        let index = netlink.existing_link(&name)?.index;
        netlink.bring_up_quietly(index)?;
    }
    Ok(())
}

fn knows_every_neighbor(status: &Status) -> bool {
    status.ports.iter().all(|port| port.up) && status.ports.iter().skip(1).all(|port| port.neighbor_mac.is_some())
}

fn summarize(statuses: &[Status]) -> String {
    let links = statuses.iter().flat_map(|status| status.ports.iter().skip(1));
    let mut backends: Vec<_> = links.map(|port| format!("AF_{}", port.backend.to_uppercase())).collect();
    backends.sort();
    backends.dedup();
    let kernels = statuses.first().map(|status| status.kernels.clone()).unwrap_or_default();
    format!(
        "{} routers on {}, with kernels: hash {}, aes {}",
        statuses.len(),
        backends.join(" and "),
        kernels.hash,
        kernels.aes
    )
}
