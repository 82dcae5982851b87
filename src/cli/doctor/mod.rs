mod firewall;

use std::process::Command;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};
use waybill_admin::client::{ask, ask_status};
use waybill_admin::guard::GuardState;
use waybill_admin::host::HostNeeds;
use waybill_admin::request::Request;
use waybill_admin::status::{PortStatus, Status};
use waybill_config::values;
use waybill_wire::text::printable;

use super::network::LocalSite;
use super::output::Format;
use super::{Daemon, REFUSED};
use crate::daemon::gateway::forwarding_problems;

/// A neighbour's clock may be this far off before it is worth mending.
const CLOCK_SLACK_SECONDS: i64 = 5;
/// Less leaves no room for a path's header and a packet of IPv6's least MTU.
const NARROW_MTU: usize = 1380;

/// Check this host for what commonly breaks Waybill, and say how to mend it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill doctor")]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    /// Each ends in its mend.
    problems: Vec<String>,
    /// Why it could not be made.
    skipped: Option<String>,
}

fn check(name: &'static str, problems: impl IntoIterator<Item = String>) -> Check {
    Check { name, problems: problems.into_iter().collect(), skipped: None }
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let checks = match ask_status(&self.daemon.socket()) {
            Ok(status) => {
                let local = status.network.as_ref().map(|_| LocalSite::ask(&self.daemon)).transpose()?;
                all_checks(&status, &ask(&self.daemon.socket(), &Request::HostNeeds)?, local.as_ref())
            }
            Err(error) => vec![check("daemon", [format!("{error:#}")])],
        };
        let is_sound = checks.iter().all(|check| check.problems.is_empty());
        let lines = |Check { name, problems, skipped }: &Check| match skipped {
            Some(cause) => format!("skipped  {name}: {cause}\n"),
            None if problems.is_empty() => format!("ok       {name}\n"),
            None => problems.iter().map(|problem| format!("problem  {name}: {}\n", printable(problem))).collect(),
        };
        format.print(&json!({ "ok": is_sound, "checks": checks }), |_| checks.iter().map(lines).collect())?;
        Ok(if is_sound { 0 } else { REFUSED })
    }
}

fn all_checks(status: &Status, needs: &HostNeeds, local: Option<&LocalSite>) -> Vec<Check> {
    let functions =
        status.functions.iter().filter_map(|it| Some(format!("the function {}: {}", it.name, it.problem.as_ref()?)));
    let gateway = needs.gateway.as_ref().filter(|_| status.ports.first().is_some_and(|local| !local.up));
    let gateway = gateway.map(|device| format!("the gateway's device is down; run `ip link set {device} up`"));
    let others = [status.network.as_ref().map(|it| &it.problem), status.audit.as_ref().map(|it| &it.problem)];
    let served: Vec<_> = needs.serves.iter().flat_map(|text| values::ip_prefix(text)).collect();
    let guard = status.guard.iter().flat_map(|guard| {
        let lifted = (guard.state == GuardState::Lifted)
            .then(|| "it is lifted, so traffic can bypass Waybill; run `waybill guard up`".into());
        lifted.into_iter().chain(guard.problems.clone())
    });
    let clocks = status.ports.iter().filter(|port| port.clock_offset_seconds.abs() > CLOCK_SLACK_SECONDS).map(|port| {
        let (seconds, way) =
            (port.clock_offset_seconds.abs(), if port.clock_offset_seconds > 0 { "ahead of" } else { "behind" });
        format!("that of {} is {seconds} s {way} this host's; run `timedatectl set-ntp true` on both", port.name)
    });
    let is_narrow = |port: &&PortStatus| port.neighbor.is_some() && port.up && port.mtu < NARROW_MTU;
    let narrow = status.ports.iter().filter(is_narrow).map(|PortStatus { name, mtu, .. }| {
        format!(
            "the link to {name} carries only {mtu} bytes, so long packets go in pieces; raise the MTU on the way there"
        )
    });
    vec![
        check("daemon", gateway.into_iter().chain(functions).chain(others.into_iter().flatten().flatten().cloned())),
        check("forwarding", forwarding_problems(&served)),
        host_firewall(needs, status.ports.iter().any(|port| port.backend == "udp")),
        check("guard", guard),
        check("neighbours", neighbors(status, local)),
        check("clocks", clocks),
        check("links", narrow),
    ]
}

/// Two sites behind NAT need no direct link.
fn neighbors(status: &Status, local: Option<&LocalSite>) -> Vec<String> {
    let is_hidden = |name: &str| {
        local
            .map(|it| it.records.description())
            .is_some_and(|it| it.named(name).is_some_and(|site| it[site].endpoint.is_none()))
    };
    let is_relayed = |port: &PortStatus| local.is_some_and(|it| is_hidden(&it.name)) && is_hidden(&port.name);
    let problem = |port: &PortStatus| match (port.link(), &port.backend[..], &port.name) {
        ("up", ..) => None,
        (_, "udp", name) => {
            let at = port.peer.as_ref().map(|peer| format!(" at {peer}")).unwrap_or_default();
            Some(format!("{name} does not answer{at}; see that it runs, and run `waybill doctor` there"))
        }
        ("down", _, name) => Some(format!("the port {name} is down; bring its interface up, and check its cable")),
        (.., name) => Some(format!(
            "{name} does not answer; see that it runs, and that each end has the other's ID as `neighbor`"
        )),
    };
    let alone = status.network.iter().filter(|it| {
        it.peers == 0 && local.is_some_and(|it| it.records.reachable_sites().len() > usize::from(!is_hidden(&it.name)))
    });
    let alone = alone.map(|_| "no other site answers, so this one learns of no change; check that this host can send UDP to their endpoints".into());
    status
        .ports
        .iter()
        .filter(|port| port.neighbor.is_some() && !is_relayed(port))
        .filter_map(problem)
        .chain(alone)
        .collect()
}

fn host_firewall(needs: &HostNeeds, has_udp: bool) -> Check {
    let output = Command::new("nft").args(["--json", "list", "ruleset"]).output().ok();
    let Some(ruleset) = output.and_then(|output| serde_json::from_slice::<Value>(&output.stdout).ok()) else {
        return Check { skipped: Some("it takes root, and nft".into()), ..check("firewall", []) };
    };
    let ports = needs.listens.iter().filter_map(|port| {
        let chain = firewall::dropping_chain(&ruleset, "input", |test, _| firewall::has_port(test, *port))?;
        Some(format!("the chain {chain} drops UDP port {port}; open it, as with `nft insert rule {chain} udp dport {port} accept`"))
    });
    let forwarded = needs.gateway.as_ref().filter(|_| !needs.serves.is_empty()).and_then(|device| {
        let chain = firewall::dropping_chain(&ruleset, "forward", |test, _| firewall::has_name(test, device, &needs.serves))?;
        Some(format!("the chain {chain} drops forwarded traffic; accept it, as with `nft insert rule {chain} iifname {device} accept` and likewise for oifname"))
    });
    // A host that lets any TCP through is taken to let through what it means to.
    let own = [("input", "iifname"), ("output", "oifname")].into_iter().filter_map(|(hook, key)| {
        let device = needs.gateway.as_ref().filter(|_| !needs.addresses.is_empty())?;
        let mentions = |test: &Value, accepts| firewall::has_name(test, device, &[]) || accepts && firewall::has_protocol(test, "tcp");
        let chain = firewall::dropping_chain(&ruleset, hook, mentions)?;
        Some(format!("the chain {chain} drops this host's traffic by Waybill; if that is not meant, run `nft insert rule {chain} {key} {device} accept`"))
    });
    let sent =
        firewall::dropping_chain(&ruleset, "output", |test, accepts| accepts && firewall::has_protocol(test, "udp"));
    let sent = sent
        .filter(|_| has_udp)
        .map(|chain| format!("the chain {chain} drops outgoing UDP; accept it towards the other sites"));
    check("firewall", ports.chain(sent).chain(own).chain(forwarded))
}
