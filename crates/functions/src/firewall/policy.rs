//! Which connections a firewall allows.

use std::sync::Arc;

use waybill_wire::flow::Flow;
use waybill_wire::ip_table::IpTable;
use waybill_wire::path::RealmId;

use super::rules::{Host, Rule};
use crate::sites::Sites;

pub struct Policy {
    pub allow: Vec<Rule>,
    pub deny: Vec<Rule>,
    /// Sources that may open any connection that is not denied.
    pub inside: IpTable<()>,
    /// Whether the router's own gateway may open any connection.
    pub trusts_gateway: bool,
    pub sites: Arc<Sites>,
}

/// A flow, and the realms that it is proved to go between, if it is on a path.
#[derive(Clone, Copy)]
pub struct ProvedFlow {
    pub flow: Flow,
    pub ends: Option<[RealmId; 2]>,
}

impl ProvedFlow {
    pub fn reversed(&self) -> Self {
        Self { flow: self.flow.reversed(), ends: self.ends.map(|[first, last]| [last, first]) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial<'a> {
    Rule(&'a Arc<str>),
    NotAllowed,
    ForgedSource,
    /// It neither opens a connection nor belongs to one.
    NoConnection,
    Malformed,
}

impl Policy {
    /// Whether the flow's source may open a connection to its destination.
    pub fn check(&self, &ProvedFlow { flow, ends }: &ProvedFlow) -> Result<(), Denial<'_>> {
        let hosts = [(flow.source, 0), (flow.destination, 1)].map(|(address, end)| Host {
            address,
            site: ends.map_or_else(|| self.sites.of_address(address), |ends| self.sites.of_realm(ends[end])),
        });
        let matches = |rule: &&Rule| rule.matches(hosts, flow.protocol, flow.ports[1]);
        match self.deny.iter().find(matches) {
            Some(rule) => Err(Denial::Rule(&rule.name)),
            None if self.inside.find(flow.source).is_some() || self.allow.iter().any(|it| matches(&it)) => Ok(()),
            None => Err(Denial::NotAllowed),
        }
    }

    /// Whether one site sends from an address of another.
    pub fn is_forged(&self, ProvedFlow { flow, ends }: &ProvedFlow) -> bool {
        let owner = self.sites.of_address(flow.source);
        ends.is_some_and(|[sender, _]| owner.is_some() && owner != self.sites.of_realm(sender))
    }
}
