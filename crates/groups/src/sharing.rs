//! Divides limits: a group's among its guests, a guest's capacity among entries, and an entry's rate among sources.
//!
//! Rates are in bits a second.

use std::collections::BTreeMap;
use std::time::Duration;

use waybill_wire::bucket::Bucket;
use waybill_wire::codec::record;
use waybill_wire::rate::Rate;

use super::policy::{Action, Limit, LimitLevel};
use crate::classifier::{Classifier, EntryId};

/// The burst that TCP needs to get near its rate when it is policed here, and not shaped at its source.
pub const BURST: Duration = Duration::from_millis(200);
/// A source that uses this fraction of its share is assumed to have unlimited demand.
const SATURATED: f64 = 0.9;
/// Any other source's demand is its usage times this, which leaves it room to show that it wants more.
const HEADROOM: f64 = 1.15;
/// The minimum share: two full packets a tick, so that an idle source can resume. No capacity is reserved for it.
const MIN_SHARE: f64 = 240_000.0;
/// The minimum fraction of an entry's weight at each guest, and of a guest's capacity for relative entries.
const MIN_FRACTION: f64 = 0.05;

record! {
    /// One guest's demand and usage under a group-level entry.
    #[derive(Copy, Debug)]
    pub struct Claim {
        pub entry: u16,
        pub demand: Rate,
        pub usage: Rate,
    }
}

/// One source's part of one entry's limit.
pub struct Share {
    pub entry: EntryId,
    /// Holds the share's rate. It is enforced here only for sources outside the network, which cannot be sent filters.
    pub bucket: Bucket,
    /// The bytes that arrived since the last tick, including those that were dropped.
    pub bytes: usize,
    /// `None` until a whole tick has been seen.
    usage: Option<f64>,
    pub demand: f64,
}

impl Share {
    pub const fn new(entry: EntryId, rate: Rate) -> Self {
        Self { entry, bucket: Bucket::new(rate, BURST), bytes: 0, usage: None, demand: f64::INFINITY }
    }

    pub fn usage(&self) -> f64 {
        self.usage.unwrap_or(0.0)
    }

    /// Whether the source has sent far more than its rate allows, which suggests that it has missed its filter.
    pub fn is_far_exceeded(&self) -> bool {
        self.bytes > self.bucket.rate().bytes_in(Duration::from_millis(250)) + (16 << 10)
    }

    pub fn measure(&mut self, elapsed: Duration) {
        let latest = 8.0 * std::mem::take(&mut self.bytes) as f64 / elapsed.as_secs_f64();
        let usage = self.usage.map(|usage| usage.midpoint(latest));
        let unsaturated =
            usage.map(|usage| usage.max(latest)).filter(|most| *most < SATURATED * self.bucket.rate().0 as f64);
        self.demand = unsaturated.map_or(f64::INFINITY, |most| HEADROOM * most);
        self.usage = usage.or(Some(latest));
    }
}

/// Weighted max-min fair shares, for pairs of a demand and a weight. Spare capacity is divided among all, by weight.
fn max_min_shares(mut capacity: f64, claims: &[(f64, f64)]) -> Vec<f64> {
    let mut order: Vec<_> = (0..claims.len()).collect();
    order.sort_by(|one, other| (claims[*one].0 / claims[*one].1).total_cmp(&(claims[*other].0 / claims[*other].1)));
    let all: f64 = claims.iter().map(|(_, weight)| weight).sum();
    let (mut shares, mut waiting) = (vec![0.0; claims.len()], all);
    for at in order {
        let (demand, weight) = claims[at];
        shares[at] = demand.min(capacity * weight / waiting.max(weight));
        (capacity, waiting) = (capacity - shares[at], waiting - weight);
    }
    shares.into_iter().zip(claims).map(|(share, (_, weight))| share + capacity.max(0.0) * weight / all).collect()
}

/// Max-min fair shares, each raised to a minimum so that idle sources can resume.
pub fn divide(capacity: f64, claims: &[(f64, f64)]) -> Vec<f64> {
    max_min_shares(capacity, claims)
        .into_iter()
        .map(|share| share.max(MIN_SHARE.min(capacity / claims.len() as f64)))
        .collect()
}

/// The sum over an entry's sources at one guest.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub demand: f64,
    pub usage: f64,
}

/// Each entry's rate at one guest. `received` is the guest's total incoming rate, and `others` are the claims of the
/// group's other guests.
pub fn allocate(
    classifier: &Classifier,
    loads: &BTreeMap<EntryId, Load>,
    capacity: f64,
    received: f64,
    others: &[Claim],
) -> BTreeMap<EntryId, f64> {
    let (mut rates, mut weighted, mut unweighted) = (BTreeMap::new(), Vec::new(), received);
    for (&entry, load) in loads {
        let Action::Limit(limit, level) = classifier.action(entry) else { continue };
        let others = others.iter().filter(|claim| level == LimitLevel::Group && claim.entry == entry.0);
        match limit {
            Limit::Absolute(rate) => {
                let demands = [load.demand].into_iter().chain(others.map(|claim| claim.demand.0 as f64));
                rates.insert(entry, divide(rate.0 as f64, &demands.map(|demand| (demand, 1.0)).collect::<Vec<_>>())[0]);
            }
            // An entry's weight is split among guests in proportion to its traffic, which leads to proportional
            // fairness.
            Limit::Relative(weight) => {
                let elsewhere: f64 = others.map(|claim| claim.usage.0 as f64).sum();
                let part = if elsewhere > 0.0 { load.usage / (load.usage + elsewhere) } else { 1.0 };
                weighted.push((entry, (load.demand, f64::from(weight) * part.max(MIN_FRACTION))));
                unweighted -= load.usage;
            }
        }
    }
    let (entries, claims): (Vec<_>, Vec<_>) = weighted.into_iter().unzip();
    rates.extend(
        entries.into_iter().zip(divide((capacity - unweighted.max(0.0)).max(MIN_FRACTION * capacity), &claims)),
    );
    rates
}

pub fn as_rate(bits: f64) -> Rate {
    Rate((bits as u64).clamp(1, Rate::MAX.0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn a_filling_uses_the_capacity_and_no_one_who_wants_more_has_less_for_its_weight(
            capacity in 1.0..1e9f64,
            claims in prop::collection::vec((prop_oneof![Just(f64::INFINITY), 0.0..5e8f64], 0.05..1000.0f64), 1..12),
        ) {
            let shares = max_min_shares(capacity, &claims);
            prop_assert!((shares.iter().sum::<f64>() / capacity - 1.0).abs() < 1e-6);
            let level = |at: usize| shares[at] / claims[at].1;
            for wanting in (0..claims.len()).filter(|at| shares[*at] < claims[*at].0 * (1.0 - 1e-9)) {
                prop_assert!((0..claims.len()).all(|other| level(other) <= level(wanting) * (1.0 + 1e-6)));
            }
        }
    }
}
