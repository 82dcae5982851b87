//! Opens the admin socket and the address of the metrics.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use tracing::{info, warn};
use waybill_admin::client::ask_status;
use waybill_admin::socket::{self, DEFAULT_SOCKET};
use waybill_config::router::RouterConfig;

use super::admin_server::{Dispatcher, Server};
use super::metrics::server::MetricsServer;

pub fn control(config: &RouterConfig, dispatcher: &Dispatcher) -> Result<Option<Server>> {
    let Some(socket) = &config.control_socket else { return default_control(config, dispatcher) };
    let mend = "its directory must exist and be writable, and nothing else may have that name";
    Server::bind(socket, dispatcher)
        .map(Some)
        .map_err(|error| anyhow!("cannot listen at {}: {error}; {mend}", socket.display()))
}

/// If another program has the default name, the router still starts, unless that is a daemon of the same realm.
fn default_control(config: &RouterConfig, dispatcher: &Dispatcher) -> Result<Option<Server>> {
    let mend = "give this daemon a socket of its own with --socket";
    // One that is dying holds its name for a moment, and answers nothing.
    if let Some(other) = socket::trusted_default().and_then(|socket| ask_status(&socket).ok()) {
        if other.realm_id == config.realm.id().to_string() {
            bail!("a daemon for this realm is already running here; stop it, or {mend}");
        }
        warn!("`waybill status` will not reach this daemon, since another has {DEFAULT_SOCKET}; {mend}");
        return Ok(None);
    }
    let renamed = |error: io::Error| {
        let name = socket::unguessable();
        warn!(
            "another program has {DEFAULT_SOCKET} ({error}), so commands will find this daemon at {}",
            name.display()
        );
        Server::bind(&name, dispatcher)
    };
    Ok(Some(Server::bind(Path::new(DEFAULT_SOCKET), dispatcher).or_else(renamed)?))
}

pub fn metrics(address: Option<SocketAddr>) -> Result<Option<MetricsServer>> {
    let Some(address) = address else { return Ok(None) };
    let server = MetricsServer::bind(address).map_err(|error| {
        let mend = match error.kind() {
            io::ErrorKind::AddrInUse => "another program has that port, so choose another for `listen`",
            io::ErrorKind::PermissionDenied => "give `listen` a port from 1024 up",
            _ => "give `listen` an address of this host",
        };
        anyhow!("[metrics]: cannot listen at {address}: {error}; {mend}")
    })?;
    info!("metrics: http://{address}/metrics");
    Ok(Some(server))
}
