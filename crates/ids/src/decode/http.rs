//! Follows one direction of a connection from each HTTP message to the next. It hands mail to its own decoder.
//!
//! It reports a fault only in a stream that has been HTTP from its first byte, so that no other protocol is blocked.

use std::collections::VecDeque;

use super::chunks::{Chunks, Piece};
use super::event::{Emit, Event, Fault};
use super::framing::{Coding, Framing, Method};
use super::head::{self, Head, Kind, Start};
use super::inflate::Inflater;
use super::mail::{self, Mail};

const MAX_HEAD_LEN: usize = 64 << 10;
/// A longer partial head is read again only when it has grown by an eighth, so that tiny segments cost linear time.
const SHORT_HEAD_LEN: usize = 1024;
const MAX_PIPELINED: usize = 256;
/// HTTP may start this far into a stream of something else, as it does after a SOCKS or PROXY header.
const MAX_PREAMBLE_LEN: usize = 1024;

/// What the two directions of a connection need to know of each other.
#[derive(Default)]
pub struct Exchange {
    unanswered: VecDeque<Method>,
    /// Requests may have been missed, so responses cannot be paired with them.
    has_lost_count: bool,
    /// A request has asked to leave HTTP, and has not been refused.
    may_be_tunnel: bool,
}

enum State {
    Head,
    /// A body that is absent if it answers `HEAD`, when the request was not seen.
    BodyOrHead(Box<State>),
    Length(u64),
    Chunked(Chunks),
    UntilClose,
    /// Where messages start is not known, so each segment is tried, for this many more bytes.
    Searching(usize),
    Mail(Box<Mail>),
}

pub struct Decoder {
    state: State,
    head: Vec<u8>,
    /// How long `head` was when it was last read.
    read_len: usize,
    /// That of the current or last message.
    kind: Option<Kind>,
    inflater: Option<Inflater>,
    is_from_start: bool,
    /// Every message boundary from the stream's start is known.
    is_in_step: bool,
    /// A message has named HTTP's version.
    is_http: bool,
    /// The body is a range, which may start in the middle of its coding.
    is_range: bool,
}

impl Decoder {
    pub const fn new(is_from_start: bool) -> Self {
        Self {
            state: State::Head,
            head: Vec::new(),
            read_len: 0,
            kind: None,
            inflater: None,
            is_from_start,
            is_in_step: is_from_start,
            is_http: false,
            is_range: false,
        }
    }

    /// Without `decodes`, it only follows where messages start and end.
    pub fn feed(&mut self, mut data: &[u8], exchange: &mut Exchange, decodes: bool, emit: Emit<'_>) {
        if matches!(self.state, State::Searching(1..))
            && matches!(head::recognise(data), Start::Likely(_) | Start::Certain(_))
        {
            self.end_message(emit);
        }
        while !data.is_empty() {
            if !decodes {
                self.inflater = None;
            }
            data = &data[self.step(data, exchange, emit)..];
        }
    }

    /// Returns how many bytes it took. If none, it has changed the state.
    fn step(&mut self, data: &[u8], exchange: &mut Exchange, emit: Emit<'_>) -> usize {
        match &mut self.state {
            State::Head => return self.read_head(data, exchange, emit),
            State::BodyOrHead(_) if data.starts_with(b"HTTP/1.") => {
                self.end_message(emit);
                return 0;
            }
            State::BodyOrHead(body) => {
                self.state = std::mem::replace(body, State::Head);
                return 0;
            }
            State::Length(left) => {
                let len = (*left).min(data.len() as u64) as usize;
                *left -= len as u64;
                let is_last = *left == 0;
                self.read_body(&data[..len], true, emit);
                if is_last {
                    self.end_message(emit);
                }
                return len;
            }
            State::Chunked(chunks) => {
                let piece = chunks.read(data);
                return self.read_chunk(data, piece, emit);
            }
            State::UntilClose => self.read_body(data, true, emit),
            State::Searching(left) => {
                *left = left.saturating_sub(data.len());
                // After a head that could not be parsed, this is most likely its body.
                self.read_body(data, true, emit);
            }
            State::Mail(mail) => mail.feed(data, emit),
        }
        data.len()
    }

    fn read_head(&mut self, data: &[u8], exchange: &mut Exchange, emit: Emit<'_>) -> usize {
        let (old_len, blank_len) = (self.head.len(), data.len() - data.trim_ascii_start().len());
        if old_len == 0 && blank_len > 0 {
            emit(Event::Raw(&data[..blank_len]));
            return blank_len;
        }
        let data = &data[..data.len().min(MAX_HEAD_LEN - old_len)];
        let end = head::find_end(&self.head, data);
        let data = &data[..end.unwrap_or(data.len())];
        self.head.extend_from_slice(data);
        let len = self.head.len();
        let ends_first_line = data.contains(&b'\n') && !self.head[..old_len].contains(&b'\n');
        let has_grown = len <= SHORT_HEAD_LEN || len >= MAX_HEAD_LEN.min(self.read_len + self.read_len / 8);
        let start = (end.is_some() || ends_first_line || has_grown).then(|| head::recognise(&self.head));
        if start == Some(Start::Other) && self.kind.is_none() && self.may_be_mail(data, emit) {
            return 0;
        }
        emit(Event::Raw(data));
        if let Some(start) = start {
            self.read_len = len;
            self.handle_head(start, end.is_some(), exchange, emit);
        }
        data.len()
    }

    /// Reports the head so far, and leaves it if it is complete or cannot be followed.
    fn handle_head(&mut self, start: Start, is_complete: bool, exchange: &mut Exchange, emit: Emit<'_>) {
        let (line_end, is_full) = (memchr::memchr(b'\n', &self.head), self.head.len() == MAX_HEAD_LEN);
        // A request line without a version is a whole request of HTTP/0.9, if it is HTTP at all.
        let lone_line = line_end.filter(|_| start == Start::Likely(Kind::Request)).map(|end| &self.head[..=end]);
        if let Start::Likely(kind) | Start::Certain(kind) = start {
            // No other protocol has a line of this length that starts as a request does.
            self.is_http |= matches!(start, Start::Certain(_)) || is_full && line_end.is_none();
            self.kind = Some(kind);
            let head = Head::new(kind, lone_line.unwrap_or(&self.head), is_complete || lone_line.is_some());
            emit(Event::Head(Box::new(head)));
        }
        let is_tunnel = exchange.may_be_tunnel && !self.head.starts_with(b"PRI * HTTP/2");
        let outcome = match start {
            _ if start == Start::Other || lone_line.is_some() => Err((Fault::MalformedHead, Event::HeadAbandoned)),
            Start::Likely(kind) | Start::Certain(kind) if is_complete => Framing::parse(kind, &self.head)
                .map(|framing| self.start_body(kind, &framing, exchange, emit))
                .map_err(|fault| (fault, Event::BodyStart)),
            _ if is_full => Err((Fault::HeadTooLong, Event::HeadAbandoned)),
            _ => return,
        };
        (self.head, self.read_len) = (Vec::new(), 0);
        if let Err((fault, next)) = outcome {
            self.is_in_step &= !is_tunnel;
            self.lose_step(fault, emit);
            emit(next);
        }
    }

    /// Changes to mail if the head, of which `new` has not been reported, is a greeting.
    fn may_be_mail(&mut self, new: &[u8], emit: Emit<'_>) -> bool {
        let is_mail = mail::is_greeting(&self.head);
        if is_mail {
            let mut mail = Box::<Mail>::default();
            mail.feed(&self.head[..self.head.len() - new.len()], &mut |_| {});
            (self.state, self.head) = (State::Mail(mail), Vec::new());
            emit(Event::Mail);
        }
        is_mail
    }

    fn start_body(&mut self, kind: Kind, framing: &Framing, exchange: &mut Exchange, emit: Emit<'_>) {
        let mut is_request_known = true;
        let has_body = if kind == Kind::Request {
            exchange.has_lost_count |= !self.is_in_step || exchange.unanswered.len() == MAX_PIPELINED;
            exchange.unanswered.extend((!exchange.has_lost_count).then_some(framing.method));
            exchange.may_be_tunnel |= framing.has_upgrade || framing.method == Method::Connect;
            framing.is_chunked || framing.len.is_some()
        } else if framing.status < 200 {
            self.is_in_step &= framing.status != 101;
            false
        } else {
            let method = exchange.unanswered.pop_front();
            let is_tunnel = method == Some(Method::Connect) && framing.status < 300;
            exchange.may_be_tunnel &= is_tunnel || !exchange.unanswered.is_empty();
            self.is_in_step &= !is_tunnel;
            is_request_known = method.is_some();
            !is_tunnel && method != Some(Method::Head) && !matches!(framing.status, 204 | 304)
        };
        if !has_body || framing.len == Some(0) {
            return self.end_message(emit);
        }
        emit(Event::BodyStart);
        self.is_range = framing.status == 206;
        match framing.coding {
            Coding::Identity => {}
            Coding::Unknown => self.report(Fault::UnknownCoding, emit),
            coding => self.inflater = Some(Inflater::new(coding == Coding::Gzip)),
        }
        let body = match framing.len {
            Some(len) => State::Length(len),
            None if framing.is_chunked => State::Chunked(Chunks::default()),
            None => State::UntilClose,
        };
        self.state = if is_request_known { body } else { State::BodyOrHead(Box::new(body)) };
        self.is_in_step &= is_request_known;
    }

    fn read_chunk(&mut self, data: &[u8], piece: Result<(usize, Piece), Fault>, emit: Emit<'_>) -> usize {
        let (len, piece) = match piece {
            Ok(read) => read,
            Err(fault) => {
                self.lose_step(fault, emit);
                return 0;
            }
        };
        match piece {
            Piece::Data => self.read_body(&data[..len], false, emit),
            _ => emit(Event::Raw(&data[..len])),
        }
        match piece {
            Piece::Trailer(line) => emit(Event::Trailer(&line)),
            Piece::End => self.end_message(emit),
            Piece::Data | Piece::Framing => {}
        }
        len
    }

    fn read_body(&mut self, data: &[u8], is_contiguous: bool, emit: Emit<'_>) {
        emit(Event::Raw(data));
        let Some(inflater) = &mut self.inflater else {
            return emit(if is_contiguous { Event::VerbatimBody(data) } else { Event::Body(data) });
        };
        if let Err(fault) = inflater.feed(data, &mut |plain| emit(Event::Body(plain))) {
            self.inflater = None;
            if !self.is_range {
                self.report(fault, emit);
            }
            emit(Event::Body(data));
        }
    }

    fn end_message(&mut self, emit: Emit<'_>) {
        (self.state, self.inflater) = (State::Head, None);
        emit(Event::MessageEnd);
    }

    fn report(&self, fault: Fault, emit: Emit<'_>) {
        if let Some(kind) = self.kind.filter(|_| self.is_in_step && self.is_http) {
            emit(Event::Uninspectable(fault, kind));
        }
    }

    fn lose_step(&mut self, fault: Fault, emit: Emit<'_>) {
        self.report(fault, emit);
        let is_other_protocol = self.is_from_start && !self.is_http;
        self.state = State::Searching(if is_other_protocol { MAX_PREAMBLE_LEN } else { usize::MAX });
        (self.is_in_step, self.inflater) = (false, None);
    }

    pub fn memory(&self) -> usize {
        let state = match &self.state {
            State::Chunked(chunks) => chunks.memory(),
            State::Mail(mail) => mail.memory(),
            _ => 0,
        };
        state + self.head.capacity() + self.inflater.as_ref().map_or(0, Inflater::memory)
    }
}
