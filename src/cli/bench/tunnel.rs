use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde_json::json;
use waybill_lab::bench::cpu_model;
use waybill_lab::bench::tunnel::{Comparison, Figures, Row, Work};
use waybill_lab::picture::plot;

use super::plots::{self, Plot};
use crate::cli::output::{Format, cannot_write, table};
use crate::cli::within;

/// Compare sites joined over UDP, with every default, with the same sites on wireguard-go
///
/// It needs iperf3, ping and wg. The two take turns, and each figure is a median.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill bench tunnel --peer ./wireguard-go --svg plots")]
pub struct Args {
    /// The wireguard-go to compare with. One from before 2023 has no offloads, and is far slower
    #[arg(long, value_name = "PROGRAM", default_value = "wireguard-go")]
    peer: PathBuf,
    /// Run only these
    #[arg(long, value_delimiter = ',')]
    only: Vec<Work>,
    #[arg(long, default_value = "5", value_parser = within(1..=99))]
    turns: usize,
    /// Of each turn
    #[arg(long, default_value = "2", value_parser = within(1..=600))]
    seconds: usize,
    /// Also draw plots, into this directory
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
}

/// One figure of both sides.
struct Measure {
    name: String,
    unit: &'static str,
    figures: [f64; 2],
    /// How many times better Waybill's is.
    ratio: f64,
}

impl Measure {
    fn of(Row { work, figures }: &Row) -> [Self; 2] {
        let cost = |suffix, unit, figures: [f64; 2]| Self {
            name: format!("{}{suffix}", work.title()),
            unit,
            figures,
            ratio: figures[1] / figures[0],
        };
        match *figures {
            Figures::Rate { gbit_per_second: rates, cpu_seconds_per_gb } => [
                Self { ratio: rates[0] / rates[1], ..cost("", "Gbit/s", rates) },
                cost("", CPU_UNIT, cpu_seconds_per_gb),
            ],
            Figures::Delay { median_us, p99_us } => {
                [cost(", median", "µs", median_us), cost(", 99th percentile", "µs", p99_us)]
            }
        }
    }

    fn cells(&self) -> [String; 5] {
        let [own, peer] = self.figures.map(|figure| format!("{figure:.*}", if self.unit == "µs" { 0 } else { 2 }));
        let name = if self.unit == CPU_UNIT { String::new() } else { self.name.clone() };
        [name, self.unit.into(), own, peer, format!("{:.2}", self.ratio)]
    }
}

const CPU_UNIT: &str = "CPU s/GB";

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let version = Command::new(&self.peer).arg("--version").output();
        let version = version
            .with_context(|| format!("cannot run {}; install wireguard-go, or give --peer", self.peer.display()))?;
        let version = String::from_utf8_lossy(&version.stdout).lines().next().unwrap_or_default().to_owned();
        self.svg.iter().try_for_each(|it| fs::create_dir_all(it).with_context(|| cannot_write(it)))?;
        super::in_sandbox(|| {
            let setting = format!("{}; {version}", cpu_model());
            format.progress(&format!("{setting}\n"))?;
            let comparison = Comparison::build(&self.peer, self.turns, self.seconds as u64)?;
            let works = Work::value_variants().iter().filter(|work| self.only.is_empty() || self.only.contains(work));
            let rows = works.map(|work| comparison.measure(*work)).collect::<Result<Vec<_>>>()?;
            let measures: Vec<_> = rows.iter().flat_map(Measure::of).collect();
            let plots = self.svg.as_deref().map(|to| plots::write(to, draw(&measures, &setting))).transpose()?;
            let plots = plots.unwrap_or_default();
            format.print(&json!({ "cpu": cpu_model(), "peer": version, "rows": rows, "plots": plots }), |_| {
                let heading = ["", "", "Waybill", "peer", "times better"];
                let written: String = plots.iter().map(|path| format!("\nwrote {path}")).collect();
                table(heading, measures.iter().map(Measure::cells), 2) + &written
            })
        })
    }
}

fn draw(measures: &[Measure], setting: &str) -> impl Iterator<Item = Plot> {
    let plots = [
        ("tunnel", "How many times as fast as wireguard-go", false),
        ("tunnel-cpu", "How many times as many bytes for a second of CPU time", true),
    ];
    plots.into_iter().map(move |(name, title, is_cpu)| {
        let chosen = measures.iter().filter(|it| (it.unit == CPU_UNIT) == is_cpu && it.ratio.is_finite());
        let bars: Vec<_> = chosen.map(|it| (it.name.as_str(), "wireguard-go", it.ratio)).collect();
        (name, plot::ratios([title, setting], &bars))
    })
}
