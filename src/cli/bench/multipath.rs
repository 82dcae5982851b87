use anyhow::Result;
use serde_json::json;
use waybill_lab::bench::multipath::{self, Means, NODES, Stage};

use crate::cli::output::{Format, table};
use crate::cli::within;

/// Repeat the multipath paper's experiment, on random networks of 200 nodes and 600, 800 and 1,000 links
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill bench multipath")]
pub struct Args {
    /// Of each size
    #[arg(long, default_value = "50", value_parser = within(1..=10_000))]
    networks: usize,
    /// The same seed gives the same networks
    #[arg(long, default_value = "1")]
    seed: u64,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let outcomes = [600, 800, 1000].map(|links| multipath::measure(links, self.networks, self.seed));
        let describe = |Means { links, shortest_path_cost, worst_cost, stages }: &Means| {
            let row = |Stage { iterations, severe_links, stretch, milliseconds }: &Stage| {
                let iterations = iterations.map_or("all".into(), |count| count.to_string());
                [iterations, format!("{severe_links:.1}"), format!("{stretch:.2}"), format!("{milliseconds:.1}")]
            };
            format!(
                "{NODES} nodes and {links} links: the worst attack costs {worst_cost:.2}, and {shortest_path_cost:.2} on the shortest path\n{}\n",
                table(["iterations", "severe links", "stretch", "ms"], stages.iter().map(row), 1)
            )
        };
        format.print(&json!({ "sizes": outcomes }), |_| outcomes.iter().map(describe).collect())
    }
}
