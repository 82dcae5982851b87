//! The forms in which servers may read a request's target.

/// The target decoded once; that with its path resolved; and with all of Snort's normalisations. Each is given once,
/// and the most normalised is last.
pub fn forms(target: &[u8]) -> Vec<Vec<u8>> {
    let local = without_authority(target);
    let (path, query) = local.split_at(memchr::memchr(b'?', local).unwrap_or(local.len()));
    let fully = |text| fold_utf8(&unescape(&fold_utf8(&unescape(text, true)), true));
    let slashed: Vec<_> = fully(path).into_iter().map(|byte| if byte == b'\\' { b'/' } else { byte }).collect();
    let mut forms = vec![
        unescape(target, false),
        [resolve(&unescape(path, false)), unescape(query, false)].concat(),
        [resolve(&slashed), fully(query)].concat(),
    ];
    forms.dedup();
    forms
}

fn without_authority(target: &[u8]) -> &[u8] {
    let scheme_len = target.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let rest = target[scheme_len..].strip_prefix(b"://");
    rest.and_then(|rest| Some(&rest[memchr::memchr2(b'/', b'?', rest)?..])).unwrap_or(target)
}

/// Removes `.`, `..` and empty segments.
fn resolve(path: &[u8]) -> Vec<u8> {
    let mut segments = Vec::<&[u8]>::new();
    for (at, segment) in path.split(|byte| *byte == b'/').enumerate() {
        match segment {
            b"" | b"." if at > 0 => {}
            b".." if at > 0 => segments.truncate((segments.len() - 1).max(1)),
            segment => segments.push(segment),
        }
    }
    segments.extend((path.ends_with(b"/") || segments == [b""] && !path.is_empty()).then_some(&[][..]));
    segments.join(&b'/')
}

fn unescape(mut text: &[u8], takes_percent_u: bool) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        let mut code = [0; 2];
        let (byte, len) = match text {
            [b'%', b'u' | b'U', a, b, c, d, ..]
                if takes_percent_u && hex::decode_to_slice([*a, *b, *c, *d], &mut code).is_ok() =>
            {
                (ascii_of(u16::from_be_bytes(code).into()).unwrap_or(code[1]), 5)
            }
            [b'%', a, b, ..] if hex::decode_to_slice([*a, *b], &mut code[..1]).is_ok() => (code[0], 2),
            _ => (*first, 0),
        };
        plain.push(byte);
        text = &rest[len..];
    }
    plain
}

/// The ASCII character that a code point is, or that IIS takes it for.
const fn ascii_of(code: u32) -> Option<u8> {
    match code {
        0..=0x7f => Some(code as u8),
        0xff01..=0xff5e => Some((code - 0xfee0) as u8),
        0x2044 | 0x2215 => Some(b'/'),
        0x2216 => Some(b'\\'),
        _ => None,
    }
}

/// Replaces the UTF-8 sequences that stand for ASCII, such as overlong ones.
fn fold_utf8(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        let count = first.leading_ones().saturating_sub(1) as usize;
        let tail = rest.get(..count).filter(|tail| (1..=3).contains(&count) && tail.iter().all(|it| it >> 6 == 2));
        let append = |code, byte: &u8| code << 6 | u32::from(byte & 0x3f);
        let folded = tail.and_then(|tail| ascii_of(tail.iter().fold(u32::from(first & 0x3f >> count), append)));
        plain.push(folded.unwrap_or(*first));
        text = &rest[if folded.is_some() { count } else { 0 }..];
    }
    plain
}
