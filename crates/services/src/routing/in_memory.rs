//! The services behind a worker whose ports are in memory, for `bench getpath` and the tests.

use std::sync::Arc;

use anyhow::Result;
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_config::routing::RoutingConfig;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::{Key, random};
use waybill_dataplane::offline::OfflineWorker;
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::control_state::ControlState;
use waybill_icing::control::binding::Trust;
use waybill_icing::policy::{Policy, VnodeEntry};
use waybill_icing::relationship::Relationship;
use waybill_icing::terms::{Style, TransitTerms};
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Arena;
use waybill_store::Store;
use waybill_store::settings::StoreConfig;
use waybill_wire::path::{RealmId, VnodePrefix};
use waybill_wire::port::{PortId, PortSet};

use crate::icing::endpoint::Setup;

pub const CLIENT_PORT: PortId = PortId::from_index(1);
pub const PATH_PORT: PortId = PortId::from_index(2);

pub fn terms(own: RealmId, neighbors: &[RealmId]) -> Arc<TransitTerms> {
    let neighbors = neighbors.iter().map(|realm| (*realm, Relationship::Mutual)).collect();
    Arc::new(TransitTerms {
        own,
        style: Style::Sirp,
        policy: Default::default(),
        neighbors,
        revoked: Default::default(),
        asks_program: false,
    })
}

/// The client's port carries only its requests: no certificate has that link.
pub fn server_config(secret: &RealmSecret, neighbors: [RealmId; 2]) -> RouterConfig {
    let ports = [(CLIENT_PORT, "client"), (PATH_PORT, "path")].into_iter().zip(neighbors);
    let ports = ports.map(|((id, name), neighbor)| PortConfig::new(id, name, Some(neighbor), None)).collect();
    let (mut policy, all): (_, PortSet) = (Policy::default(), PortId::all().collect());
    policy.allow(VnodePrefix::ROOT, VnodeEntry::between(all, all));
    let terms = terms(secret.id(), &neighbors);
    let mut config = RouterConfig::transit(secret.clone(), Key::generate(), ports, policy);
    config.pipeline.workers = 1;
    config.routing = Some(RoutingConfig {
        style: terms.style,
        policy: None,
        trust: Trust::default(),
        chains: Vec::new(),
        neighbors: terms.neighbors.clone(),
        hosts: Default::default(),
        host_addresses: Vec::new(),
        packets_per_second: 1_000_000,
        seals: true,
        has_vnode_keys: true,
        reservations: None,
        consent_program: None,
    });
    config
}

/// Its store has no file left.
pub fn set_up(config: RouterConfig) -> Result<(OfflineWorker, Setup, Store)> {
    let path = std::env::temp_dir().join(format!("waybill-bench-{}.redb", hex::encode(random::<8>())));
    let (own, store_config) = (config.realm.id(), StoreConfig { path, realm: None, etcd: None });
    let store = Store::open(&store_config, own)?;
    std::fs::remove_file(&store_config.path)?;
    let terms = config.routing.as_ref().map(|routing| Arc::new(routing.terms(own, Default::default())));
    let router = Router::start(Arc::new(config), Arena::new(DEFAULT_MTU, 8192)?)?;
    let router = router.with_control_state(ControlState { terms, ..ControlState::default() });
    let mut worker = OfflineWorker::new(&router, 0);
    worker.set_control_state(&router);
    let links = vec![(CLIENT_PORT, DEFAULT_MTU), (PATH_PORT, DEFAULT_MTU)];
    Ok((worker, Setup { router, links }, store))
}
