//! How a path-vector realm ranks its routes, and which false routes it announces in a lab.
//!
//! Each path starts at the next realm, and ends at the destination.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use waybill_crypto::realm::RealmSecret;
use waybill_wire::path::RealmId;

/// Both maps are keyed by destination.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RoutePolicy {
    pub rankings: BTreeMap<RealmId, Ranking>,
    /// The realm announces no true route to these destinations.
    pub lies: BTreeMap<RealmId, Vec<Lie>>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Ranking {
    /// The best first.
    pub paths: Vec<Vec<RealmId>>,
    /// Whether other paths are refused. Otherwise they rank below these.
    pub is_exclusive: bool,
}

/// A fixed-route attack, as in Lychev et al. §2.1.
#[derive(Debug, PartialEq, Eq)]
pub struct Lie {
    pub path: Vec<RealmId>,
    /// The neighbours that are told. An empty set means all that no other lie names.
    pub to: BTreeSet<RealmId>,
    /// The keys with which the liar signs for realms on the path.
    pub stolen_keys: Vec<StolenKey>,
}

pub struct StolenKey(pub RealmSecret);

impl PartialEq for StolenKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.id() == other.0.id()
    }
}

impl Eq for StolenKey {}

impl fmt::Debug for StolenKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the key of {}", self.0.id())
    }
}

impl RoutePolicy {
    pub fn is_empty(&self) -> bool {
        self.rankings.is_empty() && self.lies.is_empty()
    }

    /// The class of a path, where the lowest wins, from the class that it would have unranked. `None` refuses it.
    pub fn class(&self, path: &[RealmId], unranked: u32) -> Option<u32> {
        let Some(Ranking { paths, is_exclusive }) = self.rankings.get(path.last()?) else { return Some(unranked) };
        let rank = paths.iter().position(|listed| listed == path).map(|rank| rank as u32);
        rank.or((!is_exclusive).then_some(paths.len() as u32 + unranked))
    }

    /// What a neighbour is told about a destination, if that is a lie.
    pub fn lie_to(&self, neighbor: RealmId, destination: RealmId) -> Option<&Lie> {
        let lies = self.lies.get(&destination)?;
        lies.iter().find(|lie| lie.to.contains(&neighbor)).or_else(|| lies.iter().find(|lie| lie.to.is_empty()))
    }
}
