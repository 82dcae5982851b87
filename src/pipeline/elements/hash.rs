//! Hash: computes `H` for the whole batch, in place, one packet to a vector lane.

use arrayvec::ArrayVec;

use crate::base::BATCH;
use crate::crypto::hash::{Hash, HashEngine, Message};
use crate::icing::cache::PathCache;
use crate::pipeline::batch::Batch;
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;

pub fn run(context: &Context, engine: &mut HashEngine, cache: &PathCache, batch: &mut Batch) {
    context.enter(Element::Hash, batch.len());
    let mut hashes: ArrayVec<Hash, BATCH> = batch.iter().map(|_| Hash::default()).collect();
    let messages =
        batch.iter().map(|item| Message { key: &cache[item.slot].digest.0, bytes: item.layout.hashed(&item.packet) });
    engine.run(&messages.collect::<ArrayVec<_, BATCH>>(), &mut hashes);
    batch.iter_mut().zip(&hashes).for_each(|(item, hash)| item.hash = *hash);
}
