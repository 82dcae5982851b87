//! One worker's routes, with the answers for recent addresses. A walk of the trie costs as much as running a rule.
//!
//! Each address has one slot, so a flood of new ones costs a walk each and nothing more.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;

use super::routes::{Place, Routes};
use super::value::Value;

const SLOTS: usize = 1 << 14;

#[derive(Clone, Copy)]
struct Slot {
    address: Value,
    place: u32,
}

pub struct RouteCache {
    routes: Arc<Routes>,
    slots: Box<[Cell<Slot>]>,
    /// `router.address`, for IPv6 and for IPv4.
    own: [Value; 2],
}

impl RouteCache {
    pub fn new(routes: Arc<Routes>) -> Self {
        let first = Slot { address: Value::ZERO, place: routes.place_number(Value::ZERO.address()) };
        let own = [false, true].map(|is_ipv4| routes.own_address(is_ipv4).map_or(Value::ZERO, Value::from));
        Self { slots: vec![Cell::new(first); SLOTS].into(), own, routes }
    }

    pub fn is_of(&self, routes: &Arc<Routes>) -> bool {
        Arc::ptr_eq(&self.routes, routes)
    }

    #[inline(always)]
    fn slot(&self, address: Value) -> &Cell<Slot> {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let folded = (address.0 as u64) ^ ((address.0 >> 64) as u64).wrapping_mul(GOLDEN);
        &self.slots[(folded.wrapping_mul(GOLDEN) >> (u64::BITS - SLOTS.ilog2())) as usize]
    }

    /// What [`Self::place_of`] reads, for prefetching.
    #[inline(always)]
    pub fn memory(&self, address: Value) -> &impl Sized {
        self.slot(address)
    }

    #[inline(always)]
    pub fn place_of(&self, address: Value) -> &Place {
        let slot = self.slot(address);
        if slot.get().address != address {
            self.fill(slot, address);
        }
        self.routes.place(slot.get().place)
    }

    #[inline(never)]
    fn fill(&self, slot: &Cell<Slot>, address: Value) {
        slot.set(Slot { address, place: self.routes.place_number(address.address()) });
    }

    /// Zero if it has none in that family.
    #[inline]
    pub fn own_value(&self, is_ipv4: bool) -> Value {
        self.own[usize::from(is_ipv4)]
    }
}

impl Deref for RouteCache {
    type Target = Routes;

    fn deref(&self) -> &Routes {
        &self.routes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_table_when_addresses_outnumber_its_slots() {
        let routes = [("10.0.0.0/16", Place::Own), ("10.0.7.0/24", Place::Icing), ("::/0", Place::Blackhole)];
        let routes = Routes::new(routes.map(|(prefix, place)| (prefix.parse().unwrap(), place)), Vec::new());
        let (cache, mut random) = (RouteCache::new(Arc::new(routes)), fastrand::Rng::with_seed(1));
        for _ in 0..8 * SLOTS {
            let address = Value([0xffff_0a00_0000, 0][random.usize(..2)] + random.u128(..1 << 17));
            assert_eq!(cache.place_of(address), cache.find(address.address()));
        }
    }
}
