//! Adds routes, and the policy rules that choose a table.

use std::io;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMessage, RouteMetric, RouteNextHop, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use super::tables::KernelHop;
use super::{InterfaceIndex, Netlink, family};

/// What to do if there is a route to the prefix already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Fail,
    Replace,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Table(pub u32);

impl Table {
    pub const MAIN: Self = Self(RouteHeader::RT_TABLE_MAIN as u32);
}

/// Which packets a policy rule sends to its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    From(IpNet),
    To(IpNet),
}

impl Netlink {
    /// Adds a route to a device. ICMP can lower its MTU.
    pub fn add_route(
        &mut self,
        index: InterfaceIndex,
        prefix: IpNet,
        mtu: usize,
        existing: Existing,
    ) -> io::Result<()> {
        let metrics = RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu as u32)]);
        let mut message = route(Table::MAIN, prefix, vec![RouteAttribute::Oif(index.0), metrics]);
        message.header.scope = RouteScope::Link;
        let flag = if existing == Existing::Replace { NLM_F_REPLACE } else { NLM_F_EXCL };
        self.change(RouteNetlinkMessage::NewRoute(message), NLM_F_CREATE | flag)
    }

    /// Sets a route to a device, with an MTU that ICMP can lower.
    pub fn set_route(&mut self, table: Table, index: InterfaceIndex, prefix: IpNet, mtu: usize) -> io::Result<()> {
        let metrics = RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu as u32)]);
        self.replace(route(table, prefix, vec![RouteAttribute::Oif(index.0), metrics]))
    }

    /// Removes a route that [`Self::add_route`] or [`Self::set_exception`] has made.
    pub fn remove_route(&mut self, table: Table, index: Option<InterfaceIndex>, prefix: IpNet) -> io::Result<()> {
        let mut message = route(table, prefix, index.map(|index| RouteAttribute::Oif(index.0)).into_iter().collect());
        (message.header.scope, message.header.kind) = (RouteScope::NoWhere, RouteType::Unspec);
        self.change(RouteNetlinkMessage::DelRoute(message), 0)
    }

    /// Sends a prefix on to the next table.
    pub fn set_exception(&mut self, table: Table, prefix: IpNet) -> io::Result<()> {
        let mut message = route(table, prefix, Vec::new());
        message.header.kind = RouteType::Throw;
        self.replace(message)
    }

    pub fn set_route_via(&mut self, prefix: IpNet, hops: &[KernelHop]) -> io::Result<()> {
        let next_hop = |hop: &KernelHop| {
            let mut next = RouteNextHop::default();
            next.interface_index = hop.interface.0;
            next.attributes.extend(hop.gateway.map(|gateway| RouteAttribute::Gateway(gateway.into())));
            next
        };
        self.replace(route(Table::MAIN, prefix, vec![RouteAttribute::MultiPath(hops.iter().map(next_hop).collect())]))
    }

    fn replace(&mut self, message: RouteMessage) -> io::Result<()> {
        self.change(RouteNetlinkMessage::NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// It does nothing if the rule is there already.
    pub fn add_policy_rule(&mut self, selector: Selector, table: Table, priority: u32) -> io::Result<()> {
        let message = selecting_rule(selector, table, priority);
        match self.change(RouteNetlinkMessage::NewRule(message), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    pub fn remove_policy_rule(&mut self, selector: Selector, table: Table, priority: u32) -> io::Result<()> {
        self.change(RouteNetlinkMessage::DelRule(selecting_rule(selector, table, priority)), 0)
    }

    /// Removes every rule that leads to the table, and the table's exceptions. Its other routes end with their device.
    pub fn remove_table(&mut self, table: Table) -> io::Result<()> {
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            while self.change(RouteNetlinkMessage::DelRule(policy_rule(family, table)), 0).is_ok() {}
        }
        let mut exceptions = Vec::new();
        self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()), |message| match message {
            RouteNetlinkMessage::NewRoute(route)
                if route.header.kind == RouteType::Throw
                    && route.attributes.contains(&RouteAttribute::Table(table.0)) =>
            {
                exceptions.push(route);
            }
            _ => {}
        })?;
        exceptions.into_iter().try_for_each(|route| self.change(RouteNetlinkMessage::DelRoute(route), 0))
    }
}

fn route(table: Table, prefix: IpNet, mut attributes: Vec<RouteAttribute>) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header = RouteHeader {
        address_family: family(prefix),
        destination_prefix_length: prefix.prefix_len(),
        protocol: RouteProtocol::Static,
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    attributes.extend([RouteAttribute::Table(table.0), RouteAttribute::Destination(prefix.network().into())]);
    message.attributes = attributes;
    message
}

fn policy_rule(family: AddressFamily, table: Table) -> RuleMessage {
    let mut message = RuleMessage::default();
    (message.header.family, message.header.action) = (family, RuleAction::ToTable);
    message.attributes.push(RuleAttribute::Table(table.0));
    message
}

fn selecting_rule(selector: Selector, table: Table, priority: u32) -> RuleMessage {
    let (Selector::From(prefix) | Selector::To(prefix)) = selector;
    let mut message = policy_rule(family(prefix), table);
    message.attributes.push(RuleAttribute::Priority(priority));
    if selector == Selector::From(prefix) {
        message.header.src_len = prefix.prefix_len();
        message.attributes.push(RuleAttribute::Source(prefix.addr()));
    } else {
        message.header.dst_len = prefix.prefix_len();
        message.attributes.push(RuleAttribute::Destination(prefix.addr()));
    }
    message
}
