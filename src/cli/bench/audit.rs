use std::time::Duration;

use anyhow::Result;
use waybill_lab::bench::audit::{self, Audit, LIVE_FLOWS, NEW_FLOWS_PER_SECOND};

use crate::cli::output::{Format, table};
use crate::cli::{seconds, within};

/// Compare a site that keeps audit records with one that does not, and flood the records with new flows
///
/// Three daemons form a network, and two send UDP to the third.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill bench audit")]
pub struct Args {
    #[arg(long, default_value = "5", value_parser = within(1..=99))]
    turns: usize,
    /// Of each turn
    #[arg(long, default_value = "4", value_parser = seconds)]
    seconds: Duration,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        super::in_sandbox(|| format.print(&audit::measure(self.turns, self.seconds)?, describe))
    }
}

fn describe(audit: &Audit) -> String {
    let row = |(name, [without, with]): (&str, [f64; 2])| {
        [name.into(), format!("{without:.0}"), format!("{with:.0}"), format!("{:.3}", with / without)]
    };
    let rows = [("packets a second", audit.packets_per_second), ("CPU ns/packet", audit.cpu_ns_per_packet)];
    let Audit {
        new_flows: [sent, recorded],
        honest_flows: [honest, arrived, kept],
        flood_flows_per_second,
        flood_flows_kept,
        ..
    } = audit;
    format!(
        "{}\nat {NEW_FLOWS_PER_SECOND} new flows a second, {recorded} of {sent} are in the evidence\n\
         after a flood of {flood_flows_per_second:.0} a second, so are {flood_flows_kept} of its flows, and {kept} of another site's\n\
         that site sent {honest}, of which {arrived} arrived",
        table([&format!("{LIVE_FLOWS} live flows"), "without records", "with", "ratio"], rows.map(row), 1)
    )
}
