//! The daemon: it starts the workers, keeps their ports open, answers for their counters, reloads, and stops.

mod admin_server;
mod audit;
mod checkpoint;
mod consent;
pub mod gateway;
mod gateway_routes;
mod groups;
mod guard;
mod idle;
mod kernel_tables;
mod learned;
mod leases;
mod listeners;
mod local_store;
pub mod log;
mod memory;
pub mod memory_trial;
mod metrics;
mod network;
mod notify;
mod open;
mod overrides;
mod ports;
mod programs;
mod reload;
mod replay_journal;
mod requests;
pub mod resolved;
mod routing;
mod rule_services;
mod store;
mod workers;

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{error, info, warn};
use waybill_admin::spool::Spool;
use waybill_admin::status::Status;
use waybill_config::router::RouterConfig;
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::supervisor::THREAD_PREFIX;
use waybill_linux::netlink::{LinkWatch, Netlink};
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::{background_drop, clock, descriptors};
use waybill_services::audit::AuditService;
use waybill_services::network::NetworkCommand;
use waybill_settings::source::Source;

use self::admin_server::{Dispatcher, Server};
use self::groups::Groups;
use self::guard::Guard;
use self::kernel_tables::KernelTables;
use self::leases::LeaseWatch;
use self::local_store::LocalStore;
use self::memory::Memory;
use self::metrics::server::MetricsServer;
use self::network::Network;
use self::notify::Notifier;
use self::ports::Ports;
use self::programs::Programs;
use self::routing::{RealmSettings, Routing};
use self::rule_services::RuleServices;
use self::store::OpenStore;
use self::workers::Workers;

/// How often a port that could not be reopened is tried again.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

/// What `systemctl status` shows while all is well.
const FORWARDING: &str = "forwarding";

/// What the command line says.
pub struct Launch {
    pub config: PathBuf,
    pub socket: Option<PathBuf>,
}

impl Launch {
    fn apply_to(&self, mut config: RouterConfig) -> RouterConfig {
        config.control_socket = self.socket.clone().or(config.control_socket);
        config
    }

    /// A network's site that cannot run its functions starts closed, so that it can still be sent a mended description.
    async fn load(&self) -> Result<(RouterConfig, Option<Network>)> {
        let source = Source::read(&self.config)?;
        let Some(mut network) = Network::start(&source).await? else {
            return Ok((self.apply_to(RouterConfig::parse(&source, None)?), None));
        };
        let parse =
            |network: &Network, is_closed| anyhow::Ok(RouterConfig::parse(&network.source(None, is_closed)?, None)?);
        let config = parse(&network, false)
            .or_else(|error| parse(&network, true).inspect(|_| network.set_outcome(Err((error, true)))))?;
        Ok((self.apply_to(config), Some(network)))
    }
}

struct Daemon {
    launch: Launch,
    network: Option<Network>,
    programs: Programs,
    /// It stops before the workers, to which it sends.
    routing: Option<Routing>,
    rule_services: Option<RuleServices>,
    groups: Option<Groups>,
    store: Option<OpenStore>,
    ports: Ports,
    /// It stops after the workers, so that its last block has all that they did.
    audit: Option<AuditService>,
    server: Option<Server>,
    dispatcher: Dispatcher,
    metrics: Option<MetricsServer>,
    notifier: Notifier,
    /// From the first configuration that has RBF.
    kernel_tables: Option<KernelTables>,
    /// It stops after the workers, so that its last checkpoint has all that they did.
    local_store: LocalStore,
    captures: Vec<Weak<Spool>>,
}

impl Daemon {
    fn status(&mut self) -> Status {
        let routing = self.routing.as_ref().map(|routing| routing.status(self.ports.router()));
        let (rule_services, groups) =
            (self.rule_services.as_ref().map(RuleServices::status), self.groups.as_ref().map(Groups::status));
        let network = self.network.as_ref().map(|network| network.service.status());
        let audit = self.audit.as_ref().map(AuditService::status);
        Status { network, audit, routing, rule_services, groups, ..self.ports.status() }
    }

    fn sync_network(&mut self) {
        self.network.iter_mut().for_each(|network| network.sync(&mut self.ports));
    }

    fn sync_programs(&mut self) {
        self.programs.sync(&self.ports, self.routing.as_ref().map(|routing| &routing.services));
    }

    /// For when an interface, or the configuration, may have changed.
    fn update_guests(&mut self) {
        self.groups.iter_mut().for_each(|groups| groups.sync(&self.ports, true));
    }
}

/// Runs until SIGTERM or SIGINT.
pub fn run(launch: Launch) -> Result<()> {
    // A mask is inherited, and a daemon started with SIGTERM blocked could not be stopped.
    nix::sys::signal::SigSet::all().thread_unblock()?;
    privileges::forbid_core_dumps().context("cannot forbid core dumps; let this process call prctl")?;
    privileges::keep_only(ThreadRole::Daemon);
    abort_on_panics_outside_functions();
    descriptors::raise_limit()?;
    let outcome = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(launch));
    background_drop::wait_for_all();
    outcome
}

/// A router with one dead worker would drop a share of its traffic in silence. A function is started again.
fn abort_on_panics_outside_functions() {
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (std::thread::current(), std::backtrace::Backtrace::capture());
        error!("thread '{}' {panic}; {backtrace}", thread.name().unwrap_or_default());
        if !thread.name().is_some_and(|name| name.starts_with(THREAD_PREFIX)) {
            log::flush();
            std::process::abort();
        }
    }));
}

fn log_start(config: &RouterConfig) {
    let ids: Vec<_> = config.realm.identities.iter().map(|secret| secret.id().to_string()).collect();
    info!("realm {}; workers: {}; kernels: {}", ids.join(" and "), config.pipeline.workers, config.pipeline.kernels);
    config.rule_services.iter().for_each(|services| info!("rule services: {}", services.names().join(", ")));
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    for function in &config.functions {
        let hint = if function.traits.skipped.is_empty() { "" } else { "; `waybill check` lists those" };
        info!(function = %function.name, "function {}{hint}", function.summary());
    }
}

async fn serve(launch: Launch) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut config, network) = launch.load().await?;
    log_start(&config);
    let (dispatcher, mut asked) = Dispatcher::start()?;
    let server = listeners::control(&config, &dispatcher)?;
    let metrics = match listeners::metrics(config.metrics) {
        // A site that did not start could not be sent a mended description.
        Err(error) if config.is_in_network => {
            warn!("{error}");
            None
        }
        outcome => outcome?,
    };

    // Watching starts first, so that no change falls between the first look and the first notice.
    let link_watch = LinkWatch::open().context("cannot watch the interfaces")?;
    let mut netlink = Netlink::open()?;
    let (memory, arena) = Memory::new(&config, &mut netlink)?;
    let store = OpenStore::under(&mut config, None)?;
    let (mut local_store, overrides) = LocalStore::start(&mut config, store.as_ref())?;
    let mut realm_settings = RealmSettings::new(&config, store.as_ref());
    let mut router = Router::start(Arc::new(config), arena)?;
    let (mut workers, mut lost_ports) =
        Workers::start(&router, replay_journal::Journals::open(&launch.config, router.config.pipeline.workers))?;
    // No port is open yet, so no packet passes that the store has revoked.
    rule_services::apply_verdicts(&router, store.as_ref());
    if let Some(realm_settings) = &mut realm_settings {
        router = router.with_control_state(realm_settings.control_state(&router, Arc::default()));
        workers.set_control_state(&router);
    }
    local_store.sync(&router)?;
    let mut routing = realm_settings.map(|realm_settings| Routing::start(realm_settings, &router)).transpose()?;
    routing.iter_mut().for_each(|routing| routing.offer_keys(&router.config));
    let kernel_tables = router.config.rbf.is_some().then(|| KernelTables::start(&router)).transpose()?;
    let setup = rule_services::setup_for(&router, None)?;
    let mut ports = Ports::open(router, workers, netlink, memory, Guard::new(&launch.config))?;
    let groups = store.as_ref().filter(|_| ports.router().config.groups.is_some());
    let groups = groups.map(|open| Groups::start(&open.store, &mut ports)).transpose()?;
    let rule_services =
        setup.zip(store.as_ref()).map(|(setup, store)| RuleServices::start(setup, store)).transpose()?;
    local_store.commit(overrides, &ports.router().config)?;
    let notifier = Notifier::from_environment();
    let watchdog_interval = notifier.watchdog_interval();
    let mut daemon = Daemon {
        launch,
        network,
        programs: Programs::start(&dispatcher),
        routing,
        rule_services,
        groups,
        store,
        ports,
        server,
        audit: None,
        dispatcher,
        metrics,
        notifier,
        kernel_tables,
        local_store,
        captures: Vec::new(),
    };
    daemon.sync_network();
    daemon.sync_audit();
    daemon.sync_programs();
    let mut gathering = None;
    let (scrapes, mut scraped) = mpsc::channel(1);
    info!("ready");
    daemon.notifier.ready(FORWARDING);

    let periods =
        [REOPEN_INTERVAL, leases::INTERVAL, audit::GUARD_INTERVAL, watchdog_interval.unwrap_or(REOPEN_INTERVAL)];
    let [mut reopen, mut leases, mut guard_counts, mut watchdog] = periods.map(|period| {
        let mut timer = tokio::time::interval(period);
        timer.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        timer
    });
    let mut lease_watch = LeaseWatch::default();
    loop {
        daemon.routing.iter().for_each(|routing| routing.sync(&daemon.ports));
        daemon.sync_programs();
        daemon.rule_services.iter_mut().for_each(|services| services.sync(&daemon.ports));
        daemon.groups.iter().for_each(|groups| groups.guard_interfaces(&mut daemon.ports.guard));
        gathering = gathering.or_else(|| {
            let request = daemon.network.as_mut()?.take_gather_request()?;
            Some(Box::pin(daemon.gather(&request)))
        });
        let needs_retries =
            daemon.ports.has_failed_port() || daemon.ports.has_names() || daemon.ports.has_cards_to_recheck();
        tokio::select! {
            () = daemon.ports.guard.check_is_due() => daemon.ports.repair(|host| daemon.groups.as_mut().is_some_and(|it| it.repair_routes(host))),
            divert = or_never(daemon.rule_services.as_mut().map(RuleServices::event)) => {
                let mut divert_found = || daemon.ports.divert_found().map_err(std::io::Error::other);
                divert.into_iter().for_each(|reply| drop(reply.send(divert_found())));
            }
            has_new_config = or_never(daemon.network.as_mut().map(Network::changed)) => {
                daemon.sync_audit();
                if has_new_config {
                    daemon.follow_network();
                    daemon.sync_audit();
                }
                daemon.sync_network();
            }
            (session, items) = or_never(gathering.as_mut()) => {
                gathering = None;
                daemon.network.as_ref().map(|network| network.service.ask(NetworkCommand::Evidence(session, items)));
            }
            _ = guard_counts.tick(), if daemon.audit.is_some() => daemon.sync_audit(),
            () = or_never(daemon.routing.as_mut().map(Routing::changed)) => {
                daemon.routing.iter_mut().for_each(|routing| routing.apply(&mut daemon.ports));
            }
            event = or_never(daemon.groups.as_mut().map(Groups::event)) => {
                daemon.groups.as_mut().map(|groups| groups.handle(event, &daemon.ports)).unwrap_or_default();
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => drop(daemon.reload()),
            scraper = or_never(daemon.metrics.as_ref().map(MetricsServer::accept)) => {
                tokio::spawn(scraper.serve(scrapes.clone()));
            }
            Some(reply) = scraped.recv() => drop(reply.send(metrics::page::render(&daemon.status(), &daemon.ports.paths()))),
            _ = watchdog.tick(), if watchdog_interval.is_some() => {
                if daemon.ports.workers.check_liveness() {
                    daemon.notifier.alive();
                }
            }
            Some((request, reply)) = asked.recv() => drop(reply.send(daemon.answer(request))),
            Some(port) = lost_ports.recv() => {
                daemon.ports.lost(port);
                daemon.sync_network();
            }
            event = daemon.ports.peers.event() => daemon.ports.handle_udp_event(event),
            _ = reopen.tick(), if needs_retries => {
                daemon.ports.retry();
                daemon.sync_network();
            }
            _ = leases.tick(), if daemon.kernel_tables.is_some() => {
                daemon.ports.router().tables.certifiers.load().tick(clock::moment());
                lease_watch.look(&daemon.ports.router().tables.book(), clock::now());
            }
            changed = link_watch.changed() => {
                changed.map(|()| daemon.ports.refresh())?;
                daemon.update_guests();
            }
        }
    }
    daemon.sync_audit();
    daemon.local_store.pause();
    daemon.notifier.stopping();
    if let Some(groups) = &mut daemon.groups {
        groups.stop(&daemon.ports).await;
    }
    let status = daemon.ports.status();
    drop(daemon);
    info!(
        "stopped; received {}, forwarded {}, delivered {}, dropped {}",
        status.received,
        status.forwarded,
        status.delivered,
        status.total_dropped()
    );
    Ok(())
}

async fn or_never<T>(future: Option<impl Future<Output = T>>) -> T {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
