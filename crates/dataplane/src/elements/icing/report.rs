//! Report: writes errors and answers probes, and carries those of later hops back towards the sender.
//!
//! What this router writes is not traffic, and counts only under `reports`.
//!
//! Drops: `bad_consent`, `bad_provenance`, `replay`, `no_route`, `too_big`.

use hashbrown::HashMap;
use waybill_crypto::prf::PrfEngine;
use waybill_icing::cache::{CachedPath, PathCache};
use waybill_icing::errors;
use waybill_icing::policy::VnodeRuleId;
use waybill_linux::frames::Packet;
use waybill_reservations::booking::Reserved;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::path::MAX_HOPS;
use waybill_wire::port::PortId;
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed::KeyId;

use super::icmp_errors::IcmpErrors;
use super::path_errors::{self, PathError, Remedy};
use crate::context::Context;
use crate::element::{Element, Event, Turn};
use crate::items::{ForReport, OnPath, Received};
use crate::port_queues::{HopInfo, PortQueues};
use crate::queue::Queue;

/// For each port and vnode prefix, on each worker. Each path has a lower limit of its own.
const ERRORS_PER_SECOND: u32 = 1000;
const BURST: u32 = 200;

pub struct Reporter {
    prf: PrfEngine,
    allowances: HashMap<(PortId, Option<VnodeRuleId>), Bucket>,
    resends: Bucket,
    icmp_errors: IcmpErrors,
}

pub struct Outputs<'a> {
    pub errors: &'a mut PortQueues,
    pub resent: &'a mut Queue<Packet>,
    pub icmp: &'a mut Queue<Packet>,
    pub icmp_for_rbf: &'a mut Queue<Received>,
}

impl Element for Reporter {
    const JOB: &'static str = "write errors, and carry them back along their paths";
    type Input = Queue<ForReport>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            prf: PrfEngine::new(context.router.config.pipeline.kernels.aes, MAX_HOPS + 1),
            allowances: HashMap::new(),
            resends: Bucket::for_events(100, 20),
            icmp_errors: IcmpErrors::new(),
        }
    }

    #[cold]
    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        for work in input.drain() {
            match work {
                ForReport::Refused(item, reason) => {
                    self.report(context, &mut state.paths, &item, reason, outputs.errors);
                    context.pool.release(item.packet);
                }
                ForReport::Segment(item, error) => {
                    let path = &mut state.paths[item.slot];
                    if path.errors().refusals.take_one(context.now) {
                        self.write(context, path, &item, error, outputs.errors);
                    }
                    context.pool.release(item.packet);
                }
                ForReport::Probe(item, answer) => {
                    let path = &mut state.paths[item.slot];
                    // A probe is held only to its own path's limit, so that errors about other paths cannot starve it.
                    if path.errors().allowance.take_one(context.now) {
                        self.write(context, path, &item, answer, outputs.errors);
                    }
                    context.consume(item.packet);
                }
                ForReport::Answer(item, answer) => {
                    self.write(context, &state.paths[item.slot], &item, answer, outputs.errors);
                    context.consume(item.packet);
                }
                ForReport::Error(item) => {
                    let error = self.carry(context, &mut state.paths, item, outputs.errors);
                    match error.and_then(|error| path_errors::handle(context, error, &mut self.resends)) {
                        Some(Remedy::Resend(packet)) => outputs.resent.extend(context.originate(&packet)),
                        Some(Remedy::TellSender(packet, problem)) => {
                            self.icmp_errors.send(context, &packet, problem, outputs.icmp, outputs.icmp_for_rbf);
                        }
                        None => {}
                    }
                }
            }
        }
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            *self = Self::new(turn.context);
        }
    }
}

impl Reporter {
    /// Tells the sender of a dropped packet, for the reasons that are reported.
    fn report(
        &mut self,
        context: &mut Context,
        cache: &mut PathCache,
        item: &OnPath,
        reason: DropReason,
        output: &mut PortQueues,
    ) {
        let report = match reason {
            DropReason::NoRoute => Some(ErrorPayload::NoRoute),
            DropReason::Policy => Some(ErrorPayload::Policy),
            DropReason::TooBig => Some(ErrorPayload::TooBig { mtu: context.link(item.egress).mtu.min(0xffff) as u16 }),
            DropReason::NoKey => KeyId::of(item.layout.payload(&item.packet)).map(|key| ErrorPayload::NoKey { key }),
            DropReason::FunctionFailed => Some(ErrorPayload::FunctionDown),
            DropReason::Replay => Some(ErrorPayload::Stale { floor: cache.floor.0 }),
            _ => None,
        };
        let path = &mut cache[item.slot];
        let shared = self.allowances.entry((item.packet.ingress(), path.policy.rule));
        let shared = shared.or_insert(Bucket::for_events(ERRORS_PER_SECOND, BURST));
        if let Some(report) =
            report.filter(|_| path.errors().allowance.take_one(context.now) && shared.take_one(context.now))
        {
            self.write(context, path, item, report, output);
        }
    }

    fn write(
        &mut self,
        context: &mut Context,
        path: &CachedPath,
        item: &OnPath,
        report: ErrorPayload,
        output: &mut PortQueues,
    ) {
        let (egress, header) = (item.packet.ingress(), &item.packet[..item.layout.header_len()]);
        let bytes = [header, &report.emit(&item.hash)].concat();
        if bytes.len() <= context.link(egress).mtu
            && let Ok(mut error) = context.copy(&bytes, 0)
        {
            let layout = item.layout.into_error(&mut error);
            errors::stamp(&mut self.prf, &path.provenance, &path.digest, layout, &mut error);
            context.counters().reports.add(1);
            output.send_uncounted(context, egress, context.router.neighbor_mac(egress), error);
        }
    }

    /// Verifies an error and sends it on towards the sender, or gives it if the sender is this router.
    fn carry(
        &mut self,
        context: &mut Context,
        cache: &mut PathCache,
        item: OnPath,
        output: &mut PortQueues,
    ) -> Option<PathError> {
        let OnPath { mut packet, layout, slot, .. } = item;
        let (path, counter) = (&cache[slot], layout.counter(&packet));
        let way_back = errors::verify(&mut self.prf, &path.consent, &path.provenance, &path.digest, layout, &packet)
            .and_then(|()| cache.accept_error(slot, counter))
            .and_then(|()| context.first_up(&cache[slot].policy.ingress).ok_or(DropReason::NoRoute));
        let path = &cache[slot];
        match way_back {
            Ok(PortId::LOCAL) => {
                let (path, report) = (path.digest.id(), ErrorPayload::parse(layout.payload(&packet)));
                context.consume(packet);
                cache.keep(slot);
                return Some(PathError { path, counter, reporter: layout.error_hop()?, report: report? });
            }
            Ok(egress) if packet.len() > context.link(egress).mtu => context.discard(packet, DropReason::TooBig),
            Ok(egress) => {
                errors::stamp(&mut self.prf, &path.provenance, &path.digest, layout, &mut packet);
                let hop_info = HopInfo {
                    path: path.path(),
                    index: layout.index(),
                    rule: path.policy.rule,
                    account: path.account,
                    reserved: Reserved::None,
                    flow: None,
                };
                output.queue_uncharged(context, egress, packet, &hop_info);
            }
            Err(reason) => context.discard(packet, reason),
        }
        None
    }
}
