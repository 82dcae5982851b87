//! The control plane's part of a lab: relationships, each realm's style and policy, and the hierarchy of names.

use std::collections::BTreeMap;

use serde::Deserialize;
use waybill_icing::control::binding::MAX_CHAIN_LEN;
use waybill_icing::policy_file;
use waybill_icing::terms::Style;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};

use super::{NodeId, Topology, Underlay};
use crate::schema::PeerRole;

#[derive(Clone, Debug, Default)]
pub struct Control {
    /// `None` where paths are written into the configurations.
    pub style: Option<Style>,
    /// What the second node is to the first, for both orders, where the topology says.
    roles: BTreeMap<[NodeId; 2], PeerRole>,
    pub realms: BTreeMap<NodeId, LabRealm>,
}

#[derive(Clone, Debug, Default)]
pub struct LabRealm {
    pub style: Option<Style>,
    /// The text of its consent policy, which may refer to any node by name.
    pub policy: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [realm.NAME]")]
pub(super) struct RealmTable {
    style: Option<Style>,
    policy: Option<Text>,
}

impl Control {
    pub(super) fn relate(&mut self, [one, other]: [NodeId; 2], role: PeerRole) {
        let reversed = match role {
            PeerRole::Customer | PeerRole::Host => PeerRole::Provider,
            PeerRole::Provider => PeerRole::Customer,
            same => same,
        };
        self.roles.extend([([one, other], role), ([other, one], reversed)]);
    }
}

impl Topology {
    pub(super) fn add_realms(&mut self, source: &Source, tables: &BTreeMap<Text, RealmTable>) -> Result<(), FileError> {
        for (name, RealmTable { style, policy }) in tables {
            let node = source.check(name, |name| self.node(name))?;
            if let Some(policy) = policy {
                policy_file::check_inline(source, policy, &self.nodes)?;
            }
            let policy = policy.as_ref().map(|text| text.get_ref().clone()).unwrap_or_default();
            self.control.realms.insert(node, LabRealm { style: *style, policy });
        }
        Ok(())
    }

    pub(super) fn check_control(&self) -> Result<(), Fault> {
        let refuse =
            |node: NodeId, problem: &str, mend: &str| Err(Fault::new(format!("{} {problem}", self.nodes[node]), mend));
        let is_special = |role: &PeerRole| matches!(role, PeerRole::Host | PeerRole::Inside);
        match self.control.style {
            None if self.control.roles.values().any(is_special) || !self.control.realms.is_empty() => {
                return Err(Fault::new("hosts, inside links and [realm] need a control plane", "use --control sirp"));
            }
            None if !self.bandwidth.routes.is_empty() => {
                return Err(Fault::new("a [[route]] needs a control plane", "use --control sirp"));
            }
            None => return Ok(()),
            Some(_) if self.underlay == Some(Underlay::Ip) => {
                return Err(Fault::new("the control plane is ICING's, and this lab runs over IP", "use --rbf icing"));
            }
            Some(_) if !self.pinned.is_empty() => {
                return Err(Fault::new(
                    "a [[path]] is written down, and the control plane finds its own",
                    "use --control static",
                ));
            }
            Some(_) => {}
        }
        for node in 0..self.nodes.len() {
            let (style, name) = (self.style_of(node), &self.nodes[node]);
            let is_mesh = self.siblings(node).all(|sibling| self.forwarders(sibling) == self.forwarders(node));
            let is_host = self.realm_of_host(node).is_some();
            if self
                .bandwidth
                .routes
                .keys()
                .any(|[from, to]| (*to == node && is_host) || (*from == node && self.first_forwarder(node) != node))
            {
                return refuse(
                    node,
                    "cannot be that end of a [[route]]",
                    "start at a realm's first forwarder, and end at one that is no host",
                );
            } else if self.nodes[..node].iter().any(|other| other.eq_ignore_ascii_case(name)) {
                return refuse(node, "differs from another node only in case, and realms' names do not", "rename one");
            } else if !is_mesh {
                return refuse(node, "lacks a link to another forwarder of its realm", "give each two an inside link");
            } else if is_host != (style == Style::Host) || (is_host && self.neighbors(node).count() > 1) {
                return refuse(
                    node,
                    "is a host only by one link, with relationship = \"host\"",
                    "remove its style, or its other links",
                );
            } else if !is_host && Some(style.has_vectors()) != self.control.style.map(Style::has_vectors) {
                return refuse(
                    node,
                    "has a style that the others do not understand",
                    "keep bgp and default-off apart from the rest",
                );
            }
        }
        Ok(())
    }

    pub fn role(&self, node: NodeId, neighbor: NodeId) -> PeerRole {
        self.control.roles.get(&[node, neighbor]).copied().unwrap_or(PeerRole::Mutual)
    }

    fn neighbors_that_are(&self, role: PeerRole, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.neighbors(node).filter(move |other| self.role(node, *other) == role)
    }

    pub fn siblings(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.neighbors_that_are(PeerRole::Inside, node)
    }

    /// The forwarders of a node's realm, in order. The first names the realm and has its gateway.
    pub fn forwarders(&self, node: NodeId) -> Vec<NodeId> {
        let mut all: Vec<_> = self.siblings(node).chain([node]).collect();
        all.sort_unstable();
        all
    }

    pub fn first_forwarder(&self, node: NodeId) -> NodeId {
        self.siblings(node).fold(node, NodeId::min)
    }

    pub fn realm_of_host(&self, node: NodeId) -> Option<NodeId> {
        self.neighbors(node).find(|other| self.role(*other, node) == PeerRole::Host)
    }

    pub fn has_hosts(&self, node: NodeId) -> bool {
        self.forwarders(node).into_iter().any(|it| self.neighbors_that_are(PeerRole::Host, it).next().is_some())
    }

    pub fn style_of(&self, node: NodeId) -> Style {
        let own = self.control.realms.get(&self.first_forwarder(node)).and_then(|realm| realm.style);
        own.or(self.realm_of_host(node).map(|_| Style::Host)).or(self.control.style).unwrap_or(Style::Sirp)
    }

    fn provider_of(&self, node: NodeId) -> Option<NodeId> {
        let providers =
            self.forwarders(node).into_iter().flat_map(|it| self.neighbors_that_are(PeerRole::Provider, it));
        providers.map(|provider| self.first_forwarder(provider)).next()
    }

    /// The root of trust for a node's connected component: the first realm that has no provider.
    pub fn root_of(&self, node: NodeId) -> NodeId {
        let island = self.paths_from(node).into_iter().filter_map(|path| path.last().copied()).chain([node]);
        island
            .map(|it| self.first_forwarder(it))
            .min_by_key(|it| (self.provider_of(*it).is_some(), *it))
            .unwrap_or(node)
    }

    /// The chain of providers above a node's realm, from the highest down to the realm itself.
    pub fn provider_chain(&self, node: NodeId) -> Vec<NodeId> {
        let own = self.first_forwarder(node);
        // One binding is left for a host. A chain that is too long, or a cycle, is bound directly under the root.
        let line: Vec<_> = std::iter::successors(Some(own), |it| self.provider_of(*it)).take(MAX_CHAIN_LEN).collect();
        if line.len() < MAX_CHAIN_LEN { line.into_iter().rev().collect() } else { vec![own] }
    }
}
