//! Finds the entries that conflict (RBF §9.3.1) or can never match. It splits the space of flows into regions until
//! each has one outcome.
//!
//! A region counts only if some real date meets its time bounds. Other fields are assumed to be independent.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::calendar;
use super::overlaps::Overlaps;
use super::policy::{Action, Condition, Field, LimitLevel, Policy, PolicyEntry};

/// The search limit, in comparisons. A policy of the maximum size uses about half if no one field tells its entries apart.
const BUDGET: u64 = 600_000_000;
/// The cost of splitting a region, for each field that it bounds.
const SPLIT_COST: u64 = 16;
/// The cost of one search of the calendar.
const CALENDAR_COST: u64 = 1000;

/// The flows whose fields are within these bounds.
pub type Region = BTreeMap<Field, RangeInclusive<u128>>;

#[derive(Debug, PartialEq)]
pub enum Flaw {
    /// An earlier entry limits some of the same flows.
    OverlappingLimits {
        earlier: usize,
        flows: Region,
    },
    /// A group-level limit tests `locally_initiated`, which is known only at one guest.
    LocalAtGroupLevel,
    Contradiction,
    /// Earlier entries take all its flows. This is the first that was found to take some.
    Shadowed {
        earlier: usize,
    },
    /// Neither it nor any later entry has been checked.
    TooComplex,
}

impl Flaw {
    /// Whether the policy may not be used.
    pub const fn is_fatal(&self) -> bool {
        !matches!(self, Self::Contradiction | Self::Shadowed { .. })
    }
}

/// Returns each flaw with the index of its entry.
pub fn flaws(policy: &Policy) -> Vec<(usize, Flaw)> {
    let (mut search, mut flaws, mut limits_end) = (Search { budget: BUDGET }, Vec::new(), 0);
    let is_limit = |index: usize| matches!(policy.entries[index].action, Action::Limit(..));
    let mut overlaps = Overlaps::new(&policy.entries);
    for (index, PolicyEntry { condition, action, .. }) in policy.entries.iter().enumerate() {
        let earlier: Vec<_> =
            overlaps.candidates(condition).into_iter().map(|at| (at, &policy.entries[at].condition)).collect();
        overlaps.push(condition);
        if matches!(action, Action::Limit(_, LimitLevel::Group)) && condition.reads(Field::LocallyInitiated) {
            flaws.push((index, Flaw::LocalAtGroupLevel));
        }
        let mut shadower = None;
        let own = search.find(condition, &earlier, |first| {
            shadower = shadower.or(first);
            first.is_none()
        });
        let candidates = &earlier[..earlier.partition_point(|(at, _)| is_limit(index) && *at < limits_end)];
        let shared = search.find(condition, candidates, |first| first.is_some_and(is_limit));
        if search.budget == 0 {
            flaws.push((index, Flaw::TooComplex));
            break;
        }
        flaws.extend(
            shared.and_then(|(flows, first)| Some((index, Flaw::OverlappingLimits { earlier: first?, flows }))),
        );
        flaws.extend(
            own.is_none().then(|| (index, shadower.map_or(Flaw::Contradiction, |earlier| Flaw::Shadowed { earlier }))),
        );
        limits_end = if is_limit(index) { index + 1 } else { limits_end };
    }
    flaws
}

/// A condition's outcome over a whole region, or else the field and the value at which to split the region.
type Truth = Result<bool, (Field, u128)>;

struct Search {
    budget: u64,
}

impl Search {
    /// A region where the condition holds, and where `is_wanted` accepts the first of the earlier entries to match.
    /// Each of those is given, and is named to `is_wanted`, by its index in the policy.
    fn find(
        &mut self,
        condition: &Condition,
        earlier: &[(usize, &Condition)],
        mut is_wanted: impl FnMut(Option<usize>) -> bool,
    ) -> Option<(Region, Option<usize>)> {
        // With each region: how many of the earlier entries are known to match nothing in it.
        let mut regions = vec![(Region::new(), 0)];
        while let Some((mut region, mut passed)) = regions.pop().filter(|_| self.budget > 0) {
            let mut outcome = self.evaluate(condition, &region);
            if outcome == Ok(false) {
                continue;
            } else if outcome == Ok(true) {
                let outcomes = earlier[passed..].iter().map(|(_, condition)| self.evaluate(condition, &region));
                let first = (passed..).zip(outcomes).find(|(_, outcome)| *outcome != Ok(false));
                (passed, outcome) = first.unwrap_or((earlier.len(), Ok(false)));
            }
            match outcome {
                Ok(_) if !self.narrow_to_one_time(&mut region) => {}
                Ok(matches) if is_wanted(matches.then(|| earlier[passed].0)) => {
                    return Some((region, matches.then(|| earlier[passed].0)));
                }
                Ok(_) => {}
                Err((field, cut)) => {
                    self.budget = self.budget.saturating_sub(SPLIT_COST * (1 + region.len() as u64));
                    let ((low, high), mut upper) = (bounds(&region, field), region.clone());
                    upper.insert(field, cut..=high);
                    region.insert(field, low..=cut - 1);
                    regions.extend([(upper, passed), (region, passed)]);
                }
            }
        }
        None
    }

    /// Narrows several time fields to one real date, for use as an example. Returns `false` if there is none.
    fn narrow_to_one_time(&mut self, region: &mut Region) -> bool {
        if region.keys().filter(|field| matches!(field, Field::Time(_))).count() < 2 {
            return true;
        }
        self.budget = self.budget.saturating_sub(CALENDAR_COST);
        let range = |field: Field| region.get(&field).cloned().unwrap_or_else(|| field.range());
        let Some(time) = calendar::first_within(|part| range(Field::Time(part))) else {
            return false;
        };
        for (field, range) in region {
            if let Field::Time(part) = field {
                *range = part.of(time)..=part.of(time);
            }
        }
        true
    }

    fn evaluate(&mut self, condition: &Condition, region: &Region) -> Truth {
        let (parts, decisive) = match condition {
            Condition::Within(field, range) => {
                self.budget = self.budget.saturating_sub(1);
                let ((low, high), (first, last)) = (bounds(region, *field), range.clone().into_inner());
                return match (first <= low, high <= last) {
                    _ if range.is_empty() || last < low || high < first => Ok(false),
                    (true, true) => Ok(true),
                    (false, _) => Err((*field, first)),
                    (true, false) => Err((*field, last + 1)),
                };
            }
            Condition::Not(inner) => return self.evaluate(inner, region).map(|holds| !holds),
            Condition::All(parts) => (parts, false),
            Condition::Any(parts) => (parts, true),
        };
        let mut outcome = Ok(!decisive);
        for part in parts {
            match self.evaluate(part, region) {
                Ok(holds) if holds == decisive => return Ok(decisive),
                open => outcome = outcome.and_then(|rest| open.map(|_| rest)),
            }
        }
        outcome
    }
}

fn bounds(region: &Region, field: Field) -> (u128, u128) {
    region.get(&field).cloned().unwrap_or_else(|| field.range()).into_inner()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::Limit;

    const FIELDS: [Field; 3] = [Field::SourceGroup, Field::Protocol, Field::DestinationPort];

    fn conditions() -> impl Strategy<Value = Condition> {
        let test = (0..3_usize, 0..4_u128, prop_oneof![0..4_u128, Just(u128::MAX)]);
        test.prop_map(|(field, first, last)| Condition::Within(FIELDS[field], first..=last)).prop_recursive(
            3,
            8,
            3,
            |inner| {
                let parts = || proptest::collection::vec(inner.clone(), 1..4);
                prop_oneof![
                    inner.clone().prop_map(|it| Condition::Not(Box::new(it))),
                    parts().prop_map(Condition::All),
                    parts().prop_map(Condition::Any)
                ]
            },
        )
    }

    fn entry(condition: Condition, is_limit: bool) -> PolicyEntry {
        PolicyEntry {
            condition,
            action: if is_limit { Action::Limit(Limit::Relative(1), LimitLevel::Vm) } else { Action::Allow },
            line: 0,
        }
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(500))]

        #[test]
        fn it_finds_just_what_trying_every_flow_does(entries in proptest::collection::vec((conditions(), any::<bool>()), 1..6)) {
            let limits: Vec<_> = entries.iter().map(|(_, is_limit)| *is_limit).collect();
            let policy = Policy { entries: entries.into_iter().map(|(it, is_limit)| entry(it, is_limit)).collect(), groups: Vec::new() };
            let found = flaws(&policy);
            for (index, PolicyEntry { condition, .. }) in policy.entries.iter().enumerate() {
                // No test tells apart the values from 4 up.
                let flows = (0..125_u128).map(|flow| move |field| flow / 5_u128.pow(FIELDS.iter().position(|it| *it == field).unwrap() as u32) % 5);
                let firsts: Vec<_> = flows.filter(|read| condition.holds(read)).filter_map(|read| policy.first_match(&read)).collect();
                let has = |test: fn(&Flaw) -> bool| found.iter().any(|(at, flaw)| *at == index && test(flaw));
                prop_assert_eq!(has(|it| *it == Flaw::Contradiction), firsts.is_empty());
                prop_assert_eq!(has(|it| !it.is_fatal()), !firsts.contains(&index));
                prop_assert_eq!(has(Flaw::is_fatal), limits[index] && firsts.iter().any(|first| *first != index && limits[*first]));
            }
            for (index, flaw) in &found {
                if let Flaw::OverlappingLimits { earlier, flows } = flaw {
                    let read = |field| bounds(flows, field).0;
                    prop_assert!(policy.first_match(&read) == Some(*earlier) && policy.entries[*index].condition.holds(&read));
                }
            }
        }
    }

    #[test]
    fn entries_that_one_field_tells_apart_are_not_compared() {
        let within = |field, first, last| Condition::Within(field, first..=last);
        let nth = |n: u128| {
            Condition::All(vec![within(Field::Protocol, 6, 6), within(Field::DestinationPort, 4 * n, 4 * n + n % 4)])
        };
        let entries: Vec<_> = (0..16_384).map(|n| entry(nth(n), true)).collect();
        let mut overlaps = Overlaps::new(&entries);
        for PolicyEntry { condition, .. } in &entries {
            assert_eq!(overlaps.candidates(condition), []);
            overlaps.push(condition);
        }
        assert_eq!(overlaps.candidates(&within(Field::DestinationPort, 14, 21)), [3, 4, 5]);
    }

    #[test]
    fn a_search_ends_with_its_budget() {
        let differs = |port: u128| Condition::Not(Box::new(Condition::Within(Field::SourcePort, port..=port)));
        let (condition, mut search) = (Condition::All((0..100).map(differs).collect()), Search { budget: 500 });
        assert_eq!((search.find(&condition, &[], |_| true), search.budget), (None, 0));
        assert!(Search { budget: BUDGET }.find(&condition, &[], |_| true).is_some());
    }
}
