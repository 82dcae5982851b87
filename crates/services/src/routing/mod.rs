//! The thread that runs routing, reservations and multipath, so that no signature holds up the admin socket.

mod control_plane;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
pub mod in_memory;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;

use tokio::sync::watch;
use waybill_admin::routing::RoutingStatus;
use waybill_dataplane::shared::control_state::FoundRoutes;
use waybill_linux::privileges::ThreadRole;
use waybill_store::Store;

use self::control_plane::ControlPlane;
pub use self::control_plane::RoutingCommand;
use crate::icing::endpoint::Setup;
use crate::service::{ReplyReceiver, ServiceClient, ServiceThread};

/// Dropping this stops the services, and waits for them.
pub struct Services {
    service: ServiceThread<RoutingCommand>,
    setup: watch::Sender<Setup>,
    pub findings: watch::Receiver<Arc<FoundRoutes>>,
    status: watch::Receiver<RoutingStatus>,
}

impl Services {
    pub fn start(setup: Setup, store: Store) -> std::io::Result<Self> {
        let (setup, setups) = watch::channel(setup);
        let ((publish, findings), (report, status)) =
            (watch::channel(Arc::default()), watch::channel(Default::default()));
        let service = ServiceThread::start("routing", ThreadRole::Packets, async move |asked| {
            let control_plane = ControlPlane::new(setups.borrow().clone(), store, publish);
            control_plane.run(setups, asked, report).await;
        })?;
        Ok(Self { service, setup, findings, status })
    }

    pub fn update(&self, setup: Setup) {
        self.setup.send_if_modified(|old| {
            let has_changed = !old.has_same_router(&setup) || old.links != setup.links;
            *old = setup;
            has_changed
        });
    }

    pub fn ask(&self, command: RoutingCommand) -> ReplyReceiver {
        self.service.ask(command)
    }

    pub fn client(&self) -> ServiceClient<RoutingCommand> {
        self.service.client()
    }

    pub fn status(&self) -> RoutingStatus {
        self.status.borrow().clone()
    }
}
