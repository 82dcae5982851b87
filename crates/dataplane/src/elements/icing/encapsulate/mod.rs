//! Encapsulate: puts IP packets, the host's and those that rules send, on the paths that the gateway's routes give, as hop 0.
//!
//! A packet is sealed first, unless its route says otherwise. It waits if its path has no key yet.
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
mod write;

use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use hashbrown::HashMap;
use waybill_config::gateway::Origin;
use waybill_config::router::RouterConfig;
use waybill_icing::sender::Prover;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Packet;
use waybill_wire::BATCH;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::{Form, PayloadType};
use waybill_wire::icmp::Problem;
use waybill_wire::ip::{self, IpSummary, IpView};

use self::hold::{FOR_KEYS, FOR_PATHS, FOR_RETURNS, Hold};
use self::keys::{KeyTimer, identity};
use self::path_sender::PathSender;
use self::primers::Primed;
use self::probes::Prober;
use self::remedies::RecentAddresses;
use self::write::Encapsulated;
use super::icmp_errors::IcmpErrors;
use super::path_choice::PathChoice;
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::Received;
use crate::port_queues::PortQueues;
use crate::queue::Queue;
use crate::shared::handles::Realms;
use crate::shared::mailbox::Inbox;
use crate::shared::own_paths::PathNotice;
use crate::shared::pinned_flows::Pin;

enum NoPath {
    /// The control plane has not been asked, or has not answered.
    Yet(IpAddr),
    /// It is an answer, and consent to the path that was asked for may still come.
    Return(Realms),
    /// The path at this place has no traffic key.
    Key(usize),
    Drop(DropReason, Option<Problem>),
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
                self.key_timer.hasten_review();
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
