//! The commands that have the gateway probe its paths. Each answer is proved by every hop on its way back.

pub mod paths;
pub mod ping;
pub mod trace;
pub mod why;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use ipnet::IpNet;
use waybill_admin::client::{ask, ask_status};
use waybill_admin::paths::{Echo, PathReport, Paths, ProbeAnswer, RouteReport};
use waybill_admin::request::{PathRequest, Request};
use waybill_admin::routing::Lookup;
use waybill_config::values;
use waybill_wire::suggest::suggest;
use waybill_wire::text::printable;

use super::{Daemon, seconds, within};

const HANDSHAKE_POLL: Duration = Duration::from_millis(50);
const DESTINATION: &str =
    "An address that the gateway has a route to, or the name of the [[hop]] or the realm that a route ends at";

#[derive(clap::Args)]
struct Prober {
    /// How long to wait for each answer
    #[arg(short = 'W', long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    timeout: Duration,
    #[command(flatten)]
    daemon: Daemon,
}

impl Prober {
    fn paths(&self) -> Result<Paths> {
        ask(&self.daemon.socket(), &Request::Paths)
    }

    /// Lists the paths, after a control-plane lookup if `destination` has no route. Also returns the name to match.
    fn paths_to(&self, destination: &str) -> Result<(Paths, String)> {
        let (paths, socket) = (self.paths()?, self.daemon.socket());
        let site = destination.strip_suffix(".internal").and_then(|name| Some(name.split_once('.')?.0));
        let destination = site.filter(|site| routes_to(&paths, site).is_ok()).unwrap_or(destination);
        if routes_to(&paths, destination).is_ok() || ask_status(&socket)?.routing.is_none() {
            return Ok((paths, destination.into()));
        }
        let lookup: Lookup =
            ask(&socket, &Request::GetPath(PathRequest { to: destination.into(), ..PathRequest::default() }))?;
        let end = lookup.paths.first().and_then(|path| path.hops.last());
        let end = end.ok_or_else(|| anyhow!("{}", lookup.problem.clone().unwrap_or_default()))?;
        Ok((self.paths()?, end.name.clone()))
    }

    fn probe(&self, path: &PathReport, hop: usize) -> Result<ProbeResult> {
        self.send(path, hop, false)
    }

    /// Probes the last hop with a sealed packet as long as the path carries. It waits for the handshake.
    fn probe_as_data(&self, path: &PathReport) -> Result<ProbeResult> {
        self.send(path, path.hops.len(), true)
    }

    fn echo(
        &self,
        path: &PathReport,
        hop: usize,
        is_sealed: bool,
        trial: Option<[SocketAddr; 2]>,
    ) -> Result<Option<Echo>> {
        let request = Request::Probe { path: path.label(), hop, is_sealed, trial, timeout: self.timeout };
        let (deadline, send) = (Instant::now() + self.timeout, || ask::<Option<Echo>>(&self.daemon.socket(), &request));
        let mut echo = send()?;
        while echo.is_some_and(|it| it.outcome == ProbeAnswer::NoKey) && Instant::now() < deadline {
            std::thread::sleep(HANDSHAKE_POLL);
            echo = send()?;
        }
        Ok(echo)
    }

    fn send(&self, path: &PathReport, hop: usize, is_sealed: bool) -> Result<ProbeResult> {
        let echo = self.echo(path, hop, is_sealed, None)?;
        Ok(match echo {
            Some(echo) => {
                echo_error(path, hop, &echo).map_or(ProbeResult::Answered { ms: echo.ms }, ProbeResult::Refused)
            }
            None => ProbeResult::Lost,
        })
    }
}

enum ProbeResult {
    Answered { ms: f64 },
    Refused(String),
    Lost,
}

#[derive(clap::Args)]
struct Target {
    #[arg(help = DESTINATION)]
    destination: String,
    /// Which of the route's paths, as `waybill paths` numbers them [default: the one in use]
    #[arg(long, value_name = "N", value_parser = within(1..=96))]
    path: Option<usize>,
}

impl Target {
    fn choose(&self, prober: &Prober) -> Result<PathReport> {
        let (mut paths, destination) = prober.paths_to(&self.destination)?;
        let route = routes_to(&paths, &destination)?[0];
        let in_use = || paths.in_use(route).or(route.paths.first().copied());
        match self.path.map_or_else(in_use, |number| route.paths.get(number - 1).copied()) {
            Some(index) if index < paths.paths.len() => Ok(paths.paths.swap_remove(index)),
            _ if route.paths.is_empty() => bail!("the gateway refuses {destination}, to which no access or path leads"),
            _ => bail!("that route has no such path; give --path a number up to {}", route.paths.len()),
        }
    }
}

/// The routes to a destination. It fails if there is none.
fn routes_to<'a>(paths: &'a Paths, destination: &str) -> Result<Vec<&'a RouteReport>> {
    if paths.routes.is_empty() {
        bail!("this router starts no paths; run this where a gateway has a [[route]]");
    }
    if let Ok(address) = values::ip_address(destination).map(|prefix| prefix.addr()) {
        let fit = |route: &RouteReport| {
            let prefixes = route.to.iter().filter_map(|prefix| prefix.parse::<IpNet>().ok());
            prefixes.filter(|prefix| prefix.contains(&address)).map(|prefix| prefix.prefix_len()).max()
        };
        let Some(longest) = paths.routes.iter().filter_map(fit).max() else {
            bail!("the gateway has no route to {address}; `waybill paths` lists those that it has");
        };
        // The route for every source comes first.
        let mut routes: Vec<_> = paths.routes.iter().filter(|route| fit(route) == Some(longest)).collect();
        routes.sort_by_key(|route| !route.from.is_empty());
        return Ok(routes);
    }
    let end = |route: &RouteReport| Some(paths.paths.get(*route.paths.first()?)?.hops.last()?.name.as_str());
    let routes: Vec<_> = paths.routes.iter().filter(|route| end(route) == Some(destination)).collect();
    if routes.is_empty() {
        let ends = paths.routes.iter().filter_map(end).collect::<std::collections::BTreeSet<_>>();
        bail!("no route ends at {destination:?}; {}", suggest(destination, ends));
    }
    Ok(routes)
}

fn hop_name(path: &PathReport, hop: usize) -> String {
    path.hops.get(hop.wrapping_sub(1)).map_or_else(|| "this router".into(), |hop| printable(&hop.name))
}

/// Describes the error in an echo, or gives `None` if it is the answer of the hop that was probed.
fn echo_error(path: &PathReport, asked: usize, echo: &Echo) -> Option<String> {
    let words = match echo.outcome {
        ProbeAnswer::Answer if echo.hop == asked => return None,
        ProbeAnswer::Answer => "answered a probe that was for a later hop",
        ProbeAnswer::NoRoute => "has no link up to the next hop (no_route)",
        ProbeAnswer::Policy => "does not allow this path (policy)",
        ProbeAnswer::TooBig => "has a link too narrow for the probe (too_big)",
        ProbeAnswer::FunctionDown => "has a function that is down or hung; `waybill status` there says why",
        ProbeAnswer::NoKey => "has no key for this path's sealed packets (no_key)",
        ProbeAnswer::TrialDropped(_) | ProbeAnswer::Undeliverable(_) => "has answered a probe as it would a trial",
    };
    Some(format!("{} {words}", hop_name(path, echo.hop)))
}
