//! The services that a site's firewall allows, as a set that can be compared with another's.

use std::ops::RangeInclusive;

use waybill_functions::firewall::rules::Service;

/// Ranges of `protocol << 16 | port`, sorted, with no two overlapping or adjacent.
#[derive(Clone, PartialEq)]
pub struct Services {
    ranges: Vec<RangeInclusive<u32>>,
}

impl Services {
    /// `None` stands for every service.
    pub fn of(services: Option<&[Service]>) -> Self {
        let range = |(protocol, ports): &Service| {
            let number = |port: &u16| u32::from(*protocol) << 16 | u32::from(*port);
            number(ports.start())..=number(ports.end())
        };
        Self::union([&Self {
            ranges: services.map_or_else(|| vec![0..=0xff_ffff], |it| it.iter().map(range).collect()),
        }])
    }

    pub fn union<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut ranges: Vec<_> = parts.into_iter().flat_map(|part| part.ranges.iter().cloned()).collect();
        ranges.sort_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let touches = *next.start() <= kept.end() + 1;
            if touches {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            touches
        });
        Self { ranges }
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.ranges.iter().all(|range| {
            let index = other.ranges.partition_point(|it| it.end() < range.end());
            other.ranges.get(index).is_some_and(|it| it.start() <= range.start())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_are_compared_by_what_they_allow() {
        let of = |list: &str| {
            Services::of(Some(
                &list
                    .split_whitespace()
                    .flat_map(|it| waybill_config::values::services(it).unwrap())
                    .collect::<Vec<_>>(),
            ))
        };
        for (one, other, is_subset) in [
            ("", "", true),
            ("tcp/80-90", "tcp/86-99 TCP/1-85 tcp/2", true),
            ("tcp/80-90", "tcp/1-84 tcp/86-99", false),
            ("tcp/80 icmp", "icmp tcp", true),
            ("udp/80", "tcp/80", false),
            ("tcp", "tcp/1-65535", false),
        ] {
            assert_eq!(of(one).is_subset(&of(other)), is_subset, "{one} in {other}");
        }
    }
}
