//! The rounds within which routing must converge, where the paper's Theorem 3.1 or 4.1 applies.

use std::collections::BTreeSet;

use waybill_icing::relationship::Relationship;

use super::hierarchy::Hierarchy;
use super::network::{Network, Realm};
use super::policy::Policy;
use super::scenario::{Attackers, Lies};

pub fn rounds(network: &Network, policy: &Policy, attackers: &Attackers) -> Option<usize> {
    let links = network.realms().flat_map(|realm| network.links(realm));
    let mutual_pairs = links.filter(|link| link.relationship == Relationship::Mutual).count() / 2;
    // Theorem 3.1 assumes that no route is longer than the network is large, but a padded lie can be.
    let padding = |lie: &Vec<Realm>| {
        lie.len() - BTreeSet::from_iter(lie.iter().copied()).range(..Realm::at(network.size())).count()
    };
    let longest_route = network.size() + attackers.values().flat_map(Lies::paths).map(padding).max().unwrap_or(0);
    match policy {
        Policy::Commercial if mutual_pairs == 0 => Hierarchy::of(network).depth().map(|depth| 2 * depth + 1),
        Policy::Commercial => (mutual_pairs == network.pairs()).then_some(longest_route),
        Policy::Shortest | Policy::Ranked(_) => policy.irregularity(network).is_none().then_some(longest_route),
    }
}
