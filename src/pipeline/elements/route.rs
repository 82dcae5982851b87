//! Route: chooses the port to the next hop, or the local one at the end of the path, and holds vnodes to their rates.
//!
//! Drops: `no_route`, `policy`, `too_big`, which are reported, and `rate_limit`.

use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::icing::cache::{CachedPath, PathCache};
use crate::pipeline::batch::{Batch, Item, sift};
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;

/// `refuse` must drop the packet.
#[inline]
pub fn run(
    context: &mut Context,
    cache: &mut PathCache,
    batch: &mut Batch,
    refuse: impl FnMut(&mut Context, &mut CachedPath, Item, DropReason),
) {
    let verdict = |item: &mut Item, cache: &mut PathCache, context: &Context| {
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
    sift((batch, cache), context, Element::Route, verdict, refuse);
}
