//! Seals a control message to its addressee, since many hold vnode keys or proofs of consent.
//!
//! The key comes from the one that the two realms share, so sealing costs no public-key work and no round trip.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use waybill_crypto::Key;
use waybill_wire::path::RealmId;
use zeroize::Zeroizing;

use super::rejection::Rejection;

/// The first byte, where a message in clear has its version.
const SEALED: u8 = 2;
pub const SALT_LEN: usize = 16;
const HEAD_LEN: usize = 1 + SALT_LEN;
pub const OVERHEAD: usize = HEAD_LEN + MAX_TAG_LEN;

pub fn is_sealed(datagram: &[u8]) -> bool {
    datagram.first() == Some(&SEALED)
}

/// `shared` is the provenance key of the two realms, and `salt` is random.
pub fn seal(shared: &Key, from: RealmId, salt: [u8; SALT_LEN], message: &[u8]) -> Vec<u8> {
    let mut datagram = [&[SEALED][..], &salt, message, &[0; MAX_TAG_LEN]].concat();
    let ((text, tag), (cipher, nonce)) =
        (datagram[HEAD_LEN..].split_at_mut(message.len()), cipher(shared, from, &salt));
    let made = cipher.seal_in_place_separate_tag(nonce, Aad::empty(), text);
    tag.copy_from_slice(made.expect("a message is far shorter than the cipher's limit").as_ref());
    datagram
}

pub fn open(shared: &Key, from: RealmId, datagram: &[u8]) -> Result<Vec<u8>, Rejection> {
    let ([_, salt @ ..], rest) = datagram.split_first_chunk::<HEAD_LEN>().ok_or(Rejection::Malformed)?;
    let ((cipher, nonce), mut message) = (cipher(shared, from, salt), rest.to_vec());
    let len = cipher.open_in_place(nonce, Aad::empty(), &mut message).map_err(|_| Rejection::Forged)?.len();
    message.truncate(len);
    Ok(message)
}

/// Each message has a key of its own, so a realm's machines need not agree on nonces.
fn cipher(shared: &Key, from: RealmId, salt: &[u8; SALT_LEN]) -> (LessSafeKey, Nonce) {
    let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key("waybill 1 control seal"));
    let key = Zeroizing::new(hasher.update(shared.expose()).update(&from.0).update(salt).finalize());
    let key = UnboundKey::new(&CHACHA20_POLY1305, key.as_bytes()).expect("a hash is as long as a key");
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN]))
}
