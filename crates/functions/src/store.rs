//! Store-and-forward: holds packets while a router attribute is zero, and then runs their rules again. This is the
//! delay-tolerant networking of RBF §3.3.

use std::io;
use std::sync::Arc;

use waybill_linux::packet_queue::{SharedPacketQueue, StoredPacket};
use waybill_linux::privileges::ThreadRole;
use waybill_rbf::attributes::BUILT_IN_ATTRIBUTES;
use waybill_rbf::value::{Symbol, Value};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Text};

use crate::function::{Call, Function, Outbox, Verdict};
use crate::settings::{Attributes, Kind, Reader, Start, start, symbol_name};

/// Packets released by one poll, so that a full store does not overflow the queues downstream.
const RELEASE_BATCH: usize = 64;

pub const KIND: Kind = Kind { name: "store", keys: &["until", "megabytes"], paths: &[], is_filter: false, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let until = Symbol::of(&reader.source.check(&reader.require::<Text>("until")?, |name| settable_attribute(name))?);
    let capacity = reader.number("megabytes", 1..=2047)?.unwrap_or(16) << 20;
    // The held packets survive a reload, unless the function is renamed.
    let queue = reader.previous.and_then(|previous| previous.queue.clone()).unwrap_or_default();
    (reader.traits.queue, reader.traits.thread_role) = (Some(Arc::clone(&queue)), Some(ThreadRole::Program));
    Ok(start(move |attributes| StoreAndForward {
        until,
        attributes: Arc::clone(attributes),
        queue: Arc::clone(&queue),
        capacity,
    }))
}

fn settable_attribute(name: &str) -> Result<String, Fault> {
    if BUILT_IN_ATTRIBUTES.contains(&name) {
        return Err(Fault::new(
            format!("a store cannot wait for router.{name}"),
            "name one that `waybill attribute` sets",
        ));
    }
    symbol_name(name)
}

struct StoreAndForward {
    until: Symbol,
    attributes: Attributes,
    queue: Arc<SharedPacketQueue>,
    /// In bytes. After a reload that lowers it, the queue may have more.
    capacity: usize,
}

impl StoreAndForward {
    fn is_open(&self) -> bool {
        self.attributes.load().get(self.until) != Value::ZERO
    }
}

/// The packet in the full form, since routers may have forgotten its rule by the time that it leaves.
fn held_copy(call: &Call) -> Option<StoredPacket> {
    let rules = &call.invocation.as_ref()?.rules;
    let lease_left = rules.in_force().time(call.now).until(rules.in_force().expires);
    Some(StoredPacket { expires: call.now + lease_left, packets: call.onward(call.payload())? })
}

impl Function for StoreAndForward {
    fn process(&mut self, call: &mut Call, outbox: &mut Outbox) -> io::Result<Verdict> {
        let mut queue = self.queue.lock();
        if queue.count() == 0 && self.is_open() {
            return Ok(Verdict::Pass);
        }
        let Some(held) = held_copy(call) else { return Ok(Verdict::Drop) };
        let mut excess = (queue.byte_len() + held.byte_len()).saturating_sub(self.capacity);
        let expired = queue.take_while(|oldest| {
            let makes_room = excess > 0 && oldest.expires <= call.now;
            if makes_room {
                excess = excess.saturating_sub(oldest.byte_len());
            }
            makes_room
        });
        // Expired packets go back to the router, which drops and counts them.
        outbox.extend(expired.into_iter().flat_map(|held| held.packets));
        if excess > 0 { Ok(Verdict::Drop) } else { queue.push(held).map(|()| Verdict::Consumed) }
    }

    /// Always asks to be polled again, since during a reload the old instance may still add to the queue.
    fn poll(&mut self, outbox: &mut Outbox) -> io::Result<bool> {
        if self.is_open() {
            let mut quota = 0..RELEASE_BATCH;
            let released = self.queue.lock().take_while(|_| quota.next().is_some());
            outbox.extend(released.into_iter().flat_map(|held| held.packets));
        }
        Ok(true)
    }
}
