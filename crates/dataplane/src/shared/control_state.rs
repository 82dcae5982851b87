//! What the control plane adds to a configuration while the router runs.

use std::collections::HashMap;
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
    pub split: Option<Arc<WeightedChoice>>,
    pub problem: Option<Problem>,
}

#[derive(Default)]
pub struct FoundRoutes {
    /// Of two routes for one prefix, the earlier is used.
    pub routes: Vec<FoundRoute>,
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
            // Routes that share a path must share its place, and so its counter.
            let place = |FoundPath { keyed, state }: &FoundPath| {
                *places.entry(Arc::as_ptr(state)).or_insert_with(|| {
                    let (rule, egress) =
                        (realm.policy.rule(keyed.hops[0].vnode), realm.ports_to(keyed.hops[1].realm).into());
                    let names = state.names.clone();
                    let (keyed, readers) = (keyed.clone(), readers_of(keyed, realm));
                    gateway.paths.push(GatewayPath {
                        keyed,
                        names,
                        rule,
                        egress,
                        mtu: None,
                        readers,
                        is_sealed: false,
                    });
                    states.push(Arc::clone(state));
                    gateway.paths.len() - 1
                })
            };
            let paths: Vec<_> = found.paths.iter().map(place).collect();
            let is_sealed = gateway.seals_found(&prefixes);
            paths.iter().for_each(|place| gateway.paths[*place].is_sealed |= is_sealed);
            gateway.route_list.push(Route {
                is_in_handover: false,
                prefixes,
                paths,
                split: found.split.clone(),
                owners: found.owner.into_iter().collect(),
                sources: Vec::new(),
                accepted: None,
                origin: found.problem.map_or(Origin::Found, Origin::Refused),
                is_sealed,
            });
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
