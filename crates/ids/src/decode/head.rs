//! Recognises an HTTP head and divides it into the pieces that signatures name, even if it is partial or malformed.

use super::uri;

/// A request with one of these is recognised before its line ends.
const METHODS: [&[u8]; 9] = [b"GET", b"POST", b"HEAD", b"PUT", b"DELETE", b"OPTIONS", b"PATCH", b"TRACE", b"PROPFIND"];
const MAX_METHOD_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request,
    Response,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Undecided,
    Other,
    /// It starts as HTTP does, but has named no version, as with an inline command of Redis.
    Likely(Kind),
    Certain(Kind),
}

fn has_prefix(text: &[u8], prefix: &[u8]) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

const fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// The first word, and the rest without spaces around it.
fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let (word, rest) = text.split_at(text.iter().position(is_space).unwrap_or(text.len()));
    (word, rest[rest.iter().take_while(|byte| is_space(byte)).count()..].trim_ascii_end())
}

fn last_word(text: &[u8]) -> &[u8] {
    text.rsplit(is_space).next().unwrap_or_default()
}

/// How many bytes of `new` finish a head that starts with `old`, if they do.
pub fn find_end(old: &[u8], new: &[u8]) -> Option<usize> {
    let is_end = |at: &usize| {
        let mut before = new[..*at].iter().rev().chain(old.iter().rev());
        matches!((before.next(), before.next()), (Some(b'\n'), _) | (Some(b'\r'), Some(b'\n')))
    };
    memchr::memchr_iter(b'\n', new).find(is_end).map(|at| at + 1)
}

pub fn recognise(text: &[u8]) -> Start {
    let is_token = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    let (method, after_method) = text.split_at(text.iter().take(MAX_METHOD_LEN).take_while(is_token).count());
    match after_method {
        [] => return Start::Undecided,
        [b'/', b'1', b'.', _, b' ', ..] if method == b"HTTP" => return Start::Certain(Kind::Response),
        [b'/', ..] if method.eq_ignore_ascii_case(b"HTTP") => return Start::Likely(Kind::Response),
        [space, ..] if is_space(space) && !method.is_empty() => {}
        _ => return Start::Other,
    }
    let line_end = memchr::memchr(b'\n', text);
    let rest = split_word(&text[..line_end.unwrap_or(text.len())]).1;
    let (version, has_target) = (last_word(rest), rest.starts_with(b"/") || has_prefix(rest, b"http"));
    let is_known = METHODS.iter().any(|known| known.eq_ignore_ascii_case(method));
    let names_http = line_end.is_some() && has_prefix(version, b"HTTP/") && version.len() < rest.len();
    // A line of another protocol can end in these words, as a chat message might.
    let is_request_line = is_known || has_target || rest.starts_with(b"* ") || method == b"CONNECT";
    match line_end {
        _ if names_http && is_request_line => Start::Certain(Kind::Request),
        _ if is_known && has_target && !has_prefix(version, b"RTSP/") => Start::Likely(Kind::Request),
        Some(_) => Start::Other,
        None => Start::Undecided,
    }
}

pub struct Head {
    pub kind: Kind,
    pub is_line_complete: bool,
    pub is_complete: bool,
    /// The method and the target, or the status code and its text.
    pub words: [Vec<u8>; 2],
    /// The forms of a request's target.
    pub uris: Vec<Vec<u8>>,
    /// Everything after the first line.
    pub headers: Vec<u8>,
    /// The values of all `Cookie` or `Set-Cookie` lines.
    pub cookies: Option<Vec<u8>>,
}

impl Head {
    pub fn new(kind: Kind, text: &[u8], is_complete: bool) -> Self {
        let line_end = memchr::memchr(b'\n', text);
        let (line, headers) = text.split_at(line_end.map_or(text.len(), |at| at + 1));
        let (first, rest) = split_word(line);
        let (words, uris) = match kind {
            Kind::Request => {
                let version = Some(last_word(rest)).filter(|it| it.len() < rest.len() && has_prefix(it, b"HTTP/"));
                let with_spaces = version.map(|it| rest[..rest.len() - it.len()].trim_ascii_end());
                let target = with_spaces.unwrap_or_else(|| split_word(rest).0);
                ([first, target], uri::forms(target))
            }
            Kind::Response => (split_word(rest).into(), Vec::new()),
        };
        let name: &[u8] = if kind == Kind::Request { b"cookie:" } else { b"set-cookie:" };
        let lines = headers.split(|byte| *byte == b'\n').filter(|line| has_prefix(line, name));
        let values: Vec<_> = lines.map(|line| line[name.len()..].trim_ascii()).collect();
        Self {
            kind,
            is_line_complete: line_end.is_some(),
            is_complete,
            words: words.map(<[u8]>::to_vec),
            uris,
            headers: headers.to_vec(),
            cookies: (!values.is_empty()).then(|| values.join(&b"; "[..])),
        }
    }

    pub fn texts(&self) -> impl Iterator<Item = &Vec<u8>> {
        let raw_target = Some(&self.words[1]).filter(|target| !self.uris.contains(target));
        [&self.words[0], &self.headers].into_iter().chain(raw_target).chain(&self.uris).chain(&self.cookies)
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.words[1].len() + self.texts().map(Vec::capacity).sum::<usize>()
    }
}
