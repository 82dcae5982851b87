//! Wrap: puts IP packets, the host's and those that rules send, on the paths that the gateway's routes give, as hop 0.
//!
//! Packets take the short form. When the full form is due, a packet that has room takes it, and one
//! that has not is preceded by an empty one. So is a path's first packet that has no room, since a later hop
//! may have to give it the full form. An empty one, and each piece after a packet's first, counts as
//! received from the local port.
//!
//! Drops: `malformed`, `rate_limit`, `slow_path_full`, and with an ICMP error `no_path`, `no_route` and `too_big`.

mod hold;
mod probes;

use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use waybill_config::gateway::Origin;
use waybill_config::router::RouterConfig;
use waybill_icing::cache::{Account, PathPolicer};
use waybill_icing::sender::{Prover, Unproved};
use waybill_icing::session::SenderSession;
use waybill_icing::vnodes::BOOKED;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::{Form, Layout, PayloadType};
use waybill_wire::icmp::Problem;
use waybill_wire::ip::{self, IpSummary, IpView};
use waybill_wire::path::PathId;
use waybill_wire::port::PortId;
use waybill_wire::segment::{self, Segment};
use waybill_wire::spray::TAG_LEN;
use waybill_wire::time::UnixTime;
use waybill_wire::{BATCH, fragment, report};

use self::hold::{MAX_HELD, PathQueue};
use self::probes::Prober;
use super::icmp_errors::IcmpErrors;
use super::path_choice::PathChoice;
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::Received;
use crate::port_queues::{HopInfo, PortQueues};
use crate::queue::Queue;
use crate::shared::own_paths::PathState;

/// How often a sent packet is copied, for an ICMP error to quote or to be resent. An error that takes longer than this
/// to come back may find no copy.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(200);

enum NoPath {
    /// The control plane has not been asked, or has not answered.
    Yet,
    Drop(DropReason, Option<Problem>),
}

struct Encapsulated {
    packet: Packet,
    layout: Layout,
    choice: PathChoice,
}

/// This worker's use of one path.
struct PathSender {
    session: SenderSession,
    state: Arc<PathState>,
    account: Account,
    /// If it is a reserved path.
    policer: Option<PathPolicer>,
    mtu: usize,
    last_sample: UnixTime,
    /// Under this ID. No function on the way drops an empty packet.
    has_sent_empty: bool,
    /// The ID from before the last renewal, under which errors may still come.
    former_id: Option<PathId>,
}

pub struct Encapsulate {
    /// For each of the gateway's paths, from its first packet on this worker.
    senders: Vec<Option<PathSender>>,
    seed: u64,
    prover: Prover,
    encapsulated: ArrayVec<Encapsulated, BATCH>,
    prober: Prober,
    hold: PathQueue,
    segmented: u32,
    icmp_errors: IcmpErrors,
}

pub struct Outputs<'a> {
    pub encapsulated: &'a mut PortQueues,
    pub icmp: &'a mut Queue<Packet>,
    pub icmp_for_rbf: &'a mut Queue<Received>,
}

impl Element for Encapsulate {
    const JOB: &'static str = "put IP packets on their paths";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            senders: Vec::new(),
            // Several workers can send on one path, and their seeds must differ for their path IDs to.
            seed: context.environment.seed + context.worker as u64,
            prover: Prover::new(context.router.config.pipeline.kernels),
            encapsulated: ArrayVec::new(),
            prober: Prober::default(),
            hold: PathQueue::default(),
            segmented: 0,
            icmp_errors: IcmpErrors::new(),
        }
    }

    fn run(&mut self, Turn { context, input, mut outputs, .. }: Turn<'_, Self>) {
        for mut packet in input.drain() {
            let output = &mut *outputs.encapsulated;
            match self.choose_path(context, &mut packet) {
                Ok((payload_type, choice)) if packet.len() <= choice.room => {
                    self.put(context, packet, payload_type, choice, output)
                }
                Ok((_, choice)) if packet.len() > DEFAULT_MTU && !IpView(&packet[..]).forbids_fragments() => {
                    self.put_in_fragments(context, packet, choice, output);
                }
                Ok((_, choice)) => self.put_in_segments(context, packet, choice, output),
                Err(NoPath::Yet) => self.hold.push(context, packet),
                Err(NoPath::Drop(reason, problem)) => self.refuse(context, packet, reason, problem, &mut outputs),
            }
        }
        self.prove(context, outputs.encapsulated);
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        match event {
            Event::Configuration | Event::ControlState => {
                if let Event::Configuration = event {
                    self.prover = Prover::new(turn.context.router.config.pipeline.kernels);
                }
                self.take_routes(turn.context);
                self.release(turn);
            }
            Event::Probe(probe) => self.send_probe(turn.context, probe, turn.outputs.encapsulated),
            _ => {}
        }
    }

    #[inline]
    fn poll(&mut self, turn: Turn<'_, Self>) -> Polled {
        if self.prober.due_in(turn.context.now) == Some(Duration::ZERO) {
            self.send_due_probes(turn.context, turn.outputs.encapsulated);
        }
        if self.hold.due_in(turn.context.now) == Some(Duration::ZERO) {
            self.release(turn);
        }
        Polled::NOTHING
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        self.prober.due_in(context.now).into_iter().chain(self.hold.due_in(context.now)).min()
    }

    fn waiting(&self) -> Waiting {
        Waiting::Thread.when(!self.hold.is_empty())
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.gateway.is_some()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        if config.routing.is_some() { MAX_HELD } else { 0 }
    }
}

impl Encapsulate {
    /// A path that is as it was goes on under the same ID.
    fn take_routes(&mut self, context: &Context) {
        let (router, gateway) = (&context.router, context.router.gateway.as_ref());
        let mut old: hashbrown::HashMap<_, _> =
            self.senders.drain(..).flatten().map(|it| (Arc::as_ptr(&it.state), it)).collect();
        for (gateway, (place, state)) in gateway.into_iter().cycle().zip(router.path_states.iter().enumerate()) {
            let is_same = |it: &PathSender| it.session.is_for(&gateway.paths[place].keyed, gateway.consent_lifetime);
            let key = Arc::as_ptr(state);
            self.senders.push(old.get(&key).is_some_and(is_same).then(|| old.remove(&key)).flatten());
        }
        let ids = old.values().flat_map(|gone| gone.former_id.into_iter().chain([gone.session.sender.digest().id()]));
        ids.for_each(|id| router.own_paths.remove(id));
        self.prober = Prober::new(gateway.map_or(0, |gateway| gateway.route_list.len()));
    }

    /// Takes back the held packets whose lookups have ended, and refuses those that have waited too long.
    #[cold]
    fn release(&mut self, Turn { context, input, mut outputs, .. }: Turn<'_, Self>) {
        input.extend(self.hold.take_answered(context));
        for packet in self.hold.take_overdue(context.now) {
            self.refuse(context, packet, DropReason::NoPath, Some(Problem::NoRoute), &mut outputs);
        }
    }

    #[inline]
    fn choose_path(&mut self, context: &Context, packet: &mut Packet) -> Result<(PayloadType, PathChoice), NoPath> {
        let ip = IpSummary::parse(packet).map_err(|malformed| NoPath::Drop(malformed.into(), None))?;
        remove_padding(packet, ip.len);
        let unreachable = |reason| NoPath::Drop(reason, Some(Problem::NoRoute));
        let found = context.router.gateway.as_deref().and_then(|it| Some((it, it.route_to(ip.destination)?)));
        let (gateway, (place, route)) = found.ok_or(unreachable(DropReason::NoPath))?;
        match (&route.paths[..], route.origin) {
            ([_], Origin::Configured) => {}
            ([], Origin::Refused(problem)) => return Err(NoPath::Drop(DropReason::NoPath, Some(problem))),
            ([], _) if context.environment.is_real_time && ip::is_routable(ip.destination) => return Err(NoPath::Yet),
            ([], _) => return Err(unreachable(DropReason::NoPath)),
            _ => self.prober.record_use(context, place, route),
        }
        let choice = PathChoice::of(context, gateway, route, packet).map_err(unreachable)?;
        match choice.limit_for(packet) {
            0 => return Err(unreachable(DropReason::TooBig)),
            mtu if packet.len() > mtu => return Err(NoPath::Drop(DropReason::TooBig, Some(Problem::TooBig { mtu }))),
            _ => {}
        }
        let (policy, path) = (&context.router.config.realm.policy, &gateway.paths[choice.path]);
        policy
            .police(path.rule, path.header_len(Form::Short) + ip.len, context.now)
            .map_err(|reason| NoPath::Drop(reason, None))?;
        Ok((ip.payload_type(), choice))
    }

    #[cold]
    fn refuse(
        &mut self,
        context: &mut Context,
        packet: Packet,
        reason: DropReason,
        problem: Option<Problem>,
        outputs: &mut Outputs<'_>,
    ) {
        if let Some(problem) = problem {
            self.icmp_errors.send(context, &packet, problem, outputs.icmp, outputs.icmp_for_rbf);
        }
        context.discard(packet, reason);
    }

    /// The far gateway may have no room to put together more than the usual MTU.
    #[cold]
    fn put_in_fragments(&mut self, context: &mut Context, packet: Packet, choice: PathChoice, output: &mut PortQueues) {
        let fragments = fragment::split(&packet, choice.room.clamp(fragment::MIN_LEN, DEFAULT_MTU));
        context.count_received(PortId::LOCAL, fragments.len() - 1, 0);
        context.pool.release(packet);
        for fragment in fragments {
            match context.copy(&fragment, 0) {
                Ok(piece) if piece.len() <= choice.room => self.put(context, piece, PayloadType::IPV4, choice, output),
                Ok(piece) => self.put_in_segments(context, piece, choice, output),
                Err(reason) => context.discard_unframed(PortId::LOCAL, &fragment, reason),
            }
        }
    }

    #[cold]
    fn put_in_segments(&mut self, context: &mut Context, packet: Packet, choice: PathChoice, output: &mut PortQueues) {
        self.segmented = self.segmented.wrapping_add(1);
        let count = packet.len().div_ceil(choice.room - segment::HEADER_LEN);
        context.count_received(PortId::LOCAL, count - 1, 0);
        for segment in Segment::split(self.segmented, &packet, packet.len().div_ceil(count)) {
            match context.copy(&[&segment.header()[..], segment.bytes].concat(), 0) {
                Ok(piece) => self.put(context, piece, PayloadType::SEGMENT, choice, output),
                Err(reason) => context.discard_unframed(PortId::LOCAL, &packet, reason),
            }
        }
        context.pool.release(packet);
    }

    #[inline]
    fn put(
        &mut self,
        context: &mut Context,
        mut packet: Packet,
        mut payload_type: PayloadType,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        if self.encapsulated.remaining_capacity() < 2 {
            self.prove(context, output);
            output.flush(context);
        }
        let (now, sender) =
            (context.now, self.senders[choice.path].get_or_insert_with(|| PathSender::new(context, choice, self.seed)));
        sender.prepare(context, choice);
        let mut write = |session: &mut SenderSession, mut packet: Packet, form, payload_type| {
            packet.prepend(session.sender.header_len(form));
            let layout = session.sender.write_header(form, payload_type, &mut packet);
            if form == Form::Full {
                session.sent_full_form(now);
            }
            self.encapsulated.push(Encapsulated { packet, layout, choice });
        };
        let (session, mut form) = (&mut sender.session, Form::Short);
        let is_ip = matches!(payload_type, PayloadType::IPV4 | PayloadType::IPV6);
        let tag_len = if is_ip && choice.is_sprayed { TAG_LEN } else { 0 };
        let is_due = session.full_form_is_due(now);
        if is_due || !sender.has_sent_empty {
            // An error about it must fit too, or a probe would get no answer.
            if session.sender.header_len(Form::Full) + (tag_len + packet.len()).max(report::MAX_WRITTEN_LEN)
                <= choice.mtu
            {
                form = if is_due { Form::Full } else { Form::Short };
            } else if let Some(empty) = context.originate(&[]) {
                write(session, empty, Form::Full, PayloadType::NOTHING);
                sender.has_sent_empty = true;
            }
        }
        // A rule element may have made room for another of the route's paths.
        if let Err(reason) = context.make_headroom(&mut packet, session.sender.header_len(form) + tag_len) {
            return context.discard(packet, reason);
        }
        if is_ip && now.distance(sender.last_sample) >= SAMPLE_INTERVAL {
            sender.last_sample = now;
            sender.state.keep_sample(session.sender.next_counter(), &packet);
        }
        if tag_len > 0 {
            payload_type = tag(context, &mut packet).unwrap_or(payload_type);
        }
        write(session, packet, form, payload_type);
    }

    fn prove(&mut self, context: &mut Context, output: &mut PortQueues) {
        let sender = |choice: &PathChoice| self.senders[choice.path].as_ref().expect("the session wrote this header");
        let unproved = self.encapsulated.iter_mut().map(|Encapsulated { packet, layout, choice }| Unproved {
            sender: &sender(choice).session.sender,
            layout: *layout,
            packet,
        });
        self.prover.prove(&mut unproved.collect::<ArrayVec<_, BATCH>>());
        for Encapsulated { packet, layout, choice } in self.encapsulated.drain(..) {
            let rule = context.router.gateway.as_ref().and_then(|gateway| gateway.paths[choice.path].rule);
            let PathSender { session, account, state, policer, .. } =
                self.senders[choice.path].as_mut().expect("the session wrote this header");
            let (path, account) = (session.sender.path(), *account);
            let reserved =
                policer.as_mut().map(|it| context.router.bookings.reserved(it, path, layout, &packet, context.now));
            reserved.into_iter().for_each(|reserved| context.counters().count_booked(reserved));
            state.count(packet.len());
            let hop_info = HopInfo { path, index: 0, rule, account, reserved: reserved.unwrap_or_default() };
            output.queue_icing(context, choice.egress, packet, &hop_info);
        }
    }
}

/// Gives an IP packet the next number of its route. It is taken last of all, so that a drop here leaves no gap.
fn tag(context: &Context, packet: &mut Packet) -> Option<PayloadType> {
    let (_, route) = context.router.gateway.as_ref()?.route_to(IpView(&packet[..]).destination())?;
    let tag = route.split.as_ref()?.stream.as_ref()?.take();
    packet.prepend(TAG_LEN).copy_from_slice(&tag.to_bytes());
    Some(PayloadType::SPRAYED)
}

impl PathSender {
    fn new(context: &mut Context, choice: PathChoice, seed: u64) -> Self {
        let router = Arc::clone(&context.router);
        let gateway = router.gateway.as_ref().expect("a choice comes from the gateway's routes");
        let (keyed, state) = (&gateway.paths[choice.path].keyed, Arc::clone(&router.path_states[choice.path]));
        let (session, account) = (
            SenderSession::new(keyed, gateway.consent_lifetime, seed, context.now),
            context.account_of(keyed.hops[0].vnode),
        );
        router.own_paths.insert(session.sender.digest().id(), session.sender.path(), &state);
        let policer = BOOKED.contains(keyed.hops[0].vnode).then(PathPolicer::default);
        Self {
            session,
            state,
            account,
            policer,
            mtu: choice.mtu,
            last_sample: UnixTime::default(),
            has_sent_empty: false,
            former_id: None,
        }
    }

    #[inline]
    fn prepare(&mut self, context: &Context, choice: PathChoice) {
        let id = self.session.sender.digest().id();
        // The time does not change during a batch, so this never replaces a sender that has unsealed packets in the
        // batch.
        if self.session.renew_if_due(context.now) {
            self.has_sent_empty = false;
            let (own_paths, sender) = (&context.router.own_paths, &self.session.sender);
            self.former_id.replace(id).into_iter().for_each(|oldest| own_paths.remove(oldest));
            own_paths.insert(sender.digest().id(), sender.path(), &self.state);
        }
        // The last full packet may have been too big for some link, and the next may be too big for another.
        if std::mem::replace(&mut self.mtu, choice.mtu) != choice.mtu {
            self.session.send_full_form_next();
            self.last_sample = UnixTime::default();
        }
    }
}

/// Keeps the packet at the end of its frame, where there is room before it for any header that the MTU allows.
#[inline]
fn remove_padding(packet: &mut Packet, len: usize) {
    let padding = packet.len() - len;
    if padding > 0 {
        packet.copy_within(..len, padding);
        packet.advance(padding);
    }
}
