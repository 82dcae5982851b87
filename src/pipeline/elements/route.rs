//! Route: chooses the port to the next hop, or the local one at the end of the path.
//!
//! Drops: `no_route`, `policy`, `too_big`.

use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::icing::cache::PathCache;
use crate::pipeline::batch::{Batch, sift};
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;

pub fn run(context: &mut Context, cache: &PathCache, batch: &mut Batch) {
    sift(batch, context, Element::Route, |item, context| {
        let path = &cache[item.slot];
        item.egress =
            context.router.config.realm.policy.choose(path.rule, item.packet.ingress(), path.egress & context.up())?;
        if item.egress != PortId::LOCAL && item.packet.len() > context.link(item.egress).mtu {
            return Err(DropReason::TooBig);
        }
        Ok(())
    });
}
