//! One worker: it takes each batch from a port, through the graph, to the next port.

use std::sync::Arc;
use waybill_icing::replay_journal::{Floor, Journal};

use waybill_admin::spool::{MAX_HOLD, Spool};
use waybill_groups::policer::{FlowReport, PeerReport};
use waybill_linux::Port;
use waybill_linux::frames::Pool;
use waybill_linux::guests::GuestId;
use waybill_linux::wake::Watched;
use waybill_wire::port::PortId;
use waybill_wire::time::UnixTime;

use crate::context::Context;
use crate::element::{Event, Waiting};
use crate::environment::Environment;
use crate::graph::Graph;
use crate::port_queues::RETRY;
use crate::router::{LinkState, Router};
use crate::shared::guest_list::GuestList;
use crate::shared::own_paths::Probe;
use crate::worker_state::WorkerState;

pub struct Worker {
    pub(crate) context: Context,
    pub(crate) state: WorkerState,
    pub(crate) graph: Graph,
    /// The descriptors of its ports.
    watched: Watched<PortId>,
}

impl Worker {
    /// A worker with no ports, and with every link down. Make one for each number below the router's `workers`.
    pub fn new(router: Arc<Router>, number: usize, environment: Environment) -> Self {
        let mut context = Context::new(router, number, environment);
        let (state, graph) = (WorkerState::new(&context), Graph::new(&mut context));
        let mut worker = Self { context, state, graph, watched: Watched::new([]) };
        worker.handle(&Event::Configuration);
        worker
    }

    fn handle(&mut self, event: &Event) {
        self.graph.handle(event, &mut self.context, &mut self.state);
    }

    /// Call it before the first packet.
    pub fn keep_journal(&mut self, journal: Option<Journal>, floor: Floor) {
        (self.state.paths.seen_paths.journal, self.state.paths.floor) = (journal, floor);
    }

    /// Call it before any of the changes below, which may send packets.
    pub const fn set_time(&mut self, now: UnixTime) {
        self.context.now = now;
    }

    /// Takes up a new configuration. Ports, queues, caches and replay windows stay.
    pub fn reconfigure(&mut self, router: Arc<Router>) {
        self.context.pool.move_to(&router.arena);
        self.context.router = router;
        self.handle(&Event::Configuration);
    }

    /// Takes up a new state of the control plane, under the same configuration.
    pub fn set_control_state(&mut self, router: Arc<Router>) {
        self.context.router = router;
        self.handle(&Event::ControlState);
    }

    pub fn set_port(&mut self, id: PortId, port: Option<Box<dyn Port>>) {
        let ports = &mut self.context.ports;
        ports.replace(id, port);
        self.watched = Watched::new(
            ports.iter().flat_map(|(id, port)| port.descriptors().into_iter().map(move |each| (each, id))),
        );
    }

    pub fn set_link(&mut self, id: PortId, state: LinkState) {
        self.context.set_link(id, state);
        self.handle(&Event::Link(id));
    }

    pub fn set_guest_list(&mut self, guest_list: Arc<GuestList>) {
        self.context.guest_list = guest_list;
        self.handle(&Event::GuestList);
    }

    pub fn probe(&mut self, probe: Probe) {
        self.handle(&Event::Probe(probe));
    }

    /// Copies its packets to the spool, for as long as that lives.
    pub fn capture(&mut self, spool: &Arc<Spool>) {
        self.context.recorder.get_or_insert_default().add(spool);
    }

    pub fn guest_details(&self, guest: GuestId, most: usize) -> (Vec<FlowReport>, Vec<PeerReport>) {
        let guest = self.state.guests[guest.index()].as_ref();
        guest.map(|guest| guest.policer.details(most, self.context.now)).unwrap_or_default()
    }

    pub const fn pool(&mut self) -> &mut Pool {
        &mut self.context.pool
    }

    /// Whether another thread still owes it an answer.
    pub fn has_parked(&self) -> bool {
        self.graph.waiting() == Waiting::Thread
    }

    /// Whether it has left packets unread until another worker catches up. They would end a sleep at once.
    pub fn is_holding_back(&self) -> bool {
        self.state.holds_back_udp(self.context.now)
    }

    /// Takes one batch from each source of packets. Gives the number of packets.
    pub fn step(&mut self, now: UnixTime) -> usize {
        self.context.now = now;
        if self.context.router.tables.refresh(&mut self.state.view) {
            self.handle(&Event::RbfTables);
        }
        let packets = self.graph.poll(&mut self.context, &mut self.state);
        if self.context.recorder.is_some() {
            self.flush_recorder();
        }
        packets
    }

    #[cold]
    fn flush_recorder(&mut self) {
        let is_waiting = self.graph.waiting() != Waiting::Nothing;
        let Context { recorder, router, now, .. } = &mut self.context;
        recorder.take_if(|recorder| !recorder.flush(router, *now, is_waiting));
    }

    /// Sleeps until there may be work. Call it only after a step that found none.
    pub fn sleep(&mut self) {
        let (is_exhausted, context) = (self.context.pool.is_exhausted(), &self.context);
        // Without a free frame a readable port cannot be drained, and would end every sleep at once.
        let watched = if is_exhausted { &mut Watched::new([]) } else { &mut self.watched };
        let flush = context.recorder.as_ref().filter(|recorder| recorder.count() > 0).map(|_| MAX_HOLD / 10);
        let timeout = || self.graph.due_in(context).into_iter().chain(flush).chain(is_exhausted.then_some(RETRY)).min();
        context.router.wakers[context.worker].sleep(watched, timeout);
        if let Some(port) = watched.failed().and_then(|id| self.context.ports.get_mut(id)) {
            port.clear_error();
        }
    }

    /// Closes a port whose device is gone, and gives its number.
    pub fn close_lost_port(&mut self) -> Option<PortId> {
        let (gone, _) = self.context.ports.iter().find(|(_, port)| port.is_gone())?;
        self.set_port(gone, None);
        Some(gone)
    }
}
