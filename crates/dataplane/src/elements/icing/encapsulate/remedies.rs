//! Makes the resets and keepalives that a function on a path asks for, since that cannot make packets itself.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use waybill_linux::frames::Packet;
use waybill_wire::refusal::{self, DETAILS_LEN, FoldedAddresses, Remedy};

use super::keys::identity;
use super::{Encapsulate, Outputs};
use crate::context::Context;
use crate::queue::Queue;
use crate::shared::own_paths::PathNotice;

const SLOTS: usize = 1024;

/// Pairs of IPv6 addresses that have lately been sent. One that has lost its slot gets it back with its next packet.
#[derive(Default)]
pub struct RecentAddresses(Vec<[Ipv6Addr; 2]>);

impl RecentAddresses {
    #[inline]
    pub fn record(&mut self, addresses: [IpAddr; 2]) {
        if let [IpAddr::V6(source), IpAddr::V6(destination)] = addresses {
            self.0.resize(SLOTS, [Ipv6Addr::UNSPECIFIED; 2]);
            self.0[slot(refusal::fold([source, destination]))] = [source, destination];
        }
    }

    fn unfold(&self, folded: FoldedAddresses) -> Option<[Ipv6Addr; 2]> {
        self.0.get(slot(folded)).copied().filter(|addresses| refusal::fold(*addresses) == folded)
    }
}

/// Fibonacci hashing.
#[inline]
const fn slot([source, destination]: FoldedAddresses) -> usize {
    ((source.rotate_left(32) ^ destination).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOTS.ilog2())) as usize
}

impl Encapsulate {
    /// The details of an error from one of the path's readers.
    pub(super) fn unmasked(
        &self,
        context: &Context,
        notice: &PathNotice,
        details: [u8; DETAILS_LEN],
    ) -> Option<[u8; DETAILS_LEN]> {
        let place = *self.places.get(&identity(&notice.state))?;
        let path = &context.router.gateway.as_ref()?.paths[place];
        if !path.is_sealed {
            return Some(details);
        }
        let key = self.senders[place].as_ref()?.keys.key().filter(|_| path.readers.contains(notice.reporter))?;
        Some(key.mask(notice.reporter, notice.counter, details))
    }

    /// It acts only for a reader of the path, and on a connection of this site that may take the path.
    #[cold]
    pub(super) fn apply_remedy(
        &mut self,
        context: &mut Context,
        notice: &PathNotice,
        details: [u8; DETAILS_LEN],
        onward: &mut Queue<Packet>,
        outputs: &mut Outputs<'_>,
    ) -> Option<()> {
        let (router, place) = (Arc::clone(&context.router), *self.places.get(&identity(&notice.state))?);
        let gateway = router.gateway.as_ref()?;
        let details = self.unmasked(context, notice, details)?;
        let (remedy, segment) = refusal::parse(&details, |folded| self.recent_addresses.unfold(folded))?;
        let (source, destination) = (segment.flow.source, segment.flow.destination);
        let is_own = gateway.served.find(source).is_some() || context.guest_list.find(source).is_some();
        (is_own && gateway.route_between([source, destination])?.1.paths.contains(&place)).then_some(())?;
        if remedy == Remedy::Reset {
            outputs.icmp.extend(context.originate(&segment.reset_for_sender()?));
        }
        let bytes = if remedy == Remedy::Reset { segment.reset_for_receiver() } else { segment.keepalive() };
        onward.extend(context.originate(&bytes?));
        Some(())
    }
}
