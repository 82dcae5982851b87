//! A copy of the kernel's routes, with those that a better one hides, kept up to date from its notices.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;
use waybill_linux::netlink::{InterfaceIndex, KernelHop, KernelRoute, Placement, RouteKind};
use waybill_wire::ip;

/// Twice a full table of the Internet.
pub const MAX_ROUTES: usize = 1 << 21;

struct Entry {
    metric: u32,
    kind: Arc<RouteKind>,
}

#[derive(Default)]
pub struct Rib {
    /// In the kernel's order of preference.
    routes: HashMap<IpNet, SmallVec<[Entry; 1]>>,
    /// The host's own addresses.
    pub local: BTreeSet<IpNet>,
    /// Those of routes that have gone stay, here and in `interfaces`, until the table is next read whole.
    kinds: HashSet<Arc<RouteKind>>,
    interfaces: HashSet<InterfaceIndex>,
    pub count: usize,
    /// How many routes have been left out, for the limit.
    pub surplus: usize,
}

impl Rib {
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.routes.keys().chain(&self.local).copied()
    }

    /// The routes to exactly this prefix, the best first.
    pub fn kinds_of(&self, prefix: IpNet) -> impl Iterator<Item = &RouteKind> {
        self.routes.get(&prefix).into_iter().flatten().map(|entry| &*entry.kind)
    }

    pub fn kinds_seen(&self) -> usize {
        self.kinds.len()
    }

    pub fn may_use(&self, interface: InterfaceIndex) -> bool {
        self.interfaces.contains(&interface)
    }

    fn shared(&mut self, kind: &RouteKind) -> Arc<RouteKind> {
        self.kinds.get(kind).cloned().unwrap_or_else(|| {
            self.interfaces.extend(kind.interfaces());
            let kind = Arc::new(kind.clone());
            self.kinds.insert(Arc::clone(&kind));
            kind
        })
    }

    /// A notice of what the table has already changes nothing, since a read of the table and the notices overlap.
    pub fn add(&mut self, &KernelRoute { prefix, metric, ref kind, .. }: &KernelRoute, placement: Placement) {
        if *kind == RouteKind::Local {
            return self.local.extend(ip::is_routable(prefix.addr()).then_some(prefix));
        }
        let kind = self.shared(kind);
        let entries = self.routes.entry(prefix).or_default();
        let equal_cost =
            entries.partition_point(|it| it.metric < metric)..entries.partition_point(|it| it.metric <= metric);
        // IPv6 joins routes of equal cost into one, and the notice then has all of its next hops.
        let is_part =
            |old: &RouteKind| prefix.addr().is_ipv6() && old.hops().iter().any(|hop| kind.hops().contains(hop));
        let replaced = equal_cost
            .clone()
            .find(|at| placement == Placement::Replace || entries[*at].kind == kind || is_part(&entries[*at].kind));
        match replaced {
            Some(at) => entries[at].kind = kind,
            None if self.count == MAX_ROUTES => self.surplus += 1,
            None => {
                let at = if placement == Placement::First { equal_cost.start } else { equal_cost.end };
                entries.insert(at, Entry { metric, kind });
                self.count += 1;
            }
        }
        if entries.is_empty() {
            self.routes.remove(&prefix);
        }
    }

    /// Returns `false` if it cannot tell which route is meant.
    pub fn remove(&mut self, &KernelRoute { prefix, metric, ref kind, .. }: &KernelRoute) -> bool {
        if *kind == RouteKind::Local {
            // Another interface may have the same address.
            return !self.local.remove(&prefix);
        }
        let Some(mut entries) = self.routes.remove(&prefix) else { return true };
        let find =
            |is_it: &dyn Fn(&RouteKind) -> bool| entries.iter().position(|it| it.metric == metric && is_it(&it.kind));
        let is_gone = |hop: &KernelHop| prefix.addr().is_ipv6() && kind.hops().contains(hop);
        let found = find(&|old| old == kind).or_else(|| find(&|old| old.hops().iter().any(is_gone)));
        let is_known = found.is_some() || find(&|_| true).is_none();
        if let Some(at) = found {
            match &*entries[at].kind {
                // IPv6 removes next hops one by one.
                RouteKind::Unicast { hops, mtu } if prefix.addr().is_ipv6() && !hops.iter().all(is_gone) => {
                    let hops = hops.iter().copied().filter(|hop| !is_gone(hop)).collect();
                    entries[at].kind = self.shared(&RouteKind::Unicast { hops, mtu: *mtu });
                }
                _ => {
                    entries.remove(at);
                    self.count -= 1;
                }
            }
        }
        self.routes.extend((!entries.is_empty()).then_some((prefix, entries)));
        is_known
    }
}
