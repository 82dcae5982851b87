//! The event loop: it gives each service its messages, commands and time, and passes their routes to the daemon.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_local, yield_now};
use tokio::time::sleep;
use waybill_admin::request::{PathRequest, ReserveRequest};
use waybill_admin::routing::{Realms, RoutingStatus};
use waybill_dataplane::shared::control_queue::Incoming;
use waybill_dataplane::shared::control_state::FoundRoutes;
use waybill_dataplane::shared::handles;
use waybill_icing::control::rejection::Rejection;
use waybill_linux::clock;
use waybill_store::Store;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use crate::icing::consent_program::ConsentQuestions;
use crate::icing::endpoint::{Endpoint, ForService, Setup, SharedEndpoint};
use crate::icing::hosts::{self, Hosts};
use crate::icing::pinned_paths::PinnedPaths;
use crate::icing::registration::{self, Registered};
use crate::icing::revocations::Revocations;
use crate::icing::routes::Routes;
use crate::icing::{commands, names};
use crate::multipath::Multipath;
use crate::reservations::Reservations;
use crate::service::ReplySender;

/// How often timers and the state of links are checked.
const TICK: Duration = Duration::from_millis(50);
/// Updates are batched for this long, so that a route that changes twice in that time is signed once.
const BATCHING: Duration = Duration::from_millis(15);
/// Answers are sent, and timers checked, at least this often while packets wait.
const TIME_SLICE: Duration = Duration::from_millis(1);

pub enum RoutingCommand {
    GetPath(PathRequest),
    Realms,
    Reserve(ReserveRequest),
    /// Gives the ID of a realm that is known by a name or an address.
    Identify(String),
    /// Gives the prefixes of such a realm, once the gateway has paths to it.
    Locate(String),
    /// Gives each realm's proved name, or null.
    Names(Vec<RealmId>),
    /// Keeps consent to a path for a handle, and gives its realms' IDs. With realms, it is exactly that path.
    Pin {
        request: PathRequest,
        exact: Option<handles::Realms>,
        user: u32,
    },
    /// A signed revocation, in hex.
    RevokeBinding(String),
}

pub struct ControlPlane {
    pub(super) endpoint: SharedEndpoint,
    hosts: Hosts,
    registered: Registered,
    revocations: Revocations,
    routes: Routes,
    pinned_paths: PinnedPaths,
    consent_questions: ConsentQuestions,
    reservations: Reservations,
    multipath: Multipath,
    found_routes: watch::Sender<Arc<FoundRoutes>>,
}

impl ControlPlane {
    pub fn new(setup: Setup, store: Store, found_routes: watch::Sender<Arc<FoundRoutes>>) -> Rc<Self> {
        let config = Arc::clone(&setup.router.config);
        let endpoint = Rc::new(RefCell::new(Endpoint::new(setup)));
        let routes = Routes::new(Rc::clone(&endpoint));
        let reservations = Reservations::load(routes.clone(), store.clone());
        let multipath = Multipath::new(Rc::clone(&endpoint), reservations.clone());
        reservations.reconfigure(&config);
        multipath.reconfigure(&config);
        let revocations = Revocations::new(store.clone());
        revocations.load(&mut endpoint.borrow_mut());
        let hosts = Hosts::new(Rc::clone(&endpoint), store);
        Rc::new(Self {
            pinned_paths: PinnedPaths::new(Rc::clone(&endpoint)),
            consent_questions: ConsentQuestions::new(Rc::clone(&endpoint)),
            endpoint,
            hosts,
            registered: Registered::default(),
            revocations,
            routes,
            reservations,
            multipath,
            found_routes,
        })
    }

    pub async fn run(
        self: Rc<Self>,
        mut setups: watch::Receiver<Setup>,
        mut commands: mpsc::Receiver<(RoutingCommand, ReplySender)>,
        report: watch::Sender<RoutingStatus>,
    ) {
        spawn_local(hosts::stay_joined(Rc::clone(&self.endpoint)));
        spawn_local(registration::stay_registered(Rc::clone(&self.endpoint), Rc::clone(&self.registered)));
        spawn_local(self.reservations.clone().stay_stored());
        let mut last_poll = UnixTime::default();
        loop {
            let router = Arc::clone(&self.endpoint.borrow().setup.router);
            let (start, now, mut is_busy) = (Instant::now(), clock::now(), false);
            while let Some(packet) = (!is_busy).then(|| router.control_queue.take()).flatten() {
                // A reload has been answered by now, so no later request may meet the old policy.
                if setups.has_changed().unwrap_or(false) {
                    self.handle_setup(&mut setups);
                }
                self.handle_packet(packet, now)
                    .unwrap_or_else(|it| self.endpoint.borrow_mut().speaker.directory.rejections.add(it));
                is_busy = start.elapsed() >= TIME_SLICE;
            }
            self.routes.handle_requests(&self.endpoint.borrow());
            let batching = BATCHING.checked_sub(now.distance(last_poll));
            if batching.is_none() {
                last_poll = now;
                self.poll(now);
                report.send_replace(self.status());
            }
            self.transmit(now);
            self.publish();
            tokio::select! {
                biased;
                Ok(()) = setups.changed() => self.handle_setup(&mut setups),
                command = commands.recv() => {
                    let Some((command, outcome)) = command else { return };
                    // A command may follow a reload at once.
                    self.handle_setup(&mut setups);
                    let control_plane = Rc::clone(&self);
                    spawn_local(async move { _ = outcome.send(control_plane.execute(command).await) });
                }
                () = yield_now(), if is_busy => {}
                () = router.control_queue.notify.notified() => {}
                () = sleep(batching.unwrap_or(TICK)) => {}
            }
        }
    }

    fn handle_setup(&self, setups: &mut watch::Receiver<Setup>) {
        let endpoint = &mut *self.endpoint.borrow_mut();
        let old = std::mem::replace(&mut endpoint.setup, setups.borrow_and_update().clone());
        if old.has_same_router(&endpoint.setup) {
            return;
        }
        if endpoint.setup.router.realm.id() != endpoint.own() {
            self.routes.clear();
            self.pinned_paths.clear();
            self.multipath.clear();
        }
        endpoint.reconfigure();
        self.revocations.load(endpoint);
        self.reservations.reconfigure(&endpoint.setup.router.config);
        self.multipath.reconfigure(&endpoint.setup.router.config);
    }

    pub(super) fn handle_packet(&self, packet: Incoming, now: UnixTime) -> Result<(), Rejection> {
        let endpoint = &mut *self.endpoint.borrow_mut();
        match endpoint.handle_packet(packet, now)? {
            Some(ForService::Consent(request)) => self.consent_questions.handle_request(endpoint, request),
            Some(ForService::Join { host, id }) => self.hosts.handle_join(host, id),
            Some(ForService::Reservation(from, note)) => self.reservations.handle_message(endpoint, from, note, now)?,
            Some(ForService::Split(from, message)) => self.multipath.handle_message(endpoint, from, message, now)?,
            Some(ForService::PassedSplit(to, message)) => self.multipath.handle_passed(endpoint, to, message, now)?,
            None => {}
        }
        Ok(())
    }

    pub(super) fn poll(&self, now: UnixTime) {
        let endpoint = &mut *self.endpoint.borrow_mut();
        endpoint.poll(now);
        self.revocations.poll(endpoint);
        self.routes.poll(endpoint, now);
        self.pinned_paths.poll(endpoint, now);
        self.reservations.poll(endpoint, now);
        self.multipath.poll(endpoint, now);
    }

    fn transmit(&self, now: UnixTime) {
        let endpoint = &mut *self.endpoint.borrow_mut();
        self.reservations.transmit(endpoint, now);
        self.multipath.transmit(endpoint, now);
        endpoint.flush();
    }

    /// Gives the daemon the found routes, if they have changed.
    pub(super) fn publish(&self) {
        let planned = || self.multipath.routes().into_iter().chain(self.reservations.routes()).collect();
        if let Some(mut routes) = self.routes.poll_found(&mut self.endpoint.borrow_mut(), planned) {
            self.pinned_paths.add_to(&mut routes);
            self.found_routes.send_replace(Arc::new(routes));
        }
    }

    fn status(&self) -> RoutingStatus {
        let endpoint = &self.endpoint.borrow();
        let status = endpoint.status();
        RoutingStatus {
            settled: status.settled && self.registered.get() == Some(endpoint.speaker.revision),
            destinations: self.routes.count() as u64,
            reservations: self.reservations.status(endpoint),
            splits: self.multipath.statuses(&endpoint.speaker.directory),
            splitting: self.multipath.session_count() as u64,
            ..status
        }
    }

    async fn execute(&self, command: RoutingCommand) -> Result<Value, String> {
        let answer = match command {
            RoutingCommand::GetPath(request) => commands::get_path(&self.routes, request).await,
            RoutingCommand::Locate(destination) => commands::locate(&self.routes, &destination).await,
            RoutingCommand::Names(realms) => Ok(commands::names(&self.endpoint.borrow(), &realms)),
            RoutingCommand::Pin { request, exact, user } => {
                commands::pin(&self.endpoint, &self.pinned_paths, &request, exact, user).await
            }
            RoutingCommand::Reserve(request) => self.reservations.execute(request).await,
            RoutingCommand::RevokeBinding(digits) => self.revocations.submit(&self.endpoint, &digits).await,
            RoutingCommand::Realms => Ok(json!(Realms { realms: commands::realms(&self.endpoint.borrow()) })),
            RoutingCommand::Identify(text) => {
                names::identify(&self.endpoint.borrow(), &text).map(|it| json!(it.to_string()))
            }
        };
        // The next command may look for the paths that this one has installed.
        self.publish();
        answer
    }
}
