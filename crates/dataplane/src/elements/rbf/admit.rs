//! Admit: finds each packet's rules in the cache, or checks new ones, and holds them to their leases.
//!
//! A flow with a signature that is not yet checked is parked, and its later packets are parked behind it.
//! Each port has its own parking space and its own budget of checks.
//!
//! Drops: `unknown_rule`, `rule_too_long`, `altered_rule`, `unknown_certifier`, `bad_signature`, `bad_rule`,
//! `rule_expired`, `malformed`, `spoofed_source`, `over_budget`, `slow_path_full`.

use std::sync::Arc;

use waybill_config::rbf::PortRules;
use waybill_config::router::RouterConfig;
use waybill_crypto::signature::Claim;
use waybill_linux::frames::Packet;
use waybill_linux::prefetch;
use waybill_rbf::cache::DigestCache;
use waybill_rbf::certificate::{self, Certificate, Rule};
use waybill_rbf::certifiers::Certifiers;
use waybill_rbf::envelope::Carried;
use waybill_wire::BATCH;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::icmp::Problem;
use waybill_wire::port::PortId;
use waybill_wire::rbf::{Digest, FlowLabel, Section};
use waybill_wire::time::UnixTime;

use super::errors::refuse;
use super::origin::{self, MovedHosts, SourcePair};
use super::sources::is_in_transit;
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::{ForErrors, ToAdmit, WithRule};
use crate::parking::Parking;
use crate::queue::Queue;
use crate::shared::signatures::{MAX_PARKED, SignatureClient, SignatureRequest};
use crate::worker_state::{CachedRule, RuleCache};

const FORGERIES_REMEMBERED: usize = 4096;

/// The packets that one port may have parked on one worker. `ports` counts the local one, which parks none.
pub fn parking_limit(ports: usize) -> usize {
    let links = (ports - 1).max(1);
    (2048 / links).max(BATCH).min(MAX_PARKED / links)
}

struct PortState {
    parking: Parking<FlowLabel, WithRule>,
    budget: Bucket,
}

enum Miss {
    /// Its signature has been added to `claims`, to be checked.
    Unverified,
    Refused(DropReason, Section),
    /// No rule lets its outer source relay its inner one.
    Spoofed,
}

pub struct Admit {
    verified: DigestCache<()>,
    forged: DigestCache<()>,
    moved_hosts: MovedHosts,
    certifiers: Arc<Certifiers>,
    ports: Vec<PortState>,
    parked: usize,
    parking_limit: usize,
    /// The unchecked signatures of the packet that is being admitted.
    claims: Vec<(Digest, Claim)>,
    signatures: SignatureClient,
    /// The rules that have lost their places in the cache during this batch, each with its place.
    evicted: Vec<(usize, CachedRule)>,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<WithRule>,
    pub refused: &'a mut Queue<ForErrors>,
}

impl Element for Admit {
    const JOB: &'static str = "find the rules, or verify new ones";
    type Input = Queue<WithRule, ToAdmit>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            verified: DigestCache::new(1),
            forged: DigestCache::new(FORGERIES_REMEMBERED),
            moved_hosts: MovedHosts::new(),
            certifiers: Arc::default(),
            ports: PortId::all()
                .map(|_| PortState { parking: Parking::new(), budget: Bucket::for_events(0, 0) })
                .collect(),
            parked: 0,
            parking_limit: 0,
            claims: Vec::new(),
            signatures: context.router.signatures.claim(context.worker),
            evicted: Vec::new(),
        }
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let cache = &mut state.rules;
        // Finding every packet's rule before reading any lets their cache misses overlap.
        input
            .iter_mut()
            .for_each(|item| item.cached_at = find_fast_path(cache, item).map_or(u32::MAX, |place| place as u32));
        for CachedRule { rule, .. } in input.iter().filter_map(|item| cache.peek(item.cached_at as usize)) {
            let (instructions, constants) = rule.program.memory();
            prefetch::two_lines(instructions.as_ptr());
            prefetch::two_lines(constants.as_ptr());
        }
        if input.iter().all(|item| self.is_fast_path(context, cache, item)) {
            input.pass_on(outputs.next);
        } else {
            for item in input.drain() {
                if self.is_fast_path(context, cache, &item) {
                    outputs.next.push(item);
                } else {
                    self.admit(context, cache, item, outputs.next, outputs.refused);
                }
            }
        }
        self.publish_sizes(context, cache);
    }

    fn handle(&mut self, event: &Event, Turn { context, state, .. }: Turn<'_, Self>) {
        match (event, &context.router.config.rbf) {
            (Event::RbfTables, _) => self.trust(&state.view.certifiers, &mut state.rules),
            (Event::Configuration, Some(config)) => {
                state.rules.resize(config.rule_cache);
                self.verified.resize(config.verified_cache);
                self.parking_limit = parking_limit(context.router.config.port_count());
                for (port_state, &PortRules { signatures_per_second: rate, .. }) in
                    self.ports.iter_mut().zip(&config.ports)
                {
                    port_state.budget = Bucket::for_events(rate, rate);
                }
            }
            _ => {}
        }
    }

    /// Resumes some flows whose signatures have been checked.
    #[inline]
    fn poll(&mut self, Turn { input, .. }: Turn<'_, Self>) -> Polled {
        let before = self.parked;
        // Few at a time, so that all their results still fit in the smallest cache of signatures.
        for answer in std::iter::from_fn(|| self.signatures.answer()).take(if before > 0 { BATCH } else { 0 }) {
            for (digest, holds) in answer.results {
                if holds { &mut self.verified } else { &mut self.forged }.insert(digest, ());
            }
            let packets = self.ports[answer.port.index()].parking.release(&answer.label);
            self.parked -= packets.len();
            input.extend(packets);
        }
        Polled::packets(before - self.parked)
    }

    fn waiting(&self) -> Waiting {
        Waiting::Thread.when(self.parked > 0)
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.rbf.is_some()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        if config.rbf.is_some() { config.ports.len() * parking_limit(config.port_count()) } else { 0 }
    }

    fn threads(_: &RouterConfig) -> Vec<String> {
        vec!["signatures: Ed25519".into()]
    }
}

/// The place in the cache of a packet's one rule, if it shows only the digest and needs no signature checked.
#[inline(always)]
fn find_fast_path(cache: &RuleCache, WithRule { packet, layout, checks, .. }: &WithRule) -> Option<usize> {
    let section = layout.destination_rule();
    let (place, CachedRule { rule, is_verified }) = cache.locate(section.digest(packet))?;
    prefetch::two_lines(Arc::as_ptr(rule));
    (section.attributes(packet).end == layout.payload() && (*is_verified || !checks.signatures)).then_some(place)
}

impl Admit {
    fn trust(&mut self, certifiers: &Arc<Certifiers>, cache: &mut RuleCache) {
        if certifiers.has_clocks() != self.certifiers.has_clocks() {
            cache.clear();
            self.moved_hosts.clear();
        } else if certifiers.keys() != self.certifiers.keys() {
            // Each rule is checked against the new certifiers when it is next used. Its signature's result is still
            // cached.
            cache.values_mut().for_each(|cached| cached.is_verified = false);
            self.moved_hosts.clear();
        }
        self.certifiers = Arc::clone(certifiers);
    }

    /// Whether the rule at `cached_at` is all that it takes to admit the packet.
    #[inline(always)]
    fn is_fast_path(&self, context: &Context, cache: &mut RuleCache, item: &WithRule) -> bool {
        let section = item.layout.destination_rule();
        let cached = cache.at(item.cached_at as usize, section.digest(&item.packet));
        let Some(CachedRule { rule, .. }) = cached.filter(|_| !self.is_behind(item)) else { return false };
        let fits = rule.packing.byte_len() == section.attributes(&item.packet).len();
        let has_true_source = !item.checks.relay || origin::comes_from_waypoint(&item.packet, rule);
        fits && has_true_source && !rule.is_source_rule && !rule.has_expired(context.now)
    }

    /// Finds, learns or asks about each of a packet's rules.
    #[inline(never)]
    fn admit(
        &mut self,
        context: &mut Context,
        cache: &mut RuleCache,
        item: WithRule,
        next: &mut Queue<WithRule>,
        refused: &mut Queue<ForErrors>,
    ) {
        let found = if self.is_behind(&item) { Err(Miss::Unverified) } else { self.find_all(context, cache, &item) };
        // An earlier packet of this batch may name the place that a new rule has taken.
        for (place, CachedRule { rule, .. }) in self.evicted.drain(..) {
            for earlier in next.iter_all_mut().filter(|it| it.rules.is_none() && it.cached_at as usize == place) {
                earlier.rules =
                    Some(Carried { destination_rule: Arc::clone(&rule), source_rule: None, return_rule: None });
            }
        }
        match found {
            Ok((rules, return_fault)) => next.push(WithRule { rules: Some(rules), return_fault, ..item }),
            Err(miss) => self.miss(context, item, miss, refused),
        }
    }

    /// Whether its flow is parked.
    #[inline(always)]
    fn is_behind(&self, WithRule { packet, layout, .. }: &WithRule) -> bool {
        self.parked > 0 && self.ports[packet.ingress().index()].parking.is_waiting(&layout.label(packet))
    }

    #[inline]
    fn find_all(
        &mut self,
        context: &Context,
        cache: &mut RuleCache,
        item: &WithRule,
    ) -> Result<(Carried, Option<DropReason>), Miss> {
        let WithRule { packet, layout, checks, .. } = item;
        let mut find = |section: Section, is_source_rule: bool| {
            let refuse = |reason| Miss::Refused(reason, section);
            match self.find(cache, section, packet, checks.signatures, context).map_err(refuse)? {
                Some(rule) if rule.is_source_rule != is_source_rule => Err(refuse(DropReason::BadRule)),
                Some(rule) if rule.packing.byte_len() != section.attributes(packet).len() => {
                    Err(refuse(DropReason::Malformed))
                }
                rule => Ok(rule),
            }
        };
        let destination_rule = find(layout.destination_rule(), false)?;
        let source_rule = layout.source_rule(packet).map(|section| find(section, true)).transpose()?;
        let must_check_relay =
            checks.relay && destination_rule.as_ref().is_none_or(|rule| !origin::comes_from_waypoint(packet, rule));
        // A finished source rule is needed only to check that it names the sender's waypoint.
        let finished_rule = layout.finished_source_rule(packet).filter(|_| must_check_relay);
        let finished_rule = finished_rule.map(|section| find(section, true)).transpose().map(Option::flatten);
        let (mut return_rule, mut return_fault) = (None, None);
        // Transit routers do not check return rules, so this one's signature is checked even on a trusted port.
        if let Some(section) =
            layout.return_rule().filter(|_| must_check_relay || context.router.config.uses_return_rules())
        {
            match self.find(cache, section, packet, is_in_transit(packet), context) {
                Ok(Some(rule)) if rule.is_source_rule => return_fault = Some(DropReason::BadRule),
                Ok(rule) => return_rule = rule,
                Err(reason) => return_fault = Some(reason),
            }
        }
        let destination_rule = destination_rule.filter(|_| self.claims.is_empty()).ok_or(Miss::Unverified)?;
        let rules = Carried { destination_rule, source_rule: source_rule.flatten(), return_rule };
        if must_check_relay {
            self.check_relay(context, item, &rules, finished_rule)?;
        }
        Ok((rules, return_fault))
    }

    /// Asks the sender's own rules whether the outer source may relay the inner one.
    fn check_relay(
        &mut self,
        context: &Context,
        WithRule { packet, layout, .. }: &WithRule,
        rules: &Carried,
        finished_rule: Result<Option<Arc<Rule>>, Miss>,
    ) -> Result<(), Miss> {
        let sources = SourcePair::of(packet, *layout).map_err(|_| Miss::Spoofed)?;
        rules.return_rule.iter().for_each(|rule| self.moved_hosts.learn(sources, rule));
        let links = |rule: &Option<Arc<Rule>>| rule.as_ref().is_some_and(|rule| sources.are_linked_by(rule));
        let is_linked =
            links(&rules.source_rule) || self.moved_hosts.contains(sources, context.now) || links(&finished_rule?);
        is_linked.then_some(()).ok_or(Miss::Spoofed)
    }

    /// `None` for a rule whose signature must be checked first.
    #[inline(always)]
    fn find(
        &mut self,
        cache: &mut RuleCache,
        section: Section,
        packet: &Packet,
        verify: bool,
        context: &Context,
    ) -> Result<Option<Arc<Rule>>, DropReason> {
        let (digest, shown) = (section.digest(packet), &packet[section.rule(packet)]);
        match cache.get(digest) {
            Some(CachedRule { rule, is_verified })
                if (*is_verified || !verify) && (shown.is_empty() || *shown == *rule.bytes) =>
            {
                check_lease(context, packet.ingress(), rule.time(context.now), rule.expires)
                    .map(|()| Some(Arc::clone(rule)))
            }
            _ => self.learn(context, cache, packet.ingress(), digest, shown, verify),
        }
    }

    #[cold]
    fn learn(
        &mut self,
        context: &Context,
        cache: &mut RuleCache,
        port: PortId,
        digest: Digest,
        shown: &[u8],
        verify: bool,
    ) -> Result<Option<Arc<Rule>>, DropReason> {
        let cached = cache.get(digest).map(|cached| Arc::clone(&cached.rule));
        let bytes = if shown.is_empty() { &cached.as_ref().ok_or(DropReason::UnknownRule)?.bytes } else { shown };
        let certificate = Certificate::parse(bytes)?;
        if certificate::digest(bytes) != digest {
            return Err(DropReason::AlteredRule);
        }
        let time = self.certifiers.time(certificate.certifier, context.now);
        check_lease(context, port, time, certificate.terms.expires)?;
        let is_trusted = self.certifiers.find(certificate.certifier).is_some();
        let is_verified = is_trusted && self.verified.get(digest).is_some();
        if verify && !is_verified {
            self.forged.get(digest).map_or(Ok(()), |()| Err(DropReason::BadSignature))?;
            self.claims.push((digest, certificate.claim(self.certifiers.keys())?));
            return Ok(None);
        }
        let rule = Arc::new(Rule::new(certificate, digest)?.timed_by(&self.certifiers));
        if let Some(clock) = self.certifiers.clock(rule.certifier) {
            // A rule from a trusted port has been verified at the trust boundary, so its time counts too.
            clock.advance(Some(rule.terms.issued), context.moment());
        } else if is_verified {
            context.expiry_log.check_issue_time(context.now, rule.terms.issued);
        }
        self.evicted.extend(cache.insert(digest, CachedRule { rule: Arc::clone(&rule), is_verified }));
        Ok(Some(rule))
    }

    #[cold]
    fn miss(&mut self, context: &mut Context, item: WithRule, miss: Miss, refused: &mut Queue<ForErrors>) {
        let (claims, port) = (std::mem::take(&mut self.claims), item.packet.ingress());
        let (label, port_state) = (item.layout.label(&item.packet), &mut self.ports[port.index()]);
        let is_affordable =
            || !context.environment.is_real_time || claims.iter().all(|_| port_state.budget.take_one(context.now));
        let (reason, problem) = match miss {
            Miss::Refused(reason, section) => {
                (reason, (reason == DropReason::UnknownRule).then_some(Problem::Parameter { offset: section.offset() }))
            }
            // The full form may have a return rule that this router has forgotten.
            Miss::Spoofed => {
                let is_cached_form = item.layout.full_form_extra(&item.packet) == 0;
                let offset = item.layout.destination_rule().offset();
                (DropReason::SpoofedSource, is_cached_form.then_some(Problem::Parameter { offset }))
            }
            Miss::Unverified if port_state.parking.count() >= self.parking_limit => (DropReason::SlowPathFull, None),
            Miss::Unverified if !is_affordable() => (DropReason::OverBudget, None),
            Miss::Unverified
                if !claims.is_empty() && !self.signatures.ask(SignatureRequest { port, label, claims }) =>
            {
                (DropReason::SlowPathFull, None)
            }
            Miss::Unverified => {
                port_state.parking.park(label, item);
                self.parked += 1;
                return;
            }
        };
        refuse(context, item.packet, reason, problem, refused);
    }

    fn publish_sizes(&self, context: &Context, cache: &RuleCache) {
        let counters = context.counters();
        counters.cached_rules.set(cache.count());
        counters.verified_rules.set(self.verified.count());
        counters.parked_for_signatures.set(self.parked);
    }
}

fn check_lease(context: &Context, port: PortId, time: UnixTime, expires: UnixTime) -> Result<(), DropReason> {
    if time < expires {
        return Ok(());
    }
    // If the certifier's clock decided, this router's skew cannot be the cause.
    if time == context.now {
        context.expiry_log.log_expired(&context.router, context.now, port, "a rule's lease", expires);
    }
    Err(DropReason::RuleExpired)
}
