//! What tests do to a worker that the daemon does in other ways.

use crate::context::Context;
use std::sync::Arc;

use waybill_config::router::RouterConfig;

use crate::offline::OfflineWorker;
use crate::router::Router;
use crate::worker::Worker;

impl OfflineWorker {
    pub(super) fn reconfigure(&mut self, config: RouterConfig) {
        self.router = self.router.successor(Arc::new(config), Arc::clone(&self.router.arena)).unwrap();
        let (config, tables) = (&self.router.config, &self.router.tables);
        tables.reconfigure(config);
        let routes = config.rbf.as_ref().map(|rbf| rbf.routes(config.gateway.as_ref()));
        tables.set_routes(routes.unwrap_or_default());
        self.worker.reconfigure(Arc::clone(&self.router));
        self.attach_ports();
    }

    pub(super) const fn inner(&mut self) -> &mut Worker {
        &mut self.worker
    }

    pub(super) const fn router(&self) -> &Arc<Router> {
        &self.router
    }
}

impl Worker {
    pub(super) fn flush_capture(&mut self) {
        let Context { recorder, router, now, .. } = &mut self.context;
        recorder.iter_mut().for_each(|recorder| _ = recorder.flush(router, *now, false));
    }

    /// Runs all that was fed, and leaves the other threads' answers unread.
    pub(super) fn drain_ports(&mut self) {
        while self.graph.poll_ports(&mut self.context, &mut self.state) {}
    }
}
