//! Which packets must pass the functions that their vnode names.

use waybill_functions::Chain;
use waybill_icing::cache::CachedPath;
use waybill_wire::handshake::Handshake;
use waybill_wire::icing::PayloadType;
use waybill_wire::rbf;

use crate::context::Context;
use crate::items::OnPath;

/// Packets that carry nothing for a host need none. A probe does, to learn whether they work.
#[inline]
pub fn chain_for(context: &Context, path: &CachedPath, item: &OnPath) -> Option<Chain> {
    let chain = context.router.config.vnode_functions.get(&path.policy.rule?)?;
    let payload = item.layout.payload(&item.packet);
    let is_exempt = match item.layout.payload_type(&item.packet) {
        // Ciphertext can be made to look like anything.
        PayloadType::SEALED => false,
        PayloadType::PROBE => false,
        PayloadType::HANDSHAKE => Handshake::parse(payload).is_ok(),
        _ => payload.is_empty() || is_introduction(context, payload),
    };
    (!is_exempt).then_some(*chain)
}

/// Anyone can make bytes look like an introduction, so only a router that runs RBF exempts one.
#[inline]
pub fn is_introduction(context: &Context, payload: &[u8]) -> bool {
    context.router.config.rbf.is_some()
        && rbf::Layout::parse(payload).is_ok_and(|(it, len)| len == payload.len() && it.introducer(payload).is_some())
}
