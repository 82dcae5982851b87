//! Makes new records. Only commands have the network's key: no daemon ever holds it.

use std::collections::HashSet;
use std::net::IpAddr;

use ipnet::IpNet;
use waybill_crypto::random;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::signature::SigningSecret;
use waybill_icing::control::envelope::{KeySigned, Signer};
use waybill_settings::error::FileError;
use waybill_settings::source::Fault;
use waybill_wire::codec::{self, Codec};
use waybill_wire::ip_table::IpTable;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::authority::{KeyChain, Keys};
use super::change::{Change, Revocation, Rotation};
use super::manifest::{LongText, Manifest, Member};
use super::{MANIFEST, Records};
use crate::description::{Description, SiteId};

/// How many revoked keys a manifest remembers. A forgotten one still needs a new invitation.
const MAX_REVOKED: usize = 16_384;

impl Manifest {
    /// A network's first, in which no site has joined.
    pub fn first(keys: Keys, description: &Description, now: UnixTime) -> Result<Self, FileError> {
        let chain = KeyChain { first: keys, handovers: Vec::new() };
        let (text, members, revoked) = (LongText(String::new()), Vec::new(), Vec::new());
        Self { chain, serial: 1, issued: now, text, members, next_number: 1, revoked }.describing(description, |_| None)
    }

    /// The one after the latest, with all the changes since. A site that the description has lost is revoked.
    pub fn next(records: &Records, description: &Description, now: UnixTime) -> Result<Self, FileError> {
        let (old, before) = (&*records.manifest.signed, records.description());
        let removed = before.ids().filter(|site| description.named(&before[*site].name).is_none());
        let newly = records.revoked.difference(&records.manifest.revoked).copied();
        let mut revoked = old.revoked.clone();
        revoked.extend(newly.chain(removed.filter_map(|site| records.member(site).key)));
        revoked.drain(..revoked.len().saturating_sub(MAX_REVOKED));
        let manifest = Self { serial: old.serial.wrapping_add(1), issued: now, revoked, ..old.clone() };
        manifest.describing(description, |name| before.named(name).map(|site| records.member(site).clone()))
    }

    fn describing(
        mut self,
        description: &Description,
        known: impl Fn(&str) -> Option<Member>,
    ) -> Result<Self, FileError> {
        let mut new = || {
            let (number, term) = (self.next_number, u64::from_ne_bytes(random()));
            self.next_number = number.saturating_add(1);
            Member { number, term, generation: 0, key: None, addresses: Vec::new() }
        };
        let mut members: Vec<_> =
            description.sites().iter().map(|site| known(&site.name).unwrap_or_else(&mut new)).collect();
        give_addresses(description, &mut members)?;
        Ok(Self { text: LongText(description.source.text().into()), members, ..self })
    }

    pub fn with_key(mut self, site: SiteId, key: RealmId) -> Self {
        self.members[site.0].key = Some(key);
        self
    }

    /// Gives its record.
    pub fn sign(self, key: &SigningSecret) -> Vec<u8> {
        codec::versioned(MANIFEST, &KeySigned::by(key, self))
    }
}

/// Each site without `addresses` has one from each prefix of the pool, and keeps it for as long as it can.
fn give_addresses(description: &Description, members: &mut [Member]) -> Result<(), FileError> {
    let pool = &description.address_pool;
    let stated = description.sites().iter().flat_map(|site| {
        site.destinations().chain(site.endpoint.as_ref().and_then(|it| it.address()).map(IpNet::from))
    });
    let stated: IpTable<()> = stated.filter(|prefix| pool.iter().any(|it| it.contains(prefix))).collect();
    for (site, member) in description.sites().iter().zip(members.iter_mut()) {
        let may_keep = |it: &IpAddr| stated.find(*it).is_none() && pool.iter().any(|pool| pool.contains(it));
        member.addresses.retain(|address| site.addresses.is_empty() && may_keep(address));
    }
    let taken: HashSet<_> = members.iter().flat_map(|member| member.addresses.clone()).collect();
    for prefix in pool {
        // Enough for every site, with a bound for a pool that a site's network covers.
        let candidates = prefix.hosts().take(1 << 20).filter(|address| *address != prefix.network());
        let mut free = candidates.filter(|address| !taken.contains(address) && stated.find(*address).is_none());
        for (site, member) in description.sites().iter().zip(members.iter_mut()) {
            if site.addresses.is_empty() && !member.addresses.iter().any(|address| prefix.contains(address)) {
                let problem = format!("{prefix} has no free address for this site");
                let fault = Fault::new(problem, "give it `addresses`, or the network another `address_pool`");
                member.addresses.push(free.next().ok_or_else(|| description.source.error(&site.table, fault))?);
            }
        }
    }
    Ok(())
}

pub fn revocation(records: &Records, site: SiteId, key: &SigningSecret) -> Vec<u8> {
    let revocation = KeySigned::by(key, Revocation { subject: records.subject(site), key: records.member(site).key });
    Change::Revocation { revocation: revocation.into() }.to_bytes()
}

pub fn rotation(records: &Records, site: SiteId, old: &RealmSecret, key: RealmId) -> Vec<u8> {
    let generation = records.member(site).generation.wrapping_add(1);
    let rotation = Signer::new(old).sign(Rotation { subject: records.subject(site), generation, key });
    Change::Rotation { rotation: rotation.into() }.to_bytes()
}
