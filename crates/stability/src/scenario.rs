//! One routing problem.

use std::collections::BTreeMap;

use super::network::{Network, Realm};
use super::policy::Policy;

/// Each fixed-route attacker (the paper's §2.1), and what it always announces.
pub type Attackers = BTreeMap<Realm, Lies>;

/// Each path starts with the attacker. One that ends elsewhere than at the destination is a hijack.
#[derive(Clone, Debug, Default)]
pub struct Lies {
    /// The paths for particular neighbours.
    pub to_neighbor: BTreeMap<Realm, Vec<Realm>>,
    /// The path for the other neighbours. Without one, they are told nothing.
    pub to_others: Option<Vec<Realm>>,
}

impl Lies {
    pub fn to_all(path: Vec<Realm>) -> Self {
        Self { to_neighbor: BTreeMap::new(), to_others: Some(path) }
    }

    pub fn told_to(&self, neighbor: Realm) -> Option<&[Realm]> {
        self.to_neighbor.get(&neighbor).or(self.to_others.as_ref()).map(Vec::as_slice)
    }

    pub fn paths(&self) -> impl Iterator<Item = &Vec<Realm>> {
        self.to_neighbor.values().chain(&self.to_others)
    }
}

#[derive(Clone, Copy)]
pub struct Scenario<'a> {
    pub network: &'a Network,
    pub policy: &'a Policy,
    /// Must not be an attacker.
    pub destination: Realm,
    pub attackers: &'a Attackers,
}
