//! The options that test a header's field, a length, or how often a signature has matched.

use std::ops::RangeInclusive;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    PayloadLen,
    RawUriLen,
    UriLen,
    IcmpType,
    IcmpCode,
    IcmpId,
    IcmpSequence,
    Ttl,
    IpId,
    Protocol,
    Sequence,
    Ack,
    Window,
    /// The TCP flags that are in this mask.
    Flags(u8),
}

impl Quantity {
    pub const fn is_of_uri(self) -> bool {
        matches!(self, Self::RawUriLen | Self::UriLen)
    }
}

#[derive(Debug)]
pub struct Limit {
    pub quantity: Quantity,
    range: RangeInclusive<i64>,
    is_negated: bool,
}

impl Limit {
    pub fn quantity_of(option: &str) -> Option<Quantity> {
        Some(match option {
            "dsize" => Quantity::PayloadLen,
            "urilen" => Quantity::RawUriLen,
            "itype" => Quantity::IcmpType,
            "icode" => Quantity::IcmpCode,
            "icmp_id" => Quantity::IcmpId,
            "icmp_seq" => Quantity::IcmpSequence,
            "ttl" => Quantity::Ttl,
            "id" => Quantity::IpId,
            "ip_proto" => Quantity::Protocol,
            "seq" => Quantity::Sequence,
            "ack" => Quantity::Ack,
            "window" => Quantity::Window,
            "flags" => Quantity::Flags(u8::MAX),
            _ => return None,
        })
    }

    pub fn parse(quantity: Quantity, text: &str) -> Option<Self> {
        let (text, modifier) = text.split_once(',').map_or((text, ""), |(text, rest)| (text.trim(), rest.trim()));
        let quantity = match (quantity, modifier) {
            (Quantity::Flags(_), ignored) => return flags(text, ignored),
            (_, "") | (Quantity::RawUriLen, "raw") => quantity,
            (Quantity::RawUriLen, "norm") => Quantity::UriLen,
            _ => return None,
        };
        let plain = text.strip_prefix('!');
        Some(Self { quantity, range: range(quantity, plain.unwrap_or(text))?, is_negated: plain.is_some() })
    }

    pub fn holds(&self, value: usize) -> bool {
        self.range.contains(&(value as i64)) != self.is_negated
    }
}

fn range(quantity: Quantity, text: &str) -> Option<RangeInclusive<i64>> {
    const PROTOCOLS: [(&str, i64); 7] =
        [("icmp", 1), ("igmp", 2), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("ah", 51)];
    let number = |text: &str| {
        let named = PROTOCOLS.iter().find(|(name, _)| quantity == Quantity::Protocol && *name == text.trim());
        named.map(|it| it.1).or_else(|| text.trim().parse().ok().filter(|it| (-1..=u32::MAX.into()).contains(it)))
    };
    if let Some((least, most)) = text.split_once("<>") {
        // The manual includes the ends for lengths, and excludes them for ICMP.
        let margin = i64::from(matches!(quantity, Quantity::IcmpType | Quantity::IcmpCode));
        return Some(number(least)? + margin..=number(most)? - margin);
    }
    if let Some((least, most)) = text.split_once('-').filter(|_| quantity == Quantity::Ttl) {
        let end = |text: &str, or| if text.trim().is_empty() { Some(or) } else { number(text) };
        return Some(end(least, 0)?..=end(most, 255)?);
    }
    let digits = text.trim_start_matches(['<', '>', '=']);
    let value = number(digits)?;
    Some(match &text[..text.len() - digits.len()] {
        "" | "=" => value..=value,
        "<" => 0..=value - 1,
        "<=" => 0..=value,
        ">" => value + 1..=i64::MAX,
        ">=" => value..=i64::MAX,
        _ => return None,
    })
}

fn flags(text: &str, ignored: &str) -> Option<Limit> {
    let bits = |text: &str| {
        text.chars().try_fold(0_u8, |bits, letter| match letter.to_ascii_uppercase() {
            '0' | '+' | '*' | '!' | ' ' => Some(bits),
            '1' => Some(bits | 0x80),
            '2' => Some(bits | 0x40),
            letter => Some(bits | 1 << "FSRPAUEC".find(letter)?),
        })
    };
    let (named, ignored) = (bits(text).filter(|_| !text.is_empty())?, bits(ignored)?);
    let (mask, value, is_negated) = match text.chars().find(|letter| "+*!".contains(*letter)) {
        Some('+') => (named, named, false),
        Some('*') => (named, 0, true),
        Some(_) => (named, 0, false),
        None => (u8::MAX, named, false),
    };
    Some(Limit { quantity: Quantity::Flags(mask & !ignored), range: value.into()..=value.into(), is_negated })
}

/// A signature acts only from its `count`th match in a period, for one address.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub is_by_source: bool,
    pub count: u32,
    pub period: Duration,
}

impl Rate {
    /// The inner `None` is for `type limit`, which limits only how often Snort logs a match.
    pub fn parse(text: &str, is_detection_filter: bool) -> Option<Option<Self>> {
        let value = |name| text.split(',').find_map(|it| Some(it.trim().strip_prefix(name)?.trim()));
        let is_by_source = ["by_dst", "by_src"].iter().position(|it| Some(*it) == value("track"))? == 1;
        let count = value("count")?.parse::<u32>().ok()?.saturating_add(is_detection_filter.into());
        let rate = Self { is_by_source, count, period: Duration::from_secs(value("seconds")?.parse().ok()?) };
        match (is_detection_filter, value("type")) {
            (false, Some("limit")) => Some(None),
            (false, Some("both" | "threshold")) | (true, None) => Some(Some(rate)),
            _ => None,
        }
    }
}
