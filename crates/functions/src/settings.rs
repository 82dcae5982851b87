//! One `[[function]]` entry: the keys common to all kinds, and the reader with which a kind parses its own.

use std::any::Any;
use std::cell::{Cell, RefCell};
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
use waybill_settings::values;
use waybill_wire::suggest::suggest;
use zeroize::Zeroizing;

use crate::function::Function;
use crate::sites::Sites;

pub const MAX_FUNCTIONS: usize = 32;
/// Twice the limit, so that the old and the new configuration's IDs never clash during a reload.
pub const FUNCTION_SLOTS: usize = 2 * MAX_FUNCTIONS;
const DEFAULT_TIMEOUT_MS: usize = 2000;
pub const MAX_CHAIN_LEN: usize = 8;
const COMMON_KEYS: [&str; 4] = ["name", "kind", "deliver", "timeout_ms"];

/// A function keeps its ID for as long as its settings stay the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FunctionId(pub u8);

impl FunctionId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// The functions that a packet has yet to pass, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain([Option<FunctionId>; MAX_CHAIN_LEN]);

impl Chain {
    /// Any past [`MAX_CHAIN_LEN`] are left out.
    pub fn of(functions: &[FunctionId]) -> Self {
        Self(std::array::from_fn(|at| functions.get(at).copied()))
    }
}

impl Iterator for Chain {
    type Item = FunctionId;

    #[inline]
    fn next(&mut self) -> Option<FunctionId> {
        let first = self.0[0].take();
        self.0.rotate_left(1);
        first
    }
}

/// The rest of the router's configuration, as far as functions depend on it.
#[derive(Default)]
pub struct RouterContext<'a> {
    /// `None` without `[rbf]`.
    pub certifiers: Option<&'a Certifiers>,
    pub sites: Arc<Sites>,
    /// Those of the ports, and of the functions so far.
    pub interfaces: RefCell<Vec<String>>,
    /// The name of the gateway's device.
    pub gateway: Option<&'a str>,
    /// The bytes that the signatures of the functions so far take.
    pub signature_memory: Cell<usize>,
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

impl Kind {
    /// An entry of this kind with absolute paths, for a configuration in another directory.
    pub fn relocated(&self, source: &Source, table: &toml::Table) -> toml::Table {
        let mut table = table.clone();
        if table.contains_key("command") {
            table.entry("directory").or_insert_with(|| ".".into());
        }
        for (_, value) in table.iter_mut().filter(|(key, _)| self.paths.contains(&key.as_str())) {
            let paths = if let Value::Array(paths) = value { paths } else { std::slice::from_mut(value) };
            for path in paths {
                let resolved = source.resolve(path.as_str().unwrap_or_default());
                *path = std::path::absolute(&resolved).unwrap_or(resolved).to_string_lossy().as_ref().into();
            }
        }
        table
    }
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
    pub sees_primers: bool,
    /// On a vnode, it is not shown packets that end here.
    pub skips_inbound: bool,
    /// Packets do not wait for it, and it misses those that it cannot keep up with.
    pub is_passive: bool,
    /// It gives an [`AsynchronousFunction`](crate::AsynchronousFunction).
    pub is_asynchronous: bool,
    /// The interface on which it shows the kernel other sites' packets, which the guard must let be.
    pub kernel_interface: Option<String>,
    /// What it knows of connections, for its successor after a reload.
    pub connections: Option<Arc<dyn Any + Send + Sync>>,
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
        router: &RouterContext<'_>,
        running: &[Arc<Self>],
    ) -> Result<Self, FileError> {
        let (source, table) = (keys.source, keys.source.table(spanned)?);
        let (name, kind) = name_and_kind(source, &table, kinds)?;
        let millis = source.number("timeout_ms", table.get("timeout_ms")?.as_ref(), 10..=60_000)?;
        let mut reader = Reader {
            source,
            timeout: Duration::from_millis(millis.unwrap_or(DEFAULT_TIMEOUT_MS) as u64),
            previous: running.iter().find(|old| old.name == name).map(|old| &old.traits),
            name,
            router,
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
}

/// Also checks that the entry has no key that its kind does not take.
pub(crate) fn name_and_kind(
    source: &Source,
    table: &Table<'_>,
    kinds: &'static [Kind],
) -> Result<(String, &'static Kind), FileError> {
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
    Ok((name, kind))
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
    pub router: &'a RouterContext<'a>,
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

    /// The `interface` key. No other part of the router may have that interface.
    pub fn interface(&self, default: &str) -> Result<String, FileError> {
        let name = self.source.optional(&self.get::<Text>("interface")?, |name| values::interface_name(name))?;
        let (name, mut taken) = (name.unwrap_or_else(|| default.into()), self.router.interfaces.borrow_mut());
        if taken.contains(&name) || self.router.gateway == Some(&name) {
            let problem = format!("the gateway, a port or another function has the interface {name:?} already");
            return Err(self.table.error(Fault::new(problem, "give this function another `interface`")));
        }
        taken.push(name.clone());
        Ok(name)
    }

    /// The `[[site]]` entries. A reload that changes them then restarts the function.
    pub fn sites(&mut self) -> Arc<Sites> {
        self.add_to_fingerprint(self.router.sites.fingerprint().as_bytes());
        Arc::clone(&self.router.sites)
    }

    /// The connections of the running function that has this name and kind, or else an empty table.
    pub fn connections<T: Any + Default + Send + Sync>(&mut self) -> Arc<T> {
        let kept = self.previous.and_then(|previous| previous.connections.clone()?.downcast().ok());
        let connections: Arc<T> = kept.unwrap_or_default();
        self.traits.connections = Some(connections.clone());
        connections
    }

    /// Adds a file's contents to the fingerprint, so that a reload restarts the function if they have changed.
    pub fn add_to_fingerprint(&mut self, contents: &[u8]) {
        self.contents.update(contents);
    }
}
