//! Route: chooses the port to the next hop, or the local one at the end of the path, and holds vnodes to their rates.
//!
//! Drops: `no_route`, `policy`, `too_big`, which are reported, and `rate_limit`.

use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::icing::cache::PathCache;
use crate::pipeline::batch::{Batch, Item, sift_into};
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;

/// `refuse` must drop the packet.
#[inline]
pub fn run(
    context: &mut Context,
    cache: &mut PathCache,
    batch: &mut Batch,
    mut refuse: impl FnMut(&mut Context, &mut PathCache, Item, DropReason),
) {
    let verdict = |item: &mut Item, context: &Context| {
        let standing = &cache[item.slot].standing;
        item.egress = standing.passes.choose(item.packet.ingress(), standing.egress & context.up())?;
        if item.egress != PortId::LOCAL && item.packet.len() > context.link(item.egress).mtu {
            return Err(DropReason::TooBig);
        }
        if standing.is_limited {
            context.router.config.realm.policy.police(standing.rule, item.packet.len(), context.now)
        } else {
            Ok(())
        }
    };
    let mut refused = Vec::new();
    sift_into(batch, context, Element::Route, verdict, |_, item, reason| refused.push((item, reason)));
    refused.into_iter().rev().for_each(|(item, reason)| refuse(context, cache, item, reason));
}
