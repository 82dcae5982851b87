use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use waybill_lab::bench::reserve::attackers::{self, Outcome, Sweeps};
use waybill_lab::bench::reserve::stability::{self, Scenario, Snapshot};
use waybill_lab::bench::reserve::{self, Admission, Policing};

use crate::cli::output::{Format, table};
use crate::cli::{seconds, within};

const FRAMES: [usize; 2] = [1514, 256];
const FEWEST: usize = 100;

/// Time the policing of reserved packets against best effort, and admission with many reservations against few
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  waybill bench reserve\n  waybill bench reserve --figure 7")]
pub struct Args {
    /// In force at the fuller router
    #[arg(long, default_value = "100000", value_parser = within(FEWEST..=1_000_000))]
    reservations: usize,
    /// For each of the three measurements
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// Simulate the N-Tube paper's figure 7, on stability, or 8, on attackers' power, and time nothing
    #[arg(long, value_parser = within(7..=8), conflicts_with_all = ["reservations", "seconds"])]
    figure: Option<usize>,
    /// For each point of figure 8
    #[arg(long, default_value = "20", value_parser = within(1..=1000), requires = "figure")]
    networks: usize,
    /// The same seed gives the same networks
    #[arg(long, default_value = "1", requires = "figure")]
    seed: u64,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        if self.figure == Some(7) {
            let scenarios = stability::scenarios();
            return format
                .print(&json!({ "scenarios": scenarios }), |_| scenarios.iter().map(describe_scenario).collect());
        } else if self.figure.is_some() {
            return format.print(&attackers::sweeps(self.networks, self.seed), describe_sweeps);
        }
        let policing =
            FRAMES.into_iter().map(|frame| reserve::policing(frame, self.seconds)).collect::<Result<Vec<_>>>()?;
        let admission = reserve::admission([FEWEST, self.reservations], self.seconds)?;
        format.print(&json!({ "policing": policing, "admission": admission }), |_| {
            let packets = |it: &Policing| {
                let [plain, policed] = [it.best_effort, it.reserved].map(|cost| cost.ns_per_packet);
                [
                    it.frame.to_string(),
                    format!("{plain:.0}"),
                    format!("{policed:.0}"),
                    format!("{:.3}", policed / plain),
                ]
            };
            let orders = |it: &Admission| {
                let ratios =
                    [it.ns_per_order / admission[0].ns_per_order, it.allocation_ns / admission[0].allocation_ns];
                let ([whole, part], [one, other]) = (
                    [it.ns_per_order, it.allocation_ns].map(|ns| format!("{ns:.0}")),
                    ratios.map(|it| format!("{it:.2}")),
                );
                [it.reservations.to_string(), whole, one, part, other]
            };
            table(["frame", "best effort ns", "reserved ns", "ratio"], policing.iter().map(packets), 0)
                + "\n"
                + &table(
                    ["reservations", "ns an order", "ratio", "allocation alone", "ratio"],
                    admission.iter().map(orders),
                    0,
                )
        })
    }
}

fn describe_scenario(Scenario { figure, demands, snapshots, settles_in, peak }: &Scenario) -> String {
    let row = |Snapshot { tick, allocated }: &Snapshot| {
        let each = allocated.iter().map(|rate| format!("{rate:7.1}")).collect();
        [tick.to_string(), each, format!("{:.1}", allocated.iter().sum::<f64>())]
    };
    let asked: String =
        demands.iter().map(|(interface, rate)| format!("{:>7}", format!("{interface} {rate}"))).collect();
    format!(
        "the demands of figure {figure}, in Gbit/s, settle {settles_in} ticks after the last comes, and hold at most {peak:.1}\n{}\n",
        table(["tick", &asked, "total"], snapshots.iter().map(row), 0)
    )
}

fn describe_sweeps(Sweeps { by_demand, by_attackers, by_reservations }: &Sweeps) -> String {
    let part = |name, outcomes: &[Outcome], step: fn(&Outcome) -> String| {
        let row = |it: &Outcome| {
            let [share, first, settled] =
                [it.attackers_share, it.after_first_realm, it.settled].map(|it| format!("{it:.1}%"));
            [step(it), share, first, settled]
        };
        let heading = [name, "their share", "of their demand: at the first realm", "settled"];
        table(heading, outcomes.iter().map(row), 0)
    };
    let parts = [
        part("Gbit/s that each attacker asks", by_demand, |it| it.power.demand.unwrap_or_default().to_string()),
        part("attackers", by_attackers, |it| it.power.attackers.to_string()),
        part("reservations of each attacker", by_reservations, |it| it.power.reservations.to_string()),
    ];
    parts.join("\n")
}
