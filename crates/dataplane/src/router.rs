//! A router under one configuration, and what its workers share through every reload.

use crate::shared::handshakes::{self, ForReader, HandshakeClient};
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};

use waybill_config::gateway::{GatewayConfig, GatewayPath};
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_crypto::realm::LinkKeys;
use waybill_functions::FunctionConfig;
use waybill_icing::realm::Realm;
use waybill_linux::frames::Arena;
use waybill_linux::wake::Waker;
use waybill_reservations::booking::Bookings;
use waybill_wire::ethernet::Mac;
use waybill_wire::port::{PORT_SLOTS, PortId, PortSet, SharedPortSet};

use crate::counters::{Counter, Counters};
use crate::shared::arrivals::Arrivals;
use crate::shared::control_queue::ControlQueue;
use crate::shared::control_state::ControlState;
use crate::shared::flow_tally::FlowTallies;
use crate::shared::handles::Handles;
use crate::shared::handover::Handover;
use crate::shared::mailbox::Mailboxes;
use crate::shared::own_paths::{OwnPaths, PathNotice, PathState};
use crate::shared::path_standing::{self, ReversePaths};
use crate::shared::per_worker::PerWorker;
use crate::shared::pinned_flows::PinnedFlows;
use crate::shared::rbf_tables::RbfTables;
use crate::shared::reorder_buffer::ReorderBuffer;
use crate::shared::rule_drops::RuleDropCounts;
use crate::shared::shaper::Shaper;
use crate::shared::signatures::{self, SignatureClient};
use crate::shared::slow_path::{self, SlowPathClient};
use crate::shared::supervisor::{self, CallSender, Factory, FunctionHealth, FunctionMessage};

const UNKNOWN_OFFSET: i64 = i64::MIN;
/// The packets that the ports with a backlog share, however many they are. The shapers have as many again.
pub(crate) const MAX_BACKLOG: usize = 8192;

/// A port's link, as the workers need to know it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    pub is_up: bool,
    pub mtu: usize,
    pub mac: Mac,
    /// The largest MTU that the port's rings serve, if it has any.
    pub ring_mtu: Option<usize>,
    /// Its frames come from a capture or a test. Their MAC addresses mean nothing, and nobody would answer a hello.
    pub is_simulated: bool,
}

/// What lasts through every reload.
pub struct Shared {
    pub(crate) counters: Box<[Arc<Counters>]>,
    pub(crate) wakers: Arc<[Waker]>,
    pub(crate) slow_path: PerWorker<SlowPathClient>,
    pub(crate) key_agreements: Arc<Counter>,
    pub(crate) handshakes: PerWorker<HandshakeClient>,
    pub(crate) reader_mail: Arc<Mailboxes<ForReader>>,
    pub(crate) path_notices: Mailboxes<PathNotice>,
    pub(crate) signatures: PerWorker<SignatureClient>,
    pub(crate) signature_checks: Arc<Counter>,
    pub(crate) handover: PerWorker<Handover>,
    pub(crate) guest_handover: Option<PerWorker<Handover>>,
    pub(crate) flow_hasher: hashbrown::DefaultHashBuilder,
    pub tables: RbfTables,
    pub function_mail: Arc<Mailboxes<FunctionMessage>>,
    /// Whole ICING packets from the control plane, each with the port that it leaves by.
    pub control_mail: Mailboxes<Vec<(PortId, Vec<u8>)>>,
    pub control_queue: ControlQueue,
    pub bookings: Arc<Bookings>,
    pub(crate) own_paths: OwnPaths,
    pub(crate) reorder_buffer: ReorderBuffer,
    /// Only worker 0 writes these three fields, and they seldom change.
    neighbor_macs: [AtomicU64; PORT_SLOTS],
    clock_offsets: [AtomicI64; PORT_SLOTS],
    pub(crate) silent: SharedPortSet,
    /// The ports whose neighbours have never answered. Such a port counts as down only once it is also silent.
    pub(crate) unheard: SharedPortSet,
    /// The ports whose shapers hold packets. A port's entry changes under its shaper's lock.
    pub(crate) shaping: SharedPortSet,
    pub flow_tallies: Arc<FlowTallies>,
    pub handles: Handles,
    pub pinned_flows: PinnedFlows,
    pub arrivals: Arrivals,
    /// The source and destination of each route whose paths someone wants measured.
    pub(crate) routes_to_measure: Mailboxes<[IpAddr; 2]>,
    /// Set by `waybill drain`.
    pub is_draining: AtomicBool,
}

/// Its thread ends when the last of these is dropped.
#[derive(Clone)]
pub(crate) struct RunningFunction {
    pub config: Arc<FunctionConfig>,
    /// `None` for one that runs on the workers.
    pub thread: Option<CallSender>,
    pub drops: Arc<RuleDropCounts>,
    pub health: Arc<FunctionHealth>,
}

/// A router under one configuration and one state of the control plane.
#[derive(Clone)]
pub struct Router {
    pub config: Arc<RouterConfig>,
    pub control_state: ControlState,
    /// The configuration's realm and gateway, with what the control plane has added.
    pub realm: Realm,
    pub gateway: Option<Arc<GatewayConfig>>,
    /// Where the workers put new packets.
    pub arena: Arc<Arena>,
    shared: Arc<Shared>,
    pub(crate) functions: Vec<RunningFunction>,
    /// For each of the gateway's paths.
    pub(crate) path_states: Vec<Arc<PathState>>,
    pub(crate) reverse_paths: Arc<ReversePaths>,
    pub(crate) shapers: HashMap<PortId, Arc<Shaper>>,
    /// For each port. They are agreed here, so that a reload costs a worker no ECDH.
    link_keys: Vec<Vec<LinkKeys>>,
}

impl Deref for Router {
    type Target = Shared;

    #[inline]
    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Router {
    /// Starts the slow path and the functions, which run until the last worker is dropped.
    pub fn start(config: Arc<RouterConfig>, arena: Arc<Arena>) -> io::Result<Arc<Self>> {
        Self::start_with(config, arena, |factory| factory)
    }

    /// `choose` may put another function in the place of each that is configured.
    pub fn start_with(
        config: Arc<RouterConfig>,
        arena: Arc<Arena>,
        choose: impl FnMut(Factory) -> Factory,
    ) -> io::Result<Arc<Self>> {
        let workers = config.pipeline.workers;
        let wakers: Arc<[_]> = (0..workers).map(|_| Waker::new()).collect::<io::Result<_>>()?;
        let [key_agreements, signature_checks] = [(); 2].map(|()| Arc::default());
        let reader_mail = Arc::new(Mailboxes::new(&wakers));
        let shared = Arc::new(Shared {
            counters: (0..workers).map(|_| Arc::default()).collect(),
            neighbor_macs: std::array::from_fn(|_| AtomicU64::new(pack(Mac::BROADCAST))),
            clock_offsets: std::array::from_fn(|_| AtomicI64::new(UNKNOWN_OFFSET)),
            silent: SharedPortSet::default(),
            unheard: SharedPortSet::default(),
            shaping: SharedPortSet::default(),
            flow_tallies: Arc::new(FlowTallies::new(workers)),
            handles: Handles::default(),
            pinned_flows: PinnedFlows::default(),
            arrivals: Arrivals::new(workers),
            routes_to_measure: Mailboxes::new(&wakers),
            is_draining: AtomicBool::new(false),
            control_queue: ControlQueue::default(),
            bookings: Arc::default(),
            own_paths: OwnPaths::default(),
            reorder_buffer: ReorderBuffer::default(),
            slow_path: slow_path::start(&wakers, &key_agreements)?,
            signatures: signatures::start(&wakers, &signature_checks)?,
            handshakes: handshakes::start(&wakers, &reader_mail)?,
            reader_mail,
            path_notices: Mailboxes::new(&wakers),
            key_agreements,
            signature_checks,
            flow_hasher: Default::default(),
            tables: RbfTables::new(&config, &wakers),
            function_mail: Arc::new(Mailboxes::new(&wakers)),
            control_mail: Mailboxes::new(&wakers),
            handover: Handover::mesh(workers),
            guest_handover: config.groups.is_some().then(|| Handover::mesh(workers)),
            wakers,
        });
        Self::assemble(shared, config, arena, None, choose)
    }

    /// The same router under a reloaded configuration with as many workers. `arena` is the old one or a successor of
    /// it. Nothing changes until the workers are given the result.
    pub fn successor(&self, config: Arc<RouterConfig>, arena: Arc<Arena>) -> io::Result<Arc<Self>> {
        self.successor_with(config, arena, |factory| factory)
    }

    /// `choose` may put another function in the place of each that is new.
    pub fn successor_with(
        &self,
        config: Arc<RouterConfig>,
        arena: Arc<Arena>,
        choose: impl FnMut(Factory) -> Factory,
    ) -> io::Result<Arc<Self>> {
        Self::assemble(Arc::clone(&self.shared), config, arena, Some(self), choose)
    }

    fn assemble(
        shared: Arc<Shared>,
        config: Arc<RouterConfig>,
        arena: Arc<Arena>,
        old: Option<&Self>,
        mut choose: impl FnMut(Factory) -> Factory,
    ) -> io::Result<Arc<Self>> {
        let workers = shared.wakers.len();
        let function = |config: &Arc<FunctionConfig>| {
            if let Some(same) = old.iter().flat_map(|old| &old.functions).find(|it| Arc::ptr_eq(&it.config, config)) {
                return Ok(same.clone());
            }
            let drops = Arc::new(RuleDropCounts::new(workers));
            if config.traits.runs_on_workers {
                let health = Arc::new(FunctionHealth { is_running: true.into(), ..FunctionHealth::default() });
                return Ok(RunningFunction { config: Arc::clone(config), thread: None, drops, health });
            }
            let factory = choose(supervisor::factory(config, &shared.tables.attributes));
            let (thread, health) = supervisor::start(config, factory, Arc::clone(&shared.function_mail))?;
            Ok(RunningFunction { config: Arc::clone(config), thread: Some(thread), drops, health })
        };
        let functions = config.functions.iter().map(function).collect::<io::Result<_>>()?;
        let name = |path: &GatewayPath| {
            (path.names.clone(), path.keyed.hops.iter().map(|it| (it.realm, it.vnode)).collect::<Vec<_>>())
        };
        let known: HashMap<_, _> =
            old.iter().flat_map(|old| paths(&old.config).iter().map(name).zip(&old.path_states)).collect();
        let state = |path: &GatewayPath| {
            known
                .get(&name(path))
                .map_or_else(|| Arc::new(PathState::new(path.names.clone())), |state| Arc::clone(state))
        };
        let shaped = config.ports.iter().filter(|port| port.rate.is_some()).count();
        let shaper = |port: &PortConfig| {
            let (rate, queue_len) = (port.rate?, config.port_queue_len().min(MAX_BACKLOG / shaped.max(1)));
            let same =
                old.and_then(|old| old.shapers.get(&port.id)).filter(|shaper| shaper.bucket.rate() == rate).cloned();
            Some((port.id, same.unwrap_or_else(|| Arc::new(Shaper::new(rate, port.id.index() % workers, queue_len)))))
        };
        let (path_states, shapers) =
            (paths(&config).iter().map(state).collect(), config.ports.iter().filter_map(shaper).collect());
        let keys = |port: &PortConfig| {
            let pairs =
                config.realm.identities.iter().flat_map(|own| port.neighbor.iter().map(move |other| (own, *other)));
            pairs.flat_map(|(own, other)| own.link_keys(other)).collect()
        };
        let link_keys = config.ports.iter().map(keys).collect();
        let realm =
            Realm { generation: old.map_or(0, |old| old.realm.generation.wrapping_add(1)), ..config.realm.clone() };
        let (control_state, gateway) = (ControlState::default(), config.gateway.clone().map(Arc::new));
        Ok(Arc::new(Self {
            reverse_paths: Arc::new(gateway.as_deref().map(path_standing::reverse_paths).unwrap_or_default()),
            config,
            control_state,
            realm,
            gateway,
            arena,
            shared,
            functions,
            path_states,
            shapers,
            link_keys,
        }))
    }

    /// The same router with a new state from the control plane. Nothing changes until the workers are given it.
    pub fn with_control_state(&self, control_state: ControlState) -> Arc<Self> {
        let (mut router, config) = (self.clone(), &self.config);
        let vnode_keys = control_state.vnode_keys.as_ref().unwrap_or(&config.realm.vnode_keys);
        if control_state.terms != self.realm.terms || *vnode_keys != self.realm.vnode_keys {
            (router.realm.terms, router.realm.vnode_keys) = (control_state.terms.clone(), vnode_keys.clone());
            router.realm.generation = self.realm.generation.wrapping_add(1);
        }
        if let Some(configured) = &config.gateway {
            let (gateway, states) = control_state.findings.added_to(configured, &router.realm);
            router.path_states.splice(configured.paths.len().., states);
            router.reverse_paths = Arc::new(path_standing::reverse_paths(&gateway));
            router.gateway = Some(Arc::new(gateway));
        }
        Arc::new(Self { control_state, ..router })
    }

    /// Has the paths of the route between these addresses probed for the next few seconds.
    pub fn measure(&self, ends: [IpAddr; 2]) {
        let worker = self.gateway.as_ref().and_then(|it| it.route_between(ends)?.1.worker(self.wakers.len()));
        worker.into_iter().for_each(|worker| self.routes_to_measure.try_send(worker, ends));
    }

    /// For each port that has a neighbour.
    pub(crate) fn link_keys(&self) -> impl Iterator<Item = (&PortConfig, &[LinkKeys])> {
        self.config.ports.iter().zip(self.link_keys.iter().map(Vec::as_slice)).filter(|(_, keys)| !keys.is_empty())
    }

    pub(crate) fn port_name(&self, id: PortId) -> &str {
        self.config.port_names().find(|(other, _)| *other == id).map_or("", |(_, name)| name)
    }
}

fn paths(config: &RouterConfig) -> &[GatewayPath] {
    config.gateway.as_ref().map_or(&[], |gateway| &gateway.paths)
}

impl Shared {
    /// Broadcast, until the neighbour has answered a hello.
    #[inline]
    pub(crate) fn neighbor_mac(&self, port: PortId) -> Mac {
        let [mac @ .., _, _] = self.neighbor_macs[port.index()].load(Ordering::Relaxed).to_le_bytes();
        Mac(mac)
    }

    pub(crate) fn set_neighbor_mac(&self, port: PortId, mac: Mac) {
        self.neighbor_macs[port.index()].store(pack(mac), Ordering::Relaxed);
    }

    /// How many seconds the neighbour's clock is ahead.
    pub(crate) fn clock_offset(&self, port: PortId) -> Option<i64> {
        Some(self.clock_offsets[port.index()].load(Ordering::Relaxed)).filter(|offset| *offset != UNKNOWN_OFFSET)
    }

    pub(crate) fn set_clock_offset(&self, port: PortId, seconds: Option<i64>) {
        self.clock_offsets[port.index()].store(seconds.unwrap_or(UNKNOWN_OFFSET), Ordering::Relaxed);
    }

    /// The ports whose neighbours do not answer hellos.
    pub fn silent_ports(&self) -> PortSet {
        self.silent.get()
    }

    /// Whether the port's neighbour has answered, and still does.
    pub fn is_answered(&self, port: PortId) -> bool {
        self.neighbor_mac(port) != Mac::BROADCAST
    }

    pub fn wake(&self, worker: usize) {
        self.wakers[worker].wake();
    }
}

const fn pack(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}
