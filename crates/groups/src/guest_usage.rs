//! Each host's record of one group's traffic, and the totals over all hosts. A host writes only its own record.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use waybill_wire::codec::record;
use waybill_wire::time::UnixTime;

pub use super::sharing::Claim;
use crate::counters::{Counter, Group, GroupCounters, Measure, Totals};

/// These limits make a record fit one value of the store. Beyond them, the smallest counts stay local to their guests.
const MAX_COUNTED: usize = 5000;
const MAX_CLAIMS: usize = 2000;

record! {
    #[derive(Debug)]
    pub struct Counted {
        pub guest: String,
        pub other: String,
        pub measure: Measure,
        pub counter: Counter,
    }

    #[derive(Debug, Default)]
    pub struct Usage {
        pub time: UnixTime,
        pub counted: Vec<Counted>,
        /// Each with its guest.
        pub claims: Vec<(String, Claim)>,
    }
}

/// What one guest has used since it was added to this host.
#[derive(Clone, Default)]
pub struct GuestUsage {
    pub counters: Arc<GroupCounters>,
    pub claims: Vec<Claim>,
}

/// What a guest's policer is told of other guests' usage, and of its own earlier usage.
#[derive(Clone, Default)]
pub struct OtherUsage {
    pub totals: Totals,
    pub claims: Vec<Claim>,
}

/// Counts by guest.
#[derive(Clone, Default)]
pub struct UsageByGuest(BTreeMap<String, GroupCounters>);

impl UsageByGuest {
    pub fn add(&mut self, guest: &str, counters: &GroupCounters, now: UnixTime) {
        self.0.entry(guest.into()).or_default().add_all(counters, now);
    }

    pub fn add_record(&mut self, usage: &Usage, now: UnixTime) {
        for Counted { guest, other, measure, counter } in &usage.counted {
            self.0.entry(guest.clone()).or_default().add(&Group::from(&other[..]), *measure, *counter, now);
        }
    }

    pub fn forget_past(&mut self, now: UnixTime) {
        self.0.values_mut().for_each(|counters| counters.forget_past(now));
        self.0.retain(|_, counters| !counters.is_empty());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns this host's record, and an update for each of `guests`. `self` holds the counts of earlier guests.
    /// `others` are the other hosts' records, each with whether its claims are still valid.
    pub fn aggregate(
        &self,
        guests: &[(&str, GuestUsage)],
        others: &[(&Usage, bool)],
        now: UnixTime,
    ) -> (Usage, Vec<OtherUsage>) {
        let mut all = self.clone();
        guests.iter().for_each(|(name, account)| all.add(name, &account.counters, now));
        let claims =
            guests.iter().flat_map(|(name, account)| account.claims.iter().map(|claim| ((*name).to_owned(), *claim)));
        let own = Usage { time: now, counted: all.counted(), claims: claims.take(MAX_CLAIMS).collect() };
        others.iter().for_each(|(usage, _)| all.add_record(usage, now));

        let mut of_group = GroupCounters::default();
        all.0.values().for_each(|counters| of_group.add_all(counters, now));
        let (of_group, mut of_guests) = (Arc::new(of_group), HashMap::<_, _>::from_iter(all.0));
        let remote_claims = others.iter().filter(|(_, is_valid)| *is_valid).flat_map(|(usage, _)| &usage.claims);
        let update = |(name, account): &(&str, GuestUsage)| OtherUsage {
            totals: Totals {
                of_guest: Arc::new(of_guests.remove(*name).unwrap_or_default()),
                of_group: Arc::clone(&of_group),
                included: Arc::clone(&account.counters),
            },
            claims: own
                .claims
                .iter()
                .filter(|(guest, _)| guest != name)
                .chain(remote_claims.clone())
                .map(|(_, claim)| *claim)
                .collect(),
        };
        let updates = guests.iter().map(update).collect();
        (own, updates)
    }

    fn counted(&self) -> Vec<Counted> {
        let all = self
            .0
            .iter()
            .flat_map(|(guest, counters)| counters.iter().map(move |(key, counter)| (counter, guest, key)));
        let mut all: Vec<_> = all.collect();
        all.sort_by_key(|(counter, guest, key)| (std::cmp::Reverse(counter.amount), *guest, *key));
        let counted = |(counter, guest, (other, measure)): (Counter, &String, (&Group, Measure))| Counted {
            guest: guest.clone(),
            other: other.to_string(),
            measure,
            counter,
        };
        all.into_iter().take(MAX_COUNTED).map(counted).collect()
    }
}
