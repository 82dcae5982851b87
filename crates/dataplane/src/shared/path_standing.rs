//! Whether a working path may be chosen, and the handover while a route moves by choice.
//!
//! A firewall drops the reply to a request that it has not seen. So for [`HANDOVER`] before such a move, and as long after
//! it, the gateway sends primers on the route's other paths.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use waybill_config::gateway::{GatewayConfig, GatewayPath, Route};
use waybill_icing::quality::Loss;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

/// The two ends learn of a change up to a probe interval apart, and this is far longer.
pub const HANDOVER: Duration = Duration::from_secs(1);
/// The far gateway repeats its wish while it sends, and still has it after a pause.
const PEER_MEMORY: Duration = Duration::from_secs(300);

/// The best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Ready,
    /// Another of its found route's paths is quicker.
    Slower,
    /// It has just come back, and its firewalls are being primed.
    Returning,
    Lossy,
    VeryLossy,
    Drained,
    AvoidedByPeer,
}

#[derive(Default)]
struct Mark(AtomicU64);

impl Mark {
    #[inline]
    fn age(&self, now: UnixTime) -> Option<Duration> {
        Some(self.0.load(Ordering::Relaxed)).filter(|time| *time != 0).map(|time| now.distance(UnixTime(time)))
    }

    fn set(&self, time: Option<UnixTime>) {
        self.0.store(time.map_or(0, |time| time.0), Ordering::Relaxed);
    }
}

#[derive(Default)]
pub struct PathStanding {
    draining_since: Mark,
    last_avoided: Mark,
    returned: Mark,
    lossy_since: Mark,
    is_very_lossy: AtomicBool,
    is_slower: AtomicBool,
}

impl PathStanding {
    #[inline]
    pub fn get(&self, now: UnixTime) -> Standing {
        if self.is_drained(now) {
            Standing::Drained
        } else if self.last_avoided.age(now).is_some_and(|age| age < PEER_MEMORY) {
            Standing::AvoidedByPeer
        } else if self.is_lossy(now) {
            if self.is_very_lossy.load(Ordering::Relaxed) { Standing::VeryLossy } else { Standing::Lossy }
        } else if self.returned.age(now).is_some_and(|age| age < HANDOVER) {
            Standing::Returning
        } else if self.is_slower.load(Ordering::Relaxed) {
            Standing::Slower
        } else {
            Standing::Ready
        }
    }

    #[inline]
    pub fn is_drained(&self, now: UnixTime) -> bool {
        self.draining_since.age(now).is_some_and(|age| age >= HANDOVER)
    }

    #[inline]
    pub fn is_lossy(&self, now: UnixTime) -> bool {
        self.lossy_since.age(now).is_some_and(|age| age >= HANDOVER)
    }

    /// Says whether it has become lossy or ceased to be. Only a path with firewalls waits for a handover.
    pub fn set_loss(&self, loss: Loss, is_inspected: bool, now: UnixTime) -> bool {
        let (is_lossy, start) = (loss > Loss::Low, UnixTime(now.0.saturating_sub(2 * HANDOVER.as_nanos() as u64)));
        let is_change = self.lossy_since.age(now).is_some() != is_lossy;
        if is_change {
            self.returned.set((is_inspected && !is_lossy).then_some(now));
            self.lossy_since.set(is_lossy.then_some(if is_inspected { now } else { start }));
        }
        if is_lossy {
            self.is_very_lossy.store(loss == Loss::VeryHigh, Ordering::Relaxed);
        }
        is_change
    }

    pub fn set_slower(&self, is_slower: bool) {
        self.is_slower.store(is_slower, Ordering::Relaxed);
    }

    pub fn is_in_handover(&self, now: UnixTime) -> bool {
        [&self.draining_since, &self.lossy_since, &self.returned]
            .iter()
            .any(|mark| mark.age(now).is_some_and(|age| age < 2 * HANDOVER))
    }

    /// Says whether that is a change.
    pub fn set_draining(&self, is_draining: bool, now: UnixTime) -> bool {
        let is_change = self.draining_since.age(now).is_some() != is_draining;
        if is_change {
            self.returned.set(self.is_drained(now).then_some(now));
            self.draining_since.set(is_draining.then_some(now));
        }
        is_change
    }

    pub fn set_avoided_by_peer(&self, is_avoided: bool, now: UnixTime) {
        if !is_avoided && self.last_avoided.age(now).is_some() {
            self.mark_returned(now);
        }
        self.last_avoided.set(is_avoided.then_some(now));
    }

    pub fn mark_returned(&self, now: UnixTime) {
        self.returned.set(Some(now));
    }
}

/// Whether it has a choice of paths, and a function on them may keep state.
pub fn is_inspected(gateway: &GatewayConfig, route: &Route) -> bool {
    let has_reader = |path: &GatewayPath| (1..path.names.len()).any(|hop| path.readers.contains(hop));
    route.is_sealed
        && route.split.is_none()
        && route.paths.len() > 1
        && route.paths.iter().any(|it| has_reader(&gateway.paths[*it]))
}

/// Names a path in a sealed probe.
pub fn tag(realms: impl Iterator<Item = RealmId>) -> u32 {
    let mut hasher = blake3::Hasher::new_derive_key("waybill 1 path tag");
    realms.for_each(|realm| _ = hasher.update(&realm.0));
    u32::from_be_bytes(hasher.finalize().as_bytes().as_chunks().0[0]) & !1
}

/// The places of the inspected routes' paths, by their last realm and the tag that it has for the way back.
pub type ReversePaths = HashMap<(RealmId, u32), Vec<usize>>;

pub fn reverse_paths(gateway: &GatewayConfig) -> ReversePaths {
    let mut paths = ReversePaths::new();
    for &place in gateway.route_list.iter().filter(|route| is_inspected(gateway, route)).flat_map(|route| &route.paths)
    {
        let realms = || gateway.paths[place].realms().rev();
        realms().take(1).for_each(|last| paths.entry((last, tag(realms()))).or_default().push(place));
    }
    paths
}
