use anyhow::{Result, ensure};
use serde_json::json;
use waybill_lab::bench::solve::{self, Sample};

use crate::cli::output::{Format, table};
use crate::cli::{UsageError, within};

const MOST_LINKS_PER_AS: usize = 50;

/// Time `route solve` on made-up Internets of four sizes, each twice the last, and take its peak memory
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill bench solve")]
pub struct Args {
    /// In the largest
    #[arg(long, default_value = "75000", value_parser = within(1000..=1_000_000))]
    ases: usize,
    /// In the largest
    #[arg(long, default_value = "500000", value_parser = within(2000..=2_500_000))]
    links: usize,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        ensure!(
            (2..=MOST_LINKS_PER_AS).contains(&(self.links / self.ases)),
            UsageError(format!("--links must be from 2 to {MOST_LINKS_PER_AS} times --ases"))
        );
        let samples = solve::measure(self.ases, self.links)?;
        format.print(&json!({ "samples": samples }), |_| {
            let row = |it: &Sample| {
                let [a, b, c] = [it.ases, it.links, it.routes].map(|count| count.to_string());
                let [d, e, f] =
                    [it.seconds * 1e3, it.ns_per_link, it.peak_bytes as f64 / 1e6].map(|it| format!("{it:.1}"));
                [a, b, c, d, e, f]
            };
            table(["ASes", "links", "routes", "ms", "ns a link", "peak MB"], samples.iter().map(row), 0)
        })
    }
}
