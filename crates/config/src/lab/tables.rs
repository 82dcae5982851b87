//! The lines of a node's configuration that come from a lab's links, routes, names and groups.

use ipnet::IpNet;
use serde::Deserialize;
use waybill_multipath::Throughput;
use waybill_rbf::services::agreement::Agreement;
use waybill_settings::error::FileError;
use waybill_settings::save::toml_list;
use waybill_settings::source::{Source, Text};
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;

use super::{GUEST_NETWORK, LabGroups, LabNames, LinkProperties, NodeId, Topology, addresses};
use crate::route_plan::RouteService;
use crate::schema::Splitting;

/// Where each node reaches the lab's etcd.
pub const ETCD_URL: &str = "http://127.0.0.1:2379";
/// The capacity that reservations assume for a link with no rate.
const CAPACITY: &str = "1Gbit";

fn rate_key(topology: &Topology, rate: Option<Rate>) -> String {
    let capacity = topology.control.style.map(|_| format!("capacity = \"{CAPACITY}\"\n"));
    rate.map(|rate| format!("rate = \"{}bit\"\n", rate.0)).or(capacity).unwrap_or_default()
}

pub fn port_keys(topology: &Topology, ends: [NodeId; 2]) -> String {
    let LinkProperties { conditions, risk } = topology.bandwidth.link(ends);
    rate_key(topology, conditions.rate) + &risk.map(|risk| format!("risk = {risk:?}\n")).unwrap_or_default()
}

/// A node's configuration, which its user may have edited, with another rate for the port on one interface.
pub fn with_rate(
    topology: &Topology,
    config: &Source,
    interface: &str,
    rate: Option<Rate>,
) -> Result<String, FileError> {
    #[derive(Deserialize)]
    struct Port {
        interface: Option<Text>,
        rate: Option<Text>,
        capacity: Option<Text>,
    }
    #[derive(Deserialize)]
    struct Ports {
        #[serde(default)]
        port: Vec<Port>,
    }
    let mut lines: Vec<_> = config.text().lines().map(|line| format!("{line}\n")).collect();
    for port in config.parse::<Ports>()?.port {
        let Some(name) = port.interface.filter(|name| name.get_ref() == interface) else { continue };
        port.rate.iter().chain(&port.capacity).for_each(|old| lines[config.line_of(old) - 1].clear());
        lines[config.line_of(&name) - 1] += &rate_key(topology, rate);
    }
    Ok(lines.concat())
}

/// The lines of `[gateway]` other than its addresses.
pub fn gateway_keys(topology: &Topology, node: NodeId) -> String {
    let announces =
        (topology.control.style.is_some() || topology.underlay.is_some()) && topology.realm_of_host(node).is_none();
    let guests = Some(topology.guest_prefixes(node)).filter(|prefixes| announces && !prefixes.is_empty());
    let serves = guests.map(|prefixes| format!("serves = {}\n", toml_list(prefixes))).unwrap_or_default();
    serves + if topology.is_unsealed { "seal = false\n" } else { "" }
}

/// A node's policy, with the lab's readers named for all its paths.
pub fn with_readers(topology: &Topology, policy: &str) -> String {
    let readers = (0..topology.nodes.len()).filter(|node| topology.is_reader(*node));
    let readers: Vec<_> = readers.map(|node| toml::Value::from(&topology.nodes[node][..])).collect();
    let Some(mut table) = policy.parse::<toml::Table>().ok().filter(|_| !readers.is_empty()) else {
        return policy.into();
    };
    if let toml::Value::Array(entries) = table.entry("outbound").or_insert(toml::value::Array::new().into()) {
        entries.push(toml::Table::new().into());
        for entry in entries.iter_mut().filter_map(toml::Value::as_table_mut) {
            entry.entry("readers").or_insert(readers.clone().into());
        }
    }
    table.to_string()
}

/// The `[reservations]` and `[[route]]` tables of a node with a control plane.
pub fn bandwidth(topology: &Topology, node: NodeId) -> String {
    let mut text = String::from("\n[reservations]\n");
    text.extend(topology.bandwidth.reservation_seconds.map(|seconds| format!("max_seconds = {seconds}\n")));
    for (&[_, to], service) in topology.bandwidth.routes.iter().filter(|([from, _], _)| *from == node) {
        text += &format!("\n[[route]]\nto = {:?}\n", addresses(topology.first_forwarder(to)).map(|it| it.to_string()));
        text += &match *service {
            RouteService::Reserved(rate) => format!("rate = \"{}bit\"\n", rate.0),
            RouteService::Split { splitting, throughput, rounds, rate: reserved } => {
                let splitting = if splitting == Splitting::Flows { "flows" } else { "packets" };
                let rate = match throughput {
                    Throughput::Negligible => String::new(),
                    Throughput::Fixed(rate) => format!("session_rate = \"{rate}bit\"\n"),
                    Throughput::Maximal => "session_rate = \"max\"\n".into(),
                };
                let reserved = String::from_iter(reserved.map(|rate| format!("rate = \"{}bit\"\n", rate.0)));
                format!("split = \"{splitting}\"\n{reserved}{rate}rounds = {rounds}\n")
            }
        };
    }
    text
}

/// The reverse DNS zones of the nodes' IPv4 and IPv6 addresses.
const REVERSE_ZONES: [&str; 2] = ["77.10.in-addr.arpa", "7.7.d.f.ip6.arpa"];
/// The DNS TTL in seconds. It is short so that changes show quickly.
const TTL: u32 = 2;
pub fn names(
    topology: &Topology,
    LabNames { zone, certifier, dns, open_functions }: &LabNames,
    node: NodeId,
) -> String {
    let (certifiers, servers) = (toml_list(addresses(*certifier)), toml_list([addresses(*dns)[0]]));
    let mut text =
        format!("\n[owner]\nkey_file = \"owner.secret\"\ncertify_at = {certifiers}\npublish_at = {servers}\n");
    text += &format!("\n[resolver]\nservers = {servers}\nzones = [\"{zone}\"]\ncertifiers_from = \"{zone}\"\n");
    if node == *certifier {
        text += &format!(
            "\n[certifier]\nkey_file = \"certifier.secret\"\nzones = [\"{zone}\"]\nopen_functions = {}\n",
            toml_list(open_functions)
        );
    }
    if node == *dns {
        text += &format!(
            "\n[dns]\nzones = {}\nttl = {TTL}\n",
            toml_list([&zone.to_string()[..]].into_iter().chain(REVERSE_ZONES))
        );
    }
    for Agreement { owners, sources, next, functions, lease } in
        topology.routers.get(&node).iter().flat_map(|it| &it.agreements)
    {
        text += &format!(
            "\n[[agree]]\nfor = {}\nfunctions = {}\nlease = \"{}\"\n",
            toml_list(owners),
            toml_list(functions),
            humantime::format_duration(*lease)
        );
        let line = |(key, list): (&str, &Option<Vec<IpNet>>)| Some(format!("{key} = {}\n", toml_list(list.as_ref()?)));
        text.extend([("sources", sources), ("next", next)].into_iter().filter_map(line));
    }
    text
}

/// The `[groups]` and `[store]` tables. All hosts use one realm ID, `scope`, as their prefix in etcd.
pub fn groups(groups: &LabGroups, host: &str, scope: RealmId) -> String {
    let text =
        format!("\n[groups]\nhost = \"{host}\"\nnetwork = {GUEST_NETWORK:?}\nkey_file = \"../.groups.secret\"\n");
    let store = format!("\n[store]\netcd = [\"{}\"]\nsecret = \"../.store.secret\"\nrealm = \"{scope}\"\n", ETCD_URL);
    if groups.has_etcd { text + &store } else { text }
}
