//! Looks for a dispute wheel, first with every realm honest, and then with each in turn as the one attacker.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::once;

use super::network::{Network, Realm};
use super::policy::Policy;
use super::wheel::{self, Budget, Lie, Wheel};
pub use super::wheel::{OverBudget, Pivot};

#[derive(Debug, PartialEq, Eq)]
pub struct Dispute {
    pub destination: Realm,
    pub pivots: Vec<Pivot>,
    /// The path that one attacker must announce to each of these neighbours. Empty if the wheel needs no attacker.
    pub lies: BTreeMap<Realm, Vec<Realm>>,
}

/// Returns the first wheel found within `steps` steps. A step looks at one hop, link or realm.
pub fn find(
    network: &Network,
    policy: &Policy,
    destinations: &[Realm],
    steps: usize,
) -> Result<Option<Dispute>, OverBudget> {
    if policy.irregularity(network).is_none() {
        return Ok(None);
    }
    // Use separate budgets, so that a long search of honest paths cannot hide a wheel that a lie causes.
    let [honest_budget, attack_budget] = [steps - steps / 2, steps / 2].map(Budget);
    let search = |budget, attempt: fn(&mut Search) -> Finding| {
        let mut search = Search { network, policy, destination: Realm(0), budget };
        let finding = destinations.iter().find_map(|&destination| {
            search.destination = destination;
            attempt(&mut search).transpose()
        });
        finding.transpose()
    };
    match search(honest_budget, |search| search.with(&[])) {
        Ok(Some(dispute)) => Ok(Some(dispute)),
        honest => {
            search(attack_budget, |search| search.with_each_attacker())?.map_or(honest, |dispute| Ok(Some(dispute)))
        }
    }
}

type Finding = Result<Option<Dispute>, OverBudget>;

struct Search<'a> {
    network: &'a Network,
    policy: &'a Policy,
    destination: Realm,
    budget: Budget,
}

impl Search<'_> {
    fn with_each_attacker(&mut self) -> Finding {
        let network = self.network;
        for (attacker, claims) in self.claims() {
            self.budget.spend(claims.len() * network.links(attacker).len())?;
            let to_all = |path| network.links(attacker).iter().map(move |link| Lie { to: link.neighbor, path });
            let every_lie: Vec<_> = claims.iter().flat_map(|claim| to_all(&claim[..])).collect();
            let Some(dispute) = self.with(&every_lie)? else { continue };
            // Prefer the same lie to all neighbours, which is simpler to report.
            let plain = claims.iter().find_map(|claim| self.with(&Vec::from_iter(to_all(&claim[..]))).ok()?);
            return Ok(plain.or(Some(dispute)));
        }
        Ok(None)
    }

    /// What each realm might claim: a direct link to the destination, or any suffix of a ranked path that starts at it.
    fn claims(&self) -> BTreeMap<Realm, BTreeSet<Vec<Realm>>> {
        let attackers = self.network.realms().filter(|&realm| realm != self.destination);
        let mut claims: BTreeMap<_, _> = attackers
            .map(|attacker| (attacker, once(vec![attacker, self.destination]).collect::<BTreeSet<_>>()))
            .collect();
        if let Policy::Ranked(rankings) = self.policy {
            for path in rankings.values().flat_map(BTreeMap::keys) {
                for (index, attacker) in path.iter().enumerate() {
                    if let Some(claims) = claims.get_mut(attacker) {
                        claims.insert(path[index..].to_vec());
                    }
                }
            }
        }
        claims
    }

    /// A wheel that needs at most one of these lies for each neighbour, since a fixed route never changes.
    fn with(&mut self, lies: &[Lie]) -> Finding {
        let mut choices = vec![lies.to_vec()];
        while let Some(choice) = choices.pop() {
            let Some(Wheel { pivots, lies }) =
                wheel::find(self.network, self.policy, self.destination, &choice, &mut self.budget)?
            else {
                continue;
            };
            let Some(first) = lies.windows(2).find(|pair| pair[0].to == pair[1].to).map(|pair| pair[0]) else {
                let lies = lies.iter().map(|lie| (lie.to, lie.path.to_vec())).collect();
                return Ok(Some(Dispute { destination: self.destination, pivots, lies }));
            };
            choices.push(choice.iter().copied().filter(|&lie| lie != first).collect());
            choices.push(choice.into_iter().filter(|&lie| lie.to != first.to || lie == first).collect());
        }
        Ok(None)
    }
}
