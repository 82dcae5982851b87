//! Verify: checks this hop's verifier, and then the counter, so that only verified packets move a replay window.
//!
//! Drops: `bad_consent`, `bad_provenance`, `replay`. A replay is reported if its counter is below the floor.

use waybill_crypto::prf::PrfEngine;
use waybill_icing::proofs;
use waybill_wire::BATCH;
use waybill_wire::drop::DropReason;
use waybill_wire::path::MAX_HOPS;

use crate::context::Context;
use crate::element::{Element, Event, Turn};
use crate::items::{ForReport, OnPath, ToRoute, ToVerify};
use crate::queue::Queue;

pub struct Verify(PrfEngine);

pub struct Outputs<'a> {
    pub next: &'a mut Queue<OnPath, ToRoute>,
    pub stale: &'a mut Queue<ForReport>,
}

impl Element for Verify {
    const JOB: &'static str = "check consent, provenance and the counter";
    type Input = Queue<OnPath, ToVerify>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self(PrfEngine::new(context.router.config.pipeline.kernels.aes, BATCH * MAX_HOPS))
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let paths = &mut state.paths;
        let mut results = self.0.run(|jobs| {
            for item in input.iter() {
                let (path, index) = (&paths[item.slot], item.layout.index());
                proofs::push_verify(jobs, &path.consent, &path.provenance[..index], index, &item.hash);
            }
        });
        let failures = input.check_each(|item| {
            proofs::verify(&mut results, item.layout.index(), item.layout.own_verifier(&item.packet))?;
            paths.accept(item.slot, item.layout.counter(&item.packet))?;
            paths.keep(item.slot);
            Ok(())
        });
        input.pass_on_except(outputs.next, failures, |item, reason| {
            context.count_vnode_drop(paths[item.slot].account, reason);
            if reason == DropReason::Replay && paths.floor.refuses(item.layout.counter(&item.packet)) {
                context.count_drop(&item.packet, reason);
                outputs.stale.push(ForReport::Refused(item, reason));
            } else {
                context.discard(item.packet, reason);
            }
        });
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            *self = Self::new(turn.context);
        }
    }
}
