//! One guest at its worker: its policer, its link and its counters.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use pnet_packet::ethernet::EtherType;
use waybill_groups::policer::{GuestPolicer, PolicerOutput};
use waybill_linux::frames::Packet;
use waybill_linux::guests::ROUTER_MAC;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::ip::IpView;
use waybill_wire::neighbor::{self, NeighborMessage};
use waybill_wire::port::PortId;
use waybill_wire::time::UnixTime;

use crate::context::Context;
use crate::port_queues::PortQueues;
use crate::shared::guest_list::{Guest, GuestReport};

/// The most packets that wait for the guest's MAC address, and the ticks for which they wait.
const MAX_UNADDRESSED: usize = 32;
const MAX_QUESTIONS: u8 = 30;
/// A guest that is sent packets, and has been silent for so long, is asked for its MAC address again. It may have another.
const MAC_CONFIRMATION: Duration = Duration::from_secs(2);

pub struct GuestState {
    pub guest: Guest,
    pub policer: GuestPolicer,
    /// The source of its latest frame.
    mac: Option<Mac>,
    /// When it last sent a frame, or was asked to confirm its MAC address.
    mac_checked: UnixTime,
    unaddressed: VecDeque<Vec<u8>>,
    questions: u8,
    pub report: GuestReport,
}

impl GuestState {
    pub fn new(guest: Guest, now: UnixTime) -> Self {
        let mut policer = GuestPolicer::new(guest.terms.clone(), guest.has_reused_address, now);
        guest.mailbox.pending().other_usage.take().into_iter().for_each(|other_usage| policer.learn(other_usage));
        Self {
            guest,
            policer,
            mac: None,
            mac_checked: now,
            unaddressed: VecDeque::new(),
            questions: 0,
            report: GuestReport::default(),
        }
    }

    pub fn reconfigure(&mut self, guest: Guest, now: UnixTime) {
        self.mac = self.mac.filter(|_| guest.link == self.guest.link);
        self.guest
            .mailbox
            .pending()
            .other_usage
            .take()
            .into_iter()
            .for_each(|other_usage| self.policer.learn(other_usage));
        self.policer.reconfigure(guest.terms.clone(), now);
        self.guest = guest;
    }

    #[inline]
    pub fn place_of(&self, address: IpAddr) -> Option<u8> {
        self.guest.terms.addresses.iter().position(|own| *own == address).map(|place| place as u8)
    }

    #[inline]
    pub fn discard(&mut self, context: &mut Context, packet: Packet, reason: DropReason) {
        self.report.dropped[reason as usize] += 1;
        context.discard(packet, reason);
    }

    pub fn discard_copy(&mut self, context: &mut Context, bytes: &[u8], reason: DropReason) {
        self.report.dropped[reason as usize] += 1;
        context.discard_unframed(PortId::GUESTS, bytes, reason);
    }

    /// Copies a packet that the policer has held into a new frame.
    pub fn frame(&mut self, context: &mut Context, bytes: &[u8]) -> Option<Packet> {
        let mut packet =
            context.copy(bytes, 0).inspect_err(|reason| self.discard_copy(context, bytes, *reason)).ok()?;
        packet.set_ingress(PortId::GUESTS);
        Some(packet)
    }

    #[inline]
    pub fn learn_mac(&mut self, context: &mut Context, mac: Mac, output: &mut PortQueues) {
        self.mac_checked = context.now;
        if mac.0[0] & 1 == 0 && self.mac.replace(mac).is_none() {
            while let Some(bytes) = self.unaddressed.pop_front() {
                self.frame(context, &bytes).into_iter().for_each(|packet| self.deliver(context, packet, output));
            }
        }
    }

    /// Answers ARP and neighbour solicitations for every address but the guest's own. A request with no source address
    /// is duplicate address detection, and gets no answer.
    #[cold]
    pub fn discover(&mut self, context: &mut Context, discovery: NeighborMessage, mac: Mac, output: &mut PortQueues) {
        if let NeighborMessage::Question { asker, target } = discovery
            && !asker.is_unspecified()
            && asker != target
            && self.place_of(target).is_none()
        {
            self.send_own(context, neighbor::answer(asker, mac, target, ROUTER_MAC), output);
        }
    }

    fn send_own(&self, context: &mut Context, frame: Option<Vec<u8>>, output: &mut PortQueues) {
        let Some((&[a, b, c, d, e, f, .., high, low], body)) =
            frame.as_ref().and_then(|it| it.split_first_chunk::<{ ethernet::HEADER_LEN }>())
        else {
            return;
        };
        if let Some(packet) = context.originate(body) {
            let kind = EtherType(u16::from_be_bytes([high, low]));
            output.queue_for_guest(
                context,
                ethernet::header(Mac([a, b, c, d, e, f]), self.guest.id.mac(), kind),
                packet,
            );
        }
    }

    #[inline]
    pub fn deliver(&mut self, context: &mut Context, packet: Packet, output: &mut PortQueues) {
        let Some(mac) = self.mac else { return self.await_mac(context, packet, output) };
        if context.now.distance(self.mac_checked) >= MAC_CONFIRMATION {
            self.confirm_mac(context, &packet, output);
        }
        self.report.received += 1;
        let header = ethernet::header(mac, self.guest.id.mac(), ethernet::ether_type_of_ip(&packet));
        output.queue_for_guest(context, header, packet);
    }

    #[cold]
    fn confirm_mac(&mut self, context: &mut Context, packet: &[u8], output: &mut PortQueues) {
        self.mac_checked = context.now;
        self.send_own(context, neighbor::solicitation(IpView(packet).destination(), ROUTER_MAC), output);
    }

    #[cold]
    fn await_mac(&mut self, context: &mut Context, packet: Packet, output: &mut PortQueues) {
        if self.unaddressed.len() == MAX_UNADDRESSED {
            return self.discard(context, packet, DropReason::NoNeighbor);
        }
        self.unaddressed.push_back(packet.to_vec());
        context.pool.release(packet);
        if self.unaddressed.len() == 1 {
            self.questions = 0;
            self.ask_for_mac(context, output);
        }
    }

    fn ask_for_mac(&mut self, context: &mut Context, output: &mut PortQueues) {
        let Some(first) = self.unaddressed.front() else { return };
        self.send_own(context, neighbor::solicitation(IpView(&first[..]).destination(), ROUTER_MAC), output);
        self.questions += 1;
        if self.questions > MAX_QUESTIONS {
            self.give_up_on_mac(context);
        }
    }

    /// For a guest that has left. The packets that it holds are dropped.
    pub fn close(&mut self, context: &mut Context) {
        self.policer.close(context.now);
        for output in std::mem::take(&mut self.policer.policer_outputs) {
            if let PolicerOutput::Retry(_, bytes) | PolicerOutput::Drop(bytes, _) | PolicerOutput::Release(bytes) =
                output
            {
                self.discard_copy(context, &bytes, DropReason::NoRoute);
            }
        }
        self.give_up_on_mac(context);
        self.publish();
    }

    fn give_up_on_mac(&mut self, context: &mut Context) {
        while let Some(bytes) = self.unaddressed.pop_front() {
            self.discard_copy(context, &bytes, DropReason::NoNeighbor);
        }
    }

    /// Says whether another tick must follow.
    pub fn tick(&mut self, context: &mut Context, output: &mut PortQueues) -> bool {
        self.ask_for_mac(context, output);
        self.guest
            .mailbox
            .pending()
            .other_usage
            .take()
            .into_iter()
            .for_each(|other_usage| self.policer.learn(other_usage));
        self.policer.tick(context.now);
        !self.policer.is_idle() || !self.unaddressed.is_empty()
    }

    pub fn publish(&mut self) {
        let report = GuestReport { summary: self.policer.summary(), account: self.policer.account(), ..self.report };
        self.guest.mailbox.pending().report = report;
    }
}
