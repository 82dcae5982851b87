//! Signed statements. A realm signs with an Ed25519 key, for which its P-256 identity vouches once.
//! Certifiers and the owners of rules are known by such a key alone.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Deref;

use lru::LruCache;
use waybill_crypto::realm::{self, RealmSecret};
use waybill_crypto::signature::{Claim, PublicKey, SIGNATURE_LEN, SigningSecret};
use waybill_wire::Malformed;
use waybill_wire::codec::{Codec, record};
use waybill_wire::path::RealmId;
use waybill_wire::reader::Reader;

use super::rejection::Rejection;

const KNOWN_SIGNERS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const KNOWN_STATEMENTS: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();

pub trait Signable: Codec {
    /// Included in the signature, so that one kind of statement cannot pass for another.
    const CONTEXT: &str;
}

record! {
    #[derive(Eq, Hash)]
    pub struct Identity {
        pub realm: RealmId,
        pub key: [u8; 32],
        /// The realm's own signature of the key.
        pub endorsement: [u8; 64],
    }
}

#[derive(Clone, PartialEq)]
pub struct Signed<T, S = Identity> {
    signer: S,
    body: T,
    signature: [u8; SIGNATURE_LEN],
}

impl<T: Signable> Signed<T> {
    pub const fn signer(&self) -> RealmId {
        self.signer.realm
    }

    pub fn into_body(self) -> T {
        self.body
    }

    pub fn digest(&self) -> [u8; 32] {
        blake3::Hasher::new_derive_key(T::CONTEXT).update(&self.to_bytes()).finalize().into()
    }
}

pub type KeySigned<T> = Signed<T, [u8; 32]>;

impl<T: Signable> KeySigned<T> {
    pub fn by(secret: &SigningSecret, body: T) -> Self {
        let signer = secret.public_key().to_bytes();
        Self { signer, signature: secret.sign(&signed_digest(&signer, &body)), body }
    }

    /// The key that is said to have signed it.
    pub const fn key(&self) -> &[u8; 32] {
        &self.signer
    }

    pub fn is_signed_by(&self, key: PublicKey) -> bool {
        let claim =
            || Claim { key, message: signed_digest(&self.signer, &self.body).into(), signature: self.signature };
        key.to_bytes() == self.signer && claim().is_valid()
    }

    /// The signer's key, if the signature is valid.
    pub fn proven_key(&self) -> Option<PublicKey> {
        PublicKey::from_bytes(&self.signer).filter(|key| self.is_signed_by(*key))
    }
}

impl<T, S> Deref for Signed<T, S> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.body
    }
}

impl<T: Codec, S: Codec> Codec for Signed<T, S> {
    fn write(&self, out: &mut Vec<u8>) {
        self.signer.write(out);
        self.body.write(out);
        self.signature.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self { signer: Codec::read(reader)?, body: Codec::read(reader)?, signature: Codec::read(reader)? })
    }
}

/// The digest that is signed.
fn signed_digest<T: Signable>(signer: &[u8; 32], body: &T) -> [u8; 32] {
    blake3::Hasher::new_derive_key(T::CONTEXT).update(signer).update(&body.to_bytes()).finalize().into()
}

pub struct Signer {
    identity: Identity,
    secret: SigningSecret,
}

impl Signer {
    pub fn new(realm: &RealmSecret) -> Self {
        let secret = realm.signing_secret();
        let key = secret.public_key().to_bytes();
        Self { identity: Identity { realm: realm.id(), key, endorsement: realm.endorse(&key) }, secret }
    }

    pub const fn realm(&self) -> RealmId {
        self.identity.realm
    }

    pub fn sign<T: Signable>(&self, body: T) -> Signed<T> {
        let signature = self.secret.sign(&signed_digest(&self.realm().0, &body));
        Signed { signer: self.identity.clone(), signature, body }
    }
}

pub struct SignatureVerifier {
    pub(super) signers: LruCache<Identity, PublicKey>,
    pub(super) statements: LruCache<[u8; 32], ()>,
    /// Each is a signer, and the holder whose bindings it has taken back.
    pub(super) revoked_bindings: HashSet<[RealmId; 2]>,
}

impl Default for SignatureVerifier {
    fn default() -> Self {
        let (signers, statements) = (LruCache::sparse(KNOWN_SIGNERS), LruCache::sparse(KNOWN_STATEMENTS));
        Self { signers, statements, revoked_bindings: HashSet::new() }
    }
}

impl SignatureVerifier {
    /// Verifies a signature without caching the result, for a statement that arrives only once.
    pub fn check<T: Signable>(&mut self, signed: &Signed<T>) -> Result<(), Rejection> {
        let Identity { realm, key, endorsement } = &signed.signer;
        let endorsed = || PublicKey::from_bytes(key).filter(|_| realm::endorses(*realm, key, endorsement));
        let key = *self.signers.try_get_or_insert(signed.signer.clone(), || endorsed().ok_or(Rejection::Forged))?;
        let claim = Claim { key, message: signed_digest(&realm.0, &signed.body).into(), signature: signed.signature };
        claim.is_valid().then_some(()).ok_or(Rejection::Forged)
    }

    /// Verifies a signature and caches the result, for a statement that is relayed and so arrives repeatedly.
    pub fn check_cached<T: Signable>(&mut self, signed: &Signed<T>) -> Result<(), Rejection> {
        let digest = signed.digest();
        if self.statements.get(&digest).is_none() {
            self.check(signed)?;
            self.statements.put(digest, ());
        }
        Ok(())
    }
}
