//! This machine's copy of the realm's entries: open in memory, and sealed in the mirror.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use tracing::{info, warn};

use crate::contents::{Contents, Value, value};
use crate::error::StoreError;
use crate::exchange::Published;
use crate::file::{Saved, StoreFile};
use crate::limits::MAX_ENTRIES;
use crate::seal::Sealer;
use crate::status::StoreKind;

/// Anyone who can write to etcd can add values that do not open, so only this many are tracked.
const MAX_UNREADABLE: usize = 2 * MAX_ENTRIES;

struct Readable {
    open: Value,
    sealed: Value,
}

/// The latest value of each of some keys.
#[derive(Default)]
pub struct Updates {
    /// None for a key that is gone.
    good: BTreeMap<String, Option<Readable>>,
    /// Keys whose latest value does not open. It is newer than any entry for that key in `good`.
    unreadable: BTreeSet<String>,
}

impl Updates {
    pub fn add(&mut self, sealer: &Sealer, key: &str, sealed: Option<Bytes>) {
        let open = |sealed: Bytes| Some(Readable { open: sealer.open(key, &sealed)?, sealed: value(&sealed) });
        match sealed.map(open) {
            Some(None) if self.unreadable.len() >= MAX_UNREADABLE => {}
            Some(None) => drop(self.unreadable.insert(key.into())),
            good => {
                self.unreadable.remove(key);
                self.good.insert(key.into(), good.flatten());
            }
        }
    }

    fn mentions(&self, key: &str) -> bool {
        self.good.contains_key(key) || self.unreadable.contains(key)
    }
}

pub struct Replica {
    mirror: Arc<Mutex<StoreFile>>,
    board: Published,
    unreadable: BTreeSet<String>,
    /// Taken over from an embedded store, and yet to be offered to etcd.
    unsent: BTreeSet<String>,
    is_mirror_behind: bool,
}

impl Replica {
    pub fn load(file: StoreFile, saved: Saved, sealer: &Sealer, board: Published) -> Result<Self, StoreError> {
        let (file, saved) =
            if saved.kind == StoreKind::Embedded { take_over(file, saved, sealer)? } else { (file, saved) };
        let (mut contents, mut unreadable) = (Contents::default(), BTreeSet::new());
        for (key, sealed) in saved.entries.under("") {
            match sealer.open(key, sealed) {
                Some(open) => contents.set(key, Some(open)),
                None => note_unreadable(&mut unreadable, key),
            }
        }
        board.status.send_modify(|status| status.unreadable = unreadable.len() as u64);
        board.publish(contents, saved.revision);
        Ok(Self {
            mirror: Arc::new(Mutex::new(file)),
            board,
            unreadable,
            unsent: saved.unsent,
            is_mirror_behind: false,
        })
    }

    pub fn revision(&self) -> u64 {
        self.board.status.borrow().revision
    }

    pub fn is_mirror_behind(&self) -> bool {
        self.is_mirror_behind
    }

    pub fn unsent(&self) -> impl Iterator<Item = &String> {
        self.unsent.iter()
    }

    pub async fn mark_sent(&mut self, keys: Vec<String>) {
        for key in &keys {
            self.unsent.remove(key);
        }
        self.save(self.revision(), |mirror| keys.into_iter().for_each(|key| mirror.stage_as_sent(key))).await;
    }

    /// `listed` is all that etcd has.
    pub async fn replace(&mut self, mut listed: Updates, revision: u64) {
        let (current, before) = (self.board.current(), self.revision());
        let known = current.under("").map(|(key, _)| key).chain(self.unreadable.iter().map(String::as_str));
        let gone: BTreeSet<_> = known.filter(|key| !listed.mentions(key)).map(String::from).collect();
        if revision < before {
            warn!(
                "store: etcd went back from revision {before} to {revision}, as after a restore, and {} entries \
                 are gone with that; make again the changes that came after its backup",
                gone.len()
            );
        } else if !gone.is_empty() {
            info!("store: {} entries were removed while etcd was out of reach", gone.len());
        }
        listed.good.extend(gone.into_iter().map(|key| (key, None)));
        self.apply(listed, revision).await;
    }

    /// The mirror comes first, so that a restart does not take back what a watcher has seen.
    pub async fn apply(&mut self, updates: Updates, revision: u64) {
        let (mut contents, mut changes) = (Contents::clone(&self.board.current()), Vec::new());
        for (key, readable) in updates.good {
            let (open, sealed) = readable.map(|Readable { open, sealed }| (open, sealed)).unzip();
            if self.unreadable.remove(&key) || contents.get(&key) != open.as_ref().map(|open| &open[..]) {
                contents.set(&key, open);
                changes.push((key, sealed));
            }
        }
        updates.unreadable.iter().for_each(|key| note_unreadable(&mut self.unreadable, key));
        let has_changed = !changes.is_empty();
        if has_changed || self.is_mirror_behind || revision < self.revision() {
            self.save(revision, |mirror| changes.into_iter().for_each(|(key, sealed)| mirror.stage(&key, sealed)))
                .await;
        }
        self.board.status.send_modify(|it| (it.unreadable, it.revision) = (self.unreadable.len() as u64, revision));
        if has_changed {
            self.board.publish(contents, revision);
        }
    }

    /// A full disk must not hold back a revocation, so a failure is only logged, and what was staged waits.
    async fn save(&mut self, revision: u64, stage: impl FnOnce(&mut StoreFile) + Send + 'static) {
        let mirror = self.mirror.clone();
        let saving = tokio::task::spawn_blocking(move || {
            let mut mirror = mirror.lock().unwrap_or_else(PoisonError::into_inner);
            stage(&mut mirror);
            mirror.commit(revision)
        });
        let failure = saving.await.unwrap_or(Err(StoreError::Stopped)).err();
        match (&failure, self.is_mirror_behind) {
            (Some(error), false) => warn!("store: the mirror of etcd falls behind: {error}"),
            (None, true) => info!("store: the mirror of etcd has caught up"),
            _ => {}
        }
        self.is_mirror_behind = failure.is_some();
    }
}

fn note_unreadable(unreadable: &mut BTreeSet<String>, key: &str) {
    if unreadable.len() < MAX_UNREADABLE && unreadable.insert(key.into()) {
        warn!(
            "store: the value of {key:?} cannot be opened, and is ignored; \
             see that each machine of the realm has the same `secret`, and who else can write to etcd"
        );
    }
}

/// The mirror is a new file, since the free pages of the old one would keep plaintext.
fn take_over(file: StoreFile, embedded: Saved, sealer: &Sealer) -> Result<(StoreFile, Saved), StoreError> {
    let (entries, unsent) = (Contents::default(), BTreeSet::new());
    let mut saved = Saved { realm: embedded.realm, kind: StoreKind::Etcd, revision: 0, entries, unsent };
    for (key, open) in embedded.entries.under("") {
        saved.entries.set(key, Some(value(&sealer.seal(key, open))));
        saved.unsent.insert(key.into());
    }
    let (file, kept) = file.replace(&saved)?;
    warn!(
        "store: the embedded store's {} entries go to etcd, except where it has a value already; \
         the old file is kept unsealed as {}, so remove that once all is well",
        saved.unsent.len(),
        kept.display()
    );
    Ok((file, saved))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_unreadable_keys_are_kept_track_of() {
        let sealer = Sealer::new(&zeroize::Zeroizing::new([1; 32]), waybill_wire::path::RealmId([1; 32]));
        let (mut updates, mut noted) = (Updates::default(), BTreeSet::new());
        for key in (0..131_100).map(|number| number.to_string()) {
            updates.add(&sealer, &key, Some(Bytes::new()));
            note_unreadable(&mut noted, &key);
        }
        assert_eq!([updates.unreadable.len(), noted.len()], [131_072; 2]);
    }
}
