//! One packet that is being put together from its segments or fragments.

use std::ops::Range;

use super::Malformed;

const MAX_LEN: usize = u16::MAX as usize;

pub struct Pieces {
    bytes: Vec<u8>,
    ranges: Vec<Range<usize>>,
    total_len: Option<usize>,
    max_count: usize,
}

impl Pieces {
    pub const fn new(max_count: usize) -> Self {
        Self { bytes: Vec::new(), ranges: Vec::new(), total_len: None, max_count }
    }

    pub const fn count(&self) -> usize {
        self.ranges.len()
    }

    /// Gives the whole once it is complete. A piece that overlaps another, or disagrees about the total, changes nothing.
    pub fn add(&mut self, offset: usize, bytes: &[u8], total_len: Option<usize>) -> Result<Option<Vec<u8>>, Malformed> {
        let (piece, total) = (offset..offset + bytes.len(), self.total_len.or(total_len));
        let is_apart = |other: &Range<usize>| other.end <= piece.start || piece.end <= other.start;
        let end = piece.end.max(self.bytes.len());
        let fits = end <= total.unwrap_or(MAX_LEN).min(MAX_LEN) && total_len.is_none_or(|len| Some(len) == total);
        if !fits || piece.is_empty() || self.count() == self.max_count || !self.ranges.iter().all(is_apart) {
            return Err(Malformed);
        }
        self.bytes.resize(end, 0);
        self.bytes[piece.clone()].copy_from_slice(bytes);
        self.ranges.push(piece);
        self.total_len = total;
        Ok((Some(self.ranges.iter().map(Range::len).sum()) == total).then(|| std::mem::take(&mut self.bytes)))
    }
}
