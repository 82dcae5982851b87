//! Strip: hands the sender's own packet to the host, and learns its return rule.
//!
//! The packet gets the ports that its rule saw, and must be for an address that its rule is certified for.
//! An introduction counts as delivered, and goes no further.
//!
//! Drops: `wrong_destination`, `spoofed_source`, `malformed`, and whatever is wrong with the return rule.

use std::ops::Range;

use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_rbf::routes::Place;
use waybill_wire::drop::DropReason;
use waybill_wire::ip::{self, IpView};
use waybill_wire::translation;

use super::sources::is_in_transit;
use crate::context::Context;
use crate::element::{Element, Turn};
use crate::items::WithRule;
use crate::queue::Queue;
use crate::worker_state::{WorkerState, rules_of};

pub struct Decapsulate;

pub struct Outputs<'a> {
    pub ip: &'a mut Queue<Packet>,
}

impl Element for Decapsulate {
    const JOB: &'static str = "take the rules off packets that end here";
    type Input = Queue<WithRule>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        for mut item in input.drain() {
            let (outcome, mut packet) = (check(context, state, &mut item), item.packet);
            match outcome {
                Ok(Some(inner)) => {
                    packet.truncate(inner.end);
                    packet.advance(inner.start);
                    outputs.ip.push(packet);
                }
                Ok(None) => context.consume(packet),
                Err(reason) => context.discard(packet, reason),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.rbf.is_some() && config.gateway.is_some()
    }
}

/// Where the packet for the host is, unless this is an introduction.
fn check(context: &Context, state: &WorkerState, item: &mut WithRule) -> Result<Option<Range<usize>>, DropReason> {
    let WithRule { packet, layout, rules, cached_at, return_fault, .. } = item;
    let (rules, routes) = (rules_of(&state.rules, rules, *cached_at), &state.view.routes);
    let (served, terms) = (context.router.gateway.as_ref().map(|it| &it.served), &rules.destination_rule.terms);
    let served = served.filter(|_| rules.source_rule.is_none()).ok_or(DropReason::WrongDestination)?;
    let origin = layout.origin(packet).ok_or(DropReason::Malformed)?;
    if !ip::is_routable(origin) || is_in_transit(packet) && *routes.find(origin) == Place::Own {
        return Err(DropReason::SpoofedSource);
    }
    let datagram = layout.introducer(packet).is_none().then(|| layout.validate_inner(packet)).transpose()?;
    let is_for_us = match datagram.map(|datagram| datagram.flow.destination) {
        Some(destination) => terms.covers(destination) && served.find(destination).is_some(),
        None => terms.addresses.iter().any(|prefix| served.covers(*prefix)),
    };
    if !is_for_us {
        return Err(DropReason::WrongDestination);
    }
    return_fault.map_or(Ok(()), Err)?;
    rules
        .return_rule
        .iter()
        .for_each(|rule| context.router.tables.book().gateway_rules.learn(origin, rule, context.now));
    let Some(datagram) = datagram else { return Ok(None) };

    if let Some(own) = translation::parse(&packet[layout.payload()..]).filter(|it| !it.is_later_fragment()) {
        let attributes = &packet[layout.destination_rule().attributes(packet)];
        // An ICMP error can name any flow.
        if own.flow.source == origin {
            let (arrivals, rule) = (&context.router.arrivals, rules.destination_rule);
            arrivals.record((context.worker, context.now), own.flow, |it| it.set_rule(rule, attributes));
        }
    }
    let (outer, inner) = packet.split_at_mut(layout.payload());
    IpView(inner).inherit_from(&IpView(&*outer));
    Ok(Some(layout.payload()..layout.payload() + datagram.end))
}
