//! GML: nested lists of keys and values.

use super::builder::GraphBuilder;
use super::coordinates::{self, CoordinateTexts};
use super::weights::{self, Weights};
use super::{FaultAt, MAX_NESTING};

pub fn parse(text: &str) -> Result<GraphBuilder, FaultAt> {
    let (mut reader, mut builder) = (Reader { text, at: 0, open_lists: Vec::new() }, None);
    while let Some(KeyValue { at, key, value }) = reader.entry()? {
        match value {
            Value::List if key.eq_ignore_ascii_case("graph") => {
                if builder.replace(graph(&mut reader)?).is_some() {
                    return Err(FaultAt::new(at, "this is a second graph", "keep one to a file"));
                }
            }
            Value::List => reader.skip_list()?,
            Value::Text(_) => {}
        }
    }
    Ok(builder.unwrap_or_default())
}

fn graph(reader: &mut Reader) -> Result<GraphBuilder, FaultAt> {
    let (mut builder, mut directed) = (GraphBuilder::default(), None);
    while let Some(KeyValue { at, key, value }) = reader.entry()? {
        match value {
            Value::List if key.eq_ignore_ascii_case("node") => {
                let [latitude, longitude] = coordinates::KEYS;
                let [id, label, name, texts @ ..] = reader.values(["id", "label", "name", latitude, longitude])?;
                builder.add_node(id.as_deref(), label.or(name).as_deref(), CoordinateTexts { at, texts })?;
            }
            Value::List if key.eq_ignore_ascii_case("edge") => {
                let [risk, bandwidth, speed] = weights::KEYS;
                let [source, target, relationship, directed, texts @ ..] =
                    reader.values(["source", "target", "relationship", "directed", risk, bandwidth, speed])?;
                let weights = Weights { at, texts, directed };
                builder.add_edge([source.as_deref(), target.as_deref()], relationship.as_deref(), weights)?;
            }
            Value::List => reader.skip_list()?,
            Value::Text(text) if key.eq_ignore_ascii_case("directed") => directed = Some(text),
            Value::Text(_) => {}
        }
    }
    directed.inspect(|text| builder.set_directed(text));
    Ok(builder)
}

struct KeyValue<'a> {
    at: usize,
    key: &'a str,
    value: Value<'a>,
}

enum Value<'a> {
    /// A number, or a string without its quotes.
    Text(&'a str),
    /// Its entries are read next.
    List,
}

struct Reader<'a> {
    text: &'a str,
    at: usize,
    /// The byte offset of each list that is not closed yet.
    open_lists: Vec<usize>,
}

impl<'a> Reader<'a> {
    /// The next entry of the innermost open list, or `None` at the end of that list or of the file.
    fn entry(&mut self) -> Result<Option<KeyValue<'a>>, FaultAt> {
        let (at, key) = self.token()?;
        match (key, self.open_lists.last()) {
            ("", None) => return Ok(None),
            ("", Some(&start)) => {
                return Err(FaultAt::new(
                    start,
                    "this list is never closed",
                    "add its ], or fetch the whole file again",
                ));
            }
            ("]", Some(_)) => return Ok(self.open_lists.pop().and(None)),
            ("]", None) => return Err(FaultAt::new(at, "this ] closes no list", "remove it")),
            _ if key.starts_with(|letter: char| letter.is_alphabetic() || letter == '_') => {}
            _ => {
                return Err(FaultAt::new(at, "a GML key should stand here", "write pairs such as label \"New York\""));
            }
        }
        let value = match self.token()?.1 {
            "" | "]" => {
                return Err(FaultAt::new(at, "this key has no value", "add one, with any spaces inside quotes"));
            }
            "[" if self.open_lists.len() == MAX_NESTING => {
                return Err(FaultAt::new(at, format!("lists are nested more than {MAX_NESTING} deep"), "flatten them"));
            }
            "[" => {
                self.open_lists.push(at);
                Value::List
            }
            text => Value::Text(text.trim_matches('"')),
        };
        Ok(Some(KeyValue { at, key, value }))
    }

    /// Reads the rest of a list for these keys' values.
    fn values<const N: usize>(&mut self, keys: [&str; N]) -> Result<[Option<String>; N], FaultAt> {
        let mut values = [const { None }; N];
        while let Some(KeyValue { at, key, value }) = self.entry()? {
            match (value, keys.iter().position(|wanted| wanted.eq_ignore_ascii_case(key))) {
                (Value::List, _) => self.skip_list()?,
                (Value::Text(_), None) => {}
                (Value::Text(text), Some(index)) => {
                    if values[index].replace(unescape(text)).is_some() {
                        return Err(FaultAt::new(at, format!("{key} is given twice"), "keep one"));
                    }
                }
            }
        }
        Ok(values)
    }

    fn skip_list(&mut self) -> Result<(), FaultAt> {
        self.values([]).map(|[]| ())
    }

    /// The next bracket, word or quoted string, and its offset. It is empty at the end of the file.
    fn token(&mut self) -> Result<(usize, &'a str), FaultAt> {
        let mut rest = self.text[self.at..].trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, after)| after.trim_start());
        }
        let start = self.text.len() - rest.len();
        let unclosed = || FaultAt::new(start, "this string is never closed", "add its closing quote");
        let length = match rest.as_bytes().first() {
            Some(b'[' | b']') => 1,
            Some(b'"') => rest[1..].find('"').ok_or_else(unclosed)? + 2,
            _ => rest.find(|letter: char| letter.is_whitespace() || "[]\"#".contains(letter)).unwrap_or(rest.len()),
        };
        self.at = start + length;
        Ok((start, &rest[..length]))
    }
}

/// Replaces XML's entities and numbered characters. Any other `&` stands for itself.
fn unescape(text: &str) -> String {
    let character = |name: &str| match name {
        "amp" => Some('&'),
        "quot" => Some('"'),
        "apos" => Some('\''),
        "lt" => Some('<'),
        "gt" => Some('>'),
        _ => {
            let number = name.strip_prefix('#')?;
            let (digits, radix) = number.strip_prefix(['x', 'X']).map_or((number, 10), |digits| (digits, 16));
            char::from_u32(u32::from_str_radix(digits, radix).ok()?)
        }
    };
    let mut parts = text.split('&');
    let mut plain = String::from(parts.next().unwrap_or_default());
    for part in parts {
        let (letter, rest) =
            part.split_once(';').and_then(|(name, rest)| Some((character(name)?, rest))).unwrap_or(('&', part));
        plain.push(letter);
        plain.push_str(rest);
    }
    plain
}
