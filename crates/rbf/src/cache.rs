//! A bounded table of what is known of rules, by their digests.
//!
//! Eviction is by the CLOCK algorithm: a hand goes round, and evicts the first entry not used since its last visit. So
//! a hit updates no list, and an entry costs about ten bytes beyond its digest and value.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use waybill_wire::rbf::Digest;

struct CacheLine<T> {
    digest: Digest,
    is_used: bool,
    value: T,
}

pub struct DigestCache<T> {
    entries: Vec<CacheLine<T>>,
    indexes: HashTable<u32>,
    hasher: DefaultHashBuilder,
    capacity: usize,
    hand: usize,
    /// The hand's step. Busy entries cluster, and with a step of 1 a cluster could exhaust the bounded search.
    stride: usize,
}

impl<T> DigestCache<T> {
    pub fn new(capacity: usize) -> Self {
        // Reserved now, so that growing never holds two copies. Untouched pages cost nothing.
        let (entries, hasher) = (Vec::with_capacity(capacity), DefaultHashBuilder::default());
        let visits_all = |stride: &usize| greatest_common_divisor(*stride, capacity) == 1;
        let stride = (capacity * 89 / 144..capacity).find(visits_all).unwrap_or(1);
        Self { entries, indexes: HashTable::new(), hasher, capacity, hand: 0, stride }
    }

    pub const fn count(&self) -> usize {
        self.entries.len()
    }

    /// Keeps as many entries as fit.
    pub fn resize(&mut self, capacity: usize) {
        if capacity != self.capacity {
            let old = std::mem::replace(self, Self::new(capacity));
            old.entries.into_iter().take(capacity).for_each(|entry| drop(self.insert(entry.digest, entry.value)));
        }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().map(|entry| &mut entry.value)
    }

    /// An entry and its index, without marking it as used.
    #[inline]
    pub fn locate(&self, digest: Digest) -> Option<(usize, &T)> {
        let is_it = |index: &u32| self.entries[*index as usize].digest == digest;
        let index = *self.indexes.find(self.hasher.hash_one(digest), is_it)? as usize;
        Some((index, &self.entries[index].value))
    }

    #[inline]
    pub fn peek(&self, index: usize) -> Option<&T> {
        self.entries.get(index).map(|entry| &entry.value)
    }

    /// The entry, if it is still at the index that [`Self::locate`] returned. Marks it as used.
    #[inline]
    pub fn at(&mut self, index: usize, digest: Digest) -> Option<&mut T> {
        let entry = self.entries.get_mut(index).filter(|entry| entry.digest == digest)?;
        entry.is_used = true;
        Some(&mut entry.value)
    }

    #[inline]
    pub fn get(&mut self, digest: Digest) -> Option<&mut T> {
        self.at(self.locate(digest)?.0, digest)
    }

    /// Returns the value that this one replaces or evicts, with its index.
    pub fn insert(&mut self, digest: Digest, value: T) -> Option<(usize, T)> {
        if let Some((index, _)) = self.locate(digest) {
            return self.at(index, digest).map(|old| (index, std::mem::replace(old, value)));
        }
        let (entry, mut index, mut evicted) = (CacheLine { digest, is_used: false, value }, self.entries.len(), None);
        if index < self.capacity {
            self.entries.push(entry);
        } else {
            index = self.evict();
            evicted = Some((index, std::mem::replace(&mut self.entries[index], entry).value));
        }
        let rehash = |index: &u32| self.hasher.hash_one(self.entries[*index as usize].digest);
        self.indexes.insert_unique(self.hasher.hash_one(digest), index as u32, rehash);
        evicted
    }

    fn evict(&mut self) -> usize {
        // The search is bounded, so that one insertion never walks a million busy entries.
        for _ in 0..64 {
            if !std::mem::take(&mut self.entries[self.hand].is_used) {
                break;
            }
            self.hand = (self.hand + self.stride) % self.capacity;
        }
        let (index, hash) = (self.hand, self.hasher.hash_one(self.entries[self.hand].digest));
        if let Ok(found) = self.indexes.find_entry(hash, |other| *other as usize == index) {
            found.remove();
        }
        self.hand = (index + self.stride) % self.capacity;
        index
    }
}

const fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_of_new_entries_keeps_to_the_bound_and_spares_those_in_use() {
        let (mut cache, digest) = (DigestCache::new(1000), |number: u128| Digest(number.to_le_bytes()));
        for number in 0..10_000 {
            cache.insert(digest(number), number);
            assert!((0..number.min(300)).all(|busy| cache.get(digest(busy)).is_some()));
        }
        let kept: Vec<_> = (0..10_000).filter_map(|number| cache.get(digest(number)).copied()).collect();
        assert_eq!((cache.count(), cache.indexes.len(), kept.len()), (1000, 1000, 1000));
        assert!(kept[300..].iter().all(|number| *number >= 9_000));
    }
}
