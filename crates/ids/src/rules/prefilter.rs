//! One automaton for the literals of all signatures, which finds the few signatures that some bytes might match.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;

use super::signature::{Buffer, Part, Signature};

/// Longer literals would make the automaton larger, and hardly more selective.
pub const MAX_LITERAL_LEN: usize = 24;
/// What each byte of a literal can take while the automaton is built.
const MEMORY_PER_BYTE: usize = 80;

/// A signature's index, and the buffer in which it needs a literal.
pub type Trigger = (usize, Buffer);

pub struct Prefilter {
    automaton: AhoCorasick,
    /// For each of the automaton's literals.
    triggers: Vec<Vec<Trigger>>,
    /// The signatures that have no literal.
    pub unfiltered: Vec<usize>,
}

/// Each remembered part must be noticed as it passes. Without such parts, the longest literal is enough.
fn literals(signature: &Signature) -> impl Iterator<Item = (&[u8], Buffer)> {
    let len = |part: &&Part| part.longest_literal().map_or(0, <[u8]>::len);
    let remembered = signature.parts.iter().filter(|part| part.is_remembered);
    let longest = signature.parts.iter().max_by_key(len).filter(|_| remembered.clone().next().is_none());
    remembered.chain(longest).filter_map(|part| {
        // The end is kept, so that the whole literal has arrived when it is noticed.
        part.longest_literal().map(|bytes| (&bytes[bytes.len().saturating_sub(MAX_LITERAL_LEN)..], part.buffer))
    })
}

impl Prefilter {
    /// What a signature may add to the prefilter, in bytes.
    pub fn estimate(signature: &Signature) -> usize {
        literals(signature).map(|(bytes, _)| (bytes.len() + 2) * MEMORY_PER_BYTE).sum()
    }

    pub fn new(signatures: &[Signature]) -> Result<Self, String> {
        let (mut numbers, mut distinct) = (HashMap::new(), Vec::new());
        let (mut triggers, mut unfiltered) = (Vec::<Vec<_>>::new(), Vec::new());
        for (index, signature) in signatures.iter().enumerate() {
            unfiltered.extend(literals(signature).next().is_none().then_some(index));
            for (bytes, buffer) in literals(signature) {
                let number = *numbers.entry(bytes.to_ascii_lowercase()).or_insert_with(|| {
                    distinct.push(bytes);
                    triggers.push(Vec::new());
                    distinct.len() - 1
                });
                triggers[number].push((index, buffer));
            }
        }
        let automaton = AhoCorasick::builder().ascii_case_insensitive(true).build(distinct);
        Ok(Self { automaton: automaton.map_err(|it| it.to_string())?, triggers, unfiltered })
    }

    pub fn memory(&self) -> usize {
        let of_list = |list: &Vec<Trigger>| size_of_val(list) + list.capacity() * size_of::<Trigger>();
        self.automaton.memory_usage() + self.triggers.iter().map(of_list).sum::<usize>()
    }

    /// Sets `found` to the literals that end after the first `old` bytes of `text`, each once.
    pub fn search(&self, text: &[u8], old: usize, found: &mut Vec<usize>) {
        let start = old.saturating_sub(MAX_LITERAL_LEN - 1);
        found.clear();
        for hit in self.automaton.find_overlapping_iter(&text[start..]).filter(|hit| start + hit.end() > old) {
            if let Err(at) = found.binary_search(&hit.pattern().as_usize()) {
                found.insert(at, hit.pattern().as_usize());
            }
        }
    }

    pub fn triggers<'a>(&'a self, found: &'a [usize]) -> impl Iterator<Item = Trigger> + 'a {
        found.iter().flat_map(|literal| &self.triggers[*literal]).copied()
    }
}
