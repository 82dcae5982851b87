use anyhow::Result;

use super::Daemon;
use super::output::{Format, table};
use crate::base::drop::DropReason;
use crate::control::socket::ask_status;
use crate::telemetry::status::{FunctionStatus, PathStatus, PortStatus, RbfStatus, Status, VnodeStatus};

/// Show the counters of the running daemon
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill status --json")]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        format.print(&ask_status(&self.daemon.socket)?, describe)
    }
}

pub fn describe(status: &Status) -> String {
    let Status { realm_id, workers, kernels, received, forwarded, delivered, cached_paths, cached_realms, .. } = status;
    let second = status.second_realm_id.as_ref().map(|id| format!("  and {id}\n")).unwrap_or_default();
    let mut text = format!("realm {realm_id}\n{second}workers {workers}, hash {}, aes {}, ", kernels.hash, kernels.aes);
    text += &format!("cached paths {cached_paths}, cached realms {cached_realms}\n");
    if let Some(RbfStatus { routes, cached_rules, verified_rules, learned_rules, signature_checks, .. }) = &status.rbf {
        text += &format!("routes {routes}, cached rules {cached_rules}, verified rules {verified_rules}, ");
        text += &format!("learned rules {learned_rules}, signature checks {signature_checks}\n");
    }
    text += &format!(
        "received {received}, forwarded {forwarded}, delivered {delivered}, dropped {}\n\n",
        status.total_dropped()
    );

    let row = |port: &PortStatus| {
        let link = match port {
            PortStatus { silent: true, .. } => "silent",
            PortStatus { up: false, .. } => "down",
            PortStatus { unheard: true, .. } => "unheard",
            _ => "up",
        };
        let [received, sent, dropped, missed] =
            [port.received, port.sent, port.dropped.values().sum(), port.missed].map(|n| n.to_string());
        [
            port.name.clone(),
            port.backend.clone(),
            link.into(),
            port.peer.clone().or_else(|| port.neighbor_mac.clone()).unwrap_or_else(|| "-".into()),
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
    if !status.vnodes.is_empty() {
        let row = |VnodeStatus { vnode, packets, bytes }: &VnodeStatus| {
            [vnode.map_or_else(|| "others".into(), |vnode| vnode.to_string()), packets.to_string(), bytes.to_string()]
        };
        let rows: Vec<_> = [["vnode", "packets", "bytes"].map(String::from)]
            .into_iter()
            .chain(status.vnodes.iter().map(row))
            .collect();
        text += &format!("\n{}", table(&rows, 1));
    }
    for PathStatus { path, dead, mtu } in &status.troubled_paths {
        let troubles: Vec<_> =
            dead.then(|| "is dead".into()).into_iter().chain(mtu.map(|mtu| format!("has an MTU of {mtu}"))).collect();
        text += &format!("\nthe path {path:?} {}\n", troubles.join(", and "));
    }
    if !status.functions.is_empty() {
        let row = |FunctionStatus { name, kind, running, packets, dropped, restarts }: &FunctionStatus| {
            let [packets, dropped, restarts] = [packets, dropped, restarts].map(u64::to_string);
            [name.clone(), kind.clone(), if *running { "running" } else { "down" }.into(), packets, dropped, restarts]
        };
        let heading = ["function", "kind", "state", "packets", "dropped", "restarts"].map(String::from);
        let rows: Vec<_> = [heading].into_iter().chain(status.functions.iter().map(row)).collect();
        text += &format!("\n{}", table(&rows, 3));
    }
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
