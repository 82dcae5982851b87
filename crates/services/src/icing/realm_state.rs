//! What a realm keeps in its store, and under which keys.

use std::net::IpAddr;

use ipnet::IpNet;
use waybill_config::values;
use waybill_crypto::Key;
use waybill_crypto::consent::PrefixKey;
use waybill_icing::consent_policy::ConsentPolicy;
use waybill_icing::policy_file;
use waybill_icing::terms::Revocations;
use waybill_settings::error::FileError;
use waybill_settings::source::Source;
use waybill_store::{Contents, Store, StoreError};
use waybill_wire::codec::{self, Codec};
use waybill_wire::path::{RealmId, VnodePrefix};
use zeroize::Zeroizing;

pub const POLICY: &str = "icing/policy";
pub const VNODE_KEYS: &str = "icing/vnode-keys";
const REVOKED_REALM: &str = "icing/revoked-realm/";
const REVOKED_VNODES: &str = "icing/revoked-vnodes/";
const HOST: &str = "icing/host/";
/// It starts the vnode keys, and each host.
const VERSION: u8 = 1;
/// A forwarder looks through them for each new path.
pub const MAX_REVOKED_PREFIXES: usize = 1024;
/// How many addresses of a pool are looked at.
const MAX_HOSTS: usize = 4096;

#[derive(Clone, Copy)]
pub enum Revocable {
    Realm(RealmId),
    Vnodes(VnodePrefix),
}

impl Revocable {
    pub fn key(self) -> String {
        match self {
            Self::Realm(realm) => format!("{REVOKED_REALM}{realm}"),
            Self::Vnodes(prefix) => format!("{REVOKED_VNODES}{prefix}"),
        }
    }
}

pub fn revocations(contents: &Contents) -> Revocations {
    let realm = |(digits, _)| RealmId::from_bytes(&hex::decode(digits).ok()?).ok();
    Revocations {
        realms: contents.under(REVOKED_REALM).filter_map(realm).collect(),
        vnodes: contents.under(REVOKED_VNODES).filter_map(|(text, _)| values::vnode_prefix(text).ok()).collect(),
    }
}

pub fn parse_policy(text: &[u8]) -> Result<ConsentPolicy, FileError> {
    policy_file::parse_stored(&Source::of("the stored policy", &String::from_utf8_lossy(text)))
}

/// The root's is the first.
pub fn vnode_keys(contents: &Contents) -> Option<Vec<PrefixKey>> {
    let pairs: Vec<(VnodePrefix, Key)> = codec::from_versioned(VERSION, contents.get(VNODE_KEYS)?).ok()?;
    let has_root = pairs.first().is_some_and(|(prefix, _)| *prefix == VnodePrefix::ROOT);
    has_root.then(|| pairs.into_iter().map(|(prefix, key)| PrefixKey::new(prefix, key)).collect())
}

pub fn encode_vnode_keys(keys: &[PrefixKey]) -> Zeroizing<Vec<u8>> {
    // With room for all, so that growing leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(3 + size_of_val(keys)));
    bytes.push(VERSION);
    keys.iter().map(|key| (key.prefix(), key.key().clone())).collect::<Vec<_>>().write(&mut bytes);
    bytes
}

/// The host's address in a pool: the one that it had, or else the first that is free. `None` if there is none.
pub async fn host_address(store: &Store, pool: IpNet, host: RealmId) -> Result<Option<IpAddr>, StoreError> {
    let contents = store.watch().borrow().clone();
    let key = |address: &IpAddr| format!("{HOST}{address}");
    let value = codec::versioned(VERSION, &host);
    let addresses = || {
        pool.hosts().filter(|it| *it != pool.network() || pool.prefix_len() == pool.max_prefix_len()).take(MAX_HOSTS)
    };
    if let Some(own) = addresses().find(|address| contents.get(&key(address)) == Some(&value)) {
        return Ok(Some(own));
    }
    for address in addresses().filter(|address| contents.get(&key(address)).is_none()) {
        // The same host may be asking twice, or another server may be giving this address away.
        if store.create(&key(&address), &value).await? || store.watch().borrow().get(&key(&address)) == Some(&value) {
            return Ok(Some(address));
        }
    }
    Ok(None)
}
