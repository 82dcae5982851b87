//! An index of a policy's entries, for finding the few that may match the same flows as another.

use std::collections::{BTreeMap, BTreeSet};

use super::policy::{Condition, Field, PolicyEntry};

/// The lowest and the highest value.
type Bounds = (u128, u128);
const UNBOUNDED: Bounds = (0, u128::MAX);
const EMPTY: Bounds = (u128::MAX, 0);

/// Entries that bound any further combination of fields share one group.
const MAX_GROUPS: usize = 16;
/// A policy can test any number of statistics, each with its own period. Only the first are indexed.
const MAX_STATISTICS: usize = 8;
const MAX_ALTERNATIVES: usize = 8;

/// Conditions that together match just what this one does. An `or` of two fields bounds neither, but each side bounds one.
pub fn alternatives(condition: &Condition) -> Vec<Condition> {
    let expanded = match condition {
        Condition::Any(parts) if parts.len() <= MAX_ALTERNATIVES => parts.iter().flat_map(alternatives).collect(),
        Condition::All(parts) => {
            let mut products = vec![Vec::new()];
            for part in parts {
                let choices = Some(alternatives(part)).filter(|it| it.len() * products.len() <= MAX_ALTERNATIVES);
                let (choices, count) = (choices.unwrap_or_else(|| vec![part.clone()]), products.len());
                (1..choices.len()).for_each(|_| products.extend_from_within(..count));
                products
                    .iter_mut()
                    .enumerate()
                    .for_each(|(at, product)| product.extend(choices.get(at / count).cloned()));
            }
            products.into_iter().map(Condition::All).collect()
        }
        _ => Vec::new(),
    };
    if (1..=MAX_ALTERNATIVES).contains(&expanded.len()) { expanded } else { vec![condition.clone()] }
}

/// Bounds on a field that hold wherever the condition does.
pub fn bounds(condition: &Condition, field: Field) -> Bounds {
    let of = |part| bounds(part, field);
    match condition {
        Condition::Within(tested, range) if *tested == field => (*range.start(), *range.end()),
        Condition::Within(..) => UNBOUNDED,
        // These are `>` and `<`.
        Condition::Not(inner) => match &**inner {
            Condition::Within(tested, range) if *tested == field => match (*range.start(), *range.end()) {
                (0, last) => last.checked_add(1).map_or(EMPTY, |low| (low, u128::MAX)),
                (first, u128::MAX) => (0, first - 1),
                _ => UNBOUNDED,
            },
            _ => UNBOUNDED,
        },
        Condition::All(parts) => parts.iter().map(of).fold(UNBOUNDED, |one, two| (one.0.max(two.0), one.1.min(two.1))),
        Condition::Any(parts) => parts.iter().map(of).fold(EMPTY, |one, two| (one.0.min(two.0), one.1.max(two.1))),
    }
}

/// The entries by their bounds on one field. They are grouped by width, so that a search by the low end finds them.
#[derive(Default)]
struct FieldIndex {
    /// By the most that a group's bounds may differ: each entry's low end, high end and index.
    by_width: BTreeMap<u128, BTreeSet<(u128, u128, usize)>>,
}

impl FieldIndex {
    fn overlapping(&self, (low, high): Bounds) -> impl Iterator<Item = usize> {
        let near = self.by_width.iter().filter(move |_| low <= high).flat_map(move |(width, entries)| {
            entries.range((low.saturating_sub(*width), 0, 0)..=(high, u128::MAX, usize::MAX))
        });
        near.filter(move |(_, end, _)| *end >= low).map(|(.., index)| *index)
    }
}

/// Entries that bound the same fields. Apart from others, they do not crowd the index of a field that they leave open.
#[derive(Default)]
struct Group {
    fields: BTreeMap<Field, FieldIndex>,
    entries: Vec<usize>,
}

impl Group {
    fn candidates(&self, wanted: &BTreeMap<Field, Bounds>, most: usize) -> Option<Vec<usize>> {
        let search = |(field, index)| Some((FieldIndex::overlapping(index, *wanted.get(field)?), Vec::new()));
        let mut searches: Vec<_> = self.fields.iter().filter_map(search).collect();
        if searches.is_empty() {
            return (self.entries.len() <= most).then(|| self.entries.clone());
        }
        // The fields take turns, so that the one with the fewest entries sets the cost.
        for _ in 0..=most {
            for (search, found) in &mut searches {
                let Some(index) = search.next() else { return Some(std::mem::take(found)) };
                found.push(index);
            }
        }
        None
    }
}

pub struct Overlaps {
    /// Those that are indexed.
    pub fields: BTreeSet<Field>,
    groups: BTreeMap<Vec<Field>, Group>,
    /// In order.
    pub entries: Vec<usize>,
}

impl Overlaps {
    /// It is empty, and ready for these entries.
    pub fn new(entries: &[PolicyEntry]) -> Self {
        let (mut fields, mut statistics) = (BTreeSet::new(), 0);
        let mut add = |field| match field {
            Field::Statistic(..) if statistics == MAX_STATISTICS => {}
            Field::Statistic(..) => statistics += usize::from(fields.insert(field)),
            _ => _ = fields.insert(field),
        };
        entries.iter().for_each(|entry| entry.condition.each_field(&mut add));
        Self { fields, groups: BTreeMap::new(), entries: Vec::new() }
    }

    fn bounded_fields(&self, condition: &Condition) -> BTreeMap<Field, Bounds> {
        self.fields.iter().map(|field| (*field, bounds(condition, *field))).filter(|(_, it)| *it != UNBOUNDED).collect()
    }

    pub fn push(&mut self, entry: usize, condition: &Condition) {
        alternatives(condition).iter().for_each(|alternative| self.insert(entry, alternative));
        self.entries.push(entry);
    }

    fn insert(&mut self, entry: usize, condition: &Condition) {
        let mut fields: Vec<_> = self.bounded_fields(condition).into_keys().collect();
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&fields) {
            fields = self.fields.iter().copied().collect();
        }
        let group = self.groups.entry(fields.clone()).or_default();
        for field in fields {
            let (index, (low, high)) = (group.fields.entry(field).or_default(), bounds(condition, field));
            if let Some(width) = high.checked_sub(low) {
                let rounded = u128::MAX.checked_shr(width.leading_zeros()).unwrap_or(0);
                index.by_width.entry(rounded).or_default().insert((low, high, entry));
            }
        }
        group.entries.push(entry);
    }

    /// The indexes of at least those entries that match some flow which the condition does, in order.
    /// `None` if the index finds more than `most`.
    pub fn candidates(&self, condition: &Condition, most: usize) -> Option<Vec<usize>> {
        let mut found = Vec::new();
        for wanted in alternatives(condition).iter().map(|it| self.bounded_fields(it)) {
            for group in self.groups.values() {
                found.extend(group.candidates(&wanted, most - found.len())?);
            }
        }
        found.sort_unstable();
        found.dedup();
        Some(found)
    }
}
