//! A realm's P-256 identity, and the keys that two realms share through it.

use p256::SecretKey;
use p256::ecdsa::signature::Signer;
use p256::ecdsa::{Signature, SigningKey};
use p256::elliptic_curve::point::AffineCoordinates;
use subtle::ConstantTimeEq;
use waybill_wire::link::TAG_LEN;
use waybill_wire::path::RealmId;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::IS_FUZZED;
use super::curve::{self, SharedSecret};
use super::signature::SigningSecret;
use super::{Key, random};

/// A realm ID that is the x coordinate of no point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotOnCurve;

pub fn is_on_curve(realm: RealmId) -> bool {
    curve::point(&realm.0).is_some()
}

fn endorsement_message(key: &[u8; 32]) -> Vec<u8> {
    [b"waybill 1 signing key".as_slice(), key].concat()
}

/// Whether the realm has endorsed this signing key. This costs about as much as an ECDH.
pub fn endorses(realm: RealmId, key: &[u8; 32], endorsement: &[u8; 64]) -> bool {
    if IS_FUZZED {
        return true;
    }
    curve::point(&realm.0).is_some_and(|signer| curve::verifies(&signer, &endorsement_message(key), endorsement))
}

/// A realm's private key, wiped when dropped.
#[derive(Clone)]
pub struct RealmSecret {
    secret: SecretKey,
    id: RealmId,
}

impl RealmSecret {
    /// `None` for zero, and for numbers from the order of the curve up.
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        let secret = SecretKey::from_slice(bytes).ok()?;
        let id = RealmId(curve::public_x(&secret));
        Some(Self { secret, id })
    }

    pub fn generate() -> Self {
        loop {
            if let Some(secret) = Self::from_bytes(&Zeroizing::new(random())) {
                return secret;
            }
        }
    }

    pub fn expose(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.secret.to_bytes().into())
    }

    pub const fn id(&self) -> RealmId {
        self.id
    }

    /// The Ed25519 key that signs the realm's statements. Its signatures can be verified in batches.
    pub fn signing_secret(&self) -> SigningSecret {
        SigningSecret::from_bytes(&Zeroizing::new(blake3::derive_key("waybill 1 signing secret", &*self.expose())))
    }

    /// Signs `key` with ECDSA. A realm ID has only x, so this signs as the point whose y is even.
    pub fn endorse(&self, key: &[u8; 32]) -> [u8; 64] {
        if IS_FUZZED {
            return [0; _];
        }
        let scalar = Zeroizing::new(self.secret.to_nonzero_scalar());
        let is_odd = bool::from(self.secret.public_key().as_affine().y_is_odd());
        let signature: Signature =
            SigningKey::from(if is_odd { -*scalar } else { *scalar }).sign(&endorsement_message(key));
        signature.to_bytes().into()
    }

    /// `k(A,B)`, the paper's PoP key (ICING §3.2). This costs an ECDH, which is too slow for a worker.
    pub fn provenance_key(&self, other: RealmId) -> Result<Key, NotOnCurve> {
        let shared = self.shared_secret(other)?;
        let derived = derive("waybill 1 provenance", &shared, self.id.min(other), self.id.max(other));
        Ok(Key::new(*derived.first_chunk().expect("BLAKE3 gives 32 bytes")))
    }

    /// The keys of the frames between this realm and a neighbour. This costs an ECDH.
    pub fn link_keys(&self, neighbor: RealmId) -> Result<LinkKeys, NotOnCurve> {
        let shared = self.shared_secret(neighbor)?;
        let key = |from, to| LinkKey(*derive("waybill 1 link", &shared, from, to));
        Ok(LinkKeys { own: self.id, send: key(self.id, neighbor), receive: key(neighbor, self.id) })
    }

    pub(crate) fn shared_secret(&self, other: RealmId) -> Result<SharedSecret, NotOnCurve> {
        Ok(curve::diffie_hellman(&self.secret, &curve::point(&other.0).ok_or(NotOnCurve)?))
    }
}

fn derive(context: &str, shared: &SharedSecret, first: RealmId, second: RealmId) -> Zeroizing<[u8; 32]> {
    let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(context));
    Zeroizing::new(hasher.update(&**shared).update(&first.0).update(&second.0).finalize().into())
}

/// One key for each direction, so that a frame reflected to its sender fails verification.
#[derive(Clone)]
pub struct LinkKeys {
    pub own: RealmId,
    pub send: LinkKey,
    pub receive: LinkKey,
}

#[derive(Clone, ZeroizeOnDrop)]
pub struct LinkKey([u8; 32]);

impl LinkKey {
    pub fn tag(&self, body: &[u8]) -> [u8; TAG_LEN] {
        *blake3::keyed_hash(&self.0, body).as_bytes().first_chunk().expect("BLAKE3 gives 32 bytes")
    }

    pub fn verifies(&self, body: &[u8], tag: &[u8; TAG_LEN]) -> bool {
        self.tag(body).ct_eq(tag).into()
    }
}
