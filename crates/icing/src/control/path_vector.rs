//! One node's part in a path-vector protocol such as BGP.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A route to a destination, as a neighbour announced it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route<Id, Proof> {
    /// The neighbour first, and last the node that claims the destination. It is empty in a node's route to itself.
    pub path: Arc<[Id]>,
    /// Whatever vouches for the path. A route is announced again when this changes.
    pub proof: Proof,
}

/// A node's routing policy. Each path is that of a [`Route`], which leaves the node itself out.
pub trait Preferences<Id> {
    /// The lowest class wins, then the shortest path, then the lowest neighbour. `None` refuses the path.
    fn class(&self, path: &[Id]) -> Option<u32>;

    fn exports(&self, path: &[Id], to: Id) -> bool;
}

/// An update for one neighbour about one destination. A `route` of `None` is a withdrawal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement<Id, Proof> {
    pub to: Id,
    pub destination: Id,
    /// The route as this node holds it. The caller prepends this node before sending it.
    pub route: Option<Route<Id, Proof>>,
}

struct Destination<Id, Proof> {
    /// The route received from each neighbour.
    rib_in: BTreeMap<Id, Route<Id, Proof>>,
    chosen: Option<Route<Id, Proof>>,
    /// The neighbours to which `chosen` has been announced.
    announced_to: BTreeSet<Id>,
    /// Whether to announce `chosen` even if it stays the same.
    must_repeat: bool,
}

impl<Id, Proof> Default for Destination<Id, Proof> {
    fn default() -> Self {
        Self { rib_in: BTreeMap::new(), chosen: None, announced_to: BTreeSet::new(), must_repeat: false }
    }
}

pub struct PathVector<Id, Proof> {
    /// How often the path chosen to another node has appeared, changed or gone. A new proof alone does not count.
    pub route_changes: u64,
    own: Id,
    origin: Option<Route<Id, Proof>>,
    neighbors: BTreeSet<Id>,
    destinations: BTreeMap<Id, Destination<Id, Proof>>,
    dirty: BTreeSet<Id>,
}

impl<Id: Copy + Ord, Proof: Clone + PartialEq> PathVector<Id, Proof> {
    pub fn new(own: Id) -> Self {
        let (neighbors, dirty) = Default::default();
        Self { route_changes: 0, own, origin: None, neighbors, destinations: BTreeMap::new(), dirty }
    }

    /// Makes this node a destination.
    pub fn originate(&mut self, proof: Proof) {
        self.origin = Some(Route { path: Arc::new([]), proof });
        self.destinations.entry(self.own).or_default();
        self.dirty.insert(self.own);
    }

    pub fn connect(&mut self, neighbor: Id) {
        if self.neighbors.insert(neighbor) {
            self.reselect_all();
        }
    }

    /// Forgets the routes received from a neighbour and announced to it.
    pub fn disconnect(&mut self, neighbor: Id) {
        self.neighbors.remove(&neighbor);
        for (&id, destination) in &mut self.destinations {
            destination.announced_to.remove(&neighbor);
            if destination.rib_in.remove(&neighbor).is_some() {
                self.dirty.insert(id);
            }
        }
    }

    /// Makes the next [`Self::decide`] select every route again, as after a change of policy.
    pub fn reselect_all(&mut self) {
        self.dirty.extend(self.destinations.keys());
    }

    /// Like [`Self::reselect_all`], and announces every route even if it is unchanged.
    pub fn announce_again(&mut self) {
        self.destinations.values_mut().for_each(|destination| destination.must_repeat = true);
        self.reselect_all();
    }

    /// Replaces a neighbour's route to a destination. A route that loops, or does not start at that neighbour, counts as
    /// a withdrawal. The caller checks that the route's last node may claim the destination.
    pub fn handle_message(&mut self, from: Id, destination: Id, route: Option<Route<Id, Proof>>) {
        if destination == self.own || !self.neighbors.contains(&from) {
            return;
        }
        match route.filter(|route| route.path.first() == Some(&from) && !route.path.contains(&self.own)) {
            Some(route) => drop(self.destinations.entry(destination).or_default().rib_in.insert(from, route)),
            None => drop(self.destinations.get_mut(&destination).map(|known| known.rib_in.remove(&from))),
        }
        self.dirty.insert(destination);
    }

    /// Selects a route to each destination that has changed. This is an activation in Lychev et al. §2.1.
    pub fn decide(&mut self, preferences: &impl Preferences<Id>) -> Vec<Announcement<Id, Proof>> {
        let mut announcements = Vec::new();
        for id in std::mem::take(&mut self.dirty) {
            let Some(destination) = self.destinations.get_mut(&id) else { continue };
            let best = match id == self.own {
                true => self.origin.as_ref(),
                false => ranked(&destination.rib_in, preferences).min_by_key(|(rank, _)| *rank).map(|(_, route)| route),
            };
            let [old_path, new_path] = [destination.chosen.as_ref(), best].map(|route| route.map(|it| &it.path));
            self.route_changes += u64::from(id != self.own && old_path != new_path);
            let changed = std::mem::take(&mut destination.must_repeat) || best != destination.chosen.as_ref();
            if changed {
                destination.chosen = best.cloned();
            }
            for &to in &self.neighbors {
                let chosen = destination.chosen.as_ref();
                let route = chosen.filter(|route| !route.path.contains(&to) && preferences.exports(&route.path, to));
                let must_announce = match route {
                    Some(_) => destination.announced_to.insert(to) || changed,
                    None => destination.announced_to.remove(&to),
                };
                if must_announce {
                    announcements.push(Announcement { to, destination: id, route: route.cloned() });
                }
            }
            if destination.chosen.is_none() && destination.rib_in.is_empty() {
                self.destinations.remove(&id);
            }
        }
        announcements
    }

    pub fn chosen(&self, destination: Id) -> Option<&Route<Id, Proof>> {
        self.destinations.get(&destination)?.chosen.as_ref()
    }

    /// Every acceptable route to a destination, the best first.
    pub fn candidates(&self, destination: Id, preferences: &impl Preferences<Id>) -> Vec<&Route<Id, Proof>> {
        let Some(destination) = self.destinations.get(&destination) else { return Vec::new() };
        let mut routes: Vec<_> = ranked(&destination.rib_in, preferences).collect();
        routes.sort_by_key(|(rank, _)| *rank);
        routes.into_iter().map(|(_, route)| route).collect()
    }

    /// The routes to one destination that are held, even those that the policy refuses.
    pub fn received_for(&self, destination: Id) -> impl Iterator<Item = &Route<Id, Proof>> {
        self.destinations.get(&destination).into_iter().flat_map(|destination| destination.rib_in.values())
    }

    /// Every route that is held, chosen or not.
    pub fn received(&self) -> impl Iterator<Item = &Route<Id, Proof>> {
        self.destinations.values().flat_map(|destination| destination.rib_in.values())
    }
}

fn ranked<'a, Id: Copy, Proof>(
    rib_in: &'a BTreeMap<Id, Route<Id, Proof>>,
    preferences: &impl Preferences<Id>,
) -> impl Iterator<Item = ((u32, usize, Id), &'a Route<Id, Proof>)> {
    rib_in.iter().filter_map(|(&from, route)| Some(((preferences.class(&route.path)?, route.path.len(), from), route)))
}
