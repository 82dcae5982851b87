//! Has systemd-resolved send the queries for a network's names to the daemon.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use tracing::{info, warn};
use waybill_config::gateway::DEFAULT_INTERFACE;
use waybill_linux::threads;
use waybill_services::network::dns::{ADDRESS, TOP_LEVEL};

/// Whether it runs in this network namespace. One in another would take our device's index for a device of its own.
pub fn is_running() -> bool {
    let sockets = std::fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    String::from_utf8_lossy(&sockets).contains("/run/systemd/resolve/io.systemd.Resolve")
}

/// It takes root. The settings go when the gateway's device does.
pub fn configure(network: &str) -> Result<()> {
    let (domain, server) = (format!("{network}.{TOP_LEVEL}"), ADDRESS.ip().to_string());
    // The server comes last, so that it is never asked for other names.
    for [setting, value] in
        [["default-route", "no"], ["dnssec", "no"], ["dnsovertls", "no"], ["domain", &domain], ["dns", &server]]
    {
        let output = Command::new("resolvectl").args([setting, DEFAULT_INTERFACE, value]).stdin(Stdio::null()).output();
        let output = output.context("cannot run resolvectl")?;
        ensure!(
            output.status.success(),
            "resolvectl {setting} failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
    }
    Ok(())
}

/// For a daemon that root has started. The service runs `waybill network dns` instead.
pub fn configure_in_background(network: String) {
    if nix::unistd::geteuid().is_root() && is_running() {
        let _ = threads::spawn("resolved", move || match configure(&network) {
            Ok(()) => info!("network: systemd-resolved asks this daemon for the names under {network}.{TOP_LEVEL}"),
            Err(error) => warn!("network: {error:#}; run `waybill network dns`"),
        });
    }
}
