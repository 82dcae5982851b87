//! RBF's services. They share one thread, and reach others through the kernel's sockets, as any program on the host does.

mod caller;
mod commands;
mod context;
mod dns_client;
mod dns_server;
mod event_loop;
mod failure;
mod handler;
mod names;
mod owner;
pub mod plan;
mod publisher;
mod renewal;
mod return_rules;
pub mod sockets;
mod stub;
#[cfg(test)]
mod tests;
mod verdicts;

use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};
use waybill_admin::request::RuleRequest;
use waybill_admin::rule_services::RuleServicesStatus;
use waybill_dataplane::router::Router;
use waybill_linux::privileges::ThreadRole;
use waybill_rbf::services::registry::Records;
use waybill_rbf::services::settings::RuleServicesConfig;
use waybill_store::{Contents, Store};

use self::context::Context;
use self::event_loop::RuleServices;
use self::sockets::Sockets;
use super::service::{ReplyReceiver, ServiceThread};

/// What the daemon tells the services.
#[derive(Clone)]
pub struct Setup {
    pub router: Arc<Router>,
    pub config: Arc<RuleServicesConfig>,
    pub sockets: Sockets,
}

/// Asks the daemon to route every address that has a rule by name to the gateway. This thread lacks the privilege.
pub type Divert = oneshot::Sender<io::Result<()>>;

/// Dropping this stops the services, and waits for them.
pub struct Services {
    service: ServiceThread<RuleRequest>,
    pub setup: watch::Sender<Setup>,
    pub diversions: mpsc::Receiver<Divert>,
    status: watch::Receiver<RuleServicesStatus>,
}

impl Services {
    pub fn start(setup: Setup, store: Store) -> io::Result<Self> {
        let ((setup, setups), (divert, diversions)) = (watch::channel(setup), mpsc::channel(1));
        // The daemon must not seem ready before the first real status.
        let (report, status) = watch::channel(RuleServicesStatus { lacking: 1, ..Default::default() });
        let service = ServiceThread::start("rule services", ThreadRole::RuleServices, async move |asked| {
            let context = Context::new(setups.borrow().clone(), store, report);
            RuleServices::new(context, divert).run(setups, asked).await;
        })?;
        Ok(Self { service, setup, diversions, status })
    }

    pub fn ask(&self, request: RuleRequest) -> ReplyReceiver {
        self.service.ask(request)
    }

    pub fn status(&self) -> RuleServicesStatus {
        self.status.borrow().clone()
    }
}

/// The store's contents at one moment, as the rule services read them.
pub struct StoredRecords(pub Arc<Contents>);

impl Records for StoredRecords {
    fn value(&self, key: &str) -> Option<&[u8]> {
        self.0.get(key)
    }

    fn entries<'a>(&'a self, prefix: &'a str) -> Box<dyn Iterator<Item = (&'a str, &'a [u8])> + 'a> {
        Box::new(self.0.under(prefix))
    }
}
