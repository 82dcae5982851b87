//! The gateway's part of a configuration: which prefixes take which paths.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use waybill_functions::sites::Sites;
use waybill_icing::realm::Realm;
use waybill_icing::session::{MAX_CONSENT_LIFETIME, MIN_CONSENT_LIFETIME};
use waybill_icing::terms::Style;
use waybill_linux::backend::MTU_RANGE;
use waybill_multipath::spray::WeightedChoice;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_wire::icmp::Problem;
use waybill_wire::ip_table::IpTable;
use waybill_wire::path::RealmId;

use super::accepted::AcceptedPaths;
pub use super::hops::GatewayPath;
use super::hops::{PathBuilder, check_vnode};
use super::programs;
pub use super::programs::DEFAULT_INTERFACE;
use super::route_plan::{MAX_PLANS, RoutePlan};
use super::schema::{GatewayTable, RouteTable, RouterFile};
use super::values;
use crate::port::PortConfig;
use crate::routing::RoutingConfig;

const DEFAULT_CONSENT_SECONDS: usize = 3600;
/// The most prefixes in one route that has no `path`.
const MAX_PLANNED_PREFIXES: usize = 1024;
const MAX_ROUTE_ENTRIES: usize = 4096;
const MAX_BACKUPS: usize = 7;
const MAX_SOURCES: usize = 256;
const MAX_SOURCE_PAIRS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A `[[route]]`. One with no path refuses its packets.
    Configured,
    /// Prefixes from `[[trust]]`, for which the control plane finds paths on demand.
    Reach,
    /// The prefixes of one realm that the control plane knows. Its paths are looked up on demand.
    Found,
    /// A recent lookup found no path, or only some sources have one.
    Refused(Problem),
}

#[derive(Clone)]
pub struct Route {
    pub prefixes: Vec<IpNet>,
    /// If there are any, it is only for packets from these.
    pub sources: Vec<IpNet>,
    /// If set, packets from `prefixes` must come by one of these.
    pub accepted: Option<Arc<AcceptedPaths>>,
    /// Whether its order of paths is about to change, or just has.
    pub is_in_handover: bool,
    /// Whether the policy ranks its found paths. Their order then counts, and not their delay.
    pub is_ranked: bool,
    /// Indices into `GatewayConfig::paths`, the preferred path first.
    pub paths: Vec<usize>,
    /// Further paths to the same realm, which only the flows that are pinned to them take.
    pub pinned_paths: Vec<usize>,
    /// If set, traffic is split over all the paths.
    pub split: Option<Arc<WeightedChoice>>,
    /// The IDs of the realms at which the paths end. They may send from these prefixes.
    pub owners: Vec<RealmId>,
    pub origin: Origin,
    pub is_sealed: bool,
}

impl Route {
    #[inline]
    pub const fn needs_lookup(&self) -> bool {
        self.paths.is_empty() && matches!(self.origin, Origin::Reach | Origin::Found)
    }

    #[inline]
    pub const fn is_refusal(&self) -> bool {
        self.paths.is_empty() && matches!(self.origin, Origin::Configured)
    }

    pub fn all_paths(&self) -> impl Iterator<Item = usize> + Clone {
        self.paths.iter().chain(&self.pinned_paths).copied()
    }

    /// The worker that sends its packets, so that routes with the same path use one packet counter.
    #[inline]
    pub fn worker(&self, workers: usize) -> Option<usize> {
        match self.origin {
            Origin::Configured => self.paths.first().map(|path| path % workers),
            // A found path's index changes as other paths come and go.
            _ => self.owners.first().map(|owner| usize::from(owner.0[0]) % workers),
        }
    }

    pub fn without_paths(prefixes: Vec<IpNet>, origin: Origin, is_sealed: bool) -> Self {
        let (sources, accepted, is_in_handover, is_ranked, paths, pinned_paths, split, owners) = Default::default();
        Self {
            prefixes,
            sources,
            accepted,
            is_in_handover,
            is_ranked,
            paths,
            pinned_paths,
            split,
            owners,
            origin,
            is_sealed,
        }
    }
}

#[derive(Clone)]
pub struct GatewayConfig {
    pub interface: String,
    pub addresses: Vec<IpNet>,
    /// The networks behind this host.
    pub serves: Vec<IpNet>,
    /// Those of the file's `serves` that lie in the guests' network. The kernel has no part in them.
    pub guest_prefixes: Vec<IpNet>,
    pub add_routes: bool,
    /// For routes that do not say.
    pub seals: bool,
    pub consent_lifetime: Duration,
    /// The destinations that the gateway delivers to: `addresses` and `serves`.
    pub served: IpTable<()>,
    /// No two have the same hops, or two senders would share a path ID.
    pub paths: Vec<GatewayPath>,
    pub route_list: Vec<Route>,
    /// Maps each destination to an index into `route_list`.
    pub routes: IpTable<usize>,
    /// For each route there, the routes that take its place for some sources. A missing entry means none.
    pub by_source: Vec<IpTable<usize>>,
    pub plans: Vec<RoutePlan>,
    /// The prefixes from which handles get their addresses. Each has a route that refuses what is for no handle.
    pub handle_pools: Vec<IpNet>,
}

/// The parts of a configuration that the gateway's is checked against.
#[derive(Clone, Copy)]
pub(crate) struct GatewayContext<'a> {
    pub realm: &'a Realm,
    pub ports: &'a [PortConfig],
    pub routing: Option<&'a RoutingConfig>,
    pub sites: &'a Sites,
    pub guests_network: Option<&'a IpTable<()>>,
}

impl GatewayContext<'_> {
    fn is_joining_host(self) -> bool {
        self.routing.is_some_and(|routing| routing.style == Style::Host)
    }
}

/// A prefix as the kernel is given it. A default route goes in as its two halves, so that the host's own stays, and loses.
pub fn kernel_prefixes(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    prefix.subnets(prefix.prefix_len().max(1)).into_iter().flatten()
}

impl GatewayConfig {
    /// A gateway with no address and no route.
    pub fn bare() -> Self {
        Self {
            interface: DEFAULT_INTERFACE.into(),
            addresses: Vec::new(),
            serves: Vec::new(),
            guest_prefixes: Vec::new(),
            add_routes: true,
            seals: true,
            consent_lifetime: Duration::from_secs(DEFAULT_CONSENT_SECONDS as u64),
            served: IpTable::default(),
            paths: Vec::new(),
            route_list: Vec::new(),
            routes: IpTable::default(),
            by_source: Vec::new(),
            plans: Vec::new(),
            handle_pools: Vec::new(),
        }
    }

    pub(super) fn check(
        keys: &mut KeyFiles<'_>,
        file: &RouterFile,
        router: GatewayContext<'_>,
    ) -> Result<Option<Self>, FileError> {
        let source = keys.source;
        source.limit("[[route]] entries", &file.route, MAX_ROUTE_ENTRIES)?;
        let mut builder = PathBuilder::new(keys, file, router.realm, router.ports)?;
        let Some(table) = &file.gateway else {
            let fault = Fault::new("a route needs a gateway", "add [gateway], with this host's addresses");
            return file.route.first().map_or(Ok(None), |route| Err(source.error(route, fault)));
        };
        let mut gateway = Self::without_routes(source, table, router)?;
        builder.set_own_vnode(check_vnode(source, table.get_ref().vnode.as_ref())?);
        let (mut indices, mut restricted) = (HashMap::new(), Vec::new());
        for (spanned, route) in file.route.iter().map(|spanned| (spanned, spanned.get_ref())) {
            if route.refuse {
                restricted.extend(route.from.as_ref().map(|from| (from, gateway.route_list.len())));
                gateway.add_refusal(source, spanned)?;
                continue;
            }
            let Some(first) = &route.path else {
                let fault = || Fault::new("`from` and `accept` are for a route with a `path`", "add the path");
                source.optional(&route.from, |_| Err::<(), _>(fault()))?;
                source.optional(&route.accept, |_| Err::<(), _>(fault()))?;
                continue;
            };
            if route.has_plan_keys() {
                let problem = "a rate is reserved, and a route is split, only on paths that the control plane finds";
                return Err(
                    source.error(spanned, Fault::new(problem, "remove `path`, and steer with `via` or `avoid`"))
                );
            }
            source.limit("backups", &route.backups, MAX_BACKUPS)?;
            let (mut paths, mut owners, is_sealed) = (Vec::new(), Vec::new(), route.seal.unwrap_or(gateway.seals));
            let mut ways_back = Vec::new();
            for names in std::iter::once(first).chain(&route.backups) {
                let path = builder.build(names, source.number("mtu", route.mtu.as_ref(), MTU_RANGE)?)?;
                owners.extend(path.names.last().into_iter().flat_map(|name| builder.identities(name)));
                ways_back.push(builder.way_back(&path));
                let hop_ids: Vec<_> = path.keyed.hops.iter().map(|hop| (hop.realm, hop.vnode)).collect();
                let index = *indices.entry(hop_ids).or_insert(gateway.paths.len());
                match gateway.paths.get_mut(index) {
                    Some(_) if paths.contains(&index) => {
                        return Err(source.error(names, Fault::new("the route has this path already", "keep only one")));
                    }
                    Some(same) if same.readers != path.readers => {
                        let problem = "another route has these realms and vnodes, with other readers";
                        return Err(source.error(names, Fault::new(problem, "give both hops the same `reads`")));
                    }
                    Some(same) => same.mtu = same.mtu.into_iter().chain(path.mtu).min(),
                    None => gateway.paths.push(path),
                }
                gateway.paths[index].is_sealed |= is_sealed;
                paths.push(index);
            }
            let (prefixes, sources) = (gateway.add_prefixes(source, route)?, gateway.check_sources(source, route)?);
            restricted.extend(route.from.as_ref().map(|from| (from, gateway.route_list.len())));
            let accepted = match &route.accept {
                Some(paths) => Some(AcceptedPaths::check(source, paths.get_ref(), router.sites)?),
                None => route.from.as_ref().map(|_| AcceptedPaths(ways_back)),
            };
            gateway.route_list.push(Route {
                prefixes,
                sources,
                accepted: accepted.map(Arc::new),
                is_in_handover: route.handover,
                is_ranked: false,
                paths,
                pinned_paths: Vec::new(),
                split: None,
                owners,
                origin: Origin::Configured,
                is_sealed,
            });
        }
        gateway.index_by_source(source, &restricted)?;
        router.routing.iter().for_each(|routing| gateway.add_reach(&routing.reach()));
        let planned: Vec<_> = file.route.iter().filter(|route| route.get_ref().is_planned()).collect();
        if let Some(extra) = planned.get(MAX_PLANS) {
            return Err(source
                .error(extra, Fault::new("there are too many routes with no path", format!("keep to {MAX_PLANS}"))));
        }
        let mut taken = HashSet::new();
        planned.into_iter().try_for_each(|route| gateway.add_plan(source, route, router, &mut taken))?;
        let used: Vec<_> = gateway.routes.iter().map(|it| it.0).chain(gateway.served.iter().map(|it| it.0)).collect();
        let is_taken = |pool: IpNet| used.iter().copied().find(|prefix| pool.contains(prefix));
        for pool in
            programs::handle_pools(source, &file.programs, &gateway.interface, gateway.families(router), is_taken)?
        {
            gateway.handle_pools.push(pool);
            gateway.routes.insert(pool, gateway.route_list.len());
            gateway.route_list.push(Route::without_paths(vec![pool], Origin::Configured, true));
        }
        Ok(Some(gateway))
    }

    /// Whether its hosts can send IPv4, and IPv6.
    fn families(&self, router: GatewayContext<'_>) -> [bool; 2] {
        let has = |is_ipv4| self.served.iter().any(|(prefix, ())| prefix.addr().is_ipv4() == is_ipv4);
        [true, false].map(|is_ipv4| router.is_joining_host() || has(is_ipv4))
    }

    fn add_refusal(&mut self, source: &Source, spanned: &Spanned<RouteTable>) -> Result<(), FileError> {
        let route = spanned.get_ref();
        let has_paths = route.path.is_some() || !route.backups.is_empty() || route.accept.is_some();
        if has_paths || route.has_plan_keys() {
            return Err(
                source.error(spanned, Fault::new("a route that refuses takes only `to` and `from`", "remove the rest"))
            );
        }
        let (prefixes, sources) = (self.add_prefixes(source, route)?, self.check_sources(source, route)?);
        self.route_list.push(Route { sources, ..Route::without_paths(prefixes, Origin::Configured, true) });
        Ok(())
    }

    fn add_plan(
        &mut self,
        source: &Source,
        route: &Spanned<RouteTable>,
        router: GatewayContext<'_>,
        taken: &mut HashSet<IpNet>,
    ) -> Result<(), FileError> {
        let mut plan = RoutePlan::check(source, route, router.routing)?;
        source.limit("prefixes", route.get_ref().to.get_ref(), MAX_PLANNED_PREFIXES)?;
        for text in route_prefixes(source, &route.get_ref().to)? {
            let prefix = source.check(text, |text| values::ip_prefix(text))?;
            let is_planned = !taken.insert(prefix);
            let origin = self.routes.covering(prefix).map(|index| self.route_list[*index].origin);
            if is_planned || matches!(origin, Some(Origin::Configured | Origin::Refused(_))) {
                return Err(source.error(text, Fault::new(format!("{prefix} has a route already"), "keep only one")));
            } else if origin.is_none() && !router.is_joining_host() {
                let fault = Fault::new(format!("no [[trust]] has {prefix}, so it has no realm"), "add it to one");
                return Err(source.error(text, fault));
            }
            plan.prefixes.push(prefix);
        }
        self.plans.push(plan);
        Ok(())
    }

    /// Adds an on-demand route for each prefix that has no route yet.
    pub fn add_reach(&mut self, prefixes: &[IpNet]) {
        for &prefix in prefixes {
            if !self.routes.contains(prefix) {
                self.routes.insert(prefix, self.route_list.len());
                self.route_list.push(Route::without_paths(vec![prefix], Origin::Reach, self.seals));
            }
        }
    }

    /// Whether a route that the control plane has found for these prefixes is sealed.
    pub fn seals_found(&self, prefixes: &[IpNet]) -> bool {
        let seal_of = |prefix: &IpNet| {
            let covering = self
                .plans
                .iter()
                .filter(|plan| plan.seal.is_some())
                .flat_map(|plan| plan.prefixes.iter().map(|it| (it, plan.seal)));
            covering.filter(|(it, _)| it.contains(prefix)).max_by_key(|(it, _)| it.prefix_len())?.1
        };
        let has_sealed_part = |prefix: &IpNet| {
            self.plans
                .iter()
                .filter(|plan| plan.seal == Some(true))
                .flat_map(|plan| &plan.prefixes)
                .any(|it| prefix.contains(it))
        };
        prefixes.iter().any(|prefix| seal_of(prefix).unwrap_or(self.seals) || has_sealed_part(prefix))
    }

    /// For `replay`, and for benchmarks that have no peer.
    pub fn stop_sealing(&mut self) {
        self.seals = false;
        self.route_list.iter_mut().for_each(|route| route.is_sealed = false);
        self.paths.iter_mut().for_each(|path| path.is_sealed = false);
    }

    /// The prefixes that the kernel is to send to the gateway, each with its route.
    pub fn kernel_routes(&self) -> impl Iterator<Item = (IpNet, &Route)> {
        let is_lasting =
            move |route: &&Route| self.add_routes && matches!(route.origin, Origin::Configured | Origin::Reach);
        let routes = self.route_list.iter().filter(is_lasting);
        routes.flat_map(|route| route.prefixes.iter().copied().flat_map(kernel_prefixes).map(move |it| (it, route)))
    }

    /// The route to an address from sources that have none of their own, and its index in `route_list`.
    #[inline]
    pub fn route_to(&self, address: IpAddr) -> Option<(usize, &Route)> {
        self.routes.find(address).map(|index| (*index, &self.route_list[*index]))
    }

    /// A packet's route. The longest match for the destination comes first, and then that for the source.
    #[inline]
    pub fn route_between(&self, [source, destination]: [IpAddr; 2]) -> Option<(usize, &Route)> {
        let general = self.routes.find(destination)?;
        let index = *self.by_source.get(*general).and_then(|routes| routes.find(source)).unwrap_or(general);
        Some((index, &self.route_list[index]))
    }

    fn check_sources(&self, source: &Source, route: &RouteTable) -> Result<Vec<IpNet>, FileError> {
        let Some(from) = &route.from else { return Ok(Vec::new()) };
        source.limit("prefixes", from.get_ref(), MAX_SOURCES)?;
        source.check(from, |it| {
            it.first().map(drop).ok_or_else(|| Fault::new("`from` is empty", "list a prefix, or remove it"))
        })?;
        source.check_all(from.get_ref(), |text| {
            let prefix = values::ip_prefix(text)?;
            let fault = || {
                Fault::new(format!("the gateway does not serve {prefix}"), "add it to `serves`, or name a part of that")
            };
            self.served.covers(prefix).then_some(prefix).ok_or_else(fault)
        })
    }

    /// Takes the routes that have `from`, each with its index.
    ///
    /// Each of their prefixes gets a general route of its own to hang them on: a copy of the one that it had, or else a
    /// route that refuses all, so that other sources do not fall back to a shorter prefix.
    fn index_by_source(&mut self, source: &Source, restricted: &[(&List, usize)]) -> Result<(), FileError> {
        let (first_copy, mut pairs) = (self.route_list.len(), 0);
        for &(from, index) in restricted {
            let Route { prefixes, sources, .. } = self.route_list[index].clone();
            pairs += prefixes.len() * sources.len();
            if pairs > MAX_SOURCE_PAIRS {
                let problem = format!("the routes with `from` have more than {MAX_SOURCE_PAIRS} pairs of prefixes");
                return Err(source.error(from, Fault::new(problem, "use fewer, and wider, prefixes")));
            }
            for prefix in prefixes {
                let general = self.routes.get(prefix).copied();
                if general.is_none_or(|general| general < first_copy) {
                    let mut copy = self.route_list[general.unwrap_or(index)].clone();
                    if general.is_none() {
                        (copy.paths, copy.origin) = (Vec::new(), Origin::Refused(Problem::Prohibited));
                        copy.accepted = Some(Arc::default());
                    }
                    self.routes.insert(prefix, self.route_list.len());
                    self.route_list.push(Route { prefixes: Vec::new(), ..copy });
                }
                self.by_source.resize_with(self.route_list.len(), IpTable::default);
                let routes = self.routes.get(prefix).map(|general| &mut self.by_source[*general]);
                if let Some(twice) =
                    routes.and_then(|routes| sources.iter().find(|it| routes.insert(**it, index).is_some()))
                {
                    return Err(source
                        .error(from, Fault::new(format!("{twice} has a route to {prefix} already"), "keep only one")));
                }
            }
        }
        Ok(())
    }

    fn without_routes(
        source: &Source,
        spanned: &Spanned<GatewayTable>,
        router: GatewayContext<'_>,
    ) -> Result<Self, FileError> {
        let table = spanned.get_ref();
        let interface = table.interface.as_ref().map(|name| source.check(name, |name| values::interface_name(name)));
        let interface = interface.transpose()?.unwrap_or_else(|| DEFAULT_INTERFACE.into());
        if let Some(port) = router.ports.iter().find(|port| port.interface() == Some(&interface)) {
            let problem = format!("port {:?} has interface {interface:?} already", port.name);
            return Err(source.error(spanned, Fault::new(problem, "name a new interface, which the gateway will make")));
        }
        if table.addresses.is_empty()
            && table.serves.is_empty()
            && !router.is_joining_host()
            && router.guests_network.is_none()
        {
            let mend = "add addresses = [\"…\"] for this host, or serves = [\"…\"] for a network behind it";
            return Err(source.error(spanned, Fault::new("the gateway would deliver to no address", mend)));
        }
        let addresses = source.check_all(&table.addresses, values::ip_address)?;
        let serves = source.check_all(&table.serves, values::ip_prefix)?;
        let served = addresses.iter().map(|address| address.addr().into()).chain(serves.iter().copied()).collect();
        let (guest_prefixes, serves) =
            serves.into_iter().partition(|prefix| router.guests_network.is_some_and(|network| network.covers(*prefix)));
        let range = MIN_CONSENT_LIFETIME.as_secs() as usize..=MAX_CONSENT_LIFETIME.as_secs() as usize;
        let seconds = source.number("consent_seconds", table.consent_seconds.as_ref(), range)?;
        Ok(Self {
            interface,
            addresses,
            serves,
            guest_prefixes,
            add_routes: table.add_routes.unwrap_or(true),
            seals: table.seal.unwrap_or(true),
            consent_lifetime: Duration::from_secs(seconds.unwrap_or(DEFAULT_CONSENT_SECONDS) as u64),
            served,
            ..Self::bare()
        })
    }

    fn add_prefixes(&mut self, source: &Source, route: &RouteTable) -> Result<Vec<IpNet>, FileError> {
        source.check_all(route_prefixes(source, &route.to)?, |text| {
            let prefix = values::ip_prefix(text)?;
            if route.from.is_some() {
                return Ok(prefix);
            }
            let twice = |_| Err(Fault::new(format!("{prefix} has a route already"), "keep only one"));
            self.routes.insert(prefix, self.route_list.len()).map_or(Ok(prefix), twice)
        })
    }
}

fn route_prefixes<'a>(source: &Source, prefixes: &'a List) -> Result<&'a [Text], FileError> {
    let fault = || Fault::new("the route leads to no prefix", "list one, as in [\"10.2.0.0/16\"]");
    Some(&prefixes.get_ref()[..]).filter(|it| !it.is_empty()).ok_or_else(|| source.error(prefixes, fault()))
}
