//! One worker's RBF elements, and the order in which a packet goes through them.

mod admit;
mod attach;
mod errors;
mod execute;
mod filter;
mod forward;
mod strip;

use arrayvec::ArrayVec;

use self::admit::Admit;
pub use self::admit::parking_limit;
use self::errors::Errors;
use self::execute::{Execute, Outcome};
pub use self::forward::MAX_AWAITING_NEIGHBORS;
use self::forward::{Forward, Refusal};
use super::context::Context;
use super::elements::invoke::{Invoke, Waiting};
use super::elements::output::Output;
use super::signatures::SignatureClient;
use super::tables::View;
use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::rbf::RbfConfig;
use crate::config::router::RouterConfig;
use crate::functions::Outbox;
use crate::io::Packets;
use crate::io::frames::Packet;
use crate::rbf::envelope::Carried;
use crate::telemetry::element::Element;
use crate::wire::icmp::Problem;
use crate::wire::ip::{self, IpView};
use crate::wire::rbf::{self, Layout};

/// How a packet reached this router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    Link,
    /// An ICING path, whose first realm has been checked to own the source.
    Icing,
    /// This router's gateway or one of its functions made it.
    Local,
}

/// A well-formed RBF packet, without Ethernet header or padding.
pub struct Arrival {
    packet: Packet,
    layout: Layout,
    needs_signatures: bool,
}

/// A packet whose rules may be run.
pub struct Admitted {
    pub packet: Packet,
    pub layout: Layout,
    pub rules: Carried,
    /// What is wrong with its return rule, which matters only where it is delivered.
    return_fault: Option<DropReason>,
    invocations: u8,
}

/// Where packets go from here.
pub struct Exits<'a> {
    pub output: &'a mut Output,
    pub invoke: &'a mut Invoke,
    /// For the wrap element.
    pub to_icing: &'a mut Vec<Packet>,
}

pub struct Rules {
    view: View,
    admit: Admit,
    execute: Execute,
    forward: Forward,
    errors: Errors,
    /// Those that did not come straight from a port, in order.
    backlog: Vec<Arrival>,
}

impl Rules {
    pub fn new(config: &RbfConfig, signatures: SignatureClient) -> Self {
        Self {
            view: View::default(),
            admit: Admit::new(config, signatures),
            execute: Execute::new(&[]),
            forward: Forward::default(),
            errors: Errors::new(),
            backlog: Vec::new(),
        }
    }

    /// Call it after [`Self::new`] too.
    pub fn reconfigure(&mut self, config: &RouterConfig) {
        self.execute = Execute::new(&config.functions);
        config.rbf.iter().for_each(|rbf| self.admit.reconfigure(rbf, config.port_count()));
    }

    pub const fn has_parked(&self) -> bool {
        self.admit.has_parked()
    }

    pub fn awaits_neighbors(&self) -> bool {
        self.forward.is_waiting()
    }

    /// Takes up new tables, and the packets that were waiting for them or for signatures. Gives their number.
    #[inline]
    pub fn resume(&mut self, context: &mut Context, exits: &mut Exits<'_>) -> usize {
        let has_news = context.router.tables.refresh(&mut self.view);
        if has_news {
            self.forward.forget_neighbors();
            self.admit.trust(&self.view.certifiers);
        }
        if self.forward.is_waiting() {
            for refusal in self.forward.retry(context, &self.view, has_news, exits) {
                self.refuse(context, Element::Forward, refusal, exits);
            }
        }
        if self.admit.has_parked() {
            self.admit.resume(context, &mut self.backlog);
        }
        self.run_backlog(context, exits)
    }

    /// Takes IP packets that are RBF, or ICMP errors that quote one.
    #[inline]
    pub fn receive(&mut self, context: &mut Context, packets: &mut Packets, carrier: Carrier, exits: &mut Exits<'_>) {
        context.enter(Element::Filter, packets.len());
        filter::prefetch_routes(&self.view.routes, packets);
        let mut arrivals = ArrayVec::new();
        for mut packet in packets.drain(..) {
            if ip::header_len(&packet).is_some() && IpView(&packet[..]).protocol() != rbf::PROTOCOL {
                self.receive_error(context, packet, carrier, exits);
                continue;
            }
            match filter::check(context, &self.view.routes, &mut packet, carrier) {
                Ok((layout, needs_signatures)) => arrivals.push(Arrival { packet, layout, needs_signatures }),
                Err(reason) => context.discard(Element::Filter, packet, reason),
            }
        }
        self.run(context, &mut arrivals, exits);
    }

    /// Takes from the host's packets those for which a rule is known, and leaves those for ICING alone.
    pub fn attach(&mut self, context: &mut Context, packets: &mut Packets, exits: &mut Exits<'_>) {
        attach::run(context, &self.view.routes, packets, &mut self.backlog);
        self.run_backlog(context, exits);
    }

    /// Takes packets that a function or the daemon has made.
    pub fn originate(&mut self, context: &mut Context, outbox: &Outbox, exits: &mut Exits<'_>) {
        for chunk in outbox.chunks(BATCH) {
            let mut packets = chunk.iter().filter_map(|bytes| context.originate(Element::Filter, bytes)).collect();
            self.receive(context, &mut packets, Carrier::Local, exits);
            exits.output.flush(context);
        }
    }

    fn run_backlog(&mut self, context: &mut Context, exits: &mut Exits<'_>) -> usize {
        let count = self.backlog.len();
        while !self.backlog.is_empty() {
            let mut arrivals = self.backlog.drain(..self.backlog.len().min(BATCH)).collect();
            self.run(context, &mut arrivals, exits);
            exits.output.flush(context);
        }
        count
    }

    #[inline]
    fn run(&mut self, context: &mut Context, arrivals: &mut ArrayVec<Arrival, BATCH>, exits: &mut Exits<'_>) {
        let (mut admitted, mut refusals) = (ArrayVec::new(), ArrayVec::new());
        self.admit.run(context, arrivals, &mut admitted, &mut refusals);
        refusals.drain(..).for_each(|refusal| self.refuse(context, Element::Admit, refusal, exits));
        self.execute.congested = exits.output.fullness();
        admitted.drain(..).for_each(|item| self.steer(context, item, exits));
    }

    /// Takes a packet that a function has passed.
    pub fn take_back(&mut self, context: &mut Context, item: Admitted, delivers: bool, exits: &mut Exits<'_>) {
        if delivers {
            strip::run(context, &self.view.routes, item, exits.output)
        } else {
            self.steer(context, item, exits)
        }
    }

    /// Runs a packet's rule, and does what it says.
    #[inline(always)]
    fn steer(&mut self, context: &mut Context, mut item: Admitted, exits: &mut Exits<'_>) {
        context.enter(Element::Execute, 1);
        match self.execute.run(context, &self.view, &mut item) {
            Ok(Outcome::Forward(place)) => {
                let label = item.layout.label(&item.packet);
                if let Err(refusal) = self.forward.run(context, &self.view, item.packet, (place, label), exits) {
                    self.refuse(context, Element::Forward, refusal, exits);
                }
            }
            Ok(Outcome::Deliver) => strip::run(context, &self.view.routes, item, exits.output),
            Ok(Outcome::Invoke { function, arrived_from, router_address }) => {
                let invoker = item.rules.in_force().terms.id.owner.0;
                exits.invoke.submit(context, function, invoker, Waiting::Rbf { item, arrived_from, router_address });
            }
            Err(reason) => context.discard(Element::Execute, item.packet, reason),
        }
    }

    /// Drops a packet, and tells its sender where that is due.
    #[cold]
    fn refuse(&mut self, context: &mut Context, element: Element, refusal: Refusal, exits: &mut Exits<'_>) {
        let Refusal { packet, reason, problem } = refusal;
        let report = |problem: Problem| self.errors.report(context.now, &self.view.routes, &packet, problem);
        let error = problem.and_then(report);
        context.discard(element, packet, reason);
        if let Some(error) = error.and_then(|bytes| context.originate(Element::Errors, &bytes)) {
            self.receive_error(context, error, Carrier::Local, exits);
        }
    }

    #[cold]
    fn receive_error(&mut self, context: &mut Context, packet: Packet, carrier: Carrier, exits: &mut Exits<'_>) {
        if let Some((packet, label)) = self.errors.run(context, &self.view.routes, packet, carrier, exits.output) {
            let place = self.view.routes.find(IpView(&packet[..]).destination());
            if let Err(Refusal { packet, reason, .. }) =
                self.forward.run(context, &self.view, packet, (place, label), exits)
            {
                context.discard(Element::Forward, packet, reason);
            }
        }
    }
}

/// Whether a router still has to count this hop.
fn is_in_transit(packet: &Packet) -> bool {
    packet.ingress() != PortId::LOCAL
}
