//! Errors: ICMP about RBF packets. It makes them, passes them on, and turns them into errors that the host knows.
//!
//! An error goes without a rule to the outer source of the packet that it quotes. If that is a waypoint, the
//! waypoint sends it on to the locator, or else the inner source. Each port may cause, and bring in, only so many a second.
//!
//! Drops: `malformed`, `spoofed_source`, `over_budget`, `wrong_destination`.

use std::net::IpAddr;

use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_rbf::route_cache::RouteCache;
use waybill_rbf::routes::{Place, Routes};
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::{Datagram, Flow};
use waybill_wire::icmp::{self, Error, Problem};
use waybill_wire::ip::{self, IpView};
use waybill_wire::port::PORT_SLOTS;
use waybill_wire::rbf::{FlowLabel, Layout};
use waybill_wire::time::UnixTime;

use super::sources::check_source;
use crate::context::Context;
use crate::element::{Element, Turn};
use crate::items::{Carrier, ForErrors, Received, Routed};
use crate::queue::Queue;

const PER_SECOND: u32 = 1000;
const BURST: u32 = 100;

enum Disposition {
    Onward,
    Relayed(Vec<u8>),
    ToHost(Vec<u8>),
    Consumed,
}

pub struct Errors {
    /// The limit on the errors that each port's packets may cause.
    caused: Vec<Bucket>,
    brought: Vec<Bucket>,
}

pub struct Outputs<'a> {
    pub onward: &'a mut Queue<Routed>,
    pub translated: &'a mut Queue<Packet>,
}

/// Drops an RBF packet, and sends it to this element if its sender should be told.
#[cold]
pub fn refuse(
    context: &mut Context,
    packet: Packet,
    reason: DropReason,
    problem: Option<Problem>,
    errors: &mut Queue<ForErrors>,
) {
    context.count_drop(&packet, reason);
    match problem {
        Some(problem) => errors.push(ForErrors::Refused(packet, problem)),
        None => context.pool.release(packet),
    }
}

impl Element for Errors {
    const JOB: &'static str = "make, pass on and translate ICMP errors";
    type Input = Queue<ForErrors>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        let allowances = || (0..PORT_SLOTS).map(|_| Bucket::for_events(PER_SECOND, BURST)).collect();
        Self { caused: allowances(), brought: allowances() }
    }

    #[cold]
    fn run(&mut self, Turn { context, state, input, mut outputs }: Turn<'_, Self>) {
        let routes = &state.view.routes;
        for work in input.drain() {
            let error = match work {
                ForErrors::Icmp(error) => Some(error),
                ForErrors::Refused(packet, problem) => {
                    let bytes = self.report(context.now, routes, &packet, problem);
                    context.pool.release(packet);
                    bytes
                        .and_then(|bytes| context.originate(&bytes))
                        .map(|packet| Received { packet, carrier: Carrier::Local })
                }
            };
            error.into_iter().for_each(|error| self.handle_error(context, routes, error, &mut outputs));
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.rbf.is_some()
    }
}

impl Errors {
    /// The error to send about a packet, if one may be sent.
    fn report(&mut self, now: UnixTime, routes: &Routes, packet: &Packet, problem: Problem) -> Option<Vec<u8>> {
        let (inner, destination) =
            (&packet[Layout::parse_start(packet).ok()?.payload()..], IpView(&packet[..]).source());
        let datagram = Datagram::parse(inner).ok()?;
        let is_for_host = !matches!(problem, Problem::Parameter { .. });
        if icmp::quote_of(&datagram, inner).is_some() || is_for_host && datagram.is_later_fragment() {
            return None;
        }
        let source = routes
            .own_address(destination.is_ipv4())
            .filter(|_| self.caused[packet.ingress().index()].take_one(now))?;
        Error { source, destination, problem, quote: packet }.emit()
    }

    fn handle_error(
        &mut self,
        context: &mut Context,
        routes: &RouteCache,
        Received { mut packet, carrier }: Received,
        outputs: &mut Outputs<'_>,
    ) {
        let outcome =
            self.disposition(context, routes, &mut packet, carrier).and_then(
                |(disposition, label)| match &disposition {
                    Disposition::Relayed(bytes) | Disposition::ToHost(bytes) => {
                        context.replace(&mut packet, bytes).map(|()| (disposition, label))
                    }
                    _ => Ok((disposition, label)),
                },
            );
        match outcome {
            Ok((Disposition::Onward | Disposition::Relayed(_), label)) => {
                let place = routes.place_id(IpView(&packet[..]).destination());
                outputs.onward.push(Routed { packet, place, label });
            }
            Ok((Disposition::ToHost(_), _)) => outputs.translated.push(packet),
            Ok((Disposition::Consumed, _)) => context.consume(packet),
            Err(reason) => context.discard(packet, reason),
        }
    }

    fn disposition(
        &mut self,
        context: &Context,
        routes: &RouteCache,
        packet: &mut Packet,
        carrier: Carrier,
    ) -> Result<(Disposition, FlowLabel), DropReason> {
        packet.truncate(ip::checked_len(packet)?);
        let error = Error::parse(packet)?;
        let label =
            Layout::fixed_part(error.quote).ok().and(FlowLabel::peek(error.quote)).ok_or(DropReason::Malformed)?;
        let layout = Layout::parse_start(error.quote).ok();
        let (sender, origin) = (IpView(error.quote).source(), layout.and_then(|layout| layout.origin(error.quote)));
        let whereabouts = layout.and_then(|layout| layout.locator(error.quote)).or(origin);
        // A router's own address need not be routed, so the quoted packet's destination may vouch for the port instead.
        let check = |address| check_source(context, routes, address, packet.ingress(), carrier);
        check(error.source).or_else(|_| check(IpView(error.quote).destination()))?;
        if error.destination != sender && Some(error.destination) != whereabouts {
            return Err(DropReason::Malformed);
        }
        if carrier != Carrier::Local && !self.brought[packet.ingress().index()].take_one(context.now) {
            return Err(DropReason::OverBudget);
        }
        if *routes.find(error.destination) != Place::Own {
            return Ok((Disposition::Onward, label));
        }
        if let Some(destination) = whereabouts.filter(|address| *routes.find(*address) != Place::Own) {
            let relayed = Error { source: error.destination, destination, ..error }.emit();
            return Ok((Disposition::Relayed(relayed.ok_or(DropReason::WrongDestination)?), label));
        }
        let mut book = context.router.tables.book();
        let flow = book
            .flow(label)
            .filter(|flow| origin.is_none_or(|it| it == flow.source))
            .ok_or(DropReason::WrongDestination)?;
        let was_full = layout.is_none_or(|layout| layout.full_form_extra(error.quote) > 0);
        // The routers after the failure have not seen this packet's rules, so the next packet shows them in full.
        book.resend_full_form(label, was_full && matches!(error.problem, Problem::TooBig { .. }));
        let translated = layout.and_then(|layout| translate(&error, layout, flow, routes));
        Ok((translated.map_or(Disposition::Consumed, Disposition::ToHost), label))
    }
}

/// The same error about the packet inside, if the host can do anything about it.
fn translate(error: &Error<'_>, layout: Layout, flow: Flow, routes: &Routes) -> Option<Vec<u8>> {
    let quote = Some(&error.quote[layout.payload()..]).filter(|quote| ip::header_len(quote).is_some())?;
    let problem = match error.problem {
        Problem::Parameter { .. } => return None,
        Problem::TooBig { mtu } => {
            let cached_len = IpView(error.quote).stated_len().checked_sub(layout.full_form_extra(error.quote))?;
            let excess = cached_len.checked_sub(mtu).filter(|excess| *excess > 0)?;
            Problem::TooBig { mtu: IpView(quote).stated_len().checked_sub(excess)? }
        }
        problem => problem,
    };
    // The kernel would ignore an error from one of its own addresses.
    let is_usable = |source: &IpAddr| source.is_ipv4() == flow.source.is_ipv4() && *routes.find(*source) != Place::Own;
    let source = Some(error.source).filter(is_usable).unwrap_or(flow.destination);
    Error { source, destination: flow.source, problem, quote }.emit()
}
