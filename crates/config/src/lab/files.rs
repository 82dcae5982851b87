//! The keys and the configuration of each node, written as an operator would write them.

use std::path::Path;

use anyhow::Result;
use ipnet::IpNet;
use waybill_crypto::Key;
use waybill_crypto::consent::{PrefixKey, VnodeKey};
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::signature::PublicKey;
use waybill_icing::sender::KeyedHop;
use waybill_linux::backend::Backend;
use waybill_settings::keys;
use waybill_settings::values::LOCAL_PORT;
use waybill_wire::icing::Form;
use waybill_wire::path::{RealmId, Vnode};

use super::{NodeId, Seed, Topology, addresses, tables};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub backend: Backend,
    pub workers: usize,
}

/// The trusted keys and signed rules that go into every node's configuration.
pub struct Issued {
    pub certifier: PublicKey,
    pub authority: Option<PublicKey>,
    /// The signed rules' paths, relative to any node's directory.
    pub files: Vec<String>,
}

#[derive(Clone)]
pub struct RealmKeys {
    pub secret: RealmSecret,
    pub root: PrefixKey,
}

impl RealmKeys {
    pub fn generate() -> Self {
        Self { secret: RealmSecret::generate(), root: PrefixKey::root(Key::generate()) }
    }

    pub fn from_seed(seed: &Seed, realm: &str) -> Self {
        let secret =
            (0..).find_map(|attempt| RealmSecret::from_bytes(&seed.bytes(&format!("realm {realm} {attempt}"))));
        let root = PrefixKey::root(Key::new(seed.bytes(&format!("vnodes {realm}"))));
        Self { secret: secret.expect("nearly every number is a key"), root }
    }

    pub fn vnode_key(&self, vnode: Vnode) -> VnodeKey {
        self.root.vnode_key(vnode).expect("the root prefix holds every vnode")
    }

    pub fn hop(&self, vnode: Vnode) -> KeyedHop {
        KeyedHop::delegated(self.secret.id(), vnode, self.vnode_key(vnode))
    }

    /// Writes the realm's own keys, and the key of vnode 0, which is all that the other nodes are given.
    pub fn write(&self, directory: &Path) -> Result<()> {
        keys::write(&directory.join("realm.key"), &*self.secret.expose())?;
        keys::write(&directory.join("realm.vnode"), self.root.key().expose())?;
        Ok(keys::write(&directory.join("transit.vnode"), self.vnode_key(Vnode(0)).key().expose())?)
    }
}

pub fn interface_towards(name: &str) -> String {
    format!("to-{name}")
}

/// The configuration of a router that lets every vnode pass between any two ports. With no realm IDs it has no ICING.
/// `pipeline` is the body of `[pipeline]`, and `port_keys` gives extra lines for the port of each neighbour, by index.
pub fn transit_config(
    neighbors: &[(&str, Option<RealmId>)],
    backend: Backend,
    pipeline: &str,
    port_keys: impl Fn(usize) -> String,
) -> String {
    let (mut text, mut ports) = (format!("version = 1\n\n[pipeline]\n{pipeline}\n"), vec![LOCAL_PORT.to_owned()]);
    for (index, (name, realm)) in neighbors.iter().enumerate() {
        let (port, backend) = (interface_towards(name), backend.name);
        text += &format!("\n[[port]]\nname = \"{port}\"\ninterface = \"{port}\"\n");
        text.extend(realm.map(|realm| format!("neighbor = \"{realm}\"\n")));
        text += &format!("backend = \"{backend}\"\n{}", port_keys(index));
        ports.push(port);
    }
    if neighbors.iter().any(|(_, realm)| realm.is_some()) {
        text += "\n[realm]\nkey_file = \"realm.key\"\nvnode_key_file = \"realm.vnode\"\n";
        text += &format!("\n[[vnode]]\nprefix = \"0/0\"\nfrom = {ports:?}\nto = {ports:?}\n");
    }
    text
}

/// A transit configuration, plus a gateway and a route to every other node. Node names need no escaping.
pub fn node_config(
    topology: &Topology,
    realms: &[RealmKeys],
    rules: Option<&Issued>,
    node: NodeId,
    Settings { backend, workers }: Settings,
) -> Result<String> {
    let is_icing = topology.carries_icing();
    let neighbor = |other: NodeId| (topology.nodes[other].as_str(), is_icing.then(|| realms[other].secret.id()));
    let neighbors: Vec<_> = topology.neighbors(node).filter(|_| topology.has_ports()).map(neighbor).collect();
    let (others, rule_key) =
        (Vec::from_iter(topology.neighbors(node)), if rules.is_some() { "require_rule = true\n" } else { "" });
    let port_keys = |index: usize| tables::port_keys(topology, [node, others[index]]) + rule_key;
    let mut text = transit_config(&neighbors, backend, &format!("workers = {workers}"), port_keys);
    text = text.replacen("\n[realm]\n", &format!("\n[realm]\nname = \"{}\"\n", topology.nodes[node]), 1);
    let shared = topology.rules.iter().filter(|rule| rule.nodes.contains(&node)).filter_map(|rule| rule.shared_address);
    let own: Vec<_> = addresses(node).into_iter().chain(shared).map(|address| address.to_string()).collect();
    text += &format!("\n[gateway]\naddresses = {own:?}\n{}", tables::gateway_keys(topology, node));
    if is_icing {
        text += &icing_routes(topology, realms, node);
    }
    text.extend(rules.map(|rules| rbf_tables(topology, rules, node)).transpose()?);
    text.extend(
        topology.groups.as_ref().map(|groups| tables::groups(groups, &topology.nodes[node], realms[0].secret.id())),
    );
    Ok(text)
}

pub fn rbf_tables(
    topology: &Topology,
    Issued { certifier, authority, files }: &Issued,
    node: NodeId,
) -> Result<String> {
    let router = topology.routers.get(&node).cloned().unwrap_or_default();
    let mut text = format!("\n[rbf]\ncertifiers = [\"{certifier}\"]\n");
    text.extend(authority.map(|key| format!("authority = \"{key}\"\n")));
    let senders: Vec<_> = router.proxy_for.iter().flat_map(|node| addresses(*node)).map(|it| it.to_string()).collect();
    text.extend((!senders.is_empty()).then(|| format!("proxy_for = {senders:?}\n")));
    text += "\n[rbf.attributes]\n";
    text.extend(router.attributes.iter().map(|(name, value)| format!("\"{name}\" = \"{value}\"\n")));
    text.extend(files.iter().map(|file| format!("\n[[rule]]\nfile = \"{file}\"\n")));
    text.extend(topology.names.as_ref().map(|lab_names| tables::names(topology, lab_names, node)));
    for function in &router.functions {
        text += "\n[[function]]\n";
        text.extend(function.iter().map(|(key, value)| format!("{key} = {value}\n")));
    }
    Ok(text)
}

fn icing_routes(topology: &Topology, realms: &[RealmKeys], node: NodeId) -> String {
    let name = |node: NodeId| topology.nodes[node].as_str();
    let quoted_addresses = |node| {
        let text = |prefix: &IpNet| {
            if prefix.prefix_len() == prefix.max_prefix_len() { prefix.addr().to_string() } else { prefix.to_string() }
        };
        topology.routed_to(node).iter().map(text).collect::<Vec<_>>()
    };
    let mut text = String::new();
    let paths = topology.paths_from(node);
    for other in (0..realms.len()).filter(|other| paths.iter().any(|path| path[1..].contains(other))) {
        let (name, realm) = (name(other), realms[other].secret.id());
        text += &format!(
            "\n[[hop]]\nname = \"{name}\"\nrealm = \"{realm}\"\nvnode = 0\nkey_file = \"../{name}/transit.vnode\"\nkey_prefix = \"0/32\"\n"
        );
        text.extend(topology.is_reader(other).then_some("reads = true\n"));
    }
    for path in &paths {
        let (names, backup) =
            (|path: &[NodeId]| path[1..].iter().copied().map(name).collect::<Vec<_>>(), topology.backup_of(path));
        let mtu = backup.iter().map(|backup| topology.path_mtu(backup)).fold(topology.path_mtu(path), usize::min);
        let backup = backup.filter(|backup| Form::Full.header_len(backup.len().max(path.len())) <= mtu);
        text += &format!("\n[[route]]\nto = {:?}\npath = {:?}\n", quoted_addresses(path[path.len() - 1]), names(path));
        text += &match backup {
            Some(backup) => format!("backups = [{:?}]\nmtu = {mtu}\n", names(&backup)),
            None => format!("mtu = {}\n", topology.path_mtu(path)),
        };
    }
    text
}
