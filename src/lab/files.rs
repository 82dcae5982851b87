//! The keys and the configuration of each node, written as an operator would write them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::Result;

use crate::config::keys;
use crate::config::lab::{NodeId, Topology};
use crate::config::router::{Backend, LOCAL_PORT};
use crate::crypto::Key;
use crate::crypto::consent::{PrefixKey, VnodeKey};
use crate::crypto::realm::RealmSecret;
use crate::icing::sender::KeyedHop;
use crate::wire::path::{RealmId, Vnode};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub backend: Backend,
    pub workers: usize,
}

pub struct RealmKeys {
    pub secret: RealmSecret,
    pub root: PrefixKey,
}

impl RealmKeys {
    pub fn generate() -> Self {
        Self { secret: RealmSecret::generate(), root: PrefixKey::root(Key::generate()) }
    }

    pub fn vnode_key(&self, vnode: Vnode) -> VnodeKey {
        self.root.vnode_key(vnode).expect("the root prefix holds every vnode")
    }

    pub fn hop(&self, vnode: Vnode) -> KeyedHop {
        KeyedHop { realm: self.secret.id(), vnode, key: self.vnode_key(vnode) }
    }

    /// Writes the realm's own keys, and the key of vnode 0, which is all that the other nodes are given.
    pub fn write(&self, directory: &Path) -> Result<()> {
        keys::write(&directory.join("realm.key"), &*self.secret.expose())?;
        keys::write(&directory.join("realm.vnode"), self.root.key().expose())?;
        Ok(keys::write(&directory.join("transit.vnode"), self.vnode_key(Vnode(0)).key().expose())?)
    }
}

pub fn addresses(node: NodeId) -> [IpAddr; 2] {
    let number = node as u16 + 1;
    // The same digits in both families: node 12 is 10.77.0.12 and fd77::12.
    let digits = (number / 100) << 8 | (number / 10 % 10) << 4 | (number % 10);
    [Ipv4Addr::new(10, 77, 0, number as u8).into(), Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, digits).into()]
}

pub fn interface_towards(name: &str) -> String {
    format!("to-{name}")
}

/// A router that lets every vnode pass between any two of its ports. `pipeline` holds that table's lines.
pub fn transit_config(neighbors: &[(&str, RealmId)], backend: Backend, pipeline: &str) -> String {
    let mut text = format!(
        "version = 1\n\n[realm]\nkey_file = \"realm.key\"\nvnode_key_file = \"realm.vnode\"\n\n[pipeline]\n{pipeline}\n"
    );
    let mut ports = vec![LOCAL_PORT.to_owned()];
    for (name, realm) in neighbors {
        let (port, backend) = (interface_towards(name), backend.name());
        text += &format!(
            "\n[[port]]\nname = \"{port}\"\ninterface = \"{port}\"\nneighbor = \"{realm}\"\nbackend = \"{backend}\"\n"
        );
        ports.push(port);
    }
    text + &format!("\n[[vnode]]\nprefix = \"0/0\"\nfrom = {ports:?}\nto = {ports:?}\n")
}

/// A transit router with a gateway, and a route to every other node. Names of nodes need no escaping.
pub fn node_config(topology: &Topology, realms: &[RealmKeys], node: NodeId, settings: Settings) -> String {
    let name = |node: NodeId| topology.nodes[node].as_str();
    let quoted_addresses = |node| addresses(node).map(|address| address.to_string());
    let neighbors: Vec<_> = topology.neighbors(node).map(|other| (name(other), realms[other].secret.id())).collect();
    let mut text = transit_config(&neighbors, settings.backend, &format!("workers = {}", settings.workers));
    text += &format!("\n[gateway]\naddresses = {:?}\n", quoted_addresses(node));
    let paths = topology.paths_from(node);
    for other in (0..realms.len()).filter(|other| paths.iter().any(|path| path[1..].contains(other))) {
        let (name, realm) = (name(other), realms[other].secret.id());
        text += &format!(
            "\n[[hop]]\nname = \"{name}\"\nrealm = \"{realm}\"\nvnode = 0\nkey_file = \"../{name}/transit.vnode\"\nkey_prefix = \"0/32\"\n"
        );
    }
    for path in &paths {
        let names: Vec<_> = path[1..].iter().copied().map(name).collect();
        let (to, mtu) = (quoted_addresses(path[path.len() - 1]), topology.path_mtu(path));
        text += &format!("\n[[route]]\nto = {to:?}\npath = {names:?}\nmtu = {mtu}\n");
    }
    text
}
