//! Realms' names, which form a hierarchy as those of the DNS do.

use std::fmt;

use waybill_wire::Malformed;
use waybill_wire::codec::Codec;
use waybill_wire::reader::Reader;

const MAX_LEN: usize = 253;
const MAX_LABEL_LEN: usize = 63;

/// In lower case, with no final dot. The root is empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(String);

impl Name {
    pub const FORM: &str = "write labels of letters, digits, - and _ with dots between them, as in lab.example";

    /// Accepts either case, and a final dot.
    pub fn parse(text: &str) -> Option<Self> {
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            (1..=MAX_LABEL_LEN).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        (text == "." || (name.len() <= MAX_LEN && name.split('.').all(is_label))).then_some(Self(name))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn child(&self, label: &str) -> Option<Self> {
        Self::parse(&format!("{label}.{}", self.0))
    }

    /// Whether `other` is this name, or one beneath it.
    pub fn covers(&self, other: &Self) -> bool {
        other.0.strip_suffix(&self.0).is_some_and(|rest| self.0.is_empty() || rest.is_empty() || rest.ends_with('.'))
    }

    /// Whether `labels` are the first labels of this name, and not all of it.
    pub fn starts_with(&self, labels: &Self) -> bool {
        self.0.strip_prefix(&labels.0).is_some_and(|rest| rest.starts_with('.'))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(if self.0.is_empty() { "." } else { &self.0 })
    }
}

impl Codec for Name {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(self.0.len() as u8);
        out.extend(self.0.bytes());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let len = reader.byte()?;
        let text = str::from_utf8(reader.bytes(len.into())?).map_err(|_| Malformed)?;
        Self::parse(&format!("{text}.")).filter(|name| name.0 == text).ok_or(Malformed)
    }
}
