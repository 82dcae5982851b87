//! The sum of every worker's counters, as `status` and `replay` print it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::counters::{Counter, Counters};
use super::element::Element;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::function::{FunctionConfig, FunctionId};
use crate::config::router::RouterConfig;
use crate::crypto::Kernel;

/// Only reasons with a count appear.
pub type Drops = BTreeMap<String, u64>;

/// Once a router is idle, `received` is the sum of `forwarded`, `delivered` and all of `dropped`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub received: u64,
    pub forwarded: u64,
    pub delivered: u64,
    pub dropped: Drops,
    pub realm_id: String,
    pub workers: usize,
    pub kernels: KernelNames,
    pub cached_paths: u64,
    pub cached_realms: u64,
    pub parked: u64,
    pub key_agreements: u64,
    pub ports: Vec<PortStatus>,
    pub elements: BTreeMap<String, ElementStatus>,
    pub rbf: Option<RbfStatus>,
    pub functions: Vec<FunctionStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RbfStatus {
    pub cached_rules: u64,
    pub verified_rules: u64,
    pub signature_checks: u64,
    pub learned_rules: usize,
    pub routes: usize,
    pub attributes: BTreeMap<String, serde_json::Value>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FunctionStatus {
    pub name: String,
    pub kind: String,
    pub running: bool,
    pub packets: u64,
    pub dropped: u64,
    pub restarts: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KernelNames {
    pub hash: String,
    pub aes: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStatus {
    pub name: String,
    pub backend: String,
    pub up: bool,
    pub mtu: usize,
    pub neighbor_mac: Option<String>,
    pub received: u64,
    pub sent: u64,
    /// Lost in the kernel before they could be read, and so not among those received.
    pub missed: u64,
    pub dropped: Drops,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ElementStatus {
    pub packets: u64,
    pub dropped: u64,
}

impl Status {
    /// What the workers count. The caller knows the rest.
    pub fn sum(config: &RouterConfig, workers: &[Counters]) -> Self {
        let total =
            |counter: &dyn Fn(&Counters) -> &Counter| workers.iter().map(|worker| counter(worker).get()).sum::<u64>();
        let port = |(id, name): (PortId, &str)| {
            let count =
                |&reason: &DropReason| (reason.name().to_owned(), total(&|worker| worker.port(id).dropped(reason)));
            let dropped = DropReason::ALL.iter().map(count).filter(|(_, count)| *count > 0).collect();
            let (sent, hellos) = (total(&|worker| &worker.port(id).sent), total(&|worker| &worker.port(id).hellos));
            let received = total(&|worker| &worker.port(id).frames).saturating_sub(hellos);
            PortStatus {
                name: name.into(),
                received,
                sent,
                missed: total(&|worker| &worker.port(id).missed),
                dropped,
                ..PortStatus::default()
            }
        };
        let element = |&element: &Element| {
            let (packets, dropped) =
                (total(&|worker| &worker.element(element).packets), total(&|worker| &worker.element(element).dropped));
            (element.name().to_owned(), ElementStatus { packets, dropped })
        };
        let function = |(id, function): (FunctionId, &Arc<FunctionConfig>)| FunctionStatus {
            name: function.name.clone(),
            kind: function.kind_name.into(),
            packets: total(&|worker| &worker.function(id).packets),
            dropped: total(&|worker| &worker.function(id).dropped),
            ..FunctionStatus::default()
        };
        let ports: Vec<_> = config.port_names().map(port).collect();
        let mut dropped = Drops::new();
        for (reason, count) in ports.iter().flat_map(|port| &port.dropped) {
            *dropped.entry(reason.clone()).or_default() += count;
        }
        let kernels = config.pipeline.kernels;
        Self {
            received: ports.iter().map(|port| port.received).sum(),
            forwarded: ports.iter().skip(1).map(|port| port.sent).sum(),
            delivered: ports[PortId::LOCAL.index()].sent,
            dropped,
            realm_id: config.realm.id.to_string(),
            workers: workers.len(),
            kernels: KernelNames { hash: kernels.hash.name().into(), aes: kernels.aes.name().into() },
            cached_paths: total(&|worker| &worker.cached_paths),
            cached_realms: total(&|worker| &worker.cached_realms),
            parked: total(&|worker| &worker.parked) + total(&|worker| &worker.parked_for_signatures),
            key_agreements: 0,
            ports,
            elements: Element::ALL.iter().map(element).collect(),
            rbf: config.rbf.as_ref().map(|_| RbfStatus {
                cached_rules: total(&|worker| &worker.cached_rules),
                verified_rules: total(&|worker| &worker.verified_rules),
                ..RbfStatus::default()
            }),
            functions: FunctionId::all().zip(&config.functions).map(function).collect(),
        }
    }

    pub fn total_dropped(&self) -> u64 {
        self.dropped.values().sum()
    }
}
