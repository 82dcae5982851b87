//! The tables of one worker that more than one element uses.

use crate::items::OnPath;
use crate::shared::handshakes::HandshakeClient;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use waybill_icing::admission::Admission;
use waybill_icing::cache::PathPolicer;
use waybill_icing::cache::{PathCache, PathKey, Slot};
use waybill_linux::guests::MAX_GUESTS;
use waybill_rbf::cache::DigestCache;
use waybill_rbf::certificate::Rule;
use waybill_rbf::envelope::Carried;
use waybill_reservations::booking::BookingKey;
use waybill_wire::drop::DropReason;
use waybill_wire::path::{HOP_LEN, PathId};
use waybill_wire::port::PortList;
use waybill_wire::time::UnixTime;

use crate::context::Context;
use crate::guest_state::GuestState;
use crate::shared::rbf_tables::View;

/// An evicted path is learned again from its next packet in the full form.
const MAX_RELAYED: NonZeroUsize = NonZeroUsize::new(1 << 17).unwrap();

const MAX_HOLD_BACK: Duration = Duration::from_millis(20);

pub struct WorkerState {
    pub paths: PathCache,
    /// The keys with which new paths are checked.
    pub admission: Admission,
    /// The paths that another forwarder of this realm verifies and stamps.
    pub relayed: LruCache<RelayKey, RelayEntry>,
    /// For `open` and for the gateway.
    pub handshakes: HandshakeClient,
    pub rules: RuleCache,
    pub view: View,
    /// `router.congested`: how full the fullest port's queue is, in percent.
    pub congestion: u64,
    /// Set while another worker has no room for more of this one's packets.
    pub backed_up_since: Option<UnixTime>,
    /// This worker's guests, by their IDs.
    pub guests: Box<[Option<Box<GuestState>>; MAX_GUESTS]>,
    /// Whether a guest has sent or been sent anything since `police` last looked.
    pub has_guest_traffic: bool,
}

impl WorkerState {
    pub fn new(context: &Context) -> Self {
        let pipeline = &context.router.config.pipeline;
        Self {
            paths: PathCache::new(pipeline.path_cache, pipeline.replay_table),
            admission: Admission::new(pipeline.realm_cache, pipeline.kernels.aes),
            relayed: LruCache::sparse(MAX_RELAYED),
            handshakes: context.router.handshakes.claim(context.worker),
            rules: RuleCache::new(1),
            view: View::default(),
            congestion: 0,
            backed_up_since: None,
            guests: Box::new([const { None }; _]),
            has_guest_traffic: false,
        }
    }

    /// Whether UDP packets are left in their sockets, whose buffers are far deeper than the rings. It is only for a while, so
    /// that one overloaded worker does not stop the others' traffic.
    #[inline]
    pub fn holds_back_udp(&self, now: UnixTime) -> bool {
        self.backed_up_since.is_some_and(|since| now.distance(since) < MAX_HOLD_BACK)
    }

    /// Checks a cached path again if the configuration or the terms have changed since its last packet.
    #[inline]
    pub fn review_path(&mut self, context: &Context, slot: Slot, index: usize) -> Result<(), DropReason> {
        let (realm, path) = (&context.router.realm, &mut self.paths[slot]);
        if path.policy.generation == realm.generation { Ok(()) } else { self.admission.review(realm, path, index) }
    }

    /// Finds the path of a packet that has waited. It fails if the path has left the cache or lost consent.
    pub fn find_again(&mut self, context: &Context, item: &OnPath) -> Result<Slot, DropReason> {
        let slot = self.paths.find(&PathKey::of(item.layout, &item.packet)).ok_or(DropReason::UnknownPath)?;
        self.review_path(context, slot, item.layout.index()).map(|()| slot)
    }

    /// Like [`Self::find_again`], and drops the packet if that fails.
    pub fn resume(&mut self, context: &mut Context, item: OnPath) -> Option<OnPath> {
        match self.find_again(context, &item) {
            Ok(slot) => Some(OnPath { slot, ..item }),
            Err(reason) => {
                context.discard(item.packet, reason);
                None
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RelayKey {
    pub path: PathId,
    /// The hop that the packet is for.
    pub index: usize,
    pub is_error: bool,
}

pub struct RelayEntry {
    pub ingress: PortList,
    pub egress: PortList,
    /// This realm's hop, which decides the packet's queue.
    pub hop: [[u8; HOP_LEN]; 1],
    /// If the hop is reserved. This forwarder polices it too, since its own link must send those packets first.
    pub booking: Option<(BookingKey, PathPolicer)>,
}

pub type RuleCache = DigestCache<CachedRule>;

pub struct CachedRule {
    pub rule: Arc<Rule>,
    pub is_verified: bool,
}

/// The rules of an admitted packet, from its `rules` and its `cached_at`.
#[inline(always)]
pub fn rules_of<'a>(cache: &'a RuleCache, rules: &'a Option<Carried>, cached_at: u32) -> Carried<&'a Arc<Rule>> {
    match rules {
        Some(rules) => rules.map(|rule| rule),
        None => {
            let cached = cache.peek(cached_at as usize).expect("`admit` has set one of the two");
            Carried { destination_rule: &cached.rule, source_rule: None, return_rule: None }
        }
    }
}
