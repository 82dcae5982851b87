//! What each vnode prefix allows, and the service that it gets.

use std::collections::HashMap;

use smallvec::SmallVec;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::path::{Path, RealmId, Vnode, VnodePrefix};
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::time::UnixTime;

/// The number of priorities that a vnode can be given.
pub const PRIORITIES: usize = 8;

/// Names the rule of one vnode prefix in a [`Policy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VnodeRuleId(u16);

/// A pair of ingress and egress port sets, and the conditions on paths that may use it.
#[derive(Clone, Debug, Default)]
pub struct VnodeEntry {
    pub from: PortSet,
    pub to: PortSet,
    /// Realms that must all come before this hop.
    pub via: Vec<RealmId>,
    /// Realms that must not be anywhere on the path.
    pub avoid: Vec<RealmId>,
}

impl VnodeEntry {
    pub fn between(from: PortSet, to: PortSet) -> Self {
        Self { from, to, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub priority: u8,
    pub weight: u16,
}

impl Class {
    /// For packets within a reservation, which nothing may starve.
    pub const RESERVED: Self = Self { priority: PRIORITIES as u8, weight: 1 };
}

impl Default for Class {
    fn default() -> Self {
        Self { priority: 0, weight: 1 }
    }
}

pub struct VnodeRule {
    /// What `status` calls its vnodes.
    pub label: Option<String>,
    pub prefix: VnodePrefix,
    pub ways: Vec<VnodeEntry>,
    pub class: Class,
    pub limit: Option<Bucket>,
}

#[derive(Default)]
pub struct Policy {
    prefixes: HashMap<VnodePrefix, VnodeRuleId>,
    rules: Vec<VnodeRule>,
}

/// The pairs of an ingress and an egress port that one path may use, in the order of the ports.
#[derive(Clone, Debug, Default)]
pub struct AllowedPorts(SmallVec<[[PortId; 2]; 4]>);

impl FromIterator<[PortId; 2]> for AllowedPorts {
    fn from_iter<I: IntoIterator<Item = [PortId; 2]>>(pairs: I) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl AllowedPorts {
    #[inline]
    pub fn exits(&self, ingress: PortId) -> impl Iterator<Item = PortId> {
        self.0.iter().filter(move |[from, _]| *from == ingress).map(|[_, to]| *to)
    }
}

impl Policy {
    /// Adds to whatever the prefix already allows.
    pub fn allow(&mut self, prefix: VnodePrefix, entry: VnodeEntry) -> VnodeRuleId {
        let rule = *self.prefixes.entry(prefix).or_insert_with(|| {
            self.rules.push(VnodeRule { label: None, prefix, ways: Vec::new(), class: Class::default(), limit: None });
            VnodeRuleId(self.rules.len() as u16 - 1)
        });
        self[rule].ways.push(entry);
        rule
    }

    /// In the order of the configuration.
    pub fn prefixes(&self) -> impl Iterator<Item = VnodePrefix> {
        self.rules.iter().map(|rule| rule.prefix)
    }

    /// The rule of the longest prefix that holds `vnode`.
    pub fn rule(&self, vnode: Vnode) -> Option<VnodeRuleId> {
        (0..=VnodePrefix::MAX_LEN).rev().find_map(|len| self.prefixes.get(&VnodePrefix::of(vnode, len)).copied())
    }

    /// Charges a packet to the rule's rate limit, if it has one.
    #[inline]
    pub fn police(&self, rule: Option<VnodeRuleId>, len: usize, now: UnixTime) -> Result<(), DropReason> {
        let limit = rule.and_then(|rule| self[rule].limit.as_ref());
        limit.is_none_or(|limit| limit.take(now, len)).then_some(()).ok_or(DropReason::RateLimit)
    }

    /// The ports by which the rule lets a path leave, if it reaches hop `index` by `ingress`.
    pub fn exits(&self, rule: Option<VnodeRuleId>, path: Path<'_>, index: usize, ingress: PortId) -> PortSet {
        let is_open = |entry: &&VnodeEntry| {
            entry.from.contains(ingress)
                && entry.via.iter().all(|realm| path.realms().take(index).any(|other| other == *realm))
                && !path.realms().any(|realm| entry.avoid.contains(&realm))
        };
        let ways = rule.map_or(&[][..], |rule| &self[rule].ways);
        ways.iter().filter(is_open).fold(PortSet::EMPTY, |all, entry| all | entry.to)
    }
}

impl std::ops::Index<VnodeRuleId> for Policy {
    type Output = VnodeRule;

    #[inline]
    fn index(&self, rule: VnodeRuleId) -> &VnodeRule {
        &self.rules[usize::from(rule.0)]
    }
}

impl std::ops::IndexMut<VnodeRuleId> for Policy {
    fn index_mut(&mut self, rule: VnodeRuleId) -> &mut VnodeRule {
        &mut self.rules[usize::from(rule.0)]
    }
}
