//! The memory in which regular expressions run, with one bound on all of it.

use std::ops::Range;

use lru::LruCache;
use regex_automata::Input;
use regex_automata::meta::Cache;

use crate::rules::signature::Pcre;

const MAX_MEMORY: usize = 16 << 20;

pub struct Caches {
    caches: LruCache<usize, (Box<Cache>, usize)>,
    memory: usize,
}

impl Default for Caches {
    fn default() -> Self {
        Self { caches: LruCache::unbounded(), memory: 0 }
    }
}

impl Caches {
    pub fn find(&mut self, pcre: &Pcre, text: &[u8], start: usize) -> Option<Range<usize>> {
        let (cache, counted) = self.caches.get_or_insert_mut(pcre.id, || (Box::new(pcre.regex.create_cache()), 0));
        let found = pcre.regex.search_with(cache, &Input::new(text).range(start..));
        // A cache reports the length of its tables, whose capacity can be twice that.
        let memory = size_of::<Cache>() + 2 * cache.memory_usage();
        self.memory = self.memory + memory - std::mem::replace(counted, memory);
        while self.memory > MAX_MEMORY
            && let Some((_, (_, counted))) = self.caches.pop_lru()
        {
            self.memory -= counted;
        }
        found.map(|found| found.range())
    }
}
