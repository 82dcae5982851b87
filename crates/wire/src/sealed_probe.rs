//! The plaintext of a sealed probe, which a hop that does not read cannot tell from data.
//!
//! It also says which of its route's paths the sender avoids, so that both directions keep to one inspection site.

use super::Malformed;

/// Their number fills the four bits that the plaintext's type leaves of the first byte.
pub const MAX_ENTRIES: usize = 15;
const ENTRY_LEN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathEntry {
    /// A hash of the path's realms, whose lowest bit is 0.
    pub tag: u32,
    pub is_avoided: bool,
}

/// It is padded with zeros to `len` bytes.
pub fn emit(entries: impl Iterator<Item = PathEntry>, len: usize) -> Vec<u8> {
    let mut bytes = vec![0];
    bytes.extend(entries.take(MAX_ENTRIES).flat_map(|it| (it.tag | u32::from(it.is_avoided)).to_be_bytes()));
    bytes[0] = (bytes.len() / ENTRY_LEN) as u8;
    bytes.resize(len.max(bytes.len()), 0);
    bytes
}

/// Other padding is refused, since no function inspects it.
pub fn parse(plaintext: &[u8]) -> Result<impl Iterator<Item = PathEntry>, Malformed> {
    let (first, rest) = plaintext.split_first().ok_or(Malformed)?;
    let parts = rest.split_at_checked(usize::from(first & 0xf) * ENTRY_LEN);
    let (entries, _) = parts.filter(|(_, padding)| padding.iter().all(|byte| *byte == 0)).ok_or(Malformed)?;
    let numbers = entries.as_chunks().0.iter().map(|entry| u32::from_be_bytes(*entry));
    Ok(numbers.map(|number| PathEntry { tag: number & !1, is_avoided: number & 1 == 1 }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(128))]

        #[test]
        fn entries_read_back_and_padding_carries_nothing(given in prop::collection::vec(any::<(u32, bool)>(), 0..20), len in 0..200usize) {
            let entries: Vec<_> = given.into_iter().map(|(tag, is_avoided)| PathEntry { tag: tag & !1, is_avoided }).collect();
            let bytes = emit(entries.iter().copied(), len);
            prop_assert!(bytes.len() >= len && parse(&bytes).unwrap().eq(entries.into_iter().take(MAX_ENTRIES)));
            prop_assert!(parse(&[&bytes[..], &[1]].concat()).is_err());
        }
    }
}
