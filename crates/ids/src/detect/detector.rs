//! Collects what matches while one packet is inspected, and applies the signatures' actions.

use std::sync::Arc;

use super::caches::Caches;
use super::matcher;
use super::packet::Packet;
use super::rates::Rates;
use super::window::Text;
use crate::decode::event::Fault;
use crate::decode::head::Kind;
use crate::finding::Match;
use crate::rules::flowbits::Bits;
use crate::rules::ruleset::Ruleset;
use crate::rules::signature::{Action, Buffer, MAX_CHECKS, Signature};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Whether `alert` signatures drop too.
    pub drops_alerts: bool,
    /// Whether HTTP that cannot be inspected is blocked, if a signature that blocks needs to see it.
    pub drops_uninspectable: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { drops_alerts: true, drops_uninspectable: true }
    }
}

/// Memory that is used again for each packet.
#[derive(Default)]
pub struct Scratch {
    pub(super) caches: Caches,
    pub(super) literals: Vec<usize>,
    /// Signatures by index, each with the window in which its literal was found.
    pub(super) candidates: Vec<(usize, Option<usize>)>,
}

#[derive(Default)]
pub struct Outcome {
    /// Signatures by index, in order.
    matched: Vec<usize>,
    /// The first reason to drop.
    pub cause: Option<Arc<str>>,
}

impl Outcome {
    pub fn matches(&self, ruleset: &Ruleset) -> Vec<Match> {
        let signatures = self.matched.iter().map(|index| &ruleset.signatures[*index]);
        signatures.map(|it| Match { sid: it.sid, message: Arc::clone(&it.message) }).collect()
    }
}

pub struct Detector<'a> {
    pub ruleset: &'a Ruleset,
    pub settings: Settings,
    pub packet: Packet<'a>,
    pub bits: &'a mut Bits,
    pub rates: &'a mut Rates,
    pub scratch: &'a mut Scratch,
    pub outcome: Outcome,
}

impl Detector<'_> {
    pub(super) fn bits_hold(&self, signature: &Signature) -> bool {
        signature.bits.hold(self.bits, &self.ruleset.groups)
    }

    /// Whether a signature matches one payload by itself. `has_file` says that `file_data` is something else.
    pub(super) fn matches_alone(&mut self, signature: &Signature, payload: &[u8], has_file: bool) -> bool {
        let (mut ends, text) = ([0; MAX_CHECKS], Text::new(payload, true));
        let is_payload = |buffer| buffer == Buffer::Payload || buffer == Buffer::FileData && !has_file;
        signature.parts.iter().all(|part| is_payload(part.buffer) && !payload.is_empty())
            && !signature.uses(Buffer::Uri)
            && signature.is_for_stream != Some(true)
            && signature.parts.iter().enumerate().all(|(index, part)| {
                let cursor = part.after.map_or(0, |after| ends[after]);
                matcher::search(&part.checks, text, cursor, 0, &mut self.scratch.caches)
                    .map(|end| ends[index] = end)
                    .is_some()
            })
    }

    /// Inspects a payload that is no part of a stream.
    pub fn inspect_alone(&mut self, payload: &[u8]) {
        self.inspect_with(payload, false, |_| true);
    }

    /// Inspects a segment that its stream has seen before, or will see later. Only the stream may log, count or change
    /// flowbits, so that this happens once and in order.
    pub fn inspect_out_of_order(&mut self, payload: &[u8]) {
        let drops_alerts = self.settings.drops_alerts;
        self.inspect_with(payload, true, |it| {
            (it.blocks(drops_alerts) || it.action == Action::Pass) && !it.bits.has_tests() && it.rate.is_none()
        });
    }

    fn inspect_with(&mut self, payload: &[u8], has_file: bool, is_wanted: impl Fn(&Signature) -> bool) {
        let (ruleset, mut candidates) = (self.ruleset, std::mem::take(&mut self.scratch.candidates));
        ruleset.prefilter.search(payload, 0, &mut self.scratch.literals);
        let triggered = ruleset.prefilter.triggers(&self.scratch.literals).map(|(index, _)| index);
        candidates.extend(triggered.chain(ruleset.prefilter.unfiltered.iter().copied()).map(|index| (index, None)));
        candidates.sort_unstable();
        candidates.dedup();
        let mut matched = Vec::new();
        for (index, _) in candidates.drain(..) {
            let signature = &ruleset.signatures[index];
            if is_wanted(signature)
                && self.packet.is_selected_by(signature, payload.len())
                && self.bits_hold(signature)
                && self.matches_alone(signature, payload, has_file)
            {
                matched.extend(self.handle_match(signature).then_some(index));
            }
        }
        self.scratch.candidates = candidates;
        self.report(&matched);
    }

    /// Changes flowbits and counts the match. Returns whether the signature's action is due.
    pub(super) fn handle_match(&mut self, signature: &Signature) -> bool {
        signature.bits.apply(self.bits, &self.ruleset.groups);
        let Packet { flow, now, .. } = self.packet;
        !signature.bits.is_noalert && signature.rate.is_none_or(|it| self.rates.count(signature.sid, it, flow, now))
    }

    /// Takes the signatures that matched the same bytes. Returns whether a `pass` among them overrode the others.
    pub(super) fn report(&mut self, matched: &[usize]) -> bool {
        let signatures = &self.ruleset.signatures;
        if matched.iter().any(|index| signatures[*index].action == Action::Pass) {
            return true;
        }
        for &index in matched {
            if let Err(at) = self.outcome.matched.binary_search(&index) {
                self.outcome.matched.insert(at, index);
            }
            let signature @ Signature { sid, message, .. } = &signatures[index];
            if signature.blocks(self.settings.drops_alerts) {
                let separator = if message.is_empty() { "" } else { ": " };
                self.outcome.cause.get_or_insert_with(|| format!("sid {sid}{separator}{message}").into());
            }
        }
        false
    }

    pub(super) fn handle_fault(&mut self, fault: Fault, kind: Kind) {
        use Buffer::{Cookie, FileData, Header, Method, RawUri, RequestBody, StatusCode, StatusText, Uri};
        let hidden: &[Buffer] = match (kind, fault.hides_only_body()) {
            (Kind::Request, true) => &[RequestBody],
            (Kind::Request, false) => &[RequestBody, Method, Uri, RawUri, Header, Cookie],
            (Kind::Response, true) => &[FileData],
            (Kind::Response, false) => &[FileData, StatusCode, StatusText, Header, Cookie],
        };
        let (Packet { flow, is_to_server, .. }, settings) = (&self.packet, self.settings);
        if settings.drops_uninspectable && self.ruleset.blocks_on(hidden, *flow, *is_to_server, settings.drops_alerts) {
            self.outcome.cause.get_or_insert_with(|| fault.cause().into());
        }
    }
}
