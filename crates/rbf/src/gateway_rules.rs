//! A gateway's rule tables, one for each origin of rules, and the choice of a rule for each packet.

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;
use ipnet::IpNet;
use lru::LruCache;
use tokio::sync::Notify;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Flow;
use waybill_wire::ip_table::IpTable;
use waybill_wire::time::UnixTime;

use super::certificate::{Rule, RuleId};
use super::envelope::{Envelope, PresetRule, outer_source};
use super::routes::Routes;
use super::value::Value;

pub const MAX_GIVEN: usize = 4096;
/// The size of each of the three tables that peers can fill.
const MAX_LEARNED: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleRole {
    Destination,
    Return,
    /// For packets to these prefixes.
    Source(Vec<IpNet>),
}

impl RuleRole {
    pub const fn name(&self) -> &'static str {
        match self {
            Self::Destination => "destination",
            Self::Return => "return",
            Self::Source(_) => "source",
        }
    }
}

/// A rule from the operator.
#[derive(Clone, Debug)]
pub struct SuppliedRule {
    pub rule: Arc<Rule>,
    pub role: RuleRole,
    pub presets: Vec<(String, Value)>,
}

impl SuppliedRule {
    /// The addresses by which the gateway finds it.
    pub fn prefixes(&self) -> &[IpNet] {
        if let RuleRole::Source(to) = &self.role { to } else { &self.rule.terms.addresses }
    }
}

impl fmt::Display for SuppliedRule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefixes: Vec<_> = self.prefixes().iter().map(ToString::to_string).collect();
        write!(formatter, "{} is the {} rule for {}", self.rule.terms.id, self.role.name(), prefixes.join(", "))
    }
}

/// Tells the task that looked a rule up that packets still use it.
#[derive(Default)]
pub struct UseFlag {
    is_used: AtomicBool,
    pub notify: Notify,
    /// The name, if this is a name's own rule. Such a rule is saved across restarts.
    name: Option<String>,
    is_stale: AtomicBool,
}

impl UseFlag {
    pub fn of_name(name: String) -> Self {
        Self { name: Some(name), ..Self::default() }
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Whether nothing renews its rule and its return rule, so that packets should wait for a lookup.
    pub fn is_stale(&self) -> bool {
        self.is_stale.load(Ordering::Relaxed)
    }

    /// Returns the previous value.
    pub fn set_stale(&self, is_stale: bool) -> bool {
        self.is_stale.swap(is_stale, Ordering::Relaxed)
    }

    pub fn mark(&self) {
        if !self.is_used.load(Ordering::Relaxed) && !self.is_used.swap(true, Ordering::Relaxed) {
            self.notify.notify_one();
        }
    }

    /// Whether it has been marked since this was last asked.
    pub fn take(&self) -> bool {
        self.is_used.swap(false, Ordering::Relaxed)
    }
}

#[derive(Clone)]
struct Destination {
    preset_rule: PresetRule,
    presets: Vec<(String, Value)>,
}

pub struct GatewayRules {
    destinations: IpTable<Destination>,
    return_rules: IpTable<Arc<Rule>>,
    source_rules: IpTable<PresetRule>,
    /// Peers' return rules.
    learned: LruCache<IpAddr, PresetRule>,
    /// Peers' return rules that are only for answers: see [`RuleId::ANSWERS`].
    answer_rules: LruCache<IpAddr, PresetRule>,
    /// What this router's certifier has signed for its own replies.
    reply_rules: LruCache<IpAddr, PresetRule>,
    /// Rules found by name, the latest first. The caller bounds this table and the next.
    found: HashMap<IpAddr, Vec<(PresetRule, Arc<UseFlag>)>>,
    /// Return rules for one peer each.
    pub peer_return_rules: HashMap<IpAddr, Arc<Rule>>,
    revision: u64,
}

impl Default for GatewayRules {
    fn default() -> Self {
        Self {
            destinations: IpTable::default(),
            return_rules: IpTable::default(),
            source_rules: IpTable::default(),
            learned: LruCache::sparse(MAX_LEARNED),
            answer_rules: LruCache::sparse(MAX_LEARNED),
            reply_rules: LruCache::sparse(MAX_LEARNED),
            found: HashMap::new(),
            peer_return_rules: HashMap::new(),
            revision: 0,
        }
    }
}

fn supersedes(new: &Rule, old: &Rule, now: UnixTime) -> bool {
    let is_later = new.terms.id.owner == old.terms.id.owner && new.terms.issued > old.terms.issued;
    !new.has_expired(now) && (is_later || old.has_expired(now))
}

fn unexpired(table: &LruCache<IpAddr, PresetRule>, peer: IpAddr, now: UnixTime) -> Option<&PresetRule> {
    if table.is_empty() { None } else { table.peek(&peer).filter(|it| !it.rule.has_expired(now)) }
}

impl GatewayRules {
    pub(super) fn forget_given(&mut self) {
        (self.destinations, self.return_rules, self.source_rules) = Default::default();
    }

    /// Removes the untrusted rules from the three tables that peers can fill.
    pub fn forget_unless(&mut self, is_trusted: impl Fn(&Rule) -> bool) {
        self.revision += 1;
        for table in [&mut self.learned, &mut self.answer_rules, &mut self.reply_rules] {
            let untrusted: Vec<_> =
                table.iter().filter(|(_, it)| !is_trusted(&it.rule)).map(|(peer, _)| *peer).collect();
            untrusted.iter().for_each(|peer| drop(table.pop(peer)));
        }
    }

    /// Applies the presets of configured rules to the learned rules that supersede them.
    pub(super) fn apply_presets(&mut self) {
        for (peer, preset_rule) in self.learned.iter_mut() {
            *preset_rule = PresetRule::new(
                Arc::clone(&preset_rule.rule),
                self.destinations.find(*peer).map_or(&[], |it| &it.presets),
            );
        }
    }

    pub(super) fn give(&mut self, given @ SuppliedRule { rule, role, presets }: &SuppliedRule) {
        let preset_rule = PresetRule::new(Arc::clone(rule), presets);
        let destination = Destination { preset_rule: preset_rule.clone(), presets: presets.clone() };
        for &prefix in given.prefixes() {
            match role {
                RuleRole::Destination => drop(self.destinations.insert(prefix, destination.clone())),
                RuleRole::Return => drop(self.return_rules.insert(prefix, Arc::clone(rule))),
                RuleRole::Source(_) => drop(self.source_rules.insert(prefix, preset_rule.clone())),
            }
        }
    }

    /// There is always room to renew a rule.
    pub fn has_room_for(&self, given: &SuppliedRule) -> bool {
        let Self { destinations, return_rules, source_rules, .. } = self;
        let is_new = |prefix: &&IpNet| match given.role {
            RuleRole::Destination => !destinations.contains(**prefix),
            RuleRole::Return => !return_rules.contains(**prefix),
            RuleRole::Source(_) => !source_rules.contains(**prefix),
        };
        let new = given.prefixes().iter().filter(is_new).count();
        new == 0 || destinations.count() + return_rules.count() + source_rules.count() + new <= MAX_GIVEN
    }

    pub fn given_destinations(&self) -> impl Iterator<Item = (IpNet, &Rule)> {
        self.destinations.iter().map(|(prefix, it)| (prefix, &*it.preset_rule.rule))
    }

    pub fn given_rules(&self) -> impl Iterator<Item = &Rule> {
        let others =
            self.source_rules.iter().map(|(_, it)| &it.rule).chain(self.return_rules.iter().map(|(_, rule)| rule));
        self.given_destinations().map(|(_, rule)| rule).chain(others.map(Arc::as_ref))
    }

    pub fn learned_count(&self) -> usize {
        self.learned.len() + self.answer_rules.len()
    }

    /// Learns the verified return rule of a packet from `peer`, if it is certified for that address.
    pub fn learn(&mut self, peer: IpAddr, rule: &Arc<Rule>, now: UnixTime) {
        let is_for_answers = rule.terms.id.index == RuleId::ANSWERS;
        let old = if is_for_answers { self.answer_rules.peek(&peer) } else { self.regular_rule(peer, now) };
        let is_newer = rule.terms.covers(peer) && old.is_none_or(|old| supersedes(rule, &old.rule, now));
        let table = if is_for_answers { &mut self.answer_rules } else { &mut self.learned };
        table.promote(&peer);
        if is_newer {
            let presets = self.destinations.find(peer).map_or(&[][..], |given| &given.presets);
            table.put(peer, PresetRule::new(Arc::clone(rule), presets));
            self.revision += 1;
        }
    }

    /// It changes whenever [`Self::learned_rules`] or [`Self::found_rules`] may have.
    pub const fn revision(&self) -> u64 {
        self.revision
    }

    pub fn learned_rules(&self) -> impl Iterator<Item = (IpAddr, Arc<Rule>)> {
        self.learned.iter().chain(&self.answer_rules).map(|(peer, preset_rule)| (*peer, Arc::clone(&preset_rule.rule)))
    }

    pub fn found_rules(&self) -> impl Iterator<Item = (IpAddr, Arc<Rule>, Arc<UseFlag>)> {
        self.found.iter().flat_map(|(address, found)| {
            found.iter().map(|(preset_rule, usage)| (*address, Arc::clone(&preset_rule.rule), Arc::clone(usage)))
        })
    }

    pub fn reply_rule(&mut self, client: IpAddr) -> Option<&Rule> {
        self.reply_rules.get(&client).map(|preset_rule| &*preset_rule.rule)
    }

    pub fn set_reply_rule(&mut self, client: IpAddr, rule: Arc<Rule>) {
        self.reply_rules.put(client, PresetRule::new(rule, &[]));
    }

    /// These take the place of all that were found with the same `usage`.
    pub fn set_found(&mut self, usage: &Arc<UseFlag>, rules: &[(IpAddr, Arc<Rule>)]) {
        self.revision += 1;
        self.found.retain(|_, found| {
            found.retain(|(_, other)| !Arc::ptr_eq(other, usage));
            !found.is_empty()
        });
        for (address, rule) in rules {
            self.found
                .entry(*address)
                .or_default()
                .insert(0, (PresetRule::new(Arc::clone(rule), &[]), Arc::clone(usage)));
        }
    }

    pub fn forget_found(&mut self) {
        (self.found, self.peer_return_rules) = Default::default();
        self.revision += 1;
    }

    pub fn found_addresses(&self) -> Vec<IpAddr> {
        self.found.keys().copied().collect()
    }

    /// The configured rule for an address, or the learned rule that supersedes it.
    fn regular_rule(&self, address: IpAddr, now: UnixTime) -> Option<&PresetRule> {
        match (self.destinations.find(address), unexpired(&self.learned, address, now)) {
            (Some(given), Some(learned)) if supersedes(&learned.rule, &given.preset_rule.rule, now) => Some(learned),
            (given, learned) => given.map(|given| &given.preset_rule).or(learned),
        }
    }

    /// The rules for an address, the most specific first.
    fn candidates(&self, address: IpAddr, now: UnixTime) -> impl Iterator<Item = (&PresetRule, Option<&UseFlag>)> {
        let peers = [&self.reply_rules, &self.answer_rules].map(|table| unexpired(table, address, now));
        let found =
            self.found.get(&address).into_iter().flatten().map(|(preset_rule, usage)| (preset_rule, Some(&**usage)));
        peers
            .into_iter()
            .chain([self.regular_rule(address, now)])
            .flatten()
            .map(|preset_rule| (preset_rule, None))
            .chain(found)
    }

    /// The rules that a packet to this address may take.
    pub fn rules_for(&self, address: IpAddr, now: UnixTime) -> Vec<PresetRule> {
        self.candidates(address, now).map(|(preset_rule, _)| preset_rule.clone()).collect()
    }

    pub fn has_rule_for(&self, address: IpAddr, now: UnixTime) -> bool {
        self.candidates(address, now).next().is_some()
    }

    /// Whether this flow's rule was found by name and must be looked up again. If so, this has requested the lookup.
    #[inline]
    pub fn awaits_lookup(&self, flow: Flow, routes: &Routes, now: UnixTime) -> bool {
        let is_due = |preset_rule: &PresetRule, usage: &UseFlag| usage.is_stale() || preset_rule.rule.has_expired(now);
        !self.found.is_empty()
            && self.found.get(&flow.destination).is_some_and(|all| all.iter().any(|(it, usage)| is_due(it, usage)))
            && self.choose(flow, routes, now).is_some_and(|(it, usage)| usage.is_some_and(|usage| is_due(it, usage)))
    }

    pub(super) fn envelope(
        &self,
        flow: Flow,
        routes: &Routes,
        now: UnixTime,
    ) -> Option<Result<Envelope<'_>, DropReason>> {
        self.choose(flow, routes, now)
            .map(|(destination_rule, _)| self.encapsulate(flow, destination_rule, routes, now))
    }

    /// Picks the first rule for the destination that has not expired, and does not drop the flow at once.
    #[inline]
    fn choose(&self, flow: Flow, routes: &Routes, now: UnixTime) -> Option<(&PresetRule, Option<&UseFlag>)> {
        let mut candidates = self.candidates(flow.destination, now).peekable();
        let first = candidates.next()?;
        let encapsulate = |destination_rule| self.encapsulate(flow, destination_rule, routes, now);
        let rank = |(preset_rule, _): &(_, _)| match encapsulate(*preset_rule) {
            Ok(envelope) if !envelope.is_dropped_at_once() => u8::from(envelope.destination_rule.rule.has_expired(now)),
            _ => 2,
        };
        let best = candidates.peek().is_some().then(|| std::iter::once(first).chain(candidates).min_by_key(rank));
        let (destination_rule, usage) = best.flatten().unwrap_or(first);
        usage.into_iter().for_each(UseFlag::mark);
        Some((destination_rule, usage))
    }

    fn encapsulate<'a>(
        &'a self,
        flow: Flow,
        destination_rule: &'a PresetRule,
        routes: &Routes,
        now: UnixTime,
    ) -> Result<Envelope<'a>, DropReason> {
        let source_rule = self.source_rules.find(flow.destination).filter(|it| it.rule.terms.covers(flow.source));
        let peer_rule = self.peer_return_rules.get(&flow.destination).filter(|rule| rule.terms.covers(flow.source));
        let return_rule =
            peer_rule.into_iter().chain(self.return_rules.find(flow.source)).find(|it| !it.has_expired(now));
        let return_rule = return_rule.map(Arc::as_ref);
        let source = outer_source(flow.source, &source_rule.unwrap_or(destination_rule).rule, return_rule, routes);
        let envelope = |source| Envelope { source_rule, return_rule, ..Envelope::new(source, flow, destination_rule) };
        source.map(envelope).ok_or(DropReason::WrongFamily)
    }
}
