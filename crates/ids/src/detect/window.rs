//! The latest bytes of a buffer that can be of any length, and its first ones.

/// How many bytes before the new ones a match can use, at least.
pub const WINDOW: usize = 8192;
/// How much of the start is kept for `depth` and the like.
const FIRST_LEN: usize = 1024;

/// Some bytes of a buffer. Positions count from the buffer's start.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    pub bytes: &'a [u8],
    /// The position of the first of `bytes`.
    pub base: usize,
    /// Whether the buffer is taken to end here.
    pub is_final: bool,
}

impl<'a> Text<'a> {
    pub const fn new(bytes: &'a [u8], is_final: bool) -> Self {
        Self { bytes, base: 0, is_final }
    }

    pub const fn end(&self) -> usize {
        self.base + self.bytes.len()
    }
}

#[derive(Default)]
pub struct Window {
    bytes: Vec<u8>,
    base: usize,
    /// Filled once bytes have been trimmed.
    first: Vec<u8>,
    /// How many of `bytes` have been searched.
    old_len: usize,
}

impl Window {
    pub fn push(&mut self, data: &[u8]) {
        // Trimming in large steps keeps the cost of moving the rest low.
        if self.old_len > WINDOW && self.bytes.len() + data.len() > self.bytes.capacity().min(2 * WINDOW) {
            if self.base == 0 {
                self.first = self.bytes[..FIRST_LEN].to_vec();
            }
            let count = self.old_len - WINDOW;
            self.bytes.drain(..count);
            (self.base, self.old_len) = (self.base + count, WINDOW);
        }
        self.bytes.extend_from_slice(data);
    }

    pub fn mark_searched(&mut self) {
        self.old_len = self.bytes.len();
    }

    pub const fn new_len(&self) -> usize {
        self.bytes.len() - self.old_len
    }

    pub const fn end(&self) -> usize {
        self.base + self.bytes.len()
    }

    pub fn latest(&self, is_final: bool) -> Text<'_> {
        Text { bytes: &self.bytes, base: self.base, is_final }
    }

    /// `None` while the latest bytes include the first.
    pub fn first(&self) -> Option<Text<'_>> {
        (self.base > 0).then(|| Text::new(&self.first, false))
    }

    pub const fn memory(&self) -> usize {
        self.bytes.capacity() + self.first.capacity()
    }
}
