//! A router's configuration, checked. Workers share one as their immutable snapshot.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::error::FileError;
use super::function::{self, FunctionConfig, FunctionId};
use super::gateway::GatewayConfig;
use super::keys::KeyFiles;
use super::pipeline::{self, PipelineConfig};
use super::rbf::RbfConfig;
use super::schema::{List, RouterFile, VnodeTable};
use super::source::{Fault, Source};
use super::values;
pub use super::values::LOCAL_PORT;
use crate::base::port::{MAX_PORTS, PortId, PortSet};
use crate::base::suggest::suggest;
use crate::crypto::Key;
use crate::crypto::consent::PrefixKey;
use crate::crypto::realm::RealmSecret;
use crate::icing::realm::{Policy, Realm, RuleId};
use crate::wire::path::RealmId;
use crate::wire::pattern::Pattern;

pub const MTU_RANGE: RangeInclusive<usize> = 64..=65535;
pub const DEFAULT_MTU: usize = 1500;
const MAX_VNODE_ENTRIES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// AF_XDP where it can be had, and otherwise AF_PACKET.
    #[default]
    Auto,
    Xdp,
    Packet,
    Tap,
}

impl Backend {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Xdp => "xdp",
            Self::Packet => "packet",
            Self::Tap => "tap",
        }
    }
}

#[derive(Clone, Debug)]
pub struct PortConfig {
    pub id: PortId,
    pub name: String,
    pub interface: String,
    /// Missing on a port that carries only RBF.
    pub neighbor: Option<RealmId>,
    pub mtu: Option<usize>,
    pub backend: Backend,
}

pub struct RouterConfig {
    pub secret: RealmSecret,
    pub realm: Realm,
    pub ports: Vec<PortConfig>,
    pub gateway: Option<GatewayConfig>,
    pub rbf: Option<RbfConfig>,
    pub functions: Vec<Arc<FunctionConfig>>,
    /// The function that packets on a vnode prefix must pass.
    pub vnode_functions: HashMap<RuleId, FunctionId>,
    pub pipeline: PipelineConfig,
    pub control_socket: Option<PathBuf>,
    /// What is allowed, and probably not meant.
    pub warnings: Vec<String>,
}

impl RouterConfig {
    /// A router with no gateway, and everything else at its default.
    pub fn transit(secret: RealmSecret, root_key: Key, ports: Vec<PortConfig>, policy: Policy) -> Self {
        let neighbors = ports.iter().filter_map(|port| Some((port.id, port.neighbor?))).collect();
        let realm = Realm { id: secret.id(), root_key: PrefixKey::root(root_key), neighbors, policy };
        Self {
            secret,
            realm,
            ports,
            gateway: None,
            rbf: None,
            functions: Vec::new(),
            vnode_functions: HashMap::new(),
            pipeline: PipelineConfig::default(),
            control_socket: None,
            warnings: Vec::new(),
        }
    }

    pub fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: RouterFile = source.parse()?;
        let mut keys = KeyFiles { source: &source, warnings: Vec::new() };
        let speaks_icing = file.rbf.is_none()
            || !file.vnode.is_empty()
            || file.port.iter().any(|port| port.get_ref().neighbor.is_some());
        let (secret, root_key) = match &file.realm {
            Some(realm) => (keys.realm_secret(&realm.key_file)?, keys.root_key(&realm.vnode_key_file)?),
            None if speaks_icing => {
                let mend = "add [realm], with the key_file and vnode_key_file that `waybill keygen NAME` makes";
                return Err(FileError::new(path, "\"realm\" is missing", mend).after(""));
            }
            // No packet can name this realm, so it needs no lasting keys.
            None => (RealmSecret::generate(), Key::generate()),
        };
        let ports = check_ports(&source, &file, secret.id())?;
        let (policy, vnode_rules) = check_policy(&source, &file.vnode, &ports)?;

        let mut config = Self::transit(secret, root_key, ports, policy);
        config.pipeline = pipeline::check(&source, &file.pipeline)?;
        config.control_socket = file.control.socket.as_ref().map(|socket| match socket.get_ref() {
            name if name.starts_with('@') => name.into(),
            path => source.resolve(path),
        });
        config.gateway = GatewayConfig::check(&mut keys, &file, &config)?;
        config.rbf = RbfConfig::check(&source, &file, &config, &mut keys.warnings)?;
        config.functions = function::check(&mut keys, &file.function, config.rbf.as_ref())?;
        for (table, rule) in file.vnode.iter().zip(vnode_rules) {
            let name = table.get_ref().function.as_ref();
            name.map(|name| source.check(name, |name| config.attach_function(rule, name))).transpose()?;
        }
        config.warnings = keys.warnings;
        config.warnings.sort();
        config.warnings.dedup();
        if !speaks_icing {
            return Ok(config);
        }
        if file.vnode.is_empty() {
            config
                .warnings
                .push(format!("{}: there is no [[vnode]], so every ICING packet is a policy drop", path.display()));
        } else if config.gateway.is_some() && !file.vnode.iter().any(leads_to_local) {
            config
                .warnings
                .push(format!("{}: no [[vnode]] has to = [\"local\"], so nothing reaches the gateway", path.display()));
        }
        Ok(config)
    }

    fn attach_function(&mut self, rule: RuleId, name: &str) -> Result<(), Fault> {
        let Some((id, function)) = FunctionId::all().zip(&self.functions).find(|(_, it)| it.name == name) else {
            let names = self.functions.iter().map(|function| function.name.as_str());
            return Err(Fault::new(format!("there is no [[function]] named {name:?}"), suggest(name, names)));
        };
        if !function.kind.is_filter() {
            let problem = format!("on ICING a function can only pass or drop, and {name:?} does more");
            return Err(Fault::new(problem, "name a firewall, an IDS or an external function"));
        }
        let is_second = self.vnode_functions.insert(rule, id).is_some_and(|other| other != id);
        if is_second { Err(Fault::new("this prefix has another function already", "keep only one")) } else { Ok(()) }
    }

    #[inline]
    pub const fn uses_return_rules(&self) -> bool {
        self.gateway.is_some() || !self.functions.is_empty()
    }

    /// The IP packets that a port takes from the kernel.
    pub fn patterns(&self, port: PortId) -> &[Pattern] {
        self.rbf.as_ref().map_or(&[], |rbf| &rbf.ports[port.index()].patterns)
    }

    /// The name of every port in the order of their numbers, so the local one first.
    pub fn port_names(&self) -> impl Iterator<Item = (PortId, &str)> + Clone {
        port_names(&self.ports)
    }

    /// How many port numbers are in use, the local one included.
    pub fn port_count(&self) -> usize {
        self.ports.len() + 1
    }
}

fn leads_to_local(table: &Spanned<VnodeTable>) -> bool {
    table.get_ref().to.get_ref().iter().any(|name| name.get_ref() == LOCAL_PORT)
}

fn port_names(ports: &[PortConfig]) -> impl Iterator<Item = (PortId, &str)> + Clone {
    std::iter::once((PortId::LOCAL, LOCAL_PORT)).chain(ports.iter().map(|port| (port.id, port.name.as_str())))
}

fn check_ports(source: &Source, file: &RouterFile, own_id: RealmId) -> Result<Vec<PortConfig>, FileError> {
    let tables = &file.port;
    source.limit("ports", tables, MAX_PORTS)?;
    if tables.is_empty() {
        return Err(FileError::new(
            source.path(),
            "there is no port",
            "add a [[port]] with a name, an interface and a neighbor",
        ));
    }
    let mut ports: Vec<PortConfig> = Vec::new();
    for (id, spanned) in PortId::links().zip(tables) {
        let table = spanned.get_ref();
        if table.neighbor.is_none() && file.rbf.is_none() {
            return Err(source.error(spanned, Fault::new("\"neighbor\" is missing", "add it")));
        }
        let port = PortConfig {
            id,
            name: source.check(&table.name, |name| values::port_name(name))?,
            interface: source.check(&table.interface, |name| values::interface_name(name))?,
            neighbor: table.neighbor.as_ref().map(|id| source.check(id, |id| values::realm_id(id))).transpose()?,
            mtu: source.number("mtu", table.mtu.as_ref(), MTU_RANGE)?,
            backend: table.backend,
        };
        if ports.iter().any(|other| other.name == port.name) {
            return Err(
                source.error(&table.name, Fault::new(format!("two ports are named {:?}", port.name), "rename one"))
            );
        }
        if let Some(other) = ports.iter().find(|other| other.interface == port.interface) {
            let problem = format!("port {:?} has interface {:?} already", other.name, port.interface);
            return Err(
                source.error(&table.interface, Fault::new(problem, "give each neighbor an interface of its own"))
            );
        }
        if let Some(neighbor) = table.neighbor.as_ref().filter(|_| port.neighbor == Some(own_id)) {
            let fault =
                Fault::new("this is this realm's own ID", "use the ID of the realm at the other end of the link");
            return Err(source.error(neighbor, fault));
        }
        ports.push(port);
    }
    Ok(ports)
}

/// Also gives the rule that each entry is part of.
fn check_policy(
    source: &Source,
    tables: &[Spanned<VnodeTable>],
    ports: &[PortConfig],
) -> Result<(Policy, Vec<RuleId>), FileError> {
    source.limit("[[vnode]] entries", tables, MAX_VNODE_ENTRIES)?;
    let port = |name: &String| {
        let unknown =
            || Fault::new(format!("there is no port {name:?}"), suggest(name, port_names(ports).map(|(_, name)| name)));
        port_names(ports).find(|(_, other)| other == name).map(|(id, _)| id).ok_or_else(unknown)
    };
    let set =
        |names: &List| names.get_ref().iter().map(|name| source.check(name, port)).collect::<Result<PortSet, _>>();
    let mut policy = Policy::default();
    let allow = |table: &VnodeTable| {
        let prefix = source.check(&table.prefix, |text| values::vnode_prefix(text))?;
        Ok(policy.allow(prefix, set(&table.from)?, set(&table.to)?))
    };
    let rules = tables.iter().map(Spanned::get_ref).map(allow).collect::<Result<_, _>>()?;
    Ok((policy, rules))
}
