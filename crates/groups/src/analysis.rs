//! Finds the entries that conflict (RBF §9.3.1) or can never match. It splits the space of flows into regions until
//! each has one outcome.
//!
//! A region counts only if some real date meets its time bounds. Other fields are assumed to be independent.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::calendar;
use super::overlaps::{self, Overlaps};
use super::policy::{Action, Condition, Field, LimitLevel, Policy, PolicyEntry};

/// The search limit, in comparisons. That takes some seconds.
const BUDGET: u64 = 600_000_000;
/// The cost of splitting a region, for each field that it bounds.
const SPLIT_COST: u64 = 16;
/// The cost of finding one entry in the index.
const LOOKUP_COST: u64 = 4;
/// The cost of one search of the calendar.
const CALENDAR_COST: u64 = 1000;
/// An entry that overlaps more than this many is first judged by shortcuts. Comparing it with all would be quadratic.
const FEW: usize = 16;
/// The shortcuts try the corners of at most this many fields.
const MAX_CORNER_FIELDS: usize = 4;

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
    /// Neither it nor any later entry has been checked. Only if one of those is a limit could that hide a conflict.
    TooComplex {
        has_limits: bool,
    },
}

impl Flaw {
    /// Whether the policy may not be used.
    pub const fn is_fatal(&self) -> bool {
        !matches!(self, Self::Contradiction | Self::Shadowed { .. } | Self::TooComplex { has_limits: false })
    }
}

/// Returns each flaw with the index of its entry.
pub fn flaws(policy: &Policy) -> Vec<(usize, Flaw)> {
    Analysis::new(&policy.entries, FEW).flaws()
}

struct Analysis<'a> {
    entries: &'a [PolicyEntry],
    /// The entries so far that some flow reaches. The others can make no difference to a later one.
    reached: Overlaps,
    /// Those of them that are limits.
    limits: Overlaps,
    search: Search,
    few: usize,
}

impl<'a> Analysis<'a> {
    fn new(entries: &'a [PolicyEntry], few: usize) -> Self {
        let [reached, limits] = [(); 2].map(|()| Overlaps::new(entries));
        Self { entries, reached, limits, search: Search { budget: BUDGET }, few }
    }

    fn flaws(&mut self) -> Vec<(usize, Flaw)> {
        let mut flaws = Vec::new();
        for (index, PolicyEntry { condition, action, .. }) in self.entries.iter().enumerate() {
            if matches!(action, Action::Limit(_, LimitLevel::Group)) && condition.reads(Field::LocallyInitiated) {
                flaws.push((index, Flaw::LocalAtGroupLevel));
            }
            let is_limit = matches!(action, Action::Limit(..));
            let (unreached, shared) = (self.why_unreached(condition), is_limit.then(|| self.shared_limit(condition)));
            if self.search.budget == 0 {
                let has_limits = self.entries[index..].iter().any(|entry| matches!(entry.action, Action::Limit(..)));
                flaws.push((index, Flaw::TooComplex { has_limits }));
                break;
            }
            if unreached.is_none() {
                self.reached.push(index, condition);
                is_limit.then(|| self.limits.push(index, condition));
            }
            flaws.extend(shared.flatten().into_iter().chain(unreached).map(|flaw| (index, flaw)));
        }
        flaws
    }

    fn find(
        &mut self,
        condition: &Condition,
        earlier: &[usize],
        is_wanted: impl FnMut(Option<usize>) -> bool,
    ) -> Option<(Region, Option<usize>)> {
        self.search.budget = self.search.budget.saturating_sub(LOOKUP_COST * earlier.len() as u64);
        let earlier: Vec<_> = earlier.iter().map(|at| (*at, &self.entries[*at].condition)).collect();
        self.search.find(condition, &earlier, is_wanted)
    }

    /// The first entries of the policy. What they decide, no later one can change.
    fn first_few(&self) -> Vec<usize> {
        self.reached.entries.iter().take(self.few).copied().collect()
    }

    /// `None` if some flow reaches an entry with this condition.
    fn why_unreached(&mut self, condition: &Condition) -> Option<Flaw> {
        if let Some(earlier) = self.reached.candidates(condition, self.few) {
            return self.why_unreached_after(&earlier, condition);
        }
        let (alternatives, fields) = (overlaps::alternatives(condition), self.reached.fields.clone());
        let mut corners = alternatives.iter().flat_map(|alternative| corners(alternative, &fields));
        let has_free_corner = corners.any(|corner| {
            let earlier = self.reached.candidates(&corner, self.few);
            earlier.is_some_and(|earlier| self.why_unreached_after(&earlier, &corner).is_none())
        });
        if has_free_corner {
            return None;
        }
        self.why_unreached_after(&self.first_few(), condition)
            .or_else(|| self.why_unreached_after(&self.reached.candidates(condition, usize::MAX)?, condition))
    }

    fn why_unreached_after(&mut self, earlier: &[usize], condition: &Condition) -> Option<Flaw> {
        let mut shadower = None;
        let own = self.find(condition, earlier, |first| {
            shadower = shadower.or(first);
            first.is_none()
        });
        own.is_none().then(|| shadower.map_or(Flaw::Contradiction, |earlier| Flaw::Shadowed { earlier }))
    }

    /// Whether an earlier limit takes some of this condition's flows.
    fn shared_limit(&mut self, condition: &Condition) -> Option<Flaw> {
        let last = match self.limits.candidates(condition, self.few) {
            Some(limits) => *limits.last()?,
            None => *self.limits.entries.last()?,
        };
        let (entries, first_few) = (self.entries, self.first_few());
        let is_limit = |first: Option<usize>| first.is_some_and(|at| matches!(entries[at].action, Action::Limit(..)));
        let (flows, first) = self.find(condition, &first_few, is_limit).or_else(|| {
            let earlier = self.reached.candidates(condition, usize::MAX)?;
            self.find(condition, &earlier[..earlier.partition_point(|at| *at <= last)], is_limit)
        })?;
        Some(Flaw::OverlappingLimits { earlier: first?, flows })
    }
}

/// The condition, with each field held at its lowest or its highest value, in every combination.
///
/// An entry that widens an earlier one, is shifted against it or tests other fields has a corner that few others overlap.
fn corners<'a>(condition: &'a Condition, fields: &BTreeSet<Field>) -> impl Iterator<Item = Condition> + use<'a> {
    let ends = |field: Field| {
        let ((low, high), range) = (overlaps::bounds(condition, field), field.range());
        (field, [low.max(*range.start()), high.min(*range.end())])
    };
    let (tested, others): (Vec<Field>, Vec<Field>) = fields.iter().partition(|field| condition.reads(**field));
    let ends = tested.into_iter().chain(others).map(ends).filter(|(_, [low, high])| low < high);
    let ends: Vec<_> = ends.take(MAX_CORNER_FIELDS).collect();
    (0..1_usize << ends.len()).map(move |choice| {
        let held = ends.iter().enumerate().map(|(bit, (field, ends))| (*field, ends[(choice >> bit) & 1]));
        Condition::All(
            held.map(|(field, end)| Condition::Within(field, end..=end)).chain([condition.clone()]).collect(),
        )
    })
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
        #![proptest_config(waybill_testing::seeded(2000))]

        #[test]
        fn it_finds_just_what_trying_every_flow_does(entries in proptest::collection::vec((conditions(), any::<bool>()), 1..8), few in 0..8_usize) {
            let limits: Vec<_> = entries.iter().map(|(_, is_limit)| *is_limit).collect();
            let policy = Policy { entries: entries.into_iter().map(|(it, is_limit)| entry(it, is_limit)).collect(), groups: Vec::new() };
            let found = Analysis::new(&policy.entries, few).flaws();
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
                if let Flaw::Shadowed { earlier } = flaw {
                    prop_assert!(earlier < index && found.iter().all(|(at, it)| at != earlier || it.is_fatal()));
                }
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
        for (index, PolicyEntry { condition, .. }) in entries.iter().enumerate() {
            assert_eq!(overlaps.candidates(condition, 0), Some(Vec::new()));
            overlaps.push(index, condition);
        }
        let candidates = |most| overlaps.candidates(&within(Field::DestinationPort, 14, 21), most);
        assert_eq!([3, 2].map(candidates), [Some(vec![3, 4, 5]), None]);
    }

    #[test]
    fn comparisons_grow_with_the_entries_even_if_all_overlap() {
        let [source, destination] = [Field::SourcePort, Field::DestinationPort]
            .map(|field| move |low, high| Condition::Within(field, low..=high));
        let shapes: [&dyn Fn(u128) -> Condition; 10] = [
            &|n| destination(0, n),
            &|n| destination(0, 20_000 - n),
            &|n| destination(n, n + 20_000),
            &|n| Condition::Not(Box::new(destination(n, n))),
            &|n| Condition::All(vec![source(0, n), destination(n, 65_535)]),
            &|_| destination(80, 80),
            &|n| Condition::Not(Box::new(destination(n + 1, u128::MAX))),
            &|n| {
                Condition::All(vec![destination(n, u128::MAX), Condition::Not(Box::new(destination(n + 1, u128::MAX)))])
            },
            &|n| {
                let who = Condition::Any(vec![source(n, n), Condition::Within(Field::SourceAddress, n..=n)]);
                Condition::All(vec![who, Condition::Any(vec![destination(80, 80), destination(443, 443)])])
            },
            &|n| if n % 2 == 0 { source(n, n) } else { destination(n, n) },
        ];
        for (number, shape) in shapes.into_iter().enumerate() {
            for are_limits in [false, true] {
                let comparisons = |count| {
                    let entries: Vec<_> = (0..count).map(|n| entry(shape(n), are_limits)).collect();
                    let mut analysis = Analysis::new(&entries, FEW);
                    analysis.flaws();
                    BUDGET - analysis.search.budget
                };
                assert!(comparisons(4000) < 11 * comparisons(400), "shape {number}, limits: {are_limits}");
            }
        }
    }

    #[test]
    fn entries_are_found_whatever_the_number_of_combinations_of_fields() {
        let fields = [FIELDS, [Field::SourcePort, Field::SourceAddress, Field::DestinationAddress]].concat();
        let nth = |n: usize| {
            let tested = fields.iter().enumerate().filter(|(bit, _)| (n >> bit) & 1 == 1);
            Condition::All(tested.map(|(_, field)| Condition::Within(*field, 1..=1)).collect())
        };
        let entries: Vec<_> = (0..64).map(|n| entry(nth(n), false)).collect();
        let mut overlaps = Overlaps::new(&entries);
        entries.iter().enumerate().for_each(|(index, entry)| overlaps.push(index, &entry.condition));
        let found = overlaps.candidates(&Condition::Within(fields[0], 2..=2), 64);
        assert_eq!(found, Some((0..64).step_by(2).collect()));
    }

    #[test]
    fn giving_up_is_fatal_only_before_a_limit() {
        let is_fatal = |limits: [bool; 2]| {
            let entries = limits.map(|is_limit| entry(Condition::Within(Field::Protocol, 6..=6), is_limit));
            let flaws = Analysis { search: Search { budget: 0 }, ..Analysis::new(&entries, FEW) }.flaws();
            assert!(matches!(flaws[..], [(0, Flaw::TooComplex { .. })]));
            flaws[0].1.is_fatal()
        };
        assert_eq!([[false, false], [false, true]].map(is_fatal), [false, true]);
    }

    #[test]
    fn a_search_ends_with_its_budget() {
        let differs = |port: u128| Condition::Not(Box::new(Condition::Within(Field::SourcePort, port..=port)));
        let (condition, mut search) = (Condition::All((0..100).map(differs).collect()), Search { budget: 500 });
        assert_eq!((search.find(&condition, &[], |_| true), search.budget), (None, 0));
        assert!(Search { budget: BUDGET }.find(&condition, &[], |_| true).is_some());
    }
}
