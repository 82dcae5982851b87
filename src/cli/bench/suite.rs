//! Runs the main benchmarks, each in a process of its own so that none warms or fills memory for the next.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use waybill_lab::bench::cpu_model;
use waybill_lab::node::own_program;

use super::plots;
use super::results::{Results, Row, machine, rows};
use crate::cli::output::{Format, cannot_write, table};

/// Each has its name, its arguments, and what makes it quick.
const RUNS: &[(&str, &str, &str)] = &[
    ("icing", "icing --short", "--seconds 0.1"),
    ("icing_full", "icing", "--seconds 0.1"),
    ("icing_mix", "icing --short --mix", "--seconds 0.1"),
    ("icing_paths", "icing --short --paths 100000", "--seconds 0.1 --paths 2000"),
    ("icing_portable", "icing --short --hash portable --aes portable", "--seconds 0.1"),
    ("icing_sweep", "icing --sweep --seconds 15", "--seconds 0.1 --paths 16"),
    ("seal", "seal", "--seconds 0.1"),
    ("rbf", "rbf", "--seconds 0.1"),
    ("rbf_new_rules", "rbf --new-rules 100", "--seconds 0.1"),
    ("wire", "wire", "--packets 10000"),
    ("wire_rbf", "wire --rbf", "--packets 10000"),
    ("memory", "memory", "--paths 2000"),
];
/// These need namespaces, and some two CPUs, which a machine may not have.
const OPTIONAL: [&str; 3] = ["wire", "wire_rbf", "memory"];

#[derive(clap::Args)]
pub struct Suite {
    /// Also draw plots, into this directory
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
    /// Make each run very short, which shows only that it works
    #[arg(long)]
    quick: bool,
}

impl Suite {
    pub const fn has_options(&self) -> bool {
        self.svg.is_some() || self.quick
    }

    pub fn run(self, format: Format) -> Result<()> {
        self.svg.iter().try_for_each(|it| fs::create_dir_all(it).with_context(|| cannot_write(it)))?;
        let style = ProgressStyle::with_template("{bar:32} {pos}/{len}  {elapsed}  waybill bench {msg}")?;
        let bar =
            ProgressBar::new(RUNS.len() as u64).with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_secs(1));
        let (mut results, mut skipped) = (Results::new(), BTreeMap::new());
        for &(name, arguments, quick) in RUNS {
            bar.set_message(arguments);
            let sizes = [" --seconds", " --paths"].map(|option| arguments.find(option).filter(|_| self.quick));
            let usual = &arguments[..sizes.into_iter().flatten().min().unwrap_or(arguments.len())];
            match run_one(&format!("{usual} {}", if self.quick { quick } else { "" })) {
                Ok(result) => drop(results.insert(name, result)),
                Err(error) if OPTIONAL.contains(&name) => drop(skipped.insert(arguments, error.to_string())),
                Err(error) => return Err(error.context(format!("bench {arguments}"))),
            }
            bar.inc(1);
        }
        drop(bar);
        let rows = rows(&results);
        let write = |directory| plots::write(directory, plots::of_suite(&rows, &results).into_iter());
        let plots = self.svg.as_deref().map(write).transpose()?.unwrap_or_default();
        let report =
            json!({ "cpu": cpu_model(), "rows": rows, "results": results, "skipped": skipped, "plots": plots });
        format.print(&report, |_| {
            let skips = skipped.iter().map(|(arguments, why)| format!("skipped `bench {arguments}`: {why}\n"));
            let remarks: String = skips.chain(plots.iter().map(|path| format!("wrote {path}\n"))).collect();
            format!("{}\n\n{}{remarks}", machine(&results), describe(&rows, &results))
        })
    }
}

fn run_one(arguments: &str) -> Result<Value> {
    let mut command = Command::new(own_program());
    let output = command.args(["bench", "--json"]).args(arguments.split_whitespace()).stdin(Stdio::null()).output()?;
    let result: Value =
        serde_json::from_slice(&output.stdout).with_context(|| format!("it ended with {}", output.status))?;
    if let Some(error) = result["error"].as_str() {
        bail!("{error}");
    }
    Ok(result)
}

fn describe(rows: &[Row], results: &Results) -> String {
    let cells = |Row { name, pps, baseline, baseline_pps, ratio }: &Row| {
        let [own, other] = [pps, baseline_pps].map(|pps| format!("{:.3}", pps / 1e6));
        [(*name).into(), (*baseline).into(), own, other, format!("{ratio:.2}")]
    };
    let memory = results.get("memory").map(|it| {
        let idle = it["idle_router_bytes"].as_f64().unwrap_or_default() / 1e6;
        format!(
            "A cached path takes {} bytes, a rule {}, and an idle router {idle:.1} MB.\n",
            it["bytes_per_path"], it["bytes_per_rule"]
        )
    });
    let heading = ["1,514-byte frames", "baseline", "Mpps", "its Mpps", "ratio"];
    format!("{}\n{}", table(heading, rows.iter().map(cells), 2), memory.unwrap_or_default())
}
