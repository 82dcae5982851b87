//! Announces the false routes of a lab's policy.
//!
//! A false advert has the destination's true origin, and made-up steps. A step is valid only if the liar has stolen the
//! key of the realm that it names, so the routers that receive it check it as they do any other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use waybill_wire::path::RealmId;

use super::advert::Advert;
use super::certificate::ConsentMethod;
use super::envelope::Signer;
use super::issuer::Issuer;
use super::message::UpdateItem;
use super::path_vector::PathVector;
use crate::route_policy::Lie;
use crate::vnodes;

#[derive(Default)]
pub struct FalseRoutes {
    /// The latest true advert of each destination. It is kept, since neighbours that believe the lie withdraw theirs.
    true_adverts: BTreeMap<RealmId, Arc<Advert>>,
    /// Each is a neighbour, and a destination about which it has been told a lie.
    told: BTreeSet<(RealmId, RealmId)>,
    is_outdated: bool,
}

impl FalseRoutes {
    pub fn disconnect(&mut self, neighbor: RealmId) {
        self.told.retain(|(to, _)| *to != neighbor);
    }

    /// Has every lie withdrawn, and those that the policy still has told again.
    pub fn announce_again(&mut self) {
        self.is_outdated = true;
    }

    /// Send these before any other route, which may replace them.
    pub fn poll_withdrawals(&mut self, issuer: &Issuer) -> Vec<(RealmId, UpdateItem)> {
        if !std::mem::take(&mut self.is_outdated) {
            return Vec::new();
        }
        self.true_adverts.retain(|destination, _| issuer.terms.policy.routes.lies.contains_key(destination));
        let withdrawal = |(to, destination)| (to, UpdateItem::Route { destination, advert: None });
        std::mem::take(&mut self.told).into_iter().map(withdrawal).collect()
    }

    pub fn poll_adverts(
        &mut self,
        issuer: &Issuer,
        table: &PathVector<RealmId, Arc<Advert>>,
        neighbors: &[RealmId],
    ) -> Vec<(RealmId, UpdateItem)> {
        let (policy, mut updates) = (&issuer.terms.policy.routes, Vec::new());
        for &destination in policy.lies.keys() {
            let issued = |advert: &Arc<Advert>| advert.origin.validity.issued;
            let latest = table.received_for(destination).map(|route| &route.proof).max_by_key(|advert| issued(advert));
            if let Some(latest) = latest.filter(|it| self.true_adverts.get(&destination).map(issued) < Some(issued(it)))
            {
                self.true_adverts.insert(destination, Arc::clone(latest));
                self.told.retain(|(_, about)| *about != destination);
            }
            let Some(true_advert) = self.true_adverts.get(&destination) else { continue };
            for &to in neighbors {
                // A neighbour would refuse a path that has itself on it.
                let lie = policy.lie_to(to, destination).filter(|lie| !lie.path.contains(&to));
                if let Some(lie) = lie.filter(|_| self.told.insert((to, destination))) {
                    let advert = Some(Arc::new(forge(issuer, lie, true_advert, to)));
                    updates.push((to, UpdateItem::Route { destination, advert }));
                }
            }
        }
        updates
    }
}

/// Every step says to ask for consent, since the liar has no vnode keys but its own.
fn forge(issuer: &Issuer, lie: &Lie, true_advert: &Advert, to: RealmId) -> Advert {
    let mut advert = Advert { origin: Arc::clone(&true_advert.origin), steps: Vec::new() };
    let next_realms = lie.path.iter().rev().skip(1).copied().chain([issuer.own()]);
    for (&realm, next) in lie.path.iter().rev().zip(next_realms) {
        let stolen = lie.stolen_keys.iter().find(|key| key.0.id() == realm).map(|key| Signer::new(&key.0));
        let passage = ConsentMethod::Ask { vnode: vnodes::GRANTED.first() };
        advert = advert.extended(stolen.as_ref().unwrap_or(&issuer.signer), next, passage);
    }
    advert.extended(&issuer.signer, to, ConsentMethod::Ask { vnode: issuer.granted_vnode() })
}
