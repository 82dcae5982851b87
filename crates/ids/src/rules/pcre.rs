//! Snort's `pcre` option, for the expressions that run in linear time.

use std::error::Error;

use regex_automata::meta::{BuildError, Regex};
use regex_automata::nfa::thompson::WhichCaptures;
use regex_automata::util::syntax;

use super::problem::Problem;
use super::signature::{Buffer, Pcre};

const MAX_EXPRESSION_LEN: usize = 64 << 10;
const MAX_COMPILED_LEN: usize = 1 << 20;
const MAX_LAZY_DFA_LEN: usize = 256 << 10;
const MEND: &str = "simplify the expression or remove the rule";

/// Takes `/expression/flags`. Gives the buffer that the flags name, and whether the match is relative.
pub fn translate(text: &str, id: usize) -> Result<(Pcre, Option<Buffer>, bool), Problem> {
    if text.len() > MAX_EXPRESSION_LEN {
        return Err(format!("pcre is longer than {MAX_EXPRESSION_LEN} bytes").into());
    }
    let (expression, flags) =
        text.strip_prefix('/').and_then(|text| text.rsplit_once('/')).ok_or("pcre is not written as /expression/")?;
    let mut buffer = None;
    for flag in flags.chars().filter(|flag| !"ismxAEGRBO".contains(*flag)) {
        buffer = Some(match flag {
            'U' => Buffer::Uri,
            'I' => Buffer::RawUri,
            'H' | 'D' => Buffer::Header,
            'M' => Buffer::Method,
            'C' | 'K' => Buffer::Cookie,
            'P' => Buffer::RequestBody,
            'S' => Buffer::StatusCode,
            'Y' => Buffer::StatusText,
            _ => return Err(format!("the pcre flag {flag:?} is not supported").into()),
        });
    }
    if expression.contains("(?P=") {
        return Err(Problem::new("pcre: backreferences are not supported", MEND));
    }
    let expression = to_regex_syntax(expression, !flags.contains(['m', 'E']));
    let tests_end = expression.contains('$') || expression.contains(r"\z") || expression.contains(r"\b");
    let syntax = syntax::Config::new()
        .unicode(false)
        .utf8(false)
        .case_insensitive(flags.contains('i'))
        .dot_matches_new_line(flags.contains('s'))
        .multi_line(flags.contains('m'))
        .ignore_whitespace(flags.contains('x'))
        .swap_greed(flags.contains('G'));
    let engines = Regex::config()
        .utf8_empty(false)
        .which_captures(WhichCaptures::Implicit)
        .nfa_size_limit(Some(MAX_COMPILED_LEN))
        .hybrid_cache_capacity(MAX_LAZY_DFA_LEN)
        .dfa(false)
        .onepass(false)
        .backtrack(false);
    let expression = if flags.contains('A') { format!(r"\A(?:{expression})") } else { expression };
    let regex = Regex::builder().syntax(syntax).configure(engines).build(&expression).map_err(|it| explain(&it))?;
    Ok((Pcre { regex, id, tests_end }, buffer, flags.contains('R')))
}

fn explain(error: &BuildError) -> Problem {
    let text = error.source().map_or_else(|| error.to_string(), ToString::to_string);
    let reason = format!("pcre: {:.200}", text.lines().last().unwrap_or_default().trim_start_matches("error: "));
    Problem::new(reason, MEND)
}

/// Rewrites the constructs that `regex-automata` lacks, or interprets differently.
fn to_regex_syntax(expression: &str, end_allows_newline: bool) -> String {
    let (mut text, mut letters, mut class_start) = (String::new(), expression.chars().peekable(), None);
    while let Some(letter) = letters.next() {
        match (letter, class_start) {
            ('\\', _) => match letters.next() {
                Some(plain @ ('<' | '>')) => text.push(plain),
                Some('e') => text += r"\x1b",
                Some('h') => text += r"[\t\x20\xa0]",
                Some('Z') => text += r"(?:\n?\z)",
                Some(kind @ ('x' | '0')) if kind == '0' || letters.peek() != Some(&'{') => {
                    let radix = if kind == 'x' { 16 } else { 8 };
                    let digits = (0..2).map_while(|_| letters.next_if(|it| it.is_digit(radix))?.to_digit(radix));
                    text += &format!(r"\x{:02x}", digits.fold(0, |value, digit| value * radix + digit));
                }
                escaped => text.extend(std::iter::once('\\').chain(escaped)),
            },
            ('[', None) => {
                text.extend(std::iter::once('[').chain(letters.next_if_eq(&'^')));
                class_start = Some(text.len());
            }
            ('[', Some(_)) if letters.peek() == Some(&':') => {
                text.extend(std::iter::once('[').chain(letters.by_ref().take_while(|it| *it != ']')).chain([']']));
            }
            (']', Some(start)) if start < text.len() => (class_start, _) = (None, text.push(']')),
            ('[' | ']' | '&' | '~', Some(_)) => text.extend(['\\', letter]),
            ('{', None) if !letters.peek().is_some_and(char::is_ascii_digit) && !text.ends_with(r"\x") => text += r"\{",
            ('$', None) if end_allows_newline => text += r"(?:\n?\z)",
            _ => text.push(letter),
        }
    }
    text
}
