//! Lookup: finds each packet's path in the cache, or admits a new one.
//!
//! A new path that names unknown realms is parked while the slow path agrees their keys, and all its
//! later packets are parked behind it.
//!
//! Drops: `malformed`, `unknown_path`, `wrong_realm`, `wrong_ingress`, `expired`, `slow_path_full`
//! and, for the first packet of a path, `bad_consent` and `bad_provenance`.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::pipeline::PipelineConfig;
use crate::crypto::hash::Hash;
use crate::icing::admission::{Admission, Refusal};
use crate::icing::cache::{PathCache, PathKey, Slot};
use crate::io::prefetch;
use crate::pipeline::batch::{Batch, Item, Parsed};
use crate::pipeline::context::Context;
use crate::pipeline::parking::{MAX_PARKED_PACKETS, MAX_PARKED_PATHS, Parking};
use crate::pipeline::slow_path::SlowPathClient;
use crate::telemetry::element::Element;
use crate::wire::path::RealmId;

pub struct Lookup {
    pub cache: PathCache,
    admission: Admission,
    parking: Parking<PathKey, Parsed>,
    slow_path: SlowPathClient,
}

impl Lookup {
    pub fn new(config: &PipelineConfig, slow_path: SlowPathClient) -> Self {
        let admission = Admission::new(config.realm_cache, config.kernels.aes);
        Self {
            cache: PathCache::new(config.path_cache),
            admission,
            parking: Parking::new(MAX_PARKED_PACKETS, MAX_PARKED_PATHS),
            slow_path,
        }
    }

    pub fn run(&mut self, context: &mut Context, packets: &mut ArrayVec<Parsed, BATCH>, batch: &mut Batch) {
        context.enter(Element::Lookup, packets.len());
        self.cache.begin_batch();
        // Finding every path before reading any lets their cache misses overlap.
        let mut found = [None; BATCH];
        for (Parsed { packet, layout }, found) in packets.iter().zip(&mut found) {
            *found = self.cache.find(&PathKey::of(*layout, packet));
        }
        found.iter().flatten().for_each(|&slot| prefetch::start_of(&self.cache[slot], usize::MAX));

        let mut has_missed = false;
        for (Parsed { packet, layout }, found) in packets.drain(..).zip(found) {
            // A miss may have admitted this packet's path, or evicted it.
            let found = if has_missed { self.cache.find(&PathKey::of(layout, &packet)) } else { found };
            let check =
                |slot| Some(self.cache.check(slot, layout, &packet, packet.ingress(), context.now)?.map(|()| slot));
            match found.and_then(check) {
                Some(Ok(slot)) => batch.push(item(Parsed { packet, layout }, slot)),
                Some(Err(reason)) => context.discard(Element::Lookup, packet, reason),
                None => {
                    has_missed = true;
                    self.miss(context, Parsed { packet, layout }, batch);
                }
            }
        }
    }

    #[cold]
    fn miss(&mut self, context: &mut Context, parsed: Parsed, batch: &mut Batch) {
        let key = PathKey::of(parsed.layout, &parsed.packet);
        if self.parking.is_waiting(&key) {
            self.park(context, key, parsed, None);
        } else {
            let realm = &context.router.config.realm;
            match self.admission.admit(realm, parsed.layout, &parsed.packet, parsed.packet.ingress(), context.now) {
                // It goes on with the batch like any other packet, to have its counter recorded and be stamped.
                Ok(path) => batch.push(item(parsed, self.cache.insert(key, path))),
                Err(Refusal::Drop(reason)) => context.discard(Element::Lookup, parsed.packet, reason),
                Err(Refusal::AwaitKeys(realms)) => self.park(context, key, parsed, Some(realms)),
            }
        }
        self.publish_sizes(context);
    }

    /// The first packet of a path comes with the realms to ask for.
    fn park(&mut self, context: &mut Context, key: PathKey, parsed: Parsed, realms: Option<Vec<RealmId>>) {
        if self.parking.has_room_for(&key) && realms.is_none_or(|realms| self.slow_path.ask(key, realms)) {
            self.parking.park(key, parsed);
        } else {
            context.discard(Element::Lookup, parsed.packet, DropReason::SlowPathFull);
        }
    }

    /// The packets of one path whose keys have come. They must run before any newer packet.
    #[inline]
    pub fn resume(&mut self, context: &Context) -> Option<VecDeque<Parsed>> {
        let answer = self.has_parked().then(|| self.slow_path.answer())??;
        answer.agreements.into_iter().for_each(|agreement| self.admission.realm_keys.learn(agreement));
        let packets = self.parking.release(&answer.path);
        self.publish_sizes(context);
        Some(packets)
    }

    pub const fn has_parked(&self) -> bool {
        self.parking.count() > 0
    }

    fn publish_sizes(&self, context: &Context) {
        let counters = context.counters();
        counters.cached_paths.set(self.cache.count());
        counters.cached_realms.set(self.admission.realm_keys.count());
        counters.parked.set(self.parking.count());
    }
}

#[inline]
fn item(Parsed { packet, layout }: Parsed, slot: Slot) -> Item {
    Item { packet, layout, slot, hash: Hash::default(), egress: PortId::LOCAL }
}
