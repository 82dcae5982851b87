//! The ICING packets that go through the elements together.

use arrayvec::ArrayVec;

use super::context::Context;
use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::crypto::hash::Hash;
use crate::icing::cache::Slot;
use crate::io::frames::Packet;
use crate::telemetry::element::Element;
use crate::wire::icing::Layout;

/// A well-formed packet, without Ethernet header or padding.
pub struct Parsed {
    pub packet: Packet,
    pub layout: Layout,
}

/// A packet whose path is cached, with what the elements so far have found out.
pub struct Item {
    pub packet: Packet,
    pub layout: Layout,
    pub slot: Slot,
    /// Set by the hash element.
    pub hash: Hash,
    /// Set by the route element.
    pub egress: PortId,
}

pub type Batch = ArrayVec<Item, BATCH>;

/// Asks for a verdict on each packet in order, and drops those that fail.
#[inline]
pub fn sift(
    batch: &mut Batch,
    context: &mut Context,
    element: Element,
    verdict: impl FnMut(&mut Item, &Context) -> Result<(), DropReason>,
) {
    sift_into(batch, context, element, verdict, |context, item, reason| context.discard(element, item.packet, reason));
}

/// Gives those that fail to `refuse`, the last first.
#[inline]
pub fn sift_into(
    batch: &mut Batch,
    context: &mut Context,
    element: Element,
    mut verdict: impl FnMut(&mut Item, &Context) -> Result<(), DropReason>,
    mut refuse: impl FnMut(&mut Context, Item, DropReason),
) {
    context.enter(element, batch.len());
    let mut failed = ArrayVec::<_, BATCH>::new();
    for (at, item) in batch.iter_mut().enumerate() {
        if let Err(reason) = verdict(item, context) {
            failed.push((at, reason));
        }
    }
    while let Some((at, reason)) = failed.pop() {
        refuse(context, batch.remove(at), reason);
    }
}
