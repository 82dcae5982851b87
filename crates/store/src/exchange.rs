//! What passes between the store's handles and its thread.

use std::sync::Arc;

use tokio::sync::{oneshot, watch};

use super::contents::{Contents, Value};
use super::error::StoreError;
use crate::status::{StoreKind, StoreStatus};

pub enum Change {
    Put(Value),
    Create(Value),
    Delete,
}

impl Change {
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Put(value) | Self::Create(value) => Some(value),
            Self::Delete => None,
        }
    }

    pub fn applies(&self, is_key_present: bool) -> bool {
        match self {
            Self::Put(_) => true,
            Self::Create(_) => !is_key_present,
            Self::Delete => is_key_present,
        }
    }
}

pub struct Request {
    pub key: String,
    pub change: Change,
    /// Whether the change applied.
    pub reply: oneshot::Sender<Result<bool, StoreError>>,
}

/// What every handle can see.
#[derive(Clone)]
pub struct Published {
    pub contents: watch::Sender<Arc<Contents>>,
    pub status: watch::Sender<StoreStatus>,
}

impl Published {
    pub fn new(kind: StoreKind) -> Self {
        let status = StoreStatus { kind, connected: kind == StoreKind::Embedded, ..StoreStatus::default() };
        Self { contents: watch::Sender::default(), status: watch::Sender::new(status) }
    }

    pub fn current(&self) -> Arc<Contents> {
        self.contents.borrow().clone()
    }

    pub fn publish(&self, contents: Contents, revision: u64) {
        self.status.send_modify(|status| (status.entries, status.revision) = (contents.count(), revision));
        self.contents.send_replace(Arc::new(contents));
    }
}
