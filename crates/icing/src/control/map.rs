//! The link-state database of sIRP (ICING §5): the consent certificates received, and where to flood each.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use hashbrown::HashMap;
use waybill_wire::codec::Codec;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::certificate::Cert;
use super::directory::{Directory, MAX_REALMS};
use super::fair_tree::{FairTree, ROOT, room_after_eviction};
use super::rejection::Rejection;
use crate::relationship::Relationship;
use crate::terms::{Style, TransitTerms};

/// The limit on realms whose certificates were first learned from one neighbour.
const MAX_PER_NEIGHBOR: usize = MAX_REALMS / 2;
/// The size limit for one certificate, and for all those in one request together.
pub const MAX_CERTIFICATES_LEN: usize = 32 << 10;

struct StoredCert {
    certificate: Cert,
    learned_from: RealmId,
    /// Whether to flood it to customers: it came from a provider or a mutual neighbour, or is a peer's own.
    floods_down: bool,
    /// The neighbours that have this version of the certificate.
    up_to_date: BTreeSet<RealmId>,
}

#[derive(Default)]
pub struct Map {
    entries: HashMap<RealmId, StoredCert>,
    learned_counts: BTreeMap<RealmId, usize>,
    needs_flooding: bool,
}

impl Map {
    pub fn get(&self, realm: RealmId) -> Option<&Cert> {
        self.entries.get(&realm).map(|entry| &entry.certificate)
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Cert> {
        self.entries.values().map(|entry| &entry.certificate)
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Stores a certificate from a neighbour, or from this realm. Returns whether it is new.
    pub fn handle_message(
        &mut self,
        from: RealmId,
        certificate: Cert,
        terms: &TransitTerms,
        directory: &mut Directory,
        now: UnixTime,
    ) -> Result<bool, Rejection> {
        let (realm, issued) = (certificate.signer(), certificate.validity.issued);
        let known = self.entries.get(&realm).map(|entry| &entry.certificate);
        let is_new = known.is_none_or(|known| known.validity.issued < issued);
        // Verify even an old certificate, since it is relayed to the realm's other forwarders.
        check(&certificate, directory, now)?;
        if is_new {
            directory.learn(realm, &certificate.profile, certificate.validity, now);
        }
        let entry = self.entries.entry(realm).or_insert_with(|| {
            *self.learned_counts.entry(from).or_default() += 1;
            StoredCert {
                certificate: certificate.clone(),
                learned_from: from,
                floods_down: false,
                up_to_date: BTreeSet::new(),
            }
        });
        if is_new {
            (entry.certificate, entry.up_to_date) = (certificate, BTreeSet::new());
        }
        if entry.certificate.validity.issued == issued {
            entry.up_to_date.insert(from);
        }
        entry.floods_down |= match terms.neighbors.get(&from) {
            Some(Relationship::Provider | Relationship::Mutual) => true,
            Some(Relationship::Peer) => from == realm,
            _ => false,
        };
        self.needs_flooding = true;
        if self.learned_counts.get(&from).is_some_and(|count| *count > MAX_PER_NEIGHBOR) {
            self.evict(Some(from), MAX_PER_NEIGHBOR, terms, directory);
        } else if self.count() > MAX_REALMS {
            self.evict(None, MAX_REALMS, terms, directory);
        }
        Ok(is_new)
    }

    /// Makes room among all certificates, or those that were learned from one neighbour.
    fn evict(&mut self, from: Option<RealmId>, limit: usize, terms: &TransitTerms, directory: &mut Directory) {
        let size = |realm: &RealmId| {
            usize::from(self.entries.get(realm).is_some_and(|it| from.is_none_or(|from| from == it.learned_from)))
        };
        // A realm hangs under the nearest one with which it has a link that both list, so neither decides that alone.
        let (mut tree, mut nodes) = (FairTree::new(), HashMap::new());
        let (linked, nearest) = (tree.add(ROOT, 0), [&terms.own].into_iter().chain(terms.neighbors.keys()));
        let mut queue: VecDeque<_> = nearest.map(|realm| (linked, *realm)).collect();
        while let Some((parent, realm)) = queue.pop_front() {
            if let Some(certificate) = self.get(realm).filter(|_| !nodes.contains_key(&realm)) {
                let node = tree.add(parent, size(&realm));
                nodes.insert(realm, node);
                let agrees = |other: &RealmId| self.get(*other).is_some_and(|it| it.link_to(realm).is_some());
                queue.extend(certificate.links.iter().map(|link| link.realm).filter(agrees).map(|other| (node, other)));
            }
        }
        // Any other goes by its branch of the hierarchy of names, and those that have proved nothing share one.
        let (unlinked, mut branches) = (tree.add(ROOT, 0), HashMap::new());
        for realm in self.entries.keys() {
            nodes.entry(*realm).or_insert_with(|| {
                let branch = directory.identity(*realm).map(|identity| identity.branch);
                let parent = *branches.entry(branch).or_insert_with(|| tree.add(unlinked, 0));
                tree.add(parent, size(realm))
            });
        }
        let is_kept = tree.keep(room_after_eviction(limit));
        for (_, gone) in self.entries.extract_if(|realm, _| !is_kept[nodes[realm]]) {
            self.learned_counts.entry(gone.learned_from).and_modify(|count| *count -= 1);
            directory.rejections.add(Rejection::Full);
        }
    }

    /// Floods everything again to a neighbour that has started a new session.
    pub fn resend_all(&mut self, neighbor: RealmId) {
        self.entries.values_mut().for_each(|entry| _ = entry.up_to_date.remove(&neighbor));
        self.needs_flooding = true;
    }

    /// The certificates that these neighbours should have and have not been sent.
    pub fn poll_flooding(
        &mut self,
        neighbors: &[RealmId],
        terms: &TransitTerms,
        directory: &Directory,
    ) -> Vec<(RealmId, Cert)> {
        if !std::mem::take(&mut self.needs_flooding) {
            return Vec::new();
        }
        // Every realm must be able to reach the roots of the hierarchy of names.
        let root_up_graph = self.with_providers(directory.trust.0.iter().map(|anchor| anchor.holder).collect());
        let mut sends = Vec::new();
        for (realm, entry) in &mut self.entries {
            let is_for_all = *realm == terms.own || terms.style == Style::Pathlets || root_up_graph.contains(realm);
            for &neighbor in neighbors {
                let has_transit = terms.neighbors.get(&neighbor).is_some_and(|it| it.has_transit());
                if (is_for_all || (entry.floods_down && has_transit))
                    && neighbor != *realm
                    && entry.up_to_date.insert(neighbor)
                {
                    sends.push((neighbor, entry.certificate.clone()));
                }
            }
        }
        // Made-up realms have no names, and so go last.
        sends.sort_by_cached_key(|(_, it)| (directory.identity(it.signer()).is_none(), it.signer()));
        sends
    }

    /// These realms and their providers, transitively, the nearest first.
    fn with_providers(&self, mut realms: Vec<RealmId>) -> Vec<RealmId> {
        let (mut seen, mut next): (BTreeSet<_>, _) = (realms.iter().copied().collect(), 0);
        while let Some(realm) = realms.get(next) {
            let providers = self.get(*realm).into_iter().flat_map(|it| it.neighbors(Relationship::Provider));
            realms.extend(providers.filter(|provider| seen.insert(*provider)));
            next += 1;
        }
        realms
    }

    /// A realm's certificate and those of its providers, transitively, as many as fit in a request.
    pub fn up_graph(&self, realm: RealmId) -> Vec<Cert> {
        let (realms, mut len) = (self.with_providers(vec![realm]), 0);
        let fits = |certificate: &&Cert| {
            len += certificate.to_bytes().len();
            len <= MAX_CERTIFICATES_LEN
        };
        realms.into_iter().filter_map(|realm| self.get(realm)).take_while(fits).cloned().collect()
    }

    /// Removes expired certificates, and returns whether there were any.
    pub fn expire(&mut self, now: UnixTime) -> bool {
        let before = self.count();
        for (_, gone) in self.entries.extract_if(|_, entry| entry.certificate.validity.expiry.has_passed(now)) {
            self.learned_counts.entry(gone.learned_from).and_modify(|count| *count -= 1);
        }
        self.count() != before
    }

    /// A lookup in this map and in `others`, verified certificates for one search. The latest issue wins.
    pub fn with<'a>(&'a self, others: &'a [Cert]) -> impl Fn(RealmId) -> Option<&'a Cert> {
        move |realm| {
            let given = others.iter().filter(|certificate| certificate.signer() == realm);
            given.chain(self.get(realm)).max_by_key(|certificate| certificate.validity.issued)
        }
    }
}

pub fn check(certificate: &Cert, directory: &mut Directory, now: UnixTime) -> Result<(), Rejection> {
    if certificate.to_bytes().len() > MAX_CERTIFICATES_LEN {
        return Err(Rejection::Oversized);
    }
    certificate.check(now)?;
    directory.verifier.check_cached(certificate)
}
