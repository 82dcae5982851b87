//! A group's policy for incoming flows (RBF §9.3.1). The first matching entry decides. With none, the flow is blocked.

use std::ops::RangeInclusive;
use std::time::Duration;

use waybill_wire::rate::Rate;

use super::calendar::TimePart;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LimitLevel {
    /// For each of the group's guests by itself.
    Vm,
    Group,
}

/// These numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    InBytes = 0,
    OutBytes = 1,
    InFlows = 2,
    OutFlows = 3,
    RejectedFlows = 4,
}

/// What a condition can test. Every field's value is a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    /// An index into the policy's groups, or [`OTHER_GROUP`].
    SourceGroup,
    SourceAddress,
    DestinationAddress,
    SourcePort,
    DestinationPort,
    Protocol,
    LocallyInitiated,
    Time(TimePart),
    Statistic(Count, Duration, LimitLevel),
}

/// Any group that the policy does not name, and a source that has none.
pub const OTHER_GROUP: u128 = u32::MAX as u128;

impl Field {
    pub const fn range(self) -> RangeInclusive<u128> {
        match self {
            Self::SourceGroup => 0..=OTHER_GROUP,
            Self::SourceAddress | Self::DestinationAddress => 0..=u128::MAX,
            Self::SourcePort | Self::DestinationPort => 0..=u16::MAX as u128,
            Self::Protocol => 0..=u8::MAX as u128,
            Self::LocallyInitiated => 0..=1,
            Self::Time(part) => part.range(),
            Self::Statistic(..) => 0..=u64::MAX as u128,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    /// The range may be empty.
    Within(Field, RangeInclusive<u128>),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

impl Condition {
    pub fn holds(&self, read: &impl Fn(Field) -> u128) -> bool {
        self.holds_if(&mut |field, range| range.contains(&read(field)))
    }

    /// Short-circuits: calls `passes` only for the tests that the outcome depends on.
    pub fn holds_if(&self, passes: &mut impl FnMut(Field, &RangeInclusive<u128>) -> bool) -> bool {
        match self {
            Self::Within(field, range) => passes(*field, range),
            Self::Not(inner) => !inner.holds_if(passes),
            Self::All(parts) => parts.iter().all(|part| part.holds_if(passes)),
            Self::Any(parts) => parts.iter().any(|part| part.holds_if(passes)),
        }
    }

    pub fn each_field(&self, visit: &mut impl FnMut(Field)) {
        match self {
            Self::Within(field, _) => visit(*field),
            Self::Not(inner) => inner.each_field(visit),
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.each_field(visit)),
        }
    }

    pub fn reads(&self, wanted: Field) -> bool {
        let mut is_read = false;
        self.each_field(&mut |field| is_read |= field == wanted);
        is_read
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Absolute(Rate),
    /// A weight.
    Relative(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Block,
    Allow,
    Limit(Limit, LimitLevel),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PolicyEntry {
    pub condition: Condition,
    pub action: Action,
    /// In its file, from 1.
    pub line: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub entries: Vec<PolicyEntry>,
    /// The group names that its entries mention.
    pub groups: Vec<String>,
}

impl Policy {
    pub fn group_number(&self, name: &str) -> u128 {
        self.groups.iter().position(|other| other == name).map_or(OTHER_GROUP, |index| index as u128)
    }

    /// The index of the entry that decides.
    pub fn first_match(&self, read: &impl Fn(Field) -> u128) -> Option<usize> {
        self.entries.iter().position(|entry| entry.condition.holds(read))
    }
}

impl Action {
    /// Its word in a policy, and in JSON.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Block => "block",
            Self::Allow => "allow",
            Self::Limit(..) => "rate-limit",
        }
    }
}

impl LimitLevel {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Vm => "vm-level",
            Self::Group => "group-level",
        }
    }
}
