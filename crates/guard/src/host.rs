//! The host's addresses, routes and policy rules, as far as they concern one gateway.

use std::collections::HashMap;
use std::io;

use ipnet::IpNet;
use waybill_linux::netlink::{InterfaceIndex, KernelAddress, KernelRoute, Netlink, PolicyRule, RouteKind, Table};
use waybill_wire::ip_table::IpTable;

use super::plan::{GatewayPlan, Prefixes};
use super::{reserved, underlay};

/// Selects the routes that concern a gateway, from tables that may have a million.
#[derive(Default)]
pub struct RouteFilter {
    device: Option<InterfaceIndex>,
    claimed: IpTable<()>,
    served: Vec<IpNet>,
    routed: Prefixes,
}

impl RouteFilter {
    pub fn new(gateway: &GatewayPlan, device: Option<InterfaceIndex>) -> Self {
        let served: Vec<_> = gateway.served.iter().copied().collect();
        let claimed = gateway.all_routed().chain(served.iter().copied()).collect();
        Self { device, claimed, served, routed: gateway.all_routed().collect() }
    }

    pub fn takes(&self, route: &KernelRoute) -> bool {
        let overlaps = || {
            underlay::covers_any(route, &self.routed)
                || self.claimed.covers(route.prefix)
                || self.served.iter().any(|it| route.prefix.contains(it))
        };
        reserved::belongs_to_a_guard(route)
            || is_default(route)
            || route.table == Table::MAIN && (route.kind.interfaces().any(|it| Some(it) == self.device) || overlaps())
    }
}

/// Whether it is a default route, or one of the two /1 routes that VPNs use in place of one.
pub fn is_default(route: &KernelRoute) -> bool {
    let is_copy = reserved::owner_of_underlay(route.table.0).is_some() || reserved::has_guard_metric(route);
    route.prefix.prefix_len() <= 1 && matches!(route.kind, RouteKind::Unicast { .. }) && !is_copy
}

#[derive(Default)]
pub struct Host {
    pub interfaces: HashMap<InterfaceIndex, String>,
    pub addresses: Vec<KernelAddress>,
    pub routes: Vec<KernelRoute>,
    pub rules: Vec<PolicyRule>,
}

impl Host {
    pub fn read(netlink: &mut Netlink, filter: &RouteFilter) -> io::Result<Self> {
        let mut routes = Vec::new();
        netlink.each_route_of_any_table(|route| routes.extend(filter.takes(&route).then_some(route)))?;
        let interfaces = nix::net::if_::if_nameindex()?;
        let interfaces = interfaces.iter().map(|it| (InterfaceIndex(it.index()), it.name().to_string_lossy().into()));
        Ok(Self {
            interfaces: interfaces.collect(),
            addresses: netlink.addresses()?,
            routes,
            rules: netlink.policy_rules()?,
        })
    }

    /// The main table's routes to this interface.
    pub fn routes_to(&self, interface: InterfaceIndex) -> impl Iterator<Item = &KernelRoute> {
        let main = self.routes.iter().filter(|route| route.table == Table::MAIN);
        main.filter(move |route| route.kind.interfaces().any(|it| it == interface))
    }
}
