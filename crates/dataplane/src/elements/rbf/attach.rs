//! Attach: puts the destination's rule, and the gateway's own as the return rule, before the host's packets.
//!
//! An introduction counts as received from the local port. A packet whose rule is a name's waits while that is looked up
//! again. If it cannot wait, it takes the rule that there is.
//!
//! Drops: `no_rule`, `spoofed_source`, `stray_fragment`, `wrong_family`, `too_big`.

use std::sync::Arc;
use std::time::Duration;

use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_rbf::envelope::{Envelope, Form};
use waybill_rbf::routes::{Place, Routes};
use waybill_rbf::rule_sender::{RuleForm, RuleSender};
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Datagram;
use waybill_wire::ip::IpView;
use waybill_wire::rbf::Layout;
use waybill_wire::time::UnixTime;

use super::hold::{MAX_AWAITING_NAMES, ParkedPacket, ParkedPackets};
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::{Checks, ToAdmit, WithRule};
use crate::queue::Queue;
use crate::shared::pinned_flows::Pin;

/// How often the packets that wait for a name are looked at.
const HOLD_INTERVAL: Duration = Duration::from_millis(100);

pub struct Attach {
    hold: ParkedPackets,
}

pub struct Outputs<'a> {
    /// Packets that take an ICING path without a rule, and those that are not IP.
    pub next: &'a mut Queue<Packet>,
    pub with_rule: &'a mut Queue<WithRule, ToAdmit>,
}

impl Element for Attach {
    const JOB: &'static str = "put rules on the host's packets";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self { hold: ParkedPackets::default() }
    }

    #[inline]
    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        if context.router.config.rbf.is_none() {
            return input.pass_on(outputs.next);
        }
        let (router, routes) = (Arc::clone(&context.router), &state.view.routes);
        let book = &mut router.tables.book();
        for packet in input.drain() {
            outputs.next.extend(self.attach(context, book, routes, packet, context.now, outputs.with_rule));
        }
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if matches!(event, Event::RbfTables) && !self.hold.is_empty() {
            self.retry(turn);
        }
    }

    #[inline]
    fn poll(&mut self, turn: Turn<'_, Self>) -> Polled {
        if self.hold.has_overdue(turn.context.now) {
            self.retry(turn);
        }
        Polled::NOTHING
    }

    fn due_in(&self, _: &Context, _: &Self::Input) -> Option<Duration> {
        (!self.hold.is_empty()).then_some(HOLD_INTERVAL)
    }

    fn waiting(&self) -> Waiting {
        Waiting::Network.when(!self.hold.is_empty())
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.rbf.is_some() && config.gateway.is_some()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        if config.rbf.is_some() { MAX_AWAITING_NAMES } else { 0 }
    }
}

impl Attach {
    /// Tries again the packets that wait for a name.
    #[cold]
    fn retry(&mut self, Turn { context, state, outputs, .. }: Turn<'_, Self>) {
        let router = Arc::clone(&context.router);
        let book = &mut router.tables.book();
        for ParkedPacket { packet, since, .. } in self.hold.take() {
            if let Some(packet) = self.attach(context, book, &state.view.routes, packet, since, outputs.with_rule) {
                context.discard(packet, DropReason::NoRule);
            }
        }
    }

    /// Gives back a packet that needs no rule.
    #[inline]
    fn attach(
        &mut self,
        context: &mut Context,
        book: &mut RuleSender,
        routes: &Routes,
        mut packet: Packet,
        since: UnixTime,
        with_rule: &mut Queue<WithRule, ToAdmit>,
    ) -> Option<Packet> {
        let Ok(datagram) = Datagram::parse_whole(&packet) else { return Some(packet) };
        let (flow, destination) = (datagram.flow, datagram.flow.destination);
        // A later fragment shows no ports to choose a rule by, so it stays behind the first.
        let must_wait = book.gateway_rules.awaits_lookup(flow, routes, context.now)
            || datagram.fragment.is_some() && self.hold.count_for(destination) > 0;
        if must_wait && *routes.find(flow.source) == Place::Own {
            packet = self.hold.push(ParkedPacket { packet, destination, since }, context.now)?;
        }
        let outcome = match book.envelope_for(&datagram, routes, context.now) {
            None if *routes.find(destination) == Place::Icing => return Some(packet),
            None => Err(DropReason::NoRule),
            Some(_) if *routes.find(flow.source) != Place::Own => Err(DropReason::SpoofedSource),
            Some(found) => found.and_then(|(envelope, showing)| {
                packet.truncate(datagram.end);
                let through_handle = match context.router.pinned_flows.find(&packet) {
                    Some((_, Pin::Handle(handle))) => Some(envelope.destination_rule.with(&handle.presets)),
                    _ => None,
                };
                let envelope = Envelope {
                    destination_rule: through_handle.as_ref().unwrap_or(envelope.destination_rule),
                    ..envelope
                };
                encapsulate(context, &mut packet, envelope, showing, with_rule)
            }),
        };
        match outcome {
            Ok(layout) => with_rule.push(WithRule::new(packet, layout, Checks::default())),
            Err(reason) => context.discard(packet, reason),
        }
        None
    }
}

fn encapsulate(
    context: &mut Context,
    packet: &mut Packet,
    mut envelope: Envelope<'_>,
    showing: RuleForm,
    with_rule: &mut Queue<WithRule, ToAdmit>,
) -> Result<Layout, DropReason> {
    let inner = IpView(&packet[..]);
    (envelope.outer.ttl, envelope.outer.traffic_class) = (inner.ttl(), inner.traffic_class());
    let form = if let RuleForm::In(form) = showing { form } else { Form::Cached };
    if showing == RuleForm::AfterIntroduction
        && let Some(bytes) = envelope.introduction(inner.source())
        && let Ok(layout) = Layout::parse_start(&bytes)
        && let Some(packet) = context.originate(&bytes)
    {
        with_rule.push(WithRule::new(packet, layout, Checks::default()));
    }
    context.make_headroom(packet, envelope.header_len(form))?;
    packet.prepend(envelope.header_len(form));
    envelope.write(form, packet).ok_or(DropReason::TooBig)?;
    Ok(Layout::parse_start(packet)?)
}
