//! Cuts messages into lanes for a vector kernel, and joins the results as BLAKE3's tree does.

use arrayvec::ArrayVec;

use super::{Hash, Message};

pub const BLOCK_LEN: usize = 64;
const CHUNK_LEN: usize = 1024;
const BLOCKS_PER_CHUNK: usize = CHUNK_LEN / BLOCK_LEN;
const MAX_LANES: usize = 32;

const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const PARENT: u8 = 4;
const ROOT: u8 = 8;
pub const KEYED_HASH: u8 = 16;

/// A run of blocks that are compressed one after another: a chunk, or the one block of a join.
#[derive(Clone, Copy)]
pub struct Lane<'a> {
    pub key: &'a [u8; 32],
    pub bytes: &'a [u8],
    pub counter: u16,
    pub first_flags: u8,
    pub last_flags: u8,
    /// The index of its result.
    pub slot: u32,
}

impl Lane<'_> {
    /// The number of its last block. Even an empty lane has one.
    #[inline]
    pub const fn last_block(&self) -> usize {
        self.bytes.len().saturating_sub(1) / BLOCK_LEN
    }
}

pub trait LaneKernel: Copy {
    const LANES: usize;

    /// Compresses from one to `LANES` lanes, each into its slot of `results`.
    fn compress(self, lanes: &[Lane<'_>], results: &mut [Hash]);
}

/// One message's nodes on the current level of its tree.
#[derive(Clone, Copy)]
struct Nodes {
    message: usize,
    first: usize,
    count: usize,
}

#[derive(Default)]
pub struct Trees {
    unfinished: Vec<Nodes>,
    level: Vec<Hash>,
    next_level: Vec<Hash>,
}

impl Trees {
    pub fn hash<K: LaneKernel>(&mut self, kernel: K, messages: &[Message<'_>], hashes: &mut [Hash]) {
        self.compress_chunks(kernel, messages);
        loop {
            self.unfinished.retain(|nodes| {
                if nodes.count == 1 {
                    hashes[nodes.message] = self.level[nodes.first];
                }
                nodes.count > 1
            });
            if self.unfinished.is_empty() {
                return;
            }
            self.join_pairs(kernel, messages);
        }
    }

    fn compress_chunks<K: LaneKernel>(&mut self, kernel: K, messages: &[Message<'_>]) {
        let mut slots = 0;
        self.unfinished.extend(messages.iter().enumerate().map(|(message, Message { bytes, .. })| {
            let nodes = Nodes { message, first: slots, count: bytes.len().div_ceil(CHUNK_LEN).max(1) };
            slots += nodes.count;
            nodes
        }));
        if self.level.len() < slots {
            self.level.resize(slots, Hash::default());
            self.next_level.resize(slots, Hash::default());
        }
        // Built one by one, because an array expression would write all their sixteen kilobytes.
        let mut by_length = ArrayVec::<_, BLOCKS_PER_CHUNK>::new();
        (0..BLOCKS_PER_CHUNK).for_each(|_| by_length.push(LaneBatch::new()));
        for (nodes, Message { key, bytes }) in self.unfinished.iter().zip(messages) {
            for chunk in 0..nodes.count {
                let lane = Lane {
                    key,
                    bytes: &bytes[chunk * CHUNK_LEN..bytes.len().min((chunk + 1) * CHUNK_LEN)],
                    counter: chunk as u16,
                    first_flags: CHUNK_START,
                    last_flags: CHUNK_END | if nodes.count == 1 { ROOT } else { 0 },
                    slot: (nodes.first + chunk) as u32,
                };
                by_length[lane.last_block()].push(kernel, lane, &mut self.level);
            }
        }
        // Lanes left over from partly filled groups run together, ordered by length.
        let mut mixed = LaneBatch::new();
        for group in by_length.iter().rev() {
            group.0.iter().for_each(|&lane| mixed.push(kernel, lane, &mut self.level));
        }
        mixed.flush(kernel, &mut self.level);
    }

    /// Joining neighbours and carrying an odd node up gives the left-full tree that BLAKE3 asks for.
    fn join_pairs<K: LaneKernel>(&mut self, kernel: K, messages: &[Message<'_>]) {
        let mut group = LaneBatch::new();
        for nodes in &mut self.unfinished {
            let (pairs, odd) = self.level[nodes.first..][..nodes.count].as_chunks::<2>();
            for (at, pair) in pairs.iter().enumerate() {
                let lane = Lane {
                    key: messages[nodes.message].key,
                    bytes: pair.as_flattened(),
                    counter: 0,
                    first_flags: PARENT,
                    last_flags: if nodes.count == 2 { ROOT } else { 0 },
                    slot: (nodes.first + at) as u32,
                };
                group.push(kernel, lane, &mut self.next_level);
            }
            if let [odd] = odd {
                self.next_level[nodes.first + pairs.len()] = *odd;
            }
            nodes.count = nodes.count.div_ceil(2);
        }
        group.flush(kernel, &mut self.next_level);
        drop(group);
        std::mem::swap(&mut self.level, &mut self.next_level);
    }
}

/// Lanes waiting to fill a vector.
struct LaneBatch<'a>(ArrayVec<Lane<'a>, MAX_LANES>);

impl<'a> LaneBatch<'a> {
    fn new() -> Self {
        Self(ArrayVec::new())
    }

    #[inline]
    fn push<K: LaneKernel>(&mut self, kernel: K, lane: Lane<'a>, results: &mut [Hash]) {
        self.0.push(lane);
        if self.0.len() == K::LANES {
            self.flush(kernel, results);
        }
    }

    #[inline]
    fn flush<K: LaneKernel>(&mut self, kernel: K, results: &mut [Hash]) {
        if !self.0.is_empty() {
            kernel.compress(&self.0, results);
            self.0.clear();
        }
    }
}
