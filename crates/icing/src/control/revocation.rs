//! Revoked bindings. A revocation is signed by the realm that signed the binding, reaches every realm, and lasts for good.

use std::collections::BTreeMap;
use std::sync::Arc;

use waybill_wire::codec::{Codec, record};
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::binding::{BindingChain, Trust};
use super::envelope::{Signable, SignatureVerifier, Signed};
use super::rejection::Rejection;

/// The limit for one trusted realm, for all the realms under one of its bindings, and for all that are not trusted.
const MAX_OF_ANCHOR: usize = 2048;
const MAX_OF_BRANCH: usize = 256;
const MAX_OF_BRANCHES: usize = 2048;
const MAX_LEN: usize = 4096;

record! {
    /// Takes back every binding that its signer has given the holder, and so all that the holder has bound in turn.
    pub struct Revocation {
        pub holder: RealmId,
        /// The signer's own bindings, which show that it may bind at all. A trusted realm has none.
        pub chain: BindingChain,
    }
}

impl Signable for Revocation {
    const CONTEXT: &str = "waybill 1 binding revocation";
}

pub type SignedRevocation = Arc<Signed<Revocation>>;

#[derive(Default)]
pub struct RevocationTable {
    entries: BTreeMap<[RealmId; 2], SignedRevocation>,
    /// By whether the signer is trusted, and its branch.
    counts: BTreeMap<(bool, RealmId), usize>,
}

impl RevocationTable {
    /// Says whether it is new. The verifier then refuses the revoked bindings.
    pub fn insert(
        &mut self,
        revocation: &SignedRevocation,
        trust: &Trust,
        verifier: &mut SignatureVerifier,
    ) -> Result<bool, Rejection> {
        let (signer, key) = (revocation.signer(), [revocation.signer(), revocation.holder]);
        if self.entries.contains_key(&key) {
            return Ok(false);
        } else if revocation.to_bytes().len() > MAX_LEN {
            return Err(Rejection::Oversized);
        }
        let is_anchor = trust.0.iter().any(|anchor| anchor.holder == signer);
        let branch = revocation.chain.first().filter(|_| !is_anchor).map_or(signer, |first| first.resources.holder);
        // The signer's bindings may have been renewed since, so their expiry does not count.
        if !is_anchor && trust.verify_chain(&revocation.chain, verifier, UnixTime::default())?.0.holder != signer {
            return Err(Rejection::Hijack);
        }
        verifier.check(revocation)?;
        let of_branches: usize = self.counts.iter().filter(|((is_anchor, _), _)| !is_anchor).map(|it| it.1).sum();
        let count = self.counts.entry((is_anchor, branch)).or_default();
        if if is_anchor { *count >= MAX_OF_ANCHOR } else { *count >= MAX_OF_BRANCH || of_branches >= MAX_OF_BRANCHES } {
            self.counts.retain(|_, count| *count > 0);
            return Err(Rejection::Full);
        }
        *count += 1;
        verifier.revoked_bindings.insert(key);
        self.entries.insert(key, Arc::clone(revocation));
        Ok(true)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &SignedRevocation> {
        self.entries.values()
    }
}
