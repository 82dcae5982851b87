//! The buffers of what one direction is sending now: an HTTP message, a mail, or else the whole stream.

use super::caches::Caches;
use super::matcher;
use super::window::{Text, Window};
use crate::decode::head::{Head, Kind};
use crate::rules::limits::{Limit, Quantity};
use crate::rules::signature::{Buffer, Part, Signature};

/// The indexes of the two windows.
pub const PAYLOAD: usize = 0;
pub const BODY: usize = 1;

#[derive(Default)]
pub struct Message {
    pub windows: [Window; 2],
    pub head: Option<Box<Head>>,
    pub is_mail: bool,
    pub has_body: bool,
    pub has_ended: bool,
    /// These count changes, so that what was learned from an earlier head or body can be told stale.
    pub head_version: u32,
    pub body_version: u32,
}

impl Message {
    /// The window that holds a streaming buffer, if the message has that buffer.
    pub fn window_of(&self, buffer: Buffer) -> Option<usize> {
        let (kind, body) = (self.head.as_ref().map(|head| head.kind), self.has_body.then_some(BODY));
        match buffer {
            Buffer::RequestBody if kind == Some(Kind::Request) => body,
            Buffer::FileData if kind == Some(Kind::Response) || self.is_mail => body,
            Buffer::Payload | Buffer::FileData => Some(PAYLOAD),
            _ => None,
        }
    }

    pub fn is_in_head(&self) -> bool {
        self.head.as_ref().is_some_and(|head| !head.is_complete)
    }

    /// Searches a window for a part, and returns where the cursor ends up.
    pub fn search(
        &self,
        part: &Part,
        window: usize,
        cursor: usize,
        floor: usize,
        caches: &mut Caches,
    ) -> Option<usize> {
        // A stream that is not divided into messages has no end to wait for.
        let is_final = self.has_ended || window == PAYLOAD && !self.is_in_head();
        let (first, latest) = (self.windows[window].first(), self.windows[window].latest(is_final));
        let mut search = |text| matcher::search(&part.checks, text, cursor, floor, caches);
        match first {
            Some(first) if part.is_unbounded_negation() => search(Text { is_final: true, ..first }).and(search(latest)),
            _ => first.and_then(&mut search).or_else(|| search(latest)),
        }
    }

    /// Whether the head satisfies all that a signature asks of it, with one of the forms of its URI.
    pub fn head_matches(&self, signature: &Signature, caches: &mut Caches) -> bool {
        let Some(head) = &self.head else { return false };
        let is_met = |limit: &Limit| {
            let normalised = head.uris.last().filter(|_| head.is_line_complete);
            normalised.is_some_and(|uri| {
                limit.holds(if limit.quantity == Quantity::UriLen { uri } else { &head.words[1] }.len())
            })
        };
        let mut holds = |is_uri: bool, uri: Option<&Vec<u8>>| {
            let parts =
                signature.parts.iter().filter(|it| !it.buffer.is_streaming() && (it.buffer == Buffer::Uri) == is_uri);
            parts.into_iter().all(|part| {
                text_of(head, part.buffer, uri)
                    .is_some_and(|it| matcher::search(&part.checks, it, 0, 0, caches).is_some())
            })
        };
        signature.limits.iter().filter(|limit| limit.quantity.is_of_uri()).all(is_met)
            && holds(false, None)
            && (holds(true, None) || head.uris.iter().any(|uri| holds(true, Some(uri))))
    }

    pub fn memory(&self) -> usize {
        self.windows.iter().map(Window::memory).sum::<usize>() + self.head.as_ref().map_or(0, |head| head.memory())
    }
}

fn text_of<'a>(head: &'a Head, buffer: Buffer, uri: Option<&'a Vec<u8>>) -> Option<Text<'a>> {
    let (bytes, is_final) = match (buffer, head.kind) {
        (Buffer::Method, Kind::Request) | (Buffer::StatusCode, Kind::Response) => {
            (&head.words[0], head.is_line_complete)
        }
        (Buffer::RawUri, Kind::Request) | (Buffer::StatusText, Kind::Response) => {
            (&head.words[1], head.is_line_complete)
        }
        (Buffer::Uri, _) => (uri?, head.is_line_complete),
        (Buffer::Header, _) => (&head.headers, head.is_complete),
        (Buffer::Cookie, _) => (head.cookies.as_ref()?, head.is_complete),
        _ => return None,
    };
    Some(Text::new(bytes, is_final))
}
