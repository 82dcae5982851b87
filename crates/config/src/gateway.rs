//! The gateway's part of a configuration: which prefixes take which paths.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use waybill_icing::sealing::Readers;
use waybill_wire::handshake::MAX_READERS;
use waybill_wire::sealed;

use ipnet::IpNet;
use toml::Spanned;
use waybill_crypto::Key;
use waybill_icing::policy::VnodeRuleId;
use waybill_icing::realm::Realm;
use waybill_icing::sender::KeyedHop;
use waybill_icing::session::{KeyedPath, MAX_CONSENT_LIFETIME, MIN_CONSENT_LIFETIME};
use waybill_icing::terms::Style;
use waybill_linux::backend::MTU_RANGE;
use waybill_multipath::spray::WeightedChoice;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_wire::icing::Form;
use waybill_wire::icmp::Problem;
use waybill_wire::ip_table::IpTable;
use waybill_wire::path::{MAX_HOPS, Path, RealmId, Vnode, undated};
use waybill_wire::port::{PortId, PortList, PortSet};
use waybill_wire::suggest::suggest;

use super::route_plan::{MAX_PLANS, RoutePlan};
use super::schema::{GatewayTable, HopTable, RouteTable, RouterFile};
use super::values;
use crate::port::PortConfig;
use crate::routing::RoutingConfig;

const DEFAULT_INTERFACE: &str = "waybill0";
const DEFAULT_CONSENT_SECONDS: usize = 3600;
/// The most prefixes in one route that has no `path`.
const MAX_PLANNED_PREFIXES: usize = 1024;
const MAX_HOP_ENTRIES: usize = 4096;
const MAX_ROUTE_ENTRIES: usize = 4096;
const MAX_BACKUPS: usize = 7;
const MAX_SOURCES: usize = 256;
const MAX_SOURCE_PAIRS: usize = 1 << 16;

#[derive(Clone)]
pub struct GatewayPath {
    pub keyed: KeyedPath,
    /// The names of the hops after this realm.
    pub names: Vec<String>,
    /// The policy rule of this realm's own vnode, at hop 0.
    pub rule: Option<VnodeRuleId>,
    /// The ports to hop 1 that this realm's vnode allows.
    pub egress: PortList,
    /// The path MTU, if the configuration states it. Otherwise the first link's MTU is used.
    pub mtu: Option<usize>,
    pub readers: Readers,
    /// Whether any of its routes is.
    pub is_sealed: bool,
}

impl GatewayPath {
    pub fn header_len(&self, form: Form) -> usize {
        form.header_len(self.keyed.hops.len())
    }

    /// The header, and what sealing adds.
    pub fn overhead(&self, form: Form) -> usize {
        self.header_len(form) + if self.is_sealed { sealed::OVERHEAD } else { 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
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
    /// If there are any, it is only for packets from these, and the packets to them must come back by one of its paths.
    pub sources: Vec<IpNet>,
    /// Indices into `GatewayConfig::paths`, the preferred path first.
    pub paths: Vec<usize>,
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
        self.paths.is_empty() && !matches!(self.origin, Origin::Refused(_))
    }
}

#[derive(Clone)]
pub struct GatewayConfig {
    pub interface: String,
    pub addresses: Vec<IpNet>,
    /// The networks behind this host.
    pub serves: Vec<IpNet>,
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
}

/// The parts of a configuration that the gateway's is checked against.
#[derive(Clone, Copy)]
pub(crate) struct GatewayContext<'a> {
    pub realm: &'a Realm,
    pub ports: &'a [PortConfig],
    pub routing: Option<&'a RoutingConfig>,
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
            add_routes: true,
            seals: true,
            consent_lifetime: Duration::from_secs(DEFAULT_CONSENT_SECONDS as u64),
            served: IpTable::default(),
            paths: Vec::new(),
            route_list: Vec::new(),
            routes: IpTable::default(),
            by_source: Vec::new(),
            plans: Vec::new(),
        }
    }

    pub(super) fn check(
        keys: &mut KeyFiles<'_>,
        file: &RouterFile,
        router: GatewayContext<'_>,
    ) -> Result<Option<Self>, FileError> {
        let source = keys.source;
        source.limit("[[hop]] entries", &file.hop, MAX_HOP_ENTRIES)?;
        source.limit("[[route]] entries", &file.route, MAX_ROUTE_ENTRIES)?;
        let hops = check_hops(keys, &file.hop)?;
        let Some(table) = &file.gateway else {
            let fault = Fault::new("a route needs a gateway", "add [gateway], with this host's addresses");
            return file.route.first().map_or(Ok(None), |route| Err(source.error(route, fault)));
        };
        let mut gateway = Self::without_routes(source, table, router, file.groups.is_some())?;
        let vnode = check_vnode(source, table.get_ref().vnode.as_ref())?;
        let mut builder = PathBuilder {
            source,
            router,
            own_hop: KeyedHop::delegated(router.realm.id(), vnode, router.realm.vnode_key(vnode)),
            rule: router.realm.policy.rule(vnode),
            hops,
            provenance: HashMap::new(),
        };
        let (mut indices, mut restricted) = (HashMap::new(), Vec::new());
        for (spanned, route) in file.route.iter().map(|spanned| (spanned, spanned.get_ref())) {
            let Some(first) = &route.path else {
                let fault = || Fault::new("`from` is for a route with a `path`", "add the path, or remove `from`");
                source.optional(&route.from, |_| Err::<(), _>(fault()))?;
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
            for names in std::iter::once(first).chain(&route.backups) {
                let path = builder.build(names, source.number("mtu", route.mtu.as_ref(), MTU_RANGE)?)?;
                owners.extend(
                    path.names
                        .last()
                        .and_then(|name| builder.hops.get(&name[..]))
                        .into_iter()
                        .flat_map(|it| &it.identities),
                );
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
            gateway.route_list.push(Route {
                prefixes,
                sources,
                paths,
                split: None,
                owners,
                origin: Origin::Configured,
                is_sealed,
            });
        }
        gateway.index_by_source(source, &restricted)?;
        router.routing.iter().for_each(|routing| gateway.add_reach(&routing.reach()));
        let planned: Vec<_> = file.route.iter().filter(|route| route.get_ref().path.is_none()).collect();
        if let Some(extra) = planned.get(MAX_PLANS) {
            return Err(source
                .error(extra, Fault::new("there are too many routes with no path", format!("keep to {MAX_PLANS}"))));
        }
        let mut taken = HashSet::new();
        planned.into_iter().try_for_each(|route| gateway.add_plan(source, route, router, &mut taken))?;
        Ok(Some(gateway))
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
                self.route_list.push(Route {
                    prefixes: vec![prefix],
                    sources: Vec::new(),
                    paths: Vec::new(),
                    split: None,
                    owners: Vec::new(),
                    origin: Origin::Reach,
                    is_sealed: self.seals,
                });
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

    /// Whether a packet that came by this path may be for the route's `sources`.
    #[inline]
    pub fn is_way_back(&self, route: &Route, path: Path<'_>) -> bool {
        let between = |place: &usize| self.paths[*place].keyed.hops.iter().skip(1).rev().skip(1).map(|hop| hop.realm);
        route.paths.iter().any(|place| between(place).eq(path.realms().take(path.0.len() - 1).skip(1)))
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
        has_guests: bool,
    ) -> Result<Self, FileError> {
        let table = spanned.get_ref();
        let interface = table.interface.as_ref().map(|name| source.check(name, |name| values::interface_name(name)));
        let interface = interface.transpose()?.unwrap_or_else(|| DEFAULT_INTERFACE.into());
        if let Some(port) = router.ports.iter().find(|port| port.interface() == Some(&interface)) {
            let problem = format!("port {:?} has interface {interface:?} already", port.name);
            return Err(source.error(spanned, Fault::new(problem, "name a new interface, which the gateway will make")));
        }
        if table.addresses.is_empty() && table.serves.is_empty() && !router.is_joining_host() && !has_guests {
            let mend = "add addresses = [\"…\"] for this host, or serves = [\"…\"] for a network behind it";
            return Err(source.error(spanned, Fault::new("the gateway would deliver to no address", mend)));
        }
        let addresses = source.check_all(&table.addresses, values::ip_address)?;
        let serves = source.check_all(&table.serves, values::ip_prefix)?;
        let served = addresses.iter().map(|address| address.addr().into()).chain(serves.iter().copied()).collect();
        let range = MIN_CONSENT_LIFETIME.as_secs() as usize..=MAX_CONSENT_LIFETIME.as_secs() as usize;
        let seconds = source.number("consent_seconds", table.consent_seconds.as_ref(), range)?;
        Ok(Self {
            interface,
            addresses,
            serves,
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

fn check_vnode(source: &Source, number: Option<&Spanned<i64>>) -> Result<Vnode, FileError> {
    Ok(Vnode(source.number("vnode", number, 0..=u32::MAX as usize)?.unwrap_or(0) as u32))
}

struct NamedHop {
    keyed: KeyedHop,
    /// All the IDs of its realm.
    identities: Vec<RealmId>,
    reads: bool,
}

/// The `[[hop]]` entries by name.
type Hops<'a> = HashMap<&'a str, NamedHop>;

fn check_hops<'a>(keys: &mut KeyFiles<'_>, tables: &'a [Spanned<HopTable>]) -> Result<Hops<'a>, FileError> {
    let source = keys.source;
    let mut hops = HashMap::new();
    for spanned in tables {
        let table = spanned.get_ref();
        let identities = source.check(&table.realm, values::identities)?;
        let prefix = table.key_prefix.as_ref().map(|prefix| source.check(prefix, |text| values::vnode_prefix(text)));
        let key = keys.delegated_key(&table.key_file, prefix.transpose()?)?;
        let prefix = key.prefix();
        let vnode = table.vnode.as_ref().map_or(Ok(prefix.first()), |number| check_vnode(source, Some(number)))?;
        let key = key.vnode_key(vnode).ok_or_else(|| {
            let problem = format!("the key of {prefix} does not cover vnode {}", vnode.0);
            source.error(spanned, Fault::new(problem, format!("use a vnode inside it, such as {}", prefix.first().0)))
        })?;
        let name = table.name.get_ref().as_str();
        let keyed = KeyedHop::delegated(identities[0], vnode, key);
        if hops.insert(name, NamedHop { keyed, identities, reads: table.reads }).is_some() {
            return Err(source.error(&table.name, Fault::new(format!("two hops are named {name:?}"), "rename one")));
        }
    }
    Ok(hops)
}

struct PathBuilder<'a> {
    source: &'a Source,
    router: GatewayContext<'a>,
    own_hop: KeyedHop,
    rule: Option<VnodeRuleId>,
    hops: Hops<'a>,
    /// Caches provenance keys, so that each realm costs one ECDH however many paths name it.
    provenance: HashMap<RealmId, Key>,
}

impl PathBuilder<'_> {
    fn build(&mut self, list: &List, mtu: Option<usize>) -> Result<GatewayPath, FileError> {
        let (source, names) = (self.source, list.get_ref());
        source.limit("hops after this realm", names, MAX_HOPS - 1)?;
        let mut hops = vec![self.own_hop.clone()];
        for name in names {
            hops.push(source.check(name, |name| self.hop(name))?);
        }
        let egress = source.check(list, |_| self.egress(&hops, mtu))?;
        let readers =
            Readers::of(hops.len(), |hop| self.hops[&names[hop - 1].get_ref()[..]].reads).ok_or_else(|| {
                let problem = format!("the path has more than {MAX_READERS} readers, with its last hop");
                source.error(list, Fault::new(problem, "remove `reads` from hops that run no function"))
            })?;
        let agree =
            |realm| self.router.realm.secret().provenance_key(realm).expect("realm IDs are checked as they are read");
        let provenance =
            hops.iter().map(|hop| self.provenance.entry(hop.realm).or_insert_with(|| agree(hop.realm)).clone());
        let keyed = KeyedPath { provenance: provenance.collect(), hops };
        let names = names.iter().map(|name| name.get_ref().clone()).collect();
        Ok(GatewayPath { keyed, names, rule: self.rule, egress, mtu, readers, is_sealed: false })
    }

    fn hop(&self, name: &str) -> Result<KeyedHop, Fault> {
        self.hops.get(name).map(|hop| hop.keyed.clone()).ok_or_else(|| {
            let mut known: Vec<_> = self.hops.keys().copied().collect();
            known.sort_unstable();
            Fault::new(format!("there is no [[hop]] named {name:?}"), suggest(name, known))
        })
    }

    fn egress(&self, hops: &[KeyedHop], mtu: Option<usize>) -> Result<PortList, Fault> {
        let realm = self.router.realm;
        let mend = "list the hops after this realm, from a port's neighbor to the destination";
        let next = hops.get(1).ok_or_else(|| Fault::new("the path is empty", mend))?;
        let ports: Vec<_> = self.router.ports.iter().filter(|port| port.neighbor.contains(&next.realm)).collect();
        let first =
            ports.first().ok_or_else(|| Fault::new("the path's first hop is not the neighbor on any port", mend))?;
        let path = undated(hops.iter().map(|hop| (hop.realm, hop.vnode)));
        let exits = realm.policy.exits(self.rule, Path(&path), 0, PortId::LOCAL);
        let allowed: Vec<_> = ports.iter().filter(|port| exits.contains(port.id)).collect();
        if allowed.is_empty() {
            let problem = format!("the gateway's vnode {} may not send to port {:?}", self.own_hop.vnode.0, first.name);
            return Err(Fault::new(
                problem,
                format!(
                    "give it a [[vnode]] with from = [\"local\"] and to = [{:?}], which does not avoid this path",
                    first.name
                ),
            ));
        }
        let full_len = Form::Full.header_len(hops.len());
        if let Some(mtu) = allowed.iter().filter_map(|port| port.mtu).chain(mtu).find(|&mtu| mtu < full_len) {
            let problem = format!("a path of {} hops needs {full_len} bytes, and the MTU is {mtu}", hops.len());
            return Err(Fault::new(problem, "shorten the path, or raise the MTU of every link on it"));
        }
        Ok(allowed.iter().map(|port| port.id).collect::<PortSet>().into())
    }
}
