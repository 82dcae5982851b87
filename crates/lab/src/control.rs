//! The files of a lab with a control plane, and the wait for it to converge.

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use waybill_admin::request::Request;
use waybill_admin::routing::Realms;
use waybill_config::lab::files::{Issued, RealmKeys, Settings, interface_towards, rbf_tables};
use waybill_config::lab::{GUEST_NETWORK, NodeId, Topology, addresses, tables};
use waybill_config::schema::PeerRole;
use waybill_icing::control::binding::{Binding, BindingChain, Resources};
use waybill_icing::control::envelope::Signer;
use waybill_icing::control::name::Name;
use waybill_icing::terms::Style;
use waybill_icing::{binding_file, policy_file};
use waybill_linux::clock;
use waybill_wire::time::Expiry;

use super::node::Node;
use super::{TIMEOUT, wait_for};

const ROOT_NAME: &str = "lab";
const ROOT_PREFIXES: [&str; 2] = ["10.77.0.0/16", "fd77::/48"];
const BINDING_LIFETIME: Duration = Duration::from_secs(365 * 24 * 3600);
/// Half the default, so that a link that falls silent is routed around within two seconds.
const SILENCE_MS: u32 = 1000;

/// The prefixes from which a realm gives addresses to its hosts.
fn pools(node: NodeId) -> [IpNet; 2] {
    let number = node + 1;
    [format!("10.77.{number}.0/24"), format!("fd77:0:0:{number}::/64")].map(|text| text.parse().expect("a prefix"))
}

/// A realm's chain of bindings. Each is named under its provider, and covers the addresses of all realms below it.
fn chain(topology: &Topology, realms: &[RealmKeys], node: NodeId) -> Option<BindingChain> {
    let (mut issuer, mut name) = (topology.root_of(node), Name::parse(ROOT_NAME)?);
    let provider_chains: Vec<_> = (0..realms.len())
        .filter(|it| topology.realm_of_host(*it).is_none())
        .map(|it| (it, topology.provider_chain(it)))
        .collect();
    let bind = |holder: NodeId| {
        let beneath = provider_chains
            .iter()
            .filter(|(_, provider_chain)| provider_chain.contains(&holder))
            .map(|(node, _)| *node);
        let own = |node| {
            topology
                .routed_to(node)
                .into_iter()
                .chain(pools(node).into_iter().filter(move |_| topology.has_hosts(node)))
        };
        name = name.child(&topology.nodes[holder])?;
        let resources = Resources {
            holder: realms[holder].secret.id(),
            name: Some(name.clone()),
            prefixes: beneath.flat_map(own).collect(),
        };
        let signer = Signer::new(&realms[std::mem::replace(&mut issuer, holder)].secret);
        Some(signer.sign(Binding { resources, expiry: Expiry((clock::now() + BINDING_LIFETIME).seconds()) }))
    };
    topology.provider_chain(node).into_iter().map(bind).collect()
}

/// Writes the node's binding and policy, and gives its configuration.
pub fn write(
    topology: &Topology,
    realms: &[RealmKeys],
    rules: Option<&Issued>,
    node: NodeId,
    directory: &Path,
    settings: Settings,
) -> Result<String> {
    let (id, style, first) =
        (|node: NodeId| realms[node].secret.id(), topology.style_of(node), topology.first_forwarder(node));
    let mut text = format!("version = 1\n\n[pipeline]\nworkers = {}\n", settings.workers);
    text += "\n[realm]\nkey_file = \"realm.key\"\nvnode_key_file = \"realm.vnode\"\n";
    for neighbor in topology.neighbors(node) {
        let (port, role, backend) =
            (interface_towards(&topology.nodes[neighbor]), topology.role(node, neighbor), settings.backend.name);
        let name = if role == PeerRole::Host { &topology.nodes[neighbor] } else { &port };
        text += &format!(
            "\n[[port]]\nname = \"{name}\"\ninterface = \"{port}\"\nbackend = \"{backend}\"\nsilence_ms = {SILENCE_MS}\n"
        );
        text.extend(rules.map(|_| "require_rule = true\n"));
        text += &tables::port_keys(topology, [node, neighbor]);
        text += &format!("neighbor = \"{}\"\nrelationship = \"{}\"\n", id(neighbor), role.name());
        if role == PeerRole::Inside {
            let beyond = topology
                .neighbors(neighbor)
                .filter_map(|far| Some((far, topology.role(neighbor, far).relationship()?)));
            let beyond = beyond
                .map(|(far, it)| format!("  {{ neighbor = \"{}\", relationship = \"{}\" }},\n", id(far), it.name()));
            text += &format!("has_gateway = {}\nbeyond = [\n{}]\n", neighbor == first, beyond.collect::<String>());
        }
    }
    let names = topology.nodes.iter().enumerate().filter(|(_, name)| !policy_file::keywords().any(|it| it == *name));
    let names = names.map(|(node, name)| format!("\"{name}\" = \"{}\"\n", id(node)));
    let policy = topology.control.realms.get(&first).map_or("", |realm| &realm.policy);
    let policy = tables::with_readers(topology, policy);
    fs::write(directory.join("policy.toml"), format!("{policy}\n[realms]\n{}", names.collect::<String>()))?;
    text.extend(rules.map(|rules| rbf_tables(topology, rules, node)).transpose()?);
    text += &format!("\n[routing]\nstyle = \"{}\"\npolicy = \"policy.toml\"\n", style.name());
    if style == Style::Host {
        return Ok(text + &tables::bandwidth(topology, node) + "\n[gateway]\n" + &tables::gateway_keys(topology, node));
    }
    let chain = chain(topology, realms, node).context("a node's name is too long to stand beneath its providers'")?;
    fs::write(directory.join("realm.binding"), binding_file::to_text(&chain))?;
    text += "bindings = [\"realm.binding\"]\n";
    text.extend(
        topology.has_hosts(node).then(|| format!("host_addresses = {:?}\n", pools(first).map(|it| it.to_string()))),
    );
    let root = id(topology.root_of(node));
    let prefixes: Vec<_> =
        ROOT_PREFIXES.iter().chain(GUEST_NETWORK.iter().filter(|_| topology.groups.is_some())).collect();
    text += &format!("\n[[trust]]\nrealm = \"{root}\"\nname = \"{ROOT_NAME}\"\nprefixes = {prefixes:?}\n");
    text += &tables::bandwidth(topology, node);
    text.extend((node == first).then(|| {
        format!(
            "\n[gateway]\naddresses = {:?}\n{}",
            addresses(node).map(|it| it.to_string()),
            tables::gateway_keys(topology, node)
        )
    }));
    let groups = topology.groups.as_ref().filter(|_| node == first);
    text.extend(groups.map(|groups| tables::groups(groups, &topology.nodes[node], id(0))));
    Ok(text)
}

/// Returns once every realm has all its neighbours, and none has sent a message between two polls.
pub fn await_convergence(topology: &Topology, nodes: &[Node]) -> Result<()> {
    let mut last = None;
    wait_for("the control plane to settle", TIMEOUT, || {
        let mut sent = Vec::new();
        for (id, node) in nodes.iter().enumerate().filter(|(id, _)| topology.has_links(*id)) {
            let outside = topology.forwarders(id).into_iter().flat_map(|it| topology.neighbors(it));
            let mut outside: Vec<_> = outside
                .map(|it| topology.first_forwarder(it))
                .filter(|it| *it != topology.first_forwarder(id))
                .collect();
            outside.sort_unstable();
            outside.dedup();
            match node.status()?.routing.filter(|it| it.settled && it.neighbors == outside.len() as u64) {
                Some(routing) => sent.push(routing.messages_sent),
                None => return Ok(None),
            }
        }
        Ok((last.replace(sent.clone()) == Some(sent)).then_some(()))
    })
}

/// The addresses that a host's realm has given it.
pub fn host_addresses(host: &Node) -> Result<[IpAddr; 2]> {
    let (own, Realms { realms }) = (host.status()?.realm_id, host.ask(&Request::Realms)?);
    let serves = realms.into_iter().filter(|realm| realm.realm == own).flat_map(|realm| realm.serves);
    let addresses: Vec<_> = serves.filter_map(|prefix| Some(prefix.parse::<IpNet>().ok()?.addr())).collect();
    addresses.try_into().ok().with_context(|| format!("{} has not been given its addresses", host.name))
}
