//! Sorts every address into a zone by its longest prefix, as routing does, and gives each zone as ranges.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use waybill_wire::ip_table::IpTable;

use super::plan::{GatewayPlan, is_internet};

/// These mean something only on one link or host, so a wide route such as `::/0` does not claim them.
const LINK_SCOPED: [&str; 8] = [
    "0.0.0.0/32",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "224.0.0.0/4",
    "255.255.255.255/32",
    "::/127",
    "fe80::/10",
    "ff00::/8",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// One of the gateway's addresses.
    Gateway,
    Served,
    /// It is reached by Waybill.
    Remote,
    /// The guard leaves it alone, though a wider prefix may be remote.
    Exempt,
}

pub struct Zones {
    table: IpTable<Zone>,
    except: IpTable<()>,
}

impl Zones {
    /// Where two zones have the same prefix, the one inserted later wins.
    pub fn of(gateway: &GatewayPlan) -> Self {
        let mut table = IpTable::default();
        let link_scoped = LINK_SCOPED.iter().filter_map(|prefix| prefix.parse().ok());
        link_scoped.for_each(|prefix| _ = table.insert(prefix, Zone::Exempt));
        gateway.all_routed().chain(gateway.rule_destinations()).for_each(|it| _ = table.insert(it, Zone::Remote));
        gateway.served.iter().for_each(|prefix| _ = table.insert(*prefix, Zone::Served));
        for subnet in &gateway.sides.subnets {
            if !table.contains(*subnet) && table.covering(*subnet) == Some(&Zone::Remote) {
                table.insert(*subnet, Zone::Exempt);
            }
        }
        for address in gateway.all_addresses() {
            // The host's own address on a link must stay within reach from that link.
            let is_on_a_link = gateway.rules.is_none() && gateway.sides.link_addresses.contains(&address);
            table.insert(address.into(), if is_on_a_link { Zone::Served } else { Zone::Gateway });
        }
        Self { table, except: gateway.except.iter().copied().collect() }
    }

    /// The zone of the longest prefix that contains this whole prefix. `except` overrides all others.
    pub fn of_prefix(&self, prefix: IpNet) -> Option<Zone> {
        if self.except.covers(prefix) { Some(Zone::Exempt) } else { self.table.covering(prefix).copied() }
    }

    pub fn ranges(&self, zones: &[Zone]) -> Vec<RangeInclusive<IpAddr>> {
        let prefixes = self.table.iter().map(|(prefix, _)| prefix).chain(self.except.iter().map(|(prefix, ())| prefix));
        ranges(prefixes, |address| self.of_prefix(address.into()).is_some_and(|zone| zones.contains(&zone)))
    }

    /// These prefixes, less what `except` lists.
    pub fn ranges_of(&self, prefixes: impl Iterator<Item = IpNet>) -> Vec<RangeInclusive<IpAddr>> {
        let table: IpTable<()> = prefixes.collect();
        let prefixes = table.iter().chain(self.except.iter()).map(|(prefix, ())| prefix);
        ranges(prefixes, |address| table.find(address).is_some() && self.except.find(address).is_none())
    }
}

/// What an exit site serves as the Internet: all but its own networks. For other sites it is empty.
pub fn internet_ranges(gateway: &GatewayPlan) -> Vec<RangeInclusive<IpAddr>> {
    let mut table = IpTable::default();
    gateway.served.iter().for_each(|network| _ = table.insert(*network, is_internet(*network)));
    ranges(gateway.served.iter().copied(), |address| table.find(address) == Some(&true))
}

fn offset_address(address: IpAddr, by: i8) -> Option<IpAddr> {
    match address {
        IpAddr::V4(it) => it.to_bits().checked_add_signed(by.into()).map(|bits| Ipv4Addr::from_bits(bits).into()),
        IpAddr::V6(it) => it.to_bits().checked_add_signed(by.into()).map(|bits| Ipv6Addr::from_bits(bits).into()),
    }
}

/// The maximal ranges on which `holds` is true. Its result may change only at the edges of `prefixes`.
fn ranges(prefixes: impl Iterator<Item = IpNet>, holds: impl Fn(IpAddr) -> bool) -> Vec<RangeInclusive<IpAddr>> {
    let mut edges: BTreeSet<_> =
        prefixes.flat_map(|it| [Some(it.network()), offset_address(it.broadcast(), 1)]).flatten().collect();
    // It ends a range that runs to the last IPv4 address.
    edges.insert(Ipv6Addr::UNSPECIFIED.into());
    let (mut ranges, mut start) = (Vec::new(), None);
    for edge in edges {
        let before = offset_address(edge, -1);
        if before.is_none() || !holds(edge) {
            ranges.extend(start.take().map(|start| start..=before.unwrap_or(Ipv4Addr::BROADCAST.into())));
        }
        start = start.or(holds(edge).then_some(edge));
    }
    ranges.extend(start.map(|start| start..=Ipv6Addr::from_bits(u128::MAX).into()));
    ranges
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_set;
    use proptest::prelude::*;

    use super::*;

    fn prefixes(texts: &[&str]) -> BTreeSet<IpNet> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn the_longest_prefix_decides_and_except_always_does() {
        let mut gateway = GatewayPlan {
            addresses: ["10.1.0.1".parse().unwrap()].into(),
            served: prefixes(&["10.1.0.0/16"]),
            routed: prefixes(&["0.0.0.0/0", "10.1.7.0/24", "10.9.9.0/24", "192.0.2.0/24"]),
            except: prefixes(&["10.9.0.0/16"]),
            ..GatewayPlan::default()
        };
        gateway.sides.subnets = prefixes(&["10.1.1.0/24", "172.17.0.0/16", "192.0.2.0/24"]);
        let zones = Zones::of(&gateway);
        for (address, zone) in [
            ("10.1.0.1", Some(Zone::Gateway)),
            ("10.1.1.5", Some(Zone::Served)),
            ("10.1.7.5", Some(Zone::Remote)),
            ("10.9.9.5", Some(Zone::Exempt)),
            ("172.17.0.2", Some(Zone::Exempt)),
            ("192.0.2.1", Some(Zone::Remote)),
            ("224.0.0.18", Some(Zone::Exempt)),
            ("2001:db8::1", None),
        ] {
            assert_eq!(zones.of_prefix(address.parse::<IpAddr>().unwrap().into()), zone, "{address}");
        }
    }

    /// Short ones, so that they nest, touch, and reach both ends of each family.
    fn prefix() -> impl Strategy<Value = IpNet> {
        (any::<bool>(), any::<u8>(), 0..5u8).prop_map(|(is_ipv4, top, len)| {
            let address =
                if is_ipv4 { IpAddr::from([top, 0, 0, 0]) } else { (u128::from(top) << 120).to_be_bytes().into() };
            IpNet::new(address, len).unwrap().trunc()
        })
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(200))]

        #[test]
        fn ranges_hold_exactly_their_zone(
            routed in btree_set(prefix(), 0..6), served in btree_set(prefix(), 0..4), except in btree_set(prefix(), 0..2),
        ) {
            let zones = Zones::of(&GatewayPlan { routed, served, except, ..GatewayPlan::default() });
            let ranges = zones.ranges(&[Zone::Remote]);
            for pair in ranges.windows(2) {
                prop_assert!(pair[0].end() < pair[1].start() && offset_address(*pair[0].end(), 1) != Some(*pair[1].start()));
            }
            prop_assert!(ranges.iter().all(|range| range.start().is_ipv4() == range.end().is_ipv4()));
            for (top, rest) in (0..=u8::MAX).flat_map(|top| [(top, 0), (top, u8::MAX)]) {
                let mut ipv6 = [rest; 16];
                ipv6[0] = top;
                for address in [IpAddr::from([top, rest, rest, rest]), ipv6.into()] {
                    let is_remote = zones.of_prefix(address.into()) == Some(Zone::Remote);
                    prop_assert_eq!(ranges.iter().any(|range| range.contains(&address)), is_remote, "{}", address);
                }
            }
        }
    }
}
