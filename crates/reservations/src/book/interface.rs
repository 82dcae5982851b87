//! One of a router's interfaces: what reservations hold of its link, and how much of the rest an order may take.
//!
//! N-Tube gives each order a fraction of the free bandwidth, so repeated orders leave a newcomer next to nothing. Two
//! rules are added for the outgoing link. Each tube has a *floor* that other tubes cannot take, and orders that got
//! less than their share have *claims* on bandwidth that becomes free, the oldest first.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

use super::{EntryKey, Reservation};

/// The fraction of a link that is never reserved, so that control messages always pass.
const CONTROL_HEADROOM: f64 = 0.02;
/// Keeps a floor that should be a whole number from being rounded down by one.
const ROUNDING: f64 = 1e-3;

#[derive(Default)]
pub struct Interface {
    pub number: usize,
    /// `capacity` and `held` are `[ingress, egress]`. An interface that is not a link has no capacity.
    pub capacity: Option<[Rate; 2]>,
    pub held: [u64; 2],
    /// The entries that come in by it.
    pub entries: usize,
    delta: f64,
    /// One tube's floor, the sum of all floors, and how much of that sum their tubes hold.
    floor: u64,
    floors: u64,
    floors_held: u64,
    /// What each tube that has a floor holds of the outgoing link, by the number of its ingress.
    tubes: HashMap<usize, u64>,
    /// What each claim still lacks, the oldest first. An entry has at most one.
    claims: BTreeMap<(UnixTime, EntryKey), u64>,
}

impl Interface {
    /// The floors of the `tubes` divide what is not shared out, so they never keep an order from its ideal share.
    pub fn new(number: usize, capacity: Option<[Rate; 2]>, delta: f64, tubes: usize) -> Self {
        let spare = capacity.map_or(0.0, |[_, egress]| (1.0 - CONTROL_HEADROOM - delta) * egress.0 as f64);
        let floor = (spare / tubes.max(1) as f64 + ROUNDING) as u64;
        Self { number, capacity, delta, floor, floors: floor * tubes as u64, ..Self::default() }
    }

    /// Counts an entry that leaves by this interface. `tube` is `None` if its tube has no floor.
    pub fn add_outgoing(&mut self, place: EntryKey, tube: Option<usize>, entry: &Reservation) {
        self.held[1] += entry.held().0;
        self.change_tube(tube, |held| held + entry.held().0);
        if let Some(claim) = entry.claim.0.filter(|claim| claim.version.rate > entry.held()) {
            self.claims.insert((claim.since, place), claim.version.rate.0 - entry.held().0);
        }
    }

    pub fn remove_outgoing(&mut self, place: EntryKey, tube: Option<usize>, entry: &Reservation) {
        self.held[1] -= entry.held().0;
        self.change_tube(tube, |held| held - entry.held().0);
        entry.claim.0.map(|claim| self.claims.remove(&(claim.since, place)));
    }

    fn change_tube(&mut self, tube: Option<usize>, change: impl FnOnce(u64) -> u64) {
        if let Some(held) = tube.map(|tube| self.tubes.entry(tube).or_default()) {
            let old = std::mem::replace(held, change(*held));
            self.floors_held = self.floors_held + (*held).min(self.floor) - old.min(self.floor);
        }
    }

    pub fn available_in(&self, entry: &Reservation) -> Rate {
        self.available(0, entry, |free| free)
    }

    pub fn available_out(&self, place: EntryKey, tube: Option<usize>, entry: &Reservation) -> Rate {
        let own_floor = tube.map_or(0, |tube| self.floor.saturating_sub(self.tubes.get(&tube).copied().unwrap_or(0)));
        let other_floors = self.floors.saturating_sub(self.floors_held + own_floor);
        let own_claim = (entry.claim.0.map_or(UnixTime(u64::MAX), |claim| claim.since), place);
        self.available(1, entry, |free| {
            let mut older = self.claims.range(..own_claim).map(|(_, lack)| *lack);
            let left = free.checked_sub(other_floors).and_then(|left| older.try_fold(left, u64::checked_sub));
            left.unwrap_or(0).max(own_floor).min(free)
        })
    }

    /// N-Tube's `avail` (§IV-D), plus what the entry holds. Otherwise competing demands could shrink each renewal.
    /// `unpromised` gives the part of the free bandwidth that is not kept for others.
    fn available(&self, direction: usize, entry: &Reservation, unpromised: impl FnOnce(u64) -> u64) -> Rate {
        let Some(capacity) = self.capacity else { return Rate::MAX };
        let (capacity, held) = (capacity[direction].0 as f64, self.held[direction] as f64);
        let usable = (1.0 - CONTROL_HEADROOM) * capacity;
        // If the link's capacity has been lowered, all reservations shrink in proportion.
        let kept = entry.held().0 as f64 * (usable / held).min(1.0);
        let more = (self.delta * (capacity - held)).min(unpromised((usable - held).round() as u64) as f64);
        Rate((kept + more.max(0.0)).round() as u64)
    }
}
