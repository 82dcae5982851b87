//! A cache of answers to UDP requests, such as DNS queries. It must be invoked in both directions.
//!
//! It answers a request that it knows by the request's return rule, in the server's name.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;

use super::{Call, Function, Invocation, Outbox, Verdict};
use crate::base::time::UnixTime;
use crate::rbf::certificate::Rule;
use crate::rbf::envelope::{Envelope, Primed};
use crate::wire::flow::Flow;
use crate::wire::rbf::Digest;

const MAX_ENTRIES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
/// Of a request, and of an answer.
const MAX_MESSAGE_LEN: usize = 2048;

/// The rule is part of it, so that no rule's destinations can answer for another's.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Question {
    rule: Digest,
    server: (IpAddr, u16),
    text: Vec<u8>,
}

pub struct Cache {
    /// How many bytes at the start of a request are its ID, which its answer repeats.
    id_len: usize,
    lifetime: Duration,
    /// By the answer's flow and ID.
    open: LruCache<(Flow, Vec<u8>), (Question, Arc<Rule>)>,
    answers: LruCache<Question, (Vec<u8>, UnixTime)>,
    /// By flow, since a request in the cached form has none.
    return_rules: LruCache<Flow, Arc<Rule>>,
}

impl Cache {
    pub fn new(id_len: usize, lifetime: Duration) -> Self {
        Self {
            id_len,
            lifetime,
            open: LruCache::sparse(MAX_ENTRIES),
            answers: LruCache::sparse(MAX_ENTRIES),
            return_rules: LruCache::sparse(MAX_ENTRIES),
        }
    }

    /// `None` if the packet should go on.
    fn answer(&mut self, call: &Call, outbox: &mut Outbox) -> Option<()> {
        let (Invocation { rules, arrived_from, router_address, .. }, datagram) =
            (call.invocation.as_ref()?, call.datagram()?);
        let message = datagram.udp_payload(call.payload()).filter(|message| message.len() <= MAX_MESSAGE_LEN)?;
        let (flow, (id, text)) = (datagram.flow, message.split_at_checked(self.id_len)?);
        if let Some((question, rule)) = self.open.pop(&(flow, id.into())) {
            // The requester knows the flow and the ID too, but cannot send from the server's address.
            if rule.destinations.contains(arrived_from) {
                self.answers.put(question, (text.into(), call.now));
            }
            return None;
        }
        let rule = Some(&rules.destination_rule).filter(|rule| rule.terms.covers(flow.destination))?;
        let question = Question { rule: rule.digest, server: (flow.destination, flow.ports[1]), text: text.into() };
        let known = self.answers.get(&question).filter(|(_, stored)| call.now.distance(*stored) < self.lifetime);
        if let Some(rule) = rules.return_rule.as_ref().filter(|rule| rule.terms.covers(flow.source)) {
            self.return_rules.put(flow, Arc::clone(rule));
        }
        let return_rule = self.return_rules.get(&flow).filter(|rule| !rule.has_expired(call.now));
        let Some(((answer, _), return_rule)) = known.zip(return_rule) else {
            self.open.put((flow.reversed(), id.into()), (question, Arc::clone(rule)));
            return None;
        };
        let (return_rule, packet) =
            (Primed::new(Arc::clone(return_rule), &[]), flow.reversed().udp_packet(&[id, answer].concat())?);
        outbox.extend(Envelope::new((*router_address)?, flow.reversed(), &return_rule).enclose_fully(&packet));
        Some(())
    }
}

impl Function for Cache {
    fn judge(&mut self, call: &mut Call, outbox: &mut Outbox) -> io::Result<Verdict> {
        Ok(self.answer(call, outbox).map_or(Verdict::Pass, |()| Verdict::Consumed))
    }
}
