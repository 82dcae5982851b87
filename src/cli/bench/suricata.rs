use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use waybill_lab::bench::cpu_model;
use waybill_lab::bench::tunnel::suricata::{self, Row};

use crate::cli::output::{Format, table};
use crate::cli::within;

/// Compare TCP through Suricata at an inspection site with TCP through the same Suricata on a plain Linux router
///
/// It needs root, iperf3, iptables and ping. The two take turns, and each figure is a median.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill bench suricata --rules /var/lib/suricata/rules/suricata.rules")]
pub struct Args {
    /// The signatures that Suricata runs
    #[arg(long, value_name = "FILE")]
    rules: PathBuf,
    #[arg(long, default_value = "suricata")]
    program: PathBuf,
    #[arg(long, default_value = "5", value_parser = within(1..=99))]
    turns: usize,
    /// Of each turn
    #[arg(long, default_value = "2", value_parser = within(1..=600))]
    seconds: usize,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let rules = self.rules.canonicalize().with_context(|| format!("cannot read {}", self.rules.display()))?;
        super::in_sandbox(|| {
            let rows = suricata::compare(&self.program, &rules, self.turns, self.seconds as u64)?;
            let cells =
                |Row { flows, gbit_per_second: [own, plain], cpu_seconds_per_gb: [own_cpu, plain_cpu] }: &Row| {
                    let [a, b, c, d, e] =
                        [*own, *plain, own / plain, *own_cpu, *plain_cpu].map(|it| format!("{it:.2}"));
                    [flows.to_string(), a, b, c, d, e]
                };
            let heading =
                ["TCP flows", "Waybill Gbit/s", "Linux Gbit/s", "ratio", "Waybill CPU s/GB", "Linux CPU s/GB"];
            format.print(&json!({ "cpu": cpu_model(), "rows": rows }), |_| {
                format!("{}\n\n{}", cpu_model(), table(heading, rows.iter().map(cells), 0))
            })
        })
    }
}
