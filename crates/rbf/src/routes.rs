//! Where each address is: here, at the end of an ICING path, or behind a port.

use std::net::IpAddr;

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

#[derive(Debug, Default)]
pub struct Routes {
    table: IpTable<u32>,
    /// A full table of the Internet has a million prefixes, and a handful of places.
    places: Vec<Place>,
    addresses: Vec<IpAddr>,
}

impl Routes {
    /// Of two routes to one prefix, the later counts. The first of `addresses` in each family is `router.address`.
    pub fn new(routes: impl IntoIterator<Item = (IpNet, Place)>, addresses: Vec<IpAddr>) -> Self {
        let (mut table, mut places, mut numbers) = (IpTable::default(), Vec::new(), HashMap::new());
        for (prefix, place) in routes {
            let number = numbers.entry(place).or_insert_with_key(|place| {
                places.push(place.clone());
                places.len() as u32 - 1
            });
            table.insert(prefix, *number);
        }
        Self { table, places, addresses }
    }

    pub fn find(&self, address: IpAddr) -> &Place {
        self.place(self.place_id(address))
    }

    /// An address with no route gets the index one past the last.
    pub fn place_id(&self, address: IpAddr) -> PlaceId {
        PlaceId(self.table.find(address).copied().unwrap_or(self.places.len() as u32))
    }

    #[inline]
    pub fn place(&self, PlaceId(number): PlaceId) -> &Place {
        self.places.get(number as usize).unwrap_or(&Place::Unreachable)
    }

    pub fn own_address(&self, is_ipv4: bool) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|address| address.is_ipv4() == is_ipv4)
    }

    pub fn count(&self) -> usize {
        self.table.count()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub mac: Mac,
    /// The kernel's entry is stale, and it will probe the neighbour only if told that the address is in use.
    pub is_stale: bool,
}

pub type Neighbors = HashMap<(PortId, IpAddr), Neighbor>;
