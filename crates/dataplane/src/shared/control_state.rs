//! What the control plane adds to a configuration while the router runs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use waybill_icing::sealing::Readers;

use ipnet::IpNet;
use waybill_config::gateway::{GatewayConfig, GatewayPath, Origin, Route};
use waybill_crypto::consent::PrefixKey;
use waybill_icing::realm::Realm;
use waybill_icing::session::KeyedPath;
use waybill_icing::terms::{Style, TransitTerms};
use waybill_multipath::spray::WeightedChoice;
use waybill_wire::icmp::Problem;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortList;

use super::handles::Realms;
use super::own_paths::PathState;

#[derive(Clone, Default)]
pub struct ControlState {
    pub terms: Option<Arc<TransitTerms>>,
    /// The realm's shared keys, which take the place of the configuration's.
    pub vnode_keys: Option<Vec<PrefixKey>>,
    pub findings: Arc<FoundRoutes>,
}

#[derive(Clone)]
pub struct FoundPath {
    pub keyed: KeyedPath,
    pub state: Arc<PathState>,
}

/// One with no path and no problem only names the realm that owns the prefixes.
#[derive(Default)]
pub struct FoundRoute {
    pub prefixes: Vec<IpNet>,
    pub owner: Option<RealmId>,
    pub paths: Vec<FoundPath>,
    /// Whether flows may be pinned to other paths than these. A route with its own `via` or `avoid` allows none.
    pub takes_pinned_paths: bool,
    pub is_ranked: bool,
    pub split: Option<Arc<WeightedChoice>>,
    pub problem: Option<Problem>,
}

#[derive(Default)]
pub struct FoundRoutes {
    /// Of two routes for one prefix, the earlier is used.
    pub routes: Vec<FoundRoute>,
    /// The paths for handles and for return requests, by their last realm.
    pub pinned_paths: HashMap<RealmId, Vec<FoundPath>>,
    /// Those for which there is no consent.
    pub refused_paths: HashSet<Realms>,
    /// These three fields are what a host's realm has assigned it.
    pub addresses: Vec<IpNet>,
    pub reach: Vec<IpNet>,
    pub style: Option<Style>,
}

impl FoundRoutes {
    /// The gateway with these routes after its own, and the state of each path that they add.
    pub fn added_to(&self, configured: &GatewayConfig, realm: &Realm) -> (GatewayConfig, Vec<Arc<PathState>>) {
        let (mut gateway, mut states) = (configured.clone(), Vec::new());
        gateway.addresses.extend(&self.addresses);
        self.addresses.iter().for_each(|address| _ = gateway.served.insert(address.addr().into(), ()));
        gateway.add_reach(&self.reach);
        let (fixed, mut places) = (gateway.routes.clone(), HashMap::new());
        let mut place_of = |gateway: &mut GatewayConfig, FoundPath { keyed, state }: &FoundPath| {
            // Routes that share a path must share its place, and so its counter.
            *places.entry(Arc::as_ptr(state)).or_insert_with(|| {
                let (rule, egress) =
                    (realm.policy.rule(keyed.hops[0].vnode), realm.ports_to(keyed.hops[1].realm).into());
                let (keyed, readers, names) = (keyed.clone(), readers_of(keyed, realm), state.names.clone());
                gateway.paths.push(GatewayPath { keyed, names, rule, egress, mtu: None, readers, is_sealed: false });
                states.push(Arc::clone(state));
                gateway.paths.len() - 1
            })
        };
        let mut pinning = Vec::new();
        for found in &self.routes {
            // A configured route wins, and found routes count only within the prefixes that the operator's roots cover.
            let is_free = |prefix: &IpNet| {
                let over = fixed.covering(*prefix).map(|place| &gateway.route_list[*place]);
                let is_taken = |place: &usize| gateway.route_list[*place].origin != Origin::Reach;
                over.is_some_and(|route| route.origin == Origin::Reach)
                    && !gateway.routes.get(*prefix).is_some_and(is_taken)
            };
            let prefixes: Vec<_> = found.prefixes.iter().copied().filter(is_free).collect();
            prefixes.iter().for_each(|prefix| _ = gateway.routes.insert(*prefix, gateway.route_list.len()));
            let paths: Vec<_> = found.paths.iter().map(|path| place_of(&mut gateway, path)).collect();
            let pinned =
                found.owner.and_then(|owner| self.pinned_paths.get(&owner)).filter(|_| found.takes_pinned_paths);
            pinning.extend(pinned.map(|pinned| (gateway.route_list.len(), pinned)));
            let is_sealed = gateway.seals_found(&prefixes);
            paths.iter().for_each(|place| gateway.paths[*place].is_sealed |= is_sealed);
            gateway.route_list.push(Route {
                is_in_handover: false,
                is_ranked: found.is_ranked,
                prefixes,
                paths,
                pinned_paths: Vec::new(),
                split: found.split.clone(),
                owners: found.owner.into_iter().collect(),
                sources: Vec::new(),
                accepted: None,
                origin: found.problem.map_or(Origin::Found, Origin::Refused),
                is_sealed,
            });
        }
        let hop_ids = |path: &KeyedPath| path.hops.iter().map(|hop| (hop.realm, hop.vnode)).collect::<Vec<_>>();
        let usual = gateway.paths.iter().enumerate().filter(|_| !pinning.is_empty());
        let usual: HashMap<_, _> = usual.map(|(place, path)| (hop_ids(&path.keyed), place)).collect();
        for (route, path) in pinning.into_iter().flat_map(|(route, paths)| paths.iter().map(move |it| (route, it))) {
            // Two senders with the same hops would share a path ID.
            let place = usual.get(&hop_ids(&path.keyed)).copied().unwrap_or_else(|| place_of(&mut gateway, path));
            let route = &mut gateway.route_list[route];
            gateway.paths[place].is_sealed |= route.is_sealed;
            route.pinned_paths.extend(Some(place).filter(|place| !route.paths.contains(place)));
        }
        // No forwarder checks what the gateway sends, so a path that the transit policy forbids gets no egress port.
        for path in &mut gateway.paths {
            let hops: Vec<_> = path.keyed.hops.iter().map(|hop| (hop.realm, hop.vnode)).collect();
            if realm.terms.as_ref().is_some_and(|terms| !terms.admits(&hops, 0)) {
                path.egress = PortList::default();
            }
        }
        (gateway, states)
    }
}

/// The last hop, and the realms that the policy names for that destination.
fn readers_of(KeyedPath { hops, .. }: &KeyedPath, realm: &Realm) -> Readers {
    let named = realm.terms.as_ref().zip(hops.last()).map_or(&[][..], |(terms, last)| terms.readers_to(last.realm));
    Readers::of(hops.len(), |hop| named.contains(&hops[hop].realm)).unwrap_or_else(|| Readers::last_only(hops.len()))
}
