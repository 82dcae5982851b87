//! A router's configuration, checked. Workers share one as their immutable snapshot.

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::error::{FileError, suggest};
use super::gateway::GatewayConfig;
use super::keys::KeyFiles;
use super::schema::{List, PipelineTable, PortTable, RouterFile, Text, VnodeTable};
use super::source::{Fault, Source};
use super::values;
pub use super::values::LOCAL_PORT;
use crate::base::port::{MAX_PORTS, PortId, PortSet};
use crate::crypto::consent::PrefixKey;
use crate::crypto::realm::RealmSecret;
use crate::crypto::{Kernel, Kernels, Key};
use crate::icing::realm::{Policy, Realm};
use crate::wire::path::RealmId;

pub const MAX_WORKERS: usize = 64;
pub const MTU_RANGE: RangeInclusive<usize> = 64..=65535;
pub const DEFAULT_MTU: usize = 1500;
pub const MAX_PATH_CACHE: usize = 1 << 22;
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
    pub neighbor: RealmId,
    pub mtu: Option<usize>,
    pub backend: Backend,
}

#[derive(Clone, Debug)]
pub struct PipelineConfig {
    pub workers: usize,
    /// The CPU of each worker, or none to leave that to the kernel.
    pub cpus: Vec<usize>,
    /// How long an idle worker keeps looking before it sleeps.
    pub busy_poll: Duration,
    pub path_cache: usize,
    pub realm_cache: NonZeroUsize,
    pub kernels: Kernels,
}

impl Default for PipelineConfig {
    fn default() -> Self {
        Self {
            workers: 1,
            cpus: Vec::new(),
            busy_poll: Duration::ZERO,
            path_cache: 1 << 17,
            realm_cache: const { NonZeroUsize::new(1 << 16).unwrap() },
            kernels: Kernels::fastest(),
        }
    }
}

pub struct RouterConfig {
    pub secret: RealmSecret,
    pub realm: Realm,
    pub ports: Vec<PortConfig>,
    pub gateway: Option<GatewayConfig>,
    pub pipeline: PipelineConfig,
    pub control_socket: Option<PathBuf>,
    /// What is allowed, and probably not meant.
    pub warnings: Vec<String>,
}

impl RouterConfig {
    /// A router with no gateway, and everything else at its default.
    pub fn transit(secret: RealmSecret, root_key: Key, ports: Vec<PortConfig>, policy: Policy) -> Self {
        let neighbors = ports.iter().map(|port| (port.id, port.neighbor)).collect();
        let realm = Realm { id: secret.id(), root_key: PrefixKey::root(root_key), neighbors, policy };
        Self {
            secret,
            realm,
            ports,
            gateway: None,
            pipeline: PipelineConfig::default(),
            control_socket: None,
            warnings: Vec::new(),
        }
    }

    pub fn load(path: &Path) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let file: RouterFile = source.parse()?;
        let mut keys = KeyFiles { source: &source, warnings: Vec::new() };
        let secret = keys.realm_secret(&file.realm.key_file)?;
        let root_key = keys.root_key(&file.realm.vnode_key_file)?;
        let ports = check_ports(&source, &file.port, secret.id())?;
        let policy = check_policy(&source, &file.vnode, &ports)?;

        let mut config = Self::transit(secret, root_key, ports, policy);
        config.pipeline = check_pipeline(&source, &file.pipeline)?;
        config.control_socket = file.control.socket.as_ref().map(|socket| match socket.get_ref() {
            name if name.starts_with('@') => name.into(),
            path => source.resolve(path),
        });
        config.gateway = GatewayConfig::check(&mut keys, &file, &config)?;
        config.warnings = keys.warnings;
        config.warnings.sort();
        config.warnings.dedup();
        if file.vnode.is_empty() {
            config
                .warnings
                .push(format!("{}: there is no [[vnode]], so every packet is a policy drop", path.display()));
        } else if config.gateway.is_some() && !file.vnode.iter().any(leads_to_local) {
            config
                .warnings
                .push(format!("{}: no [[vnode]] has to = [\"local\"], so nothing reaches the gateway", path.display()));
        }
        Ok(config)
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

fn check_ports(source: &Source, tables: &[Spanned<PortTable>], own_id: RealmId) -> Result<Vec<PortConfig>, FileError> {
    source.limit("ports", tables, MAX_PORTS)?;
    if tables.is_empty() {
        return Err(FileError::new(
            source.path(),
            "there is no port",
            "add a [[port]] with a name, an interface and a neighbor",
        ));
    }
    let mut ports: Vec<PortConfig> = Vec::new();
    for (id, table) in PortId::links().zip(tables.iter().map(Spanned::get_ref)) {
        let port = PortConfig {
            id,
            name: source.check(&table.name, |name| values::port_name(name))?,
            interface: source.check(&table.interface, |name| values::interface_name(name))?,
            neighbor: source.check(&table.neighbor, |id| values::realm_id(id))?,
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
        if port.neighbor == own_id {
            let fault =
                Fault::new("this is this realm's own ID", "use the ID of the realm at the other end of the link");
            return Err(source.error(&table.neighbor, fault));
        }
        ports.push(port);
    }
    Ok(ports)
}

fn check_policy(source: &Source, tables: &[Spanned<VnodeTable>], ports: &[PortConfig]) -> Result<Policy, FileError> {
    source.limit("[[vnode]] entries", tables, MAX_VNODE_ENTRIES)?;
    let port = |name: &String| {
        let unknown =
            || Fault::new(format!("there is no port {name:?}"), suggest(name, port_names(ports).map(|(_, name)| name)));
        port_names(ports).find(|(_, other)| other == name).map(|(id, _)| id).ok_or_else(unknown)
    };
    let set =
        |names: &List| names.get_ref().iter().map(|name| source.check(name, port)).collect::<Result<PortSet, _>>();
    let mut policy = Policy::default();
    for table in tables.iter().map(Spanned::get_ref) {
        policy.allow(
            source.check(&table.prefix, |text| values::vnode_prefix(text))?,
            set(&table.from)?,
            set(&table.to)?,
        );
    }
    Ok(policy)
}

fn check_pipeline(source: &Source, table: &PipelineTable) -> Result<PipelineConfig, FileError> {
    let default = PipelineConfig::default();
    let workers = source.number("workers", table.workers.as_ref(), 1..=MAX_WORKERS)?.unwrap_or(default.workers);
    let mut cpus = Vec::new();
    if let Some(list) = &table.cpus {
        for cpu in list.get_ref() {
            cpus.extend(source.number("a CPU", Some(cpu), 0..=libc::CPU_SETSIZE as usize - 1)?);
        }
        if cpus.len() != workers {
            let problem = format!("the length of this list is {}, and workers is {workers}", cpus.len());
            return Err(source.error(list, Fault::new(problem, "list one CPU for each worker")));
        }
    }
    let busy_poll = source.number("busy_poll_us", table.busy_poll_us.as_ref(), 0..=60_000_000)?;
    let path_cache = source.number("path_cache", table.path_cache.as_ref(), 1..=MAX_PATH_CACHE)?;
    // Twice the longest path, so that a path's own keys cannot push each other out.
    let realm_cache = source.number("realm_cache", table.realm_cache.as_ref(), 128..=1 << 22)?;
    Ok(PipelineConfig {
        workers,
        cpus,
        busy_poll: busy_poll.map_or(default.busy_poll, |micros| Duration::from_micros(micros as u64)),
        path_cache: path_cache.unwrap_or(default.path_cache),
        realm_cache: realm_cache.and_then(NonZeroUsize::new).unwrap_or(default.realm_cache),
        kernels: Kernels {
            hash: check_kernel(source, table.hash.as_ref())?,
            aes: check_kernel(source, table.aes.as_ref())?,
        },
    })
}

fn check_kernel<K: Kernel>(source: &Source, name: Option<&Text>) -> Result<K, FileError> {
    let named = |name: &String| {
        K::named(name).map_err(|problem| Fault::new(problem, "choose one of those, or remove the line"))
    };
    name.map_or_else(|| Ok(K::fastest()), |name| source.check(name, named))
}
