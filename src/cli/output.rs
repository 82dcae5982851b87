//! Printing, for people or for scripts. A closed pipe or a full disk is an error here, never a panic.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;
use waybill_admin::status::Drops;
use waybill_wire::text::{printable, rounded_to};

/// The limit on the text of the paths that one command prints. On a chain it grows with the square of the length.
pub const MAX_PRINTED_LEN: u64 = 1 << 30;
pub const NO_STDOUT: &str = "cannot write to standard output";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints a command's result in one form or the other.
    pub fn print<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        match self {
            Self::Text => line(text(value).trim_end()),
            Self::Json => line(&serde_json::to_string(value)?),
        }
    }

    /// Prints part of a result as soon as it is known. Scripts get it all at the end instead.
    pub fn progress(self, text: &str) -> Result<()> {
        if self == Self::Text { line(text) } else { Ok(()) }
    }
}

pub fn line(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "{text}").and_then(|()| out.flush()).context(NO_STDOUT)
}

/// Prints a message on standard error.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "waybill: {text}");
}

pub fn warn(warnings: impl IntoIterator<Item = impl std::fmt::Display>) {
    warnings.into_iter().for_each(|warning| note(&format!("warning: {warning}")));
}

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// A spreadsheet would run a cell that starts like a formula, so such a cell gets an apostrophe first.
pub fn csv_cell(text: &str) -> String {
    let (text, is_formula) = (printable(text), text.trim_start().starts_with(['=', '+', '-', '@']));
    format!("\"{}{}\"", if is_formula { "'" } else { "" }, text.replace('"', "\"\""))
}

pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// One status line of counts by reason, unless there are none.
pub fn by_reason(heading: &str, counts: &Drops) -> Option<String> {
    let counts: Vec<_> = counts.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
    (!counts.is_empty()).then(|| format!("{heading:8} {}", counts.join(", ")))
}

pub fn delay(ms: Option<f64>) -> String {
    ms.map_or_else(|| "-".into(), |ms| format!("{ms:.1} ms"))
}

pub fn percent(part: Option<f64>) -> String {
    part.map_or_else(|| "-".into(), |part| format!("{:.0}%", 100.0 * part))
}

/// Attributes, as `NAME=VALUE`.
pub fn settings(values: &BTreeMap<String, serde_json::Value>) -> String {
    let word = |(name, value): (_, &serde_json::Value)| format!("{name}={}", value.to_string().trim_matches('"'));
    values.iter().map(word).collect::<Vec<_>>().join(" ")
}

/// Rounds to twelve digits, which hides floating-point error.
pub fn rounded(number: f64) -> f64 {
    rounded_to(number, 12)
}

/// Lines up rows of cells under a heading. The first `left` columns are words, and the rest are numbers.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>, left: usize) -> String {
    grid([heading.map(String::from)].into_iter().chain(rows).map(Vec::from).collect(), left)
}

/// A [`table`] whose first row is its heading.
pub fn grid(mut rows: Vec<Vec<String>>, left: usize) -> String {
    rows.iter_mut().flatten().for_each(|cell| *cell = printable(cell));
    let width = |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.width())).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let render = |row: &Vec<String>| {
        let cell = |(column, (cell, width)): (usize, (&String, usize))| {
            let padding = " ".repeat(width - cell.width());
            if column < left { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
        };
        format!(
            "{}\n",
            row.iter().zip(widths.iter().copied()).enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end()
        )
    };
    rows.iter().map(render).collect()
}
