//! Runs the control plane beside the workers: the store and the clock decide the terms, and the services find paths.
//!
//! The terms are worked out here, so that a revocation reaches the workers however busy the services are.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Interval, MissedTickBehavior};
use tracing::warn;
use waybill_admin::routing::RoutingStatus;
use waybill_config::router::RouterConfig;
use waybill_config::routing::RoutingConfig;
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::control_state::{ControlState, FoundRoutes};
use waybill_icing::consent_policy::{ConsentPolicy, DefaultConsent};
use waybill_icing::terms::TransitTerms;
use waybill_linux::clock;
use waybill_services::icing::endpoint::Setup;
use waybill_services::icing::realm_state;
use waybill_services::routing::Services;
use waybill_store::settings::StoreConfig;
use waybill_store::{Contents, Store};

use super::ports::Ports;
use super::store::OpenStore;

/// How often the policy's times are looked at, and keys that etcd has not taken are offered again.
const INTERVAL: Duration = Duration::from_secs(1);

/// The store, and what has been read from it.
pub struct RealmSettings {
    pub store: Store,
    config: StoreConfig,
    contents: watch::Receiver<Arc<Contents>>,
    policy_text: Option<Vec<u8>>,
    policy: ConsentPolicy,
}

impl RealmSettings {
    pub fn new(config: &RouterConfig, store: Option<&OpenStore>) -> Option<Self> {
        let OpenStore { store, config } = store.filter(|_| config.routing.is_some())?.clone();
        Some(Self { contents: store.watch(), store, config, policy_text: None, policy: ConsentPolicy::default() })
    }

    pub fn control_state(&mut self, router: &Router, findings: Arc<FoundRoutes>) -> ControlState {
        let Some(routing) = &router.config.routing else { return ControlState::default() };
        let contents = self.contents.borrow_and_update().clone();
        self.read_policy(&contents);
        let terms = TransitTerms {
            style: findings.style.filter(|_| router.config.is_joining_host()).unwrap_or(routing.style),
            revoked: realm_state::revocations(&contents),
            ..routing.terms(router.realm.id(), routing.policy.as_ref().unwrap_or(&self.policy).at(clock::now()))
        };
        let is_shared = self.config.etcd.is_some() || !routing.has_vnode_keys;
        let vnode_keys = realm_state::vnode_keys(&contents).filter(|_| is_shared);
        if is_shared && vnode_keys.is_none() && contents.get(realm_state::VNODE_KEYS).is_some() {
            static WARNING: std::sync::Once = std::sync::Once::new();
            WARNING.call_once(|| warn!("only a newer Waybill can read the stored vnode keys; this one uses its own"));
        }
        ControlState { terms: Some(Arc::new(terms)), vnode_keys, findings }
    }

    /// Only a newer Waybill can have stored one that this cannot read, and guessing at it could let anything pass.
    fn read_policy(&mut self, contents: &Contents) {
        let text = contents.get(realm_state::POLICY);
        if text != self.policy_text.as_deref() {
            self.policy_text = text.map(Vec::from);
            self.policy = realm_state::parse_policy(text.unwrap_or_default()).unwrap_or_else(|error| {
                warn!("{error}; until then this forwarder refuses all");
                ConsentPolicy { fallback: DefaultConsent::Refuse, ..ConsentPolicy::default() }
            });
        }
    }

    /// Keys from a file replace the realm's. Those that were made up are taken only if it has none.
    fn offer_keys(&self, config: &RouterConfig, routing: &RoutingConfig) -> JoinHandle<()> {
        let (store, bytes) = (self.store.clone(), realm_state::encode_vnode_keys(&config.realm.vnode_keys));
        let (replaces, is_shared) = (routing.has_vnode_keys, self.config.etcd.is_some());
        tokio::spawn(async move {
            while match (replaces, is_shared) {
                (true, false) => false,
                (true, true) => store.put(realm_state::VNODE_KEYS, &bytes).await.is_err(),
                (false, _) => store.create(realm_state::VNODE_KEYS, &bytes).await.is_err(),
            } {
                tokio::time::sleep(INTERVAL).await;
            }
        })
    }
}

pub struct Routing {
    pub realm_settings: RealmSettings,
    pub services: Services,
    timer: Interval,
    key_offer: Option<JoinHandle<()>>,
}

impl Routing {
    /// The router has the transit terms and keys from the realm's settings already.
    pub fn start(realm_settings: RealmSettings, router: &Arc<Router>) -> Result<Self> {
        let setup = Setup { router: Arc::clone(router), links: Vec::new() };
        let services =
            Services::start(setup, realm_settings.store.clone()).context("cannot start the control plane")?;
        let mut timer = tokio::time::interval(INTERVAL);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Self { realm_settings, services, timer, key_offer: None })
    }

    /// For each configuration, once it is in force.
    pub fn offer_keys(&mut self, config: &RouterConfig) {
        let offer = config.routing.as_ref().map(|routing| self.realm_settings.offer_keys(config, routing));
        std::mem::replace(&mut self.key_offer, offer).into_iter().for_each(|old| old.abort());
    }

    pub fn control_state(&mut self, router: &Router) -> ControlState {
        let findings = self.services.findings.borrow_and_update().clone();
        self.realm_settings.control_state(router, findings)
    }

    /// Returns when the control plane's state may have changed.
    pub async fn changed(&mut self) {
        tokio::select! {
            Ok(()) = self.realm_settings.contents.changed() => {}
            Ok(()) = self.services.findings.changed() => {}
            _ = self.timer.tick() => {}
        }
    }

    pub fn apply(&mut self, ports: &mut Ports) {
        let (old, new) = (&ports.router().control_state, self.control_state(ports.router()));
        if old.terms != new.terms || old.vnode_keys != new.vnode_keys || !Arc::ptr_eq(&old.findings, &new.findings) {
            ports.set_control_state(new);
        }
        self.sync(ports);
    }

    /// Tells the services of any change in the router or its links.
    pub fn sync(&self, ports: &Ports) {
        self.services.update(Setup { router: Arc::clone(ports.router()), links: ports.links() });
    }

    pub fn status(&self, router: &Router) -> RoutingStatus {
        let revocations = router.realm.terms.as_ref().map_or(0, |it| it.revoked.realms.len() + it.revoked.vnodes.len());
        RoutingStatus {
            revocations: revocations as u64,
            store: self.realm_settings.store.status(),
            ..self.services.status()
        }
    }
}

impl Drop for Routing {
    fn drop(&mut self) {
        self.key_offer.iter().for_each(JoinHandle::abort);
    }
}
