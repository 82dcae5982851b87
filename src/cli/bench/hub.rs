use anyhow::Result;
use serde_json::json;
use waybill_lab::bench::tunnel::hub::{self, Hub};
use waybill_wire::port::MAX_PORTS;

use crate::cli::output::{Format, table};
use crate::cli::within;

/// Compare a hub that has many neighbours on its one UDP port with one that has two
///
/// One TCP flow crosses each hub's firewall in turn. The other neighbours only keep their links up. It needs iperf3 and ping.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill bench hub")]
pub struct Args {
    #[arg(long, default_value = "1000", value_parser = within(3..=MAX_PORTS))]
    neighbors: usize,
    #[arg(long, default_value = "5", value_parser = within(1..=99))]
    turns: usize,
    /// Of each turn
    #[arg(long, default_value = "2", value_parser = within(1..=600))]
    seconds: usize,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        super::in_sandbox(|| {
            let hubs = hub::measure(self.neighbors, self.turns, self.seconds as u64)?;
            let heading = ["neighbours", "Gbit/s", "CPU ns/packet", "idle, % of a core", "resident MB"];
            format.print(&json!({ "hubs": hubs }), |_| table(heading, hubs.iter().map(cells), 0))
        })
    }
}

fn cells(hub: &Hub) -> [String; 5] {
    [
        hub.neighbors.to_string(),
        format!("{:.2}", hub.gbit_per_second),
        format!("{:.0}", hub.cpu_ns_per_packet),
        format!("{:.1}", hub.idle_percent_of_a_core),
        format!("{:.1}", hub.resident_bytes as f64 / 1e6),
    ]
}
