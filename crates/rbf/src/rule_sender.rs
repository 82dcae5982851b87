//! The sending side of a gateway: its rules, and when each flow last sent them in the full form.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::{Datagram, Flow};
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::rbf::{Digest, FlowLabel};
use waybill_wire::time::UnixTime;

use super::certificate::Rule;
use super::envelope::{Envelope, Form, MAX_FULL_LEN};
use super::gateway_rules::GatewayRules;
pub use super::gateway_rules::{MAX_GIVEN, RuleRole, SuppliedRule};
use super::routes::Routes;

const MAX_FLOWS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const MAX_ANNOUNCEMENTS: usize = 1024;
/// How often a flow repeats the full form. This bounds the outage if a router loses a rule, and its ICMP error is lost.
const FULL_FORM_INTERVAL: Duration = Duration::from_millis(250);

/// The form in which the next packet of a flow carries its rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleForm {
    In(Form),
    AfterIntroduction,
}

struct FlowState {
    flow: Flow,
    /// When it last took the full form, and with which rules.
    last_full: Option<(UnixTime, [Option<Digest>; 3])>,
    /// The full form has made one of its packets too big for some link.
    exceeds_mtu: bool,
}

pub struct RuleSender {
    pub gateway_rules: GatewayRules,
    flows: LruCache<FlowLabel, FlowState>,
    fragments: Fragments,
}

impl RuleSender {
    pub fn new(given: &[SuppliedRule]) -> Self {
        let mut sender = Self {
            gateway_rules: GatewayRules::default(),
            flows: LruCache::sparse(MAX_FLOWS),
            fragments: Fragments::default(),
        };
        sender.reconfigure(given);
        sender
    }

    /// Replaces all the configured rules.
    pub fn reconfigure(&mut self, given: &[SuppliedRule]) {
        self.gateway_rules.forget_given();
        given.iter().for_each(|given| self.gateway_rules.give(given));
        self.resend_full_forms();
    }

    /// Adds a configured rule, which replaces any for the same prefixes and role.
    pub fn give(&mut self, given: &SuppliedRule) {
        self.gateway_rules.give(given);
        self.resend_full_forms();
    }

    /// New presets can send the same rule along another path, to routers that have not cached it.
    fn resend_full_forms(&mut self) {
        self.gateway_rules.apply_presets();
        self.flows.iter_mut().for_each(|(_, state)| state.last_full = None);
    }

    /// The headers for one of the host's packets, or `None` if no rule is known for its destination.
    pub fn envelope_for(
        &mut self,
        datagram: &Datagram,
        routes: &Routes,
        now: UnixTime,
    ) -> Option<Result<(Envelope<'_>, RuleForm), DropReason>> {
        let Some(flow) = self.fragments.flow_of(datagram) else {
            return self
                .gateway_rules
                .has_rule_for(datagram.flow.destination, now)
                .then_some(Err(DropReason::StrayFragment));
        };
        Some(self.gateway_rules.envelope(flow, routes, now)?.map(|envelope| {
            let state = self.flows.get_or_insert_mut(envelope.label, || FlowState {
                flow,
                last_full: None,
                exceeds_mtu: false,
            });
            let rules = [
                Some(&*envelope.destination_rule.rule),
                envelope.source_rule.map(|it| &*it.rule),
                envelope.return_rule,
            ];
            let digests = rules.map(|rule| rule.map(|rule| rule.digest));
            if state.last_full.is_some_and(|(time, sent)| sent == digests && now.distance(time) < FULL_FORM_INTERVAL) {
                return (envelope, RuleForm::In(Form::Cached));
            }
            (state.flow, state.last_full) = (flow, Some((now, digests)));
            let fits = !state.exceeds_mtu && envelope.header_len(Form::Full) + datagram.end <= MAX_FULL_LEN;
            (envelope, if fits { RuleForm::In(Form::Full) } else { RuleForm::AfterIntroduction })
        }))
    }

    /// The flow that has this label, if this gateway has sent on it lately.
    pub fn flow(&self, label: FlowLabel) -> Option<Flow> {
        self.flows.peek(&label).map(|state| state.flow)
    }

    /// Makes the flow's next packet carry its rules in full.
    pub fn resend_full_form(&mut self, label: FlowLabel, exceeds_mtu: bool) {
        if let Some(state) = self.flows.peek_mut(&label) {
            (state.last_full, state.exceeds_mtu) = (None, state.exceeds_mtu || exceeds_mtu);
        }
    }

    /// Introductions that tell recent peers of a new return rule, since the host may have nothing to send them.
    pub fn announcements(&self, rule: &Rule, routes: &Routes, now: UnixTime) -> Vec<Vec<u8>> {
        let flows = self.flows.iter().map(|(_, state)| state.flow).filter(|flow| rule.terms.covers(flow.source));
        let mut notified = HashSet::new();
        let flows = flows.filter(|flow| notified.insert((flow.source, flow.destination)));
        let introduction = |flow: Flow| self.gateway_rules.envelope(flow, routes, now)?.ok()?.introduction(flow.source);
        flows.filter_map(introduction).take(MAX_ANNOUNCEMENTS).collect()
    }
}
