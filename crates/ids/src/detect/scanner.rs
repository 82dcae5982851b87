//! Matches signatures against one direction of a stream, as its decoder reports it.
//!
//! The prefilter reads each byte once. A signature is tried when one of its literals turns up, and again for as long as
//! later bytes could complete it.

use std::collections::HashMap;

use super::detector::Detector;
use super::message::{BODY, Message, PAYLOAD};
use super::progress::Progress;
use super::window::Window;
use crate::decode::event::Event;
use crate::rules::signature::{Buffer, Signature};

/// Beyond this many in one message, a signature is matched only within the window.
const MAX_IN_PROGRESS: usize = 4096;
/// A body that expands is searched in pieces of about this length.
const MAX_UNSEARCHED_LEN: usize = 16 << 10;

#[derive(Default)]
pub struct Scanner {
    message: Message,
    /// The rule set whose indexes `progress` and `waiting` hold.
    ruleset_id: u64,
    progress: HashMap<usize, Progress>,
    progress_memory: usize,
    waiting: Vec<usize>,
    is_head_new: bool,
    is_body_verbatim: bool,
    /// A `pass` signature has matched this HTTP message.
    is_passed: bool,
}

/// The new bytes of one segment, which signatures also see by themselves.
pub struct Piece<'a> {
    bytes: &'a [u8],
    /// The signatures that have been tried on it alone or have matched it, in order.
    tried: Vec<usize>,
}

impl<'a> Piece<'a> {
    pub const fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, tried: Vec::new() }
    }

    /// Returns whether this is the first time.
    fn mark(&mut self, index: usize) -> bool {
        self.tried.binary_search(&index).map_err(|at| self.tried.insert(at, index)).is_err()
    }
}

impl Scanner {
    pub fn handle(&mut self, event: Event<'_>, piece: &mut Piece<'_>, detector: &mut Detector<'_>) {
        let message = &mut self.message;
        match event {
            Event::Raw(bytes) => message.windows[PAYLOAD].push(bytes),
            Event::Head(head) => {
                (message.head, self.is_head_new) = (Some(head), true);
                message.head_version += 1;
            }
            Event::Trailer(line) => {
                // The body so far is searched first, with the head that it came under.
                self.flush(piece, detector);
                self.message.head.iter_mut().for_each(|head| head.headers.extend_from_slice(line));
                (self.message.head_version, self.is_head_new) = (self.message.head_version + 1, true);
            }
            Event::HeadAbandoned => {
                self.flush(piece, detector);
                (self.message.head, self.is_passed) = (None, false);
                self.message.head_version += 1;
            }
            Event::Mail => message.is_mail = true,
            Event::BodyStart => {
                (message.windows[BODY], message.has_body, message.has_ended) = (Window::default(), true, false);
                (message.body_version, self.is_body_verbatim) = (message.body_version.wrapping_add(1), true);
            }
            Event::Body(bytes) | Event::VerbatimBody(bytes) if message.has_body => {
                self.is_body_verbatim &= matches!(event, Event::VerbatimBody(_));
                message.windows[BODY].push(bytes);
                if message.windows[BODY].new_len() >= MAX_UNSEARCHED_LEN {
                    self.scan(piece, detector);
                }
            }
            Event::Body(_) | Event::VerbatimBody(_) => {}
            Event::BodyEnd => {
                self.scan_as_ended(piece, detector);
                self.message.has_body = false;
            }
            Event::MessageEnd => {
                self.scan_as_ended(piece, detector);
                *self = Self::default();
            }
            Event::Uninspectable(fault, kind) => {
                // A signature that matches is the more useful cause.
                self.flush(piece, detector);
                if !self.is_passed {
                    detector.handle_fault(fault, kind);
                }
            }
        }
    }

    /// Searches whatever is new.
    pub fn flush(&mut self, piece: &mut Piece<'_>, detector: &mut Detector<'_>) {
        if self.is_head_new || self.message.windows.iter().any(|window| window.new_len() > 0) {
            self.scan(piece, detector);
        }
    }

    /// Decides the negations that wait for the message's end. More may still follow, as after a FIN that is ignored.
    pub fn scan_as_ended(&mut self, piece: &mut Piece<'_>, detector: &mut Detector<'_>) {
        if self.message.has_body || self.message.is_in_head() {
            self.message.has_ended = true;
            self.scan(piece, detector);
            self.message.has_ended = false;
        } else {
            self.flush(piece, detector);
        }
    }

    fn scan(&mut self, piece: &mut Piece<'_>, detector: &mut Detector<'_>) {
        let ruleset = detector.ruleset;
        if std::mem::replace(&mut self.ruleset_id, ruleset.id) != ruleset.id {
            (self.progress, self.progress_memory, self.waiting) = (HashMap::new(), 0, Vec::new());
        }
        if self.progress.len() >= MAX_IN_PROGRESS {
            self.progress.retain(|index, it| it.has_matched_a_part() || self.waiting.binary_search(index).is_ok());
        }
        let (mut candidates, mut matched) = (std::mem::take(&mut detector.scratch.candidates), Vec::new());
        self.find_candidates(&mut candidates, detector);
        for group in candidates.chunk_by(|one, other| one.0 == other.0) {
            let (index, signature) = (group[0].0, &ruleset.signatures[group[0].0]);
            if signature.header.matches(detector.packet.flow, detector.packet.is_to_server)
                && self.try_signature(signature, group, piece, detector)
            {
                matched.extend(detector.handle_match(signature).then_some(index));
            }
        }
        candidates.clear();
        detector.scratch.candidates = candidates;
        self.message.windows.iter_mut().for_each(Window::mark_searched);
        self.is_passed = self.is_passed || detector.report(&matched) && self.message.head.is_some();
    }

    fn find_candidates(&mut self, candidates: &mut Vec<(usize, Option<usize>)>, detector: &mut Detector<'_>) {
        let (prefilter, literals) = (&detector.ruleset.prefilter, &mut detector.scratch.literals);
        for (number, window) in self.message.windows.iter().enumerate().filter(|(_, it)| it.new_len() > 0) {
            // What was found in the payload includes what is in a verbatim body.
            if number == PAYLOAD || !self.is_body_verbatim {
                let bytes = window.latest(false).bytes;
                prefilter.search(bytes, bytes.len() - window.new_len(), literals);
            }
            let triggers = prefilter.triggers(literals).filter(|it| self.message.window_of(it.1) == Some(number));
            candidates.extend(triggers.map(|(index, _)| (index, Some(number))));
        }
        if std::mem::take(&mut self.is_head_new) {
            for text in self.message.head.iter().flat_map(|head| head.texts()) {
                prefilter.search(text, 0, literals);
                candidates
                    .extend(prefilter.triggers(literals).filter(|it| !it.1.is_streaming()).map(|it| (it.0, None)));
            }
            candidates.extend(self.progress.keys().map(|index| (*index, None)));
        }
        candidates.extend(self.waiting.drain(..).chain(prefilter.unfiltered.iter().copied()).map(|it| (it, None)));
        candidates.sort_unstable();
        candidates.dedup();
    }

    /// `group` has the signature's entries among the candidates.
    fn try_signature(
        &mut self,
        signature: &Signature,
        group: &[(usize, Option<usize>)],
        piece: &mut Piece<'_>,
        detector: &mut Detector<'_>,
    ) -> bool {
        let (index, message) = (group[0].0, &self.message);
        let is_allowed = detector.packet.is_selected_by(signature, piece.bytes.len()) && detector.bits_hold(signature);
        let is_in_piece = group.iter().any(|(_, window)| *window == Some(PAYLOAD))
            || detector.ruleset.prefilter.unfiltered.binary_search(&index).is_ok();
        let has_file = message.window_of(Buffer::FileData) != Some(PAYLOAD);
        let mut matches_alone = |detector: &mut Detector<'_>| {
            let is_due = is_allowed && is_in_piece && !piece.bytes.is_empty();
            is_due && piece.mark(index) && detector.matches_alone(signature, piece.bytes, has_file)
        };
        if signature.is_for_packets_only() {
            return matches_alone(detector);
        }
        let mut progress = self.progress.remove(&index).unwrap_or_default();
        self.progress_memory -= progress.memory();
        group.iter().filter_map(|it| it.1).for_each(|window| progress.handle_literal(signature, message, window));
        let is_ready = progress.advance(signature, message, &mut detector.scratch.caches);
        let is_match = is_ready && is_allowed && progress.completes(signature, message, &mut detector.scratch.caches)
            || matches_alone(detector);
        // Outside HTTP, bytes that came before a flowbit was set must not match afterwards.
        if is_match || is_ready && message.head.is_none() && !message.is_mail && !detector.bits_hold(signature) {
            progress.consume(message);
            piece.mark(index);
        }
        if self.progress.len() < MAX_IN_PROGRESS {
            self.waiting.extend(progress.is_waiting(signature, message).then_some(index));
            self.progress_memory += progress.memory();
            self.progress.insert(index, progress);
        }
        is_match
    }

    pub fn memory(&self) -> usize {
        let table = self.progress.capacity() * size_of::<(usize, Progress)>() * 8 / 7;
        self.message.memory() + table + self.progress_memory + self.waiting.capacity() * size_of::<usize>()
    }
}
