//! Traffic keys, which seal payloads for a path's readers. `docs/spec/sealing.md` has the format and the reasons.

pub mod noise;

use ring::aead::{AES_128_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, Tag, UnboundKey};
use waybill_wire::drop::DropReason;
use waybill_wire::handshake::{EPHEMERAL_LEN, NONCE_LEN, SECRET_LEN};
use waybill_wire::path::Path;
use waybill_wire::sealed::{KEY_ID_LEN, KeyId, OVERHEAD, TAG_LEN};
use zeroize::Zeroizing;

use crate::wiped::Wiped;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Aes128Gcm = 1,
    ChaCha20Poly1305 = 2,
}

/// Whether this CPU has the instructions that make AES-GCM the faster cipher.
pub fn has_aes() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

/// `R`, the hash of a path's realms and vnodes. Unlike `D`, it stays the same when consent is renewed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HopsDigest(pub [u8; 32]);

impl HopsDigest {
    pub fn of(path: Path<'_>) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("waybill 1 hops");
        path.hop_ids().for_each(|hop| _ = hasher.update(hop));
        Self(hasher.finalize().into())
    }
}

/// What the handshake gives each reader: a cipher, a secret, and a nonce from every reader.
pub struct KeyMaterial(Zeroizing<Vec<u8>>);

impl KeyMaterial {
    pub fn new(cipher: Cipher, secret: &[u8; 32], offers: &[[u8; EPHEMERAL_LEN]]) -> Self {
        let mut parts = vec![&[0][..], secret];
        parts.extend(offers.iter().map(|offer| &offer[..NONCE_LEN]));
        let mut bytes = Zeroizing::new(parts.concat());
        bytes[0] = cipher as u8;
        Self(bytes)
    }

    /// Whether the key ID depends on this offer, so that the sender cannot have searched for it beforehand.
    fn includes(&self, offer: &[u8; EPHEMERAL_LEN]) -> bool {
        self.0.get(SECRET_LEN..).unwrap_or_default().chunks(NONCE_LEN).any(|nonce| *nonce == offer[..NONCE_LEN])
    }

    fn derive(&self, context: &str, hops: HopsDigest) -> Zeroizing<[u8; 32]> {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(context));
        Zeroizing::new(hasher.update(&hops.0).update(&self.0).finalize().into())
    }
}

/// It is wiped when dropped.
pub struct TrafficKey {
    id: KeyId,
    hops: HopsDigest,
    cipher: Wiped<LessSafeKey>,
    error_key: Zeroizing<[u8; 32]>,
}

impl TrafficKey {
    /// `None` if the material names no known cipher.
    pub fn derive(material: &KeyMaterial, hops: HopsDigest) -> Option<Self> {
        let algorithm = match *material.0.first()? {
            number if number == Cipher::Aes128Gcm as u8 => &AES_128_GCM,
            number if number == Cipher::ChaCha20Poly1305 as u8 => &CHACHA20_POLY1305,
            _ => return None,
        };
        let key = material.derive("waybill 1 traffic key", hops);
        let cipher = Wiped::new(LessSafeKey::new(UnboundKey::new(algorithm, &key[..algorithm.key_len()]).ok()?));
        let id = KeyId(*material.derive("waybill 1 key id", hops).first_chunk()?);
        Some(Self { id, hops, cipher, error_key: material.derive("waybill 1 error key", hops) })
    }

    pub const fn id(&self) -> KeyId {
        self.id
    }

    /// The only path that it may be used on.
    pub const fn hops(&self) -> HopsDigest {
        self.hops
    }

    /// Seals in place. `payload` is [`OVERHEAD`] spare bytes and the plaintext. No counter may be used twice.
    #[inline]
    pub fn seal(&self, counter: u64, payload: &mut [u8]) {
        let (head, text) = payload.split_at_mut(OVERHEAD);
        let tag = self.cipher.seal_in_place_separate_tag(nonce(counter), Aad::empty(), text);
        head[..KEY_ID_LEN].copy_from_slice(&self.id.0);
        head[KEY_ID_LEN..].copy_from_slice(tag.expect("a packet is far shorter than the cipher's limit").as_ref());
    }

    /// Opens a sealed payload in place, and gives the plaintext. On failure the ciphertext is lost.
    #[inline]
    pub fn open<'a>(&self, counter: u64, payload: &'a mut [u8]) -> Result<&'a [u8], DropReason> {
        let (head, text) = payload.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        self.decrypt(counter, head, text).map(|()| &*text)
    }

    /// Leaves the payload sealed, and replaces the contents of `plaintext`.
    pub fn open_into(&self, counter: u64, payload: &[u8], plaintext: &mut Vec<u8>) -> Result<(), DropReason> {
        let (head, text) = payload.split_first_chunk().ok_or(DropReason::Malformed)?;
        text.clone_into(plaintext);
        self.decrypt(counter, head, plaintext)
    }

    /// Encrypts or decrypts the details of the one error that a hop sends about a packet. ICING's proofs authenticate them.
    pub fn mask(&self, hop: usize, counter: u64, details: [u8; 32]) -> [u8; 32] {
        let pad = blake3::keyed_hash(&self.error_key, &[&[hop as u8][..], &counter.to_be_bytes()].concat());
        std::array::from_fn(|at| details[at] ^ pad.as_bytes()[at])
    }

    #[inline]
    fn decrypt(&self, counter: u64, head: &[u8; OVERHEAD], text: &mut [u8]) -> Result<(), DropReason> {
        let tag = Tag::from(head.as_chunks::<TAG_LEN>().0[1]);
        let opened = self.cipher.open_in_place_separate_tag(nonce(counter), Aad::empty(), tag, text, 0..);
        opened.map(drop).map_err(|_| DropReason::BadSeal)
    }
}

#[inline]
fn nonce(counter: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}
