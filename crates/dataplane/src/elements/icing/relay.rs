//! Relay: passes on, untouched, the packets whose hop in this realm another of its forwarders takes care of.
//!
//! The forwarder by which a packet enters the realm verifies and stamps it, and carries its errors. Only an inside
//! port can teach this element a path.
//!
//! Drops: `no_route`, `too_big`.

use waybill_config::router::RouterConfig;
use waybill_icing::cache::Account;
use waybill_icing::vnodes::BOOKED;
use waybill_linux::frames::Packet;
use waybill_reservations::booking::{BookingKey, Reserved};
use waybill_wire::drop::DropReason;
use waybill_wire::icing::Layout;
use waybill_wire::path::Path;
use waybill_wire::port::{PortId, PortList};

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::items::Parsed;
use crate::port_queues::{HopInfo, PortQueues};
use crate::queue::Queue;
use crate::worker_state::{RelayEntry, RelayKey, WorkerState};

pub struct Relay;

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Parsed>,
    pub relayed: &'a mut PortQueues,
}

impl Element for Relay {
    const JOB: &'static str = "pass on what another of the realm's forwarders has checked";
    type Input = Queue<Parsed>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    #[inline]
    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        if context.router.realm.inside.is_empty() {
            return input.pass_on(outputs.next);
        }
        for Parsed { packet, layout } in input.drain() {
            let (is_error, ingress) = (layout.error_hop().is_some(), packet.ingress());
            let key = RelayKey { path: layout.path_id(&packet), index: layout.index(), is_error };
            if !is_error
                && context.router.realm.inside.contains(ingress)
                && let Some(path) = layout.path(&packet)
            {
                learn(context, state, key, path, ingress);
            }
            match state.relayed.get_mut(&key).filter(|entry| entry.ingress.contains(ingress)) {
                Some(entry) => relay(context, entry, packet, layout, outputs.relayed),
                None => outputs.next.push(Parsed { packet, layout }),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        !config.realm.inside.is_empty()
    }
}

fn relay(context: &mut Context, entry: &mut RelayEntry, packet: Packet, layout: Layout, output: &mut PortQueues) {
    match context.first_up(&entry.egress) {
        None => context.discard(packet, DropReason::NoRoute),
        Some(egress) if packet.len() > context.link(egress).mtu => context.discard(packet, DropReason::TooBig),
        Some(egress) => {
            // The entry does not keep the vnode's rule, since a reload numbers those afresh.
            let path = Path(&entry.hop);
            let rule = path.hop(0).and_then(|hop| context.router.realm.policy.rule(hop.vnode));
            let reserved = entry.booking.as_mut().map_or(Reserved::None, |(key, policer)| {
                let reserved = context.router.bookings.reserved_by_key(policer, || *key, layout, &packet, context.now);
                context.counters().count_booked(reserved);
                reserved
            });
            let hop_info = HopInfo { path, index: 0, rule, account: Account::default(), reserved, flow: None };
            output.queue_uncharged(context, egress, packet, &hop_info);
        }
    }
}

fn learn(context: &Context, state: &mut WorkerState, key: RelayKey, path: Path<'_>, ingress: PortId) {
    let (realm, own) = (&context.router.realm, key.index.wrapping_sub(1));
    let Some((hop, next)) = path.hop(own).zip(path.hop(key.index)) else { return };
    if realm.identity(hop.realm).is_some() && realm.identity(next.realm).is_none() {
        let (inner, outer) =
            (PortList::only(ingress), PortList::from(realm.ports_to(next.realm).without(realm.inside)));
        let booking = BOOKED.contains(hop.vnode).then(|| (BookingKey::of_path(path), Default::default()));
        let (hop, errors) = ([path.0[own]], RelayKey { index: own, is_error: true, ..key });
        state.relayed.put(key, RelayEntry { ingress: inner.clone(), egress: outer.clone(), hop, booking });
        state.relayed.put(errors, RelayEntry { ingress: outer, egress: inner, hop, booking: None });
    }
}
