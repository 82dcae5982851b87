//! The store's redb file: an embedded store's entries, or the mirror of etcd's.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use redb::backends::FileBackend;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use waybill_wire::path::RealmId;

use super::contents::{Contents, Value, value};
use super::error::{FileFault, StoreError};
use super::inspection::verified_copy;
use super::limits::FORMAT_VERSION;
use crate::status::StoreKind;

const PRIVATE: u32 = 0o600;
/// Reads are served from [`Contents`], so only the tree's upper pages are worth keeping.
const CACHE_LEN: usize = 1 << 20;

/// `version`, `mirror` and `revision`. Every later format must keep `version` here.
pub const NUMBERS: TableDefinition<&str, u64> = TableDefinition::new("waybill");
const REALM: TableDefinition<(), [u8; 32]> = TableDefinition::new("realm");
const ENTRIES: TableDefinition<&str, &[u8]> = TableDefinition::new("entries");
const UNSENT: TableDefinition<&str, ()> = TableDefinition::new("unsent");

/// All that a file holds.
pub struct Saved {
    pub realm: RealmId,
    pub kind: StoreKind,
    pub revision: u64,
    /// Sealed, in a mirror.
    pub entries: Contents,
    /// The keys that a mirror took over from an embedded store, and has yet to offer to etcd.
    pub unsent: BTreeSet<String>,
}

pub struct StoreFile {
    path: PathBuf,
    /// None after a failed commit, since redb must then open the file again.
    database: Option<Database>,
    file: LockedFile,
    /// They stay until a commit succeeds.
    staged: BTreeMap<String, Option<Value>>,
    sent: Vec<String>,
}

impl StoreFile {
    /// Where there is no file, makes an empty one of this kind. One that is refused has not been written to.
    pub fn open(path: &Path, realm: RealmId, kind: StoreKind) -> Result<(Self, Saved), StoreError> {
        let opened = match path.symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let empty = Saved { realm, kind, revision: 0, entries: Contents::default(), unsent: BTreeSet::new() };
                Self::create(path, &empty, || !path.exists()).map(|file| (file, empty))
            }
            _ => Self::open_existing(path, realm, kind),
        };
        opened.map_err(|fault| fault.at(path))
    }

    /// Reads a file that another process may have open.
    pub fn peek(path: &Path) -> Result<Saved, StoreError> {
        let read = || Saved::read(&verified_copy(&File::open(path)?)?);
        read().map_err(|fault: FileFault| fault.at(path))
    }

    fn open_existing(path: &Path, realm: RealmId, kind: StoreKind) -> Result<(Self, Saved), FileFault> {
        if !path.metadata()?.is_file() {
            return Err(FileFault::Foreign);
        }
        let file = LockedFile::open(path, &mut File::options())?;
        let saved = Saved::read(&verified_copy(&file.0)?)?;
        if saved.realm != realm {
            return Err(FileFault::OtherRealm(saved.realm));
        }
        if (saved.kind, kind) == (StoreKind::Etcd, StoreKind::Embedded) {
            return Err(FileFault::Mirror);
        }
        // A restored backup may have come with another mode.
        if file.0.metadata()?.mode() & 0o077 != 0 {
            file.0.set_permissions(Permissions::from_mode(PRIVATE))?;
        }
        Ok((Self::over(path, file)?, saved))
    }

    /// The file gets its name only once it is whole, so that a crash leaves nothing that could be taken for a store.
    fn create(path: &Path, saved: &Saved, is_ours_to_make: impl Fn() -> bool) -> Result<Self, FileFault> {
        let draft = with_ending(path, ".unfinished");
        let file = LockedFile::open(&draft, File::options().create(true).mode(PRIVATE).custom_flags(libc::O_NOFOLLOW))?;
        if !is_ours_to_make() {
            fs::remove_file(&draft)?;
            return Err(FileFault::InUse);
        }
        file.0.set_len(0)?;
        file.0.set_permissions(Permissions::from_mode(PRIVATE))?;
        let mut made = Self::over(path, file)?;
        made.transact(|transaction| saved.write(transaction))?;
        fs::rename(&draft, path)?;
        File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()?;
        Ok(made)
    }

    fn over(path: &Path, file: LockedFile) -> Result<Self, FileFault> {
        let database = Some(file.database()?);
        Ok(Self { path: path.into(), database, file, staged: BTreeMap::new(), sent: Vec::new() })
    }

    /// Puts a new file in this one's place, and returns it with the name under which this one is kept.
    pub fn replace(self, saved: &Saved) -> Result<(Self, PathBuf), StoreError> {
        let replace = || {
            let (path, mut number) = (self.path.canonicalize()?, 1);
            let kept = loop {
                let name = with_ending(&path, &format!(".embedded-{number}"));
                match fs::hard_link(&path, &name) {
                    Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
                    _ if self.file.is_at(&name) => break name,
                    _ => number += 1,
                }
            };
            Ok((Self::create(&path, saved, || true)?, kept))
        };
        replace().map_err(|fault: FileFault| fault.at(&self.path))
    }

    pub fn stage(&mut self, key: &str, value: Option<Value>) {
        self.staged.insert(key.into(), value);
    }

    pub fn stage_as_sent(&mut self, key: String) {
        self.sent.push(key);
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty() || !self.sent.is_empty()
    }

    /// Returns once all that is staged is on the disk.
    pub fn commit(&mut self, revision: u64) -> Result<(), StoreError> {
        let (staged, sent) = (std::mem::take(&mut self.staged), std::mem::take(&mut self.sent));
        let committed = self.transact(|transaction| {
            let (mut entries, mut unsent) = (transaction.open_table(ENTRIES)?, transaction.open_table(UNSENT)?);
            for (key, value) in &staged {
                match value {
                    Some(value) => entries.insert(&key[..], &value[..])?,
                    None => entries.remove(&key[..])?,
                };
            }
            sent.iter().try_for_each(|key| unsent.remove(&key[..]).map(drop))?;
            transaction.open_table(NUMBERS)?.insert("revision", revision)?;
            Ok(())
        });
        committed.map_err(|fault| {
            (self.staged, self.sent) = (staged, sent);
            fault.at(&self.path)
        })
    }

    fn transact(&mut self, write: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>) -> Result<(), FileFault> {
        let attempt = || {
            let database = self.database.take().map_or_else(|| self.file.database(), Ok)?;
            let transaction = database.begin_write()?;
            write(&transaction)?;
            transaction.commit()?;
            // If its last commit is damaged, redb takes the one before in silence. This makes the two hold the same.
            database.begin_write()?.commit()?;
            Ok::<_, redb::Error>(database)
        };
        self.database = Some(attempt()?);
        Ok(())
    }
}

impl Saved {
    fn read(database: &Database) -> Result<Self, FileFault> {
        let transaction = database.begin_read().map_err(redb::Error::from)?;
        let number = |name| Ok::<_, redb::Error>(transaction.open_table(NUMBERS)?.get(name)?.map(|it| it.value()));
        match number("version")?.ok_or(FileFault::Foreign)? {
            FORMAT_VERSION => {}
            0 => return Err(FileFault::Foreign),
            newer => return Err(FileFault::Newer(newer)),
        }
        let read = || {
            let (mut entries, mut unsent) = (Contents::default(), BTreeSet::new());
            for entry in transaction.open_table(ENTRIES)?.iter()? {
                let (key, bytes) = entry?;
                entries.set(key.value(), Some(value(bytes.value())));
            }
            for entry in transaction.open_table(UNSENT)?.iter()? {
                unsent.insert(entry?.0.value().into());
            }
            let realm = transaction.open_table(REALM)?.get(())?.map(|realm| RealmId(realm.value()));
            let kind = if number("mirror")? == Some(1) { StoreKind::Etcd } else { StoreKind::Embedded };
            let both = realm.zip(number("revision")?);
            Ok::<_, redb::Error>(both.map(|(realm, revision)| Self { realm, kind, revision, entries, unsent }))
        };
        read()?.ok_or(FileFault::Foreign)
    }

    fn write(&self, transaction: &WriteTransaction) -> Result<(), redb::Error> {
        let is_mirror = self.kind == StoreKind::Etcd;
        for (name, number) in [("version", FORMAT_VERSION), ("mirror", is_mirror.into()), ("revision", self.revision)] {
            transaction.open_table(NUMBERS)?.insert(name, number)?;
        }
        transaction.open_table(REALM)?.insert((), self.realm.0)?;
        let (mut entries, mut unsent) = (transaction.open_table(ENTRIES)?, transaction.open_table(UNSENT)?);
        self.entries.under("").try_for_each(|(key, value)| entries.insert(key, value).map(drop))?;
        Ok(self.unsent.iter().try_for_each(|key| unsent.insert(&key[..], ()).map(drop))?)
    }
}

struct LockedFile(File);

impl LockedFile {
    fn open(path: &Path, options: &mut fs::OpenOptions) -> Result<Self, FileFault> {
        let file = Self(options.read(true).write(true).open(path)?);
        match file.0.try_lock() {
            // Whoever held it last may have renamed it since it was opened.
            Ok(()) if file.is_at(path) => Ok(file),
            Ok(()) | Err(TryLockError::WouldBlock) => Err(FileFault::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    fn is_at(&self, path: &Path) -> bool {
        let identity = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|it| (it.dev(), it.ino()));
        identity(self.0.metadata()) == identity(path.metadata())
    }

    fn database(&self) -> Result<Database, redb::Error> {
        let backend = FileBackend::new(self.0.try_clone()?);
        let database = Database::builder()
            .set_cache_size(CACHE_LEN)
            .set_check_integrity_on_open(true)
            .create_with_backend(backend);
        // redb releases this lock as it takes its own, which ends with the database.
        let _ = self.0.try_lock();
        Ok(database?)
    }
}

impl Drop for LockedFile {
    /// Closing is not enough while a child that another thread has just forked shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}
