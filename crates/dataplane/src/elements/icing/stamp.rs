//! Stamp: proves to every later hop that the packet came through here, and queues it for its port.

use arrayvec::ArrayVec;
use waybill_crypto::prf::{PrfEngine, PrfInput};
use waybill_icing::cache::{CachedPath, PathCache};
use waybill_icing::proofs;
use waybill_wire::BATCH;
use waybill_wire::icing::Form;
use waybill_wire::path::MAX_HOPS;
use waybill_wire::port::PortList;

use crate::context::Context;
use crate::element::{Element, Event, Turn};
use crate::items::OnPath;
use crate::port_queues::{HopInfo, PortQueues};
use crate::queue::Queue;
use crate::worker_state::{RelayEntry, RelayKey};

pub struct Stamp(PrfEngine);

pub struct Outputs<'a> {
    pub stamped: &'a mut PortQueues,
}

impl Element for Stamp {
    const JOB: &'static str = "prove this hop to the later ones";
    type Input = Queue<OnPath>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self(PrfEngine::new(context.router.config.pipeline.kernels.aes, BATCH * MAX_HOPS))
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        self.stamp(&state.paths, input);
        for mut item in input.drain() {
            let path = &mut state.paths[item.slot];
            if !path.is_open_onward {
                open_onward(context, path, &mut item);
            }
            let (index, rule, realm) = (item.layout.index() - 1, path.policy.rule, &context.router.realm);
            let hop_info =
                HopInfo { path: path.path(), index, rule, account: path.account, reserved: item.reserved, flow: None };
            let ends_here = || hop_info.path.hop(index + 1).is_some_and(|hop| realm.identity(hop.realm).is_some());
            // It goes on to the forwarder that has the gateway, and errors from there must be relayed back.
            if realm.end_ports.contains(item.egress) && ends_here() {
                let key = RelayKey { path: item.layout.path_id(&item.packet), index, is_error: true };
                let (ingress, egress) = (PortList::only(item.egress), PortList::only(item.packet.ingress()));
                state
                    .relayed
                    .put(key, RelayEntry { ingress, egress, hop: [hop_info.path.0[index + 1]], booking: None });
            }
            outputs.stamped.queue_icing(context, item.egress, item.packet, &hop_info);
        }
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            *self = Self::new(turn.context);
        }
    }
}

impl Stamp {
    /// A packet at its last hop passes untouched.
    #[inline]
    fn stamp(&mut self, cache: &PathCache, batch: &mut [OnPath]) {
        let goes_on = |item: &OnPath| item.layout.index() + 1 < item.layout.hops();
        let mut receipts = ArrayVec::<PrfInput, BATCH>::new();
        for item in batch.iter().filter(|item| goes_on(item)) {
            receipts.push(proofs::receipt_input(
                &item.hash,
                &cache[item.slot].digest,
                item.layout.counter(&item.packet),
            ));
        }
        let mut results = self.0.run(|jobs| {
            for (item, receipt) in batch.iter().filter(|item| goes_on(item)).zip(&receipts) {
                proofs::push_stamp(jobs, &cache[item.slot].provenance, item.layout.index(), &item.hash, receipt);
            }
        });
        for item in batch.iter_mut().filter(|item| goes_on(item)) {
            proofs::stamp(&mut results, &mut item.layout, &mut item.packet);
        }
    }
}

/// Gives a packet the full form, on a path by which none has left in that form.
///
/// A function may drop a path's first packet and pass the next, which has the short form and which the later hops could not
/// read. A sender puts an empty packet, which every function passes, before the first that has no room to grow.
#[cold]
fn open_onward(context: &mut Context, path: &mut CachedPath, item: &mut OnPath) {
    let growth = path.path().0.as_flattened().len();
    if item.layout.form() == Form::Short
        && item.layout.packet_len() + growth <= context.link(item.egress).mtu
        && context.make_headroom(&mut item.packet, growth).is_ok()
    {
        item.packet.prepend(growth);
        item.layout = item.layout.into_full_form(&mut item.packet, path.path());
    }
    path.is_open_onward = item.layout.form() == Form::Full;
}
