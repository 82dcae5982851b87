//! Guests and Police: take the guests' frames, and police every packet that comes from a guest or goes to one.
//!
//! A guest belongs to one worker, in both directions. Between two guests of one host, messages go as they do between hosts.
//!
//! Drops: `malformed`, `other_protocol`, `spoofed_source`, `no_route`, `bad_control`, `blocked`, `blocked_at_source`,
//! `unknown_source`, `flows_full`, `rate_limit`, `stray_fragment`, `over_budget`, `too_big`, `no_neighbor`, `handover_full`.

pub mod roster;
mod station;
mod timers;

use std::sync::Arc;

use pnet_packet::ethernet::EtherTypes;

use self::roster::Roster;
use self::station::Station;
use super::context::Context;
use super::elements::output::Output;
use super::elements::steer::Steer;
use crate::base::BATCH;
use crate::base::allowance::Allowance;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::base::time::UnixTime;
use crate::io::Packets;
use crate::io::frames::Packet;
use crate::io::guests::{GuestId, MAX_GUESTS};
use crate::police::seal::Refusal;
use crate::police::warden::{Errand, Fate, FlowReport, PeerReport, Way};
use crate::telemetry::element::Element;
use crate::wire::flow::Datagram;
use crate::wire::icmp::{self, Problem};
use crate::wire::neighbor::Discovery;
use crate::wire::{ethernet, ip, police};

pub struct Guests {
    /// Those of this worker.
    stations: Box<[Option<Box<Station>>; MAX_GUESTS]>,
    yard: Yard,
    /// For packets to the other workers' guests.
    pub steer: Steer,
    last_tick: UnixTime,
    /// Whether there is anything to do at the next tick.
    is_awake: bool,
}

/// What all stations share.
struct Yard {
    /// Packets that are to take one of the gateway's routes.
    to_gateway: Vec<Packet>,
    /// When the first packet that waits for a rate may go.
    next_release: Option<UnixTime>,
    icmp_errors: Allowance,
}

impl Guests {
    pub fn new(steer: Steer) -> Self {
        let yard = Yard { to_gateway: Vec::new(), next_release: None, icmp_errors: Allowance::new(1000, 100) };
        Self { stations: Box::new([const { None }; _]), yard, steer, last_tick: UnixTime::default(), is_awake: false }
    }

    pub const fn for_gateway(&mut self) -> &mut Vec<Packet> {
        &mut self.yard.to_gateway
    }

    pub fn set_roster(&mut self, context: &mut Context, roster: Arc<Roster>, output: &mut Output) {
        let own: Vec<_> = roster
            .guests
            .iter()
            .filter(|it| it.id.owner(context.router.wakers.len()) == context.worker)
            .cloned()
            .collect();
        context.roster = roster;
        let has_left =
            |station: &mut Box<Station>| own.iter().all(|guest| !Arc::ptr_eq(&guest.desk, &station.guest.desk));
        for mut station in self.stations.iter_mut().filter_map(|station| station.take_if(has_left)) {
            station.warden.close(context.now);
            for errand in std::mem::take(&mut station.warden.errands) {
                if let Errand::Retry(_, bytes) | Errand::Drop(bytes, _) | Errand::Release(bytes) = errand {
                    station.discard_copy(context, Element::Police, &bytes, DropReason::NoRoute);
                }
            }
            station.give_up_on_mac(context);
            station.publish();
        }
        for guest in own {
            match &mut self.stations[guest.id.index()] {
                Some(station) => {
                    station.amend(guest, context.now);
                    self.yard.run_errands(context, station, output);
                }
                empty => *empty = Some(Box::new(Station::new(guest, context.now))),
            }
        }
        self.is_awake = true;
    }

    pub fn details(&self, guest: GuestId, most: usize, now: UnixTime) -> (Vec<FlowReport>, Vec<PeerReport>) {
        self.stations[guest.index()].as_ref().map(|station| station.warden.details(most, now)).unwrap_or_default()
    }

    /// Takes frames as the guests' port gives them.
    pub fn take_frames(&mut self, context: &mut Context, frames: &mut Packets, output: &mut Output) {
        let bytes: usize = frames.iter().map(|frame| frame.len().saturating_sub(ethernet::HEADER_LEN)).sum();
        context.count_received(PortId::GUESTS, frames.len(), bytes);
        context.enter(Element::Guests, frames.len());
        self.is_awake = true;
        for mut frame in frames.drain(..) {
            context.recorder.iter_mut().for_each(|recorder| recorder.arrive(context.now, &frame));
            let Some((mac, station)) = ethernet::source(&frame)
                .and_then(|mac| Some((mac, self.stations[usize::from(frame[5])].as_deref_mut()?)))
            else {
                context.discard(Element::Guests, frame, DropReason::Malformed);
                continue;
            };
            station.learn_mac(context, mac, output);
            if let Some(discovery) = Discovery::parse(&frame) {
                context.consume(frame);
                station.discover(context, (discovery, mac), output);
                continue;
            }
            let kind = ethernet::ether_type(&frame);
            frame.advance(ethernet::HEADER_LEN);
            match kind {
                Some(kind @ (EtherTypes::Ipv4 | EtherTypes::Ipv6)) if kind == ethernet::ether_type_of_ip(&frame) => {
                    self.yard.send(context, station, frame, output);
                }
                _ => station.discard(context, Element::Guests, frame, DropReason::OtherProtocol),
            }
        }
    }

    /// Takes IP packets for guests, and hands those of other workers' to them.
    pub fn take_packets(&mut self, context: &mut Context, packets: &mut Packets, output: &mut Output) {
        let mut to_wake = 0;
        self.is_awake = true;
        for mut packet in packets.drain(..) {
            let found = parse(&mut packet)
                .and_then(|it| Ok((it, context.roster.find(it.flow.destination).ok_or(DropReason::NoRoute)?)));
            let (datagram, (guest, place)) = match found {
                Ok(found) => found,
                Err(reason) => {
                    context.discard(Element::Guests, packet, reason);
                    continue;
                }
            };
            if let Some(station) = self.stations[guest.index()].as_deref_mut() {
                self.yard.receive(context, station, (place, &datagram), packet, output);
            } else if let Err(packet) =
                self.steer.hand_to(guest.owner(context.router.wakers.len()), packet, &mut to_wake)
            {
                context.discard(Element::Guests, packet, DropReason::HandoverFull);
            }
        }
        Steer::wake(context, to_wake);
    }
}

/// Checks an IP packet as a router does, and cuts off its padding.
#[inline(always)]
fn parse(packet: &mut Packet) -> Result<Datagram, DropReason> {
    packet.truncate(ip::checked_len(packet)?);
    Ok(Datagram::parse(packet)?)
}

impl Yard {
    #[inline(always)]
    fn send(&mut self, context: &mut Context, station: &mut Station, mut packet: Packet, output: &mut Output) {
        let checked = parse(&mut packet).and_then(|datagram| match station.place_of(datagram.flow.source) {
            _ if datagram.flow.protocol == police::PROTOCOL => Err(DropReason::BadControl),
            _ if !ip::is_routable(datagram.flow.destination) => Err(DropReason::OtherProtocol),
            place => Ok((place.ok_or(DropReason::SpoofedSource)?, datagram)),
        });
        let (place, datagram) = match checked {
            Ok(checked) => checked,
            Err(reason) => return station.discard(context, Element::Guests, packet, reason),
        };
        if let Some(packet) = self.police(context, station, (Way::Out, place, &datagram), packet, output) {
            station.report.sent += 1;
            self.route(context, packet, output);
        }
    }

    #[inline(always)]
    fn receive(
        &mut self,
        context: &mut Context,
        station: &mut Station,
        (place, datagram): (u8, &Datagram),
        packet: Packet,
        output: &mut Output,
    ) {
        if packet.ingress() != PortId::GUESTS && context.roster.find(datagram.flow.source).is_some() {
            return station.discard(context, Element::Guests, packet, DropReason::SpoofedSource);
        }
        if datagram.flow.protocol == police::PROTOCOL {
            return self.hear(context, station, (place, datagram), packet, output);
        }
        let Some(packet) = self.police(context, station, (Way::In, place, datagram), packet, output) else { return };
        match station.guest.link {
            Some((_, mtu)) if packet.len() > mtu => {
                self.refuse_as_too_big(context, station, (datagram, mtu), packet, output)
            }
            _ => station.deliver(context, packet, output),
        }
    }

    /// Gives the packet back if it may go on.
    #[inline(always)]
    fn police(
        &mut self,
        context: &mut Context,
        station: &mut Station,
        (way, place, datagram): (Way, u8, &Datagram),
        packet: Packet,
        output: &mut Output,
    ) -> Option<Packet> {
        if context.roster.is_unpoliced {
            return Some(packet);
        }
        context.enter(Element::Police, 1);
        let fate = station.warden.judge(way, place, datagram, &packet, context.now);
        if !station.warden.errands.is_empty() {
            self.run_errands(context, station, output);
        }
        match fate {
            Fate::Passes => return Some(packet),
            Fate::Waits => {
                self.next_release = self.next_release.or((way == Way::Out).then_some(context.now));
                context.pool.release(packet);
            }
            Fate::Dropped(reason) => station.discard(context, Element::Police, packet, reason),
        }
        None
    }

    #[inline(always)]
    fn route(&mut self, context: &mut Context, packet: Packet, output: &mut Output) {
        let destination = ip::IpView(&packet[..]).destination();
        let has_route = context.router.gateway.as_ref().is_some_and(|gateway| gateway.route_to(destination).is_some());
        if has_route && context.roster.find(destination).is_none() {
            self.to_gateway.push(packet);
        } else {
            output.queue_for_host(context, packet);
        }
    }

    fn originate(&mut self, context: &mut Context, bytes: Option<Vec<u8>>, output: &mut Output) {
        if let Some(mut packet) = bytes.and_then(|bytes| context.originate(Element::Police, &bytes)) {
            packet.set_ingress(PortId::GUESTS);
            self.route(context, packet, output);
        }
    }

    #[inline(never)]
    fn hear(
        &mut self,
        context: &mut Context,
        station: &mut Station,
        (place, datagram): (u8, &Datagram),
        packet: Packet,
        output: &mut Output,
    ) {
        context.enter(Element::Police, 1);
        let opened =
            context.router.config.groups.as_ref().map(|groups| groups.seal.open(datagram, &packet, context.now));
        let Some(Ok(message)) = opened else {
            station.report.stale_messages +=
                u64::from(opened.is_some_and(|it| it.is_err_and(|it| it == Refusal::Stale)));
            return station.discard(context, Element::Police, packet, DropReason::BadControl);
        };
        context.consume(packet);
        station.warden.hear((place, datagram.flow.source), message, context.now);
        self.run_errands(context, station, output);
    }

    #[cold]
    fn refuse_as_too_big(
        &mut self,
        context: &mut Context,
        station: &mut Station,
        (datagram, mtu): (&Datagram, usize),
        packet: Packet,
        output: &mut Output,
    ) {
        if icmp::quote_of(datagram, &packet).is_none() && self.icmp_errors.take(context.now) {
            let (source, destination) = (datagram.flow.destination, datagram.flow.source);
            self.originate(
                context,
                icmp::Error { source, destination, problem: Problem::TooBig { mtu }, quote: &packet }.emit(),
                output,
            );
        }
        station.discard(context, Element::Guests, packet, DropReason::TooBig);
    }

    #[inline(never)]
    fn run_errands(&mut self, context: &mut Context, station: &mut Station, output: &mut Output) {
        for (done, errand) in std::mem::take(&mut station.warden.errands).into_iter().enumerate() {
            match errand {
                Errand::Tell(addresses, time, message) => {
                    let packet = context
                        .router
                        .config
                        .groups
                        .as_ref()
                        .and_then(|groups| groups.seal.close(addresses, time, &message));
                    self.originate(context, packet, output);
                }
                Errand::Drop(bytes, reason) => station.discard_copy(context, Element::Police, &bytes, reason),
                Errand::Release(bytes) => {
                    station.report.sent += 1;
                    station
                        .frame(context, Element::Police, &bytes)
                        .into_iter()
                        .for_each(|packet| self.route(context, packet, output));
                }
                Errand::Retry(way, bytes) => self.retry(context, station, (way, &bytes), output),
            }
            if (done + 1).is_multiple_of(BATCH / 2) {
                output.flush(context);
            }
        }
    }

    fn retry(&mut self, context: &mut Context, station: &mut Station, (way, bytes): (Way, &[u8]), output: &mut Output) {
        let Some(packet) = station.frame(context, Element::Police, bytes) else { return };
        let placed = Datagram::parse(bytes)
            .ok()
            .and_then(|datagram| Some((station.place_of(datagram.flow.destination)?, datagram)));
        match (way, placed) {
            (Way::In, Some((place, datagram))) => self.receive(context, station, (place, &datagram), packet, output),
            _ => self.send(context, station, packet, output),
        }
    }
}
