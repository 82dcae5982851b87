use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use serde::Serialize;
use waybill_admin::client::{ask, ask_status};
use waybill_admin::host::{HostNeeds, RouteChoice};
use waybill_admin::paths::{Echo, PathReport, ProbeAnswer, RouteReport};
use waybill_admin::request::Request;
use waybill_config::values;
use waybill_network::description::inspection::ACCESS;
use waybill_network::plan::Plan;
use waybill_wire::text::printable;
use waybill_wire::trial::{self, Obstacle};

use super::{ProbeResult, Prober, echo_error};
use crate::cli::network::LocalSite;
use crate::cli::output::Format;
use crate::cli::{Daemon, REFUSED, seconds};
use crate::daemon::gateway::forwarding_switch;

/// Say whether a TCP connection would pass, and if not, where and why
///
/// It sends a trial SYN on the real path. Each site judges that as it would the real one, and none delivers it.
#[derive(clap::Args)]
#[command(
    override_usage = "waybill why [OPTIONS] [SOURCE] <ADDRESS:PORT>",
    after_help = "Examples:\n  sudo waybill why payments:443\n  sudo waybill why 10.1.0.7 10.50.0.9:22"
)]
pub struct Args {
    /// The source, at this site, if it is not this host. Then the destination: an address or a site, and a port
    #[arg(value_name = "ADDRESS", num_args = 1..=2, required = true)]
    ends: Vec<String>,
    /// How long to wait for each answer
    #[arg(short = 'W', long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    timeout: Duration,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Default, Serialize)]
struct Answer {
    passes: bool,
    /// The first that would drop it.
    site: Option<String>,
    /// What would: a function, or the guard, the route, the path or the gateway.
    by: Option<String>,
    reason: Option<String>,
    mend: Option<String>,
    path: Vec<String>,
}

fn dropped(site: &str, by: &str, reason: String, mend: impl Into<String>) -> Answer {
    Answer {
        site: Some(site.into()),
        by: Some(by.into()),
        reason: Some(reason),
        mend: Some(mend.into()),
        ..Answer::default()
    }
}

struct Question {
    prober: Prober,
    local: Option<LocalSite>,
    /// This site's name.
    own: String,
    to: SocketAddr,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let (status, last) = (ask_status(&self.daemon.socket())?, &self.ends[self.ends.len() - 1]);
        let local = status.network.as_ref().map(|_| LocalSite::ask(&self.daemon)).transpose()?;
        let own = local
            .as_ref()
            .map(|it| &it.name)
            .or(status.realm_names.get(&status.realm_id))
            .map_or("this router", |it| it)
            .to_owned();
        let parts =
            last.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok().filter(|port| *port > 0)?)));
        let (host, port) = parts
            .with_context(|| format!("{last:?} has no TCP port; write it as in 10.50.0.9:443 or [fd00::9]:443"))?;
        let to = SocketAddr::new(address(host, local.as_ref())?, port);
        let source =
            self.ends.first().filter(|_| self.ends.len() == 2).map(|it| address(it, local.as_ref())).transpose()?;
        let question = Question { prober: Prober { timeout: self.timeout, daemon: self.daemon }, local, own, to };
        let answer = question.answer(source, status.guard.map(|guard| guard.except).unwrap_or_default())?;
        let describe = |Answer { site, by, reason, mend, path, .. }: &Answer| match [site, by, reason, mend] {
            [Some(site), Some(by), Some(reason), Some(mend)] => {
                printable(&format!("{site}, {by}: {reason}")) + "\n" + &printable(mend)
            }
            _ => {
                let last = printable(path.last().map_or("", |it| it));
                let way = printable(&path.join(" > "));
                format!(
                    "tcp/{port} to {} passes, by {way}\nif it still fails, run `waybill doctor` here and at {last}",
                    to.ip()
                )
            }
        };
        format.print(&answer, describe).map(|()| if answer.passes { 0 } else { REFUSED })
    }
}

/// An address, or a site's name with or without its domain.
fn address(text: &str, local: Option<&LocalSite>) -> Result<IpAddr> {
    let (text, Some(local)) = (text.trim().trim_matches(['[', ']']), local) else {
        return Ok(values::host_address(text.trim_matches(['[', ']']))?);
    };
    text.parse().or_else(|_| {
        let site = local.records.description().find(text.split('.').next().unwrap_or_default())?;
        let stated = local.records.description()[site].addresses.iter().map(IpNet::addr);
        stated.chain(local.records.member(site).addresses.iter().copied()).next().context("that site has no address")
    })
}

fn holds(prefixes: &[String], address: IpAddr) -> bool {
    prefixes.iter().any(|prefix| values::ip_prefix(prefix).is_ok_and(|it| it.contains(&address)))
}

impl Question {
    fn answer(&self, source: Option<IpAddr>, except: Vec<String>) -> Result<Answer> {
        let (Self { own, to, .. }, socket, destination) = (self, self.prober.daemon.socket(), self.to.ip());
        let needs: HostNeeds = ask(&socket, &Request::HostNeeds)?;
        let is_here = |address| holds(&needs.addresses, address) || holds(&needs.serves, address);
        ensure!(source.is_none_or(is_here), "that source is not at {own}; run this at the site that has it");
        ensure!(source.is_none_or(|it| it.is_ipv4() == to.is_ipv4()), "the two addresses are of different IP versions");
        // A network that it serves may have a part at another site.
        let is_own = holds(&needs.addresses, destination);
        ensure!(!is_own, "{destination} is at {own}; run this at the site that the connection comes from");
        // The kernel chooses a route and a source for a UDP socket as for a TCP one, and sends nothing.
        let any = if to.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let chosen = UdpSocket::bind((any, 0)).and_then(|it| it.connect(to).and_then(|()| it.local_addr()));
        let from = source.or(chosen.as_ref().ok().map(SocketAddr::ip)).unwrap_or(any);
        let mut route = ask(&socket, &Request::Route([from, destination]))?;
        if let RouteChoice::NotFound = route {
            if let Err(error) = self.prober.paths_to(&destination.to_string()) {
                return Ok(dropped(own, "route", format!("{error:#}"), format!("see `waybill getpath {destination}`")));
            }
            route = ask(&socket, &Request::Route([from, destination]))?;
        }
        let switch = forwarding_switch(from).filter(|_| source.is_some_and(|it| UdpSocket::bind((it, 0)).is_err()));
        Ok(match (route, chosen, switch) {
            (RouteChoice::Missing, ..) if is_here(destination) => {
                bail!("{destination} is behind {own}; run this at the site that the connection comes from")
            }
            (RouteChoice::Missing | RouteChoice::NotFound, ..) => dropped(
                own,
                "route",
                format!("Waybill has no route to {destination}"),
                "see `waybill paths`; the host's other routes decide",
            ),
            _ if holds(&except, destination) => dropped(
                own,
                "guard",
                format!("{destination} is exempt, and may bypass Waybill"),
                "remove it from `except`",
            ),
            (RouteChoice::Paths { paths, .. }, ..) if paths.is_empty() => dropped(
                own,
                "route",
                format!("no path is allowed from {own} to {destination}"),
                self.entry_to_change(from),
            ),
            (_, Err(error), _) => {
                dropped(own, "guard", format!("the kernel refuses it: {error}"), "see `waybill guard status`")
            }
            _ if !is_here(from) => dropped(
                own,
                "kernel",
                format!("another route takes it, from {from}"),
                format!("see `ip route get {destination}`"),
            ),
            (.., Some(switch)) => dropped(
                own,
                "kernel",
                format!("it does not forward the packets of {from}"),
                format!("run `sysctl -w {switch}=1`"),
            ),
            (RouteChoice::Paths { paths: places, is_sealed }, Ok(chosen), None) => {
                let (paths, first) = (self.prober.paths()?, places[0]);
                let place = paths.in_use(&RouteReport { paths: places, ..RouteReport::default() }).unwrap_or(first);
                let path = paths.paths.get(place).context("the routes have just changed; run this again")?;
                let names =
                    [own.clone()].into_iter().chain(path.hops.iter().map(|hop| self.site_name(&hop.name))).collect();
                Answer { path: names, ..self.try_path(path, is_sealed, SocketAddr::new(from, chosen.port()))? }
            }
        })
    }

    /// In a network a hop's name may have its role after it.
    fn site_name(&self, hop: &str) -> String {
        hop.split(' ').next().filter(|_| self.local.is_some()).unwrap_or(hop).into()
    }

    fn try_path(&self, path: &PathReport, is_sealed: bool, from: SocketAddr) -> Result<Answer> {
        let (last, Self { own, to, .. }) = (path.hops.len(), self);
        let name = |hop: usize| {
            path.hops.get(hop.wrapping_sub(1)).map_or_else(|| own.clone(), |hop| self.site_name(&hop.name))
        };
        let look = |hop| format!("run `waybill doctor` at {}", name(hop));
        let echo = self.prober.echo(path, last, is_sealed, Some([from, *to]))?;
        Ok(match echo.filter(|echo| echo.hop > 0 || echo.outcome != ProbeAnswer::NoKey) {
            Some(Echo { outcome: ProbeAnswer::Answer, hop, .. }) if hop == last => {
                Answer { passes: true, ..Answer::default() }
            }
            Some(Echo { outcome: ProbeAnswer::TrialDropped(details), hop, .. }) => {
                let text = trial::text_of(&details);
                let (function, rule) = text.split_once(": ").unwrap_or((&text, ""));
                let because = if rule.is_empty() || "no rule allows it".starts_with(rule) {
                    String::new()
                } else {
                    format!(" ({rule})")
                };
                let reason = format!("tcp/{} is not allowed from {own}{because}", to.port());
                dropped(&name(hop), function, reason, self.function_to_change(&name(hop), function, from.ip()))
            }
            Some(Echo { outcome: ProbeAnswer::Undeliverable(code), hop, .. }) => {
                let (reason, mend) = match Obstacle::of(code) {
                    Obstacle::Destination => {
                        (format!("it does not serve {}", to.ip()), "add that to its `serves`".into())
                    }
                    Obstacle::Source => (
                        format!("it does not take {} from {own}", from.ip()),
                        format!("give it a route to that address by {own}"),
                    ),
                    Obstacle::Path => {
                        ("it takes this traffic only by another path".into(), "give both ends the same paths".into())
                    }
                    Obstacle::NoWayBack => ("it has no working path back".into(), look(hop)),
                    Obstacle::GatewayDown => ("its device is down".into(), look(hop)),
                    Obstacle::Other => {
                        ("it would not deliver it".into(), format!("see `waybill capture --drops` at {}", name(hop)))
                    }
                };
                dropped(&name(hop), "gateway", reason, mend)
            }
            Some(Echo { outcome: ProbeAnswer::NoRoute, hop, .. }) => {
                dropped(&name(hop), "path", format!("its link to {} is down", name(hop + 1)), look(hop))
            }
            Some(echo) => {
                dropped(&name(echo.hop), "path", echo_error(path, last, &echo).unwrap_or_default(), look(echo.hop))
            }
            None => {
                for hop in 1..=last {
                    match self.prober.probe(path, hop)? {
                        ProbeResult::Answered { .. } => {}
                        ProbeResult::Refused(words) => {
                            return Ok(dropped(&name(hop - 1), "path", words, look(hop - 1)));
                        }
                        ProbeResult::Lost => {
                            return Ok(dropped(&name(hop), "path", "it does not answer".into(), look(hop)));
                        }
                    }
                }
                let reason = path.sealing.clone().unwrap_or("every hop answers probes, and the trial is lost".into());
                dropped(
                    &name(last),
                    "path",
                    reason,
                    "upgrade any site on the path that runs an older Waybill, and see `waybill trace`",
                )
            }
        })
    }

    fn function_to_change(&self, site: &str, function: &str, from: IpAddr) -> String {
        match self.local.as_ref().map(|it| it.records.description()).and_then(|it| Some((it, it.named(site)?))) {
            Some(_) if function == ACCESS => self.entry_to_change(from),
            Some((description, id)) => {
                format!(
                    "change {function} in the [[site]] at line {} of the description",
                    description.source.line_of(&description[id].table)
                )
            }
            None => format!("change the function {function} at {site}, or its `allow` in the description"),
        }
    }

    /// Every site of a network has the description, so this tells nobody anything new.
    fn entry_to_change(&self, from: IpAddr) -> String {
        let mend = |LocalSite { records, name, .. }: &LocalSite| {
            let (description, service) = (records.description(), format!("\"tcp/{}\"", self.to.port()));
            let plan = Plan::new(description, records.members(), &Default::default());
            let announcer =
                || description.ids().find(|it| description[*it].announces.iter().any(|it| it.contains(&self.to.ip())));
            let ends = [description.named(name)?, plan.addresses.owner(self.to.ip().into()).or_else(announcer)?];
            let (scope, other) = ([from, self.to.ip()].map(|it| Some(it.into())), &description[ends[1]].name);
            Some(match plan.entries(ends, scope).into_iter().find(|(_, is_forward)| *is_forward) {
                None => {
                    format!("add an [[access]] with from = [\"{name}\"], to = [\"{other}\"] and services = [{service}]")
                }
                Some(_) if plan.paths(ends, scope).is_empty() => {
                    format!("have {other}, and the sites in `via`, join; see `waybill network status`")
                }
                Some((entry, _)) => {
                    let line = description.source.line_of(&description.access[entry].place);
                    format!("add {service} to `services` of the [[access]] at line {line} of the description")
                }
            })
        };
        let plain = || {
            if self.local.is_some() {
                "no site has that address; see `waybill network status`"
            } else {
                "change the [[route]] that refuses it"
            }
        };
        self.local.as_ref().and_then(mend).unwrap_or_else(|| plain().into())
    }
}
