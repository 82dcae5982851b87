//! The guard's routes, and the policy routing that sends packets that need an RBF rule to the gateway.
//!
//! Each route to the gateway's device has an unreachable route of higher metric, which takes over when the device is
//! gone. Routes for RBF are not in the main table, because that must keep the real routes to the same addresses.

use std::collections::{HashMap, HashSet};
use std::io;

use ipnet::IpNet;
use waybill_linux::netlink::{InterfaceIndex, KernelRoute, Netlink, PolicyRule, RouteKey, RouteKind, Selector, Table};
use waybill_linux::nftables::{self, Chain, Family, Field, Hook, Rule, Set};

use super::host::Host;
use super::plan::GatewayPlan;
use super::reserved::{
    BY_DESTINATION, BY_SOURCE, has_guard_metric, is_guard_unreachable, is_rule_table, owner_of_underlay,
    unreachable_metric,
};
use super::underlay;
use super::zones::{Zone, Zones};

const PRIORITY: u32 = 3499;
/// The kernel tries policy rules one by one, so sources beyond this number share one rule that matches a mark.
const MAX_SOURCE_RULES: usize = 8;
const MARK: u32 = 34997;
/// After the chains in which other programs usually set marks.
const MARK_PRIORITY: i32 = -120;
const DEVICE_METRIC: u32 = 1024;

/// The gateway's device, while it is up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Device {
    pub index: InterfaceIndex,
    /// The longest IPv4 and IPv6 packets that have room for their rules.
    pub rule_mtus: [usize; 2],
}

#[derive(Default)]
pub struct Routing {
    routes: HashMap<RouteKey, RouteKind>,
    rules: HashSet<PolicyRule>,
}

fn default_prefixes() -> [IpNet; 2] {
    [IpNet::V4(Default::default()), IpNet::V6(Default::default())]
}

fn routes_rbf(gateway: &GatewayPlan) -> bool {
    gateway.adds_routes && gateway.rules.is_some()
}

/// Splits the sources into those that get their own policy rule and those that are marked. The gateway's addresses come
/// first, because a local packet can be marked only after it has found some route.
fn split_sources(gateway: &GatewayPlan) -> (Vec<IpNet>, Vec<IpNet>) {
    let mut sources = IpNet::aggregate(&gateway.rule_sources().collect());
    sources.sort_by_key(|prefix| gateway.addresses.range(prefix.network()..=prefix.broadcast()).next().is_none());
    let rest = sources.split_off(sources.len().min(MAX_SOURCE_RULES));
    (sources, rest)
}

/// A table that marks packets from sources without their own policy rule. It ends with the daemon.
pub fn marking_table(gateway: &GatewayPlan) -> Option<nftables::Table> {
    let marked = Some(split_sources(gateway).1).filter(|marked| routes_rbf(gateway) && !marked.is_empty())?;
    let ranges = Zones::of(&GatewayPlan::default()).ranges_of(marked.into_iter());
    let sets = Family::ALL.map(|family| Set::of_addresses("marked", family, &ranges));
    let rules: Vec<_> = sets.iter().map(|set| Rule::any().in_set(Field::Source, set).set_mark(MARK)).collect();
    let chain = |name: &str, hook| Chain { name: name.into(), hook: Some((hook, MARK_PRIORITY)), rules: rules.clone() };
    Some(nftables::Table {
        name: format!("waybill-{}", gateway.device),
        has_owner: true,
        chains: vec![chain("prerouting", Hook::Prerouting), chain("output", Hook::Reroute)],
        sets: sets.into(),
        ..nftables::Table::default()
    })
}

impl GatewayPlan {
    pub fn copy_underlay_routes(&mut self, host: &Host) {
        (self.underlay, self.exceptions) = (underlay::routes(self, host), underlay::exceptions(self, host));
    }

    /// At a start, keeps the destinations that the previous daemon found by name: those installed but not recorded.
    pub fn keep_resolved_destinations(&mut self, host: &Host, recorded: Option<&Self>) {
        if let Some((rules, recorded)) = self.rules.as_mut().zip(recorded.and_then(|it| it.rules.as_ref())) {
            let routes = host.routes.iter().filter(|it| it.table == BY_DESTINATION && is_guard_unreachable(it));
            rules.found_earlier = routes.map(|it| it.prefix).filter(|it| !recorded.destinations.contains(it)).collect();
        }
    }
}

impl Routing {
    /// The routing that a plan needs. If `is_up` is false it has no unreachable routes, so it ends with the device.
    pub fn desired(gateway: &GatewayPlan, device: Option<Device>, is_up: bool) -> Self {
        let (mut routing, zones) = (Self::default(), Zones::of(gateway));
        let metric = unreachable_metric(&gateway.device);
        let mut add =
            |table, prefix: IpNet, metric, kind| _ = routing.routes.insert(RouteKey { table, prefix, metric }, kind);
        let is_remote = |prefix: &IpNet| is_up && zones.of_prefix(*prefix) == Some(Zone::Remote);
        if gateway.adds_routes {
            gateway.all_routed().filter(is_remote).for_each(|it| add(Table::MAIN, it, metric, RouteKind::Unreachable));
        }
        if gateway.adds_routes && (is_up || device.is_some()) {
            gateway.exceptions.iter().for_each(|(prefix, kind)| add(Table::MAIN, *prefix, metric, kind.clone()));
        }
        if device.is_some() && !gateway.own_udp_ports.is_empty() {
            gateway.underlay.iter().for_each(|(key, kind)| add(key.table, key.prefix, key.metric, kind.clone()));
            routing.rules.extend(underlay::rules(gateway));
        }
        if !routes_rbf(gateway) {
            return routing;
        }
        let destinations: Vec<_> = gateway.rule_destinations().collect();
        let diverted = default_prefixes().map(|all| (BY_SOURCE, all)).into_iter();
        for (table, prefix) in diverted.chain(destinations.iter().map(|prefix| (BY_DESTINATION, *prefix))) {
            if let Some(Device { index, rule_mtus }) = device {
                let mtu = rule_mtus[usize::from(prefix.addr().is_ipv6())];
                add(table, prefix, DEVICE_METRIC, RouteKind::device(index, mtu));
            }
            if is_up && (table == BY_SOURCE || !gateway.is_excepted(prefix)) {
                add(table, prefix, metric, RouteKind::Unreachable);
            }
        }
        for table in [BY_SOURCE, BY_DESTINATION] {
            // A handle must have one route whatever its source, or the kernel would learn its MTU for another.
            let networks = gateway.served.iter().chain(&gateway.handles);
            networks.for_each(|network| add(table, *network, DEVICE_METRIC, RouteKind::Throw));
        }
        let (sources, marked) = split_sources(gateway);
        let marks = marked.iter().map(|prefix| Selector::Mark { mark: MARK, is_ipv6: prefix.addr().is_ipv6() });
        let by_source = sources.into_iter().map(Selector::From).chain(marks).map(|selector| (selector, BY_SOURCE));
        let families =
            default_prefixes().into_iter().filter(|all| destinations.iter().any(|prefix| all.contains(prefix)));
        let selectors = by_source.chain(families.map(|all| (Selector::From(all), BY_DESTINATION)));
        routing.rules.extend(selectors.map(|(selector, table)| PolicyRule {
            priority: PRIORITY,
            selector,
            table,
            suppressed_group: None,
        }));
        routing
    }

    /// The installed routing of the guards whose metrics pass `is_ours`. A host has only one pair of RBF tables. They
    /// are included if they hold a route of those guards, or if `gateway` needs them.
    pub fn installed(host: &Host, is_ours: impl Fn(u32) -> bool, gateway: Option<&GatewayPlan>) -> Self {
        let is_own = |route: &KernelRoute| has_guard_metric(route) && is_ours(route.metric);
        let has_tables =
            gateway.is_some_and(routes_rbf) || host.routes.iter().any(|it| is_rule_table(it.table) && is_own(it));
        let is_own_table =
            |table: Table| has_tables && is_rule_table(table) || owner_of_underlay(table.0).is_some_and(&is_ours);
        let routes = host.routes.iter().filter(|it| is_own(it) || is_own_table(it.table));
        let routes =
            routes.map(|it| (RouteKey { table: it.table, prefix: it.prefix, metric: it.metric }, it.kind.clone()));
        let rules = host.rules.iter().filter(|rule| is_own_table(rule.suppressed_group.map_or(rule.table, Table)));
        Self { routes: routes.collect(), rules: rules.copied().collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.rules.is_empty()
    }

    /// How many of its routes, and of its rules, `other` lacks. A copy of a host's route goes with its interface.
    pub fn missing_from(&self, other: &Self) -> [usize; 2] {
        let is_copy = |key: &RouteKey, kind: &RouteKind| {
            owner_of_underlay(key.table.0).is_some() || key.table == Table::MAIN && *kind != RouteKind::Unreachable
        };
        let routes = self.routes.iter().filter(|(key, kind)| !is_copy(key, kind));
        let routes = routes.filter(|(key, kind)| other.routes.get(key) != Some(kind));
        [routes.count(), self.rules.difference(&other.rules).count()]
    }

    /// Adds before it removes, so that nothing that stays is ever missing. `self` is what the kernel has.
    pub fn change_to(&mut self, desired: &Self, netlink: &mut Netlink) -> io::Result<()> {
        for (key, kind) in &desired.routes {
            if self.routes.get(key) != Some(kind)
                && was_applied(netlink.set_persistent_route(*key, kind), key.prefix.addr().is_ipv6())?
            {
                self.routes.insert(*key, kind.clone());
            }
        }
        for rule in &desired.rules - &self.rules {
            self.rules.extend(was_applied(netlink.add_policy_rule(rule), rule.is_ipv6())?.then_some(rule));
        }
        // Errors are ignored, since another program may have removed the entry already.
        self.rules.extract_if(|rule| !desired.rules.contains(rule)).for_each(|it| _ = netlink.remove_policy_rule(it));
        let stale = self.routes.extract_if(|key, _| !desired.routes.contains_key(key));
        stale.for_each(|(key, _)| _ = netlink.remove_route_by_key(key));
        Ok(())
    }
}

/// Whether the kernel made the change. A failure because IPv6 is off or the device has gone is not an error.
fn was_applied(outcome: io::Result<()>, is_ipv6: bool) -> io::Result<bool> {
    match outcome.as_ref().map_err(io::Error::raw_os_error) {
        Ok(()) => Ok(true),
        Err(Some(libc::EACCES | libc::EOPNOTSUPP | libc::EAFNOSUPPORT | libc::EINVAL)) if is_ipv6 => Ok(false),
        Err(Some(libc::ENETDOWN | libc::ENODEV | libc::ENETUNREACH | libc::EHOSTUNREACH)) => Ok(false),
        Err(_) => outcome.map(|()| false),
    }
}
