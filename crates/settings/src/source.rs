//! A TOML file, kept so that errors can point into it.

use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};
use waybill_wire::suggest::suggest;
use zeroize::Zeroizing;

use super::error::FileError;
use crate::read;

pub const MAX_FILE_LEN: usize = 4 << 20;
pub type Number = Spanned<i64>;
pub type Text = Spanned<String>;
pub type List = Spanned<Vec<Text>>;

/// Of every TOML file that users write.
pub const FORMAT_VERSION: i64 = 1;

/// What is wrong with a value, and how to mend it.
#[derive(Debug)]
pub struct Fault(pub String, pub String);

impl std::fmt::Display for Fault {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}; {}", self.0, self.1)
    }
}

impl std::error::Error for Fault {}

impl Fault {
    pub fn new(problem: impl Into<String>, mend: impl Into<String>) -> Self {
        Self(problem.into(), mend.into())
    }
}

/// A table whose keys depend on one of its values, as a `[[function]]`'s do on its `kind`.
pub struct Table<'a> {
    source: &'a Source,
    place: Spanned<()>,
    entries: DeTable<'a>,
}

impl Table<'_> {
    pub fn keys(&self) -> impl Iterator<Item = Text> {
        self.entries.keys().map(|key| Spanned::new(key.span(), key.get_ref().to_string()))
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, FileError> {
        let value = self.entries.get(key).map(|value| T::deserialize(ValueDeserializer::from(value.clone())));
        value.transpose().map_err(|error| self.source.explain(&error))
    }

    pub fn require<T: DeserializeOwned>(&self, key: &str) -> Result<T, FileError> {
        self.get(key)?.ok_or_else(|| self.error(Fault::new(format!("{key:?} is missing"), "add it")))
    }

    /// Places a fault at the table's heading.
    pub fn error(&self, fault: Fault) -> FileError {
        self.source.error(&self.place, fault)
    }
}

pub struct Source {
    path: PathBuf,
    text: Zeroizing<String>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Ok(Self { path: path.into(), text: read::toml(path, MAX_FILE_LEN)? })
    }

    /// For a text that is not in a file. Errors call it `name`.
    pub fn of(name: &str, text: &str) -> Self {
        Self { path: name.into(), text: Zeroizing::new(text.into()) }
    }

    /// A text that has been read from this file already.
    pub fn named(path: &Path, text: String) -> Self {
        Self { path: path.into(), text: Zeroizing::new(text) }
    }

    /// Another text, as if this file had it.
    pub fn with_text(&self, text: &str) -> Self {
        Self { path: self.path.clone(), text: Zeroizing::new(text.into()) }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A path as the file gives it, which is relative to the file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: Option<Spanned<i64>>,
        }
        // The version comes first, because a newer file's keys would otherwise be called unknown.
        let Versioned { version } = toml::from_str(&self.text).map_err(|error| self.explain(&error))?;
        if let Some(version) = version.filter(|version| *version.get_ref() != FORMAT_VERSION) {
            let mend = format!("write version = {FORMAT_VERSION}, or use a newer Waybill");
            return Err(self.error(&version, Fault::new(format!("version {} is not known", version.get_ref()), mend)));
        }
        toml::from_str(&self.text).map_err(|error| self.explain(&error))
    }

    /// The table that was parsed from this place, for reading key by key.
    pub fn table(&self, place: &Spanned<toml::Table>) -> Result<Table<'_>, FileError> {
        fn find<'a>(value: Spanned<DeValue<'a>>, span: &Range<usize>) -> Option<DeTable<'a>> {
            let is_it = value.span() == *span;
            match value.into_inner() {
                DeValue::Table(table) if is_it => Some(table),
                DeValue::Table(table) => table.into_iter().find_map(|(_, value)| find(value, span)),
                DeValue::Array(array) => array.into_iter().find_map(|value| find(value, span)),
                _ => None,
            }
        }
        let root = DeTable::parse(&self.text).map_err(|error| self.explain(&error))?.into_inner();
        let entries = root.into_iter().find_map(|(_, value)| find(value, &place.span())).unwrap_or_default();
        Ok(Table { source: self, place: Spanned::new(place.span(), ()), entries })
    }

    pub fn error<T>(&self, value: &Spanned<T>, Fault(problem, mend): Fault) -> FileError {
        FileError::new(&self.path, problem, mend).after(self.text.get(..value.span().start).unwrap_or_default())
    }

    pub fn line_of<T>(&self, value: &Spanned<T>) -> usize {
        1 + self.text.get(..value.span().start).unwrap_or_default().matches('\n').count()
    }

    /// Converts a value, and places any fault at it.
    pub fn check<T, U>(
        &self,
        value: &Spanned<T>,
        convert: impl FnOnce(&T) -> Result<U, Fault>,
    ) -> Result<U, FileError> {
        convert(value.get_ref()).map_err(|fault| self.error(value, fault))
    }

    /// [`Self::check`], for a key that may be missing.
    pub fn optional<T, U>(
        &self,
        value: &Option<Spanned<T>>,
        convert: impl FnOnce(&T) -> Result<U, Fault>,
    ) -> Result<Option<U>, FileError> {
        value.as_ref().map(|value| self.check(value, convert)).transpose()
    }

    pub fn check_all<U>(
        &self,
        texts: &[Spanned<String>],
        mut convert: impl FnMut(&str) -> Result<U, Fault>,
    ) -> Result<Vec<U>, FileError> {
        texts.iter().map(|text| self.check(text, |text| convert(text))).collect()
    }

    /// The path of a file that this one names. `origin` says where such a file comes from.
    pub fn existing(&self, name: &Spanned<String>, origin: &str) -> Result<PathBuf, FileError> {
        let path = self.resolve(name.get_ref());
        let fault = |error| {
            Fault::new(
                format!("cannot read {}: {error}", path.display()),
                format!("paths are relative to this file, and {origin}"),
            )
        };
        self.check(name, |_| path.metadata().map_err(fault)).map(|_| path.clone())
    }

    pub fn number(
        &self,
        key: &str,
        value: Option<&Spanned<i64>>,
        range: RangeInclusive<usize>,
    ) -> Result<Option<usize>, FileError> {
        let check = |&number: &i64| {
            let mend = format!("use a number from {} to {}", range.start(), range.end());
            let fault = Fault::new(format!("{key} cannot be {number}"), mend);
            usize::try_from(number).ok().filter(|number| range.contains(number)).ok_or(fault)
        };
        value.map(|value| self.check(value, check)).transpose()
    }

    /// The realms of a `via`. An empty list is refused, since it looks like a constraint and is none.
    pub fn via<'a>(&self, via: &'a Option<Spanned<Vec<Spanned<String>>>>) -> Result<&'a [Spanned<String>], FileError> {
        let Some(list) = via else { return Ok(&[]) };
        let fault =
            || Fault::new("`via` is empty, so every path would pass", "list what it must cross, or remove `via`");
        Some(&list.get_ref()[..]).filter(|realms| !realms.is_empty()).ok_or_else(|| self.error(list, fault()))
    }

    /// Refuses the first entry past the limit.
    pub fn limit<T>(&self, what: &str, entries: &[Spanned<T>], limit: usize) -> Result<(), FileError> {
        let fault =
            || Fault::new(format!("there are {} {what}", entries.len()), format!("keep to the limit of {limit}"));
        entries.get(limit).map_or(Ok(()), |extra| Err(self.error(extra, fault())))
    }

    /// Never quotes the line: the file may be a key that was named by mistake.
    fn explain(&self, error: &toml::de::Error) -> FileError {
        let start = error.span().map_or(0, |span| span.start);
        let (before, after) = self.text.split_at_checked(start).unwrap_or(("", &self.text));
        let line = &self.text[before.rfind('\n').map_or(0, |at| at + 1)
            ..start + after.find('\n').unwrap_or(after.len()).min(self.text.len() - start)];
        let message = error.message().trim_end();
        let mut names = message.split('`').skip(1).step_by(2);
        let code = line.split('#').next().unwrap_or_default();
        let look_alike =
            code.chars().find(|letter| matches!(letter, '\u{a0}' | '\u{200b}' | '\u{feff}' | '‘' | '’' | '“' | '”'));
        let (problem, mend) = match (message.split_whitespace().take(2).collect::<Vec<_>>().as_slice(), look_alike) {
            (["unknown", kind], _) => {
                let name = names.next().unwrap_or_default();
                (
                    format!("{name:?} is not a known {}", if *kind == "field" { "key" } else { "value" }),
                    suggest(name, names),
                )
            }
            (["missing", "field"], _) => {
                (format!("{:?} is missing", names.next().unwrap_or_default()), "add it".into())
            }
            (["duplicate", ..], _) => (message.into(), "keep only one, or write a repeated table as [[name]]".into()),
            (["invalid", "type:"], _) => {
                let expected = message.rsplit("expected ").next().unwrap_or_default();
                let mend = match expected {
                    "a sequence" if before.trim_end().ends_with(['[', ',']) => {
                        "write a list of lists, as in [[\"a\", \"b\"]]".into()
                    }
                    "a sequence" => "write a list, as in [\"a\", \"b\"], or a repeated table as [[name]]".into(),
                    "a map" => "write a table, as in { name = 1 }".into(),
                    "a string" => "put the value in quotes".into(),
                    "i64" => "write a whole number, without quotes".into(),
                    "f64" => "write a number, without quotes or a unit".into(),
                    "a boolean" => "write true or false, without quotes".into(),
                    _ => format!("write {expected}"),
                };
                ("this value is of the wrong kind".into(), mend)
            }
            (_, Some(letter)) => (
                format!("this line has U+{:04X}, as word processors write", u32::from(letter)),
                "retype it with plain quotes and spaces".into(),
            ),
            _ => (
                format!("this is not valid TOML: {}", message.replace('\n', ", ")),
                "write lines such as key = \"value\"".into(),
            ),
        };
        FileError::new(&self.path, problem, mend).after(before)
    }
}
