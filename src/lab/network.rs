//! Builds a topology: its namespaces, links and daemons.

use std::fs;

use anyhow::{Context, Result};

use super::files::{self, RealmKeys, Settings, interface_towards};
use super::node::Node;
use super::{rules, underlay};
use crate::config::lab::{Topology, Underlay, addresses};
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
        let is_icing = topology.underlay != Some(Underlay::Ip);
        if !is_icing {
            underlay::route(topology, &nodes).context("cannot give the links their addresses and routes")?;
        }
        let rules = topology.underlay.map(|_| rules::issue(topology, &nodes)).transpose()?;
        let realms: Vec<_> = nodes.iter().map(|_| RealmKeys::generate()).collect();
        for (id, (node, realm)) in nodes.iter().zip(&realms).enumerate() {
            realm.write(&node.directory)?;
            node.record_addresses(addresses(id))?;
            fs::write(node.config_path(), files::node_config(topology, (&realms, rules.as_ref()), id, settings)?)?;
        }
        let mut daemons = nodes.iter().map(Node::start_daemon).collect::<Result<Vec<_>>>()?;
        // First see that all are running: one that has failed would keep its neighbours waiting.
        for (node, daemon) in nodes.iter().zip(&mut daemons) {
            node.await_daemon(daemon, |_| true)?;
        }
        let is_ready = |status: &Status| {
            status.ports.iter().all(|port| port.up)
                && status.ports.iter().skip(1).all(|port| !is_icing || port.neighbor_mac.is_some())
        };
        let statuses = nodes.iter().zip(&mut daemons).map(|(node, daemon)| node.await_daemon(daemon, is_ready));
        Ok(Self { summary: summarize(&statuses.collect::<Result<Vec<_>>>()?), nodes, realms })
    }

    pub fn statuses(&self) -> Result<Vec<Status>> {
        self.nodes.iter().map(Node::status).collect()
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
