//! A name in the DNS.

use std::fmt;
use std::net::IpAddr;

use crate::wire::Malformed;
use crate::wire::codec::Field;
use crate::wire::reader::Reader;

const MAX_LEN: usize = 253;
const MAX_LABEL_LEN: usize = 63;
const REVERSE_ZONES: [&str; 2] = ["in-addr.arpa", "ip6.arpa"];

/// In lower case, and without the last dot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Domain(String);

impl Domain {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.strip_suffix('.').unwrap_or(text);
        let is_label = |label: &str| {
            let is_plain = label.bytes().all(|letter| letter.is_ascii_alphanumeric() || b"-_".contains(&letter));
            is_plain && (1..=MAX_LABEL_LEN).contains(&label.len())
        };
        (text.len() <= MAX_LEN && text.split('.').all(is_label)).then(|| Self(text.to_ascii_lowercase()))
    }

    /// The name under which an address is looked up.
    pub fn reverse_of(address: IpAddr) -> Self {
        let (labels, zone): (String, _) = match address {
            IpAddr::V4(address) => {
                (address.octets().iter().rev().map(|byte| format!("{byte}.")).collect(), REVERSE_ZONES[0])
            }
            IpAddr::V6(address) => (
                address.octets().iter().rev().map(|byte| format!("{:x}.{:x}.", byte & 15, byte >> 4)).collect(),
                REVERSE_ZONES[1],
            ),
        };
        Self(labels + zone)
    }

    pub fn is_reverse(&self) -> bool {
        REVERSE_ZONES.iter().any(|zone| self.ends_with(zone))
    }

    /// `None` if that would be too long.
    pub fn child(&self, label: &str) -> Option<Self> {
        Self::parse(&format!("{label}.{self}"))
    }

    /// A name is within itself.
    pub fn is_within(&self, zone: &Self) -> bool {
        self.ends_with(&zone.0)
    }

    fn ends_with(&self, zone: &str) -> bool {
        self.0.strip_suffix(zone).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    }

    pub fn labels(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split('.')
    }

    /// Its labels from the top down, each with a dot after it. So it starts with the path of every name above it.
    pub fn path(&self) -> String {
        self.labels().rev().flat_map(|label| [label, "."]).collect()
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

impl Field for Domain {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let text = String::read(reader)?;
        Self::parse(&text).filter(|name| name.0 == text).ok_or(Malformed)
    }
}
