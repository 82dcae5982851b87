//! Multicast: one router's part of a tree from a single source (RBF §3.3).
//!
//! A UDP datagram that comes under this router's own rule is the group's data, and is copied to each
//! member. Any other is a registration, whose return rule says how to reach the new member.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waybill_rbf::certificate::Rule;
use waybill_rbf::envelope::{Envelope, Form, PresetRule};
use waybill_rbf::rule_file;
use waybill_settings::error::FileError;
use waybill_wire::flow::Flow;
use waybill_wire::ip::IpView;
use waybill_wire::time::{Cooldown, UnixTime};

use crate::function::{Call, Function, Invocation, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

const MAX_GROUPS: usize = 256;
const MAX_MEMBERS: usize = 256;
const FULL_FORM_INTERVAL: Duration = Duration::from_millis(250);
const UPSTREAM_INTERVAL: Duration = Duration::from_secs(1);
/// How long a relay's parent must be silent before the relay accepts data from another.
const PARENT_TIMEOUT: Duration = Duration::from_millis(500);
const LEAVE: &[u8] = b"leave";

pub const KIND: Kind =
    Kind { name: "multicast", keys: &["rule", "root", "seconds"], paths: &["rule"], is_filter: false, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let (file, lifetime) = (reader.require("rule")?, reader.lifetime()?);
    let rule =
        rule_file::read_named(reader.source, &file, reader.router.certifiers.ok_or_else(|| reader.missing("[rbf]"))?)?;
    reader.add_to_fingerprint(&rule.bytes);
    let is_root = reader.get("root")?.unwrap_or(false);
    Ok(start(move |_| Multicast { own_rule: Arc::clone(&rule), is_root, lifetime, groups: HashMap::new() }))
}

struct Member {
    /// From the group to the member.
    flow: Flow,
    rule: PresetRule,
    registered: UnixTime,
    full_form: Cooldown,
}

#[derive(Default)]
struct Group {
    members: Vec<Member>,
    upstream: Cooldown,
    /// The upstream relay, and when its last packet came.
    parent: Option<(IpAddr, UnixTime)>,
}

struct Multicast {
    own_rule: Arc<Rule>,
    is_root: bool,
    /// How long a member stays without registering again.
    lifetime: Duration,
    groups: HashMap<(IpAddr, u16), Group>,
}

impl Multicast {
    fn handle_packet(&mut self, call: &Call, outbox: &mut Outbox) -> Option<()> {
        let (invocation, datagram) = (call.invocation.as_ref()?, call.datagram()?);
        let (flow, payload) = (datagram.flow, datagram.udp_payload(call.payload())?);
        let (key, ttl) =
            ((flow.destination, flow.ports[1]), IpView(&call.packet[..]).ttl().checked_sub(1).filter(|it| *it > 0)?);
        let is_live = |member: &Member| call.now.distance(member.registered) < self.lifetime;
        if self.groups.len() == MAX_GROUPS && !self.groups.contains_key(&key) {
            self.groups.retain(|_, group| group.members.iter().any(is_live));
        }
        if !self.own_rule.terms.covers(key.0) || self.groups.len() == MAX_GROUPS && !self.groups.contains_key(&key) {
            return None;
        }
        let group = self.groups.entry(key).or_default();
        group.members.retain(is_live);
        // Only relays send from the group's address.
        let is_from_relay = flow.source == flow.destination;
        if invocation.rules.in_force().is_same_as(&self.own_rule) {
            // The root accepts no relay's packets, and a relay only its parent's, so loops and parallel paths cause no
            // duplicates.
            let is_from_upstream = if self.is_root {
                !is_from_relay
            } else {
                is_from_relay && group.is_parent(invocation.arrived_from, call.now)
            };
            is_from_upstream.then_some(())?;
            return group.replicate(payload, invocation.router_address?, ttl, call.now, outbox);
        }
        if payload.trim_ascii() == LEAVE {
            // A leave may be in the cached form, with no return rule, so the member is identified by the outer source.
            let is_sender = |member: &Member| member.rule.rule.destinations.contains(&invocation.arrived_from);
            group.members.retain(|member| member.flow != flow.reversed() || !is_sender(member));
            return Some(());
        }
        // If this router joined its own group, it would replicate each packet for ever.
        let rule = invocation.rules.return_rule.as_ref().filter(|rule| !rule.is_same_as(&self.own_rule))?;
        rule.terms.covers(flow.source).then_some(())?;
        if is_from_relay && (flow.ports[0] != flow.ports[1] || !rule.destinations.contains(&invocation.arrived_from)) {
            return None;
        }
        // All relays have one flow, and differ in their rules. A host with a new rule is still the same member.
        let is_same =
            |member: &Member| member.flow == flow.reversed() && (!is_from_relay || member.rule.rule.is_same_as(rule));
        group.members.retain(|member| !is_same(member));
        let rule = Some(PresetRule::new(Arc::clone(rule), &[])).filter(|_| group.members.len() < MAX_MEMBERS)?;
        group.members.push(Member {
            flow: flow.reversed(),
            rule,
            registered: call.now,
            full_form: Cooldown::default(),
        });
        if !self.is_root && group.upstream.is_over(UPSTREAM_INTERVAL, call.now) {
            self.register_upstream(call, invocation, flow, ttl, outbox)?;
        }
        Some(())
    }

    /// Forwards the registration as this router's own, from the group's address and port.
    fn register_upstream(
        &self,
        call: &Call,
        from: &Invocation,
        flow: Flow,
        ttl: u8,
        outbox: &mut Outbox,
    ) -> Option<()> {
        let rule = PresetRule::as_in(&from.rules.destination_rule, from.layout.destination_rule(), &call.packet);
        let flow = Flow { source: flow.destination, ports: [flow.ports[1]; 2], ..flow };
        let mut envelope =
            Envelope { return_rule: Some(&self.own_rule), ..Envelope::new(from.router_address?, flow, &rule) };
        envelope.outer.ttl = ttl;
        outbox.extend(envelope.encapsulate(Form::Full, &flow.udp_packet(b"")?));
        Some(())
    }
}

impl Group {
    fn is_parent(&mut self, relay: IpAddr, now: UnixTime) -> bool {
        let is_parent =
            self.parent.is_none_or(|(parent, last_seen)| parent == relay || now.distance(last_seen) >= PARENT_TIMEOUT);
        if is_parent {
            self.parent = Some((relay, now));
        }
        is_parent
    }

    fn replicate(&self, payload: &[u8], source: IpAddr, ttl: u8, now: UnixTime, outbox: &mut Outbox) -> Option<()> {
        for Member { flow, rule, full_form, .. } in &self.members {
            let (mut envelope, packet) = (Envelope::new(source, *flow, rule), flow.udp_packet(payload)?);
            envelope.outer.ttl = ttl;
            if full_form.is_over(FULL_FORM_INTERVAL, now) {
                outbox.extend(envelope.enclose_fully(&packet));
            } else {
                outbox.extend(envelope.encapsulate(Form::Cached, &packet));
            }
        }
        Some(())
    }
}

impl Function for Multicast {
    fn process(&mut self, call: &mut Call, outbox: &mut Outbox) -> io::Result<Verdict> {
        Ok(self.handle_packet(call, outbox).map_or(Verdict::Drop, |()| Verdict::Consumed))
    }
}
