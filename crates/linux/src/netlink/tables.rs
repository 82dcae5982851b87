//! Reads the kernel's routes, addresses and neighbours.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags, RouteProtocol, RouteType,
    RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use waybill_wire::ethernet::Mac;

use super::{InterfaceIndex, Netlink, Table, family};

const LOCAL_TABLE: Table = Table(255);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KernelHop {
    pub interface: InterfaceIndex,
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RouteKind {
    /// An address of this host.
    Local,
    Unicast {
        hops: Vec<KernelHop>,
        mtu: Option<usize>,
    },
    Unreachable,
    Prohibit,
    Blackhole,
    /// The search goes on in the next table.
    Throw,
}

impl RouteKind {
    pub fn device(interface: InterfaceIndex, mtu: usize) -> Self {
        Self::Unicast { hops: vec![KernelHop { interface, gateway: None }], mtu: Some(mtu) }
    }

    pub fn hops(&self) -> &[KernelHop] {
        if let Self::Unicast { hops, .. } = self { hops } else { &[] }
    }

    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceIndex> {
        self.hops().iter().map(|hop| hop.interface)
    }
}

/// Who made a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteOrigin {
    /// The kernel, an administrator, or Waybill.
    Static,
    /// DHCP or a router advertisement, which anyone on the link can send.
    Autoconfigured,
    RoutingDaemon,
}

pub struct KernelAddress {
    pub interface: InterfaceIndex,
    pub address: IpNet,
    /// It has no lifetime, unlike an address from DHCP or a router advertisement.
    pub is_permanent: bool,
}

#[derive(Clone, Debug)]
pub struct KernelRoute {
    pub table: Table,
    pub origin: RouteOrigin,
    pub prefix: IpNet,
    pub metric: u32,
    /// The route's preferred source address.
    pub source: Option<IpAddr>,
    pub kind: RouteKind,
}

impl KernelRoute {
    /// Whether it is in the main table, or is the local route for an address of the host.
    pub(super) fn is_for_forwarding(&self) -> bool {
        self.table == if self.kind == RouteKind::Local { LOCAL_TABLE } else { Table::MAIN }
    }
}

pub struct KernelNeighbor {
    pub interface: InterfaceIndex,
    pub address: IpAddr,
    pub mac: Mac,
    pub is_stale: bool,
}

impl Netlink {
    /// Visits the routes of the main table, and the local routes for the host's own addresses.
    pub fn each_route(&mut self, mut visit: impl FnMut(KernelRoute)) -> io::Result<()> {
        self.each_route_of_any_table(|route| {
            if route.is_for_forwarding() {
                visit(route);
            }
        })
    }

    pub fn each_route_of_any_table(&mut self, mut visit: impl FnMut(KernelRoute)) -> io::Result<()> {
        self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()), |message| {
            if let RouteNetlinkMessage::NewRoute(message) = message {
                read_route(&message).into_iter().for_each(&mut visit);
            }
        })
    }

    pub fn addresses(&mut self) -> io::Result<Vec<KernelAddress>> {
        let mut addresses = Vec::new();
        self.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()), |message| {
            if let RouteNetlinkMessage::NewAddress(message) = message {
                addresses.extend(read_address(&message));
            }
        })?;
        Ok(addresses)
    }

    /// Visits the neighbours whose MAC addresses are known.
    pub fn each_neighbor(&mut self, mut visit: impl FnMut(KernelNeighbor)) -> io::Result<()> {
        self.dump(RouteNetlinkMessage::GetNeighbour(NeighbourMessage::default()), |message| {
            if let RouteNetlinkMessage::NewNeighbour(message) = message {
                read_neighbor(message).into_iter().for_each(&mut visit);
            }
        })
    }

    /// Has the kernel find or confirm a neighbour, as if it had a packet of its own for it.
    pub fn use_neighbor(&mut self, interface: InterfaceIndex, address: IpAddr) -> io::Result<()> {
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex, message.header.flags) =
            (family(address.into()), interface.0, NeighbourFlags::Use);
        message.attributes = vec![NeighbourAttribute::Destination(match address {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        })];
        self.request_with_ack(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE)
    }
}

const fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(IpAddr::V4(address)),
        RouteAddress::Inet6(address) => Some(IpAddr::V6(address)),
        _ => None,
    }
}

/// `None` for a hop that needs a tunnel's header, which Waybill does not write.
fn read_hop(interface: u32, attributes: &[RouteAttribute]) -> Option<KernelHop> {
    let mut hop = KernelHop { interface: InterfaceIndex(interface), gateway: None };
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(index) => hop.interface = InterfaceIndex(*index),
            RouteAttribute::Gateway(address) => hop.gateway = ip_address(address),
            RouteAttribute::Via(RouteVia::Inet6(address)) => hop.gateway = Some((*address).into()),
            RouteAttribute::Encap(_) => return None,
            _ => {}
        }
    }
    Some(hop).filter(|hop| hop.interface.0 != 0)
}

/// Repeats each next hop in proportion to its weight, at most 16 times.
fn repeat_by_weight(hops: &[(KernelHop, usize)]) -> Vec<KernelHop> {
    const MAX_REPEATS: usize = 16;
    let heaviest = hops.iter().map(|(_, weight)| *weight).max().unwrap_or(1);
    let is_exact = |repeats: &usize| hops.iter().all(|(_, weight)| (weight * repeats).is_multiple_of(heaviest));
    let most = (1..MAX_REPEATS).find(is_exact).unwrap_or(MAX_REPEATS);
    let repeats = |weight: usize| ((weight * most + heaviest / 2) / heaviest).max(1);
    hops.iter().flat_map(|(hop, weight)| std::iter::repeat_n(*hop, repeats(*weight))).collect()
}

pub(super) fn read_route(RouteMessage { header, attributes, .. }: &RouteMessage) -> Option<KernelRoute> {
    let mut address = match header.address_family {
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let mut hops: Vec<_> =
        read_hop(0, attributes).filter(|_| !header.flags.contains(RouteFlags::Dead)).into_iter().collect();
    let (mut table, mut metric, mut mtu, mut source) = (Table(header.table.into()), 0, None, None);
    for attribute in attributes {
        match attribute {
            RouteAttribute::Destination(destination) => address = ip_address(destination)?,
            RouteAttribute::Table(number) => table = Table(*number),
            RouteAttribute::PrefSource(address) => source = ip_address(address),
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Metrics(metrics) => {
                mtu = metrics
                    .iter()
                    .find_map(|it| if let RouteMetric::Mtu(mtu) = it { Some(*mtu as usize) } else { None });
            }
            RouteAttribute::MultiPath(all) => {
                let live = all.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                // The kernel's field is the weight less one.
                let weighted = live.filter_map(|it| Some((read_hop(it.interface_index, &it.attributes)?, it.hops)));
                hops =
                    repeat_by_weight(&weighted.map(|(hop, field)| (hop, usize::from(field) + 1)).collect::<Vec<_>>());
            }
            _ => {}
        }
    }
    let is_general = header.source_prefix_length == 0 && header.tos == 0 && !header.flags.contains(RouteFlags::Cloned);
    let kind = match header.kind {
        _ if !is_general => return None,
        RouteType::Local => RouteKind::Local,
        RouteType::Unicast => RouteKind::Unicast { hops, mtu },
        RouteType::Prohibit => RouteKind::Prohibit,
        RouteType::BlackHole => RouteKind::Blackhole,
        RouteType::Throw => RouteKind::Throw,
        _ => RouteKind::Unreachable,
    };
    let origin = match header.protocol {
        RouteProtocol::Unspec | RouteProtocol::Kernel | RouteProtocol::Boot | RouteProtocol::Static => {
            RouteOrigin::Static
        }
        RouteProtocol::Dhcp | RouteProtocol::Ra | RouteProtocol::IcmpRedirect => RouteOrigin::Autoconfigured,
        _ => RouteOrigin::RoutingDaemon,
    };
    Some(KernelRoute {
        table,
        origin,
        prefix: IpNet::new(address, header.destination_prefix_length).ok()?,
        metric,
        source,
        kind,
    })
}

fn read_address(AddressMessage { header, attributes, .. }: &AddressMessage) -> Option<KernelAddress> {
    // With a peer, `Address` is the peer's, and `Local` is ours.
    let local = attributes.iter().find_map(|it| if let AddressAttribute::Local(it) = it { Some(*it) } else { None });
    let any = attributes.iter().find_map(|it| if let AddressAttribute::Address(it) = it { Some(*it) } else { None });
    Some(KernelAddress {
        interface: InterfaceIndex(header.index),
        address: IpNet::new(local.or(any)?, header.prefix_len).ok()?,
        is_permanent: header.flags.contains(AddressHeaderFlags::Permanent),
    })
}

fn read_neighbor(NeighbourMessage { header, attributes, .. }: NeighbourMessage) -> Option<KernelNeighbor> {
    let (mut address, mut mac) = (None, None);
    for attribute in attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(found)) => address = Some(found.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(found)) => address = Some(found.into()),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok().map(Mac),
            _ => {}
        }
    }
    let is_known = !matches!(header.state, NeighbourState::None | NeighbourState::Incomplete | NeighbourState::Failed);
    let (interface, is_stale) = (InterfaceIndex(header.ifindex), header.state == NeighbourState::Stale);
    Some(KernelNeighbor { interface, address: address?, mac: mac.filter(|_| is_known)?, is_stale })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn next_hops_are_repeated_by_their_weights() {
        let hop = |number| KernelHop { interface: InterfaceIndex(number), gateway: None };
        for (weights, repeats) in [([7, 7], [1, 1]), ([30, 10], [3, 1]), ([51, 100], [8, 16]), ([1, 256], [1, 16])] {
            let hops = repeat_by_weight(&[(hop(0), weights[0]), (hop(1), weights[1])]);
            assert_eq!([0, 1].map(|number| hops.iter().filter(|it| **it == hop(number)).count()), repeats);
        }
    }
}
