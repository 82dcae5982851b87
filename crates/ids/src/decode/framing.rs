//! Parses a whole HTTP head strictly, to learn how its body is delimited and coded (RFC 9112 §6).

use super::event::Fault;
use super::head::Kind;

/// What a request means for its response.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    Other,
    Head,
    Connect,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Coding {
    #[default]
    Identity,
    Gzip,
    Deflate,
    Unknown,
}

#[derive(Default)]
pub struct Framing {
    pub method: Method,
    pub status: u16,
    pub len: Option<u64>,
    pub is_chunked: bool,
    pub coding: Coding,
    pub has_upgrade: bool,
}

impl Framing {
    pub fn parse(kind: Kind, head: &[u8]) -> Result<Self, Fault> {
        let mut room = vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', head).count()];
        let (mut framing, mut config) = (Self::default(), httparse::ParserConfig::default());
        config
            .allow_multiple_spaces_in_request_line_delimiters(true)
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true);
        let (outcome, headers) = if kind == Kind::Request {
            let mut request = httparse::Request::new(&mut room);
            let outcome = config.parse_request(&mut request, head);
            framing.method = match request.method {
                Some("HEAD") => Method::Head,
                Some("CONNECT") => Method::Connect,
                _ => Method::Other,
            };
            (outcome, request.headers)
        } else {
            let mut response = httparse::Response::new(&mut room);
            let outcome = config.parse_response(&mut response, head);
            framing.status = response.code.unwrap_or_default();
            (outcome, response.headers)
        };
        if !outcome.is_ok_and(|it| it.is_complete()) {
            return Err(if head.starts_with(b"PRI * HTTP/2") { Fault::Http2 } else { Fault::MalformedHead });
        }
        let values = |name: &'static str| {
            let lines = headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
            lines.flat_map(|header| header.value.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
        };
        for value in values("content-length") {
            let digits = str::from_utf8(value).ok().filter(|it| !it.starts_with('+'));
            let len = digits.and_then(|it| it.parse().ok()).filter(|len| framing.len.is_none_or(|it| it == *len));
            framing.len = Some(len.ok_or(Fault::AmbiguousLength)?);
        }
        let mut transfer: Vec<_> = values("transfer-encoding").collect();
        framing.is_chunked = transfer.pop_if(|last| last.eq_ignore_ascii_case(b"chunked")).is_some();
        let lacks_end = kind == Kind::Request && !framing.is_chunked && !transfer.is_empty();
        if lacks_end || framing.len.is_some() && (framing.is_chunked || !transfer.is_empty()) {
            return Err(Fault::AmbiguousLength);
        }
        for name in values("content-encoding").chain(transfer) {
            framing.coding = match (&name.to_ascii_lowercase()[..], framing.coding) {
                (b"" | b"identity" | b"none", coding) => coding,
                (b"gzip" | b"x-gzip", Coding::Identity) => Coding::Gzip,
                (b"deflate", Coding::Identity) => Coding::Deflate,
                _ => Coding::Unknown,
            };
        }
        framing.has_upgrade = values("upgrade").next().is_some();
        Ok(framing)
    }
}
