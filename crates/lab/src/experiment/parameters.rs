//! An experiment's parameters, and their combinations.

use std::collections::BTreeMap;

use toml::{Spanned, Value};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};
use waybill_wire::suggest::suggest;

/// These parameters are the options of `waybill lab run`. Any experiment may be given them.
pub const LAB_OPTIONS: [&str; 8] =
    ["topology", "control", "rbf", "backend", "workers", "seed", "no_seal", "geo_delays"];
/// Columns of the results, and a variable of commands.
const RESERVED: [&str; 3] = ["run", "sample", "node"];
const MAX_NAME_LEN: usize = 40;

pub struct Parameter {
    pub name: String,
    /// At least one. With more, it is swept.
    pub values: Vec<String>,
    /// Where the file has the values, unless the command line has replaced them.
    pub place: Option<Spanned<()>>,
}

/// In the file's order.
pub struct Parameters(pub Vec<Parameter>);

/// One value for each parameter, in their order.
#[derive(Clone, PartialEq, Eq)]
pub struct Combination(pub Vec<(String, String)>);

/// A name is a shell variable too. In lower case it replaces none that programs read.
pub(super) fn check_name(name: &str) -> Result<(), Fault> {
    let is_plain = name.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'_');
    if !is_plain || !name.starts_with(char::is_alphabetic) || name.len() > MAX_NAME_LEN {
        let mend = format!("use up to {MAX_NAME_LEN} small letters, digits and _, with a letter first");
        return Err(Fault::new(format!("{name:?} cannot be a name"), mend));
    }
    if name == "runs" {
        return Err(Fault::new("`runs` is no parameter", "move it to the top of the file, above every table"));
    }
    match RESERVED.contains(&name) {
        true => Err(Fault::new(format!("{name:?} has a meaning already"), "choose another name")),
        false => Ok(()),
    }
}

fn values(value: &Value) -> Result<Vec<String>, Fault> {
    let text = |value: &Value| match value {
        Value::String(text) if !text.contains('\0') => Some(text.clone()),
        Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => Some(value.to_string()),
        _ => None,
    };
    let texts: Option<Vec<_>> =
        value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(text).collect();
    let fault =
        || Fault::new("this is no value of a parameter", "write a text or a number, or a list of them to sweep");
    texts.filter(|texts| !texts.is_empty()).ok_or_else(fault)
}

impl Parameters {
    pub(super) fn check(source: &Source, table: &BTreeMap<Text, Spanned<Value>>) -> Result<Self, FileError> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        let parameter = |(name, value): (&Text, &Spanned<Value>)| {
            source.check(name, |name| check_name(name))?;
            let place = Some(Spanned::new(value.span(), ()));
            Ok(Parameter { name: name.get_ref().clone(), values: source.check(value, values)?, place })
        };
        entries.into_iter().map(parameter).collect::<Result<_, _>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&Parameter> {
        self.0.iter().find(|it| it.name == name)
    }

    /// The first value that is set for a parameter replaces the file's, and more are added to it.
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<(), Fault> {
        let new = Parameter { name: name.into(), values: vec![value.into()], place: None };
        match self.0.iter_mut().find(|it| it.name == name) {
            Some(old) if old.place.is_none() => old.values.push(value.into()),
            Some(old) => *old = new,
            None if LAB_OPTIONS.contains(&name) => self.0.push(new),
            None => {
                let known = self.0.iter().map(|it| &*it.name).chain(LAB_OPTIONS);
                return Err(Fault::new(format!("the experiment has no parameter {name:?}"), suggest(name, known)));
            }
        }
        Ok(())
    }

    pub fn swept(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|it| it.values.len() > 1).map(|it| &*it.name)
    }

    pub(super) fn count(&self) -> usize {
        self.0.iter().fold(1, |count, it| count.saturating_mul(it.values.len()))
    }

    /// The last parameter changes fastest.
    pub fn combinations(&self) -> Vec<Combination> {
        self.0.iter().fold(vec![Combination(Vec::new())], |shorter, Parameter { name, values, .. }| {
            let longer =
                |it: &Combination, value: &String| Combination([&it.0[..], &[(name.clone(), value.clone())]].concat());
            shorter.iter().flat_map(|it| values.iter().map(move |value| longer(it, value))).collect()
        })
    }
}

impl Combination {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
    }

    /// `$name` stands for a parameter's value, and any other text for itself.
    pub(super) fn resolve<'a>(&'a self, text: &'a str) -> Result<&'a str, Fault> {
        let Some(name) = text.strip_prefix('$') else { return Ok(text) };
        let (name, known) = (name.trim_matches(['{', '}']), self.0.iter().map(|(name, _)| &**name));
        self.get(name).ok_or_else(|| Fault::new(format!("there is no parameter {name:?}"), suggest(name, known)))
    }

    /// As in `loss=1%, delay=5ms`.
    pub fn describe<'a>(&self, names: impl Iterator<Item = &'a str>) -> String {
        names.filter_map(|name| Some(format!("{name}={}", self.get(name)?))).collect::<Vec<_>>().join(", ")
    }
}
