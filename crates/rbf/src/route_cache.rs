//! One worker's routes, with a cache of recent lookups, since a walk of the trie costs as much as running a rule.
//!
//! Each address maps to one cache line, so a flood of new ones costs a walk each and nothing more.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;

use super::routes::{Place, Routes};
use super::value::Value;
use crate::routes::PlaceId;

const LINES: usize = 1 << 13;
const WAYS: usize = 3;

/// The newest first.
#[derive(Clone)]
#[repr(align(64))]
struct CacheSet {
    addresses: [Cell<Value>; WAYS],
    places: [Cell<PlaceId>; WAYS],
}

pub struct RouteCache {
    routes: Arc<Routes>,
    lines: Box<[CacheSet; LINES]>,
    /// `router.address`, for IPv6 and for IPv4.
    own: [Value; 2],
}

impl RouteCache {
    pub fn new(routes: Arc<Routes>) -> Self {
        let place = routes.place_id(Value::ZERO.address());
        let line = CacheSet { addresses: Default::default(), places: [place; WAYS].map(Cell::new) };
        let Ok(lines) = vec![line; LINES].into_boxed_slice().try_into() else { unreachable!("it has that length") };
        let own = [false, true].map(|is_ipv4| routes.own_address(is_ipv4).map_or(Value::ZERO, Value::from));
        Self { lines, own, routes }
    }

    pub fn is_of(&self, routes: &Arc<Routes>) -> bool {
        Arc::ptr_eq(&self.routes, routes)
    }

    #[inline(always)]
    fn line(&self, address: Value) -> &CacheSet {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let folded = (address.0 as u64) ^ ((address.0 >> 64) as u64).wrapping_mul(GOLDEN);
        &self.lines[(folded.wrapping_mul(GOLDEN) >> (u64::BITS - LINES.ilog2())) as usize]
    }

    /// What [`Self::place_of`] reads, for prefetching.
    #[inline(always)]
    pub fn memory(&self, address: Value) -> &impl Sized {
        self.line(address)
    }

    #[inline(always)]
    pub fn place_of(&self, address: Value) -> &Place {
        self.routes.place(self.id_of(address))
    }

    #[inline(always)]
    pub fn id_of(&self, address: Value) -> PlaceId {
        let line = self.line(address);
        let way = line.addresses.iter().position(|other| other.get() == address);
        way.map_or_else(|| self.fill(line, address), |way| line.places[way].get())
    }

    #[cold]
    fn fill(&self, line: &CacheSet, address: Value) -> PlaceId {
        let place = self.routes.place_id(address.address());
        line.addresses.iter().fold(address, |newer, cell| cell.replace(newer));
        line.places.iter().fold(place, |newer, cell| cell.replace(newer));
        place
    }

    /// The router's address in this family, or zero if it has none.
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
    fn it_agrees_with_the_table_when_addresses_outnumber_its_room() {
        let routes = [("10.0.0.0/16", Place::Own), ("10.0.7.0/24", Place::Icing), ("::/0", Place::Blackhole)];
        let routes = Routes::new(routes.map(|(prefix, place)| (prefix.parse().unwrap(), place)), Vec::new());
        let (cache, mut random) = (RouteCache::new(Arc::new(routes)), fastrand::Rng::with_seed(1));
        for _ in 0..16 * LINES {
            let address = Value([0xffff_0a00_0000, 0][random.usize(..2)] + random.u128(..1 << 17));
            assert_eq!(cache.place_of(address), cache.find(address.address()));
        }
    }
}
