//! RBF's services. They share one thread, and reach others through the kernel's sockets, as any program on the host does.

mod caller;
mod desk;
mod dns_client;
mod dns_server;
mod errands;
mod failure;
mod names;
mod office;
mod owner;
pub mod plan;
mod publisher;
mod renewal;
pub mod sockets;
mod stub;
mod upkeep;
mod verdicts;
mod ways_back;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use tokio::sync::{mpsc, oneshot, watch};

use self::office::Office;
use self::sockets::Sockets;
use super::request::RuleRequest;
use super::routing::Outcome;
use super::store::{Contents, Store};
use crate::config::rule_services::RuleServicesConfig;
use crate::io::privileges::{self, Duty};
use crate::pipeline::router::Router;
use crate::protocol::rules::registry::Records;
use crate::telemetry::rule_services::RuleServicesStatus;

const MAX_WAITING_ERRANDS: usize = 64;

/// What the daemon tells the services.
#[derive(Clone)]
pub struct Setup {
    pub router: Arc<Router>,
    pub config: Arc<RuleServicesConfig>,
    pub sockets: Sockets,
}

/// Asks the daemon to bring the gateway the packets for every address that has a rule by name. It has the privilege.
pub type Divert = oneshot::Sender<io::Result<()>>;

/// Dropping this stops the services, and waits for them.
pub struct Services {
    pub setup: watch::Sender<Setup>,
    pub diversions: mpsc::Receiver<Divert>,
    errands: Option<mpsc::Sender<(RuleRequest, Outcome)>>,
    status: watch::Receiver<RuleServicesStatus>,
    thread: Option<JoinHandle<()>>,
}

impl Services {
    pub fn start(setup: Setup, store: Store) -> io::Result<Self> {
        let ((setup, setups), (errands, asked)) = (watch::channel(setup), mpsc::channel(MAX_WAITING_ERRANDS));
        // Until it has looked, it must not seem ready.
        let (report, status) = watch::channel(RuleServicesStatus { lacking: 1, ..Default::default() });
        let (divert, diversions) = mpsc::channel(1);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("rule services".into()).spawn(move || {
            privileges::keep_only(Duty::Packets);
            let office = Office::new(setups.borrow().clone(), store, divert, report);
            tokio::task::LocalSet::new().block_on(&runtime, upkeep::run(office, setups, asked));
        })?;
        Ok(Self { setup, diversions, errands: Some(errands), status, thread: Some(thread) })
    }

    pub fn ask(&self, request: RuleRequest) -> oneshot::Receiver<Result<serde_json::Value, String>> {
        let (reply, outcome) = oneshot::channel();
        if let Some(Err(refused)) = self.errands.as_ref().map(|errands| errands.try_send((request, reply))) {
            let _ = refused.into_inner().1.send(Err("the rule services are busy; try again".into()));
        }
        outcome
    }

    pub fn status(&self) -> RuleServicesStatus {
        self.status.borrow().clone()
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.errands = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl Records for Contents {
    fn value(&self, key: &str) -> Option<&[u8]> {
        self.get(key)
    }

    fn entries<'a>(&'a self, prefix: &'a str) -> Box<dyn Iterator<Item = (&'a str, &'a [u8])> + 'a> {
        Box::new(self.under(prefix))
    }
}
