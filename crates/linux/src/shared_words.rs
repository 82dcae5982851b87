//! A file of 64-bit words that is mapped into memory, so that every store survives the process, even `kill -9`.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;

use nix::fcntl::posix_fallocate;

use super::sys::Mapping;

/// The most words that are added at once.
const MAX_GROWTH: usize = 1 << 19;

pub struct SharedWords {
    file: File,
    words: usize,
}

impl SharedWords {
    /// The file must be empty, and nothing else may write to it or shorten it.
    pub const fn new(file: File) -> Self {
        Self { file, words: 0 }
    }

    /// Adds groups of `N` zero words, about as many as the file has. They stay mapped until the process ends.
    pub fn grow<const N: usize>(&mut self) -> io::Result<&'static [[AtomicU64; N]]> {
        let added = self.words.clamp(500, MAX_GROWTH).next_multiple_of(N);
        let len = (self.words + added) * size_of::<u64>();
        // A store to a page that the file system has no room for would end the process.
        posix_fallocate(&self.file, 0, len as libc::off_t)?;
        let mapping = Box::leak(Box::new(Mapping::shared(&self.file, 0, len)?));
        // SAFETY: the mapping is page-aligned, has this many words, and is never unmapped. Earlier mappings of the file
        // end where these words begin.
        let words = unsafe { std::slice::from_raw_parts(mapping.start().cast().add(self.words).as_ptr(), added) };
        self.words += added;
        Ok(words.as_chunks().0)
    }
}
