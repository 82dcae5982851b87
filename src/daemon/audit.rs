//! Keeps the audit thread in step with the configuration, and reads its records for other sites.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tracing::warn;
use waybill_admin::audit::Flushed;
use waybill_audit::evidence::{self, Reader};
use waybill_linux::threads;
use waybill_network::records::rejection::Rejection;
use waybill_network::sync::message::Nonce;
use waybill_network::sync::{GatherRequest, MAX_EVIDENCE_LEN};
use waybill_services::audit::{AuditService, AuditSetup};

use super::Daemon;

/// How often the guard's counters are read for the records.
pub const GUARD_INTERVAL: Duration = Duration::from_secs(30);

/// Another site's session, and the items for it.
pub type Gathered = (Nonce, Result<Vec<u8>, Rejection>);

impl Daemon {
    /// Call it when the configuration has changed, and before and after a network's records do.
    pub(super) fn sync_audit(&mut self) {
        let router = Arc::clone(self.ports.router());
        self.audit.take_if(|it| {
            router.config.audit.as_ref().is_none_or(|new| new.directory != it.setup.borrow().config.directory)
        });
        let Some(config) = router.config.audit.clone() else { return };
        let policies =
            self.network.as_ref().map(|it| Arc::clone(&it.service.wanted.borrow().policies)).unwrap_or_default();
        let names = router.config.realm_names().into_iter().map(|(realm, name)| (realm, name.into())).collect();
        let guard = self.ports.guard.status().into_iter().flat_map(|it| it.stopped).collect();
        let setup = AuditSetup { config, secret: router.config.realm.secret().clone(), names, policies, guard };
        match &self.audit {
            Some(running) => drop(running.setup.send_replace(setup)),
            None => {
                let started = AuditService::start(setup, Arc::clone(&router.flow_tallies));
                self.audit = started.inspect_err(|error| warn!("cannot start the audit thread: {error}")).ok();
            }
        }
    }

    /// The archive is read on a thread of its own, one request at a time.
    pub(super) fn gather(&self, request: &GatherRequest) -> impl Future<Output = Gathered> + use<> {
        let network = self.network.as_ref().map(|network| network.id());
        let (&GatherRequest { session, receiver, span }, flush) =
            (request, self.audit.as_ref().map(AuditService::flush));
        let items = async move {
            let flushed = flush?.await.ok()?.ok().and_then(|it| serde_json::from_value::<Flushed>(it).ok())?;
            let (reader, (done, items)) = (Reader::Receiver(network?, receiver), oneshot::channel());
            let read = move || done.send(evidence::items(&flushed.directory, span, &reader, MAX_EVIDENCE_LEN)).is_ok();
            threads::spawn("evidence", read).ok()?;
            Some(items.await.ok()?.or(Err(Rejection::Full)))
        };
        async move { (session, items.await.unwrap_or(Err(Rejection::Unaudited))) }
    }
}
