//! Sizes, rates and periods, as people write them.

use std::time::Duration;

use crate::base::rate::Rate;
use crate::config::source::Fault;

const PERIODS: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(31 * 86_400);

/// The number times its unit's prefix, and the rest of the unit.
fn scaled(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power =
        unit.chars().next().and_then(|first| "kmgt".find(first.to_ascii_lowercase())).map_or(0, |place| place + 1);
    let unit = &unit[power.min(1)..];
    let (base, unit) =
        unit.strip_prefix(['i', 'I']).filter(|_| power > 0).map_or((1000_f64, unit), |rest| (1024.0, rest));
    Some((number.trim().parse::<f64>().ok()? * base.powi(power as i32), unit))
}

/// Whether a word that follows a number is its unit of size or rate.
pub fn is_unit(word: &str) -> bool {
    let lower = format!("1{}", word.to_ascii_lowercase());
    scaled(&lower).is_some_and(|(_, unit)| unit.starts_with('b') && word.starts_with(char::is_alphabetic))
}

pub fn bytes(text: &str) -> Result<u64, Fault> {
    let bytes = scaled(text).and_then(|(number, unit)| match &*unit.to_ascii_lowercase() {
        "" | "b" | "byte" | "bytes" => Some(number),
        "bit" | "bits" => Some(number / 8.0),
        _ => None,
    });
    let fault = || Fault::new(format!("{text:?} is not a size"), "write one such as 1GB, 500 MiB or 4096");
    bytes.filter(|bytes| (0.0..=1e18).contains(bytes)).map(|bytes| bytes.round() as u64).ok_or_else(fault)
}

pub fn rate(text: &str) -> Result<Rate, Fault> {
    let bits = match scaled(text) {
        Some((_, "BPS" | "B/S")) => {
            return Err(Fault::new(
                format!("{text:?} could be bits or bytes"),
                "write Mbps for bits, or MB/s for bytes",
            ));
        }
        Some((number, "Bps" | "B/s")) => Some(8.0 * number),
        Some((number, unit)) => match &*unit.to_ascii_lowercase() {
            "bps" | "b/s" | "bit" | "bit/s" | "bits/s" => Some(number),
            "byte/s" | "bytes/s" => Some(8.0 * number),
            _ => None,
        },
        None => None,
    };
    let fault =
        || Fault::new(format!("{text:?} is not a rate"), "write one from 8kbps to 1Tbps, as in 100Mbps or 10 MB/s");
    bits.map(|bits| Rate(bits.round() as u64)).filter(|rate| (Rate::MIN..=Rate::MAX).contains(rate)).ok_or_else(fault)
}

/// A unit alone is one of it.
pub fn period(text: &str) -> Result<Duration, Fault> {
    let one = if text.starts_with(char::is_alphabetic) { "1" } else { "" };
    let period = humantime::parse_duration(&format!("{one}{}", text.to_ascii_lowercase())).ok();
    let fault = || {
        Fault::new(
            format!("{text:?} is not a period"),
            "write one from a second to 31 days, as in day, 10s or 5 minutes",
        )
    };
    period.filter(|period| PERIODS.contains(period)).ok_or_else(fault)
}
