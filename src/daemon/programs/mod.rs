//! Serves programs: handles, `whois`, and lists of paths. It runs on the admin thread, from snapshots of the router.

mod gateway_view;
mod handles;
mod open;
mod paths;
mod server;
mod socket_owner;
mod whois;

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tracing::warn;
use waybill_admin::programs::ProgramRequest;
use waybill_services::routing::Services;

use self::gateway_view::{GatewayView, Snapshot, User};
use super::admin_server::{Dispatcher, Server};
use super::ports::Ports;

pub struct Programs {
    runtime: Handle,
    snapshot: watch::Sender<Option<Arc<Snapshot>>>,
    socket: Option<PathBuf>,
    server: Option<Server>,
}

impl Programs {
    pub fn start(dispatcher: &Dispatcher) -> Self {
        let (runtime, snapshot) = (dispatcher.runtime.clone(), watch::Sender::new(None));
        runtime.spawn(handles::expire(GatewayView(snapshot.subscribe())));
        Self { runtime, snapshot, socket: None, server: None }
    }

    /// Follows any change of the router or its links. A socket that cannot be had does not stop the router.
    pub fn sync(&mut self, ports: &Ports, routing: Option<&Services>) {
        let (router, old) = (ports.router(), self.snapshot.borrow().clone());
        if old.as_ref().is_some_and(|old| Arc::ptr_eq(&old.router, router) && ports.link_states().eq(old.links())) {
            return;
        }
        let snapshot =
            Snapshot::new(router, ports.link_states().collect(), routing.map(Services::client), old.as_deref());
        self.snapshot.send_replace(Some(Arc::new(snapshot)));
        if self.socket != router.config.programs_socket {
            (self.socket, self.server) = (router.config.programs_socket.clone(), None);
            self.server = self.socket.as_ref().and_then(|socket| {
                let accept = |listener| server::accept(listener, GatewayView(self.snapshot.subscribe()));
                let mend = "name another `socket` in [programs]";
                let server = Server::start(socket, 0o666, &self.runtime, accept);
                server.inspect_err(|it| warn!("[programs]: cannot listen at {}: {it}; {mend}", socket.display())).ok()
            });
        }
    }

    pub fn answer_as_admin(&self, request: ProgramRequest) -> oneshot::Receiver<Result<Value, String>> {
        let (view, (reply, answer)) = (GatewayView(self.snapshot.subscribe()), oneshot::channel());
        let user = User { id: 0, is_admin: true };
        self.runtime.spawn(async move { reply.send(server::answer(&view, user, request).await) });
        answer
    }
}

impl Drop for Programs {
    /// The router's functions end only when nothing holds it.
    fn drop(&mut self) {
        self.snapshot.send_replace(None);
    }
}
