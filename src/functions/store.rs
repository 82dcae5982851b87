//! Store-and-forward: holds packets while a router attribute is zero, and then runs their rules again.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::{Call, Function, Invocation, Outbox, Verdict};
use crate::rbf::attributes::RouterAttributes;
use crate::rbf::certificate::Rule;
use crate::rbf::envelope::{Envelope, Primed};
use crate::rbf::value::{Symbol, Value};

/// In each turn, so that a full store does not flood the queues on its way.
const RELEASED_AT_ONCE: usize = 64;

struct Held {
    /// In the full form, since routers may have forgotten the rule by the time that it leaves.
    packets: Vec<Vec<u8>>,
    rule: Arc<Rule>,
}

impl Held {
    fn byte_len(&self) -> usize {
        self.packets.iter().map(Vec::len).sum()
    }
}

pub struct Store {
    until: Symbol,
    attributes: Arc<ArcSwap<RouterAttributes>>,
    held: VecDeque<Held>,
    /// In bytes.
    room: usize,
}

impl Store {
    pub fn new(until: Symbol, capacity: usize, attributes: &Arc<ArcSwap<RouterAttributes>>) -> Self {
        Self { until, attributes: Arc::clone(attributes), held: VecDeque::new(), room: capacity }
    }

    fn is_open(&self) -> bool {
        self.attributes.load().get(self.until) != Value::ZERO
    }

    fn take_oldest(&mut self) -> Option<Held> {
        self.held.pop_front().inspect(|held| self.room += held.byte_len())
    }

    fn hold(&mut self, call: &Call, outbox: &mut Outbox) -> Option<()> {
        let Invocation { layout, rules, .. } = call.invocation.as_ref()?;
        let destination_rule = Primed::as_in(&rules.destination_rule, layout.destination_rule(), &call.packet);
        let source_rule = rules.source_rule.as_ref().zip(layout.source_rule(&call.packet));
        let source_rule = source_rule.map(|(rule, section)| Primed::as_in(rule, section, &call.packet));
        let mut envelope = Envelope::continuing(*layout, &call.packet, &destination_rule);
        (envelope.source_rule, envelope.return_rule) = (source_rule.as_ref(), rules.return_rule.as_deref());
        envelope.outer.ttl = envelope.outer.ttl.checked_sub(1).filter(|ttl| *ttl > 0)?;
        let held =
            Held { packets: envelope.enclose_fully(call.payload()).collect(), rule: Arc::clone(rules.in_force()) };
        while self.room < held.byte_len() && self.held.front().is_some_and(|oldest| oldest.rule.has_expired(call.now)) {
            // The router drops it, and so counts it.
            outbox.extend(self.take_oldest()?.packets);
        }
        self.room = self.room.checked_sub(held.byte_len())?;
        self.held.push_back(held);
        Some(())
    }
}

impl Function for Store {
    fn judge(&mut self, call: &mut Call, outbox: &mut Outbox) -> io::Result<Verdict> {
        if self.held.is_empty() && self.is_open() {
            return Ok(Verdict::Pass);
        }
        Ok(self.hold(call, outbox).map_or(Verdict::Drop, |()| Verdict::Consumed))
    }

    fn poll(&mut self, outbox: &mut Outbox) -> bool {
        if self.is_open() {
            outbox
                .extend(std::iter::from_fn(|| self.take_oldest()).take(RELEASED_AT_ONCE).flat_map(|held| held.packets));
        }
        !self.held.is_empty()
    }
}
