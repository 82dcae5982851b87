//! Police: takes every packet from a guest or for one through that guest's policer, and does what the policer asks.
//!
//! A guest belongs to one worker, in both directions. Between two guests of one host, messages go as they do between hosts.
//!
//! Drops: `malformed`, `no_route`, `bad_control`, `blocked`, `blocked_at_source`, `unknown_source`, `flows_full`,
//! `rate_limit`, `stray_fragment`, `over_budget`, `too_big`, `no_neighbor`.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use waybill_config::router::RouterConfig;
use waybill_groups::message_keys::Refusal;
use waybill_groups::policer::{Direction, Disposition, PolicerOutput, TICK};
use waybill_linux::frames::Packet;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Datagram;
use waybill_wire::icmp::{self, Problem};
use waybill_wire::port::PortId;
use waybill_wire::time::UnixTime;
use waybill_wire::{BATCH, ip, police};

use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn};
use crate::guest_state::GuestState;
use crate::items::GuestPacket;
use crate::port_queues::PortQueues;
use crate::queue::Queue;
use crate::shared::guest_list::Guest;
use crate::worker_state::WorkerState;

/// Packets that wait for a rate are looked at this often. A new one may be due before those that were known.
const RELEASE_INTERVALS: RangeInclusive<Duration> = Duration::from_micros(250)..=Duration::from_millis(2);

pub struct Police {
    last_tick: UnixTime,
    /// Whether any policer has work at the next tick.
    is_ticking: bool,
    /// When the first packet that waits for a rate may go.
    next_release: Option<UnixTime>,
    icmp_errors: Bucket,
}

pub struct Outputs<'a> {
    pub for_gateway: &'a mut Queue<Packet>,
    pub for_peers: &'a mut Queue<Packet>,
    pub for_host: &'a mut Queue<Packet>,
    pub for_guests: &'a mut PortQueues,
}

impl Element for Police {
    const JOB: &'static str = "track guests' flows, and hold them to their groups' policies";
    type Input = Queue<GuestPacket>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self {
            last_tick: UnixTime::default(),
            is_ticking: false,
            next_release: None,
            icmp_errors: Bucket::for_events(1000, 100),
        }
    }

    fn run(&mut self, Turn { context, state, input, mut outputs }: Turn<'_, Self>) {
        // The timers run first, so that no packet meets state that expired during a long sleep.
        self.run_timers(context, state, &mut outputs);
        // Finding every flow before using any lets their cache misses overlap.
        let mut passes = [None; BATCH];
        for (GuestPacket { guest, direction, key, .. }, pass) in input.iter().zip(&mut passes) {
            *pass =
                key.as_ref().and_then(|key| state.guests[guest.index()].as_ref()?.policer.find_cached(*direction, key));
        }
        for (GuestPacket { packet, guest, direction, place, .. }, pass) in input.drain().zip(passes) {
            let guest_state = state.guests[guest.index()].as_deref_mut().expect("the element before this found it");
            match pass.and_then(|pass| guest_state.policer.apply_cached(direction, pass, &packet, context.now)) {
                Some(disposition) => self.dispose(context, guest_state, direction, disposition, packet, &mut outputs),
                None if context.guest_list.is_unpoliced => {
                    self.dispose(context, guest_state, direction, Disposition::Passes, packet, &mut outputs)
                }
                None => self.police(context, guest_state, direction, place, packet, &mut outputs),
            }
        }
    }

    fn handle(&mut self, event: &Event, Turn { context, state, mut outputs, .. }: Turn<'_, Self>) {
        if let Event::GuestList = event {
            self.take_guest_list(context, state, &mut outputs);
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, state, mut outputs, .. }: Turn<'_, Self>) -> Polled {
        self.run_timers(context, state, &mut outputs);
        Polled::NOTHING
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        let tick = self.is_ticking.then(|| TICK.saturating_sub(context.now.distance(self.last_tick)));
        tick.into_iter().chain(self.next_release.map(|time| context.now.until(time))).min()
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.groups.is_some()
    }
}

impl Police {
    fn take_guest_list(&mut self, context: &mut Context, state: &mut WorkerState, outputs: &mut Outputs<'_>) {
        let is_own = |guest: &&Guest| guest.id.owner(context.router.wakers.len()) == context.worker;
        let own: Vec<_> = context.guest_list.guests.iter().filter(is_own).cloned().collect();
        let has_left =
            |old: &mut Box<GuestState>| own.iter().all(|guest| !Arc::ptr_eq(&guest.mailbox, &old.guest.mailbox));
        state.guests.iter_mut().filter_map(|slot| slot.take_if(has_left)).for_each(|mut old| old.close(context));
        for guest in own {
            match &mut state.guests[guest.id.index()] {
                Some(guest_state) => {
                    guest_state.reconfigure(guest, context.now);
                    self.run_policer_outputs(context, guest_state, outputs);
                }
                empty => *empty = Some(Box::new(GuestState::new(guest, context.now))),
            }
        }
        self.is_ticking = true;
    }

    #[inline]
    fn run_timers(&mut self, context: &mut Context, state: &mut WorkerState, outputs: &mut Outputs<'_>) {
        let has_traffic = std::mem::take(&mut state.has_guest_traffic);
        let is_due = if self.is_ticking { context.now.distance(self.last_tick) >= TICK } else { has_traffic };
        if is_due {
            self.tick(context, state, outputs);
        }
        self.is_ticking |= has_traffic;
        if self.next_release.is_some_and(|time| time <= context.now || time.distance(context.now) > TICK) {
            self.release(context, state, outputs);
        }
    }

    #[inline(never)]
    fn tick(&mut self, context: &mut Context, state: &mut WorkerState, outputs: &mut Outputs<'_>) {
        (self.last_tick, self.is_ticking) = (context.now, false);
        for guest_state in state.guests.iter_mut().flatten() {
            self.is_ticking |= guest_state.tick(context, outputs.for_guests);
            self.run_policer_outputs(context, guest_state, outputs);
            guest_state.publish();
        }
    }

    /// Sends the packets whose rates now allow them.
    #[inline(never)]
    fn release(&mut self, context: &mut Context, state: &mut WorkerState, outputs: &mut Outputs<'_>) {
        let mut soonest = None;
        for guest_state in state.guests.iter_mut().flatten() {
            soonest = soonest.into_iter().chain(guest_state.policer.release(context.now)).min();
            self.run_policer_outputs(context, guest_state, outputs);
        }
        let (least, most) = RELEASE_INTERVALS.into_inner();
        self.next_release = soonest.map(|wait| context.now + wait.clamp(least, most));
    }

    #[inline(never)]
    fn police(
        &mut self,
        context: &mut Context,
        guest_state: &mut GuestState,
        direction: Direction,
        place: u8,
        packet: Packet,
        outputs: &mut Outputs<'_>,
    ) {
        let disposition = match Datagram::parse(&packet) {
            Ok(datagram) if datagram.flow.protocol == police::PROTOCOL => {
                return self.handle_message(context, guest_state, place, &datagram, packet, outputs);
            }
            Ok(datagram) => guest_state.policer.police(direction, place, &datagram, &packet, context.now),
            Err(malformed) => Disposition::Dropped(malformed.into()),
        };
        if !guest_state.policer.policer_outputs.is_empty() {
            self.run_policer_outputs(context, guest_state, outputs);
        }
        self.dispose(context, guest_state, direction, disposition, packet, outputs);
    }

    #[inline(always)]
    fn dispose(
        &mut self,
        context: &mut Context,
        guest_state: &mut GuestState,
        direction: Direction,
        disposition: Disposition,
        packet: Packet,
        outputs: &mut Outputs<'_>,
    ) {
        match (disposition, direction, guest_state.guest.link) {
            (Disposition::Passes, Direction::Out, _) => {
                guest_state.report.sent += 1;
                self.route(context, packet, outputs);
            }
            (Disposition::Passes, Direction::In, Some((_, mtu))) if packet.len() > mtu => {
                self.refuse_as_too_big(context, guest_state, mtu, packet, outputs)
            }
            (Disposition::Passes, Direction::In, _) => guest_state.deliver(context, packet, outputs.for_guests),
            (Disposition::Waits, ..) => {
                self.next_release = self.next_release.or((direction == Direction::Out).then_some(context.now));
                context.pool.release(packet);
            }
            (Disposition::Dropped(reason), ..) => {
                guest_state.discard(context, packet, reason);
                self.run_policer_outputs(context, guest_state, outputs);
            }
        }
    }

    #[inline(always)]
    fn route(&mut self, context: &mut Context, packet: Packet, outputs: &mut Outputs<'_>) {
        let destination = ip::IpView(&packet[..]).destination();
        let has_route = context.router.gateway.as_ref().is_some_and(|gateway| gateway.route_to(destination).is_some());
        let has_rule = || {
            let router = &context.router;
            let serves_guests = router.gateway.as_ref().is_some_and(|gateway| !gateway.guest_prefixes.is_empty());
            serves_guests
                && router.config.rbf.is_some()
                && router.tables.book().gateway_rules.has_rule_for(destination, context.now)
        };
        let groups = context.router.config.groups.as_ref().filter(|groups| groups.authenticates);
        let is_for_peer = || groups.is_some_and(|groups| groups.network.find(destination).is_some());
        if context.guest_list.find(destination).is_some() {
            outputs.for_host.push(packet);
        } else if has_route || has_rule() {
            outputs.for_gateway.push(packet);
        } else if is_for_peer() && ip::IpView(&packet[..]).protocol() != police::PROTOCOL {
            outputs.for_peers.push(packet);
        } else {
            outputs.for_host.push(packet);
        }
    }

    fn originate(&mut self, context: &mut Context, bytes: Option<Vec<u8>>, outputs: &mut Outputs<'_>) {
        if let Some(mut packet) = bytes.and_then(|bytes| context.originate(&bytes)) {
            packet.set_ingress(PortId::GUESTS);
            self.route(context, packet, outputs);
        }
    }

    #[inline(never)]
    fn handle_message(
        &mut self,
        context: &mut Context,
        guest_state: &mut GuestState,
        place: u8,
        datagram: &Datagram,
        packet: Packet,
        outputs: &mut Outputs<'_>,
    ) {
        let opened =
            context.router.config.groups.as_ref().map(|groups| groups.keys.open(datagram, &packet, context.now));
        let Some(Ok((time, message))) = opened else {
            guest_state.report.stale_messages +=
                u64::from(opened.is_some_and(|it| it.is_err_and(|it| it == Refusal::Stale)));
            return guest_state.discard(context, packet, DropReason::BadControl);
        };
        context.consume(packet);
        guest_state.policer.handle_message(place, datagram.flow.source, time, message, context.now);
        self.run_policer_outputs(context, guest_state, outputs);
    }

    #[cold]
    fn refuse_as_too_big(
        &mut self,
        context: &mut Context,
        guest_state: &mut GuestState,
        mtu: usize,
        packet: Packet,
        outputs: &mut Outputs<'_>,
    ) {
        if let Some(error) = icmp::Error::in_reply_to(&packet, Problem::TooBig { mtu })
            && self.icmp_errors.take_one(context.now)
        {
            self.originate(context, error.emit(), outputs);
        }
        guest_state.discard(context, packet, DropReason::TooBig);
    }

    #[inline(never)]
    fn run_policer_outputs(&mut self, context: &mut Context, guest_state: &mut GuestState, outputs: &mut Outputs<'_>) {
        for (done, policer_output) in std::mem::take(&mut guest_state.policer.policer_outputs).into_iter().enumerate() {
            match policer_output {
                PolicerOutput::Send((source, destination), time, message) => {
                    let packet = context
                        .router
                        .config
                        .groups
                        .as_ref()
                        .and_then(|groups| groups.keys.authenticate(source, destination, time, &message));
                    self.originate(context, packet, outputs);
                }
                PolicerOutput::Drop(bytes, reason) => guest_state.discard_copy(context, &bytes, reason),
                PolicerOutput::Release(bytes) => {
                    guest_state.report.sent += 1;
                    guest_state
                        .frame(context, &bytes)
                        .into_iter()
                        .for_each(|packet| self.route(context, packet, outputs));
                }
                PolicerOutput::Retry(direction, bytes) => self.retry(context, guest_state, direction, &bytes, outputs),
            }
            if (done + 1).is_multiple_of(BATCH / 2) {
                outputs.for_guests.flush(context);
            }
        }
    }

    fn retry(
        &mut self,
        context: &mut Context,
        guest_state: &mut GuestState,
        direction: Direction,
        bytes: &[u8],
        outputs: &mut Outputs<'_>,
    ) {
        let own = if direction == Direction::In { ip::IpView(bytes).destination() } else { ip::IpView(bytes).source() };
        if let Some(place) = guest_state.place_of(own)
            && let Some(packet) = guest_state.frame(context, bytes)
        {
            self.police(context, guest_state, direction, place, packet, outputs);
        }
    }
}
