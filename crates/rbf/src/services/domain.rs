//! A name in the DNS.

use std::fmt;
use std::net::IpAddr;

use waybill_icing::control::name::Name;
use waybill_wire::Malformed;
use waybill_wire::codec::Codec;
use waybill_wire::reader::Reader;

const REVERSE_ZONES: [&str; 2] = ["in-addr.arpa", "ip6.arpa"];

/// Any name but the root.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Domain(Name);

impl Domain {
    pub fn parse(text: &str) -> Option<Self> {
        Name::parse(text).filter(|name| !name.as_str().is_empty()).map(Self)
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
        Self::parse(&(labels + zone)).expect("these labels are few and plain")
    }

    pub fn is_reverse(&self) -> bool {
        REVERSE_ZONES.into_iter().filter_map(Self::parse).any(|zone| self.is_within(&zone))
    }

    /// `None` if that would be too long.
    pub fn child(&self, label: &str) -> Option<Self> {
        self.0.child(label).map(Self)
    }

    /// A name is within itself.
    pub fn is_within(&self, zone: &Self) -> bool {
        zone.0.covers(&self.0)
    }

    pub fn labels(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.as_str().split('.')
    }

    /// The labels from the top down, each followed by a dot. So every ancestor's path is a prefix of it.
    pub fn path(&self) -> String {
        self.labels().rev().flat_map(|label| [label, "."]).collect()
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Codec for Domain {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.as_str().to_owned().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let text = String::read(reader)?;
        Self::parse(&text).filter(|name| name.0.as_str() == text).ok_or(Malformed)
    }
}
