//! Hello: asks each neighbour for its MAC address, and answers its questions. Worker 0 alone does this.
//!
//! Good hellos are not traffic, and count as neither received nor forwarded. Drops: `malformed`, `bad_hello`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::output::Output;
use crate::base::drop::DropReason;
use crate::base::port::{PortId, PortSet};
use crate::crypto::random;
use crate::icing::discovery::{Discovery, HelloFrame};
use crate::io::Packets;
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;
use crate::wire::ethernet::{self, Mac};

pub struct Hello {
    neighbors: BTreeMap<PortId, Discovery>,
    /// Off where the ports are not real links, so that their output is traffic alone.
    speaks: bool,
    /// The ports whose bad hellos the log has mentioned. It does so once for each.
    complained_of: PortSet,
}

impl Hello {
    pub fn new(context: &Context, speaks: bool) -> Self {
        let config = &context.router.config;
        let ports = config.ports.iter().filter(|_| context.worker == 0);
        let keys = ports.filter_map(|port| Some((port.id, config.secret.link_keys(port.neighbor?).ok()?)));
        Self {
            neighbors: keys.map(|(port, keys)| (port, Discovery::new(keys, u128::from_ne_bytes(random())))).collect(),
            speaks,
            complained_of: PortSet::EMPTY,
        }
    }

    pub fn link_changed(&mut self, context: &Context, port: PortId) {
        if let Some(discovery) = self.neighbors.get_mut(&port) {
            discovery.restart(context.link(port).mac);
            publish(context, port, discovery);
        }
    }

    pub fn run(&mut self, context: &mut Context, packets: &mut Packets, output: &mut Output) {
        context.enter(Element::Hello, packets.len());
        for packet in packets.drain(..) {
            let port = packet.ingress();
            let outcome = self.neighbors.get_mut(&port).ok_or(DropReason::Malformed).and_then(|discovery| {
                let answer = discovery.receive(&packet, context.now)?;
                publish(context, port, discovery);
                Ok(answer)
            });
            match outcome {
                Ok(answer) => {
                    context.counters().port(port).hellos.add(1);
                    context.pool.release(packet);
                    answer.filter(|_| self.speaks).inspect(|answer| send(context, output, port, answer));
                }
                Err(reason) => {
                    if reason == DropReason::BadHello && !self.complained_of.contains(port) {
                        self.complained_of = self.complained_of | PortSet::only(port);
                        complain(context, port);
                    }
                    context.discard(Element::Hello, packet, reason);
                }
            }
        }
    }

    /// Sends the hellos that are due.
    #[inline]
    pub fn poll(&mut self, context: &mut Context, output: &mut Output) {
        let up = context.up();
        for (&port, discovery) in self.neighbors.iter_mut().filter(|(port, _)| self.speaks && up.contains(**port)) {
            if let Some(hello) = discovery.poll(context.now) {
                publish(context, port, discovery);
                send(context, output, port, &hello);
            }
        }
    }

    pub fn due_in(&self, context: &Context) -> Option<Duration> {
        let asking = self.neighbors.iter().filter(|(port, _)| self.speaks && context.up().contains(**port));
        asking.map(|(_, discovery)| discovery.due_in(context.now)).min()
    }
}

fn complain(context: &Context, port: PortId) {
    if let Some((_, name)) = context.router.config.port_names().nth(port.index()) {
        tracing::warn!(
            "port {name:?}: a hello came that its neighbour did not write; check `neighbor` at both ends of the link"
        );
    }
}

fn publish(context: &Context, port: PortId, discovery: &Discovery) {
    let mac = discovery.neighbor_mac().unwrap_or(Mac::BROADCAST);
    if mac != context.router.neighbor_mac(port) {
        context.router.set_neighbor_mac(port, mac);
    }
}

fn send(context: &mut Context, output: &mut Output, port: PortId, hello: &HelloFrame) {
    let header = ethernet::header(Mac::BROADCAST, context.link(port).mac, ethernet::ICING);
    if let Some(mut packet) = context.pool.copy_of(hello) {
        packet.prepend(header.len()).copy_from_slice(&header);
        output.send_uncounted(context, port, packet);
    }
}
