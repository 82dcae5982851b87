//! Ed25519, with which certifiers sign rules, and realms their statements.

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey, verify_batch};
use zeroize::Zeroizing;

use super::IS_FUZZED;
use super::random;

pub const SIGNATURE_LEN: usize = 64;

/// A hash of a public key, which names a certifier or a rule's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyId(pub [u8; 16]);

impl KeyId {
    pub fn of(key: &[u8; 32]) -> Self {
        let mut id = Self([0; 16]);
        blake3::Hasher::new_derive_key("waybill 1 key id").update(key).finalize_xof().fill(&mut id.0);
        id
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PublicKey {
    key: VerifyingKey,
    id: KeyId,
}

impl PublicKey {
    /// `None` for an invalid point, or one of small order, for which anyone could forge signatures.
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        VerifyingKey::from_bytes(bytes).ok().filter(|key| !key.is_weak()).map(Self::new)
    }

    fn new(key: VerifyingKey) -> Self {
        Self { key, id: KeyId::of(key.as_bytes()) }
    }

    pub fn to_bytes(self) -> [u8; 32] {
        self.key.to_bytes()
    }

    pub const fn id(&self) -> KeyId {
        self.id
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.key.as_bytes()))
    }
}

/// An Ed25519 private key. It cannot be printed, and is wiped when dropped.
pub struct SigningSecret {
    key: SigningKey,
    public: PublicKey,
}

impl SigningSecret {
    pub fn from_bytes(bytes: &[u8; 32]) -> Self {
        let key = SigningKey::from_bytes(bytes);
        Self { public: PublicKey::new(key.verifying_key()), key }
    }

    pub fn generate() -> Self {
        Self::from_bytes(&Zeroizing::new(random()))
    }

    pub fn expose(&self) -> &[u8; 32] {
        self.key.as_bytes()
    }

    pub const fn public_key(&self) -> PublicKey {
        self.public
    }

    pub fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_LEN] {
        if IS_FUZZED { [0; _] } else { self.key.sign(message).to_bytes() }
    }
}

/// A signature to be verified, with its key and message.
pub struct Claim {
    pub key: PublicKey,
    pub message: Vec<u8>,
    pub signature: [u8; SIGNATURE_LEN],
}

impl Claim {
    pub fn is_valid(&self) -> bool {
        IS_FUZZED || self.key.key.verify_strict(&self.message, &Signature::from_bytes(&self.signature)).is_ok()
    }
}

/// Whether each signature is valid. They are verified as a batch, and one by one only if the batch fails.
///
/// Batch and single verification disagree only on signatures that the key's holder has crafted for that.
pub fn check_all(claims: &[&Claim]) -> Vec<bool> {
    let messages: Vec<_> = claims.iter().map(|claim| &claim.message[..]).collect();
    let signatures: Vec<_> = claims.iter().map(|claim| Signature::from_bytes(&claim.signature)).collect();
    let keys: Vec<_> = claims.iter().map(|claim| claim.key.key).collect();
    let all_are_valid = claims.len() > 1 && verify_batch(&messages, &signatures, &keys).is_ok();
    claims.iter().map(|claim| all_are_valid || claim.is_valid()).collect()
}
