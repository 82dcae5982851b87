use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use waybill_admin::client::{Forbidden, ask_status};
use waybill_admin::groups::GroupsStatus;
use waybill_admin::routing::RoutingStatus;
use waybill_admin::rule_services::RuleServicesStatus;
use waybill_admin::status::{FunctionStatus, PathStatus, PortStatus, RbfStatus, Status, VnodeStatus};
use waybill_wire::drop::DropReason;
use waybill_wire::text::{printable, rounded_to};

use super::output::{Format, by_reason, counted, table};
use super::{Daemon, seconds};

const WIDTH: usize = 80;
const MAX_VNODES_SHOWN: usize = 16;
const MAX_RULES_SHOWN: usize = 16;

/// Show the running daemon's ports and counters, and why it has dropped packets
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill status\n  sudo waybill status --wait --json")]
pub struct Args {
    /// First wait until the daemon runs, every link is up and every neighbour has answered [default: 30]
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "30", value_parser = seconds)]
    wait: Option<Duration>,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let deadline = self.wait.map(|wait| Instant::now() + wait);
        loop {
            let status = ask_status(&self.daemon.socket());
            // Any site of a network may be away, so there only the links that are still being tried are waited for.
            let is_in_network = status.as_ref().is_ok_and(|status| status.network.is_some());
            let is_late = |port: &&PortStatus| !port.is_ready() && (!is_in_network || port.link() == "up");
            let late = status.iter().flat_map(Status::real_ports).find(is_late);
            let may_retry = status.as_ref().is_err_and(|error| !error.is::<Forbidden>());
            match (deadline, late) {
                (Some(deadline), _) if (may_retry || late.is_some()) && Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                (Some(_), Some(port)) => {
                    let state = if port.up { "its neighbour does not answer" } else { "its link is down" };
                    bail!("port {:?} is not ready: {state}; see the daemon's log", port.name);
                }
                _ => return format.print(&status?, describe),
            }
        }
    }
}

pub fn describe(status: &Status) -> String {
    let parts = [
        totals(status),
        ports(status),
        guests(status),
        vnodes(status),
        problems(status),
        functions(status),
        rule_drops(status),
        drops(status),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

fn totals(status: &Status) -> String {
    let Status { realm_id, kernels, received, forwarded, delivered, .. } = status;
    let mut lines = vec![format!("realm    {realm_id}")];
    lines.extend(status.second_realm_id.iter().map(|id| format!("and      {id}")));
    lines.push(format!(
        "running  {}, on {} and {}",
        counted(status.workers as u64, "worker"),
        kernels.hash,
        kernels.aes
    ));
    lines.extend(status.reloading.then(|| "reload   under way; these figures are from when it began".into()));
    lines.push(format!(
        "cached   {}, {}",
        counted(status.cached_paths, "path"),
        counted(status.cached_realms, "realm")
    ));
    lines.push(format!("sealing  {} made, {} held to read", counted(status.handshakes, "key"), status.traffic_keys));
    if !status.unsealed.is_empty() {
        lines.push(format!("in clear to {}, by `seal = false`", status.unsealed.join(", ")));
    }
    lines.extend(
        status
            .draining
            .then(|| "draining senders are asked to use other paths; `waybill drain --undo` ends that".into()),
    );
    lines.extend(status.network.iter().flat_map(super::network::describe));
    lines.extend(status.audit.iter().flat_map(super::audit::describe));
    lines.extend(status.guard.iter().flat_map(super::guard::describe));
    lines.extend(status.routing.iter().flat_map(routing));
    if let Some(RbfStatus { routes, cached_rules, verified_rules, learned_rules, .. }) = &status.rbf {
        let routes = counted(*routes as u64, "route");
        lines.push(format!(
            "rules    {cached_rules} cached, {verified_rules} verified, {learned_rules} learned; {routes}"
        ));
    }
    lines.extend(status.rule_services.iter().flat_map(|services| rule_services(services, status.routing.is_none())));
    if let Some(GroupsStatus { host, policies, guests, store, unauthenticated }) = &status.groups {
        let (guests, reach) =
            (counted(guests.len() as u64, "guest"), if store.connected { "" } else { ", out of reach" });
        let policies = counted(*policies as u64, "group");
        lines.push(format!("groups   {guests} on {host}; policies for {policies} in the {} store{reach}", store.kind));
        lines.extend(
            unauthenticated.then(|| "unproved its guests' sources on plain IP, by `authenticate = false`".into()),
        );
    }
    let dropped = status.total_dropped();
    lines.push(format!(
        "packets  {received} received, {forwarded} forwarded, {delivered} delivered, {dropped} dropped\n"
    ));
    lines.join("\n")
}

fn routing(routing: &RoutingStatus) -> Vec<String> {
    let RoutingStatus { style, store, .. } = routing;
    let name = routing.name.as_ref().map(|name| format!(" as {name}")).unwrap_or_default();
    let (neighbors, realms) = (counted(routing.neighbors, "neighbour"), counted(routing.known_realms, "realm"));
    let (reach, revocations) =
        (if store.connected { "" } else { ", out of reach" }, counted(routing.revocations, "revocation"));
    let mut lines = vec![
        format!("routing  {style}{name}; {neighbors}, {realms} known, paths to {}", routing.destinations),
        format!("store    {}{reach}; {revocations}", store.kind),
    ];
    let (adverts, changes) = (counted(routing.adverts, "advert"), counted(routing.route_changes, "route change"));
    lines.extend((routing.route_changes > 0).then(|| format!("vectors  {adverts} held; {changes}")));
    lines.extend(routing.unsealed.then(|| "in clear its control messages, by `seal = false`".into()));
    lines.extend(by_reason("rejected", &routing.rejected));
    for it in routing.reservations.iter().filter(|it| it.in_force + it.granted + it.refused > 0) {
        lines.push(format!(
            "reserved {} in force; {} granted, {} refused",
            it.in_force,
            counted(it.granted, "order"),
            it.refused
        ));
    }
    for split in &routing.splits {
        let mut line = format!("split    to {}: {}", split.to.join(", "), counted(split.paths as u64, "path"));
        line.extend(split.worst_cost.map(|cost| format!(", worst cost {}", rounded_to(cost, 4))));
        line.extend(split.avoided.iter().map(|[from, to]| format!("; avoids {from} > {to}")));
        line.extend(split.problem.iter().map(|problem| format!("; {problem}")));
        lines.push(line);
    }
    lines
}

fn rule_services(status: &RuleServicesStatus, shows_store: bool) -> Vec<String> {
    let RuleServicesStatus {
        services, bindings, certified, endorsed, granted, names, published, lacking, store, ..
    } = status;
    let lines = [
        Some(format!(
            "services {}; {} trusted, {} revoked",
            services.join(", "),
            counted(status.certifiers, "certifier"),
            status.revoked_certifiers
        )),
        shows_store.then(|| format!("store    {}{}", store.kind, if store.connected { "" } else { ", out of reach" })),
        (bindings + certified + endorsed + granted > 0).then(|| {
            format!("signed   {bindings} bound, {certified} certified, {endorsed} agreed to, {granted} granted")
        }),
        (names + published > 0).then(|| format!("names    {published} published, {names} resolved")),
        (*lacking > 0).then(|| format!("lacking  {}; see the log, and `waybill rule list`", counted(*lacking, "rule"))),
        by_reason("refused", &status.refused),
        by_reason("failed", &status.failed),
    ];
    lines.into_iter().flatten().collect()
}

fn ports(status: &Status) -> String {
    let row = |port: &PortStatus| {
        let neighbor = port.peer.clone().or_else(|| port.neighbor_mac.clone()).unwrap_or_else(|| "-".into());
        let [received, sent, dropped] = [port.received, port.sent, port.dropped.values().sum()].map(|n| n.to_string());
        [port.name.clone(), port.backend.clone(), port.link().into(), neighbor, received, sent, dropped]
    };
    table(["port", "kind", "link", "neighbour", "received", "sent", "dropped"], status.real_ports().map(row), 4)
}

fn guests(status: &Status) -> String {
    status
        .groups
        .iter()
        .filter(|groups| !groups.guests.is_empty())
        .map(|groups| super::guest::list(&groups.guests))
        .collect()
}

fn vnodes(status: &Status) -> String {
    let row = |vnode @ VnodeStatus { packets, bytes, dropped, .. }: &VnodeStatus| {
        let [packets, bytes, dropped] = [*packets, *bytes, dropped.values().sum()].map(|count| count.to_string());
        [vnode.label(), packets, bytes, dropped]
    };
    let mut busiest: Vec<_> = status.vnodes.iter().collect();
    busiest.sort_by_key(|vnode| std::cmp::Reverse(vnode.packets));
    let text = table(["vnode", "packets", "bytes", "dropped"], busiest.into_iter().take(MAX_VNODES_SHOWN).map(row), 1);
    match status.vnodes.len() {
        0 => String::new(),
        1..=MAX_VNODES_SHOWN => text,
        count => format!("{text}and {} more, which --json shows\n", count - MAX_VNODES_SHOWN),
    }
}

fn problems(status: &Status) -> String {
    let mut text = String::new();
    for PathStatus { path, dead, cause, mtu, sealing } in &status.troubled_paths {
        let state = if *dead { "dead" } else { "avoided" };
        text.extend(cause.iter().map(|cause| format!("the path {path:?} is {state}: {cause}\n")));
        text.extend(mtu.map(|mtu| format!("the path {path:?} has an MTU of {mtu}\n")));
        text.extend(sealing.iter().map(|problem| format!("on the path {path:?}, {problem}\n")));
    }
    for PortStatus { name, mtu, mtu_is_probed, missed, card_dropped, clock_offset_seconds: clock_offset, .. } in
        &status.ports
    {
        text.extend(mtu_is_probed.then(|| format!("port {name:?}: its MTU is {mtu}, as probes have found\n")));
        text.extend((*missed > 0).then(|| format!("port {name:?}: the kernel lost {missed} before they were read\n")));
        text.extend(
            (*card_dropped > 0)
                .then(|| format!("port {name:?}: its card has dropped {card_dropped}, of all traffic\n")),
        );
        let side = if *clock_offset > 0 { "ahead" } else { "behind" };
        let skew = Some(clock_offset.unsigned_abs()).filter(|seconds| *seconds > 1);
        text.extend(skew.map(|seconds| format!("port {name:?}: the neighbour's clock is {seconds} s {side}\n")));
    }
    for FunctionStatus { name, problem, missed, .. } in &status.functions {
        text.extend(problem.iter().map(|problem| format!("function {name:?}: {}\n", printable(problem))));
        text.extend(
            (*missed > 0).then(|| format!("function {name:?}: it has missed {missed}, which went on without a copy\n")),
        );
    }
    text
}

fn functions(status: &Status) -> String {
    let row = |FunctionStatus { name, kind, running, packets, dropped, restarts, .. }: &FunctionStatus| {
        let [packets, dropped, restarts] = [packets, dropped, restarts].map(u64::to_string);
        [name.clone(), kind.clone(), if *running { "running" } else { "down" }.into(), packets, dropped, restarts]
    };
    let heading = ["function", "kind", "state", "packets", "dropped", "restarts"];
    if status.functions.is_empty() { String::new() } else { table(heading, status.functions.iter().map(row), 3) }
}

fn rule_drops(status: &Status) -> String {
    let mut all: Vec<_> =
        status.functions.iter().flat_map(|it| it.drops.iter().map(|drops| (&it.name, drops))).collect();
    all.sort_by_key(|(_, drops)| std::cmp::Reverse(drops.packets));
    let rows = all.iter().take(MAX_RULES_SHOWN).map(|(name, it)| {
        [
            (*name).clone(),
            printable(&it.rule),
            format!("{:.32}", it.from.as_deref().unwrap_or("-")),
            it.packets.to_string(),
        ]
    });
    let text = table(["dropped by", "rule", "from", "packets"], rows, 3);
    match all.len() {
        0 => String::new(),
        1..=MAX_RULES_SHOWN => text,
        count => format!("{text}and {} more, which --json shows\n", count - MAX_RULES_SHOWN),
    }
}

fn drops(status: &Status) -> String {
    let mut reasons: Vec<_> = status.dropped.iter().collect();
    reasons.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
    let entry = |(reason, count): (&String, &u64)| {
        let ports = status.ports.iter().filter(|port| port.dropped.contains_key(reason)).map(|port| port.name.as_str());
        let ports = ports.collect::<Vec<_>>().join(", ");
        let place = if ports.is_empty() { String::new() } else { format!(", on {ports}") };
        format!("{count} dropped as {reason}{place}\n{}", indented(DropReason::explain(reason)))
    };
    reasons.into_iter().map(entry).collect()
}

fn indented(sentence: &str) -> String {
    let mut lines = vec![" ".to_owned()];
    for word in sentence.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(format!("  {word}")),
        }
    }
    lines.join("\n") + "\n"
}
