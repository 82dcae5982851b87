//! One `[[function]]` entry: the keys common to all kinds, and the reader with which a kind parses its own.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use serde::de::DeserializeOwned;
use toml::{Spanned, Value};
use waybill_crypto::SharedSecret;
use waybill_linux::packet_queue::SharedPacketQueue;
use waybill_linux::privileges::ThreadRole;
use waybill_rbf::attributes::RouterAttributes;
use waybill_rbf::certifiers::Certifiers;
use waybill_rbf::replay::ReplayTable;
use waybill_rbf::tree::{MAX_NAME_LEN, is_name};
use waybill_settings::error::FileError;
use waybill_settings::keys::KeyFiles;
use waybill_settings::source::{Fault, List, Number, Source, Table, Text};
use waybill_wire::suggest::suggest;
use zeroize::Zeroizing;

use crate::function::Function;

pub const MAX_FUNCTIONS: usize = 32;
/// Twice the limit, so that the old and the new configuration's IDs never clash during a reload.
pub const FUNCTION_SLOTS: usize = 2 * MAX_FUNCTIONS;
const DEFAULT_TIMEOUT_MS: usize = 2000;
const COMMON_KEYS: [&str; 4] = ["name", "kind", "deliver", "timeout_ms"];

/// A function keeps its ID for as long as its settings stay the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FunctionId(pub u8);

impl FunctionId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// The router's attributes, which `waybill attribute` may change at any time.
pub type Attributes = Arc<ArcSwap<RouterAttributes>>;

/// Constructs a function on its own thread, at startup and again after each failure.
pub type Start = Box<dyn Fn(&Attributes) -> io::Result<Box<dyn Function>> + Send + Sync>;

/// A [`Start`] that cannot fail.
pub fn start<F: Function + 'static>(make: impl Fn(&Attributes) -> F + Send + Sync + 'static) -> Start {
    Box::new(move |attributes| Ok(Box::new(make(attributes))))
}

pub struct Kind {
    pub name: &'static str,
    /// The keys that it takes, besides those that every kind does.
    pub keys: &'static [&'static str],
    /// Those of the keys whose values are paths.
    pub paths: &'static [&'static str],
    /// Whether it only passes and drops packets, as ICING requires.
    pub is_filter: bool,
    pub check: fn(&mut Reader<'_, '_>) -> Result<Start, FileError>,
}

pub struct FunctionConfig {
    pub id: FunctionId,
    /// A hash of its settings and its files. A reload leaves it running if this stays the same.
    pub fingerprint: blake3::Hash,
    pub name: String,
    pub kind: &'static Kind,
    pub start: Start,
    pub timeout: Duration,
    pub traits: Traits,
}

/// What the router must know of a function. A kind's `check` sets those that apply to it.
#[derive(Default)]
pub struct Traits {
    /// Packets that pass go to the host, without another run of their rule.
    pub delivers: bool,
    /// On a vnode, it is also shown what this router's own gateway sends.
    pub sees_outbound: bool,
    /// It takes no longer for a packet than forwarding does, and cannot fail. So it has no thread: each worker starts
    /// an instance, and calls that.
    pub runs_on_workers: bool,
    /// The privileges that its thread keeps, if it needs any.
    pub thread_role: Option<ThreadRole>,
    /// The packets that it holds, which the daemon keeps on disk.
    pub queue: Option<Arc<SharedPacketQueue>>,
    /// The record of packets that it has accepted, which the daemon keeps on disk.
    pub replay_table: Option<Arc<ReplayTable>>,
    /// Text that follows its kind in the log and in `check`.
    pub detail: String,
    /// The lines of its files that it does not run, each with its place and the reason.
    pub skipped: Vec<String>,
    /// Why it could not start just now. A daemon keeps trying, so only `check` fails for it.
    pub start_error: Option<FileError>,
}

impl FunctionConfig {
    pub(crate) fn check(
        keys: &mut KeyFiles<'_>,
        spanned: &Spanned<toml::Table>,
        kinds: &'static [Kind],
        certifiers: Option<&Certifiers>,
        running: &[Arc<Self>],
    ) -> Result<Self, FileError> {
        let (source, table) = (keys.source, keys.source.table(spanned)?);
        let name = source.check(&table.require::<Text>("name")?, |name| symbol_name(name))?;
        let kind = source.check(&table.require::<Text>("kind")?, |name| {
            let mend = || suggest(name, kinds.iter().map(|kind| kind.name));
            let unknown = || Fault::new(format!("{name:?} is not a kind of function"), mend());
            kinds.iter().find(|kind| kind.name == name).ok_or_else(unknown)
        })?;
        let known = || kind.keys.iter().copied().chain(COMMON_KEYS);
        if let Some(key) = table.keys().find(|key| known().all(|it| it != key.get_ref())) {
            let problem = format!("kind {:?} takes no {:?}", kind.name, key.get_ref());
            return Err(source.error(&key, Fault::new(problem, suggest(key.get_ref(), known()))));
        }
        let millis = source.number("timeout_ms", table.get("timeout_ms")?.as_ref(), 10..=60_000)?;
        let mut reader = Reader {
            source,
            timeout: Duration::from_millis(millis.unwrap_or(DEFAULT_TIMEOUT_MS) as u64),
            previous: running.iter().find(|old| old.name == name).map(|old| &old.traits),
            name,
            certifiers,
            traits: Traits::default(),
            kind,
            table,
            keys,
            contents: Zeroizing::default(),
        };
        reader.add_to_fingerprint(spanned.get_ref().to_string().as_bytes());
        let start = (kind.check)(&mut reader)?;
        let Reader { name, timeout, mut traits, table, contents, .. } = reader;
        traits.delivers = table.get("deliver")?.unwrap_or(traits.delivers);
        Ok(Self { id: FunctionId(0), fingerprint: contents.finalize(), name, kind, start, timeout, traits })
    }

    pub fn summary(&self) -> String {
        format!("{:?}: {}{}", self.name, self.kind.name, self.traits.detail)
    }

    /// The table that it was read from, with absolute paths, for a configuration in another directory.
    pub fn relocated(&self, source: &Source, table: &toml::Table) -> toml::Table {
        let mut table = table.clone();
        if table.contains_key("command") {
            table.entry("directory").or_insert_with(|| ".".into());
        }
        for (_, value) in table.iter_mut().filter(|(key, _)| self.kind.paths.contains(&key.as_str())) {
            let paths = if let Value::Array(paths) = value { paths } else { std::slice::from_mut(value) };
            for path in paths {
                let resolved = source.resolve(path.as_str().unwrap_or_default());
                *path = std::path::absolute(&resolved).unwrap_or(resolved).to_string_lossy().as_ref().into();
            }
        }
        table
    }
}

pub fn symbol_name(name: &str) -> Result<String, Fault> {
    let mend = format!("use up to {MAX_NAME_LEN} letters, digits, _ and -");
    is_name(name).then(|| name.into()).ok_or_else(|| Fault::new(format!("a rule could not name {name:?}"), mend))
}

/// A `[[function]]` entry, as its kind reads it.
pub struct Reader<'a, 'b> {
    pub source: &'b Source,
    pub name: String,
    pub timeout: Duration,
    /// `None` without `[rbf]`.
    pub certifiers: Option<&'a Certifiers>,
    pub traits: Traits,
    /// The traits of the running function that has the same name.
    pub previous: Option<&'a Traits>,
    kind: &'static Kind,
    table: Table<'b>,
    keys: &'a mut KeyFiles<'b>,
    contents: Zeroizing<blake3::Hasher>,
}

impl Reader<'_, '_> {
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, FileError> {
        self.table.get(key)
    }

    pub fn require<T: DeserializeOwned>(&self, key: &str) -> Result<T, FileError> {
        self.get(key)?.ok_or_else(|| self.missing(&format!("{key:?}")))
    }

    pub fn missing(&self, what: &str) -> FileError {
        self.table.error(Fault::new(format!("kind {:?} needs {what}", self.kind.name), "add it"))
    }

    pub fn number(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>, FileError> {
        self.source.number(key, self.get::<Number>(key)?.as_ref(), range)
    }

    /// Converts each entry of a list, which may be missing.
    pub fn list<T>(&self, key: &str, convert: impl FnMut(&str) -> Result<T, Fault>) -> Result<Vec<T>, FileError> {
        self.source.check_all(&self.get::<List>(key)?.map(Spanned::into_inner).unwrap_or_default(), convert)
    }

    /// The `seconds` key, which defaults to a minute.
    pub fn lifetime(&self) -> Result<Duration, FileError> {
        Ok(Duration::from_secs(self.number("seconds", 1..=86_400)?.unwrap_or(60) as u64))
    }

    /// The secret in `key_file`.
    pub fn secret(&mut self) -> Result<SharedSecret, FileError> {
        let file = self.require("key_file")?;
        self.keys.shared_secret(&file).inspect(|secret| self.add_to_fingerprint(&secret[..]))
    }

    /// Adds a file's contents to the fingerprint, so that a reload restarts the function if they have changed.
    pub fn add_to_fingerprint(&mut self, contents: &[u8]) {
        self.contents.update(contents);
    }
}
