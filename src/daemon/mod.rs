//! The daemon: it starts the workers, keeps their ports open, answers for their counters, and stops.

mod diversion;
mod gateway;
mod mirror;
mod open;
mod pace;
mod ports;
mod requests;
mod workers;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use self::ports::Ports;
use self::workers::Workers;
pub use self::workers::pin_to;
use crate::config::router::RouterConfig;
use crate::control::socket::{Client, DEFAULT_SOCKET, Server, trusted_realm_at};
use crate::functions::station::THREAD_PREFIX;
use crate::io::netlink::{LinkWatch, Netlink};
use crate::pipeline::router::Router;

/// How often a port that could not be reopened is tried again.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

/// Runs until SIGTERM or SIGINT.
pub fn run(config: RouterConfig) -> Result<()> {
    // A mask is inherited, and a daemon started with SIGTERM blocked could not be stopped.
    nix::sys::signal::SigSet::all().thread_unblock()?;
    abort_on_panics_outside_functions();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(Arc::new(config)))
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

async fn serve(config: Arc<RouterConfig>) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    info!("realm {}; workers: {}; kernels: {}", config.realm.id, config.pipeline.workers, config.pipeline.kernels);
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    for function in &config.functions {
        let hint = if function.skipped.is_empty() { "" } else { "; `waybill check` lists those" };
        info!("function {}{hint}", function.summary());
    }
    let server = listen(&config)?;

    // Watching starts first, so that no change falls between the first look and the first notice.
    let link_watch = LinkWatch::open().context("cannot watch the interfaces")?;
    let mut netlink = Netlink::open()?;
    let arena = open::arena(&config, &mut netlink)?;
    let (router, wirings) = Router::start(config, arena)?;
    let (workers, mut lost_ports) = Workers::start(&router, wirings)?;
    if router.config.rbf.is_some() {
        mirror::start(&router)?;
    }
    let mut ports = Ports::open(Arc::clone(&router), workers, netlink)?;
    let (errands, mut asked) = tokio::sync::mpsc::channel(1);
    info!("ready");

    let mut reopen = tokio::time::interval(REOPEN_INTERVAL);
    reopen.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => warn!("SIGHUP changes nothing; restart the daemon to apply a new configuration"),
            client = next_client(server.as_ref()) => drop(tokio::spawn(client.serve(errands.clone()))),
            Some((request, reply)) = asked.recv() => {
                drop(reply.send(requests::answer(request, &router, &mut ports).map_err(|fault| fault.to_string())));
            }
            Some(port) = lost_ports.recv() => ports.lost(port),
            _ = reopen.tick(), if ports.has_failed_port() => ports.retry(),
            changed = link_watch.changed() => changed.map(|()| ports.refresh())?,
        }
    }
    let status = ports.status();
    drop(ports);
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
            Err(_) if trusted_realm_at(default) == Some(config.realm.id.to_string()) => {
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
