//! Runs RBF's services beside the workers.
//!
//! The store's verdicts on certifiers are taken up here, so that a revocation reaches the workers however busy the services are.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tracing::info;
use waybill_admin::rule_services::RuleServicesStatus;
use waybill_config::router::RouterConfig;
use waybill_crypto::signature::PublicKey;
use waybill_dataplane::router::Router;
use waybill_rbf::certifiers::Verdicts;
use waybill_rbf::services::registry::{Records, VERDICTS};
use waybill_services::rbf::sockets::Sockets;
use waybill_services::rbf::{Divert, Services, Setup, StoredRecords};
use waybill_store::{Contents, Store};

use super::ports::Ports;
use super::store::OpenStore;

/// Those of this configuration's authority.
pub fn verdicts_in(config: &RouterConfig, store: Option<&OpenStore>) -> Verdicts {
    let authority = config.rule_services.as_ref().and_then(|services| services.authority);
    let read = |(authority, open): (PublicKey, &OpenStore)| {
        <dyn Records>::verdicts(&StoredRecords(open.store.watch().borrow().clone()), authority)
    };
    authority.zip(store).map(read).unwrap_or_default()
}

/// Gives the workers the verdicts that a store has.
pub fn apply_verdicts(router: &Router, store: Option<&OpenStore>) {
    let (old, new) = (router.tables.verdicts.load_full(), verdicts_in(&router.config, store));
    if *old != new {
        new.trusted
            .iter()
            .filter(|key| !old.trusted.contains(key) && !new.revoked.contains(key))
            .for_each(|key| info!("the certifier {key} is trusted"));
        new.revoked
            .iter()
            .filter(|key| !old.revoked.contains(key))
            .for_each(|key| info!("the certifier {key} is revoked"));
        router.tables.set_verdicts(&router.config, Arc::new(new));
    }
}

/// With its sockets open, if the router has any of the services.
pub fn setup_for(router: &Arc<Router>, running: Option<&RuleServices>) -> Result<Option<Setup>> {
    let Some(config) = router.config.rule_services.clone() else { return Ok(None) };
    let old = running.map(|running| running.services.setup.borrow().sockets.clone()).unwrap_or_default();
    Ok(Some(Setup { sockets: Sockets::open(&config, &old)?, router: Arc::clone(router), config }))
}

pub struct RuleServices {
    pub services: Services,
    store: OpenStore,
    contents: watch::Receiver<Arc<Contents>>,
    /// The contents when the verdicts were last read.
    seen: Arc<Contents>,
}

impl RuleServices {
    pub fn start(setup: Setup, store: &OpenStore) -> Result<Self> {
        let services = Services::start(setup, Store::clone(&store.store)).context("cannot start the rule services")?;
        Ok(Self { services, store: store.clone(), contents: store.store.watch(), seen: Arc::default() })
    }

    /// Returns when the store has changed, or with a request to divert packets.
    pub async fn event(&mut self) -> Option<Divert> {
        tokio::select! {
            Ok(()) = self.contents.changed() => None,
            Some(divert) = self.services.diversions.recv() => Some(divert),
            else => std::future::pending().await,
        }
    }

    /// Tells the workers of new verdicts, and the services of those and of any change in the router.
    pub fn sync(&mut self, ports: &Ports) {
        let (router, contents) = (ports.router(), self.contents.borrow_and_update().clone());
        let has_changed = !Arc::ptr_eq(&contents, &self.seen)
            && !contents.under(VERDICTS.prefix).eq(self.seen.under(VERDICTS.prefix));
        self.seen = contents;
        if has_changed {
            apply_verdicts(router, Some(&self.store));
        }
        self.services.setup.send_if_modified(|setup| {
            !Arc::ptr_eq(&std::mem::replace(&mut setup.router, Arc::clone(router)), router) || has_changed
        });
    }

    /// For when the gateway has been given a rule.
    pub fn notify_of_given_rule(&self) {
        self.services.setup.send_modify(|_| {});
    }

    pub fn status(&self) -> RuleServicesStatus {
        RuleServicesStatus { store: self.store.store.status(), ..self.services.status() }
    }
}
