//! Opens the control socket and the address of the metrics.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use tracing::{info, warn};

use crate::config::router::RouterConfig;
use crate::control::client::ask_status;
use crate::control::metrics::MetricsServer;
use crate::control::server::Server;
use crate::control::socket::{DEFAULT_SOCKET, default_is_trusted};

/// Any local user can take the default name, so losing it must not stop the router, unless to its own twin.
pub fn control(config: &RouterConfig) -> Result<Option<Server>> {
    let Some(socket) = &config.control_socket else {
        let (default, mend) = (Path::new(DEFAULT_SOCKET), "give this daemon a socket of its own with --socket");
        let is_twin = || ask_status(default).is_ok_and(|other| other.realm_id == config.realm.id().to_string());
        return match Server::bind(default) {
            Ok(server) => Ok(Some(server)),
            Err(_) if default_is_trusted() && is_twin() => {
                bail!("a daemon for this realm is already running here; stop it, or {mend}")
            }
            Err(error) => {
                warn!("`waybill status` will not reach this daemon: {DEFAULT_SOCKET}: {error}; {mend}");
                Ok(None)
            }
        };
    };
    let mend = "its directory must exist and be writable, and nothing else may have that name";
    Server::bind(socket).map(Some).map_err(|error| anyhow!("cannot listen at {}: {error}; {mend}", socket.display()))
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
