//! A log: items that only grow in number, each after its length. Sites copy each other's by byte offsets.

use std::sync::Arc;

use waybill_wire::Malformed;
use waybill_wire::codec::record;

const LENGTH_LEN: usize = 4;

record! {
    #[derive(Copy, Default)]
    pub struct Head {
        /// It changes whenever the log starts again.
        pub epoch: u64,
        pub len: u32,
    }
}

#[derive(Clone, Default)]
pub struct Log {
    /// A long first item, which is shared and not copied.
    first: Arc<[u8]>,
    rest: Vec<u8>,
}

pub fn framed(item: &[u8]) -> Vec<u8> {
    [&(item.len() as u32).to_be_bytes(), item].concat()
}

/// Takes the next item off the front. `None` if it is not all there yet.
pub fn take_item<'a>(bytes: &mut &'a [u8], max_len: usize) -> Result<Option<&'a [u8]>, Malformed> {
    let Some((len, rest)) = bytes.split_first_chunk::<LENGTH_LEN>() else { return Ok(None) };
    let len = Some(u32::from_be_bytes(*len) as usize).filter(|len| *len <= max_len).ok_or(Malformed)?;
    Ok(rest.split_at_checked(len).map(|(item, rest)| {
        *bytes = rest;
        item
    }))
}

impl Log {
    /// `first` is [`framed`].
    pub const fn starting_with(first: Arc<[u8]>) -> Self {
        Self { first, rest: Vec::new() }
    }

    pub fn push(&mut self, item: &[u8]) {
        self.rest.extend(framed(item));
    }

    pub fn end(&self) -> u32 {
        (self.first.len() + self.rest.len()) as u32
    }

    pub fn parts(&self) -> [&[u8]; 2] {
        [&self.first, &self.rest]
    }

    /// At most `len` bytes, and none past the end.
    pub fn read(&self, offset: usize, len: usize) -> Vec<u8> {
        let from_first = self.first.get(offset..).unwrap_or_default();
        let from_first = &from_first[..from_first.len().min(len)];
        let from_rest = self.rest.get(offset.saturating_sub(self.first.len())..).unwrap_or_default();
        [from_first, &from_rest[..from_rest.len().min(len - from_first.len())]].concat()
    }
}
