use anyhow::Result;
use serde_json::json;
use waybill_lab::bench::multipath::figures::{Metrics, Point, Sample};
use waybill_lab::bench::multipath::{self, Means, NODES, Stage};

use crate::cli::output::{Format, table};
use crate::cli::within;

const SIZES: [usize; 3] = [600, 800, 1000];

/// Repeat the multipath paper's experiment, on random networks of 200 nodes and 600, 800 and 1,000 links
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  waybill bench multipath\n  waybill bench multipath --figure 5")]
pub struct Args {
    /// Of each size
    #[arg(long, default_value = "50", value_parser = within(1..=10_000))]
    networks: usize,
    /// The same seed gives the same networks
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Print one of the paper's figures, 4 to 7, beside what the paper's own algorithm gives on the same networks
    #[arg(long, value_parser = within(4..=7))]
    figure: Option<usize>,
    /// The most lexicographic iterations, in figures 5 to 7
    #[arg(long, default_value = "10", value_parser = within(0..=1000), requires = "figure")]
    iterations: usize,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        if let Some(figure) = self.figure {
            let sweep = |links| match (Sample { links, networks: self.networks, seed: self.seed }) {
                sample if figure == 4 => sample.by_throughput(),
                sample => sample.by_iterations(self.iterations),
            };
            let points = SIZES.map(sweep).into_iter().flatten().collect::<Vec<_>>();
            return format.print(&json!({ "figure": figure, "points": points }), |_| describe_figure(figure, &points));
        }
        let outcomes = SIZES.map(|links| multipath::measure(links, self.networks, self.seed));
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

fn describe_figure(figure: usize, points: &[Point]) -> String {
    let both = |point: &Point, digits: usize, metric: fn(&Metrics) -> f64| {
        format!("{:.digits$} ({:.digits$})", metric(&point.waybill), metric(&point.preflow_push))
    };
    let row = |point: &Point| {
        let (executions, stretch) = (format!("({:.0})", point.executions), both(point, 2, |it| it.stretch));
        let [first, second, third] = match figure {
            4 => [executions, both(point, 3, |it| it.worst_cost), stretch],
            5 => [executions, both(point, 1, |it| it.severe_links), stretch],
            6 => [
                both(point, 4, |it| it.uniform_1),
                both(point, 3, |it| it.uniform_10),
                both(point, 3, |it| it.uniform_50),
            ],
            _ => [
                both(point, 3, |it| it.worst_cost),
                both(point, 3, |it| it.proportional_5),
                both(point, 3, |it| it.worst_5),
            ],
        };
        let step = if figure == 4 { format!("{:.0}%", 100.0 * point.throughput) } else { point.iterations.to_string() };
        [point.links.to_string(), step, first, second, third]
    };
    let heading = match figure {
        4 => ["links", "throughput", "executions", "worst cost", "stretch"],
        5 => ["links", "iterations", "executions", "severe links", "stretch"],
        6 => ["links", "iterations", "1 link attacked", "10 links", "50 links"],
        _ => ["links", "iterations", "worst link", "5 by proportion", "5 worst"],
    };
    table(heading, points.iter().map(row), 0) + "in brackets: the paper's algorithm, by preflow-push and bisection\n"
}
