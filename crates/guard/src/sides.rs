//! Classifies the host's interfaces as inside, shared or uplink, from its routes to the served networks.
//!
//! Anyone on an uplink can hand out addresses and routes, by DHCP or router advertisements. So an uplink's routes are
//! trusted only at a start or a reload. Other interfaces are reclassified whenever routes change.

use std::collections::BTreeSet;

use ipnet::IpNet;
use waybill_linux::netlink::{KernelRoute, RouteKind, RouteOrigin, Table};
use waybill_wire::ip;
use waybill_wire::ip_table::IpTable;

use super::host::{Host, is_default};
use super::plan::{GatewayPlan, InterfaceRoles, Interfaces, is_internet};
use super::zones::{Zone, Zones};

const MAX_PROBLEMS: usize = 16;

/// A route's outgoing interfaces, except the gateway's own device.
fn egresses<'a>(route: &'a KernelRoute, gateway: &'a GatewayPlan, host: &'a Host) -> impl Iterator<Item = &'a String> {
    route.kind.interfaces().filter_map(|index| host.interfaces.get(&index)).filter(|name| **name != gateway.device)
}

fn main_routes(host: &Host) -> impl Iterator<Item = &KernelRoute> {
    host.routes.iter().filter(|route| route.table == Table::MAIN && matches!(route.kind, RouteKind::Unicast { .. }))
}

/// The routes to parts of a network, and the most specific route that covers it, unless that is a default route.
fn routes_to(network: IpNet, host: &Host) -> impl Iterator<Item = &KernelRoute> {
    let wider = main_routes(host).filter(|route| route.prefix.contains(&network) && !is_default(route));
    let narrowest = wider.max_by_key(|route| route.prefix.prefix_len()).filter(|route| route.prefix != network);
    main_routes(host).filter(move |route| network.contains(&route.prefix)).chain(narrowest)
}

fn is_on_link(route: &KernelRoute) -> bool {
    matches!(&route.kind, RouteKind::Unicast { hops, .. } if hops.iter().all(|hop| hop.gateway.is_none()))
}

/// Whether the interface has routable addresses of the network's family, and none of them is permanent.
fn has_only_leases(interface: &String, network: IpNet, host: &Host) -> bool {
    let own = host.addresses.iter().filter(|it| host.interfaces.get(&it.interface) == Some(interface));
    let own =
        own.filter(|it| it.address.addr().is_ipv4() == network.addr().is_ipv4() && ip::is_routable(it.address.addr()));
    own.map(|it| it.is_permanent).max() == Some(false)
}

impl InterfaceRoles {
    /// Classifies every interface from scratch, at a start or a reload.
    pub fn detect(gateway: &GatewayPlan, host: &Host) -> Self {
        let addresses = host.addresses.iter().filter(|it| ip::is_routable(it.address.addr()));
        let addresses = addresses.filter_map(|it| Some((host.interfaces.get(&it.interface)?, it)));
        let addresses: Vec<_> = addresses.filter(|(name, _)| **name != gateway.device).collect();
        let permanent = || addresses.iter().filter(|(_, it)| it.is_permanent).map(|(_, it)| it.address);
        let mut sides = Self {
            subnets: permanent().map(|address| address.trunc()).collect(),
            link_addresses: permanent().map(|it| it.addr()).filter(|it| gateway.addresses.contains(it)).collect(),
            ..Self::default()
        }
        .updated(gateway, host);
        for network in &gateway.served {
            let candidates =
                routes_to(*network, host).flat_map(|route| egresses(route, gateway, host).map(move |it| (it, route)));
            let (by_uplinks, others): (Vec<_>, Vec<_>) =
                candidates.partition(|(name, _)| sides.uplinks.contains(*name));
            for (uplink, route) in by_uplinks {
                let overlaps = |subnet: IpNet| subnet.contains(network) || network.contains(&subnet.addr());
                let mut own = addresses.iter().filter(|(name, it)| *name == uplink && overlaps(it.address));
                // An exit site serves the Internet, which is behind its uplinks.
                let is_shared = if is_internet(*network) {
                    true
                } else if others.is_empty() {
                    route.origin != RouteOrigin::Autoconfigured || own.next().is_some()
                } else {
                    own.any(|(_, it)| it.is_permanent)
                };
                sides.shared.extend(is_shared.then(|| uplink.clone()));
            }
        }
        sides
    }

    /// Updates the classification after the host's routes have changed.
    pub fn updated(&self, gateway: &GatewayPlan, host: &Host) -> Self {
        let defaults = host.routes.iter().filter(|it| is_default(it)).flat_map(|route| egresses(route, gateway, host));
        let present: BTreeSet<_> = host.interfaces.values().collect();
        let uplinks: Interfaces =
            self.uplinks.difference(&self.demoted).filter(|it| present.contains(it)).chain(defaults).cloned().collect();
        // An inside or shared interface that has become an uplink counts as shared.
        let mut shared: Interfaces =
            self.shared.union(&self.inside).filter(|it| uplinks.contains(*it)).cloned().collect();
        let mut inside = Interfaces::new();
        for network in &gateway.served {
            let routes = routes_to(*network, host).filter(|route| route.origin != RouteOrigin::Autoconfigured);
            let candidates = routes.flat_map(|route| egresses(route, gateway, host).map(move |name| (name, route)));
            let candidates = candidates.filter(|(name, _)| !uplinks.contains(*name));
            // An uplink's DHCP server could withhold the default route, and lease an address in the network.
            let (leased, fixed): (Vec<_>, Vec<_>) =
                candidates.partition(|(name, _)| has_only_leases(name, *network, host));
            for (name, route) in if fixed.is_empty() { leased } else { fixed } {
                let side = if network.contains(&route.prefix) || is_on_link(route) { &mut inside } else { &mut shared };
                side.insert(name.clone());
            }
        }
        let demoted = &(&self.demoted | &self.inside) & &uplinks;
        Self { shared: &shared - &inside, inside, uplinks, demoted, ..self.clone() }
    }
}

/// Warnings, each with a hint, about traffic that the guard blocks and the host's routes suggest is wanted.
pub fn problems(gateway: &GatewayPlan, host: &Host) -> Vec<String> {
    let (zones, sides) = (Zones::of(gateway), &gateway.sides);
    let leads_inside =
        |name: &String| sides.inside.contains(name) || sides.shared.contains(name) || *name == gateway.device;
    let is_reached = |network: IpNet| {
        let mut interfaces = routes_to(network, host).flat_map(|route| route.kind.interfaces());
        interfaces.any(|index| host.interfaces.get(&index).is_some_and(leads_inside))
    };
    let unreached = gateway.served.iter().filter(|network| {
        gateway.inside.is_empty() && zones.of_prefix(**network) == Some(Zone::Served) && !is_reached(**network)
    });
    let unreached = unreached.map(|network| {
        format!("no inside interface leads to {network}; give it a route, or list its interface in [guard] `inside`")
    });
    let routed: IpTable<()> = gateway.all_routed().collect();
    let is_to_remote = |route: &&KernelRoute| {
        routed.covers(route.prefix) && zones.of_prefix(route.prefix) == Some(Zone::Remote) && gateway.adds_routes
    };
    let conflicts =
        main_routes(host).filter(is_to_remote).filter(|route| route.metric == 0 || !routed.contains(route.prefix));
    let conflicts = conflicts.filter_map(|route| {
        let (prefix, interface) = (route.prefix, egresses(route, gateway, host).next()?);
        Some(format!(
            "{prefix} goes by Waybill and the host routes it by {interface}, so it is unreachable; \
             list the prefix in [guard] `except`, or remove that route"
        ))
    });
    let demoted = sides.demoted.difference(&gateway.inside).map(|name| {
        format!("{name} has got a default route, so it is no longer inside; remove that route, or list it in [guard] `inside`")
    });
    let absent = gateway.inside.iter().filter(|name| host.interfaces.values().all(|present| present != *name));
    let absent = absent.map(|name| format!("[guard] `inside` lists {name}, and there is no such interface now"));
    unreached.chain(demoted).chain(absent).chain(conflicts).take(MAX_PROBLEMS).collect()
}

#[cfg(test)]
mod tests {
    use waybill_linux::netlink::{InterfaceIndex, KernelAddress, KernelHop};

    use super::*;

    const UPLINK: InterfaceIndex = InterfaceIndex(2);
    const LAN: InterfaceIndex = InterfaceIndex(3);

    fn office() -> (GatewayPlan, Host) {
        let prefixes = |text: &str| [text.parse().unwrap()].into();
        let gateway = GatewayPlan {
            served: prefixes("10.3.0.0/16"),
            routed: prefixes("10.0.0.0/8"),
            adds_routes: true,
            ..GatewayPlan::default()
        };
        let mut host = Host { interfaces: [(UPLINK, "eth0".into()), (LAN, "lan".into())].into(), ..Host::default() };
        add_route(&mut host, "0.0.0.0/0", UPLINK, RouteOrigin::Autoconfigured);
        (gateway, host)
    }

    fn add_route(host: &mut Host, prefix: &str, interface: InterfaceIndex, origin: RouteOrigin) {
        let hops = vec![KernelHop { interface, gateway: Some([192, 0, 2, 1].into()) }];
        let kind = RouteKind::Unicast { hops, mtu: None };
        host.routes.push(KernelRoute {
            table: Table::MAIN,
            origin,
            prefix: prefix.parse().unwrap(),
            metric: 0,
            source: None,
            kind,
        });
    }

    fn add_address(host: &mut Host, address: &str, interface: InterfaceIndex, is_permanent: bool) {
        let (address, kind): (IpNet, _) = (address.parse().unwrap(), RouteKind::device(interface, 1500));
        host.addresses.push(KernelAddress { interface, address, is_permanent });
        let (table, origin) = (Table::MAIN, RouteOrigin::Static);
        host.routes.push(KernelRoute { table, origin, prefix: address.trunc(), metric: 0, source: None, kind });
    }

    fn names(sides: &InterfaceRoles) -> [Vec<&str>; 2] {
        [&sides.inside, &sides.shared].map(|names| names.iter().map(String::as_str).collect())
    }

    #[test]
    fn a_lease_on_the_uplink_does_not_make_it_inside() {
        let (gateway, mut host) = office();
        add_address(&mut host, "10.3.1.1/24", LAN, true);
        let before = InterfaceRoles::detect(&gateway, &host);
        add_address(&mut host, "10.3.2.7/24", UPLINK, false);
        add_route(&mut host, "10.3.1.0/25", UPLINK, RouteOrigin::Static);
        assert_eq!(names(&InterfaceRoles::detect(&gateway, &host)), [vec!["lan"], vec![]]);
        host.routes.retain(|route| !is_default(route) && route.kind.interfaces().all(|it| it != LAN));
        assert_eq!(names(&before.updated(&gateway, &host)), [Vec::<&str>::new(), vec![]]);
    }

    #[test]
    fn a_leased_link_without_a_default_route_is_inside_only_if_no_other_is() {
        let (gateway, mut host) = office();
        host.routes.clear();
        add_address(&mut host, "10.3.2.7/24", UPLINK, false);
        assert_eq!(names(&InterfaceRoles::detect(&gateway, &host)), [vec!["eth0"], vec![]]);
        add_address(&mut host, "10.3.1.1/24", LAN, true);
        assert_eq!(names(&InterfaceRoles::detect(&gateway, &host)), [vec!["lan"], vec![]]);
    }

    #[test]
    fn a_lan_with_a_default_route_is_shared_for_as_long_as_it_has_it() {
        let (mut gateway, mut host) = office();
        add_address(&mut host, "10.3.1.1/24", LAN, true);
        let before = InterfaceRoles::detect(&gateway, &host);
        add_route(&mut host, "::/0", LAN, RouteOrigin::Autoconfigured);
        gateway.sides = before.updated(&gateway, &host).updated(&gateway, &host);
        assert_eq!(names(&gateway.sides), [vec![], vec!["lan"]]);
        assert!(problems(&gateway, &host)[0].starts_with("lan has got a default route"));
        host.routes.pop();
        assert_eq!(gateway.sides.updated(&gateway, &host), before);
    }

    #[test]
    fn a_host_with_one_link_shares_it() {
        let (gateway, mut host) = office();
        add_route(&mut host, "10.3.1.0/25", UPLINK, RouteOrigin::Autoconfigured);
        assert_eq!(names(&InterfaceRoles::detect(&gateway, &host)), [Vec::<&str>::new(), vec![]]);
        add_address(&mut host, "10.3.2.7/24", UPLINK, false);
        let sides = InterfaceRoles::detect(&gateway, &host);
        assert_eq!(names(&sides), [vec![], vec!["eth0"]]);
        assert_eq!(sides.updated(&gateway, &host), sides);
    }

    #[test]
    fn a_link_with_a_wider_route_is_shared_until_it_gets_one_of_the_network() {
        let (gateway, mut host) = office();
        add_route(&mut host, "10.2.0.0/15", LAN, RouteOrigin::RoutingDaemon);
        let sides = InterfaceRoles::detect(&gateway, &host);
        assert_eq!(names(&sides), [vec![], vec!["lan"]]);
        add_route(&mut host, "10.3.4.0/24", LAN, RouteOrigin::RoutingDaemon);
        assert_eq!(names(&sides.updated(&gateway, &host)), [vec!["lan"], vec![]]);
    }

    #[test]
    fn a_leased_subnet_in_a_remote_prefix_is_a_problem_and_a_permanent_one_is_not() {
        let (mut gateway, mut host) = office();
        add_address(&mut host, "10.3.1.1/24", LAN, true);
        add_address(&mut host, "10.8.0.1/24", LAN, true);
        add_address(&mut host, "10.9.0.7/24", UPLINK, false);
        gateway.sides = InterfaceRoles::detect(&gateway, &host);
        let problems = problems(&gateway, &host);
        assert!(problems.len() == 1 && problems[0].starts_with("10.9.0.0/24 goes by Waybill"), "{problems:?}");
    }
}
