use std::path::PathBuf;

use anyhow::Result;

use super::output::{Format, table};
use crate::base::drop::DropReason;
use crate::control::socket::{DEFAULT_SOCKET, ask_status};
use crate::telemetry::status::{PortStatus, Status};

/// Show the counters of the running daemon
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill status --json")]
pub struct Args {
    /// The daemon's control socket. The default reaches the daemon in this network namespace
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        format.print(&ask_status(&self.socket)?, describe)
    }
}

pub fn describe(status: &Status) -> String {
    let Status { realm_id, workers, kernels, received, forwarded, delivered, cached_paths, cached_realms, .. } = status;
    let mut text = format!("realm {realm_id}\nworkers {workers}, hash {}, aes {}, ", kernels.hash, kernels.aes);
    text += &format!("cached paths {cached_paths}, cached realms {cached_realms}\n");
    text += &format!(
        "received {received}, forwarded {forwarded}, delivered {delivered}, dropped {}\n\n",
        status.total_dropped()
    );

    let row = |port: &PortStatus| {
        let link = if port.up { "up" } else { "down" };
        let [received, sent, dropped, missed] =
            [port.received, port.sent, port.dropped.values().sum(), port.missed].map(|n| n.to_string());
        [
            port.name.clone(),
            port.backend.clone(),
            link.into(),
            port.neighbor_mac.clone().unwrap_or_else(|| "-".into()),
            received,
            sent,
            dropped,
            missed,
        ]
    };
    let heading = ["port", "backend", "link", "neighbour", "received", "sent", "dropped", "missed"].map(String::from);
    // The first port is the local one, which has no device without a gateway.
    let ports = status.ports.iter().enumerate().filter(|(at, port)| *at > 0 || port.backend != "none");
    text += &table(&[heading].into_iter().chain(ports.map(|(_, port)| row(port))).collect::<Vec<_>>(), 4);
    if !status.dropped.is_empty() {
        let row =
            |(reason, count): (&String, &u64)| [reason.clone(), DropReason::explain(reason).into(), count.to_string()];
        let heading = ["drop", "meaning", "packets"].map(String::from);
        text += &format!(
            "\n{}",
            table(&[heading].into_iter().chain(status.dropped.iter().map(row)).collect::<Vec<_>>(), 2)
        );
    }
    text
}
