//! The tree of vnode keys, and the proofs of consent that its leaves mint (ICING §3.6).

use aes::Aes128Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use pmac::{Mac, Pmac};
use waybill_wire::path::{Path, RealmId, Vnode, VnodePrefix};
use waybill_wire::time::Expiry;
use zeroize::Zeroizing;

use super::Key;

/// The key of a vnode prefix, from which the keys of all longer prefixes and vnodes under it are derived.
#[derive(Clone, PartialEq)]
pub struct PrefixKey {
    prefix: VnodePrefix,
    key: Key,
}

impl PrefixKey {
    pub const fn new(prefix: VnodePrefix, key: Key) -> Self {
        Self { prefix, key }
    }

    pub const fn root(key: Key) -> Self {
        Self::new(VnodePrefix::ROOT, key)
    }

    /// The key of one of `realm`'s vnodes, which only it and one sender can work out. `shared` is their provenance key.
    pub fn agreed(shared: &Key, realm: RealmId, vnode: Vnode) -> Self {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key("waybill 1 agreed vnode key"));
        let mut key = Key::new([0; 16]);
        hasher.update(shared.expose()).update(&realm.0).update(&vnode.0.to_be_bytes()).finalize_xof().fill(&mut key.0);
        Self::new(VnodePrefix::of(vnode, VnodePrefix::MAX_LEN), key)
    }

    pub const fn prefix(&self) -> VnodePrefix {
        self.prefix
    }

    pub const fn key(&self) -> &Key {
        &self.key
    }

    /// The key of a prefix inside this one.
    pub fn narrow(&self, prefix: VnodePrefix) -> Option<Self> {
        if prefix.bit_len() < self.prefix.bit_len() || !self.prefix.contains(prefix.first()) {
            return None;
        }
        let key = (self.prefix.bit_len() + 1..=prefix.bit_len()).fold(self.key.clone(), |parent, len| {
            let mut child = Key::new([0; 16]);
            child.0[..4].copy_from_slice(&VnodePrefix::of(prefix.first(), len).first().0.to_be_bytes());
            child.0[4] = len;
            Aes128Enc::new(parent.expose().into()).encrypt_block((&mut child.0).into());
            child
        });
        Some(Self { prefix, key })
    }

    /// The key of a vnode inside this prefix.
    pub fn vnode_key(&self, vnode: Vnode) -> Option<VnodeKey> {
        self.narrow(VnodePrefix::of(vnode, VnodePrefix::MAX_LEN)).map(|leaf| VnodeKey(leaf.key))
    }
}

/// The key of one vnode. Whoever holds it can consent to any path through that vnode.
#[derive(Clone, PartialEq)]
pub struct VnodeKey(Key);

impl VnodeKey {
    pub const fn new(key: Key) -> Self {
        Self(key)
    }

    pub const fn key(&self) -> &Key {
        &self.0
    }

    /// `C[i]`, the proof of consent to `path` until `expiry`.
    pub fn consent(&self, path: Path<'_>, expiry: Expiry) -> Key {
        let mut mac = Pmac::<Aes128Enc>::new(self.0.expose().into());
        path.hop_ids().for_each(|hop| mac.update(hop));
        mac.update(&expiry.0.to_be_bytes());
        Key::new(mac.finalize().into_bytes().into())
    }
}
