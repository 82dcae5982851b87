//! A store's file for what is one machine's alone. It is never shared through etcd, and its caller waits for the disk.

use std::collections::BTreeMap;
use std::path::Path;

use waybill_wire::path::RealmId;

use super::contents::value;
use super::error::StoreError;
use super::file::{Saved, StoreFile};
use crate::status::StoreKind;

pub type Entries = BTreeMap<String, Vec<u8>>;

/// It holds the file's lock until it is dropped.
pub struct LocalFile {
    file: StoreFile,
    entries: Entries,
    revision: u64,
}

impl LocalFile {
    /// It belongs to no realm, and so outlasts a change of the realm's key.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let (file, saved) = StoreFile::open(path, RealmId([0; 32]), StoreKind::Embedded)?;
        Ok(Self { file, entries: entries_of(&saved), revision: saved.revision })
    }

    /// The entries of a file that a daemon may have open.
    pub fn peek(path: &Path) -> Result<Entries, StoreError> {
        StoreFile::peek(path).map(|saved| entries_of(&saved))
    }

    pub const fn entries(&self) -> &Entries {
        &self.entries
    }

    /// Replaces all its entries in one commit.
    pub fn save(&mut self, entries: Entries) -> Result<(), StoreError> {
        if entries == self.entries {
            return Ok(());
        }
        stage(&mut self.file, &self.entries, &entries);
        // A commit that failed may still have reached the disk, so the next one undoes it.
        self.file.commit(self.revision + 1).inspect_err(|_| stage(&mut self.file, &entries, &self.entries))?;
        (self.entries, self.revision) = (entries, self.revision + 1);
        Ok(())
    }
}

fn entries_of(saved: &Saved) -> Entries {
    saved.entries.under("").map(|(key, value)| (key.into(), value.into())).collect()
}

fn stage(file: &mut StoreFile, old: &Entries, new: &Entries) {
    for key in old.keys().chain(new.keys()).filter(|key| old.get(*key) != new.get(*key)) {
        file.stage(key, new.get(key).map(|bytes| value(bytes)));
    }
}
