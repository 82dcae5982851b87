//! The statistics that policies read (RBF §9.3.1). Each counts a guest's traffic with one group, in one period.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use waybill_wire::codec::record;
use waybill_wire::time::UnixTime;

use super::policy::{Count, LimitLevel};

/// The most tallies that one guest keeps.
const MAX_COUNTERS: usize = 16_384;

/// A group's name. Sources that have no group share the empty one.
pub type Group = Arc<str>;

record! {
    #[derive(Copy, Debug, Eq, Hash, PartialOrd, Ord)]
    pub struct Measure {
        pub count: u8,
        pub seconds: u32,
    }

    #[derive(Copy, Debug, Default)]
    pub struct Counter {
        /// Periods follow each other from the epoch, so a day starts at midnight UTC.
        pub period: u64,
        pub amount: u64,
    }
}

impl Measure {
    pub const fn new(count: Count, period: Duration) -> Self {
        Self { count: count as u8, seconds: period.as_secs() as u32 }
    }

    pub fn period_at(self, now: UnixTime) -> u64 {
        now.seconds() / u64::from(self.seconds.max(1))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct GroupCounters(HashMap<(Group, Measure), Counter>);

impl GroupCounters {
    /// Ignores a tally that is not of the current period.
    pub fn add(&mut self, group: &Group, measure: Measure, Counter { period, amount }: Counter, now: UnixTime) {
        if period == measure.period_at(now) {
            let counter = self.0.entry((Arc::clone(group), measure)).or_default();
            *counter = Counter {
                period,
                amount: amount.saturating_add(if counter.period == period { counter.amount } else { 0 }),
            };
        }
    }

    pub fn add_all(&mut self, other: &Self, now: UnixTime) {
        other.iter().for_each(|((group, measure), counter)| self.add(group, measure, counter, now));
    }

    fn read(&self, group: &Group, measure: Measure, now: UnixTime) -> Option<u64> {
        let counter = self.0.get(&(Arc::clone(group), measure))?;
        Some(if counter.period == measure.period_at(now) { counter.amount } else { 0 })
    }

    pub fn iter(&self) -> impl Iterator<Item = ((&Group, Measure), Counter)> {
        self.0.iter().map(|((group, measure), counter)| ((group, *measure), *counter))
    }

    pub fn forget_past(&mut self, now: UnixTime) {
        self.0.retain(|(_, measure), counter| counter.period == measure.period_at(now));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// What all hosts had counted when this was made.
#[derive(Clone, Default)]
pub struct Totals {
    pub of_guest: Arc<GroupCounters>,
    pub of_group: Arc<GroupCounters>,
    /// The guest's own counts that both totals already include.
    pub included: Arc<GroupCounters>,
}

/// One guest's statistics: its own counts, which are exact, and the latest totals from all hosts.
#[derive(Default)]
pub struct Statistics {
    pub own: Arc<GroupCounters>,
    pub totals: Totals,
}

impl Statistics {
    pub fn count(&mut self, measures: &[Measure], group: &Group, count: Count, amount: u64, now: UnixTime) {
        for measure in measures.iter().copied().filter(|measure| amount > 0 && measure.count == count as u8) {
            if self.own_count(group, measure, now).is_some() {
                Arc::make_mut(&mut self.own).add(
                    group,
                    measure,
                    Counter { period: measure.period_at(now), amount },
                    now,
                );
            }
        }
    }

    /// `None` if there is no room to count it.
    fn own_count(&self, group: &Group, measure: Measure, now: UnixTime) -> Option<u64> {
        self.own.read(group, measure, now).or((self.own.0.len() < MAX_COUNTERS).then_some(0))
    }

    /// If the table has no room for this count, it reads as `u64::MAX`, which exceeds any quota.
    pub fn read(&self, group: &Group, measure: Measure, level: LimitLevel, now: UnixTime) -> u64 {
        let Totals { of_guest, of_group, included } = &self.totals;
        let [all, included] = [if level == LimitLevel::Vm { of_guest } else { of_group }, included]
            .map(|it| it.read(group, measure, now).unwrap_or(0));
        self.own_count(group, measure, now).map_or(u64::MAX, |own| own.saturating_add(all.saturating_sub(included)))
    }

    pub fn forget_past(&mut self, now: UnixTime) {
        if self.own.iter().any(|((_, measure), counter)| counter.period != measure.period_at(now)) {
            Arc::make_mut(&mut self.own).forget_past(now);
        }
    }
}
