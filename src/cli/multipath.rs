use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use waybill_config::graph::Graph;
use waybill_config::values;
use waybill_lab::picture;
use waybill_multipath::{Link, MAX_LINKS, MultipathError, Session, Split, Throughput};
use waybill_settings::error::FileError;
use waybill_settings::save;
use waybill_settings::source::Fault;
use waybill_wire::text::rounded_to;

use super::output::{Format, MAX_PRINTED_LEN, counted, rounded, table};
use super::{UsageError, parsed, within};

/// Split a session over many paths, so that an attack on one link gains the least
///
/// A link costs its `risk`, or 1, times the share that crosses it. The worst cost is made as low as it can be, then
/// the next worst, and so on. Links work both ways, unless the file says that they are directed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  waybill multipath config/multipath/figure-1.gml --from s --to t --rate 10Mbit
  waybill multipath Abilene.gml --from Seattle --to Atlanta --svg split.svg")]
pub struct Args {
    /// A GML or GraphML file
    topology: PathBuf,
    /// A node's label or ID
    #[arg(long, value_name = "NODE")]
    from: String,
    /// A node's label or ID
    #[arg(long, value_name = "NODE")]
    to: String,
    /// Keep within each link's `bandwidth` at this rate, or with `max` at the highest that they allow
    #[arg(long, value_parser = parsed(values::session_rate), allow_hyphen_values = true)]
    rate: Option<Throughput>,
    /// Settle only so many of the worst costs. 1 is Bound-Control [default: all, which is Lex-Control]
    #[arg(long, value_parser = within(1..=MAX_LINKS))]
    rounds: Option<usize>,
    /// Draw the split
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report<'a> {
    worst_cost: f64,
    rate: Option<f64>,
    rounds: usize,
    paths: Vec<PathReport<'a>>,
}

#[derive(Serialize)]
struct PathReport<'a> {
    nodes: Vec<&'a str>,
    ids: Vec<&'a str>,
    /// Indices into the file's edges, which tell parallel edges apart.
    edges: &'a [usize],
    share: f64,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (graph, links) = Graph::load_with_links(&self.topology, self.rate.is_some())?;
        let fault = |Fault(problem, mend)| FileError::new(&self.topology, problem, mend);
        if links.len() > MAX_LINKS {
            let problem = format!("it has {} links", links.len());
            return Err(fault(Fault::new(problem, format!("keep to the limit of {MAX_LINKS}"))).into());
        }
        let (from, to) = (graph.find(&self.from).map_err(fault)?, graph.find(&self.to).map_err(fault)?);
        ensure!(from != to, UsageError("--from and --to are the same node; name two".into()));
        let (session, names) = (Session { links: &links, from, to }, graph.names());
        let split = session.split(self.rate.unwrap_or(Throughput::Negligible), self.rounds.unwrap_or(MAX_LINKS));
        let split = split.map_err(|split_error| self.explain(&split_error, &links))?;
        let len_of = |node: &usize| {
            (graph.nodes[*node].id.len() + graph.nodes[*node].label.as_ref().map_or(0, String::len)) as u64
        };
        if split.paths.iter().flat_map(|path| &path.nodes).map(len_of).sum::<u64>() > MAX_PRINTED_LEN {
            return Err(fault(Fault::new(
                "its paths would take more than the limit of 1024 MiB to print",
                "shorten the nodes' labels",
            ))
            .into());
        }
        if let Some(path) = &self.svg {
            save::ensure_replaceable(path, "a picture", |start| start.starts_with(b"<svg"))?;
            save::output(path, &picture::split::draw(session, &split, &names))?;
        }
        format.print(&report(&graph, session, &split), |report| describe(report, &split, &names))
    }

    fn explain(&self, split_error: &MultipathError, links: &[Link]) -> anyhow::Error {
        let ends = format!("from {:?} to {:?} in {}", self.from, self.to, self.topology.display());
        match split_error {
            MultipathError::Unreachable if links.iter().any(|link| link.is_one_way) => {
                anyhow!("there is no path {ends}, whose edges are directed; add the ways back, or mark it undirected")
            }
            MultipathError::Unreachable => anyhow!("there is no path {ends}; check its edges"),
            MultipathError::TooFast { most } => {
                anyhow!("the bandwidths {ends} allow at most {}; lower --rate, or give `max`", bit_rate(*most))
            }
            MultipathError::Unlimited => {
                anyhow!("a path {ends} has no limit; give its edges a `bandwidth`, or give a rate")
            }
        }
    }
}

fn report<'a>(graph: &'a Graph, session: Session, split: &'a Split) -> Report<'a> {
    let paths = split.paths.iter().map(|path| {
        let nodes = || path.nodes.iter().map(|node| &graph.nodes[*node]);
        PathReport {
            nodes: nodes().map(|node| node.label.as_deref().unwrap_or(&node.id)).collect(),
            ids: nodes().map(|node| &*node.id).collect(),
            edges: &path.links,
            share: rounded(path.share),
        }
    });
    let (worst_cost, rate) = (rounded(split.worst_cost(session.links)), split.rate.map(rounded));
    Report { worst_cost, rate, rounds: split.rounds, paths: paths.collect() }
}

fn describe(report: &Report, split: &Split, names: &[String]) -> String {
    let rows = split.paths.iter().map(|path| {
        let nodes: Vec<_> = path.nodes.iter().map(|node| &*names[*node]).collect();
        [format!("{:5.1}%", 100.0 * path.share), nodes.join(" – ")]
    });
    let worst = rounded_to(report.worst_cost, 4);
    let rate = report.rate.map(|rate| format!(" at {}", bit_rate(rate))).unwrap_or_default();
    let paths = counted(report.paths.len() as u64, "path");
    format!("{}\n{paths}{rate}; an attack on one link costs at most {worst}", table([" share", "path"], rows, 2))
}

/// Formats a rate as `--rate` accepts it.
fn bit_rate(rate: f64) -> String {
    let units = [(1e12, "Tbit"), (1e9, "Gbit"), (1e6, "Mbit"), (1e3, "kbit")];
    let (size, unit) = units.into_iter().find(|(size, _)| rounded(rate) >= *size).unwrap_or((1.0, ""));
    format!("{}{unit}", rounded(rate / size))
}
