use anyhow::{Result, ensure};
use serde_json::json;
use waybill_admin::client::ask_status;
use waybill_services::network::dns::{ADDRESS, TOP_LEVEL};

use crate::cli::Daemon;
use crate::cli::output::Format;
use crate::daemon::resolved;

/// Have systemd-resolved ask the running daemon for the sites' names
///
/// The service does this at each start, and so does a daemon that root runs.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill network dns")]
pub struct Args {
    /// Do nothing if the router is in no network, or systemd-resolved does not run
    #[arg(long)]
    if_needed: bool,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (network, server) = (ask_status(&self.daemon.socket())?.network, ADDRESS.ip());
        let Some(status) = network.as_ref().filter(|_| resolved::is_running()) else {
            ensure!(self.if_needed || network.is_some(), "this router is in no network; see `waybill network --help`");
            ensure!(
                self.if_needed,
                "systemd-resolved does not run here; put `nameserver {server}` first in /etc/resolv.conf"
            );
            return if format == Format::Json {
                format.print(&json!({ "ok": true, "domain": null }), |_| String::new())
            } else {
                Ok(())
            };
        };
        resolved::configure(&status.network)?;
        let domain = format!("{}.{TOP_LEVEL}", status.network);
        format.print(&json!({ "ok": true, "domain": domain }), |_| {
            format!("systemd-resolved asks {server} for the names under {domain}")
        })
    }
}
