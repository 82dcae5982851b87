//! The names of a policy's fields, and how their values are written.

use std::net::Ipv6Addr;
use std::ops::RangeInclusive;
use std::time::Duration;

use waybill_settings::source::Fault;
use waybill_settings::units;
use waybill_settings::values;
use waybill_wire::address;
use waybill_wire::suggest::suggest;
use waybill_wire::time::UnixTime;

use crate::calendar::TimePart;
use crate::policy::{Count, Field, LimitLevel, Policy};

/// A statistic whose period and level have not been parsed yet.
const fn statistic(count: Count) -> Field {
    Field::Statistic(count, Duration::ZERO, LimitLevel::Vm)
}

const NAMES: [(&str, Field); 20] = [
    ("source_group", Field::SourceGroup),
    ("src_addr", Field::SourceAddress),
    ("dst_addr", Field::DestinationAddress),
    ("src_port", Field::SourcePort),
    ("dst_port", Field::DestinationPort),
    ("protocol", Field::Protocol),
    ("locally_initiated", Field::LocallyInitiated),
    ("in_bytes", statistic(Count::InBytes)),
    ("out_bytes", statistic(Count::OutBytes)),
    ("in_flows", statistic(Count::InFlows)),
    ("out_flows", statistic(Count::OutFlows)),
    ("rej_flows", statistic(Count::RejectedFlows)),
    ("crt_time", Field::Time(TimePart::Whole)),
    ("crt_time.year", Field::Time(TimePart::Year)),
    ("crt_time.month", Field::Time(TimePart::Month)),
    ("crt_time.day", Field::Time(TimePart::Day)),
    ("crt_time.weekday", Field::Time(TimePart::Weekday)),
    ("crt_time.hour", Field::Time(TimePart::Hour)),
    ("crt_time.minute", Field::Time(TimePart::Minute)),
    ("src_group", Field::SourceGroup),
];

pub fn named(name: &str) -> Result<Field, Fault> {
    let unknown = || Fault::new(format!("there is no field {name:?}"), suggest(name, NAMES.map(|(name, _)| name)));
    NAMES.iter().find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, field)| *field).ok_or_else(unknown)
}

/// The name of the statistic that has this number in the store.
pub fn count_name(number: u8) -> &'static str {
    let is_it = |field: &Field| matches!(field, Field::Statistic(count, ..) if *count as u8 == number);
    NAMES.iter().find(|(_, field)| is_it(field)).map_or("unknown", |(name, _)| name)
}

/// The field without its period and level, as [`named`] returns it.
pub const fn bare(field: Field) -> Field {
    if let Field::Statistic(count, ..) = field { statistic(count) } else { field }
}

fn name(field: Field) -> &'static str {
    NAMES.iter().find(|(_, other)| *other == bare(field)).map_or("", |(name, _)| name)
}

/// The range of numbers that a value stands for: one, or many for a prefix. Not for group names.
pub fn value(field: Field, text: &str) -> Result<RangeInclusive<u128>, Fault> {
    let (lower, range) = (text.to_ascii_lowercase(), field.range());
    let (number, form) = match field {
        Field::SourceAddress | Field::DestinationAddress => {
            return values::ip_prefix(text)
                .map(|prefix| address::number(prefix.network())..=address::number(prefix.broadcast()));
        }
        Field::Statistic(Count::InBytes | Count::OutBytes, ..) => (Some(units::bytes(text)?.into()), String::new()),
        Field::Time(TimePart::Whole) => (Some(values::instant(text)?.seconds().into()), String::new()),
        Field::LocallyInitiated => {
            (["false", "true"].iter().position(|it| *it == lower).map(|it| it as u128), "true or false, or ".into())
        }
        Field::Protocol => (values::protocol(text).map(u128::from), "tcp, udp, icmp, icmpv6, sctp or ".into()),
        Field::Time(TimePart::Weekday) => {
            (values::weekday(text).map(|day| u128::from(day) + 1), "a day such as mon, or ".into())
        }
        // People write `< 24`.
        Field::Time(TimePart::Hour) if lower == "24" => (Some(24), String::new()),
        _ => (None, String::new()),
    };
    let mend = format!("write {form}a whole number from {} to {}", range.start(), range.end());
    let number = number.or_else(|| lower.parse().ok().filter(|number| range.contains(number)));
    number.map(|number| number..=number).ok_or_else(|| Fault::new(format!("{} cannot be {text:?}", name(field)), mend))
}

/// Formats a field's value in the policy's syntax, as `field == value`.
pub fn describe(policy: &Policy, field: Field, number: u128) -> String {
    let value = match field {
        Field::SourceGroup => {
            policy.groups.get(number as usize).map_or("(any other)".into(), |name| format!("{name:?}"))
        }
        Field::SourceAddress | Field::DestinationAddress => Ipv6Addr::from(number).to_canonical().to_string(),
        Field::LocallyInitiated => (number == 1).to_string(),
        Field::Time(TimePart::Whole) => UnixTime::from_seconds(number as u64).date(),
        _ => number.to_string(),
    };
    format!("{} == {value}", name(field))
}
