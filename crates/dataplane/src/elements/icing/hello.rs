//! Hello: asks each neighbour for its address, answers its questions, and notices its silence. On a UDP link it also
//! follows the neighbour when it moves, and probes the MTU. Worker 0 alone does this.
//!
//! Good hellos are not traffic, and count as neither received nor forwarded. Drops: `malformed`, `bad_hello`, `replay`.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::time::Duration;

use tracing::{info, warn};
use waybill_config::port::PortConfig;
use waybill_icing::discovery::{HelloFrame, HelloOutcome, HelloProtocol, Source};
use waybill_icing::mtu_discovery::{MtuDiscovery, Round};
use waybill_linux::frames::Packet;
use waybill_linux::udp::{Peer, PeerAddress};
use waybill_wire::BATCH;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::link::{HELLO_LEN, SenderHint, UDP_HELLO_LEN};
use waybill_wire::port::PortId;
use waybill_wire::time::UnixTime;

use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn};
use crate::expiry_log::{NOTABLE_SKEW_SECONDS, describe_offset};
use crate::port_queues::PortQueues;
use crate::queue::Queue;

/// How often a link's MTU is checked, unless `silence_ms` asks for a quieter link.
const MTU_INTERVAL: Duration = Duration::from_secs(5);

struct Neighbor {
    port: PortConfig,
    protocol: HelloProtocol,
    /// Only on a UDP link.
    mtu: Option<MtuDiscovery>,
    is_up: bool,
    /// Its entry among the timers.
    due: Option<UnixTime>,
    has_logged_bad_hello: bool,
}

pub struct Hello {
    neighbors: BTreeMap<PortId, Neighbor>,
    timers: BTreeSet<(UnixTime, PortId)>,
    /// The first timer's time, and when that was noted.
    next: Option<(UnixTime, UnixTime)>,
}

pub struct Outputs<'a> {
    pub hellos: &'a mut PortQueues,
}

impl Element for Hello {
    const JOB: &'static str = "learn the MAC addresses of neighbours";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self { neighbors: BTreeMap::new(), timers: BTreeSet::new(), next: None }
    }

    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        for mut frame in input.drain() {
            let port = frame.ingress();
            let neighbor = self.neighbors.get_mut(&port).ok_or(DropReason::Malformed);
            match neighbor.and_then(|it| it.handle_hello(context, &mut frame, outputs.hellos)) {
                Ok(()) => context.pool.release(frame),
                Err(reason) => {
                    context.count_arrival(&frame);
                    context.discard(frame, reason);
                }
            }
            self.set_timer(context, port);
        }
    }

    fn handle(&mut self, event: &Event, Turn { context, .. }: Turn<'_, Self>) {
        match *event {
            Event::Configuration => self.reconfigure(context),
            Event::Link(port) => {
                self.neighbors.get_mut(&port).into_iter().for_each(|neighbor| neighbor.handle_link(context));
                self.set_timer(context, port);
            }
            _ => {}
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, outputs, .. }: Turn<'_, Self>) -> Polled {
        if self.next.is_some_and(|(due, noted)| !(noted..due).contains(&context.now)) {
            self.poll_neighbors(context, outputs.hellos);
        }
        Polled::NOTHING
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        self.next.map(|(due, _)| context.now.until(due))
    }
}

impl Hello {
    /// A neighbour that keeps its link and one of its identities is still known.
    fn reconfigure(&mut self, context: &Context) {
        if context.worker != 0 {
            return;
        }
        let (mut old, seed) =
            (std::mem::take(&mut self.neighbors), || u128::from_ne_bytes((context.environment.random)()));
        (self.timers, self.next) = (BTreeSet::new(), None);
        for (port @ &PortConfig { id, silence, .. }, keys) in context.router.link_keys() {
            let is_same = |was: &PortConfig| {
                was.medium == port.medium && was.neighbor.iter().any(|it| port.neighbor.contains(it))
            };
            let known = old.remove(&id).filter(|it| is_same(&it.port));
            let (protocol, mtu) = known.map(|it| (it.protocol, it.mtu.filter(|_| it.port.mtu == port.mtu))).unzip();
            let mut protocol = protocol.unwrap_or_else(|| {
                let mut protocol = HelloProtocol::new(Vec::new(), silence, seed());
                protocol.restart(context.link(id).mac);
                context.router.set_clock_offset(id, None);
                protocol
            });
            protocol.reconfigure(keys.to_vec(), silence);
            let max_mtu = port.mtu.filter(|mtu| port.interface().is_none() && *mtu >= UDP_HELLO_LEN);
            let interval = MTU_INTERVAL.max(2 * silence);
            let mtu = mtu.flatten().or_else(|| Some(MtuDiscovery::new(max_mtu?, interval, seed())));
            let is_up = context.link(id).is_up;
            let neighbor =
                Neighbor { port: port.clone(), protocol, mtu, is_up, due: None, has_logged_bad_hello: false };
            neighbor.publish(context);
            self.neighbors.insert(id, neighbor);
            self.set_timer(context, id);
        }
        for id in old.into_keys() {
            context.router.set_neighbor_mac(id, Mac::BROADCAST);
            context.router.silent.set(id, false);
            context.router.unheard.set(id, false);
        }
    }

    fn set_timer(&mut self, context: &Context, port: PortId) {
        let Some(neighbor) = self.neighbors.get_mut(&port) else { return };
        neighbor.due.take().map(|due| self.timers.remove(&(due, port)));
        neighbor.due = neighbor.due_in(context).map(|wait| context.now + wait);
        self.timers.extend(neighbor.due.map(|due| (due, port)));
        let noted = self.next.map_or(context.now, |(_, noted)| noted.max(context.now));
        self.next = self.timers.first().map(|(due, _)| (*due, noted));
    }

    #[cold]
    fn poll_neighbors(&mut self, context: &mut Context, output: &mut PortQueues) {
        let is_clock_set_back = self.next.take().is_some_and(|(_, noted)| context.now < noted);
        let due = self.timers.iter().take_while(|(due, _)| is_clock_set_back || *due <= context.now);
        let ports: Vec<_> =
            due.take(if is_clock_set_back { usize::MAX } else { BATCH }).map(|(_, port)| *port).collect();
        for port in ports {
            self.neighbors.get_mut(&port).into_iter().for_each(|neighbor| neighbor.poll(context, output));
            self.set_timer(context, port);
        }
    }
}

/// The number that stands for an address in the protocol.
fn number_of(context: &Context, address: SocketAddr) -> u64 {
    context.router.flow_hasher.hash_one(address)
}

impl Neighbor {
    fn peer<'a>(&self, context: &'a Context) -> Option<&'a Peer> {
        context.ports.peer(self.port.id).map(|peer| &**peer)
    }

    fn due_in(&self, context: &Context) -> Option<Duration> {
        let (link, now) = (context.link(self.port.id), context.now);
        let probes = self.mtu.as_ref().filter(|_| self.protocol.neighbor_mac().is_some()).map(|mtu| mtu.due_in(now));
        (link.is_up && !link.is_simulated).then(|| self.protocol.due_in(now).min(probes.unwrap_or(Duration::MAX)))
    }

    /// If only the link's MTU or its peer's addresses have changed, the neighbour is still known.
    fn handle_link(&mut self, context: &Context) {
        let link = context.link(self.port.id);
        if std::mem::replace(&mut self.is_up, link.is_up) != link.is_up || self.protocol.own_mac() != link.mac {
            self.protocol.restart(link.mac);
        }
        self.protocol.challenge_now();
        self.publish(context);
    }

    fn poll(&mut self, context: &mut Context, output: &mut PortQueues) {
        let (now, current) = (context.now, self.peer(context).and_then(Peer::address));
        if let Some(hello) = self.protocol.poll(now) {
            if current.is_none() && self.peer(context).is_some() {
                self.protocol.discount_challenges();
            }
            self.publish(context);
            self.send(context, output, &hello, UDP_HELLO_LEN, current);
            let others = self.peer(context).filter(|_| self.protocol.is_failing()).map(Peer::configured);
            // This router may be the one that has moved, so the current address is also tried from the kernel's choice.
            let unpinned = current.filter(|it| it.local.is_some() && others.as_ref().is_some_and(|it| !it.is_empty()));
            unpinned
                .into_iter()
                .for_each(|it| self.send(context, output, &hello, UDP_HELLO_LEN, Some(it.address.into())));
            for other in others.into_iter().flatten().filter(|other| current.is_none_or(|it| it.address != *other)) {
                let hello = self.protocol.challenge_for(number_of(context, other), now);
                self.send(context, output, &hello, UDP_HELLO_LEN, Some(other.into()));
            }
        }
        let mtu = self.mtu.as_mut().filter(|_| self.protocol.neighbor_mac().is_some());
        if let Some(Round { probe_len, probe, short }) = mtu.and_then(|mtu| mtu.poll(now)) {
            self.send(context, output, &self.protocol.probe(probe, now), probe_len, current);
            self.send(context, output, &self.protocol.probe(short, now), UDP_HELLO_LEN, current);
        }
    }

    fn handle_hello(
        &mut self,
        context: &mut Context,
        frame: &mut Packet,
        output: &mut PortQueues,
    ) -> Result<(), DropReason> {
        let (peer, name) = (self.peer(context), &self.port.name);
        let ends = peer.map(|_| PeerAddress::attached_to(frame).ok_or(DropReason::Malformed)).transpose()?;
        let (hello, current) = (&frame[ethernet::HEADER_LEN..], peer.and_then(Peer::address).map(|it| it.address));
        let source = match peer.zip(ends).filter(|(_, ends)| Some(ends.address) != current) {
            None => Source::Current,
            Some((peer, ends)) if peer.is_known(ends.address) => Source::Known(number_of(context, ends.address)),
            Some((_, ends)) => Source::New(number_of(context, ends.address)),
        };
        let outcome = self.protocol.receive(hello, source, context.now);
        if outcome == Err(DropReason::BadHello) && !std::mem::replace(&mut self.has_logged_bad_hello, true) {
            warn!(port = %name, "port {name:?}: a hello came that its neighbour did not write; check `neighbor` at both ends of the link");
        }
        let HelloOutcome { answer, fresh_offset, echo } = outcome?;
        fresh_offset.into_iter().for_each(|millis| note_offset(context, self.port.id, millis / 1000));
        if let Some((peer, ends)) = peer.zip(ends).filter(|_| fresh_offset.is_some()) {
            // The hint and ECN came with the same release.
            peer.adopt(ends, SenderHint::in_hello(hello).is_some());
            if source != Source::Current {
                let former = current.map(|address| format!(", and no longer at {address}")).unwrap_or_default();
                info!(port = %name, "port {name:?}: the neighbour is at {}{former}", ends.address);
                self.mtu.iter_mut().for_each(MtuDiscovery::restart);
            }
        }
        if let Some((mtu, (peer, echo))) = self.mtu.as_mut().zip(peer.zip(echo)) {
            mtu.handle_echo(echo);
            peer.set_probed_mtu(mtu.limit());
        }
        self.publish(context);
        if let Some(answer) = answer.filter(|_| !context.link(self.port.id).is_simulated) {
            self.send(context, output, &answer, UDP_HELLO_LEN, ends);
        }
        Ok(())
    }

    /// On a UDP link, the hello is padded to `len` bytes, and needs an address.
    fn send(
        &self,
        context: &mut Context,
        output: &mut PortQueues,
        hello: &HelloFrame,
        len: usize,
        to: Option<PeerAddress>,
    ) {
        let (port, is_udp) = (self.port.id, self.peer(context).is_some());
        let len = if is_udp { len } else { HELLO_LEN };
        let Some(mut frame) = context.pool.allocate(ethernet::HEADER_LEN + len) else { return };
        let header = ethernet::header(Mac::BROADCAST, context.link(port).mac, ethernet::ICING);
        frame.fill(0);
        frame.iter_mut().zip(header.iter().chain(hello)).for_each(|(to, from)| *to = *from);
        if is_udp && to.and_then(|to| to.attach(&mut frame)).is_none() {
            return context.pool.release(frame);
        }
        output.send_frame(context, port, frame);
    }

    fn publish(&self, context: &Context) {
        let (router, PortConfig { id: port, name, .. }, protocol) = (&context.router, &self.port, &self.protocol);
        let (port, mac) = (*port, protocol.neighbor_mac());
        if mac.unwrap_or(Mac::BROADCAST) != router.neighbor_mac(port) {
            router.set_neighbor_mac(port, mac.unwrap_or(Mac::BROADCAST));
        }
        // A UDP port has no address to send to until its peer has sent a hello, or its peer's name has been found.
        let is_unplaced = self.peer(context).is_some_and(|peer| peer.address().is_none());
        let (is_silent, is_unheard) = (is_unplaced || protocol.is_silent(), is_unplaced || protocol.is_unheard());
        let (was_silent, was_unheard) = (router.silent.contains(port), router.unheard.contains(port));
        if (is_silent, is_unheard) != (was_silent, was_unheard) {
            router.silent.set(port, is_silent);
            router.unheard.set(port, is_unheard);
            match mac {
                _ if is_unplaced => {}
                _ if is_unheard => {
                    warn!(port = %name, "port {name:?}: the neighbour has not answered; check that it runs, the way to it, and `neighbor` at both ends");
                }
                _ if is_silent => warn!(port = %name, "port {name:?}: the neighbour has fallen silent"),
                Some(_) => {
                    info!(port = %name, "port {name:?}: the neighbour answers{}", if was_unheard { "" } else { " again" });
                }
                None => {}
            }
        }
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
