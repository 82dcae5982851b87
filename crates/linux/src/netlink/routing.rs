//! Adds and removes routes.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteNextHop, RouteProtocol, RouteScope,
    RouteType, RouteVia,
};

use super::tables::{KernelHop, RouteKind};
use super::{InterfaceIndex, Netlink, family};

/// What to do if there is a route to the prefix already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Fail,
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Table(pub u32);

impl Table {
    pub const MAIN: Self = Self(RouteHeader::RT_TABLE_MAIN as u32);
}

/// The fields that identify a route to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RouteKey {
    pub table: Table,
    pub prefix: IpNet,
    pub metric: u32,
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
        self.add_route_from(None, index, prefix, mtu, existing)
    }

    /// Like [`Self::add_route`], with a preferred source address.
    pub fn add_route_from(
        &mut self,
        source: Option<IpAddr>,
        index: InterfaceIndex,
        prefix: IpNet,
        mtu: usize,
        existing: Existing,
    ) -> io::Result<()> {
        let metrics = RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu as u32)]);
        let mut message = route(Table::MAIN, prefix, vec![RouteAttribute::Oif(index.0), metrics]);
        message.attributes.extend(source.map(|source| RouteAttribute::PrefSource(source.into())));
        message.header.scope = RouteScope::Link;
        let flag = if existing == Existing::Replace { NLM_F_REPLACE } else { NLM_F_EXCL };
        self.request_with_ack(RouteNetlinkMessage::NewRoute(message), NLM_F_CREATE | flag)
    }

    /// Sets a route to a device, with an MTU that ICMP can lower.
    pub fn set_route(&mut self, table: Table, index: InterfaceIndex, prefix: IpNet, mtu: usize) -> io::Result<()> {
        let metrics = RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu as u32)]);
        self.replace(route(table, prefix, vec![RouteAttribute::Oif(index.0), metrics]))
    }

    /// Removes a route that [`Self::add_route`] or [`Self::set_route`] has made.
    pub fn remove_route(&mut self, table: Table, index: Option<InterfaceIndex>, prefix: IpNet) -> io::Result<()> {
        let mut message = route(table, prefix, index.map(|index| RouteAttribute::Oif(index.0)).into_iter().collect());
        (message.header.scope, message.header.kind) = (RouteScope::NoWhere, RouteType::Unspec);
        self.request_with_ack(RouteNetlinkMessage::DelRoute(message), 0)
    }

    /// Sets a route with one next hop, a throw route or an unreachable route.
    ///
    /// Its protocol is `kernel`, because systemd-networkd removes all other routes that it did not make.
    pub fn set_persistent_route(&mut self, key: RouteKey, kind: &RouteKind) -> io::Result<()> {
        let mut message = route(key.table, key.prefix, vec![RouteAttribute::Priority(key.metric)]);
        message.header.protocol = RouteProtocol::Kernel;
        message.attributes.extend(kind.interfaces().map(|index| RouteAttribute::Oif(index.0)));
        match kind {
            RouteKind::Unicast { mtu, hops } => {
                for gateway in hops.iter().filter_map(|hop| hop.gateway) {
                    message.header.flags = RouteFlags::Onlink;
                    message.attributes.push(match gateway {
                        IpAddr::V6(gateway) if key.prefix.addr().is_ipv4() => {
                            RouteAttribute::Via(RouteVia::Inet6(gateway))
                        }
                        _ => RouteAttribute::Gateway(gateway.into()),
                    });
                }
                message.attributes.extend(mtu.map(|mtu| RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu as u32)])));
            }
            RouteKind::Throw => message.header.kind = RouteType::Throw,
            _ => message.header.kind = RouteType::Unreachable,
        }
        self.replace(message)
    }

    /// Removes a route of any protocol and type.
    pub fn remove_route_by_key(&mut self, key: RouteKey) -> io::Result<()> {
        let mut message = route(key.table, key.prefix, vec![RouteAttribute::Priority(key.metric)]);
        (message.header.scope, message.header.kind) = (RouteScope::NoWhere, RouteType::Unspec);
        message.header.protocol = RouteProtocol::Unspec;
        self.request_with_ack(RouteNetlinkMessage::DelRoute(message), 0)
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
        self.request_with_ack(RouteNetlinkMessage::NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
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
