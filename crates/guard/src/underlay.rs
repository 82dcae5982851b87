//! Keeps the router's own datagrams out of its gateway, so that a route may cover a peer. So too the prefixes in `except`.
//!
//! Two policy rules select the datagrams by their source ports. The first takes the main table's answer unless that is
//! the gateway's device. The second leads to a table with copies of the wider routes, such as the default one. Once the
//! device is gone, the first finds the guard's unreachable route, so neither is a way round the guard.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use ipnet::IpNet;
use waybill_linux::netlink::{KernelRoute, PolicyRule, RouteKey, RouteKind, Selector, Table};

use super::host::Host;
use super::plan::{GatewayPlan, Prefixes};
use super::reserved::{has_guard_metric, underlay_number, unreachable_metric};

/// Just before the main table's rule, so that the host's own rules still come first.
const PRIORITY: u32 = 32_764;

/// Whether the route is at least as wide as one of the prefixes.
pub fn covers_any(route: &KernelRoute, prefixes: &Prefixes) -> bool {
    prefixes.range(route.prefix..).next().is_some_and(|prefix| route.prefix.contains(prefix))
}

/// The main table's routes that are neither the gateway's nor a guard's, each with its first next hop alone.
fn host_routes<'a>(
    gateway: &'a GatewayPlan,
    host: &'a Host,
) -> impl DoubleEndedIterator<Item = (&'a KernelRoute, RouteKind)> {
    host.routes.iter().filter(|it| it.table == Table::MAIN && !has_guard_metric(it)).filter_map(|route| {
        let RouteKind::Unicast { hops, .. } = &route.kind else { return None };
        let hop = hops.first().filter(|hop| host.interfaces.get(&hop.interface) != Some(&gateway.device))?;
        Some((route, RouteKind::Unicast { hops: vec![*hop], mtu: None }))
    })
}

/// For each prefix in `except` that a wider route would take to the gateway: a copy of the route that the host has for it.
pub fn exceptions(gateway: &GatewayPlan, host: &Host) -> Vec<(IpNet, RouteKind)> {
    let exception = |except: &IpNet| {
        let routed = gateway.all_routed().filter(|it| it.contains(except)).max_by_key(IpNet::prefix_len)?;
        let own = host_routes(gateway, host).filter(|(route, _)| route.prefix.contains(except));
        let (route, kind) = own.min_by_key(|(route, _)| (Reverse(route.prefix.prefix_len()), route.metric))?;
        // A route into a served network would make the uplink seem to lead there.
        let is_served = gateway.served.iter().any(|it| it.contains(except) || except.contains(it));
        (routed != *except && route.prefix.contains(&routed) && !is_served).then_some((*except, kind))
    };
    gateway.except.iter().filter_map(exception).collect()
}

/// The routes of the gateway's underlay table.
pub fn routes(gateway: &GatewayPlan, host: &Host) -> Vec<(RouteKey, RouteKind)> {
    let (table, routed) = (Table(underlay_number(&gateway.device)), gateway.all_routed().collect());
    let wider = host_routes(gateway, host).filter(|(route, _)| covers_any(route, &routed));
    let copies = wider.map(|(route, kind)| (RouteKey { table, prefix: route.prefix, metric: route.metric }, kind));
    let metric = unreachable_metric(&gateway.device);
    let otherwise = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
    let otherwise = otherwise.map(|prefix| (RouteKey { table, prefix, metric }, RouteKind::Unreachable));
    // Of routes with the same key the kernel uses the first, and here the last counts.
    copies.rev().chain(otherwise).collect()
}

pub fn rules(gateway: &GatewayPlan) -> impl Iterator<Item = PolicyRule> {
    let number = underlay_number(&gateway.device);
    let selectors = ranges(&gateway.own_udp_ports).into_iter();
    let selectors =
        selectors.flat_map(|[first, last]| [false, true].map(|is_ipv6| Selector::OwnUdp { first, last, is_ipv6 }));
    let rules = selectors.flat_map(move |selector| {
        [
            PolicyRule { priority: PRIORITY, selector, table: Table::MAIN, suppressed_group: Some(number) },
            PolicyRule { priority: PRIORITY + 1, selector, table: Table(number), suppressed_group: None },
        ]
    });
    // The reverse-path filter finds those rules for the answers only if the kernel reads their ports. It does that once any
    // rule for forwarded packets names a protocol (`fib_rule_requires_fldissect`). This one comes too late to decide a route.
    let (priority, suppressed_group) = (PRIORITY + 4, Some(number));
    rules.chain([PolicyRule { priority, selector: Selector::Udp, table: Table::MAIN, suppressed_group }])
}

/// The first and last of each run of ports. The kernel takes no range with 65535 in it.
fn ranges(ports: &BTreeSet<u16>) -> Vec<[u16; 2]> {
    let ports = Vec::from_iter(ports.range(..u16::MAX).copied());
    ports.chunk_by(|one, next| one + 1 == *next).map(|run| [run[0], run[run.len() - 1]]).collect()
}
