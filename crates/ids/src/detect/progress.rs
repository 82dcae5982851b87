//! How far one signature has got in one message, and when it must be tried again.

use super::caches::Caches;
use super::matcher::NEGATION_LEN;
use super::message::{BODY, Message};
use super::window::WINDOW;
use crate::rules::signature::{Part, Signature};

/// Arrays have an element for each of the message's windows.
#[derive(Default)]
pub struct Progress {
    /// Where each remembered part ended, once it has matched. It is empty until one has.
    ends: Vec<Option<usize>>,
    /// Bytes before these have been used by a match.
    floors: [usize; 2],
    searched: [usize; 2],
    /// Bytes before these could still complete a match with the last literal that was noticed.
    reach: [usize; 2],
    /// The version of the head that was last tried, and whether it matched.
    head: Option<(u32, bool)>,
    body_version: u32,
    is_finished: bool,
}

impl Progress {
    /// Notes that the prefilter has found one of the signature's literals in a window's new bytes.
    pub fn handle_literal(&mut self, signature: &Signature, message: &Message, window: usize) {
        self.follow_body(signature, message);
        let parts = signature.parts.iter().filter(|part| part.buffer.is_streaming());
        let extents = parts.map(|it| it.extent.filter(|_| it.is_remembered && !signature.bits.has_tests()));
        let extent = extents.map(|extent| extent.unwrap_or(WINDOW).min(WINDOW)).max();
        self.reach[window] = message.windows[window].end() + extent.unwrap_or(0);
    }

    /// Each MIME part of a mail is a body of its own.
    fn follow_body(&mut self, signature: &Signature, message: &Message) {
        if std::mem::replace(&mut self.body_version, message.body_version) != message.body_version {
            (self.floors[BODY], self.searched[BODY], self.reach[BODY]) = (0, 0, 0);
            let ends = self.ends.iter_mut().zip(&signature.parts);
            ends.filter(|(_, part)| message.window_of(part.buffer) == Some(BODY)).for_each(|(end, _)| *end = None);
        }
    }

    /// Searches what has come since the last call. Returns whether the head and every remembered part have matched.
    pub fn advance(&mut self, signature: &Signature, message: &Message, caches: &mut Caches) -> bool {
        self.follow_body(signature, message);
        if signature.needs_head() && self.head.is_none_or(|(version, _)| version != message.head_version) {
            self.head = Some((message.head_version, message.head_matches(signature, caches)));
        }
        let mut is_ready = self.head.is_none_or(|(_, matches)| matches);
        if self.is_finished || !is_ready && message.has_body {
            return false;
        }
        for (index, part) in signature.parts.iter().enumerate().filter(|(_, part)| part.is_remembered) {
            if self.end_of(index).is_none()
                && let Some(end) = self.search(signature, index, message, caches)
            {
                self.ends.resize(signature.parts.len(), None);
                self.ends[index] = Some(end);
            }
            is_ready &= self.end_of(index).is_some() && message.window_of(part.buffer).is_some();
        }
        self.searched = message.windows.each_ref().map(|window| window.end());
        is_ready
    }

    /// Whether the parts that are not remembered all match in the windows as they are now.
    pub fn completes(&self, signature: &Signature, message: &Message, caches: &mut Caches) -> bool {
        let mut parts =
            signature.parts.iter().enumerate().filter(|(_, it)| it.buffer.is_streaming() && !it.is_remembered);
        parts.all(|(index, part)| {
            !self.is_too_early_for(part, signature, message) && self.search(signature, index, message, caches).is_some()
        })
    }

    /// What a negation looks for anywhere in a body is most likely near what the other parts have found.
    fn is_too_early_for(&self, part: &Part, signature: &Signature, message: &Message) -> bool {
        let is_in_body = |part: &Part| message.window_of(part.buffer) == Some(BODY);
        let mut ends = self.ends.iter().zip(&signature.parts).filter_map(|(end, it)| end.filter(|_| is_in_body(it)));
        part.is_unbounded_negation()
            && is_in_body(part)
            && !message.has_ended
            && ends.any(|end| message.windows[BODY].end() < end + NEGATION_LEN)
    }

    fn end_of(&self, index: usize) -> Option<usize> {
        self.ends.get(index).copied().flatten()
    }

    fn search(&self, signature: &Signature, index: usize, message: &Message, caches: &mut Caches) -> Option<usize> {
        let part = &signature.parts[index];
        let (window, cursor) = (message.window_of(part.buffer)?, part.after.map_or(Some(0), |it| self.end_of(it))?);
        let extent = part.extent.filter(|_| part.is_remembered);
        let unsearched = extent.map_or(0, |extent| self.searched[window].saturating_sub(extent));
        message.search(part, window, cursor, unsearched.max(self.floors[window]), caches)
    }

    /// Keeps the bytes so far from matching again. A signature matches an HTTP message only once.
    pub fn consume(&mut self, message: &Message) {
        (self.ends, self.reach) = (Vec::new(), [0; 2]);
        self.floors = message.windows.each_ref().map(|window| window.end());
        (self.body_version, self.is_finished) = (message.body_version, message.head.is_some());
    }

    /// Whether later bytes could complete a match even if the prefilter finds nothing in them.
    pub fn is_waiting(&self, signature: &Signature, message: &Message) -> bool {
        let is_in_reach = self.reach.iter().zip(&message.windows).any(|(reach, window)| *reach > window.end());
        let has_unnoticed_parts =
            || signature.parts.iter().any(|part| part.buffer.is_streaming() && !part.is_remembered);
        !self.is_finished
            && match self.head {
                Some((_, true)) => is_in_reach || has_unnoticed_parts() || signature.bits.has_tests(),
                // It is tried again when the head changes.
                Some((_, false)) => is_in_reach && !message.has_body,
                None => is_in_reach,
            }
    }

    pub fn has_matched_a_part(&self) -> bool {
        !self.ends.is_empty() || self.is_finished
    }

    pub const fn memory(&self) -> usize {
        self.ends.capacity() * size_of::<Option<usize>>()
    }
}
