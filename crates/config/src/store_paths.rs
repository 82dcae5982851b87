//! Where a router's stores are, and where they were when it last ran.
//!
//! A default path depends on how the daemon is started, and `path` can be edited. So the daemon lists its stores in a
//! *record* file named after its configuration, and refuses to replace a store with an empty one by accident.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};

pub const DEFAULT_FILE: &str = "waybill.redb";
/// The file in the local store that holds settings made by commands.
pub const OVERRIDES_FILE: &str = "overrides.redb";
const NETWORK_EXTENSION: &str = "network.redb";
/// The systemd unit's configuration file and state directory. The unit cannot write beside the configuration.
const UNIT_PATHS: [&str; 2] = ["/etc/waybill/waybill.toml", "/var/lib/waybill"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StoreRole {
    /// The store's file, which is used unless the store is in etcd.
    Store,
    /// The local store: a directory of this machine's own state.
    Local,
    /// The records of the network that it has joined.
    Network,
}

impl StoreRole {
    const fn name(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Local => "local store",
            Self::Network => "store of its network",
        }
    }

    /// When the store at this path was last written, or `None` if there is none.
    fn modified(self, path: &Path) -> Option<SystemTime> {
        let file = if self == Self::Local { path.join(OVERRIDES_FILE) } else { path.into() };
        file.metadata().and_then(|it| it.modified()).ok()
    }
}

/// A path within the configuration's directory is relative to it, so that the directory can be moved or copied.
#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
struct Record {
    version: u32,
    store: Option<PathBuf>,
    local_store: Option<PathBuf>,
    network_store: Option<PathBuf>,
}

impl Record {
    fn read(path: &Path) -> Result<Self, FileError> {
        // The unit's directory is closed to other users, who then cannot use its stores either.
        if File::open(path).is_err() { Ok(Self::default()) } else { Source::read(path)?.parse() }
    }

    /// Replaces the record atomically. It does not change the file's owner, since the daemon has no `CAP_CHOWN`.
    fn write(&self, path: &Path) -> anyhow::Result<()> {
        let (text, draft) = (toml::to_string(self)?, path.with_extension("stores-unfinished"));
        let _ = fs::remove_file(&draft);
        let mut file = File::create_new(&draft)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all())?;
        Ok(fs::rename(draft, path)?)
    }

    const fn entry(&mut self, role: StoreRole) -> &mut Option<PathBuf> {
        match role {
            StoreRole::Store => &mut self.store,
            StoreRole::Local => &mut self.local_store,
            StoreRole::Network => &mut self.network_store,
        }
    }
}

/// Why a store must not be opened at its path.
pub enum PathProblem {
    /// The router's store, or a newer one, is at another path.
    Moved(FileError),
    Missing(FileError),
}

impl PathProblem {
    pub fn into_error(self) -> FileError {
        let (Self::Moved(error) | Self::Missing(error)) = self;
        error
    }
}

#[derive(Clone)]
pub struct StorePaths {
    config: PathBuf,
    state_directory: Option<PathBuf>,
    /// The `path` from `[store]`.
    given: Option<PathBuf>,
    missing_directory: Option<FileError>,
}

impl StorePaths {
    pub fn new(source: &Source, given: Option<&Text>) -> Result<Self, FileError> {
        Self::under(source, given, state_directory(std::env::var_os("STATE_DIRECTORY").as_deref()))
    }

    fn under(source: &Source, given: Option<&Text>, state_directory: Option<PathBuf>) -> Result<Self, FileError> {
        let mut paths = Self {
            config: canonical(source.path()),
            state_directory: state_directory.map(|it| it.canonicalize().unwrap_or(it)),
            given: given.map(|name| source.check(name, |name| file_path(source, name))).transpose()?,
            missing_directory: None,
        };
        let store = paths.of(StoreRole::Store);
        paths.missing_directory = store.parent().filter(|it| !it.is_dir()).map(|directory| {
            let problem = format!("there is no directory {} for the store", directory.display());
            match given {
                Some(name) => source.error(name, Fault::new(problem, "make it, or name another")),
                None => FileError::new(source.path(), problem, "make it, or change STATE_DIRECTORY"),
            }
        });
        Ok(paths)
    }

    fn config_directory(&self) -> &Path {
        self.config.parent().unwrap_or(Path::new("/"))
    }

    pub fn of(&self, role: StoreRole) -> PathBuf {
        match (&self.given, role) {
            (Some(path), StoreRole::Store) => path.clone(),
            (Some(path), StoreRole::Local) => local_store_of(path),
            (Some(path), StoreRole::Network) => path.with_extension(NETWORK_EXTENSION),
            (None, _) => self.default_in(self.state_directory.as_deref().unwrap_or(self.config_directory()), role),
        }
    }

    /// The directory of the audit records.
    pub fn audit(&self) -> PathBuf {
        self.of(StoreRole::Local).with_extension("audit")
    }

    /// The default path. A local store is named after the configuration, since several routers may share a directory.
    fn default_in(&self, directory: &Path, role: StoreRole) -> PathBuf {
        match role {
            StoreRole::Store => directory.join(DEFAULT_FILE),
            StoreRole::Local => local_store_of(&directory.join(self.config.file_name().unwrap_or_default())),
            StoreRole::Network => {
                directory.join(self.config.file_name().unwrap_or_default()).with_extension(NETWORK_EXTENSION)
            }
        }
    }

    /// Where this run writes its record.
    fn own_directories(&self) -> impl Iterator<Item = &Path> {
        let beside = self.config_directory();
        std::iter::once(beside).chain(self.state_directory.as_deref().filter(|it| *it != beside))
    }

    /// Where any run may have left a record, or a store with a default path.
    fn known_directories(&self) -> impl Iterator<Item = &Path> {
        let [config, state] = UNIT_PATHS.map(Path::new);
        let is_units = self.config == config && self.state_directory.as_deref() != Some(state);
        self.own_directories().chain(is_units.then_some(state))
    }

    fn record_in(&self, directory: &Path) -> PathBuf {
        let mut name = self.config.file_name().unwrap_or_default().to_owned();
        name.push(".stores");
        directory.join(name)
    }

    /// Checks whether opening this store would lose the router's earlier state.
    pub fn loss(&self, role: StoreRole) -> Result<Option<PathProblem>, FileError> {
        let (mut records, mut earlier_paths) = (Vec::new(), Vec::new());
        for record in self.known_directories().map(|directory| self.record_in(directory)) {
            if let Some(earlier) = Record::read(&record)?.entry(role).take() {
                records.push(record.display().to_string());
                earlier_paths.push(self.config_directory().join(earlier));
            }
        }
        // If `path` is set, a store at a default path may be another daemon's.
        if records.is_empty() && self.given.is_none() {
            earlier_paths.extend(self.at_default_paths(role));
        }
        let (path, name) = (self.of(role), role.name());
        let own = role.modified(&path);
        if let Some(earlier) = earlier_paths.iter().find(|earlier| **earlier != path && role.modified(earlier) > own) {
            let problem = format!("this router's {name} is {}, and not this", earlier.display());
            let mend = "move it here and let the daemon's user own it, or have `path` in [store] lead to it";
            return Ok(Some(PathProblem::Moved(FileError::new(&path, problem, mend))));
        }
        Ok(earlier_paths.first().filter(|_| own.is_none()).map(|earlier| {
            let problem = format!("this router had a {name} at {}, and it is gone", earlier.display());
            let mend = format!("restore it, or remove {} to start with an empty one", records.join(" and "));
            PathProblem::Missing(FileError::new(&path, problem, mend))
        }))
    }

    /// The default paths at which a store exists.
    pub fn at_default_paths(&self, role: StoreRole) -> impl Iterator<Item = PathBuf> {
        let paths = self.known_directories().map(move |directory| self.default_in(directory, role));
        paths.filter(move |path| role.modified(path).is_some())
    }

    /// Records that this store is in use. It fails only if no record can be written.
    pub fn record(&self, role: StoreRole) -> anyhow::Result<()> {
        let path = self.of(role);
        let write = |directory| {
            let file = self.record_in(directory);
            let old = Record::read(&file)?;
            let mut new = Record { version: 1, ..old.clone() };
            *new.entry(role) = Some(path.strip_prefix(self.config_directory()).unwrap_or(&path).into());
            if new == old {
                Ok(())
            } else {
                new.write(&file).with_context(|| format!("cannot write {}", file.display()))
            }
        };
        self.own_directories().map(write).reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Lets the next start make this store anew.
    pub fn forget(&self, role: StoreRole) -> anyhow::Result<()> {
        self.known_directories().map(|directory| self.record_in(directory)).try_for_each(|file| {
            let mut record = Record::read(&file)?;
            record.entry(role).take().map_or(Ok(()), |_| record.write(&file))
        })
    }

    /// Checks that a daemon could open its stores, without opening them.
    pub fn check(&self, needs_directory: bool, mut in_use: impl Iterator<Item = StoreRole>) -> Result<(), FileError> {
        self.missing_directory.clone().filter(|_| needs_directory || self.given.is_some()).map_or(Ok(()), Err)?;
        in_use.try_for_each(|role| match self.loss(role)? {
            // The daemon may well have a STATE_DIRECTORY that this command lacks.
            Some(PathProblem::Moved(_)) if self.given.is_none() && self.state_directory.is_none() => Ok(()),
            loss => loss.map_or(Ok(()), |loss| Err(loss.into_error())),
        })
    }
}

fn local_store_of(file: &Path) -> PathBuf {
    file.with_extension(if file.extension().is_some_and(|it| it == "local") { "local.d" } else { "local" })
}

/// Resolves symbolic links in the directory only, since the file may be missing or be replaced.
fn canonical(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let resolved = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    resolved().unwrap_or(path)
}

fn file_path(source: &Source, name: &str) -> Result<PathBuf, Fault> {
    let path = source.resolve(name);
    if name.is_empty() || name.ends_with('/') || path.is_dir() {
        return Err(Fault::new(format!("{name:?} does not name a file"), format!("end it as in {DEFAULT_FILE:?}")));
    }
    Ok(canonical(&path))
}

/// systemd puts colons between a unit's state directories.
fn state_directory(list: Option<&std::ffi::OsStr>) -> Option<PathBuf> {
    std::path::absolute(std::env::split_paths(list?).next()?).ok()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tempfile::TempDir;
    use toml::Spanned;

    use super::*;

    /// A router's file in `etc`, and an empty directory `var`.
    struct Host(TempDir);

    impl Host {
        fn new() -> Self {
            let host = Self(tempfile::tempdir().unwrap());
            ["etc", "var"].iter().for_each(|name| fs::create_dir(host.file(name)).unwrap());
            fs::write(host.file("etc/r.toml"), "").unwrap();
            host
        }

        fn file(&self, name: &str) -> PathBuf {
            self.0.path().canonicalize().unwrap().join(name)
        }

        fn paths(&self, (given, is_service): Run) -> StorePaths {
            let (source, given) =
                (Source::read(&self.file("etc/r.toml")).unwrap(), given.map(|it| Spanned::new(0..0, it.into())));
            StorePaths::under(&source, given.as_ref(), is_service.then(|| self.file("var"))).unwrap()
        }

        /// Does what a daemon does, and gives its refusal.
        fn start(&self, run: Run) -> Option<String> {
            let paths = self.paths(run);
            if let Some(loss) = paths.loss(StoreRole::Store).unwrap() {
                return Some(loss.into_error().to_string());
            }
            fs::write(paths.of(StoreRole::Store), "").unwrap();
            paths.record(StoreRole::Store).unwrap();
            None
        }
    }

    /// Its `path`, and whether it has a STATE_DIRECTORY.
    type Run = (Option<&'static str>, bool);
    const BY_HAND: Run = (None, false);
    const AS_SERVICE: Run = (None, true);
    const RUNS: [Run; 4] = [BY_HAND, AS_SERVICE, (Some("a.redb"), false), (Some("../b.redb"), true)];

    #[test]
    fn the_stores_are_in_the_state_directory_or_else_beside_the_configuration() {
        let host = Host::new();
        let expected = [
            ["etc/waybill.redb", "etc/r.local"],
            ["var/waybill.redb", "var/r.local"],
            ["etc/a.redb", "etc/a.local"],
            ["b.redb", "b.local"],
        ];
        for (run, names) in RUNS.into_iter().zip(expected) {
            assert_eq!(
                [StoreRole::Store, StoreRole::Local].map(|it| host.paths(run).of(it)),
                names.map(|it| host.file(it))
            );
        }
        assert_eq!(["", "/a:/b"].map(|list| state_directory(Some(list.as_ref()))), [None, Some("/a".into())]);
    }

    #[test]
    fn a_store_at_another_path_is_refused_until_it_is_moved() {
        for (first, second) in
            RUNS.into_iter().flat_map(|first| RUNS.map(|second| (first, second))).filter(|(a, b)| a != b)
        {
            let host = Host::new();
            let [old, new] = [first, second].map(|run| host.paths(run).of(StoreRole::Store));
            assert_eq!(host.start(first), None);
            assert!(host.start(second).unwrap().contains(&format!("store is {}", old.display())));
            // One that is out of date is no better than none.
            File::create(&new).unwrap().set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
            assert!(host.start(second).is_some());
            fs::rename(old, new).unwrap();
            assert_eq!(host.start(second), None);
        }
    }

    #[test]
    fn a_store_with_no_record_is_found_at_its_default_path() {
        let host = Host::new();
        fs::write(host.file("etc/waybill.redb"), "").unwrap();
        assert!(host.start(AS_SERVICE).is_some() && host.start(BY_HAND).is_none());
    }

    #[test]
    fn a_deleted_store_is_refused_until_its_record_is_removed() {
        let host = Host::new();
        assert_eq!(host.start(BY_HAND), None);
        fs::remove_file(host.file("etc/waybill.redb")).unwrap();
        assert!(host.start(BY_HAND).unwrap().contains("etc/r.toml.stores to start with an empty one"));
        fs::remove_file(host.file("etc/r.toml.stores")).unwrap();
        assert_eq!(host.start(BY_HAND), None);
    }
}
