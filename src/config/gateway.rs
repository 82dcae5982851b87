//! The gateway's part of a configuration: which prefixes take which paths.

use std::collections::HashMap;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;

use super::error::FileError;
use super::keys::KeyFiles;
use super::router::{MTU_RANGE, RouterConfig};
use super::schema::{GatewayTable, HopTable, RouteTable, RouterFile};
use super::source::{Fault, Source};
use super::values;
use crate::base::ip_table::IpTable;
use crate::base::port::{PortId, PortSet};
use crate::base::suggest::suggest;
use crate::crypto::Key;
use crate::crypto::consent::PrefixKey;
use crate::icing::realm::RuleId;
use crate::icing::sender::KeyedHop;
use crate::icing::session::{KeyedPath, MAX_CONSENT_LIFETIME, MIN_CONSENT_LIFETIME};
use crate::wire::icing::Form;
use crate::wire::path::{MAX_HOPS, RealmId, Vnode, VnodePrefix};

const DEFAULT_INTERFACE: &str = "waybill0";
const DEFAULT_CONSENT_SECONDS: usize = 3600;
const MAX_HOP_ENTRIES: usize = 4096;
const MAX_ROUTE_ENTRIES: usize = 4096;

pub struct GatewayPath {
    pub keyed: KeyedPath,
    /// The names of the hops after this realm.
    pub names: Vec<String>,
    pub prefixes: Vec<IpNet>,
    /// The ports to hop 1 that this realm's vnode allows.
    pub egress: PortSet,
    /// The least MTU along it, where the configuration knows better than the first link.
    pub mtu: Option<usize>,
}

impl GatewayPath {
    pub fn last_realm(&self) -> Option<RealmId> {
        self.keyed.hops.last().map(|hop| hop.realm)
    }

    pub fn header_len(&self, form: Form) -> usize {
        form.header_len(self.keyed.hops.len())
    }
}

pub struct GatewayConfig {
    pub interface: String,
    pub addresses: Vec<IpNet>,
    /// The networks behind this host.
    pub serves: Vec<IpNet>,
    pub add_routes: bool,
    pub consent_lifetime: Duration,
    /// The destinations that it delivers to.
    pub served: IpTable<()>,
    /// No two have the same hops, or two senders would share a path ID.
    pub paths: Vec<GatewayPath>,
    /// The place in `paths` for each destination.
    pub routes: IpTable<usize>,
}

impl GatewayConfig {
    pub(super) fn check(
        keys: &mut KeyFiles<'_>,
        file: &RouterFile,
        router: &RouterConfig,
    ) -> Result<Option<Self>, FileError> {
        let source = keys.source;
        source.limit("[[hop]] entries", &file.hop, MAX_HOP_ENTRIES)?;
        source.limit("[[route]] entries", &file.route, MAX_ROUTE_ENTRIES)?;
        let hops = check_hops(keys, &file.hop)?;
        let Some(table) = &file.gateway else {
            let fault = Fault::new("a route needs a gateway", "add [gateway], with this host's addresses");
            return file.route.first().map_or(Ok(None), |route| Err(source.error(route, fault)));
        };
        let mut gateway = Self::without_routes(source, table, router)?;
        let vnode = check_vnode(source, table.get_ref().vnode.as_ref())?;
        let key = router.realm.root_key.vnode_key(vnode).expect("the root prefix holds every vnode");
        let mut builder = PathBuilder {
            source,
            router,
            own_hop: KeyedHop { realm: router.realm.id, vnode, key },
            rule: router.realm.policy.rule(vnode),
            hops,
            provenance: HashMap::new(),
        };
        let mut places = HashMap::new();
        for route in file.route.iter().map(Spanned::get_ref) {
            let path = builder.build(route)?;
            let hop_ids: Vec<_> = path.keyed.hops.iter().map(|hop| (hop.realm, hop.vnode)).collect();
            let place = *places.entry(hop_ids).or_insert(gateway.paths.len());
            match gateway.paths.get_mut(place) {
                Some(same) => same.mtu = same.mtu.into_iter().chain(path.mtu).min(),
                None => gateway.paths.push(path),
            }
            gateway.add_prefixes(source, route, place)?;
        }
        Ok(Some(gateway))
    }

    fn without_routes(
        source: &Source,
        spanned: &Spanned<GatewayTable>,
        router: &RouterConfig,
    ) -> Result<Self, FileError> {
        let table = spanned.get_ref();
        let interface = table.interface.as_ref().map(|name| source.check(name, |name| values::interface_name(name)));
        let interface = interface.transpose()?.unwrap_or_else(|| DEFAULT_INTERFACE.into());
        if let Some(port) = router.ports.iter().find(|port| port.interface == interface) {
            let problem = format!("port {:?} has interface {interface:?} already", port.name);
            return Err(source.error(spanned, Fault::new(problem, "name a new interface, which the gateway will make")));
        }
        if table.addresses.is_empty() && table.serves.is_empty() {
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
            consent_lifetime: Duration::from_secs(seconds.unwrap_or(DEFAULT_CONSENT_SECONDS) as u64),
            served,
            paths: Vec::new(),
            routes: IpTable::default(),
        })
    }

    fn add_prefixes(&mut self, source: &Source, route: &RouteTable, place: usize) -> Result<(), FileError> {
        if route.to.get_ref().is_empty() {
            return Err(source
                .error(&route.to, Fault::new("the route leads to no prefix", "list one, as in [\"10.2.0.0/16\"]")));
        }
        for text in route.to.get_ref() {
            let prefix = source.check(text, |text| values::ip_prefix(text))?;
            if self.routes.insert(prefix, place).is_some() {
                return Err(source.error(text, Fault::new(format!("{prefix} has a route already"), "keep only one")));
            }
            self.paths[place].prefixes.push(prefix);
        }
        Ok(())
    }
}

fn check_vnode(source: &Source, number: Option<&Spanned<i64>>) -> Result<Vnode, FileError> {
    Ok(Vnode(source.number("vnode", number, 0..=u32::MAX as usize)?.unwrap_or(0) as u32))
}

fn check_hops<'a>(
    keys: &mut KeyFiles<'_>,
    tables: &'a [Spanned<HopTable>],
) -> Result<HashMap<&'a str, KeyedHop>, FileError> {
    let source = keys.source;
    let mut hops = HashMap::new();
    for spanned in tables {
        let table = spanned.get_ref();
        let realm = source.check(&table.realm, |id| values::realm_id(id))?;
        let vnode = check_vnode(source, table.vnode.as_ref())?;
        let prefix = table.key_prefix.as_ref().map(|prefix| source.check(prefix, |text| values::vnode_prefix(text)));
        let prefix = prefix.transpose()?.unwrap_or(VnodePrefix::ROOT);
        let key = PrefixKey::new(prefix, keys.delegated_key(&table.key_file)?).vnode_key(vnode).ok_or_else(|| {
            let problem = format!("the key of {prefix} does not cover vnode {}", vnode.0);
            source.error(spanned, Fault::new(problem, format!("use a vnode inside it, such as {}", prefix.first().0)))
        })?;
        let name = table.name.get_ref().as_str();
        if hops.insert(name, KeyedHop { realm, vnode, key }).is_some() {
            return Err(source.error(&table.name, Fault::new(format!("two hops are named {name:?}"), "rename one")));
        }
    }
    Ok(hops)
}

struct PathBuilder<'a> {
    source: &'a Source,
    router: &'a RouterConfig,
    own_hop: KeyedHop,
    rule: Option<RuleId>,
    hops: HashMap<&'a str, KeyedHop>,
    /// One ECDH for each realm, however many paths name it.
    provenance: HashMap<RealmId, Key>,
}

impl PathBuilder<'_> {
    fn build(&mut self, route: &RouteTable) -> Result<GatewayPath, FileError> {
        let (source, names) = (self.source, route.path.get_ref());
        source.limit("hops after this realm", names, MAX_HOPS - 1)?;
        let mut hops = vec![self.own_hop.clone()];
        for name in names {
            hops.push(source.check(name, |name| self.hop(name))?);
        }
        let mtu = source.number("mtu", route.mtu.as_ref(), MTU_RANGE)?;
        let egress = source.check(&route.path, |_| self.egress(&hops, mtu))?;
        let agree = |realm| self.router.secret.provenance_key(realm).expect("realm IDs are checked as they are read");
        let provenance =
            hops.iter().map(|hop| self.provenance.entry(hop.realm).or_insert_with(|| agree(hop.realm)).clone());
        let keyed = KeyedPath { provenance: provenance.collect(), hops };
        let names = names.iter().map(|name| name.get_ref().clone()).collect();
        Ok(GatewayPath { keyed, names, prefixes: Vec::new(), egress, mtu })
    }

    fn hop(&self, name: &str) -> Result<KeyedHop, Fault> {
        self.hops.get(name).cloned().ok_or_else(|| {
            let mut known: Vec<_> = self.hops.keys().copied().collect();
            known.sort_unstable();
            Fault::new(format!("there is no [[hop]] named {name:?}"), suggest(name, known))
        })
    }

    fn egress(&self, hops: &[KeyedHop], mtu: Option<usize>) -> Result<PortSet, Fault> {
        let realm = &self.router.realm;
        let mend = "list the hops after this realm, from a port's neighbor to the destination";
        let next = hops.get(1).ok_or_else(|| Fault::new("the path is empty", mend))?;
        let ports: Vec<_> = self.router.ports.iter().filter(|port| port.neighbor == Some(next.realm)).collect();
        let first =
            ports.first().ok_or_else(|| Fault::new("the path's first hop is not the neighbor on any port", mend))?;
        let is_allowed = |port| realm.policy.choose(self.rule, PortId::LOCAL, PortSet::only(port)).is_ok();
        let allowed: Vec<_> = ports.iter().filter(|port| is_allowed(port.id)).collect();
        if allowed.is_empty() {
            let problem = format!("the gateway's vnode {} may not send to port {:?}", self.own_hop.vnode.0, first.name);
            return Err(Fault::new(
                problem,
                format!("give it a [[vnode]] with from = [\"local\"] and to = [{:?}]", first.name),
            ));
        }
        let full_len = Form::Full.header_len(hops.len());
        if let Some(mtu) = allowed.iter().filter_map(|port| port.mtu).chain(mtu).find(|&mtu| mtu < full_len) {
            let problem = format!("a path of {} hops needs {full_len} bytes, and the MTU is {mtu}", hops.len());
            return Err(Fault::new(problem, "shorten the path, or raise the MTU of every link on it"));
        }
        Ok(allowed.iter().map(|port| port.id).collect())
    }
}
