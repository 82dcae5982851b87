//! The control plane's services. They share one thread, so that no signature ever holds up the control socket.

mod courier;
mod destination;
mod errands;
mod fallback;
mod hosts;
mod plane;
mod registration;
mod reservations;
mod resolver;
mod routes;
mod splits;

use std::sync::Arc;
use std::thread::JoinHandle;

use tokio::sync::{mpsc, oneshot, watch};

pub use self::courier::Courier;
pub use self::errands::Errand;
use self::plane::Plane;
use super::store::Store;
use crate::base::port::PortId;
use crate::io::privileges::{self, Duty};
use crate::pipeline::amendments::Findings;
use crate::pipeline::router::Router;
use crate::telemetry::routing::RoutingStatus;

const MAX_WAITING_ERRANDS: usize = 64;

/// What the daemon tells the services.
#[derive(Clone)]
pub struct Setup {
    /// It has `[routing]`, and terms.
    pub router: Arc<Router>,
    /// The ports whose links are up, each with its MTU.
    pub links: Vec<(PortId, usize)>,
}

impl Setup {
    fn has_same_router(&self, other: &Self) -> bool {
        let (one, two) = (&self.router, &other.router);
        Arc::ptr_eq(&one.config, &two.config) && one.realm.generation == two.realm.generation
    }
}

pub type Outcome = oneshot::Sender<Result<serde_json::Value, String>>;

/// Dropping this stops the services, and waits for them.
pub struct Services {
    setup: watch::Sender<Setup>,
    errands: Option<mpsc::Sender<(Errand, Outcome)>>,
    pub findings: watch::Receiver<Arc<Findings>>,
    status: watch::Receiver<RoutingStatus>,
    thread: Option<JoinHandle<()>>,
}

impl Services {
    pub fn start(setup: Setup, store: Store) -> std::io::Result<Self> {
        let ((setup, setups), (errands, asked)) = (watch::channel(setup), mpsc::channel(MAX_WAITING_ERRANDS));
        let ((publish, findings), (report, status)) =
            (watch::channel(Arc::default()), watch::channel(Default::default()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let thread = std::thread::Builder::new().name("routing".into()).spawn(move || {
            privileges::keep_only(Duty::Packets);
            let plane = Plane::new(setups.borrow().clone(), store, publish);
            tokio::task::LocalSet::new().block_on(&runtime, plane::run(plane, (setups, asked), report));
        })?;
        Ok(Self { setup, errands: Some(errands), findings, status, thread: Some(thread) })
    }

    pub fn update(&self, setup: Setup) {
        self.setup.send_if_modified(|old| {
            let is_news = !old.has_same_router(&setup) || old.links != setup.links;
            *old = setup;
            is_news
        });
    }

    pub fn ask(&self, errand: Errand) -> oneshot::Receiver<Result<serde_json::Value, String>> {
        let (reply, outcome) = oneshot::channel();
        if let Some(Err(refused)) = self.errands.as_ref().map(|errands| errands.try_send((errand, reply))) {
            let _ = refused.into_inner().1.send(Err("the control plane is busy; try again".into()));
        }
        outcome
    }

    pub fn status(&self) -> RoutingStatus {
        self.status.borrow().clone()
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.errands = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}
