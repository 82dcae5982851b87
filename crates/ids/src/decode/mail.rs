//! Finds the MIME parts of mail in SMTP, POP3 or IMAP, and decodes base64 and quoted-printable (RFC 2045).
//!
//! It goes by lines, and reads the protocol's own commands as it does header lines, which they never resemble.

use super::event::{Emit, Event};

/// A longer line is taken in pieces.
const MAX_LINE_LEN: usize = 4096;
/// The innermost are kept.
const MAX_BOUNDARIES: usize = 16;
const MAX_BOUNDARY_LEN: usize = 200;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Encoding {
    #[default]
    Plain,
    Base64,
    QuotedPrintable,
}

/// Whether a stream that starts with this line is SMTP's client, or POP3's or IMAP's server.
pub fn is_greeting(text: &[u8]) -> bool {
    let has = |word: &&[u8]| text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    [&b"EHLO "[..], b"HELO ", b"LHLO ", b"+OK ", b"* OK "].iter().any(has)
}

#[derive(Default)]
pub struct Mail {
    line: Vec<u8>,
    is_line_continued: bool,
    /// The header line so far, unfolded.
    header: Vec<u8>,
    boundaries: Vec<Vec<u8>>,
    encoding: Encoding,
    /// Whether the part is itself a message, and so starts with more header lines.
    is_message: bool,
    is_in_body: bool,
    /// Bits of base64 that do not yet make a byte, and how many.
    spare: (u32, u32),
}

impl Mail {
    pub fn feed(&mut self, data: &[u8], emit: Emit<'_>) {
        for piece in data.split_inclusive(|byte| *byte == b'\n') {
            emit(Event::Raw(piece));
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n") || self.line.len() >= MAX_LINE_LEN {
                let mut line = std::mem::take(&mut self.line);
                self.handle_line(&line, emit);
                self.is_line_continued = !piece.ends_with(b"\n");
                line.clear();
                self.line = line;
            }
        }
    }

    fn handle_line(&mut self, line: &[u8], emit: Emit<'_>) {
        let text = line.trim_ascii_end();
        let is_boundary =
            |rest: &[u8]| self.boundaries.iter().any(|it| matches!(rest.strip_prefix(&it[..]), Some(b"" | b"--")));
        let starts_imap_literal =
            text.starts_with(b"* ") && text.ends_with(b"}") && self.encoding != Encoding::QuotedPrintable;
        let ends_message = matches!(line, b".\r\n" | b".\n") || starts_imap_literal && self.boundaries.is_empty();
        if !self.is_line_continued && (ends_message || text.strip_prefix(b"--").is_some_and(is_boundary)) {
            emit(Event::BodyEnd);
            let mut boundaries = std::mem::take(&mut self.boundaries);
            let closed = text.strip_prefix(b"--").and_then(|it| it.strip_suffix(b"--"));
            boundaries.retain(|it| !ends_message && Some(&it[..]) != closed);
            *self = Self { boundaries, ..Self::default() };
            if ends_message {
                emit(Event::MessageEnd);
                emit(Event::Mail);
            }
        } else if self.is_in_body {
            let is_stuffed = !self.is_line_continued && line.starts_with(b"..");
            self.decode(&line[usize::from(is_stuffed)..], emit);
        } else {
            if !self.is_line_continued && !matches!(line, [b' ' | b'\t', ..]) {
                self.finish_header();
            }
            self.header.extend(text.iter().take(2 * MAX_LINE_LEN - self.header.len()));
            if !self.is_line_continued && matches!(line, b"\r\n" | b"\n") && !std::mem::take(&mut self.is_message) {
                self.is_in_body = true;
                emit(Event::BodyStart);
            }
        }
    }

    fn finish_header(&mut self) {
        let (header, lower) = (self.header.to_vec(), std::mem::take(&mut self.header).to_ascii_lowercase());
        let find = |word: &[u8]| memchr::memmem::find(&lower, word).map(|at| at + word.len());
        if lower.starts_with(b"content-transfer-encoding") {
            let base64 = find(b"base64").map(|_| Encoding::Base64);
            self.encoding = base64.or(find(b"quoted-printable").map(|_| Encoding::QuotedPrintable)).unwrap_or_default();
        } else if lower.starts_with(b"content-type") {
            self.is_message = find(b"message/rfc822").is_some();
            let value = find(b"boundary").and_then(|at| header[at..].trim_ascii_start().strip_prefix(b"="));
            let boundary = match value.map(<[u8]>::trim_ascii_start) {
                Some([b'"', quoted @ ..]) => quoted.split(|byte| *byte == b'"').next(),
                value => value.and_then(|it| it.split(|byte| b"; \t".contains(byte)).next()),
            };
            self.boundaries.extend(boundary.filter(|it| it.len() <= MAX_BOUNDARY_LEN).map(<[u8]>::to_vec));
            self.boundaries.drain(..self.boundaries.len().saturating_sub(MAX_BOUNDARIES));
        }
    }

    fn decode(&mut self, line: &[u8], emit: Emit<'_>) {
        match self.encoding {
            Encoding::Plain => emit(Event::Body(line)),
            Encoding::Base64 => emit(Event::Body(&base64(line, &mut self.spare))),
            Encoding::QuotedPrintable => emit(Event::Body(&quoted_printable(line))),
        }
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.line.capacity() + self.header.capacity() + self.boundaries.len() * MAX_BOUNDARY_LEN
    }
}

/// Mail readers ignore other characters, and take lines of any length, which strict decoders do not.
fn base64(text: &[u8], (bits, count): &mut (u32, u32)) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    for letter in text {
        let value = match letter {
            b'A'..=b'Z' => letter - b'A',
            b'a'..=b'z' => letter - b'a' + 26,
            b'0'..=b'9' => letter - b'0' + 52,
            b'+' => 62,
            b'/' => 63,
            _ => {
                *count *= u32::from(*letter != b'=');
                continue;
            }
        };
        (*bits, *count) = (*bits << 6 | u32::from(value), *count + 6);
        if *count >= 8 {
            *count -= 8;
            plain.push((*bits >> *count) as u8);
        }
    }
    plain
}

fn quoted_printable(line: &[u8]) -> Vec<u8> {
    let (mut text, mut plain) = (line.trim_ascii_end().strip_suffix(b"=").unwrap_or(line), Vec::new());
    while let [first, rest @ ..] = text {
        let mut byte = [0];
        let is_escape = *first == b'=' && rest.get(..2).is_some_and(|it| hex::decode_to_slice(it, &mut byte).is_ok());
        plain.push(if is_escape { byte[0] } else { *first });
        text = &rest[if is_escape { 2 } else { 0 }..];
    }
    plain
}
