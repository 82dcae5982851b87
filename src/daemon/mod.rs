//! The daemon: it starts the workers, keeps their ports open, answers for their counters, reloads, and stops.

mod diversion;
mod gateway;
mod leases;
mod mirror;
mod open;
mod overrides;
mod pace;
mod ports;
mod reload;
mod requests;
mod workers;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use self::leases::LeaseWatch;
use self::mirror::Mirror;
use self::overrides::Overrides;
use self::ports::Ports;
use self::workers::Workers;
pub use self::workers::pin_to;
use crate::config::router::RouterConfig;
use crate::control::socket::{Client, DEFAULT_SOCKET, Server, trusted_realm_at};
use crate::functions::station::THREAD_PREFIX;
use crate::io::clock;
use crate::io::netlink::{LinkWatch, Netlink};
use crate::pipeline::router::Router;

/// How often a port that could not be reopened is tried again.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

/// What the command line says.
pub struct Launch {
    pub config: PathBuf,
    pub socket: Option<PathBuf>,
}

impl Launch {
    pub fn load(&self, running: Option<&RouterConfig>) -> Result<RouterConfig> {
        let mut config = RouterConfig::load_after(&self.config, running)?;
        config.control_socket = self.socket.clone().or(config.control_socket);
        Ok(config)
    }
}

struct Daemon {
    launch: Launch,
    ports: Ports,
    server: Option<Server>,
    /// From the first configuration that has RBF.
    mirror: Option<Mirror>,
    overrides: Overrides,
}

/// Runs until SIGTERM or SIGINT.
pub fn run(launch: Launch) -> Result<()> {
    // A mask is inherited, and a daemon started with SIGTERM blocked could not be stopped.
    nix::sys::signal::SigSet::all().thread_unblock()?;
    abort_on_panics_outside_functions();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(launch))
}

/// A router with one dead worker would drop a share of its traffic in silence. A function is started again.
fn abort_on_panics_outside_functions() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if !std::thread::current().name().is_some_and(|name| name.starts_with(THREAD_PREFIX)) {
            std::process::abort();
        }
    }));
}

fn introduce(config: &RouterConfig) {
    let ids: Vec<_> = config.realm.identities.iter().map(|secret| secret.id().to_string()).collect();
    info!("realm {}; workers: {}; kernels: {}", ids.join(" and "), config.pipeline.workers, config.pipeline.kernels);
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    for function in &config.functions {
        let hint = if function.skipped.is_empty() { "" } else { "; `waybill check` lists those" };
        info!("function {}{hint}", function.summary());
    }
}

async fn serve(launch: Launch) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let config = launch.load(None)?;
    introduce(&config);
    let server = listen(&config)?;

    // Watching starts first, so that no change falls between the first look and the first notice.
    let link_watch = LinkWatch::open().context("cannot watch the interfaces")?;
    let mut netlink = Netlink::open()?;
    let (arena, xdp_frames) = open::arena(&config, &mut netlink)?;
    let (router, wirings) = Router::start(Arc::new(config), arena)?;
    let (workers, mut lost_ports) = Workers::start(&router, wirings)?;
    let mirror = router.config.rbf.is_some().then(|| Mirror::start(&router)).transpose()?;
    let ports = Ports::open(router, workers, netlink, xdp_frames)?;
    let mut daemon = Daemon { launch, ports, server, mirror, overrides: Overrides::default() };
    let (errands, mut asked) = tokio::sync::mpsc::channel(1);
    info!("ready");

    let [mut reopen, mut leases] = [REOPEN_INTERVAL, leases::INTERVAL].map(|period| {
        let mut timer = tokio::time::interval(period);
        timer.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        timer
    });
    let mut lease_watch = LeaseWatch::default();
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => drop(daemon.reload()),
            client = next_client(daemon.server.as_ref()) => drop(tokio::spawn(client.serve(errands.clone()))),
            Some((request, reply)) = asked.recv() => drop(reply.send(daemon.answer(request))),
            Some(port) = lost_ports.recv() => daemon.ports.lost(port),
            _ = reopen.tick(), if daemon.ports.has_failed_port() => daemon.ports.retry(),
            _ = leases.tick(), if daemon.mirror.is_some() => {
                lease_watch.look(&daemon.ports.router().tables.book(), clock::now());
            }
            changed = link_watch.changed() => changed.map(|()| daemon.ports.refresh())?,
        }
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

/// Any local user can take the default name, so losing it must not stop the router, unless to its own twin.
fn listen(config: &RouterConfig) -> Result<Option<Server>> {
    let Some(socket) = &config.control_socket else {
        let (default, mend) = (Path::new(DEFAULT_SOCKET), "give this daemon a socket of its own with --socket");
        return match Server::bind(default) {
            Ok(server) => Ok(Some(server)),
            Err(_) if trusted_realm_at(default) == Some(config.realm.id().to_string()) => {
                bail!("a daemon for this realm is already running here; stop it, or {mend}")
            }
            Err(error) => {
                warn!("`waybill status` will not reach this daemon: {DEFAULT_SOCKET}: {error}; {mend}");
                Ok(None)
            }
        };
    };
    let mend = "its directory must exist and be writable, and nothing else may have that name";
    Server::bind(socket)
        .map(Some)
        .map_err(|error| anyhow::anyhow!("cannot listen at {}: {error}; {mend}", socket.display()))
}

async fn next_client(server: Option<&Server>) -> Client {
    match server {
        Some(server) => server.accept().await,
        None => std::future::pending().await,
    }
}
