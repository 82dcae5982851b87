use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use waybill_admin::paths::{PathReport, Paths, RouteReport};

use super::{DESTINATION, ProbeResult, Prober, routes_to};
use crate::cli::REFUSED;
use crate::cli::output::{Format, delay, percent, table};

/// Half of the daemon's limit on control clients.
const PROBES_AT_ONCE: usize = 16;

/// List the gateway's routes with their paths, and probe each path
///
/// It exits with 1 if none of some route's paths answers.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill paths\n  sudo waybill paths 10.2.0.1 --json")]
pub struct Args {
    #[arg(help = format!("{DESTINATION} [default: every route]"))]
    destination: Option<String>,
    /// Show only what the daemon knows already
    #[arg(long)]
    no_probe: bool,
    #[command(flatten)]
    prober: Prober,
}

#[derive(Serialize)]
struct Route<'a> {
    from: &'a [String],
    to: &'a [String],
    sealed: bool,
    paths: Vec<Listed<'a>>,
}

#[derive(Serialize)]
struct Listed<'a> {
    #[serde(flatten)]
    path: &'a PathReport,
    in_use: bool,
    /// Only the flows to handles, and their answers, take it.
    pinned: bool,
    /// Null unless the route is split.
    share: Option<f64>,
    /// Null without a probe.
    answers: Option<bool>,
    ms: Option<f64>,
    error: Option<&'a str>,
}

impl Args {
    pub fn run(mut self, format: Format) -> Result<u8> {
        if let Some(destination) = self.destination.as_mut().filter(|_| !self.no_probe) {
            (_, *destination) = self.prober.paths_to(destination)?;
        }
        let before = self.prober.paths()?;
        let probed = self.probe_all(&before, &self.chosen(&before)?)?;
        // Ask again, since the probes' results may have caused a failover.
        let all = self.prober.paths()?;
        let routes = self.chosen(&all)?;
        let listed = |route: &RouteReport, index: usize| {
            let path = all.paths.get(index)?;
            let probed = probed.get(&path.label());
            let ms = if let Some(ProbeResult::Answered { ms }) = probed { Some(*ms) } else { None };
            let error = if let Some(ProbeResult::Refused(error)) = probed { Some(error.as_str()) } else { None };
            let share = route.share_of(index);
            Some(Listed {
                path,
                in_use: share.map_or(all.in_use(route) == Some(index), |share| share > 0.0 && path.works()),
                pinned: route.pinned.contains(&index),
                share,
                answers: probed.map(|_| ms.is_some()),
                ms,
                error,
            })
        };
        let routes: Vec<_> = (routes.into_iter())
            .map(|route| Route {
                to: &route.to,
                from: &route.from,
                sealed: route.sealed,
                paths: route.paths.iter().chain(&route.pinned).filter_map(|at| listed(route, *at)).collect(),
            })
            .collect();
        format.print(&json!({ "routes": routes }), |_| match routes.is_empty() {
            true => "this router starts no paths: none is written in a [[route]], and none has been found".into(),
            false => routes.iter().map(describe).collect::<Vec<_>>().join("\n"),
        })?;
        let is_cut_off = |route: &Route<'_>| route.paths.iter().all(|path| path.answers == Some(false));
        Ok(if routes.iter().any(is_cut_off) { REFUSED } else { 0 })
    }

    fn chosen<'a>(&self, all: &'a Paths) -> Result<Vec<&'a RouteReport>> {
        self.destination.as_ref().map_or_else(|| Ok(all.routes.iter().collect()), |it| routes_to(all, it))
    }

    fn probe_all(&self, all: &Paths, routes: &[&RouteReport]) -> Result<BTreeMap<String, ProbeResult>> {
        let indices: BTreeSet<_> = routes
            .iter()
            .flat_map(|route| route.paths.iter().chain(&route.pinned))
            .filter(|_| !self.no_probe)
            .collect();
        let paths: Vec<_> = all.paths.iter().enumerate().filter(|(index, _)| indices.contains(index)).collect();
        let probe = |(_, path): &(usize, &PathReport)| Ok((path.label(), self.prober.probe(path, path.hops.len())?));
        std::thread::scope(|scope| {
            let shares = paths.chunks(paths.len().div_ceil(PROBES_AT_ONCE).max(1));
            let threads: Vec<_> =
                shares.map(|share| scope.spawn(|| share.iter().map(probe).collect::<Vec<_>>())).collect();
            threads
                .into_iter()
                .flat_map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        })
    }
}

fn describe(Route { from, to, sealed, paths }: &Route<'_>) -> String {
    let row = |(number, listed): (usize, &Listed<'_>)| {
        let state = match (listed.path, listed.share) {
            (PathReport { port: None, .. }, _) => "link down".into(),
            (PathReport { dead: true, .. }, _) => "dead".into(),
            (PathReport { sealing: Some(_), .. }, _) if *sealed => "no key".into(),
            _ if listed.pinned => "pinned".into(),
            (PathReport { avoided: true, .. }, _) if !listed.in_use => "avoided".into(),
            (_, Some(share)) => format!("{:.1}%", 100.0 * share),
            _ => if listed.in_use { "in use" } else { "backup" }.into(),
        };
        let probe = match listed {
            Listed { ms: Some(ms), .. } => format!("{ms:.3} ms"),
            Listed { error: Some(_), .. } => "refused".into(),
            Listed { answers: Some(_), .. } => "no answer".into(),
            _ => "-".into(),
        };
        let PathReport { mtu, packets, delay_ms, loss, .. } = listed.path;
        let readers = listed.path.hops.iter().filter(|hop| hop.reads).map(|hop| &hop.name[..]);
        let readers = if *sealed { readers.collect::<Vec<_>>().join(", ") } else { "anyone".into() };
        let (label, [mtu, packets]) = (listed.path.label(), [mtu.to_string(), packets.to_string()]);
        [format!("  {number}"), label, readers, state, probe, delay(*delay_ms), percent(*loss), mtu, packets]
    };
    let errors = (1..).zip(paths).filter_map(|(number, it)| {
        Some(format!("  on path {number}, {}\n", it.error.or(it.path.sealing.as_deref()).or(it.path.cause.as_deref())?))
    });
    let rows = table(
        ["", "path", "read by", "state", "probe", "delay", "loss", "MTU", "packets"],
        (1..).zip(paths).map(row),
        4,
    );
    let from = if from.is_empty() { String::new() } else { format!("from {} ", from.join(", ")) };
    format!("{from}to {}\n{rows}{}", to.join(", "), errors.collect::<String>())
}
