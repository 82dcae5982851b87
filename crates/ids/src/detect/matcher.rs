//! Runs the checks of one part of a signature, in order, over some bytes of its buffer.

use std::ops::Range;

use super::caches::Caches;
use super::window::{Text, WINDOW};
use crate::rules::signature::{Check, Test};

/// A text that exceeds this search limit is treated as an evasion attempt, and counts as a match.
const MAX_TRIES: usize = 20_000;
/// A negation holds once this many bytes have come without its pattern, even if more may follow.
pub const NEGATION_LEN: usize = WINDOW / 2;

/// Returns where the cursor ends up. It starts at `cursor`, and no match starts before `floor`.
pub fn search(checks: &[Check], text: Text<'_>, cursor: usize, floor: usize, caches: &mut Caches) -> Option<usize> {
    Search { text, caches, tries: 0 }.run(checks, cursor, floor)
}

struct Search<'a> {
    text: Text<'a>,
    caches: &'a mut Caches,
    tries: usize,
}

impl Search<'_> {
    fn run(&mut self, checks: &[Check], cursor: usize, floor: usize) -> Option<usize> {
        let Some((check, rest)) = checks.split_first() else { return Some(cursor) };
        let (text, origin) = (self.text, if check.is_relative { cursor } else { 0 });
        let place = origin.checked_add_signed(check.skip);
        let field = || place.filter(|at| *at >= floor).and_then(|at| text.bytes.get(at.checked_sub(text.base)?..));
        let cursor = match &check.test {
            Test::ByteTest(test) => test.holds(field()?).then_some(cursor)?,
            Test::ByteJump(jump) => jump.target(field()?, place?)?,
            Test::AnyByte if check.is_negated => (place? >= text.end() && text.is_final).then_some(cursor)?,
            Test::AnyByte => (floor..text.end()).contains(&place?).then_some(cursor)?,
            Test::Bytes { .. } | Test::Pcre(_) => {
                let end = check.span.map(|span| (origin + span).saturating_add_signed(check.skip));
                let region = place.unwrap_or(0)..end.unwrap_or(usize::MAX);
                if !check.is_negated {
                    return self.try_each_match(check, rest, &region, floor);
                }
                self.is_absent(check, &region).then_some(cursor)?
            }
        };
        self.run(rest, cursor, 0)
    }

    fn try_each_match(&mut self, check: &Check, rest: &[Check], region: &Range<usize>, floor: usize) -> Option<usize> {
        let mut start = floor;
        loop {
            let found = self.find(check, region, start)?;
            self.tries += 1;
            if self.tries > MAX_TRIES {
                return Some(found.end);
            }
            let is_provisional = !self.text.is_final
                && found.end == self.text.end()
                && matches!(&check.test, Test::Pcre(pcre) if pcre.tests_end);
            if !is_provisional && let Some(end) = self.run(rest, found.end, 0) {
                return Some(end);
            }
            // A later match would only leave less room for the next pattern.
            if rest.first().is_none_or(Check::follows_at_any_distance) {
                return None;
            }
            start = found.start + 1;
        }
    }

    fn is_absent(&mut self, check: &Check, region: &Range<usize>) -> bool {
        let has_come = self.text.is_final || self.text.end() >= region.end.min(region.start + NEGATION_LEN);
        let is_gone = region.start < self.text.base && check.span.is_some();
        has_come && !is_gone && self.find(check, region, 0).is_none()
    }

    /// The first match within `region` that starts at `start` or later.
    fn find(&mut self, check: &Check, region: &Range<usize>, start: usize) -> Option<Range<usize>> {
        let Text { bytes, base, .. } = self.text;
        let first = region.start.max(base);
        let text = bytes.get(first - base..region.end.checked_sub(base)?.min(bytes.len()))?;
        let skipped = start.saturating_sub(first);
        let found = match &check.test {
            Test::Pcre(pcre) => {
                // Once the region's start has been trimmed, `^` must not match at what is left.
                let skipped = skipped.max(usize::from(first > region.start));
                text.get(skipped..).and_then(|_| self.caches.find(pcre, text, skipped))?
            }
            Test::Bytes { bytes, ignores_case } => {
                let at = skipped + find_bytes(text.get(skipped..)?, bytes, *ignores_case)?;
                at..at + bytes.len()
            }
            _ => return None,
        };
        Some(first + found.start..first + found.end)
    }
}

fn find_bytes(text: &[u8], bytes: &[u8], ignores_case: bool) -> Option<usize> {
    if !ignores_case {
        return memchr::memmem::find(text, bytes);
    }
    let first = bytes.first()?;
    memchr::memchr2_iter(first.to_ascii_lowercase(), first.to_ascii_uppercase(), text)
        .find(|at| text[*at..].get(..bytes.len()).is_some_and(|it| it.eq_ignore_ascii_case(bytes)))
}
