//! Output: gives each packet its Ethernet header, queues it for its port, and sends what the port can take.
//!
//! Drops: `output_full`, `send_failed`. Both count against the port that the packet was leaving by.

use std::collections::VecDeque;

use pnet_packet::ethernet::EtherType;

use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::io::frames::Packet;
use crate::io::{Port, Sent};
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;
use crate::wire::ethernet::{self, Mac};

/// The packets that one worker can have waiting for one port.
pub fn queue_len(ports: usize) -> usize {
    (1024 / ports).max(2 * BATCH)
}

struct Outlet {
    /// `None` while the port's device is missing.
    port: Option<Box<dyn Port>>,
    queue: VecDeque<Packet>,
}

pub struct Output {
    outlets: Vec<Outlet>,
    queue_len: usize,
    uncounted: VecDeque<Packet>,
}

impl Output {
    pub fn new(ports: usize) -> Self {
        let queue_len = queue_len(ports);
        let outlets = (0..ports).map(|_| Outlet { port: None, queue: VecDeque::with_capacity(queue_len) }).collect();
        Self { outlets, queue_len, uncounted: VecDeque::with_capacity(1) }
    }

    pub fn replace_port(&mut self, id: PortId, port: Option<Box<dyn Port>>) {
        self.outlets[id.index()].port = port;
    }

    #[inline]
    pub fn port_mut(&mut self, id: PortId) -> Option<&mut (dyn Port + 'static)> {
        self.outlets[id.index()].port.as_deref_mut()
    }

    pub fn ports(&self) -> impl Iterator<Item = (PortId, &dyn Port)> {
        PortId::all().zip(&self.outlets).filter_map(|(id, outlet)| Some((id, outlet.port.as_deref()?)))
    }

    /// An ICING packet for a link, or an IP packet for the local port.
    #[inline(always)]
    pub fn queue(&mut self, context: &mut Context, egress: PortId, packet: Packet) {
        self.queue_as(context, egress, (context.router.neighbor_mac(egress), ethernet::ICING), packet);
    }

    #[inline(always)]
    pub fn queue_ip(&mut self, context: &mut Context, egress: PortId, next_hop: Mac, packet: Packet) {
        self.queue_as(context, egress, (next_hop, ethernet::ether_type_of_ip(&packet)), packet);
    }

    #[inline(always)]
    fn queue_as(&mut self, context: &mut Context, egress: PortId, (mac, kind): (Mac, EtherType), mut packet: Packet) {
        context.enter(Element::Output, 1);
        let queue = &mut self.outlets[egress.index()].queue;
        if queue.len() == self.queue_len {
            context.count_drops(Element::Output, egress, DropReason::OutputFull, 1);
            return context.pool.release(packet);
        }
        if egress != PortId::LOCAL {
            let header = ethernet::header(mac, context.link(egress).mac, kind);
            packet.prepend(header.len()).copy_from_slice(&header);
        }
        queue.push_back(packet);
    }

    /// Of the fullest queue, in percent. Between batches, a queue holds only what its port could not take.
    pub fn fullness(&self) -> u64 {
        (self.outlets.iter().map(|outlet| outlet.queue.len()).max().unwrap_or(0) * 100).div_ceil(self.queue_len) as u64
    }

    /// Sends a frame of the router's own ahead of the queue, or not at all.
    pub fn send_uncounted(&mut self, context: &mut Context, egress: PortId, frame: Packet) {
        self.uncounted.push_back(frame);
        if let Some(port) = &mut self.outlets[egress.index()].port {
            port.transmit(&mut context.pool, &mut self.uncounted);
        }
        self.uncounted.drain(..).for_each(|unsent| context.pool.release(unsent));
    }

    #[inline]
    pub fn flush(&mut self, context: &mut Context) {
        for (id, outlet) in PortId::all().zip(&mut self.outlets).filter(|(_, outlet)| outlet.is_unfinished()) {
            let sent = match &mut outlet.port {
                Some(port) => port.transmit(&mut context.pool, &mut outlet.queue),
                None => Sent {
                    accepted: 0,
                    refused: outlet.queue.drain(..).map(|packet| context.pool.release(packet)).count(),
                },
            };
            context.counters().port(id).sent.add(sent.accepted);
            if sent.refused > 0 {
                context.count_drops(Element::Output, id, DropReason::SendFailed, sent.refused);
            }
        }
    }

    /// Whether it must be flushed again even if no packet arrives.
    pub fn is_unfinished(&self) -> bool {
        self.outlets.iter().any(Outlet::is_unfinished)
    }
}

impl Outlet {
    #[inline]
    fn is_unfinished(&self) -> bool {
        !self.queue.is_empty() || self.port.as_ref().is_some_and(|port| port.has_unfinished_work())
    }
}
