//! Computes the stable state directly, by the paper's Fix Shortest Routes (§3) or, if commercial, Fix Routes (§4).
//!
//! Realms are fixed class by class, and within a class by length. A route only gets worse as it is passed on, so no
//! later offer beats a fixed route, not even round a provider cycle. Each class reads each link once.

use hashbrown::HashSet;
use waybill_icing::relationship::Relationship;

use super::network::{Link, Realm};
use super::policy::{Irregularity, Policy};
use super::scenario::Scenario;

/// A path that is announced whatever others do: the destination's own, or one of an attacker's.
struct Claim {
    path: Vec<Realm>,
    /// The one neighbour that it is for. Otherwise it is for all that have no claim of their own.
    to: Option<Realm>,
}

/// The index of the destination's claim.
const TRUE_CLAIM: usize = 0;

#[derive(Clone, Copy)]
struct Choice {
    next: Realm,
    /// What `next` is to the realm that chose it.
    relationship: Relationship,
    /// The index of the claim in which the route ends.
    claim: usize,
    length: usize,
}

#[derive(Clone, Copy)]
enum Announcer {
    Claim(usize),
    Realm(Realm),
}

pub struct Solution {
    destination: Realm,
    claims: Vec<Claim>,
    /// The destination and the attackers have none.
    choices: Vec<Option<Choice>>,
    by_length: Vec<Vec<Announcer>>,
}

pub fn solve(scenario: Scenario<'_>) -> Result<Solution, Irregularity> {
    let Scenario { network, policy, destination, attackers } = scenario;
    if let Some(irregularity) = policy.irregularity(network) {
        return Err(irregularity);
    }
    let is_commercial = matches!(policy, Policy::Commercial);
    let mut solution = Solution::unfixed(scenario);
    // The honest part of a route has only fixed realms, so it can loop only through a claim.
    let claims = solution.claims.iter().enumerate();
    let named: HashSet<_> = claims.flat_map(|(index, claim)| claim.path.iter().map(move |&it| (index, it))).collect();
    let mut chooses = vec![true; network.size()];
    attackers.keys().chain([&destination]).for_each(|realm| chooses[realm.index()] = false);
    let last_class = if is_commercial { Relationship::Provider.class() } else { 0 };
    for class in 0..=last_class {
        let mut length = 1;
        while length < solution.by_length.len() {
            for index in 0..solution.by_length[length].len() {
                let Some(Announcement { from, learned_from, claim, links }) =
                    solution.announcement(scenario, solution.by_length[length][index])
                else {
                    continue;
                };
                let singled_out = attackers.get(&from).filter(|_| solution.claims[claim].to.is_none());
                for &Link { neighbor, relationship } in links {
                    let to = if is_commercial { relationship } else { Relationship::Mutual };
                    let offer = Choice { next: from, relationship: to.reversed(), claim, length: length + 1 };
                    if offer.relationship.class() == class
                        && !learned_from.is_valley(to)
                        && chooses[neighbor.index()]
                        && !singled_out.is_some_and(|lies| lies.to_neighbor.contains_key(&neighbor))
                        && (claim == TRUE_CLAIM || !named.contains(&(claim, neighbor)))
                    {
                        solution.offer(neighbor, offer);
                    }
                }
            }
            length += 1;
        }
    }
    Ok(solution)
}

/// A route that a realm holds, and the links over which it may be passed on.
struct Announcement<'a> {
    from: Realm,
    learned_from: Relationship,
    claim: usize,
    links: &'a [Link],
}

impl Solution {
    fn unfixed(Scenario { network, destination, attackers, .. }: Scenario) -> Self {
        let mut claims = vec![Claim { path: vec![destination], to: None }];
        for lies in attackers.values() {
            claims.extend(lies.to_neighbor.iter().map(|(&to, path)| Claim { path: path.clone(), to: Some(to) }));
            claims.extend(lies.to_others.clone().map(|path| Claim { path, to: None }));
        }
        let mut solution = Self { destination, claims, choices: vec![None; network.size()], by_length: Vec::new() };
        for index in 0..solution.claims.len() {
            solution.add(Announcer::Claim(index), solution.claims[index].path.len());
        }
        solution
    }

    fn announcement<'a>(
        &self,
        Scenario { network, .. }: Scenario<'a>,
        announcer: Announcer,
    ) -> Option<Announcement<'a>> {
        match announcer {
            Announcer::Realm(from) => {
                let Choice { relationship, claim, .. } = self.choices[from.index()]?;
                Some(Announcement { from, learned_from: relationship, claim, links: network.links(from) })
            }
            Announcer::Claim(claim) => {
                let Claim { path, to } = &self.claims[claim];
                let (from, mut links) = (path[0], network.links(path[0]));
                if let Some(to) = to {
                    links = std::slice::from_ref(&links[links.binary_search_by_key(to, |link| link.neighbor).ok()?]);
                }
                // A claim goes to everyone, as a customer's route would.
                Some(Announcement { from, learned_from: Relationship::Customer, claim, links })
            }
        }
    }

    fn add(&mut self, announcer: Announcer, length: usize) {
        self.by_length.resize_with(self.by_length.len().max(length + 1), Vec::new);
        self.by_length[length].push(announcer);
    }

    /// Offers come in the order of class and length, so a later one can only win a tie.
    fn offer(&mut self, realm: Realm, offer: Choice) {
        let rank = |choice: &Choice| (choice.relationship.class(), choice.length, choice.next);
        let held = &mut self.choices[realm.index()];
        if held.is_none_or(|held| rank(&offer) < rank(&held)) && held.replace(offer).is_none() {
            self.add(Announcer::Realm(realm), offer.length);
        }
    }

    /// The route that a realm has selected, with that realm first. An attacker has none.
    pub fn route(&self, realm: Realm) -> Option<Vec<Realm>> {
        let Some(Choice { claim, length, .. }) = self.choices[realm.index()] else {
            return (realm == self.destination).then(|| vec![realm]);
        };
        let (claimed, mut route) = (&self.claims[claim].path, Vec::with_capacity(length));
        let hops = std::iter::successors(Some(realm), |hop| Some(self.choices[hop.index()]?.next));
        route.extend(hops.take(length - claimed.len()));
        route.extend(claimed);
        Some(route)
    }

    /// The sum of `weight` over every hop of every route. It takes linear time, though the hops may be far more.
    pub fn total_weight(&self, weight: impl Fn(Realm) -> u64) -> u64 {
        let of_claims: Vec<u64> = self.claims.iter().map(|it| it.path.iter().map(|&hop| weight(hop)).sum()).collect();
        let mut of_routes = vec![0; self.choices.len()];
        for announcer in self.by_length.iter().flatten() {
            if let Announcer::Realm(realm) = *announcer
                && let Some(Choice { next, claim, .. }) = self.choices[realm.index()]
            {
                let onward =
                    if next == self.claims[claim].path[0] { of_claims[claim] } else { of_routes[next.index()] };
                of_routes[realm.index()] = weight(realm) + onward;
            }
        }
        of_routes.into_iter().fold(of_claims[TRUE_CLAIM], u64::saturating_add)
    }

    pub fn has_route(&self, realm: Realm) -> bool {
        realm == self.destination || self.choices[realm.index()].is_some()
    }

    /// Whether an honest realm's traffic goes to an attacker.
    pub fn is_misled(&self, realm: Realm) -> bool {
        self.choices[realm.index()].is_some_and(|choice| choice.claim != TRUE_CLAIM)
    }
}
