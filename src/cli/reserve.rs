use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::output::{Format, rounded, table};
use crate::config::demands::DemandFile;
use crate::reserve::fairness::Demand;

/// Work out how bandwidth is shared among reservations
#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each demand's ideal share at one router, by N-Tube's bounded tube fairness
    #[command(after_help = "Example:\n  waybill reserve share config/reserve/proportional.toml")]
    Share {
        /// TOML, with `delta`, [capacity] and [[demand]]
        file: PathBuf,
    },
}

impl Command {
    pub fn run(self, format: Format) -> Result<()> {
        let Self::Share { file } = self;
        let DemandFile { router, demands, interfaces, sources } = DemandFile::load(&file)?;
        let shares: Vec<_> = router.ideal_shares(&demands).into_iter().map(rounded).collect();
        let row = |(&Demand { source, ingress, egress, rate }, share): (&Demand, &f64)| {
            let [source, from, to] = [&sources[source], &interfaces[ingress], &interfaces[egress]].map(String::clone);
            [source, from, to, rate.to_string(), share.to_string()]
        };
        format.print(&json!({ "shares": shares }), |_| {
            table(["source", "from", "to", "demand", "share"], demands.iter().zip(&shares).map(row), 3)
        })
    }
}
