//! Keeps the revoked bindings in the store, so that no restart undoes one.

use std::cell::Cell;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::task::spawn_local;
use tracing::{info, warn};
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::revocation::SignedRevocation;
use waybill_store::{Store, StoreError};
use waybill_wire::codec::{self, Codec};

use super::endpoint::{Endpoint, SharedEndpoint};

const PREFIX: &str = "icing/revoked-binding/";
const VERSION: u8 = 1;

pub struct Revocations {
    store: Store,
    /// How many the speaker had when they were last stored.
    stored: Cell<usize>,
}

fn key(revocation: &SignedRevocation) -> String {
    format!("{PREFIX}{}/{}", revocation.signer(), revocation.holder)
}

async fn save(store: &Store, revocation: &SignedRevocation) -> Result<bool, StoreError> {
    store.create(&key(revocation), &codec::versioned(VERSION, revocation)).await
}

impl Revocations {
    pub fn new(store: Store) -> Self {
        Self { store, stored: Cell::new(0) }
    }

    /// Call it again when the trusted realms change.
    pub fn load(&self, endpoint: &mut Endpoint) {
        let contents = self.store.watch().borrow().clone();
        for revocation in contents.under(PREFIX).filter_map(|(_, bytes)| codec::from_versioned(VERSION, bytes).ok()) {
            // It fails if its signer is no longer trusted, and then so do that signer's bindings.
            let _ = endpoint.speaker.revoke(&revocation);
        }
    }

    /// Stores those that have come from neighbours.
    pub fn poll(&self, endpoint: &Endpoint) {
        let all = endpoint.speaker.directory.revocations.iter();
        if self.stored.replace(all.len()) == all.len() {
            return;
        }
        let contents = self.store.watch().borrow().clone();
        let (store, new): (_, Vec<_>) =
            (self.store.clone(), all.filter(|it| contents.get(&key(it)).is_none()).cloned().collect());
        spawn_local(async move {
            for revocation in new {
                info!("routing: {:.16} has revoked its bindings to {:.16}", revocation.signer(), revocation.holder);
                if let Err(error) = save(&store, &revocation).await {
                    warn!("routing: cannot store a revocation, so a restart must learn it again: {error}");
                }
            }
        });
    }

    /// Takes one from a command, in hex.
    pub async fn submit(&self, endpoint: &SharedEndpoint, digits: &str) -> Result<Value, String> {
        let revocation = Arc::from_bytes(&hex::decode(digits).unwrap_or_default()).map_err(|_| Rejection::Malformed);
        let outcome = revocation.and_then(|it| Ok((endpoint.borrow_mut().speaker.revoke(&it)?, it)));
        let (is_new, revocation) = outcome.map_err(|rejection| match rejection {
            Rejection::Full => "there is no room for more revocations; have a realm higher up revoke the signer",
            Rejection::Oversized => {
                "the signer's own binding is too long to travel; have a realm higher up revoke the signer"
            }
            _ => "this router does not trust the signer to bind; give the signer's own binding with --under",
        })?;
        endpoint.borrow().wake();
        save(&self.store, &revocation).await.map_err(|error| error.to_string())?;
        Ok(json!({ "ok": true, "changed": is_new }))
    }
}
