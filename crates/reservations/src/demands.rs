//! One router's links and the demands on them, for `reserve share`.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::path::Path;

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::{Spanned, Value};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};
use waybill_wire::suggest::suggest;

use crate::fairness::{Capacities, Demand};
use crate::settings::{self, within};

/// The range of rates and capacities, in any unit. No sum or ratio of them overflows an `f64`.
const AMOUNTS: RangeInclusive<f64> = 1e-18..=1e18;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    delta: Option<Spanned<f64>>,
    capacity: BTreeMap<String, Spanned<f64>>,
    #[serde(default)]
    demand: Vec<DemandTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DemandTable {
    source: Spanned<Value>,
    from: Spanned<Value>,
    to: Spanned<Value>,
    rate: Spanned<f64>,
}

pub struct DemandFile {
    pub router: Capacities,
    pub demands: Vec<Demand>,
    /// The names that the demands' numbers stand for.
    pub interfaces: Vec<String>,
    pub sources: Vec<String>,
}

impl DemandFile {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let text = Source::read(path)?;
        let file: File = text.parse()?;
        let amount =
            |what, value| text.check(value, |it| within(what, *it, AMOUNTS, "give a number above 0, up to 1e18"));
        let delta = settings::delta(&text, file.delta.as_ref(), 1.0)?;
        let capacities = file.capacity.values().map(|it| amount("a capacity", it)).collect::<Result<_, _>>()?;
        let interfaces: Vec<_> = file.capacity.keys().cloned().collect();
        let interface = |value: &Value| {
            let name = name(value)?;
            let known = || suggest(&name, interfaces.iter().map(String::as_str));
            interfaces.binary_search(&name).map_err(|_| Fault::new(format!("{name:?} is not in [capacity]"), known()))
        };
        let (mut demands, mut sources, mut source_indices) = (Vec::new(), Vec::new(), HashMap::new());
        for DemandTable { source, from, to, rate } in &file.demand {
            let source = *source_indices.entry(text.check(source, name)?).or_insert_with_key(|name| {
                sources.push(name.clone());
                sources.len() - 1
            });
            let (ingress, egress) = (text.check(from, interface)?, text.check(to, interface)?);
            if ingress == egress {
                return Err(
                    text.error(to, Fault::new("this demand leaves by the link that it came in by", "name another"))
                );
            }
            demands.push(Demand { source, ingress, egress, rate: amount("a rate", rate)? });
        }
        Ok(Self { router: Capacities { delta, capacities }, demands, interfaces, sources })
    }
}

/// Accepts an integer too, since realms and interfaces are often numbered.
fn name(value: &Value) -> Result<String, Fault> {
    match value {
        Value::String(name) if !name.trim().is_empty() => Ok(name.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        _ => Err(Fault::new("this is not a name", "write one, in quotes")),
    }
}
