//! Path vectors between realms, with signed adverts as their proofs.

use std::collections::BTreeMap;
use std::sync::Arc;

use waybill_wire::codec::Codec;
use waybill_wire::path::{MAX_HOPS, RealmId};
use waybill_wire::time::{Expiry, UnixTime};

use super::advert::Advert;
use super::directory::{Directory, MAX_REALMS};
use super::fair_tree::{FairTree, ROOT, room_after_eviction};
use super::false_routes::FalseRoutes;
use super::issuer::Issuer;
use super::message::UpdateItem;
use super::path_vector::{Announcement, PathVector, Preferences, Route};
use super::rejection::Rejection;
use super::search::PathPlan;
use crate::consent_policy::PathConstraints;
use crate::terms::{CrossingConsent, TransitTerms};

/// An advert of more steps would not fit a message.
const MAX_PATH_LEN: usize = MAX_HOPS - 1;
/// The limit on one neighbour's adverts. One counts once for each [`SIZE_UNIT`] that it has begun.
const MAX_PER_NEIGHBOR: usize = MAX_REALMS / 2;
const SIZE_UNIT: usize = 8 << 10;

impl Preferences<RealmId> for TransitTerms {
    fn class(&self, path: &[RealmId]) -> Option<u32> {
        let is_revoked = path.iter().any(|realm| self.revoked.realms.contains(realm));
        let relationship = self.neighbors.get(path.first()?).filter(|_| !is_revoked)?;
        self.policy.routes.class(path, relationship.class())
    }

    fn exports(&self, path: &[RealmId], to: RealmId) -> bool {
        let lies_instead = path.last().is_some_and(|destination| self.policy.routes.lies.contains_key(destination));
        !lies_instead && path.len() < MAX_PATH_LEN && crossing_consent(self, path, to) != CrossingConsent::Never
    }
}

/// This realm's consent to carry a neighbour's traffic along one of its routes.
fn crossing_consent(terms: &TransitTerms, path: &[RealmId], neighbor: RealmId) -> CrossingConsent {
    terms.crossing_consent(neighbor, path.first().copied().unwrap_or(terms.own), path)
}

/// The routes received from one neighbour, as in BGP's Adj-RIB-In (RFC 4271 §3.2).
#[derive(Default)]
struct AdjRibIn {
    /// By destination.
    routes: BTreeMap<RealmId, ReceivedRoute>,
    size: usize,
}

struct ReceivedRoute {
    path: Arc<[RealmId]>,
    expiry: Expiry,
    size: usize,
}

impl AdjRibIn {
    /// The destinations to give up. Each hop signs the next, so made-up realms share the path to whoever made them.
    fn surplus(&self) -> Vec<RealmId> {
        let (mut tree, mut hops) = (FairTree::new(), BTreeMap::new());
        let mut add = |route: &ReceivedRoute| {
            let end = route
                .path
                .iter()
                .fold(ROOT, |node, hop| *hops.entry((node, *hop)).or_insert_with(|| tree.add(node, 0)));
            tree.add(end, route.size)
        };
        let nodes: Vec<_> = self.routes.iter().map(|(destination, route)| (*destination, add(route))).collect();
        let is_kept = tree.keep(room_after_eviction(MAX_PER_NEIGHBOR));
        nodes.into_iter().filter(|(_, node)| !is_kept[*node]).map(|(destination, _)| destination).collect()
    }

    fn remove(&mut self, destination: RealmId) {
        self.size -= self.routes.remove(&destination).map_or(0, |route| route.size);
    }
}

pub struct Vectors {
    pub table: PathVector<RealmId, Arc<Advert>>,
    received: BTreeMap<RealmId, AdjRibIn>,
    false_routes: FalseRoutes,
}

impl Vectors {
    pub fn new(own: RealmId) -> Self {
        Self { table: PathVector::new(own), received: BTreeMap::new(), false_routes: FalseRoutes::default() }
    }

    /// Has every route selected and announced again, as after a change of policy.
    pub fn announce_again(&mut self) {
        self.table.announce_again();
        self.false_routes.announce_again();
    }

    pub fn count(&self) -> usize {
        self.received.values().map(|received| received.routes.len()).sum()
    }

    pub fn has(&self, from: RealmId, destination: RealmId) -> bool {
        self.received.get(&from).is_some_and(|received| received.routes.contains_key(&destination))
    }

    /// Whether the realms of this path, a neighbour first, have announced it.
    pub fn has_path(&self, terms: &TransitTerms, path: &[RealmId]) -> bool {
        path.last().is_some_and(|last| self.table.candidates(*last, terms).iter().any(|route| *route.path == *path))
    }

    pub fn disconnect(&mut self, neighbor: RealmId) {
        self.table.disconnect(neighbor);
        self.received.remove(&neighbor);
        self.false_routes.disconnect(neighbor);
    }

    /// Handles a neighbour's advert or withdrawal. A rejected advert also withdraws the previous route.
    pub fn handle_message(
        &mut self,
        from: RealmId,
        own: RealmId,
        destination: RealmId,
        advert: Option<Arc<Advert>>,
        directory: &mut Directory,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let received = self.received.entry(from).or_default();
        received.remove(destination);
        self.table.handle_message(from, destination, None);
        let Some(advert) = advert else { return Ok(()) };
        let size = advert.to_bytes().len().div_ceil(SIZE_UNIT);
        let (origin, path) = (&advert.origin, advert.check(from, own, &mut directory.verifier, now)?);
        if origin.signer() != destination {
            return Err(Rejection::Forged);
        }
        directory.learn(destination, &origin.profile, origin.validity, now);
        received
            .routes
            .insert(destination, ReceivedRoute { path: Arc::clone(&path), expiry: origin.validity.expiry, size });
        received.size += size;
        self.table.handle_message(from, destination, Some(Route { path, proof: advert }));
        for evicted in (received.size > MAX_PER_NEIGHBOR).then(|| received.surplus()).into_iter().flatten() {
            received.remove(evicted);
            self.table.handle_message(from, evicted, None);
            directory.rejections.add(Rejection::Full);
        }
        Ok(())
    }

    /// Removes expired routes, and returns whether there were any.
    pub fn expire(&mut self, now: UnixTime) -> bool {
        let before = self.count();
        for (&neighbor, AdjRibIn { routes, size }) in &mut self.received {
            routes.retain(|&destination, route| {
                let has_ended = route.expiry.0 < now.seconds();
                *size -= if has_ended { route.size } else { 0 };
                has_ended.then(|| self.table.handle_message(neighbor, destination, None)).is_none()
            });
        }
        self.count() != before
    }

    /// Selects routes, and returns signed updates for the neighbours in `direct`. Of two about one route, the later holds.
    pub fn poll_updates(&mut self, issuer: &Issuer, direct: &[RealmId]) -> Vec<(RealmId, UpdateItem)> {
        let sign = |Announcement { to, destination, route }: Announcement<_, Arc<Advert>>| {
            let advert = route.and_then(|route| {
                let passage = issuer.passage(crossing_consent(&issuer.terms, &route.path, to))?;
                Some(Arc::new(route.proof.extended(&issuer.signer, to, passage)))
            });
            (to, UpdateItem::Route { destination, advert })
        };
        let mut updates = self.false_routes.poll_withdrawals(issuer);
        // The nearest go first, since made-up realms lie beyond whoever made them.
        let mut announcements = self.table.decide(&*issuer.terms);
        announcements.sort_by_key(|it| it.route.as_ref().map(|route| route.path.len()));
        updates.extend(announcements.into_iter().filter(|it| direct.contains(&it.to)).map(sign));
        updates.extend(self.false_routes.poll_adverts(issuer, &self.table, direct));
        updates
    }

    /// The routes to a destination that meet the wishes, the best first.
    pub fn plans(&self, terms: &TransitTerms, destination: RealmId, constraints: &PathConstraints) -> Vec<PathPlan> {
        let plan = |route: &Route<_, Arc<Advert>>| PathPlan {
            hops: route.proof.steps.iter().rev().map(|step| (step.signer(), step.passage.clone())).collect(),
            expiry: route.proof.origin.validity.expiry,
        };
        let plans = self.table.candidates(destination, terms).into_iter().map(plan);
        plans
            .filter(|plan| constraints.are_met_by(&plan.realms(terms.own)))
            .map(|plan| plan.on_vnodes(constraints))
            .collect()
    }
}
