//! Encapsulate: puts IP packets, the host's and those that rules send, on the paths that the gateway's routes give, as hop 0.
//!
//! A packet is sealed first, unless its route says otherwise. It waits if its path has no key yet.
//!
//! Packets take the short form. When the full form is due, a packet that has room takes it, and one
//! that has not is preceded by an empty one. So is a path's first packet that has no room, since a later hop
//! may have to give it the full form. An empty one, and each piece after a packet's first, counts as
//! received from the local port.
//!
//! Drops: `malformed`, `rate_limit`, `slow_path_full`, and with an ICMP error `no_path`, `no_route`, `too_big`,
//! `no_key` and `policy`.

mod hold;
mod keys;
mod path_sender;
mod pins;
mod primers;
mod probes;
mod quality;
mod remedies;

use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use hashbrown::HashMap;
use waybill_config::gateway::Origin;
use waybill_config::router::RouterConfig;
use waybill_icing::sender::{Prover, Unproved};
use waybill_icing::session::SenderSession;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ecn::Ecn;
use waybill_wire::icing::{Form, Layout, PayloadType};
use waybill_wire::icmp::Problem;
use waybill_wire::ip::{self, IpSummary, IpView};
use waybill_wire::port::PortId;
use waybill_wire::segment::{self, Segment};
use waybill_wire::spray::TAG_LEN;
use waybill_wire::{BATCH, fragment, report, sealed};

use self::hold::{FOR_KEYS, FOR_PATHS, FOR_RETURNS, Hold};
use self::keys::{KeyTimer, identity};
use self::path_sender::PathSender;
use self::primers::Primed;
use self::probes::Prober;
use self::remedies::RecentAddresses;
use super::icmp_errors::IcmpErrors;
use super::path_choice::{PathChoice, flow_hash};
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::Received;
use crate::port_queues::{HopInfo, InnerFlow, PortQueues};
use crate::queue::Queue;
use crate::shared::handles::Realms;
use crate::shared::mailbox::Inbox;
use crate::shared::own_paths::PathNotice;
use crate::shared::pinned_flows::Pin;

/// How often a sent packet is copied, for an ICMP error to quote or to be resent. An error that takes twice this
/// to come back may find no copy.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

enum NoPath {
    /// The control plane has not been asked, or has not answered.
    Yet(IpAddr),
    /// It is an answer, and consent to the path that was asked for may still come.
    Return(Realms),
    /// The path at this place has no traffic key.
    Key(usize),
    Drop(DropReason, Option<Problem>),
}

struct Encapsulated {
    packet: Packet,
    layout: Layout,
    choice: PathChoice,
    /// The flow whose queue it joins, if its port has a backlog. All other packets share the queue of 0.
    flow: u64,
}

pub struct Encapsulate {
    /// For each of the gateway's paths, from its first packet on this worker.
    senders: Vec<Option<PathSender>>,
    /// The place of each path, by its [`identity`].
    places: HashMap<usize, usize>,
    prover: Prover,
    encapsulated: ArrayVec<Encapsulated, BATCH>,
    prober: Prober,
    primed: Primed,
    recent_addresses: RecentAddresses,
    awaiting_paths: Hold<IpAddr>,
    awaiting_returns: Hold<Realms>,
    awaiting_keys: Hold<usize>,
    key_timer: KeyTimer,
    notices: Inbox<PathNotice>,
    routes_to_measure: Inbox<[IpAddr; 2]>,
    /// The keys that the handshakes' thread is making.
    open_jobs: usize,
    segmented: u32,
    /// The last source and destination in this batch, and their route's place.
    last_route: Option<([IpAddr; 2], usize)>,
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
            places: HashMap::new(),
            prover: Prover::new(context.router.config.pipeline.kernels),
            encapsulated: ArrayVec::new(),
            prober: Prober::default(),
            primed: Primed::default(),
            recent_addresses: RecentAddresses::default(),
            awaiting_paths: Hold::new(FOR_PATHS),
            awaiting_returns: Hold::new(FOR_RETURNS),
            awaiting_keys: Hold::new(FOR_KEYS),
            key_timer: KeyTimer::default(),
            notices: context.router.path_notices.inboxes.claim(context.worker),
            routes_to_measure: context.router.routes_to_measure.inboxes.claim(context.worker),
            open_jobs: 0,
            segmented: 0,
            last_route: None,
            icmp_errors: IcmpErrors::new(),
        }
    }

    fn run(&mut self, Turn { context, input, mut outputs, .. }: Turn<'_, Self>) {
        self.last_route = None;
        for mut packet in input.drain() {
            let output = &mut *outputs.encapsulated;
            match self.choose_path(context, &mut packet, output) {
                Ok((payload_type, choice)) if packet.len() <= choice.room => {
                    self.put(context, packet, payload_type, choice, output)
                }
                Ok((_, choice)) if packet.len() > DEFAULT_MTU && !IpView(&packet[..]).forbids_fragments() => {
                    self.put_in_fragments(context, packet, choice, output);
                }
                Ok((_, choice)) => self.put_in_segments(context, packet, choice, output),
                Err(NoPath::Yet(destination)) => {
                    context.router.control_queue.want(destination);
                    self.awaiting_paths.push(context, packet, destination);
                }
                Err(NoPath::Return(path)) => self.awaiting_returns.push(context, packet, path),
                Err(NoPath::Key(place)) => self.hold_for_key(context, packet, place),
                Err(NoPath::Drop(reason, problem)) => self.refuse(context, packet, reason, problem, &mut outputs),
            }
        }
        self.prove(context, outputs.encapsulated);
    }

    fn handle(&mut self, event: &Event, mut turn: Turn<'_, Self>) {
        match event {
            Event::Configuration | Event::ControlState => {
                if let Event::Configuration = event {
                    self.prover = Prover::new(turn.context.router.config.pipeline.kernels);
                }
                self.take_routes(turn.context);
                self.release_keyed(turn.context, turn.input, &mut turn.outputs);
                self.release_routed(&mut turn);
                self.release_answers(turn.context, turn.input);
            }
            Event::Probe(probe) => self.send_probe(turn.context, probe, turn.outputs.encapsulated),
            _ => {}
        }
    }

    #[inline]
    fn poll(&mut self, mut turn: Turn<'_, Self>) -> Polled {
        let (now, is_due) = (turn.context.now, |wait| wait == Some(Duration::ZERO));
        if self.routes_to_measure.has_mail() {
            self.start_measuring(turn.context);
        }
        if is_due(self.prober.due_in(now)) {
            self.send_due_probes(turn.context, turn.outputs.encapsulated);
        }
        if is_due(self.awaiting_paths.due_in(now)) {
            self.release_routed(&mut turn);
        }
        if is_due(self.awaiting_returns.due_in(now)) {
            self.release_answers(turn.context, turn.input);
        }
        if self.open_jobs > 0 || self.notices.has_mail() {
            self.read_mail(&mut turn);
        }
        if is_due(self.key_timer.due_in(now)) {
            self.poll_keys(&mut turn);
        }
        Polled::packets(turn.input.len())
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        let (now, has_mail) = (context.now, self.notices.has_mail() || self.routes_to_measure.has_mail());
        let held = [self.awaiting_paths.due_in(now), self.awaiting_returns.due_in(now)];
        let timers = [self.prober.due_in(now), self.key_timer.due_in(now), has_mail.then_some(Duration::ZERO)];
        timers.into_iter().chain(held).flatten().min()
    }

    fn waiting(&self) -> Waiting {
        let is_served = self.awaiting_paths.count() > 0 || self.open_jobs > 0 || self.notices.has_mail();
        Waiting::Thread
            .when(is_served)
            .max(Waiting::Network.when(self.awaiting_keys.count() + self.awaiting_returns.count() > 0))
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.gateway.is_some()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        config.routing.as_ref().map_or(0, |_| FOR_PATHS.packets + FOR_RETURNS.packets)
            + config.gateway.as_ref().map_or(0, |_| FOR_KEYS.packets)
    }
}

impl Encapsulate {
    /// A path that is as it was goes on under the same ID, and one with new consent under the same key.
    fn take_routes(&mut self, context: &Context) {
        let (router, gateway) = (&context.router, context.router.gateway.as_ref());
        let mut old: HashMap<_, _> = self.senders.drain(..).flatten().map(|it| (identity(&it.state), it)).collect();
        self.places = router.path_states.iter().map(identity).zip(0..).collect();
        for (gateway, (place, state)) in gateway.into_iter().cycle().zip(router.path_states.iter().enumerate()) {
            let goes_on =
                old.get_mut(&identity(state)).is_some_and(|it| it.update(context, gateway, &gateway.paths[place]));
            self.senders.push(goes_on.then(|| old.remove(&identity(state))).flatten());
        }
        old.into_values().for_each(|gone| gone.close(context));
        self.prober.reset(gateway.map_or(0, |gateway| gateway.route_list.len()));
    }

    /// Takes back the held packets whose lookups have ended, and refuses those that have waited too long.
    #[cold]
    fn release_routed(&mut self, Turn { context, input, outputs, .. }: &mut Turn<'_, Self>) {
        let route = |destination| context.router.gateway.as_ref()?.route_to(destination);
        input.extend(self.awaiting_paths.take_if(|_, to| route(*to).is_none_or(|(_, route)| !route.needs_lookup())));
        for packet in self.awaiting_paths.take_overdue(context.now) {
            self.refuse(context, packet, DropReason::NoPath, Some(Problem::NoRoute), outputs);
        }
    }

    #[inline]
    fn sender(&mut self, context: &mut Context, choice: PathChoice) -> &mut PathSender {
        self.senders[choice.path].get_or_insert_with(|| PathSender::new(context, choice))
    }

    #[inline]
    fn choose_path(
        &mut self,
        context: &mut Context,
        packet: &mut Packet,
        output: &mut PortQueues,
    ) -> Result<(PayloadType, PathChoice), NoPath> {
        let ip = IpSummary::parse(packet).map_err(|malformed| NoPath::Drop(malformed.into(), None))?;
        remove_padding(packet, ip.len);
        let unreachable = |reason| NoPath::Drop(reason, Some(Problem::NoRoute));
        let gateway = context.router.gateway.as_deref().ok_or(unreachable(DropReason::NoPath))?;
        let addresses = [ip.source, ip.destination];
        let known = self.last_route.filter(|(last, _)| *last == addresses).map(|(_, place)| place);
        let place =
            known.or_else(|| Some(gateway.route_between(addresses)?.0)).ok_or(unreachable(DropReason::NoPath))?;
        let route = &gateway.route_list[place];
        if known.is_none() {
            self.last_route = Some((addresses, place));
            self.recent_addresses.record(addresses);
        }
        // A return request binds only the answers to its own realm's addresses.
        let is_binding = |(_, pin): &(_, Pin)| match pin {
            Pin::Return(path, _) => path.last().is_some_and(|last| route.owners.contains(last)),
            Pin::Handle(_) => true,
        };
        let pinned = context.router.pinned_flows.find(packet).filter(is_binding);
        if let Some((_, pin)) = &pinned
            && let Some(path) = pins::awaited_return(context, gateway, route, pin)
        {
            return Err(NoPath::Return(path));
        }
        let has_own_path = matches!(&pinned, Some((_, Pin::Handle(handle))) if handle.path.is_some());
        match (&route.paths[..], route.origin) {
            ([], Origin::Found) if has_own_path => self.prober.record_use(context, place, route, ip.len),
            ([], Origin::Configured) => return Err(NoPath::Drop(DropReason::NoPath, Some(Problem::Prohibited))),
            ([], Origin::Refused(problem)) => return Err(NoPath::Drop(DropReason::NoPath, Some(problem))),
            ([], _) if context.environment.is_real_time && ip::is_routable(ip.destination) => {
                return Err(NoPath::Yet(ip.destination));
            }
            ([], _) => return Err(unreachable(DropReason::NoPath)),
            _ => self.prober.record_use(context, place, route, ip.len),
        }
        let pin = pinned.as_ref().map(|(_, pin)| pin);
        let choice = PathChoice::with_pin(context, gateway, route, packet, pin).map_err(unreachable)?;
        match choice.limit_for(packet) {
            0 => return Err(unreachable(DropReason::TooBig)),
            mtu if packet.len() > mtu => return Err(NoPath::Drop(DropReason::TooBig, Some(Problem::TooBig { mtu }))),
            _ => {}
        }
        let (path, now) = (&gateway.paths[choice.path], context.now);
        let (rule, len) = (path.rule, path.overhead(Form::Short) + ip.len);
        if choice.is_sealed && !self.sender(context, choice).keys.want(now) {
            let can_wait = context.environment.is_real_time;
            return Err(if can_wait { NoPath::Key(choice.path) } else { NoPath::Drop(DropReason::NoKey, None) });
        }
        context.router.config.realm.policy.police(rule, len, now).map_err(|reason| NoPath::Drop(reason, None))?;
        if let Some((flow, _)) = pinned.filter(|_| has_own_path) {
            self.request_return(context, &flow, choice, output);
        } else if self.prober.is_priming(place) {
            self.prime_other_paths(context, place, choice, packet, output);
        }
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
            (context.now, self.senders[choice.path].get_or_insert_with(|| PathSender::new(context, choice)));
        sender.prepare(context, choice);
        let mut write = |session: &mut SenderSession, mut packet: Packet, form, payload_type, flow| {
            packet.prepend(session.sender.header_len(form));
            let layout = session.sender.write_header(form, payload_type, &mut packet);
            if form == Form::Full {
                session.sent_full_form(now);
            }
            self.encapsulated.push(Encapsulated { packet, layout, choice, flow });
        };
        let (session, mut form) = (&mut sender.session, Form::Short);
        let is_ip = matches!(payload_type, PayloadType::IPV4 | PayloadType::IPV6);
        let tag_len = if is_ip && choice.is_sprayed { TAG_LEN } else { 0 };
        let is_sealed = choice.is_sealed
            && (is_ip
                || matches!(
                    payload_type,
                    PayloadType::SEGMENT
                        | PayloadType::SEALED_PROBE
                        | PayloadType::PRIMER
                        | PayloadType::TRIAL
                        | PayloadType::RETURN_REQUEST
                ));
        let added_len = tag_len + if is_sealed { sealed::OVERHEAD } else { 0 };
        let is_due = session.full_form_is_due(now);
        if is_due || !sender.has_sent_empty {
            // An error about it must fit too, or a probe would get no answer.
            if session.sender.header_len(Form::Full) + (added_len + packet.len()).max(report::MAX_WRITTEN_LEN)
                <= choice.mtu
            {
                form = if is_due { Form::Full } else { Form::Short };
            } else if let Some(empty) = context.originate(&[]) {
                write(session, empty, Form::Full, PayloadType::NOTHING, 0);
                sender.has_sent_empty = true;
            }
        }
        // A rule element may have made room for another of the route's paths.
        if let Err(reason) = context.make_headroom(&mut packet, session.sender.header_len(form) + added_len) {
            return context.discard(packet, reason);
        }
        if is_ip && now.distance(sender.last_sample) >= SAMPLE_INTERVAL {
            sender.last_sample = now;
            sender.state.keep_sample(session.sender.next_counter(), &packet);
        }
        packet.set_ecn(if is_ip { IpView(&packet[..]).ecn() } else { Ecn::NotEct });
        // A reserved path's packets and a sprayed stream's stay in order.
        let is_apart = is_ip && output.is_scheduled(choice.egress) && sender.policer.is_none() && !choice.is_sprayed;
        let flow = if is_apart && !sender.keys.is_unconfirmed() { flow_hash(context, &packet) as u64 } else { 0 };
        if tag_len > 0 {
            payload_type = tag(context, &mut packet).unwrap_or(payload_type);
        }
        if is_sealed {
            let Some(key) = sender.keys.key() else { return context.discard(packet, DropReason::NoKey) };
            sealed::mark(std::mem::replace(&mut payload_type, PayloadType::SEALED), &mut packet);
            packet.prepend(sealed::OVERHEAD);
            key.seal(session.sender.next_counter(), &mut packet);
        }
        write(session, packet, form, payload_type, flow);
    }

    /// Puts a probe or a handshake message. It must not depend on what the hops have cached, and the hops after its own
    /// will not see it.
    #[cold]
    fn put_for_one_hop(
        &mut self,
        context: &mut Context,
        packet: Packet,
        payload_type: PayloadType,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        self.sender(context, choice).session.send_full_form_next();
        self.put(context, packet, payload_type, choice, output);
        self.sender(context, choice).session.send_full_form_next();
    }

    fn prove(&mut self, context: &mut Context, output: &mut PortQueues) {
        let sender = |choice: &PathChoice| self.senders[choice.path].as_ref().expect("the session wrote this header");
        let unproved = self.encapsulated.iter_mut().map(|Encapsulated { packet, layout, choice, .. }| Unproved {
            sender: &sender(choice).session.sender,
            layout: *layout,
            packet,
        });
        self.prover.prove(&mut unproved.collect::<ArrayVec<_, BATCH>>());
        // The workers share these counters, so they are written once for a run of packets.
        for run in self.encapsulated.chunk_by(|one, next| one.choice.path == next.choice.path) {
            // A path that seems busy gets probes, and its backups get handshakes, so handshakes must not make it seem so.
            let traffic = run.iter().filter(|it| it.layout.payload_type(&it.packet) != PayloadType::HANDSHAKE);
            let (packets, bytes) = traffic.fold((0, 0), |(packets, bytes), it| (packets + 1, bytes + it.packet.len()));
            sender(&run[0].choice).state.count(packets, bytes);
        }
        for Encapsulated { packet, layout, choice, flow } in self.encapsulated.drain(..) {
            let rule = context.router.gateway.as_ref().and_then(|gateway| gateway.paths[choice.path].rule);
            let PathSender { session, account, policer, .. } =
                self.senders[choice.path].as_mut().expect("the session wrote this header");
            let (path, account) = (session.sender.path(), *account);
            let reserved =
                policer.as_mut().map(|it| context.router.bookings.reserved(it, path, layout, &packet, context.now));
            reserved.into_iter().for_each(|reserved| context.counters().count_booked(reserved));
            let flow = Some(InnerFlow { hash: flow, counter: layout.counter(&packet) });
            let hop_info = HopInfo { path, index: 0, rule, account, reserved: reserved.unwrap_or_default(), flow };
            output.queue_icing(context, choice.egress, packet, &hop_info);
        }
    }
}

/// Gives an IP packet the next number of its route. It is taken last of all, so that a drop here leaves no gap.
fn tag(context: &Context, packet: &mut Packet) -> Option<PayloadType> {
    let (_, route) = context.router.gateway.as_ref()?.route_between(IpView(&packet[..]).map_addresses(|it| it))?;
    let tag = route.split.as_ref()?.stream.as_ref()?.take();
    packet.prepend(TAG_LEN).copy_from_slice(&tag.to_bytes());
    Some(PayloadType::SPRAYED)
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
