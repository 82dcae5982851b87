//! A gateway's rules: those that it was given, those that it has learned, and when each flow last showed them.

use std::collections::HashSet;
use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use lru::LruCache;

use super::certificate::Rule;
use super::envelope::{Envelope, Form, MAX_FULL_LEN, Primed, outer_source};
use super::fragments::Fragments;
use super::routes::Routes;
use super::value::Value;
use crate::base::drop::DropReason;
use crate::base::ip_table::IpTable;
use crate::base::time::UnixTime;
use crate::wire::flow::{Datagram, Flow};
use crate::wire::rbf::{Digest, FlowLabel};

pub const MAX_GIVEN: usize = 4096;
const MAX_LEARNED: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
const MAX_FLOWS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const MAX_ANNOUNCEMENTS: usize = 1024;
/// How long a router that has lost a rule, and whose ICMP error is lost too, goes on dropping a flow.
const FULL_FORM_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Destination,
    Return,
    /// For packets to these prefixes.
    Source(Vec<IpNet>),
}

impl Role {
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
pub struct Given {
    pub rule: Arc<Rule>,
    pub role: Role,
    pub presets: Vec<(String, Value)>,
}

impl Given {
    /// The addresses by which the gateway finds it.
    pub fn prefixes(&self) -> &[IpNet] {
        if let Role::Source(to) = &self.role { to } else { &self.rule.terms.addresses }
    }
}

impl fmt::Display for Given {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefixes: Vec<_> = self.prefixes().iter().map(ToString::to_string).collect();
        write!(formatter, "{} is the {} rule for {}", self.rule.terms.id, self.role.name(), prefixes.join(", "))
    }
}

/// How the next packet of a flow shows its rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Showing {
    In(Form),
    AfterIntroduction,
}

struct FlowState {
    flow: Flow,
    /// When it last took the full form, and with which rules.
    shown: Option<(UnixTime, [Option<Digest>; 3])>,
    /// The full form has made one of its packets too big for some link.
    is_narrow: bool,
}

#[derive(Clone)]
struct Destination {
    primed: Primed,
    presets: Vec<(String, Value)>,
}

struct Shelves {
    destinations: IpTable<Destination>,
    learned: LruCache<IpAddr, Primed>,
    return_rules: IpTable<Arc<Rule>>,
    source_rules: IpTable<Primed>,
}

pub struct RuleBook {
    shelves: Shelves,
    flows: LruCache<FlowLabel, FlowState>,
    fragments: Fragments,
}

fn supersedes(new: &Rule, old: &Rule, now: UnixTime) -> bool {
    let is_later = new.terms.id.owner == old.terms.id.owner && new.terms.issued > old.terms.issued;
    !new.has_expired(now) && (is_later || old.has_expired(now))
}

impl Shelves {
    fn destination_rule(&self, address: IpAddr, now: UnixTime) -> Option<&Primed> {
        match (self.destinations.find(address), self.learned.peek(&address).filter(|it| !it.rule.has_expired(now))) {
            (Some(given), Some(learned)) if supersedes(&learned.rule, &given.primed.rule, now) => Some(learned),
            (given, learned) => given.map(|given| &given.primed).or(learned),
        }
    }

    fn envelope(&self, flow: Flow, routes: &Routes, now: UnixTime) -> Option<Result<Envelope<'_>, DropReason>> {
        let destination_rule = self.destination_rule(flow.destination, now)?;
        let source_rule = self.source_rules.find(flow.destination).filter(|it| it.rule.terms.covers(flow.source));
        let return_rule = self.return_rules.find(flow.source).map(Arc::as_ref).filter(|rule| !rule.has_expired(now));
        let source = outer_source(flow.source, &source_rule.unwrap_or(destination_rule).rule, return_rule, routes);
        let envelope = |source| Envelope { source_rule, return_rule, ..Envelope::new(source, flow, destination_rule) };
        Some(source.map(envelope).ok_or(DropReason::WrongFamily))
    }
}

impl RuleBook {
    pub fn new(given: &[Given]) -> Self {
        let shelves = Shelves {
            destinations: IpTable::default(),
            learned: LruCache::sparse(MAX_LEARNED),
            return_rules: IpTable::default(),
            source_rules: IpTable::default(),
        };
        let mut book = Self { shelves, flows: LruCache::sparse(MAX_FLOWS), fragments: Fragments::default() };
        given.iter().for_each(|given| book.give(given));
        book
    }

    /// Forgets what was given, and the learned rules that `is_trusted` refuses.
    pub fn reconfigure(&mut self, given: &[Given], is_trusted: impl Fn(&Rule) -> bool) {
        let Shelves { destinations, learned, return_rules, source_rules } = &mut self.shelves;
        (*destinations, *return_rules, *source_rules) = Default::default();
        let doubtful: Vec<_> = learned.iter().filter(|(_, it)| !is_trusted(&it.rule)).map(|(peer, _)| *peer).collect();
        doubtful.iter().for_each(|peer| drop(learned.pop(peer)));
        given.iter().for_each(|given| self.shelve(given));
        self.show_all_again();
    }

    /// New presets hold for learned rules too, and can take the same rule another way, to routers that have not seen it.
    fn show_all_again(&mut self) {
        let Shelves { destinations, learned, .. } = &mut self.shelves;
        for (peer, primed) in learned.iter_mut() {
            *primed =
                Primed::new(Arc::clone(&primed.rule), destinations.find(*peer).map_or(&[], |given| &given.presets));
        }
        self.flows.iter_mut().for_each(|(_, state)| state.shown = None);
    }

    /// It takes the place of whatever was given for the same prefixes.
    pub fn give(&mut self, given: &Given) {
        self.shelve(given);
        self.show_all_again();
    }

    fn shelve(&mut self, given @ Given { rule, role, presets }: &Given) {
        let (shelves, primed) = (&mut self.shelves, Primed::new(Arc::clone(rule), presets));
        let destination = Destination { primed: primed.clone(), presets: presets.clone() };
        for &prefix in given.prefixes() {
            match role {
                Role::Destination => drop(shelves.destinations.insert(prefix, destination.clone())),
                Role::Return => drop(shelves.return_rules.insert(prefix, Arc::clone(rule))),
                Role::Source(_) => drop(shelves.source_rules.insert(prefix, primed.clone())),
            }
        }
    }

    /// There is always room to renew a rule.
    pub fn has_room_for(&self, given: &Given) -> bool {
        let Shelves { destinations, return_rules, source_rules, .. } = &self.shelves;
        let is_new = |prefix: &&IpNet| match given.role {
            Role::Destination => !destinations.contains(**prefix),
            Role::Return => !return_rules.contains(**prefix),
            Role::Source(_) => !source_rules.contains(**prefix),
        };
        let new = given.prefixes().iter().filter(is_new).count();
        new == 0 || destinations.count() + return_rules.count() + source_rules.count() + new <= MAX_GIVEN
    }

    pub fn given_rules(&self) -> impl Iterator<Item = &Rule> {
        let Shelves { destinations, return_rules, source_rules, .. } = &self.shelves;
        let primed = destinations.iter().map(|(_, it)| &it.primed).chain(source_rules.iter().map(|(_, it)| it));
        primed.map(|it| &*it.rule).chain(return_rules.iter().map(|(_, rule)| &**rule))
    }

    pub fn learned_count(&self) -> usize {
        self.shelves.learned.len()
    }

    /// Takes the verified return rule of a packet from `peer`, if it is certified for that address.
    pub fn learn(&mut self, peer: IpAddr, rule: &Arc<Rule>, now: UnixTime) {
        let shelves = &mut self.shelves;
        shelves.learned.promote(&peer);
        if rule.terms.covers(peer)
            && shelves.destination_rule(peer, now).is_none_or(|old| supersedes(rule, &old.rule, now))
        {
            let presets = shelves.destinations.find(peer).map_or(&[][..], |given| &given.presets);
            shelves.learned.put(peer, Primed::new(Arc::clone(rule), presets));
        }
    }

    /// The headers for one of the host's packets, or `None` if no rule is known for its destination.
    pub fn envelope_for(
        &mut self,
        datagram: &Datagram,
        routes: &Routes,
        now: UnixTime,
    ) -> Option<Result<(Envelope<'_>, Showing), DropReason>> {
        let Some(flow) = self.fragments.flow_of(datagram) else {
            return self
                .shelves
                .destination_rule(datagram.flow.destination, now)
                .map(|_| Err(DropReason::StrayFragment));
        };
        Some(self.shelves.envelope(flow, routes, now)?.map(|envelope| {
            let state =
                self.flows.get_or_insert_mut(envelope.label, || FlowState { flow, shown: None, is_narrow: false });
            let rules = [
                Some(&*envelope.destination_rule.rule),
                envelope.source_rule.map(|it| &*it.rule),
                envelope.return_rule,
            ];
            let digests = rules.map(|rule| rule.map(|rule| rule.digest));
            if state.shown.is_some_and(|(time, shown)| shown == digests && now.distance(time) < FULL_FORM_INTERVAL) {
                return (envelope, Showing::In(Form::Cached));
            }
            (state.flow, state.shown) = (flow, Some((now, digests)));
            let fits = !state.is_narrow && envelope.header_len(Form::Full) + datagram.end <= MAX_FULL_LEN;
            (envelope, if fits { Showing::In(Form::Full) } else { Showing::AfterIntroduction })
        }))
    }

    /// Whether this gateway has lately sent packets with this label.
    pub fn flow(&self, label: FlowLabel) -> Option<Flow> {
        self.flows.peek(&label).map(|state| state.flow)
    }

    /// Has the flow's next packet show its rules.
    pub fn show_again(&mut self, label: FlowLabel, is_narrow: bool) {
        if let Some(state) = self.flows.peek_mut(&label) {
            (state.shown, state.is_narrow) = (None, state.is_narrow || is_narrow);
        }
    }

    /// Introductions that tell recent peers of a new return rule, since the host may have nothing to send them.
    pub fn announcements(&self, rule: &Rule, routes: &Routes, now: UnixTime) -> Vec<Vec<u8>> {
        let flows = self.flows.iter().map(|(_, state)| state.flow).filter(|flow| rule.terms.covers(flow.source));
        let mut told = HashSet::new();
        let flows = flows.filter(|flow| told.insert((flow.source, flow.destination)));
        let introduction = |flow: Flow| self.shelves.envelope(flow, routes, now)?.ok()?.introduction(flow.source);
        flows.filter_map(introduction).take(MAX_ANNOUNCEMENTS).collect()
    }
}
