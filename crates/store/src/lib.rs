//! What a realm must not forget: a small map from names to bytes, in a file or shared through etcd.
//!
//! All of it is in memory, as a snapshot that is replaced at each change. Only the store's own thread waits for a disk
//! or the network.

// The fuzzers borrow the tests' simulated networks, and leave out the tests.
#![cfg_attr(feature = "fuzzing", allow(dead_code, unused))]

mod contents;
mod embedded;
mod error;
mod etcd;
mod exchange;
mod file;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod inspection;
mod limits;
pub mod local;
mod seal;
pub mod settings;
pub mod status;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::thread::JoinHandle;

use tokio::sync::{mpsc, oneshot, watch};
use waybill_linux::privileges::{self, ThreadRole};
use waybill_wire::path::RealmId;

pub use self::contents::Contents;
use self::embedded::Embedded;
use self::error::FileFault;
pub use self::error::StoreError;
use self::etcd::Etcd;
use self::exchange::{Change, Published, Request};
use self::file::StoreFile;
pub use crate::limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
use crate::settings::StoreConfig;
use crate::status::{StoreKind, StoreStatus};

/// A handle, for use from any thread or runtime. Dropping the last one closes the file.
///
/// A change returns once it is durable and visible in [`watch`](Self::watch). One that fails, or whose future is
/// dropped, may still take effect.
#[derive(Clone)]
pub struct Store {
    /// Each caller waits for its answer, which bounds the queue. It is dropped first, which ends the thread.
    requests: mpsc::UnboundedSender<Request>,
    board: Published,
    _thread: Arc<JoinOnDrop>,
}

impl Store {
    /// Never waits for etcd. `realm` scopes the keys, so that realms can share one etcd.
    pub fn open(config: &StoreConfig, realm: RealmId) -> Result<Self, StoreError> {
        let kind = if config.etcd.is_some() { StoreKind::Etcd } else { StoreKind::Embedded };
        let (file, saved) = StoreFile::open(&config.path, config.realm.unwrap_or(realm), kind)?;
        let (board, (requests, inbox)) = (Published::new(kind), mpsc::unbounded_channel());
        let thread = if let Some(etcd) = &config.etcd {
            let backend = Etcd::new(etcd, file, saved, board.clone())?;
            spawn(move || backend.serve(inbox))
        } else {
            let backend = Embedded::new(file, saved, board.clone());
            spawn(move || backend.serve(inbox))
        };
        let thread = thread.map_err(|error| FileFault::from(error).at(&config.path))?;
        Ok(Self { requests, board, _thread: Arc::new(JoinOnDrop(Some(thread))) })
    }

    /// The whole contents, now and after each change by anyone. Hold no borrow of it for long: clone the `Arc`.
    pub fn watch(&self) -> watch::Receiver<Arc<Contents>> {
        self.board.contents.subscribe()
    }

    pub async fn put(&self, key: &str, value: &[u8]) -> Result<(), StoreError> {
        self.request(key, Change::Put(contents::value(value))).await.map(drop)
    }

    /// Only if the key is absent. False if it was there, and then the value that won is visible.
    pub async fn create(&self, key: &str, value: &[u8]) -> Result<bool, StoreError> {
        self.request(key, Change::Create(contents::value(value))).await
    }

    /// False if the key was absent.
    pub async fn delete(&self, key: &str) -> Result<bool, StoreError> {
        self.request(key, Change::Delete).await
    }

    pub fn status(&self) -> StoreStatus {
        self.board.status.borrow().clone()
    }

    async fn request(&self, key: &str, change: Change) -> Result<bool, StoreError> {
        if !(1..=MAX_KEY_LEN).contains(&key.len()) {
            return Err(StoreError::KeyLength(key.len()));
        }
        if let Some(value) = change.value().filter(|value| value.len() > MAX_VALUE_LEN) {
            return Err(StoreError::ValueLength { key: key.into(), len: value.len() });
        }
        let (reply, outcome) = oneshot::channel();
        self.requests.send(Request { key: key.into(), change, reply }).map_err(|_| StoreError::Stopped)?;
        outcome.await.map_err(|_| StoreError::Stopped)?
    }
}

fn spawn(serve: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name("store".into()).spawn(|| {
        // Its file is open already, and connecting takes no capability.
        privileges::keep_only(ThreadRole::Packets);
        serve();
    })
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        drop(self.0.take().map(JoinHandle::join));
    }
}
