//! Where each address is: here, at the end of an ICING path, or behind a port.

use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashMap;
use ipnet::IpNet;
use waybill_wire::ethernet::Mac;
use waybill_wire::ip_table::IpTable;
use waybill_wire::port::PortId;
use waybill_wire::rbf::FlowLabel;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Router(IpAddr),
    /// The address itself is on the link.
    Link,
    /// Whoever is at the other end of the port.
    PortNeighbor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub port: PortId,
    pub via: Via,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Links {
    hops: Box<[NextHop]>,
    pub mtu: Option<usize>,
}

impl Links {
    /// The same for every packet of a flow, while the same links are up.
    #[inline(always)]
    pub fn choose(&self, label: FlowLabel, is_up: impl Fn(PortId) -> bool) -> Option<&NextHop> {
        let (before, after) = self.hops.split_at(((u64::from(label.0) * self.hops.len() as u64) >> 32) as usize);
        after.iter().chain(before).find(|hop| is_up(hop.port))
    }

    #[inline]
    pub fn has_port(&self, port: PortId) -> bool {
        self.hops.iter().any(|hop| hop.port == port)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// This router, or a network that its gateway serves.
    Own,
    Icing,
    Behind(Links),
    Unreachable,
    Prohibited,
    Blackhole,
}

impl Place {
    pub fn behind(hops: Vec<NextHop>, mtu: Option<usize>) -> Self {
        if hops.is_empty() { Self::Unreachable } else { Self::Behind(Links { hops: hops.into(), mtu }) }
    }
}

/// An index of a [`Place`] in one [`Routes`].
#[derive(Clone, Copy)]
pub struct PlaceId(u32);

const SHARDS: usize = 1024;
/// The leading bits that choose a prefix's shard. Few routes are shorter, and few share so many.
const IPV4_SHARD_BITS: u8 = 16;
const IPV6_SHARD_BITS: u8 = 28;

/// A copy shares its shards with the original until they change, so a change to a full table costs little to publish.
#[derive(Clone, Debug)]
pub struct Routes {
    /// The last has the prefixes that are too short for any other.
    shards: Vec<Arc<IpTable<u32>>>,
    /// A full table of the Internet has a million prefixes, and a handful of places. None is ever removed.
    places: Arc<Vec<Place>>,
    numbers: Arc<HashMap<Place, u32>>,
    count: usize,
    /// The first in each family is `router.address`.
    pub addresses: Vec<IpAddr>,
}

impl Default for Routes {
    fn default() -> Self {
        let (empty, places, numbers) = Default::default();
        Self { shards: vec![empty; SHARDS + 1], places, numbers, count: 0, addresses: Vec::new() }
    }
}

fn shard(prefix: IpNet) -> usize {
    let leading = match prefix {
        IpNet::V4(it) if it.prefix_len() >= IPV4_SHARD_BITS => it.addr().to_bits() >> (32 - IPV4_SHARD_BITS),
        IpNet::V6(it) if it.prefix_len() >= IPV6_SHARD_BITS => (it.addr().to_bits() >> (128 - IPV6_SHARD_BITS)) as u32,
        _ => return SHARDS,
    };
    (leading.wrapping_mul(0x9e37_79b9) >> (u32::BITS - SHARDS.ilog2())) as usize
}

impl Routes {
    /// Of two routes to one prefix, the later counts.
    pub fn new(routes: impl IntoIterator<Item = (IpNet, Place)>, addresses: Vec<IpAddr>) -> Self {
        let mut table = Self { addresses, ..Self::default() };
        routes.into_iter().for_each(|(prefix, place)| table.insert(prefix, &place));
        table
    }

    pub fn insert(&mut self, prefix: IpNet, place: &Place) {
        let number = self.numbers.get(place).copied().unwrap_or_else(|| {
            let number = self.places.len() as u32;
            Arc::make_mut(&mut self.places).push(place.clone());
            Arc::make_mut(&mut self.numbers).insert(place.clone(), number);
            number
        });
        self.count += usize::from(Arc::make_mut(&mut self.shards[shard(prefix)]).insert(prefix, number).is_none());
    }

    pub fn remove(&mut self, prefix: IpNet) {
        self.count -= usize::from(Arc::make_mut(&mut self.shards[shard(prefix)]).remove(prefix).is_some());
    }

    /// The place of exactly this prefix.
    pub fn get(&self, prefix: IpNet) -> Option<&Place> {
        self.shards[shard(prefix)].get(prefix).map(|number| self.place(PlaceId(*number)))
    }

    pub fn find(&self, address: IpAddr) -> &Place {
        self.place(self.place_id(address))
    }

    /// An address with no route gets the index one past the last.
    pub fn place_id(&self, address: IpAddr) -> PlaceId {
        let found = self.shards[shard(address.into())].find(address).or_else(|| self.shards[SHARDS].find(address));
        PlaceId(found.copied().unwrap_or(self.places.len() as u32))
    }

    #[inline]
    pub fn place(&self, PlaceId(number): PlaceId) -> &Place {
        self.places.get(number as usize).unwrap_or(&Place::Unreachable)
    }

    pub fn own_address(&self, is_ipv4: bool) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|address| address.is_ipv4() == is_ipv4)
    }

    pub const fn count(&self) -> usize {
        self.count
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub mac: Mac,
    /// The kernel's entry is stale, and it will probe the neighbour only if told that the address is in use.
    pub is_stale: bool,
}

pub type Neighbors = HashMap<(PortId, IpAddr), Neighbor>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changing_table_agrees_with_a_plain_list_and_leaves_its_copies_alone() {
        let (mut random, mut routes, mut list) = (fastrand::Rng::with_seed(1), Routes::default(), HashMap::new());
        let mut prefix = || {
            let bits = random.u32(..) & 0x8103_8191;
            let address =
                if random.bool() { IpAddr::V4(bits.into()) } else { IpAddr::V6((u128::from(bits) << 96).into()) };
            IpNet::new(address, random.u8(..=32)).unwrap()
        };
        for step in 0..3000 {
            let (changed, probe, copy) = (prefix().trunc(), prefix().addr(), routes.clone());
            let (before, place) =
                (copy.find(probe).clone(), [Place::Own, Place::Icing, Place::Blackhole][step % 3].clone());
            if step % 4 == 0 {
                routes.remove(changed);
                list.remove(&changed);
            } else {
                routes.insert(changed, &place);
                list.insert(changed, place);
            }
            let longest = list.iter().filter(|(it, _)| it.contains(&probe)).max_by_key(|(it, _)| it.prefix_len());
            assert_eq!(routes.find(probe), longest.map_or(&Place::Unreachable, |(_, place)| place));
            assert_eq!((routes.count(), copy.find(probe)), (list.len(), &before));
        }
    }
}
