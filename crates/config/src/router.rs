//! A router's configuration, checked. Workers share one as their immutable snapshot.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use toml::Spanned;
use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_functions::sites::Sites;
use waybill_functions::{Chain, FUNCTION_SLOTS, FunctionConfig, FunctionId, RouterContext};
use waybill_groups::settings::{GUESTS_PORT, GroupsConfig};
use waybill_icing::policy::{Policy, VnodeRuleId};
use waybill_icing::realm::Realm;
use waybill_icing::terms::Style;
use waybill_linux::backend::Attachment;
use waybill_rbf::services::settings::RuleServicesConfig;
use waybill_settings::SERVICE_DIRECTORY;
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, Source};
use waybill_store::settings::{StoreConfig, StoreTable};
use waybill_wire::BATCH;
use waybill_wire::path::{RealmId, VnodePrefix};
use waybill_wire::pattern::Pattern;
use waybill_wire::port::{PORT_SLOTS, PortId};
use waybill_wire::suggest::suggest;

use super::audit::AuditConfig;
use super::gateway::GatewayConfig;
use super::guard::GuardConfig;
use super::numbering::Numbering;
use super::pipeline::{self, PipelineConfig};
use super::port::{self, PortConfig};
use super::rbf::RbfConfig;
use super::routing::{self, RoutingConfig};
use super::schema::{RealmTable, RouterFile, VnodeTable};
use super::store_paths::{StorePaths, StoreRole};
use super::values::{self, LOCAL_PORT};
use super::{inspection, programs, realm};
use crate::gateway::GatewayContext;
use crate::rule_services;

pub struct RouterConfig {
    pub realm: Realm,
    /// What it calls its own realm, where no control plane or `[[site]]` does.
    name: Option<String>,
    pub ports: Vec<PortConfig>,
    pub gateway: Option<GatewayConfig>,
    pub guard: GuardConfig,
    pub audit: Option<AuditConfig>,
    pub routing: Option<RoutingConfig>,
    pub rbf: Option<RbfConfig>,
    pub rule_services: Option<Arc<RuleServicesConfig>>,
    pub groups: Option<GroupsConfig>,
    /// Set if the router has a control plane, RBF services or groups.
    pub store: Option<StoreConfig>,
    /// `None` if the configuration was not loaded from a file.
    pub store_paths: Option<StorePaths>,
    pub functions: Vec<Arc<FunctionConfig>>,
    /// The functions that packets on a vnode prefix must pass.
    pub vnode_functions: HashMap<VnodeRuleId, Chain>,
    pub sites: Arc<Sites>,
    /// Whether a network's description has written most of it.
    pub is_in_network: bool,
    pub pipeline: PipelineConfig,
    pub control_socket: Option<PathBuf>,
    /// Why `control_socket` cannot be used. Only `waybill check` fails on it, since `--socket` can override the path.
    pub control_socket_error: Option<FileError>,
    pub metrics: Option<SocketAddr>,
    /// Where a gateway answers any user's programs.
    pub programs_socket: Option<PathBuf>,
    /// Settings that are valid, but probably mistakes.
    pub warnings: Vec<String>,
    /// The port numbering and the function numbering.
    numberings: [Numbering; 2],
}

fn first_numberings() -> [Numbering; 2] {
    [1..PORT_SLOTS, 0..FUNCTION_SLOTS].map(Numbering::new)
}

impl RouterConfig {
    /// A router with no gateway, and everything else at its default.
    pub fn transit(secret: RealmSecret, root_key: Key, ports: Vec<PortConfig>, policy: Policy) -> Self {
        let neighbors = ports.iter().flat_map(|port| port.neighbor.iter().map(|id| (port.id, *id))).collect();
        Self {
            realm: Realm::new(secret, root_key, neighbors, policy),
            name: None,
            ports,
            gateway: None,
            guard: GuardConfig::default(),
            audit: None,
            routing: None,
            rbf: None,
            rule_services: None,
            groups: None,
            store: None,
            store_paths: None,
            functions: Vec::new(),
            vnode_functions: HashMap::new(),
            sites: Arc::default(),
            is_in_network: false,
            pipeline: PipelineConfig::default(),
            control_socket: None,
            control_socket_error: None,
            metrics: None,
            programs_socket: None,
            warnings: Vec::new(),
            numberings: first_numberings(),
        }
    }

    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::reload(path, None)
    }

    /// Loads for a reload. Ports and functions that are also in `running` keep their numbers.
    pub fn reload(path: &Path, running: Option<&Self>) -> Result<Self, FileError> {
        Self::parse(&Source::read(path)?, running)
    }

    pub fn parse(source: &Source, running: Option<&Self>) -> Result<Self, FileError> {
        let path = source.path();
        let mut file: RouterFile = source.parse()?;
        // Guests' packets reach the kernel, and so plain IP, by the gateway's device.
        file.gateway = file.gateway.or_else(|| Some(Spanned::new(file.groups.as_ref()?.span(), <_>::default())));
        let mut keys = KeyFiles { source, warnings: Vec::new() };
        let carries_icing = (file.rbf.is_none() && file.groups.is_none())
            || !file.vnode.is_empty()
            || file.routing.is_some()
            || file.port.iter().any(|port| port.get_ref().neighbor.is_some());
        let (identities, root_key) = match &file.realm {
            Some(table) => (realm::identities(&mut keys, table)?, root_key(&mut keys, table, &file, running)?),
            None if carries_icing => {
                let mend = "add [realm], with the key_file and vnode_key_file that `waybill keygen NAME` makes, or for rules alone [rbf]";
                return Err(FileError::new(path, "\"realm\" is missing", mend).after(""));
            }
            // No packet can name this realm, so temporary keys will do.
            None => (vec![running.map_or_else(RealmSecret::generate, |it| it.realm.secret().clone())], Key::generate()),
        };
        let [mut port_numbers, mut function_numbers] =
            running.map_or_else(first_numberings, |it| it.numberings.clone());
        let (old_ports, old_functions) = running.map_or((&[][..], &[][..]), |it| (&it.ports, &it.functions));
        let own_ids: Vec<_> = identities.iter().map(RealmSecret::id).collect();
        let groups = file.groups.as_ref().map(|table| GroupsConfig::check(&mut keys, table.get_ref())).transpose()?;
        if running.is_some_and(|it| it.groups.as_ref().map(|it| &it.host) != groups.as_ref().map(|it| &it.host)) {
            return Err(FileError::new(
                path,
                "[groups] has come or gone, or has another `host`",
                "restart the daemon for that",
            ));
        }
        groups.iter().for_each(|_| port_numbers.reserve(PortId::GUESTS.index()));
        let ports = port::check_all(source, &file, &own_ids, old_ports, &mut port_numbers)?;

        let mut config = Self::transit(identities[0].clone(), root_key, ports, Policy::default());
        let (mut policy, vnode_rules) = realm::policy(source, &file, |name| config.port_named(name))?;
        if file.routing.is_some() {
            routing::open_reserved_vnodes(&mut policy, config.port_names().map(|(id, _)| id).collect());
        }
        (config.realm.identities, config.realm.policy) = (identities, Arc::new(policy));
        config.routing = RoutingConfig::check(source, &file, &config.ports, &mut config.realm)?;
        config.realm.generation = running.map_or(0, |it| it.realm.generation.wrapping_add(1));
        realm::add_vnode_keys(&mut keys, &file, &mut config.realm)?;
        config.pipeline = pipeline::check(source, &file.pipeline, running.map(|it| &it.pipeline))?;
        config.control_socket = file.control.socket.as_ref().map(|name| programs::socket_path(source, name.get_ref()));
        config.programs_socket = programs::socket(source, &file.programs).filter(|_| file.gateway.is_some());
        let socket = file.control.socket.as_ref().zip(config.control_socket.as_ref());
        config.control_socket_error = socket.and_then(|(text, path)| source.check(text, |_| check_socket(path)).err());
        let metrics = file.metrics.as_ref().map(|it| source.check(&it.listen, |text| values::socket_address(text)));
        config.metrics = metrics.transpose()?;
        let name = file.realm.as_ref().and_then(|table| table.name.as_ref());
        config.name = name.map(|name| source.check(name, |it| inspection::name(it))).transpose()?;
        config.sites = Arc::new(inspection::sites(source, &file.site)?);
        config.gateway = GatewayConfig::check(
            &mut keys,
            &file,
            GatewayContext {
                realm: &config.realm,
                ports: &config.ports,
                routing: config.routing.as_ref(),
                sites: &config.sites,
                guests_network: groups.as_ref().map(|groups| &*groups.network),
            },
        )?;
        config.guard = GuardConfig::check(source, &file.guard)?;
        config.rbf = RbfConfig::check(
            source,
            &file,
            &config.ports,
            config.gateway.as_ref(),
            running.and_then(|it| it.rbf.as_ref()),
            &mut keys.warnings,
        )?;
        config.rule_services =
            rule_services::check(&mut keys, &file, config.rbf.as_ref(), config.gateway.as_ref())?.map(Arc::new);
        config.is_in_network = file.network.is_some();
        config.groups = groups;
        config.audit = AuditConfig::check(source, &file, &store_paths(source, &file)?)?;
        config.store = store(source, &file, &config)?;
        config.store_paths = Some(store_paths(source, &file)?);
        let router = RouterContext {
            certifiers: config.rbf.as_ref().map(|rbf| &rbf.certifiers),
            sites: Arc::clone(&config.sites),
            interfaces: config
                .ports
                .iter()
                .filter_map(|port| Some(port.interface()?.to_owned()))
                .collect::<Vec<_>>()
                .into(),
            gateway: config.gateway.as_ref().map(|gateway| &gateway.interface[..]),
            signature_memory: 0.into(),
        };
        let functions = waybill_functions::check_all(&mut keys, &file.function, &router, old_functions)?;
        config.functions = number_functions(functions, old_functions, &mut function_numbers);
        config.numberings = [port_numbers, function_numbers];
        config.vnode_functions = inspection::chains(source, &file.vnode, &vnode_rules, &config.functions)?;
        config.warnings = keys.warnings;
        if let Some(routing) = &config.routing {
            let warnings = routing.warnings(config.realm.id(), config.served());
            config.warnings.extend(warnings.iter().map(|warning| format!("{}: {warning}", path.display())));
        }
        let unguarded = config.gateway.iter().flat_map(|gateway| config.guard.warnings(gateway));
        config.warnings.extend(unguarded.map(|warning| format!("{}: {warning}", path.display())));
        config.warnings.extend(config.store.iter().flat_map(StoreConfig::warnings));
        config.warnings.sort();
        config.warnings.dedup();
        let warning = match &file.vnode[..] {
            _ if !carries_icing || config.routing.is_some() || config.is_in_network => None,
            [] => Some("there is no [[vnode]], so every ICING packet is a policy drop"),
            entries if config.gateway.is_some() && !entries.iter().any(leads_to_local) => {
                Some("no [[vnode]] has to = [\"local\"], so nothing reaches the gateway")
            }
            _ => None,
        };
        config.warnings.extend(warning.map(|warning| format!("{}: {warning}", path.display())));
        Ok(config)
    }

    /// What this router calls realms: by a `[[site]]`, or else by the route that ends there, the port to it, or a `[[hop]]`.
    pub fn realm_names(&self) -> HashMap<RealmId, &str> {
        let ports = self.ports.iter().flat_map(|port| port.neighbor.iter().map(|realm| (*realm, &port.name[..])));
        let paths = self.gateway.iter().flat_map(|gateway| &gateway.paths);
        let ends = paths.filter_map(|path| Some((path.keyed.hops.last()?.realm, &path.names.last()?[..])));
        let hops =
            self.gateway.iter().flat_map(|gateway| &gateway.paths).flat_map(|path| {
                path.keyed.hops[1..].iter().zip(&path.names).map(|(hop, name)| (hop.realm, &name[..]))
            });
        let own = self.name.iter().flat_map(|name| self.realm.identities.iter().map(|it| (it.id(), &name[..])));
        hops.chain(ports).chain(ends).chain(own).chain(self.sites.names()).collect()
    }

    #[inline]
    pub const fn uses_return_rules(&self) -> bool {
        self.gateway.is_some() || !self.functions.is_empty()
    }

    /// Whether this is a host, which gets its name, addresses and trust settings from its realm.
    pub fn is_joining_host(&self) -> bool {
        self.routing.as_ref().is_some_and(|routing| routing.style == Style::Host)
    }

    /// The prefixes that the gateway delivers to.
    pub fn served(&self) -> Vec<IpNet> {
        self.gateway.iter().flat_map(|gateway| gateway.served.iter()).map(|(prefix, ())| prefix).collect()
    }

    /// Checks that a daemon could open its stores, without opening them.
    pub fn check_stores(&self) -> Result<(), FileError> {
        let holds_packets = self.functions.iter().any(|function| function.traits.queue.is_some());
        let is_embedded = self.store.as_ref().is_some_and(|store| store.etcd.is_none());
        let in_use = [
            is_embedded.then_some(StoreRole::Store),
            self.rbf.as_ref().map(|_| StoreRole::Local),
            self.is_in_network.then_some(StoreRole::Network),
        ];
        let check = |paths: &StorePaths| {
            paths.check(self.store.is_some() || holds_packets || self.is_in_network, in_use.into_iter().flatten())
        };
        self.store_paths.iter().try_for_each(check)
    }

    /// The IP packets that a port takes from the kernel.
    pub fn patterns(&self, port: PortId) -> &[Pattern] {
        self.rbf.as_ref().map_or(&[], |rbf| &rbf.ports[port.index()].patterns)
    }

    /// A port's interface, if RBF is on and the kernel's IP stack would get the same packets.
    pub fn filtered_interface<'a>(&self, port: &'a PortConfig) -> Option<&'a str> {
        port.interface().filter(|_| self.rbf.is_some() && port.backend.attachment == Attachment::Interface)
    }

    /// The name of every port: the local one first, and the guests' last.
    pub fn port_names(&self) -> impl Iterator<Item = (PortId, &str)> + Clone {
        let (links, guests) = (self.ports.iter().map(|port| (port.id, port.name.as_str())), self.groups.iter());
        std::iter::once((PortId::LOCAL, LOCAL_PORT)).chain(links).chain(guests.map(|_| (PortId::GUESTS, GUESTS_PORT)))
    }

    pub fn port_named(&self, name: &str) -> Result<PortId, Fault> {
        let names = self.port_names().map(|(_, name)| name);
        let unknown = || Fault::new(format!("there is no port {name:?}"), suggest(name, names));
        self.port_names().find(|(_, other)| *other == name).map(|(id, _)| id).ok_or_else(unknown)
    }

    pub fn port(&self, id: PortId) -> Option<&PortConfig> {
        self.ports.iter().find(|port| port.id == id)
    }

    /// Counts the local port and the guests' port too.
    pub fn port_count(&self) -> usize {
        self.port_names().count()
    }

    /// The packets that one worker can have waiting for one port.
    pub fn port_queue_len(&self) -> usize {
        (1024 / self.port_count()).max(2 * BATCH)
    }

    pub fn is_guests_port(&self, id: PortId) -> bool {
        id == PortId::GUESTS && self.groups.is_some()
    }
}

/// Numbers the functions. One that is unchanged from `old` keeps its number and its state.
fn number_functions(
    new: Vec<FunctionConfig>,
    old: &[Arc<FunctionConfig>],
    numbering: &mut Numbering,
) -> Vec<Arc<FunctionConfig>> {
    let previous = |function: &FunctionConfig| old.iter().find(|old| old.fingerprint == function.fingerprint);
    let kept: Vec<_> = new.iter().map(|function| Some(previous(function)?.id.index())).collect();
    let numbers = numbering.assign(&kept, &old.iter().map(|old| old.id.index()).collect::<Vec<_>>());
    let finish = |(function, number): (FunctionConfig, usize)| {
        let kept = previous(&function).cloned();
        kept.unwrap_or_else(|| Arc::new(FunctionConfig { id: FunctionId(number as u8), ..function }))
    };
    new.into_iter().zip(numbers).map(finish).collect()
}

/// The root vnode key. With a control plane and no static path it needs no file, since the store can hold it.
/// Nor does it in a network, whose senders all have agreed keys.
fn root_key(
    keys: &mut KeyFiles<'_>,
    table: &RealmTable,
    file: &RouterFile,
    running: Option<&RouterConfig>,
) -> Result<Key, FileError> {
    match &table.vnode_key_file {
        Some(name) => Ok(keys.own_vnode_key(name, VnodePrefix::ROOT)?.key().clone()),
        None if file.network.is_some()
            || file.routing.is_some()
                && file.route.iter().all(|it| it.get_ref().path.is_none())
                && file.vnode_key.is_empty() =>
        {
            Ok(running.map_or_else(Key::generate, |it| it.realm.vnode_keys[0].key().clone()))
        }
        None => Err(keys.source.error(&table.key_file, Fault::new("\"vnode_key_file\" is missing", "add it"))),
    }
}

fn store_paths(source: &Source, file: &RouterFile) -> Result<StorePaths, FileError> {
    StorePaths::new(source, file.store.as_ref().and_then(|table| table.path.as_ref()))
}

fn store(source: &Source, file: &RouterFile, config: &RouterConfig) -> Result<Option<StoreConfig>, FileError> {
    if config.routing.is_none() && config.rule_services.is_none() && config.groups.is_none() {
        let unused = FileError::new(
            source.path(),
            "[store] is for the control plane",
            "add [routing], [groups], or one of RBF's services; with [rbf] alone, it takes only `path`",
        );
        let is_unused = |table: &StoreTable| {
            (config.rbf.is_none() && !config.is_in_network && file.audit.is_none()) || !table.has_only_path()
        };
        return if file.store.as_ref().is_some_and(is_unused) { Err(unused) } else { Ok(None) };
    }
    let store = StoreConfig::check(
        source,
        file.store.as_ref().unwrap_or(&StoreTable::default()),
        store_paths(source, file)?.of(StoreRole::Store),
    )?;
    // Routers without a realm have no stable ID, and all use the zero ID.
    Ok(Some(StoreConfig { realm: store.realm.or(file.realm.is_none().then_some(RealmId([0; 32]))), ..store }))
}

fn check_socket(path: &Path) -> Result<(), Fault> {
    const MAX_LEN: usize = 107;
    let is_abstract = path.as_os_str().as_encoded_bytes().starts_with(b"@");
    let directory = path.parent().filter(|it| !is_abstract && *it != Path::new(""));
    if path.as_os_str().len() > MAX_LEN + usize::from(is_abstract) {
        Err(Fault::new("the socket's name is too long", format!("keep it, with its directory, to {MAX_LEN} bytes")))
    } else if let Some(missing) = directory.filter(|it| !it.is_dir() && *it != Path::new(SERVICE_DIRECTORY)) {
        Err(Fault::new(format!("there is no directory {}", missing.display()), "make it, or name another"))
    } else if !is_abstract && path.symlink_metadata().is_ok_and(|it| !it.file_type().is_socket()) {
        Err(Fault::new(format!("{} is there, and is not a socket", path.display()), "choose another name"))
    } else {
        Ok(())
    }
}

fn leads_to_local(table: &Spanned<VnodeTable>) -> bool {
    table.get_ref().to.get_ref().iter().any(|name| name.get_ref() == LOCAL_PORT)
}
