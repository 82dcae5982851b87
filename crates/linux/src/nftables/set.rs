//! Named sets of addresses and of interfaces.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::message::{attribute, data, interface_key, nested, number, text};

/// One attribute holds at most 64 kB.
const ELEMENTS_PER_MESSAGE: usize = 1024;
/// `nft`'s numbers for key types. The kernel only stores them.
const IPV4_ADDRESS: i32 = 7;
const IPV6_ADDRESS: i32 = 8;
const INTERFACE_NAME: i32 = 41;
const MAX_RECENT_ADDRESSES: i32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub const fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub(super) const fn address_len(self) -> usize {
        match self {
            Self::Ipv4 => 4,
            Self::Ipv6 => 16,
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Set {
    pub(super) name: String,
    /// `None` for interfaces.
    pub(super) family: Option<Family>,
    /// The mask and the value of the bits, among the first 32, that all its addresses have in common.
    pub(super) common_bits: Option<(u32, u32)>,
    elements: Vec<Vec<u8>>,
    /// Set if rules fill it, to how long they keep an address.
    timeout: Option<Duration>,
}

fn element(key: &[u8], flags: libc::c_int) -> Vec<u8> {
    nested(1, &[data(1, key), number(3, flags)])
}

impl Set {
    /// The ranges must be in order and must not touch. Those of the other family are left out.
    pub fn of_addresses(name: &str, family: Family, ranges: &[RangeInclusive<IpAddr>]) -> Self {
        let (len, mut elements) = (family.address_len(), Vec::new());
        let bits = |address: &IpAddr| match address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        let ranges: Vec<_> = ranges.iter().filter(|range| Family::of(*range.start()) == family).collect();
        let common_bits = ranges.first().zip(ranges.last()).and_then(|(first, last)| {
            let [first, last] = [first.start(), last.end()].map(|address| (bits(address) >> 96) as u32);
            let mask = u32::MAX.checked_shl(u32::BITS - (first ^ last).leading_zeros())?;
            Some((mask, first & mask))
        });
        for range in ranges {
            elements.push(element(&bits(range.start()).to_be_bytes()[..len], 0));
            // An interval ends before this key. One that runs to the last address has no such key.
            let next = bits(range.end()).checked_add(1 << (128 - 8 * len));
            elements.extend(next.map(|next| element(&next.to_be_bytes()[..len], libc::NFT_SET_ELEM_INTERVAL_END)));
        }
        Self {
            name: format!("{name}{}", if family == Family::Ipv4 { 4 } else { 6 }),
            family: Some(family),
            common_bits,
            elements,
            timeout: None,
        }
    }

    /// A set that [`super::Rule::remember`] fills.
    pub fn of_recent_addresses(name: &str, family: Family, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..Self::of_addresses(name, family, &[]) }
    }

    pub fn of_interfaces<'a>(name: &str, interfaces: impl IntoIterator<Item = &'a String>) -> Self {
        let elements = interfaces.into_iter().map(|name| element(&interface_key(name), 0)).collect();
        Self { name: name.into(), family: None, common_bits: None, elements, timeout: None }
    }

    pub fn is_empty(&self) -> bool {
        self.elements.is_empty() && self.timeout.is_none()
    }

    /// The attributes that declare the set. `id` must be unique within the transaction.
    pub(super) fn declaration(&self, id: usize) -> Vec<u8> {
        // This tells `nft` that the key's bytes are in the host's order, or it would print names backwards.
        let host_order = attribute(13, &[&[0, 4][..], &1u32.to_ne_bytes()].concat());
        let recent = self.timeout.map(|timeout| {
            let millis = (timeout.as_millis() as u64).to_be_bytes();
            [nested(9, &[number(1, MAX_RECENT_ADDRESSES)]), attribute(11, &millis)].concat()
        });
        let flags = if recent.is_some() { libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL } else { libc::NFT_SET_INTERVAL };
        let (flags, kind, len, hint) = match self.family {
            Some(Family::Ipv4) => (flags, IPV4_ADDRESS, 4, recent.unwrap_or_default()),
            Some(Family::Ipv6) => (flags, IPV6_ADDRESS, 16, recent.unwrap_or_default()),
            None => (0, INTERFACE_NAME, libc::IFNAMSIZ as i32, host_order),
        };
        [text(2, &self.name), number(3, flags), number(4, kind), number(5, len), number(10, id as i32), hint].concat()
    }

    /// The attributes of each message that adds the set's elements.
    pub(super) fn element_messages(&self) -> impl Iterator<Item = Vec<u8>> {
        self.elements.chunks(ELEMENTS_PER_MESSAGE).map(|elements| [text(2, &self.name), nested(3, elements)].concat())
    }
}
