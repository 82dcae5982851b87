//! A policy compiled for lookups. It decides a flow, and says which other flows it would decide in the same way.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use waybill_wire::address;
use waybill_wire::police::{FlowTuple, Scope};
use waybill_wire::time::UnixTime;

use super::policy::{Action, Condition, Count, Field, LimitLevel, OTHER_GROUP, Policy};
use crate::counters::Measure;

/// An index into a policy's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntryId(pub u16);

/// What is the same for all flows between two addresses.
pub struct PairContext<'a> {
    /// The source's group, which is empty if it has none.
    pub group: &'a str,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub now: UnixTime,
    pub statistic: &'a dyn Fn(Measure, LimitLevel) -> u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Decision {
    pub entry: Option<EntryId>,
    pub action: Action,
    /// Flows that the same entry decides in these circumstances.
    pub scope: Scope,
    /// Whether it may change with the time, or with a statistic.
    pub is_volatile: bool,
}

/// The default blocks everything.
#[derive(Default)]
pub struct Classifier {
    policy: Policy,
    /// For each group that the policy names: its number, and the entries that require this group or one of a few.
    named: HashMap<String, (u128, Vec<EntryId>)>,
    general: Vec<EntryId>,
    pub measures: Vec<Measure>,
    /// Whether it has group-level statistics or limits, for which hosts must exchange their usage.
    pub spans_guests: bool,
}

/// The only groups that can meet a condition, if it names them.
fn only_groups(condition: &Condition) -> Option<Vec<u128>> {
    match condition {
        Condition::Within(Field::SourceGroup, range) if range.start() == range.end() => Some(vec![*range.start()]),
        Condition::All(parts) => parts.iter().find_map(only_groups),
        Condition::Any(parts) => Some(parts.iter().map(only_groups).collect::<Option<Vec<_>>>()?.concat()),
        _ => None,
    }
}

impl Classifier {
    pub fn new(policy: Policy) -> Self {
        let (mut own, mut classifier, mut measures) =
            (vec![Vec::new(); policy.groups.len()], Self::default(), BTreeSet::new());
        for (id, entry) in (0..).map(EntryId).zip(&policy.entries) {
            match only_groups(&entry.condition) {
                Some(groups) => groups.into_iter().for_each(|group| own[group as usize].push(id)),
                None => classifier.general.push(id),
            }
            entry.condition.each_field(&mut |field| {
                if let Field::Statistic(count, period, level) = field {
                    measures.insert(Measure::new(count, period));
                    classifier.spans_guests |= level == LimitLevel::Group;
                }
            });
            classifier.spans_guests |= matches!(entry.action, Action::Limit(_, LimitLevel::Group));
        }
        let named = policy.groups.iter().cloned().zip((0..).zip(own)).collect();
        Self { policy, named, measures: measures.into_iter().collect(), ..classifier }
    }

    pub fn action(&self, entry: EntryId) -> Action {
        self.policy.entries[usize::from(entry.0)].action
    }

    pub fn line(&self, entry: EntryId) -> usize {
        self.policy.entries[usize::from(entry.0)].line
    }

    /// `in_flows` blocks only new flows. It never blocks one that `is_admitted`, as the count includes that flow
    /// itself.
    pub fn decide(&self, point: FlowTuple, is_admitted: bool, context: &PairContext<'_>) -> Decision {
        let (mut decision, reads_flows) = self.first_match(point, context, true);
        if decision.action != Action::Block {
            return decision;
        }
        if reads_flows && is_admitted {
            decision = self.first_match(point, context, false).0;
        }
        // Filter only this flow if flows are being counted, since those blocked at the source could not be counted
        // here.
        let is_partial = (Scope { answers: (0, 1), ..decision.scope }) != Scope::ALL;
        let must_count = is_partial && self.measures.iter().any(|measure| measure.count == Count::RejectedFlows as u8);
        if decision.action == Action::Block && (reads_flows || must_count) {
            decision.scope = Scope::only(point);
        }
        decision
    }

    /// Also returns whether `in_flows` was read. That reads as 0 unless `counts_flows` is set.
    fn first_match(&self, point: FlowTuple, context: &PairContext<'_>, counts_flows: bool) -> (Decision, bool) {
        let (group, own) = self.named.get(context.group).map_or((OTHER_GROUP, &[][..]), |(number, own)| (*number, own));
        let (mut scope, mut is_volatile, mut reads_flows) = (Scope::ALL, false, false);
        let mut passes = |field, range: &RangeInclusive<u128>| {
            is_volatile |= matches!(field, Field::Time(_) | Field::Statistic(..));
            reads_flows |= matches!(field, Field::Statistic(Count::InFlows, ..));
            range.contains(&match field {
                Field::SourceGroup => group,
                Field::SourceAddress => address::number(context.source),
                Field::DestinationAddress => address::number(context.destination),
                Field::Protocol => narrow(&mut scope.protocols, point[0], range),
                Field::SourcePort => narrow(&mut scope.source_ports, point[1], range),
                Field::DestinationPort => narrow(&mut scope.destination_ports, point[2], range),
                Field::LocallyInitiated => narrow(&mut scope.answers, point[3], range),
                Field::Time(part) => part.of(context.now),
                Field::Statistic(Count::InFlows, ..) if !counts_flows => 0,
                Field::Statistic(count, period, level) => {
                    (context.statistic)(Measure::new(count, period), level).into()
                }
            })
        };
        let entry = merged(own, &self.general)
            .find(|id| self.policy.entries[usize::from(id.0)].condition.holds_if(&mut passes));
        let action = entry.map_or(Action::Block, |entry| self.action(entry));
        (Decision { entry, action, scope, is_volatile }, reads_flows)
    }
}

/// Narrows `bounds` to the numbers for which `test` has the same outcome as for `number`. Returns `number`.
fn narrow(bounds: &mut (u16, u16), number: u16, test: &RangeInclusive<u128>) -> u128 {
    let (number, start, end) = (u128::from(number), *test.start(), *test.end());
    let (low, high) = match number {
        _ if test.is_empty() => (0, u128::MAX),
        _ if number < start => (0, start - 1),
        _ if number > end => (end + 1, u128::MAX),
        _ => (start, end),
    };
    *bounds = (low.max(bounds.0.into()) as u16, high.min(bounds.1.into()) as u16);
    number
}

fn merged<'a>(mut one: &'a [EntryId], mut other: &'a [EntryId]) -> impl Iterator<Item = EntryId> + 'a {
    std::iter::from_fn(move || {
        let is_first = other.first().is_none_or(|next| one.first().is_some_and(|it| it < next));
        if is_first { one.split_off_first() } else { other.split_off_first() }.copied()
    })
}
