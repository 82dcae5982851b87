use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::json;
use waybill_admin::client::{ask, ask_status};
use waybill_admin::request::Request;
use waybill_admin::status::Status;

use super::output::Format;
use super::{Daemon, seconds};

/// Longer than a gateway goes between two probes, so that none is still to learn of the drain.
const QUIET: Duration = Duration::from_secs(1);

/// Have the sites that send through this one move to their other paths, and wait until they have
///
/// This router goes on forwarding, so traffic that has no other path is not lost. Then the command names its senders and
/// exits with 1. A drain lasts until --undo, or until the daemon restarts.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill drain && sudo systemctl stop waybill\n  sudo waybill drain --undo")]
pub struct Args {
    /// End the drain, so that traffic comes back
    #[arg(long)]
    undo: bool,
    /// How long to wait for the traffic to leave
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds, conflicts_with = "undo")]
    wait: Duration,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (socket, deadline) = (self.daemon.socket(), Instant::now() + self.wait);
        let mut before: Status = ask(&socket, &Request::Drain { is_on: !self.undo })?;
        while before.draining {
            std::thread::sleep(QUIET);
            let after = ask_status(&socket)?;
            let count = |number| before.vnodes.iter().find(|it| it.vnode == number).map_or(0, |it| it.while_draining);
            let busy: Vec<_> =
                after.vnodes.iter().filter(|it| it.while_draining != count(it.vnode)).map(|it| it.label()).collect();
            match &busy[..] {
                _ if !after.draining => bail!("the drain has been ended, or the daemon has restarted; run this again"),
                [] => break,
                _ if Instant::now() < deadline => before = after,
                _ => bail!(
                    "traffic still crosses this site, on vnode {}; give its senders a backup that works, or end the drain with --undo",
                    busy.join(", ")
                ),
            }
        }
        let text = if self.undo { "no longer draining" } else { "drained: no traffic crosses this site" };
        format.print(&json!({ "ok": true, "draining": !self.undo }), |_| text.into())
    }
}
