//! One link of a running lab.

use std::fs;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use waybill_admin::client::NoDaemon;
use waybill_admin::request::Request;
use waybill_config::lab::conditions::{Condition, Conditions};
use waybill_config::lab::files::{Settings, interface_towards};
use waybill_config::lab::{LinkSpec, Seed, Topology, tables};
use waybill_linux::backend::XdpMode;
use waybill_linux::namespace::NetNamespace;
use waybill_settings::source::Source;
use waybill_wire::rate::Rate;

use super::shaper::{Means, Shaper};
use super::veth;
use crate::node::Node;

/// What is left out stays as it is.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LinkChange {
    pub conditions: Vec<(Condition, String)>,
    pub is_down: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub struct LinkState {
    pub between: [String; 2],
    pub up: bool,
    pub delay_ms: f64,
    pub jitter_ms: f64,
    pub loss: f64,
    /// In bits a second.
    pub rate: Option<u64>,
    /// `netem` or `emulator`, unless frames pass untouched.
    pub shaped_by: Option<String>,
}

pub struct Link {
    pub names: [String; 2],
    mtu: usize,
    conditions: Conditions,
    /// For what each end sends.
    shapers: [Shaper; 2],
    /// AF_XDP sends past a node's queues and filters, so such a link is shaped in a namespace between its ends.
    middle: Option<NetNamespace>,
}

impl Link {
    pub fn build(
        topology: &Topology,
        &LinkSpec { ends, mtu }: &LinkSpec,
        settings: Settings,
        seed: &Seed,
    ) -> Result<Self> {
        let names = ends.map(|end| topology.nodes[end].clone());
        let shaper = |end: usize| {
            let seed = seed.bytes(&format!("link {} {}", names[end], names[1 - end]));
            Shaper::new(format!("em-{}", names[1 - end]), u64::from_be_bytes(seed))
        };
        let (conditions, shapers) = (topology.bandwidth.link(ends).conditions, [0, 1].map(shaper));
        let mut link = Self { names, mtu, conditions, shapers, middle: None };
        let nodes = link.nodes()?;
        veth::connect(nodes.each_ref(), mtu, settings.workers)?;
        link.shape(&nodes, topology, settings)?;
        Ok(link)
    }

    fn nodes(&self) -> Result<[Node; 2]> {
        Ok([Node::find(&self.names[0])?, Node::find(&self.names[1])?])
    }

    fn interface_at(&self, end: usize) -> String {
        interface_towards(&self.names[1 - end])
    }

    fn shape(&mut self, nodes: &[Node; 2], topology: &Topology, settings: Settings) -> Result<()> {
        // Ports keep to the rate themselves, so that the queue forms where reserved packets go first.
        let conditions = Conditions { rate: self.conditions.rate.filter(|_| !topology.has_ports()), ..self.conditions };
        if conditions == Conditions::default() && self.shapers.iter().all(|shaper| shaper.means.is_none()) {
            return Ok(());
        }
        if self.middle.is_none() && settings.backend.xdp.is_some_and(|mode| mode != XdpMode::Auto) {
            self.middle = Some(veth::split(nodes.each_ref(), self.mtu, settings.workers)?);
        }
        for (end, node) in nodes.iter().enumerate() {
            let interface = self.interface_at(end);
            self.shapers[end].set(self.middle.as_ref().unwrap_or(&node.namespace), &interface, conditions)?;
        }
        Ok(())
    }

    pub fn change(&mut self, change: &LinkChange, topology: &Topology, settings: Settings) -> Result<LinkState> {
        let (nodes, mut conditions) = (self.nodes()?, self.conditions);
        change.conditions.iter().try_for_each(|(condition, text)| conditions.set(*condition, text))?;
        let is_down = change.is_down.map_or_else(|| self.is_down(&nodes), Ok)?;
        if conditions.rate != self.conditions.rate && topology.has_ports() {
            for (end, node) in nodes.iter().enumerate() {
                set_port_rate(node, &self.interface_at(end), conditions.rate, topology).context(node.name.clone())?;
            }
        }
        if std::mem::replace(&mut self.conditions, conditions) != conditions {
            self.shape(&nodes, topology, settings)?;
        }
        for (end, node) in nodes.iter().enumerate().filter(|_| is_down || change.is_down.is_some()) {
            let mut netlink = node.netlink()?;
            let index = netlink.existing_link(&self.interface_at(end))?.index;
            match change.is_down {
                Some(false) => netlink.bring_up(index)?,
                _ if change.is_down.is_some() || self.middle.is_some() => netlink.take_down(index)?,
                _ => {}
            }
        }
        let means = |means| if means == Means::Netem { "netem".into() } else { "emulator".into() };
        Ok(LinkState {
            between: self.names.clone(),
            up: !is_down,
            delay_ms: conditions.delay.as_nanos() as f64 / 1e6,
            jitter_ms: conditions.jitter.as_nanos() as f64 / 1e6,
            loss: conditions.loss,
            rate: conditions.rate.map(|rate| rate.0),
            shaped_by: self.shapers[0].means.map(means),
        })
    }

    fn is_down(&self, nodes: &[Node; 2]) -> Result<bool> {
        let is_up = |end: usize| anyhow::Ok(nodes[end].netlink()?.existing_link(&self.interface_at(end))?.is_enabled);
        Ok(!is_up(0)? || !is_up(1)?)
    }
}

fn set_port_rate(node: &Node, interface: &str, rate: Option<Rate>, topology: &Topology) -> Result<()> {
    let config = Source::read(&node.config_path())?;
    fs::write(config.path(), tables::with_rate(topology, &config, interface, rate)?)?;
    match node.ask::<Value>(&Request::Reload) {
        // It reads the file when it starts.
        Err(error) if error.is::<NoDaemon>() => Ok(()),
        outcome => outcome.map(drop),
    }
}
