//! Open: a reader's element. It answers the handshakes that end here, and opens sealed packets.
//!
//! A packet that ends here is opened in place. One that goes on stays sealed, and only a copy is opened, for a function
//! or a capture. Packets that come right behind their key's delivery wait until that key is ready.
//!
//! Drops: `malformed`, `bad_seal`, `slow_path_full`, `rate_limit`, `unknown_path`, and `no_key`, which is reported.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use waybill_config::router::RouterConfig;
use waybill_crypto::sealing::{HopsDigest, TrafficKey};
use waybill_icing::cache::CachedPath;
use waybill_icing::sealing::key_table::KeyTable;
use waybill_icing::sealing::reader::Origin;
use waybill_icing::shares::{ChargedTo, Shares};
use waybill_wire::drop::DropReason;
use waybill_wire::handshake::{Attempt, Body, Handshake};
use waybill_wire::icing::PayloadType;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed::{self, KeyId};

use super::vnode_function::{chain_for, is_introduction};
use crate::context::Context;
use crate::element::{Element, Polled, Turn, Waiting};
use crate::items::{ForFunction, ForReport, OnPath};
use crate::queue::Queue;
use crate::shared::handshakes::{ForReader, HandshakeJob, MAX_OPEN, Work};
use crate::shared::mailbox::Inbox;
use crate::worker_state::WorkerState;

/// For one worker: the packets that wait behind deliveries.
pub const MAX_BEHIND: usize = 1024;

/// A handshake message that the thread has.
struct OpenJob {
    item: OnPath,
    owner: ChargedTo,
    behind: Vec<OnPath>,
}

pub struct Open {
    keys: KeyTable,
    inbox: Inbox<ForReader>,
    jobs: HashMap<u64, OpenJob>,
    /// The ticket of each open delivery, by the key and the sender, so that no other realm can claim the key's packets.
    deliveries: HashMap<(KeyId, RealmId), u64>,
    /// The same for each open request, so that its repeats add no work.
    requests: HashMap<(Attempt, RealmId, u8), u64>,
    last_ticket: u64,
    places: Shares,
    places_behind: Shares,
    /// Answers that were taken from the inbox during a batch, on the way to a key.
    answers: Vec<(u64, Option<ErrorPayload>)>,
    copy: Vec<u8>,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<OnPath>,
    pub ends_here: &'a mut Queue<OnPath>,
    pub for_function: &'a mut Queue<ForFunction>,
    pub to_report: &'a mut Queue<ForReport>,
}

impl Element for Open {
    const JOB: &'static str = "take traffic keys, and open sealed packets";
    type Input = Queue<OnPath>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            keys: KeyTable::default(),
            inbox: context.router.reader_mail.inboxes.claim(context.worker),
            jobs: HashMap::new(),
            deliveries: HashMap::new(),
            requests: HashMap::new(),
            last_ticket: 0,
            places: Shares::new(MAX_OPEN),
            places_behind: Shares::new(MAX_BEHIND),
            answers: Vec::new(),
            copy: Vec::new(),
        }
    }

    fn run(&mut self, Turn { context, state, input, mut outputs }: Turn<'_, Self>) {
        // Another worker may have confirmed a key that this batch is sealed with.
        self.read_mail(context);
        for item in input.drain() {
            if item.layout.payload_type(&item.packet) == PayloadType::SEALED {
                self.handle_sealed(context, &state.paths[item.slot], item, &mut outputs);
            } else {
                self.handle_handshake(context, state, item, &mut outputs);
            }
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) -> Polled {
        self.read_mail(context);
        if self.keys.due_in(context.now) == Some(Duration::ZERO) {
            self.keys.expire(context.now);
            context.counters().traffic_keys.set(self.keys.count());
        }
        let packets = self.answers.len();
        for (ticket, answer) in std::mem::take(&mut self.answers) {
            let Some(OpenJob { item, behind, .. }) = self.close(context, ticket) else { continue };
            match (state.resume(context, item), answer) {
                (Some(item), Some(answer)) => outputs.to_report.push(ForReport::Answer(item, answer)),
                (Some(item), None) => context.discard(item.packet, DropReason::SlowPathFull),
                (None, _) => {}
            }
            input.extend(behind.into_iter().filter_map(|item| state.resume(context, item)));
        }
        Polled::packets(packets)
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        if self.inbox.has_mail() || !self.answers.is_empty() {
            Some(Duration::ZERO)
        } else {
            self.keys.due_in(context.now)
        }
    }

    fn waiting(&self) -> Waiting {
        Waiting::Thread.when(!self.jobs.is_empty())
    }

    fn frames_held(_: &RouterConfig) -> usize {
        MAX_OPEN + MAX_BEHIND
    }

    fn threads(_: &RouterConfig) -> Vec<String> {
        vec!["handshakes: Noise".into()]
    }
}

impl Open {
    #[inline]
    fn read_mail(&mut self, context: &Context) {
        while self.inbox.has_mail()
            && let Some(mail) = self.inbox.take()
        {
            match mail {
                ForReader::Key(key) => self.keys.insert(key),
                ForReader::Answer { ticket, answer } => self.answers.push((ticket, answer)),
            }
            context.counters().traffic_keys.set(self.keys.count());
        }
    }

    #[inline(always)]
    fn handle_sealed(&mut self, context: &mut Context, path: &CachedPath, mut item: OnPath, outputs: &mut Outputs<'_>) {
        let Some(id) = KeyId::of(item.layout.payload(&item.packet)) else {
            return refuse(context, path, item, DropReason::Malformed);
        };
        if !self.deliveries.is_empty()
            && let Some(&ticket) = self.deliveries.get(&(id, path.sender()))
        {
            return self.wait_behind(context, path, ticket, item);
        }
        let ends_here = item.egress == PortId::LOCAL;
        let chain = chain_for(context, path, &item);
        let Some(key) = self.keys.find(id, path) else {
            if !ends_here && chain.is_none() {
                return outputs.next.push(item);
            }
            context.count_vnode_drop(path.account, DropReason::NoKey);
            context.count_drop(&item.packet, DropReason::NoKey);
            return outputs.to_report.push(ForReport::Refused(item, DropReason::NoKey));
        };
        if !ends_here {
            let is_exempt =
                open_copy(context, key, &item, &mut self.copy).is_some_and(|it| is_introduction(context, it));
            return match chain.filter(|_| !is_exempt) {
                Some(chain) => outputs.for_function.push(ForFunction::icing(chain, item, path, Some(Arc::clone(key)))),
                None => outputs.next.push(item),
            };
        }
        let counter = item.layout.counter(&item.packet);
        let payload_type = match key.open(counter, item.layout.payload_mut(&mut item.packet)).map(sealed::type_of) {
            Ok(Some(payload_type)) => payload_type,
            Ok(None) => return refuse(context, path, item, DropReason::Malformed),
            Err(reason) => return refuse(context, path, item, reason),
        };
        item.layout = item.layout.into_opened(&mut item.packet, payload_type);
        item.packet.advance(sealed::OVERHEAD);
        let plaintext = item.layout.payload(&item.packet);
        context.record_opened(&item.packet, plaintext);
        match chain.filter(|_| !is_introduction(context, plaintext)) {
            Some(chain) => outputs.for_function.push(ForFunction::icing(chain, item, path, Some(Arc::clone(key)))),
            None => outputs.ends_here.push(item),
        }
    }

    #[cold]
    fn wait_behind(&mut self, context: &mut Context, path: &CachedPath, ticket: u64, item: OnPath) {
        match self.jobs.get_mut(&ticket).filter(|job| self.places_behind.has_room_for(job.owner)) {
            Some(job) => {
                self.places_behind.take(job.owner);
                job.behind.push(item);
                self.publish_parked(context);
            }
            None => refuse(context, path, item, DropReason::SlowPathFull),
        }
    }

    #[cold]
    fn handle_handshake(
        &mut self,
        context: &mut Context,
        state: &mut WorkerState,
        item: OnPath,
        outputs: &mut Outputs<'_>,
    ) {
        let (path, message) = (&mut state.paths[item.slot], item.layout.payload(&item.packet));
        let handshake = Handshake::parse(message).ok().filter(|it| usize::from(it.hop) == item.layout.index());
        let Some((Handshake { hop, body }, own)) = handshake.zip(path.path().hop(item.layout.index())) else {
            return refuse(context, path, item, DropReason::Malformed);
        };
        // It pays for its answer before any work is done.
        if !path.errors().allowance.take_one(context.now) {
            return refuse(context, path, item, DropReason::RateLimit);
        }
        let key = match body {
            Body::Delivery { key, .. } | Body::Check { key } if self.keys.find(key, path).is_some() => {
                return outputs.to_report.push(ForReport::Answer(item, ErrorPayload::HasKey { key }));
            }
            Body::Delivery { key, .. } | Body::Check { key } if self.deliveries.contains_key(&(key, path.sender())) => {
                return context.consume(item.packet);
            }
            Body::Check { key } => return outputs.to_report.push(ForReport::Answer(item, ErrorPayload::NoKey { key })),
            Body::Delivery { key, .. } => Some(key),
            Body::Request { attempt } if self.requests.contains_key(&(attempt, path.sender(), hop)) => {
                return context.consume(item.packet);
            }
            Body::Request { .. } => None,
        };
        let request = if let Body::Request { attempt } = body { Some((attempt, path.sender(), hop)) } else { None };
        let (realm, ticket) = (&context.router.realm, self.last_ticket + 1);
        let owner = ChargedTo::of(&realm.policy, item.packet.ingress(), own.vnode);
        let identity = realm.identity(own.realm).unwrap_or(realm.secret()).clone();
        let origin = Origin { identity, sender: path.sender(), hops: HopsDigest::of(path.path()), hop, owner };
        let work = Work::Reader { ticket, origin, message: message.into() };
        let job = Box::new(HandshakeJob { work, now: context.now, random: context.environment.random });
        if !self.places.has_room_for(owner) || !state.handshakes.ask(job) {
            return refuse(context, path, item, DropReason::SlowPathFull);
        }
        self.last_ticket = ticket;
        self.places.take(owner);
        self.deliveries.extend(key.map(|key| ((key, path.sender()), ticket)));
        self.requests.extend(request.map(|request| (request, ticket)));
        self.jobs.insert(ticket, OpenJob { item, owner, behind: Vec::new() });
        self.publish_parked(context);
    }

    fn close(&mut self, context: &Context, ticket: u64) -> Option<OpenJob> {
        let job = self.jobs.remove(&ticket)?;
        self.deliveries.retain(|_, other| *other != ticket);
        self.requests.retain(|_, other| *other != ticket);
        self.places.give_back(job.owner);
        job.behind.iter().for_each(|_| self.places_behind.give_back(job.owner));
        self.publish_parked(context);
        Some(job)
    }

    fn publish_parked(&self, context: &Context) {
        context.counters().parked_at_reader.set(self.places.used() + self.places_behind.used());
    }
}

/// The plaintext of a packet that goes on, if a capture or the rule elements have a use for it.
fn open_copy<'a>(context: &mut Context, key: &TrafficKey, item: &OnPath, copy: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    (context.captures_opened() || context.router.config.rbf.is_some()).then_some(())?;
    key.open_into(item.layout.counter(&item.packet), item.layout.payload(&item.packet), copy).ok()?;
    context.record_opened(&item.packet, copy);
    Some(copy)
}

#[cold]
fn refuse(context: &mut Context, path: &CachedPath, item: OnPath, reason: DropReason) {
    context.count_vnode_drop(path.account, reason);
    context.discard(item.packet, reason);
}
