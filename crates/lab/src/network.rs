//! Builds a topology: its namespaces, links and daemons.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};
use waybill_admin::status::Status;
use waybill_config::lab::files::{self, RealmKeys, Settings};
use waybill_config::lab::{Seed, Topology, addresses};
use waybill_groups::settings::GUESTS_PORT;

use super::node::Node;
use super::{control, guests, links, rules, underlay};

pub struct Lab {
    pub nodes: Vec<Node>,
    pub realms: Vec<RealmKeys>,
    /// The back ends and kernels that the routers got.
    pub summary: String,
    /// When the first daemon was started.
    pub started: Instant,
}

impl Lab {
    /// Returns once traffic can flow. Call it inside a sandbox, which is what removes it.
    pub fn build(topology: &Topology, settings: Settings) -> Result<Self> {
        let nodes = topology.nodes.iter().map(|name| Node::create(name)).collect::<Result<Vec<_>>>()?;
        let seed = Seed::new(topology.seed);
        links::build(topology, settings, &seed)?;
        let is_icing = topology.carries_icing();
        if !is_icing {
            underlay::route(topology, &nodes).context("cannot give the links their addresses and routes")?;
        }
        topology.groups.iter().try_for_each(|groups| guests::prepare(groups, &nodes, &seed))?;
        let rules = topology.underlay.map(|_| rules::issue(topology, &nodes, &seed)).transpose()?;
        let realm = |node| RealmKeys::from_seed(&seed, &topology.nodes[topology.first_forwarder(node)]);
        let realms: Vec<_> = (0..nodes.len()).map(realm).collect();
        for (id, (node, realm)) in nodes.iter().zip(&realms).enumerate() {
            realm.write(&node.directory)?;
            node.record_addresses(addresses(topology.first_forwarder(id)))?;
            topology.labels.get(id).map_or(Ok(()), |label| node.record_label(label))?;
            let config = match topology.control.style {
                Some(_) => control::write(topology, &realms, rules.as_ref(), id, &node.directory, settings)?,
                None => files::node_config(topology, &realms, rules.as_ref(), id, settings)?,
            };
            fs::write(node.config_path(), config)?;
        }
        let routers: Vec<_> = (0..nodes.len()).filter(|id| topology.has_links(*id)).map(|id| &nodes[id]).collect();
        let started = Instant::now();
        let mut daemons = routers.iter().map(|node| node.start_daemon()).collect::<Result<Vec<_>>>()?;
        // First see that all are running: one that has failed would keep its neighbours waiting.
        for (node, daemon) in routers.iter().zip(&mut daemons) {
            node.await_daemon(daemon, |_| true)?;
        }
        let is_ready = |status: &Status| {
            status.real_ports().all(|port| port.up && (port.neighbor.is_none() || port.neighbor_mac.is_some()))
        };
        let statuses = routers.iter().zip(&mut daemons).map(|(node, daemon)| node.await_daemon(daemon, is_ready));
        let summary = summarize(&statuses.collect::<Result<Vec<_>>>()?);
        if topology.control.style.is_some() {
            control::await_convergence(topology, &nodes)?;
        }
        for (node, daemon) in routers.iter().zip(&mut daemons).filter(|_| topology.names.is_some()) {
            node.await_daemon(daemon, |status| status.rule_services.as_ref().is_some_and(|it| it.lacking == 0))?;
        }
        for host in (0..nodes.len()).filter(|id| topology.realm_of_host(*id).is_some()).map(|id| &nodes[id]) {
            host.record_addresses(control::host_addresses(host)?)?;
        }
        let has_gateway = |id: &usize| topology.first_forwarder(*id) == *id && topology.realm_of_host(*id).is_none();
        let hosts: Vec<_> = (0..nodes.len()).filter(has_gateway).map(|id| &nodes[id]).collect();
        topology.groups.iter().try_for_each(|groups| guests::add(groups, &nodes, &hosts))?;
        Ok(Self { summary, nodes, realms, started })
    }

    pub fn statuses(&self) -> Result<Vec<Status>> {
        self.nodes.iter().map(Node::status).collect()
    }
}

fn summarize(statuses: &[Status]) -> String {
    let links =
        statuses.iter().flat_map(|status| status.ports.iter().skip(1)).filter(|port| port.backend != GUESTS_PORT);
    let mut backends: Vec<_> = links.map(|port| format!("AF_{}", port.backend.to_uppercase())).collect();
    backends.sort();
    backends.dedup();
    let kernels = statuses.first().map(|status| status.kernels.clone()).unwrap_or_default();
    format!(
        "{} routers on {}, with kernels: hash {}, aes {}",
        statuses.len(),
        if backends.is_empty() { "plain IP".into() } else { backends.join(" and ") },
        kernels.hash,
        kernels.aes
    )
}
