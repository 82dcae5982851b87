//! The numbers that an experiment takes from what a command prints.

use regex::Regex;
use serde::Deserialize;
use serde_json::Value;
use serde_json_path::JsonPath;
use toml::Spanned;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};

const MAX_SAMPLES: usize = 100_000;
const MAX_QUERY_LEN: usize = 500;
const MAX_BRACKETS: usize = 12;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as { json = \"$.end.bytes\" }")]
pub(super) struct MeasureTable {
    json: Option<Text>,
    pattern: Option<Text>,
    take: Option<Statistic>,
    scale: Option<Spanned<f64>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Statistic {
    Count,
    Sum,
    Mean,
    Median,
    P99,
    Min,
    Max,
    /// The last less the first, as for a counter.
    Change,
}

enum Query {
    Words,
    Json(JsonPath),
    Pattern(Regex),
}

pub(super) struct Measure {
    pub name: Text,
    query: Query,
    take: Option<Statistic>,
    scale: f64,
}

impl Statistic {
    pub fn of(self, values: &[f64]) -> Option<f64> {
        let (mut sorted, count) = (values.to_vec(), values.len());
        sorted.sort_by(f64::total_cmp);
        let sum = values.iter().fold(0.0, |sum, value| sum + value);
        Some(match self {
            Self::Count => count as f64,
            Self::Sum => sum,
            _ if count == 0 => return None,
            Self::Mean => sum / count as f64,
            Self::Median => sorted[(count - 1) / 2].midpoint(sorted[count / 2]),
            Self::P99 => sorted[(99 * count).div_ceil(100) - 1],
            Self::Min => sorted[0],
            Self::Max => sorted[count - 1],
            Self::Change => values[count - 1] - values[0],
        })
    }
}

pub(super) fn json_path(text: &str) -> Result<JsonPath, Fault> {
    // The parser recurses, and tries each level of brackets more than once.
    if text.len() > MAX_QUERY_LEN || text.matches(['(', '?']).count() > MAX_BRACKETS {
        let mend = format!("keep to {MAX_QUERY_LEN} bytes, with {MAX_BRACKETS} filters and parentheses");
        return Err(Fault::new("this JSONPath is too long", mend));
    }
    let fault = |error| Fault::new(format!("this is no JSONPath: {error}"), "write one such as $.end.streams[0].bytes");
    JsonPath::parse(text.trim()).map_err(fault)
}

/// What a JSONPath selects in each of the JSON values that a command has printed.
pub(super) fn select(path: &JsonPath, printed: &str) -> Result<Vec<Value>, Fault> {
    let mut selected = Vec::new();
    for document in serde_json::Deserializer::from_str(printed).into_iter::<Value>() {
        let fault = |error| Fault::new(format!("the command printed what is not JSON ({error})"), "ask it for JSON");
        selected.extend(path.query(&document.map_err(fault)?).into_iter().cloned());
    }
    Ok(selected)
}

fn pattern(text: &str) -> Result<Regex, Fault> {
    let fault = |error: regex::Error| {
        let cause = error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned();
        Fault::new(format!("this is no regular expression: {cause}"), "write one such as 'time=([0-9.]+)'")
    };
    Regex::new(text).map_err(fault)
}

impl Measure {
    pub fn check(source: &Source, name: &Text, table: &MeasureTable) -> Result<Self, FileError> {
        let query = match (&table.json, &table.pattern) {
            (Some(_), Some(second)) => {
                return Err(source.error(second, Fault::new("a measure has `json` or `pattern`", "keep only one")));
            }
            (Some(text), None) => Query::Json(source.check(text, |text| json_path(text))?),
            (None, Some(text)) => Query::Pattern(source.check(text, |text| pattern(text))?),
            (None, None) => Query::Words,
        };
        let finite = |scale: &f64| {
            Some(*scale).filter(|it| it.is_finite()).ok_or(Fault::new("this is no scale", "write a number"))
        };
        Ok(Self {
            name: name.clone(),
            query,
            take: table.take,
            scale: source.optional(&table.scale, finite)?.unwrap_or(1.0),
        })
    }

    /// Its samples, in all that a step's commands have printed.
    pub fn read(&self, printed: &str) -> Result<Vec<f64>, Fault> {
        let texts: Vec<String> = match &self.query {
            Query::Words => printed.split_whitespace().take(MAX_SAMPLES + 1).map(String::from).collect(),
            Query::Json(path) => {
                let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), String::from);
                select(path, printed)?.into_iter().map(text).collect()
            }
            Query::Pattern(pattern) => {
                let first_group = |found: regex::Captures| found.get(1).map_or(&found[0], |it| it.as_str()).to_owned();
                pattern.captures_iter(printed).take(MAX_SAMPLES + 1).map(first_group).collect()
            }
        };
        let name = self.name.get_ref();
        if texts.len() > MAX_SAMPLES {
            return Err(Fault::new(
                format!("{name} has more than {MAX_SAMPLES} samples"),
                "have the command print fewer",
            ));
        }
        let number = |text: &String| match (text.parse::<f64>(), self.take) {
            (_, Some(Statistic::Count)) => Ok(0.0),
            (Ok(number), _) if number.is_finite() => Ok(number),
            _ => {
                Err(Fault::new(format!("{name} found \"{:.40}\"", text.escape_debug()), "have it select only numbers"))
            }
        };
        let numbers = texts.iter().map(number).collect::<Result<Vec<_>, _>>()?;
        let samples = self.take.map_or_else(|| numbers.clone(), |take| take.of(&numbers).into_iter().collect());
        if samples.is_empty() {
            let start: String = printed.trim().chars().take(200).collect();
            return Err(Fault::new(format!("{name} found no number in {start:?}"), "mend its `json` or `pattern`"));
        }
        Ok(samples.into_iter().map(|sample| sample * self.scale).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(table: &str, printed: &str) -> Result<Vec<f64>, String> {
        let source = Source::of("test", table);
        let measure = Measure::check(&source, &Spanned::new(0..0, "it".into()), &source.parse().unwrap());
        measure.map_err(|error| error.to_string())?.read(printed).map_err(|fault| fault.to_string())
    }

    #[test]
    fn numbers_are_found_by_words_patterns_and_json() {
        let ports = r#"{"ports": [{"name": "a", "n": 1}, {"name": "b", "n": 5}]} {"ports": [{"name": "b", "n": 9}]}"#;
        assert_eq!(read("", "1 2.5\n-3\n").unwrap(), [1.0, 2.5, -3.0]);
        assert_eq!(
            read("pattern = 'time=([0-9.]+)'\nscale = 1000", "seq=1 time=0.5 ms time=2").unwrap(),
            [500.0, 2000.0]
        );
        assert_eq!(read("json = \"$.ports[?@.name == 'b'].n\"\ntake = 'change'", ports).unwrap(), [4.0]);
        assert_eq!(read("json = '$.ports[*]'\ntake = 'count'", ports).unwrap(), [3.0]);
        assert_eq!(read("pattern = 'x'\ntake = 'count'", "").unwrap(), [0.0]);
        let hundred: String = (1..=100).rev().map(|it| format!("{it} ")).collect();
        for (take, expected) in
            [("sum", 5050.0), ("mean", 50.5), ("median", 50.5), ("p99", 99.0), ("min", 1.0), ("max", 100.0)]
        {
            assert_eq!(read(&format!("take = '{take}'"), &hundred).unwrap(), [expected], "{take}");
        }
    }

    #[test]
    fn what_is_no_number_is_an_error_and_never_a_zero() {
        let deep = format!("json = '$[?{}@.a{}]'", "(".repeat(100), ")".repeat(100));
        for (table, printed, words) in [
            ("", "NaN", "only numbers"),
            ("take = 'mean'", "", "found no number"),
            ("json = '$.a'", r#"{"a": null}"#, "found \"null\""),
            ("json = '$.a'", "plain", "not JSON"),
            ("json = 'a.b'", "", "no JSONPath"),
            ("pattern = '('", "", "unclosed group"),
            (&deep, "", "too long"),
            ("", &"1 ".repeat(MAX_SAMPLES + 1), "more than"),
        ] {
            assert!(read(table, printed).unwrap_err().contains(words), "{table}");
        }
    }
}
