//! Hello: asks each neighbour for its address, answers its questions, and notices its silence. Worker 0 alone does this.
//!
//! Good hellos are not traffic, and count as neither received nor forwarded. Drops: `malformed`, `bad_hello`.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::{info, warn};
use waybill_config::port::PortConfig;
use waybill_icing::discovery::{HelloFrame, HelloOutcome, HelloProtocol};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::port::{PortId, PortSet};

use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn};
use crate::expiry_log::{NOTABLE_SKEW_SECONDS, describe_offset};
use crate::port_queues::PortQueues;
use crate::queue::Queue;

pub struct Hello {
    neighbors: BTreeMap<PortId, (HelloProtocol, PortConfig)>,
    /// The ports whose bad hellos the log has mentioned. It does so once for each.
    has_logged_bad_hello: PortSet,
}

pub struct Outputs<'a> {
    pub hellos: &'a mut PortQueues,
}

impl Element for Hello {
    const JOB: &'static str = "learn the MAC addresses of neighbours";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self { neighbors: BTreeMap::new(), has_logged_bad_hello: PortSet::EMPTY }
    }

    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        for frame in input.drain() {
            let port = frame.ingress();
            match self.handle_hello(context, &frame, outputs.hellos) {
                Ok(()) => context.pool.release(frame),
                Err(reason) => {
                    if reason == DropReason::BadHello && !self.has_logged_bad_hello.contains(port) {
                        self.has_logged_bad_hello = self.has_logged_bad_hello | PortSet::only(port);
                        let name = context.router.port_name(port);
                        warn!(port = %name, "port {name:?}: a hello came that its neighbour did not write; check `neighbor` at both ends of the link"
                        );
                    }
                    context.count_arrival(&frame);
                    context.discard(frame, reason);
                }
            }
        }
    }

    fn handle(&mut self, event: &Event, Turn { context, .. }: Turn<'_, Self>) {
        match *event {
            Event::Configuration => self.reconfigure(context),
            Event::Link(port) => {
                if let Some((discovery, _)) = self.neighbors.get_mut(&port) {
                    discovery.restart(context.link(port).mac);
                    publish(context, port, Some(discovery));
                }
            }
            _ => {}
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, outputs, .. }: Turn<'_, Self>) -> Polled {
        for (&port, (discovery, _)) in &mut self.neighbors {
            if sends_hellos(context, port)
                && let Some(hello) = discovery.poll(context.now)
            {
                publish(context, port, Some(discovery));
                send(context, outputs.hellos, port, Mac::BROADCAST, &hello);
            }
        }
        Polled::NOTHING
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        let asking = self.neighbors.iter().filter(|(port, _)| sends_hellos(context, **port));
        asking.map(|(_, (discovery, _))| discovery.due_in(context.now)).min()
    }
}

#[inline]
fn sends_hellos(context: &Context, port: PortId) -> bool {
    context.link(port).is_up && !context.link(port).is_simulated
}

impl Hello {
    /// A neighbour that keeps its link and one of its identities is still known.
    fn reconfigure(&mut self, context: &Context) {
        if context.worker != 0 {
            return;
        }
        let mut old = std::mem::take(&mut self.neighbors);
        for (port @ &PortConfig { id, silence, .. }, keys) in context.router.link_keys() {
            let is_same = |was: &PortConfig| {
                was.medium == port.medium && was.neighbor.iter().any(|it| port.neighbor.contains(it))
            };
            let known = old.remove(&id).filter(|(_, was)| is_same(was));
            let mut discovery = known.map(|(discovery, _)| discovery).unwrap_or_else(|| {
                let mut discovery =
                    HelloProtocol::new(Vec::new(), silence, u128::from_ne_bytes((context.environment.random)()));
                discovery.restart(context.link(id).mac);
                context.router.set_clock_offset(id, None);
                discovery
            });
            discovery.reconfigure(keys.to_vec(), silence);
            publish(context, id, Some(&discovery));
            self.neighbors.insert(id, (discovery, port.clone()));
        }
        old.into_keys().for_each(|id| publish(context, id, None));
        self.has_logged_bad_hello = PortSet::EMPTY;
    }

    fn handle_hello(
        &mut self,
        context: &mut Context,
        frame: &Packet,
        output: &mut PortQueues,
    ) -> Result<(), DropReason> {
        let (port, source) = (frame.ingress(), ethernet::source(frame).ok_or(DropReason::Malformed)?);
        let (discovery, _) = self.neighbors.get_mut(&port).ok_or(DropReason::Malformed)?;
        let unknown_sender = context.ports.get_mut(port).and_then(|it| it.unknown_sender(source));
        let is_stranger = unknown_sender.is_some();
        let HelloOutcome { answer, fresh_offset } =
            discovery.receive(&frame[ethernet::HEADER_LEN..], unknown_sender, context.now)?;
        if let Some(millis) = fresh_offset {
            if let Some(address) =
                context.ports.get_mut(port).filter(|_| is_stranger).and_then(|it| it.set_peer(source))
            {
                info!(port = %context.router.port_name(port), "port {:?}: the neighbour is at {address}", context.router.port_name(port));
            }
            note_offset(context, port, millis / 1000);
        }
        publish(context, port, Some(discovery));
        let way_back = if is_stranger { source } else { Mac::BROADCAST };
        if let Some(answer) = answer.filter(|_| !context.link(port).is_simulated) {
            send(context, output, port, way_back, &answer);
        }
        Ok(())
    }
}

fn note_offset(context: &Context, port: PortId, seconds: i64) {
    let (router, is_skewed) = (&context.router, |seconds: i64| seconds.abs() > NOTABLE_SKEW_SECONDS);
    let known = router.clock_offset(port);
    if is_skewed(seconds) && !known.is_some_and(is_skewed) {
        warn!(port = %router.port_name(port), "port {:?}: clock skew: the neighbour's clock is {}", router.port_name(port), describe_offset(seconds));
    }
    if known != Some(seconds) {
        router.set_clock_offset(port, Some(seconds));
    }
}

fn publish(context: &Context, port: PortId, discovery: Option<&HelloProtocol>) {
    let (router, mac) = (&context.router, discovery.and_then(HelloProtocol::neighbor_mac));
    if mac.unwrap_or(Mac::BROADCAST) != router.neighbor_mac(port) {
        router.set_neighbor_mac(port, mac.unwrap_or(Mac::BROADCAST));
    }
    // A UDP port that only listens has no address to send to until its peer has sent a hello.
    let awaits_caller =
        !context.link(port).is_simulated && router.config.port(port).is_some_and(PortConfig::learns_peer);
    let is_unplaced = awaits_caller && discovery.is_some_and(|it| !it.has_answered());
    let is_silent = is_unplaced || discovery.is_some_and(HelloProtocol::is_silent);
    let is_unheard = is_unplaced || discovery.is_some_and(HelloProtocol::is_unheard);
    let (was_silent, was_unheard) = (router.silent.get().contains(port), router.unheard.get().contains(port));
    if (is_silent, is_unheard) != (was_silent, was_unheard) {
        router.silent.set(port, is_silent);
        router.unheard.set(port, is_unheard);
        let name = router.port_name(port);
        match mac {
            _ if is_unplaced => {}
            _ if is_unheard => {
                warn!(port = %name, "port {name:?}: the neighbour has not answered; check that it runs, the way to it, and `neighbor` at both ends"
                )
            }
            _ if is_silent => warn!(port = %name, "port {name:?}: the neighbour has fallen silent"),
            Some(_) => {
                info!(port = %name, "port {name:?}: the neighbour answers{}", if was_unheard { "" } else { " again" })
            }
            None => {}
        }
    }
}

fn send(context: &mut Context, output: &mut PortQueues, port: PortId, mac: Mac, hello: &HelloFrame) {
    if let Some(packet) = context.pool.copy_of(hello) {
        output.send_uncounted(context, port, mac, packet);
    }
}
