//! The `[[site]]` entries: names for other realms, and the addresses that belong to each.

use std::net::IpAddr;

use hashbrown::HashMap;
use ipnet::IpNet;
use waybill_settings::source::Fault;
use waybill_wire::ip_table::IpTable;
use waybill_wire::path::RealmId;
use waybill_wire::suggest::suggest;

/// A site's place among the entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteIndex(pub usize);

#[derive(Default)]
pub struct Sites {
    names: Vec<String>,
    realms: Vec<Vec<RealmId>>,
    by_realm: HashMap<RealmId, SiteIndex>,
    by_address: IpTable<SiteIndex>,
    hasher: blake3::Hasher,
}

impl Sites {
    pub fn add(&mut self, name: &str, realms: &[RealmId], prefixes: &[IpNet]) -> Result<(), Fault> {
        let index = SiteIndex(self.names.len());
        if self.names.iter().any(|other| other == name) {
            return Err(Fault::new(format!("two sites are named {name:?}"), "rename one"));
        }
        self.names.push(name.into());
        self.realms.push(realms.into());
        let taken = realms.iter().map(|realm| self.by_realm.insert(*realm, index));
        let mut taken = taken.chain(prefixes.iter().map(|prefix| self.by_address.insert(*prefix, index))).flatten();
        if let Some(other) = taken.find(|other| *other != index) {
            let problem = format!("{:?} has this realm, or one of these prefixes, too", self.names[other.0]);
            return Err(Fault::new(problem, "list each only once"));
        }
        self.hasher.update(format!("{name:?}{realms:?}{prefixes:?}").as_bytes());
        Ok(())
    }

    /// It changes whenever the entries do.
    pub(crate) fn fingerprint(&self) -> blake3::Hash {
        self.hasher.finalize()
    }

    pub(crate) fn named(&self, name: &str) -> Result<SiteIndex, Fault> {
        let mend = || match self.names.is_empty() {
            true => "add a [[site]] of that name, or write a prefix".into(),
            false => suggest(name, self.names.iter().map(String::as_str)),
        };
        let index = self.names.iter().position(|other| other == name);
        index.map(SiteIndex).ok_or_else(|| Fault::new(format!("there is no site {name:?}"), mend()))
    }

    pub fn realms_of(&self, name: &str) -> Result<&[RealmId], Fault> {
        self.named(name).map(|index| &self.realms[index.0][..])
    }

    pub(crate) fn of_realm(&self, realm: RealmId) -> Option<SiteIndex> {
        self.by_realm.get(&realm).copied()
    }

    /// The site with the longest prefix that holds the address.
    pub(crate) fn of_address(&self, address: IpAddr) -> Option<SiteIndex> {
        self.by_address.find(address).copied()
    }

    pub fn name_of(&self, realm: RealmId) -> Option<&str> {
        Some(&self.names[self.of_realm(realm)?.0])
    }

    pub fn names(&self) -> impl Iterator<Item = (RealmId, &str)> {
        self.by_realm.iter().map(|(realm, index)| (*realm, &self.names[index.0][..]))
    }
}
