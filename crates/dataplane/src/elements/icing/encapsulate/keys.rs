//! Drives the handshakes of this worker's paths, and releases the packets that wait for their keys.

use std::sync::Arc;
use std::time::Duration;

use waybill_admin::paths::ProbeAnswer;
use waybill_icing::sealing::sender::{Reaction, SealFault};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::PayloadType;
use waybill_wire::icmp::Problem;
use waybill_wire::report::ErrorPayload;
use waybill_wire::time::UnixTime;

use super::{Encapsulate, Outputs, PathSender};
use crate::context::Context;
use crate::element::Turn;
use crate::elements::icing::path_choice::PathChoice;
use crate::port_queues::PortQueues;
use crate::queue::Queue;
use crate::shared::handshakes::{HandshakeJob, MAX_OPEN, Work};
use crate::shared::own_paths::{PathNotice, PathState};
use crate::worker_state::WorkerState;

/// Held packets are looked at this often, since their route may have moved to another path.
const REVIEW_INTERVAL: Duration = Duration::from_millis(50);

/// When the paths' keys are next to be polled.
#[derive(Default)]
pub struct KeyTimer {
    set: UnixTime,
    wait: Option<Duration>,
    last_review: UnixTime,
}

impl KeyTimer {
    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        self.wait.map(|wait| wait.saturating_sub(now.distance(self.set)))
    }

    pub const fn expire(&mut self) {
        self.wait = Some(Duration::ZERO);
    }

    /// For when routes have changed, or a path has failed.
    pub fn hasten_review(&mut self) {
        self.last_review = UnixTime::default();
    }
}

/// Stands for a path among held packets. Unlike its place, it is the same after a reload.
pub fn identity(state: &Arc<PathState>) -> usize {
    Arc::as_ptr(state).addr()
}

impl Encapsulate {
    #[cold]
    pub(super) fn hold_for_key(&mut self, context: &mut Context, packet: Packet, place: usize) {
        self.awaiting_keys.push(context, packet, identity(&context.router.path_states[place]));
        context.counters().parked_at_gateway.set(self.awaiting_keys.count());
        // A path whose handshake is under way has its own timer, and a flood must not have it polled for each packet.
        if self.senders[place].as_ref().is_some_and(|sender| sender.keys.due_in(context.now).is_none()) {
            self.key_timer.expire();
        }
    }

    /// Takes the errors that other workers have verified, and the keys that the thread has made.
    #[cold]
    pub(super) fn read_mail(&mut self, Turn { context, state, input, outputs }: &mut Turn<'_, Self>) {
        while let Some(notice) = self.notices.take() {
            match notice.error {
                ErrorPayload::Refused { details } => drop(self.apply_remedy(context, &notice, details, input, outputs)),
                ErrorPayload::TrialDropped { details } => {
                    let outcome = self.unmasked(context, &notice, details).map(ProbeAnswer::TrialDropped);
                    notice.state.echo(|(_, counter)| counter == notice.counter, notice.reporter, outcome);
                }
                _ => self.handle_notice(context, state, notice, input, outputs),
            }
        }
        while self.open_jobs > 0
            && let Some((path, made)) = state.handshakes.answer()
        {
            self.open_jobs -= 1;
            if let Some((sender, made)) = self.sender_of(&path).zip(made) {
                sender.keys.handle_key(made);
                path.set_seal_fault(path.seal_fault(context.now).filter(|it| it.1 != SealFault::Silent), context.now);
                context.counters().handshakes.add(1);
                // The deliveries must leave before any packet that is sealed with their key.
                self.key_timer.expire();
            }
        }
    }

    fn sender_of(&mut self, state: &Arc<PathState>) -> Option<&mut PathSender> {
        self.senders[*self.places.get(&identity(state))?].as_mut()
    }

    fn handle_notice(
        &mut self,
        context: &mut Context,
        worker_state: &WorkerState,
        PathNotice { state, reporter, counter, error }: PathNotice,
        input: &mut Queue<Packet>,
        outputs: &mut Outputs<'_>,
    ) {
        let (now, has_room) = (context.now, self.open_jobs < MAX_OPEN);
        let Some(sender) = self.sender_of(&state) else { return };
        if let ErrorPayload::Stale { floor } = error {
            sender.session.raise_counter(floor, now);
        }
        let (reaction, fault) = (sender.keys.handle_error(reporter, counter, error, now), sender.keys.take_fault());
        if fault.is_some() {
            state.set_seal_fault(fault, now);
            self.key_timer.hasten_review();
        }
        let is_this = |choice: PathChoice| Arc::ptr_eq(&context.router.path_states[choice.path], &state);
        let stays = |packet: &[u8]| PathChoice::again(context, packet).is_some_and(is_this);
        let (refused, reason, problem) = match (reaction, error) {
            (Reaction::Run(job), _) => {
                let work = Work::Sender { state, identity: context.router.realm.secret().clone(), job };
                let job = Box::new(HandshakeJob { work, now, random: context.environment.random });
                return self.open_jobs += usize::from(has_room && worker_state.handshakes.ask(job));
            }
            (Reaction::KeyLost, _) | (_, ErrorPayload::Stale { .. }) => {
                self.key_timer.expire();
                return input.extend(state.take_sample(counter).and_then(|sample| context.originate(&sample)));
            }
            (_, ErrorPayload::NoKey { .. }) => {
                match state.take_sample(counter).filter(|_| fault.is_some()) {
                    Some(sample) if stays(&sample) => {
                        self.icmp_errors.send(
                            context,
                            &sample,
                            Problem::Prohibited,
                            outputs.icmp,
                            outputs.icmp_for_rbf,
                        );
                    }
                    sample => input.extend(sample.and_then(|sample| context.originate(&sample))),
                }
                return self.key_timer.expire();
            }
            // The handshake has met what the held packets would have met.
            (_, ErrorPayload::NoRoute | ErrorPayload::Policy) => {
                let refused = self.awaiting_keys.take_if(|packet, path| *path == identity(&state) && stays(packet));
                match error {
                    ErrorPayload::NoRoute => (refused, DropReason::NoRoute, Problem::NoRoute),
                    _ => (refused, DropReason::Policy, Problem::Prohibited),
                }
            }
            _ => return,
        };
        refused.into_iter().for_each(|packet| self.refuse(context, packet, reason, Some(problem), outputs));
        self.key_timer.hasten_review();
        self.release_keyed(context, input, outputs);
    }

    /// Sends the handshake messages that are due, and then the packets that can go.
    #[cold]
    pub(super) fn poll_keys(&mut self, Turn { context, input, outputs, .. }: &mut Turn<'_, Self>) {
        let (now, mut wait) = (context.now, (self.awaiting_keys.count() > 0).then_some(REVIEW_INTERVAL));
        for place in 0..self.senders.len() {
            let Some(PathSender { keys, session, state, .. }) = &mut self.senders[place] else { continue };
            let messages = keys.poll(session.sender.next_counter(), now);
            if let fault @ Some(_) = keys.take_fault() {
                state.set_seal_fault(fault, now);
            }
            wait = wait.into_iter().chain(keys.due_in(now)).min();
            messages.iter().for_each(|message| self.send_handshake(context, place, message, outputs.encapsulated));
        }
        self.prove(context, outputs.encapsulated);
        (self.key_timer.set, self.key_timer.wait) = (now, wait);
        self.release_keyed(context, input, outputs);
    }

    fn send_handshake(&mut self, context: &mut Context, place: usize, message: &[u8], output: &mut PortQueues) {
        let choice = context.router.gateway.as_ref().and_then(|gateway| PathChoice::by(context, gateway, place, false));
        if let Some(choice) = choice.filter(|choice| message.len() <= choice.room)
            && let Some(packet) = context.originate(message)
        {
            self.put_for_one_hop(context, packet, PayloadType::HANDSHAKE, choice, output);
        }
    }

    /// Takes back the held packets whose path has a key or is no longer theirs, and refuses those that are overdue.
    pub(super) fn release_keyed(
        &mut self,
        context: &mut Context,
        input: &mut Queue<Packet>,
        outputs: &mut Outputs<'_>,
    ) {
        // This runs for each handshake message, and choosing every held packet's path again each time would cost too much.
        let is_review = context.now.distance(self.key_timer.last_review) >= REVIEW_INTERVAL;
        if is_review {
            self.key_timer.last_review = context.now;
        }
        let must_wait = |packet: &Packet, path: &usize| {
            let lacks_key = |place: &usize| self.senders[*place].as_ref().is_some_and(|it| it.keys.key().is_none());
            let stays = |place| PathChoice::again(context, packet).is_some_and(|it| it.is_sealed && it.path == place);
            self.places.get(path).is_some_and(|place| lacks_key(place) && (!is_review || stays(*place)))
        };
        input.extend(self.awaiting_keys.take_if(|packet, path| !must_wait(packet, path)));
        for packet in self.awaiting_keys.take_overdue(context.now) {
            self.refuse(context, packet, DropReason::NoKey, Some(Problem::NoRoute), outputs);
        }
        context.counters().parked_at_gateway.set(self.awaiting_keys.count());
    }
}
