//! An index of a policy's entries, for finding the few that may match the same flows as another.

use std::collections::{BTreeMap, BTreeSet};

use super::policy::{Condition, Field, PolicyEntry};

/// The lowest and the highest value.
type Bounds = (u128, u128);
const UNBOUNDED: Bounds = (0, u128::MAX);

/// Bounds on a field that hold wherever the condition does.
pub fn bounds(condition: &Condition, field: Field) -> Bounds {
    let of = |part| bounds(part, field);
    match condition {
        Condition::Within(tested, range) if *tested == field => (*range.start(), *range.end()),
        Condition::Within(..) | Condition::Not(_) => UNBOUNDED,
        Condition::All(parts) => parts.iter().map(of).fold(UNBOUNDED, |one, two| (one.0.max(two.0), one.1.min(two.1))),
        Condition::Any(parts) => {
            parts.iter().map(of).fold((u128::MAX, 0), |one, two| (one.0.min(two.0), one.1.max(two.1)))
        }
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

pub struct Overlaps {
    fields: BTreeMap<Field, FieldIndex>,
    /// In order.
    entries: Vec<usize>,
}

impl Overlaps {
    /// It is empty, and ready for these entries.
    pub fn new(entries: &[PolicyEntry]) -> Self {
        let mut fields = BTreeMap::new();
        // There is no limit to the kinds of statistic.
        let mut add =
            |field| fields.extend((!matches!(field, Field::Statistic(..))).then(|| (field, FieldIndex::default())));
        entries.iter().for_each(|entry| entry.condition.each_field(&mut add));
        Self { fields, entries: Vec::new() }
    }

    pub fn push(&mut self, entry: usize, condition: &Condition) {
        for (field, index) in &mut self.fields {
            let (low, high) = bounds(condition, *field);
            if let Some(width) = high.checked_sub(low) {
                let rounded = u128::MAX.checked_shr(width.leading_zeros()).unwrap_or(0);
                index.by_width.entry(rounded).or_default().insert((low, high, entry));
            }
        }
        self.entries.push(entry);
    }

    pub fn entries(&self) -> &[usize] {
        &self.entries
    }

    /// The indexes of at least those entries that match some flow which the condition does, in order.
    /// `None` if there are more than `most`.
    pub fn candidates(&self, condition: &Condition, most: usize) -> Option<Vec<usize>> {
        let mut tested = BTreeSet::new();
        condition.each_field(&mut |field| _ = tested.insert(field));
        let searches = self.fields.iter().filter(|(field, _)| tested.contains(field));
        let mut searches: Vec<_> =
            searches.map(|(field, index)| (index.overlapping(bounds(condition, *field)), Vec::new())).collect();
        // The fields take turns, so that the one with the fewest entries sets the cost.
        if searches.is_empty() {
            return (self.entries.len() <= most).then(|| self.entries.clone());
        }
        for _ in 0..=most {
            for (search, found) in &mut searches {
                let Some(index) = search.next() else {
                    found.sort_unstable();
                    return Some(std::mem::take(found));
                };
                found.push(index);
            }
        }
        None
    }
}
