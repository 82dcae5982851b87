use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use waybill_lab::bench::network::{self, Lab, Simulated};
use waybill_network::description::MAX_NETWORK_SITES;

use crate::cli::output::{Format, table};
use crate::cli::{seconds, within};

/// The share of datagrams that the simulation loses.
const LOSS: f64 = 0.01;

/// Time a network's changes, with many real sites around one hub and with a tenth as many, and in a simulation
///
/// Every site of the two labs is a daemon. It needs ping.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill bench network")]
pub struct Args {
    #[arg(long, default_value = "200", value_parser = within(4..=500))]
    sites: usize,
    #[arg(long, value_name = "SITES", default_value = "5000", value_parser = within(3..=MAX_NETWORK_SITES))]
    simulated: usize,
    /// How long the idle hub is watched
    #[arg(long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        super::in_sandbox(|| {
            let labs = [
                network::measure((self.sites / 10).max(3), self.seconds)?,
                network::measure(self.sites, self.seconds)?,
            ];
            let simulated = network::simulate(self.simulated, LOSS)?;
            let heading =
                ["sites", "join all, s", "apply, s", "revoke, s", "idle hub, % of a core", "hub MB", "site MB"];
            format.print(&json!({ "labs": labs, "simulated": simulated }), |_| {
                table(heading, labs.iter().map(cells), 0) + &describe(&simulated)
            })
        })
    }
}

fn cells(lab: &Lab) -> [String; 7] {
    [
        lab.sites.to_string(),
        format!("{:.1}", lab.join_seconds),
        format!("{:.2}", lab.apply_seconds),
        format!("{:.2}", lab.revoke_seconds),
        format!("{:.1}", lab.hub_idle_percent_of_a_core),
        format!("{:.1}", lab.hub_resident_bytes as f64 / 1e6),
        format!("{:.1}", lab.site_resident_bytes as f64 / 1e6),
    ]
}

fn describe(simulated: &Simulated) -> String {
    let Simulated { sites, hubs, loss_percent, apply_bytes, idle_bytes_per_second, .. } = simulated;
    let line = |what, [spread, reported]: [f64; 2]| {
        format!("{what} is at every site in {spread:.2} s, and reported in {reported:.2} s\n")
    };
    format!(
        "\nsimulated: {sites} sites, {hubs} with endpoints, {loss_percent}% loss\n{}{}\
         the busiest site sends {:.1} MB for a description, and {:.1} kB/s at idle",
        line("a description", simulated.apply_seconds),
        line("a revocation", simulated.revoke_seconds),
        *apply_bytes as f64 / 1e6,
        *idle_bytes_per_second as f64 / 1e3,
    )
}
