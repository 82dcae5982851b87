//! The options between a signature's parentheses.

use super::limits::{Limit, Rate};
use super::numbers::{self, ByteJump, ByteTest, Place};
use super::problem::Problem;
use super::signature::{Buffer, Check, MAX_CHECKS, Signature, Test};
use super::{parts, pcre};

const MAX_OPTIONS: usize = 1024;
const MAX_MESSAGE_LEN: usize = 256;
/// Options that do not affect matching.
const IGNORED_OPTIONS: [&str; 9] =
    ["rev", "gid", "classtype", "reference", "priority", "metadata", "rawbytes", "tag", "target"];
const MODIFIERS: [&str; 6] = ["nocase", "offset", "depth", "distance", "within", "fast_pattern"];
const BUFFERS: [(&str, Buffer); 10] = [
    ("http_method", Buffer::Method),
    ("http_uri", Buffer::Uri),
    ("http_raw_uri", Buffer::RawUri),
    ("http_header", Buffer::Header),
    ("http_raw_header", Buffer::Header),
    ("http_cookie", Buffer::Cookie),
    ("http_raw_cookie", Buffer::Cookie),
    ("http_client_body", Buffer::RequestBody),
    ("http_stat_code", Buffer::StatusCode),
    ("http_stat_msg", Buffer::StatusText),
];

/// Each option's name and value.
pub fn split(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let (mut is_escaped, mut is_quoted) = (false, false);
    let ends_option = move |letter| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        (is_escaped, is_quoted) = (letter == '\\' && !was_escaped, is_quoted ^ (letter == '"' && !was_escaped));
        letter == ';' && !was_escaped && !is_quoted
    };
    let options = text.split(ends_option).map(str::trim).filter(|option| !option.is_empty());
    options.map(|option| option.split_once(':').map_or((option, ""), |(name, value)| (name.trim(), value.trim())))
}

/// `pcre_count` numbers the expressions of a rule set.
pub fn apply(text: &str, signature: &mut Signature, pcre_count: &mut usize) -> Result<(), Problem> {
    let mut parser = Parser { signature, pcre_count, checks: Vec::new(), resets: Vec::new(), buffer: Buffer::Payload };
    for (count, (name, value)) in split(text).enumerate() {
        parser.option(name, value)?;
        if parser.checks.len() > MAX_CHECKS || count == MAX_OPTIONS {
            return Err(format!("it has more than {MAX_CHECKS} patterns or {MAX_OPTIONS} options").into());
        }
    }
    let has_position = |it: &Check| it.is_negated || it.is_relative || it.skip != 0 || it.span.is_some();
    if parser.checks.iter().any(|check| check.is_fast_pattern_only && has_position(check)) {
        return Err("fast_pattern:only is on a content that is negated or has a position".into());
    }
    parser.signature.parts = parts::divide(parser.checks, &parser.resets);
    Ok(())
}

struct Parser<'a> {
    signature: &'a mut Signature,
    pcre_count: &'a mut usize,
    checks: Vec<Check>,
    resets: Vec<(usize, Buffer)>,
    /// The buffer for patterns that do not name one.
    buffer: Buffer,
}

fn unreadable(name: &str) -> Problem {
    format!("the value of {name} is not understood").into()
}

impl Parser<'_> {
    fn option(&mut self, name: &str, value: &str) -> Result<(), Problem> {
        let unreadable = || unreadable(name);
        let (is_negated, plain) = value.strip_prefix('!').map_or((false, value), |rest| (true, rest.trim_start()));
        let quoted = || plain.strip_prefix('"').and_then(|text| text.strip_suffix('"')).ok_or_else(unreadable);
        match name {
            "msg" => {
                let letters = quoted()?.chars().filter(|letter| *letter != '\\' && !letter.is_control());
                self.signature.message = letters.take(MAX_MESSAGE_LEN).collect::<String>().into();
            }
            "sid" => self.signature.sid = value.parse().map_err(|_| unreadable())?,
            "content" | "uricontent" => {
                let test =
                    Test::Bytes { bytes: content(quoted()?).ok_or_else(unreadable)?.into(), ignores_case: false };
                let buffer = if name == "content" { self.buffer } else { Buffer::Uri };
                self.checks.push(Check { is_negated, ..Check::new(test, buffer) });
            }
            "pcre" => {
                *self.pcre_count += 1;
                let (pcre, buffer, is_relative) = pcre::translate(quoted()?, *self.pcre_count)?;
                let check = Check::new(Test::Pcre(pcre), buffer.unwrap_or(self.buffer));
                self.checks.push(Check { is_negated, is_relative, ..check });
            }
            "isdataat" => self.add_at(Test::AnyByte, data_place(plain).ok_or_else(unreadable)?, is_negated),
            "byte_test" => {
                let (test, place) = ByteTest::parse(value).ok_or_else(unreadable)?;
                self.add_at(Test::ByteTest(test), place, false);
            }
            "byte_jump" => {
                let (jump, place) = ByteJump::parse(value).ok_or_else(unreadable)?;
                self.add_at(Test::ByteJump(jump), place, false);
            }
            "file_data" | "pkt_data" => {
                self.buffer = if name == "file_data" { Buffer::FileData } else { Buffer::Payload };
                self.resets.push((self.checks.len(), self.buffer));
            }
            "flow" => value.split(',').try_for_each(|word| self.flow(word.trim()))?,
            "flowbits" => self.signature.bits.parse(value).ok_or_else(unreadable)?,
            "threshold" | "detection_filter" => {
                let rate = Rate::parse(value, name == "detection_filter").ok_or_else(unreadable)?;
                self.signature.rate = rate.or(self.signature.rate);
            }
            _ if IGNORED_OPTIONS.contains(&name) => {}
            _ => match Limit::quantity_of(name) {
                Some(quantity) => self.signature.limits.push(Limit::parse(quantity, value).ok_or_else(unreadable)?),
                None => self.modifier(name, value)?,
            },
        }
        Ok(())
    }

    /// These options cannot name a buffer, so a relative one stays in that of the check before it.
    fn add_at(&mut self, test: Test, Place { skip, is_relative }: Place, is_negated: bool) {
        let since_reset = &self.checks[self.resets.last().map_or(0, |(at, _)| *at)..];
        let previous = since_reset.iter().rfind(|check| is_relative && check.moves_cursor());
        let buffer = previous.map_or(self.buffer, |check| check.buffer);
        self.checks.push(Check { is_negated, is_relative, skip, ..Check::new(test, buffer) });
    }

    fn modifier(&mut self, name: &str, value: &str) -> Result<(), Problem> {
        let buffer = BUFFERS.iter().find(|(known, _)| *known == name).map(|(_, buffer)| *buffer);
        if buffer.is_none() && !MODIFIERS.contains(&name) {
            return Err(format!("the option {name:.64?} is not supported").into());
        }
        let is_content = |check: &&mut Check| matches!(check.test, Test::Bytes { .. });
        let check = self.checks.iter_mut().rfind(is_content).ok_or_else(|| format!("{name} has no content"))?;
        let number = || numbers::offset(value).ok_or_else(|| unreadable(name));
        match name {
            "offset" | "distance" => check.skip = number()?,
            "depth" | "within" => check.span = Some(number()?.try_into().map_err(|_| unreadable(name))?),
            "fast_pattern" if value == "only" => check.is_fast_pattern_only = true,
            "fast_pattern" if value.split_terminator(',').all(|it| numbers::offset(it).is_some()) => {}
            // A value here is most likely the next option, after a semicolon that was left out.
            _ if !value.is_empty() => return Err(unreadable(name)),
            _ => check.buffer = buffer.unwrap_or(check.buffer),
        }
        check.is_relative |= matches!(name, "distance" | "within");
        if let Test::Bytes { ignores_case, .. } = &mut check.test {
            *ignores_case |= name == "nocase" || check.is_fast_pattern_only;
        }
        Ok(())
    }

    fn flow(&mut self, word: &str) -> Result<(), Problem> {
        match word {
            "to_server" | "from_client" => self.signature.header.is_to_server = Some(true),
            "to_client" | "from_server" => self.signature.header.is_to_server = Some(false),
            "established" | "not_established" => self.signature.is_established = Some(word == "established"),
            "only_stream" | "no_stream" => self.signature.is_for_stream = Some(word == "only_stream"),
            "stateless" => {}
            _ => return Err(format!("{word:.64?} is not supported in flow").into()),
        }
        Ok(())
    }
}

fn data_place(text: &str) -> Option<Place> {
    let mut words = text.split(',').map(str::trim);
    let skip = numbers::offset(words.next()?).filter(|skip| *skip >= 0)?;
    let is_known = words.clone().all(|word| matches!(word, "relative" | "rawbytes"));
    is_known.then(|| Place { skip, is_relative: words.any(|word| word == "relative") })
}

/// Text with escapes, and with hex between bars.
fn content(text: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), text.bytes());
    while let Some(byte) = rest.next() {
        match byte {
            b'\\' => bytes.push(rest.next()?),
            b'|' => {
                let digits = rest.by_ref().take_while(|byte| *byte != b'|').filter(|byte| !byte.is_ascii_whitespace());
                bytes.extend(hex::decode(digits.collect::<Vec<_>>()).ok()?);
            }
            byte => bytes.push(byte),
        }
    }
    (!bytes.is_empty()).then_some(bytes)
}
