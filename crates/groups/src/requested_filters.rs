//! The destination's side: the filters that a guest's policy requests of one source, and that source's rate shares.

use std::time::Duration;

use waybill_wire::bucket::Bucket;
use waybill_wire::police::{Filter, FlowTuple, MAX_FILTERS};
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

use super::policy::Action;
use super::sharing::Share;
use crate::classifier::{Decision, EntryId};

/// If packets that should be filtered still come this long after an action message, it is resent (RBF §9.3.2).
const RESEND: Duration = Duration::from_millis(5);

struct RequestedFilter {
    /// The flow that caused this filter. Re-evaluating the filter means deciding this flow again.
    trigger: FlowTuple,
    decision: Decision,
}

pub struct RequestedFilters {
    list: Vec<RequestedFilter>,
    pub shares: Vec<Share>,
    /// The version of the list. It is 0 while the list is empty, and otherwise changes with any filter or rate.
    serial: u64,
    is_unsent: bool,
    sent: UnixTime,
    messages: Bucket,
}

impl Default for RequestedFilters {
    fn default() -> Self {
        let messages = Bucket::for_events(1000, 2 * MAX_FILTERS as u32);
        Self { list: Vec::new(), shares: Vec::new(), serial: 0, is_unsent: false, sent: UnixTime::default(), messages }
    }
}

impl Decision {
    pub fn limit(&self) -> Option<EntryId> {
        self.entry.filter(|_| matches!(self.action, Action::Limit(..)))
    }
}

impl RequestedFilters {
    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// Makes sure that a filter covers this flow. If the list is full, the oldest filter is evicted.
    pub fn request(&mut self, trigger: FlowTuple, decision: Decision, now: UnixTime) {
        let covering = self.list.iter().position(|filter| filter.decision.scope.contains(trigger));
        if covering.is_some_and(|at| self.list[at].decision.limit() == decision.limit()) {
            return;
        }
        self.list.retain(|filter| !filter.decision.scope.contains(trigger));
        self.list.drain(..(self.list.len() + 1).saturating_sub(MAX_FILTERS));
        self.list.push(RequestedFilter { trigger, decision });
        self.mark_changed(now);
    }

    /// Re-evaluates the filters: all, or only those that depend on the time or a statistic. If any changed, returns the
    /// entries that now limit this source. `decide` takes a flow, and whether it has been admitted.
    pub fn reevaluate(
        &mut self,
        is_all: bool,
        decide: impl Fn(FlowTuple, bool) -> Decision,
        now: UnixTime,
    ) -> Vec<EntryId> {
        let mut has_changed = is_all && !self.list.is_empty();
        for filter in self.list.iter_mut().filter(|filter| is_all || filter.decision.is_volatile) {
            let new = decide(filter.trigger, filter.decision.limit().is_some());
            has_changed |= std::mem::replace(&mut filter.decision, new) != new;
        }
        if !has_changed {
            return Vec::new();
        }
        let mut scopes = Vec::new();
        self.list.retain(|RequestedFilter { decision, .. }| {
            let is_needed = decision.action != Action::Allow && !scopes.contains(&decision.scope);
            scopes.push(decision.scope);
            is_needed
        });
        self.mark_changed(now);
        self.list.iter().filter_map(|filter| filter.decision.limit()).collect()
    }

    pub fn mark_changed(&mut self, now: UnixTime) {
        (self.serial, self.is_unsent) = (if self.list.is_empty() { 0 } else { now.0.max(self.serial + 1) }, true);
    }

    /// Takes the serial that the source reports. Schedules a resend if it is out of date, or its filters may soon
    /// expire.
    pub fn handle_serial(&mut self, held: u64, refresh: Duration, now: UnixTime) {
        let was_sent_lately = now.distance(self.sent) < if held == self.serial { refresh / 2 } else { RESEND };
        self.is_unsent |= (held != 0 || self.serial != 0) && !was_sent_lately;
    }

    pub fn handle_violation(&mut self, now: UnixTime) {
        self.is_unsent |= now.distance(self.sent) >= RESEND;
    }

    /// Measures each share's usage, and removes those that are idle and that no filter refers to.
    pub fn measure(&mut self, elapsed: Duration) {
        self.shares.iter_mut().for_each(|share| share.measure(elapsed));
        let is_requested = |entry| self.list.iter().any(|filter| filter.decision.limit() == Some(entry));
        self.shares.retain(|share| share.usage() >= 1.0 || is_requested(share.entry));
    }

    pub fn share(&mut self, entry: EntryId) -> Option<&mut Share> {
        self.shares.iter_mut().find(|share| share.entry == entry)
    }

    pub fn filters(&self) -> Vec<Filter> {
        let rate = |entry| {
            self.shares.iter().find(|share| share.entry == entry).map_or(Rate::MIN, |share| share.bucket.rate())
        };
        let filter = |RequestedFilter { decision, .. }: &RequestedFilter| Filter {
            scope: decision.scope,
            limit: decision.limit().map(|entry| (entry.0, rate(entry))),
        };
        self.list.iter().map(filter).collect()
    }

    /// The serial and the filters, if a message is due.
    pub fn poll_message(&mut self, now: UnixTime) -> Option<(u64, Vec<Filter>)> {
        (self.is_unsent && self.messages.take_one(now)).then(|| {
            (self.is_unsent, self.sent) = (false, now);
            (self.serial, self.filters())
        })
    }
}
