//! What one site must do under a series of plans: its routes, and the traffic that it takes or carries.
//!
//! The last plan decides who may talk to whom. The earlier ones keep their paths and keys in use for a moment, since the
//! sites do not all learn of a change at once.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ipnet::IpNet;
use waybill_wire::address::covers;
use waybill_wire::path::RealmId;

use crate::description::{MAX_PATHS_BETWEEN_TWO, SiteId};
use crate::plan::addresses::is_internet;
use crate::plan::{Hop, Path, Plan, Role, Scope, scopes};

/// The paths to some prefixes. Each starts at this site.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Paths {
    pub sent: Vec<Path>,
    /// Replies, and the far end's own packets, may come by the reverse of these.
    pub accepted: BTreeSet<Path>,
}

impl Paths {
    /// While a route moves, the other plans' paths are its last backups. So their keys and firewalls are ready in time.
    pub fn in_order(&self) -> impl Iterator<Item = &Path> {
        self.sent
            .iter()
            .chain(self.accepted.iter().filter(|path| !self.sent.contains(path)))
            .take(MAX_PATHS_BETWEEN_TWO)
    }
}

/// The neighbours from and to which one sender's packets pass. `None` is this site's gateway.
#[derive(Default)]
pub struct Crossing {
    pub from: BTreeSet<SiteId>,
    pub to: BTreeSet<Option<SiteId>>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct SiteKey {
    pub realm: RealmId,
    pub generation: u32,
}

/// Its sites are those of the last plan.
pub struct Duties<'a> {
    plans: &'a [Plan<'a>],
    /// The place of the plan whose paths and keys this site sends by.
    sending: usize,
    /// For each plan, its sites by their numbers.
    numbered: Vec<HashMap<u32, SiteId>>,
    pub plan: &'a Plan<'a>,
    pub own: SiteId,
    /// By source prefix, for all that have the same paths. Without paths, the prefixes are refused.
    pub routes: BTreeMap<(Option<IpNet>, Paths), Vec<IpNet>>,
    /// By sender, and this site's role.
    pub crossings: BTreeMap<(SiteId, Role), Crossing>,
    /// The ends of the paths that end here, or are inspected here.
    pub inspected: BTreeSet<SiteId>,
}

impl<'a> Duties<'a> {
    /// `plans` has the oldest first.
    pub fn of(plans: &'a [Plan<'a>], sending: usize, site: &str) -> Option<Self> {
        let plan = plans.last()?;
        let (own, numbers) = (plan.description.named(site)?, |plan: &Plan<'_>| {
            plan.members.iter().map(|member| member.number).zip(plan.description.ids()).collect()
        });
        let (numbered, routes, crossings) = (plans.iter().map(numbers).collect(), BTreeMap::new(), BTreeMap::new());
        let mut duties = Self { plans, sending, numbered, plan, own, routes, crossings, inspected: [own].into() };
        let mut routed = plan.addresses.of(own).iter().copied().collect();
        plan.partners(own).into_iter().for_each(|partner| duties.add_routes(partner, &mut routed));
        duties.add_refusals(&routed);
        (0..plans.len()).for_each(|at| duties.add_transit(at));
        Some(duties)
    }

    /// The same site in another plan, unless it has been revoked in between.
    fn translate(&self, site: SiteId, [from, to]: [usize; 2]) -> Option<SiteId> {
        let member = &self.plans[from].members[site.0];
        self.numbered[to].get(&member.number).copied().filter(|site| self.plans[to].members[site.0].term == member.term)
    }

    const fn last(&self) -> usize {
        self.plans.len() - 1
    }

    fn ends_in(&self, ends: [SiteId; 2], at: usize) -> Option<[SiteId; 2]> {
        let [one, other] = ends.map(|end| self.translate(end, [self.last(), at]));
        Some([one?, other?])
    }

    /// `ends` are sites of the plan at `at`, and the paths have those of the last.
    fn paths(&self, at: usize, ends: [SiteId; 2], scope: Scope) -> impl Iterator<Item = Path> {
        let hop = move |hop: Hop| Some(Hop { site: self.translate(hop.site, [at, self.last()])?, ..hop });
        self.plans[at].paths(ends, scope).into_iter().filter_map(move |path| path.into_iter().map(hop).collect())
    }

    /// The keys under which a site is known, with the one that packets are sent under first. Two are known in a rotation.
    pub fn keys(&self, site: SiteId) -> Vec<SiteKey> {
        let key_in = |at: usize| {
            let member = &self.plans[at].members[self.translate(site, [self.last(), at])?.0];
            Some(SiteKey { realm: member.key?, generation: member.generation })
        };
        let Some(latest) = key_in(self.last()) else { return Vec::new() };
        let is_former = |key: &SiteKey| {
            key.generation.wrapping_add(1) == latest.generation
                && self.plan.members.iter().all(|it| it.key != Some(key.realm))
        };
        match (0..self.last()).filter_map(key_in).find(is_former) {
            Some(former) if key_in(self.sending) == Some(former) => vec![former, latest],
            former => [latest].into_iter().chain(former).collect(),
        }
    }

    fn paths_to(&self, partner: SiteId, scope: Scope) -> Option<Paths> {
        let ends = [self.own, partner];
        self.plan.entries(ends, scope).first()?;
        let of_plan = |at| self.ends_in(ends, at).into_iter().flat_map(|ends| self.paths(at, ends, scope)).collect();
        let all: Vec<Vec<_>> = (0..self.plans.len()).map(of_plan).collect();
        let sent = all[self.sending..].iter().find(|paths| !paths.is_empty()).cloned().unwrap_or_default();
        let accepted = if sent.is_empty() { BTreeSet::new() } else { all.into_iter().flatten().collect() };
        Some(Paths { sent, accepted })
    }

    fn add_routes(&mut self, partner: SiteId, routed: &mut BTreeSet<IpNet>) {
        let (addresses, ends) = (&self.plan.addresses, [self.own, partner]);
        let mut named = [BTreeSet::new(), addresses.of(partner).iter().copied().collect()];
        for (at, plan_ends) in (0..self.plans.len()).filter_map(|at| Some((at, self.ends_in(ends, at)?))) {
            for ((all, prefixes), end) in named.iter_mut().zip(self.plans[at].named_prefixes(plan_ends)).zip(ends) {
                all.extend(prefixes.into_iter().filter(|prefix| addresses.owner(*prefix) == Some(end)));
            }
        }
        for &to in &named[1] {
            let general = self.paths_to(partner, [None, Some(to)]);
            let sources = named[0].iter().filter(|from| from.addr().is_ipv4() == to.addr().is_ipv4());
            let mut by_source: Vec<_> = sources
                .filter_map(|from| Some((Some(*from), self.paths_to(partner, [Some(*from), Some(to)])?)))
                .collect();
            // The Internet stays as it is for a site that may not use the exit.
            if general.is_none() && by_source.is_empty() && is_internet(to) || !routed.insert(to) {
                continue;
            } else if by_source.iter().all(|(_, paths)| Some(paths) == general.as_ref()) {
                by_source.clear();
            }
            for (from, paths) in by_source.into_iter().chain([(None, general.unwrap_or_default())]) {
                for path in &paths.accepted {
                    self.add_crossing((partner, Role::End), path[1].site, None);
                    self.inspected.insert(partner);
                }
                self.routes.entry((from, paths)).or_default().push(to);
            }
        }
    }

    /// What has no route must not leave by the default one, so all the network's other prefixes are refused.
    fn add_refusals(&mut self, routed: &BTreeSet<IpNet>) {
        let (description, addresses) = (self.plan.description, &self.plan.addresses);
        let is_pool_used = self.plan.members.iter().any(|member| !member.addresses.is_empty());
        let pool = if is_pool_used { &description.address_pool[..] } else { &[] };
        let others = description.ids().filter(|site| *site != self.own);
        let prefixes = others.flat_map(|site| addresses.of(site).iter().chain(&description[site].announces));
        // The pool's own refusal does for what lies in it, unless a narrower route is in between.
        let in_pool = |prefix: &IpNet| covers(pool, *prefix);
        let between: Vec<_> =
            routed.iter().copied().filter(|it| in_pool(it) && it.prefix_len() < it.max_prefix_len()).collect();
        let outside = prefixes.filter(|prefix| {
            !in_pool(prefix) || covers(&between, **prefix) || pool.iter().any(|it| routed.contains(it))
        });
        let refused: BTreeSet<_> =
            outside.chain(pool).filter(|it| !routed.contains(it) && !is_internet(**it)).collect();
        if !refused.is_empty() {
            self.routes.entry((None, Paths::default())).or_default().extend(refused);
        }
    }

    fn add_transit(&mut self, at: usize) {
        let plan = &self.plans[at];
        if !self.translate(self.own, [self.last(), at]).is_some_and(|own| plan.may_cross(own)) {
            return;
        }
        for ends in plan.pairs() {
            let named = plan.named_prefixes(ends);
            let paths: BTreeSet<_> = scopes(&named).flat_map(|scope| self.paths(at, ends, scope)).collect();
            for (path, hops) in paths.iter().flat_map(|path| path.windows(3).map(move |hops| (path, hops))) {
                let ([first, last], [before, own, after]) =
                    ([path[0].site, path[path.len() - 1].site], [hops[0], hops[1], hops[2]]);
                if own.site == self.own {
                    self.add_crossing((first, own.role), before.site, Some(after.site));
                    self.add_crossing((last, own.role), after.site, Some(before.site));
                    self.inspected.extend([first, last].into_iter().filter(|_| own.role == Role::Inspector));
                }
            }
        }
    }

    fn add_crossing(&mut self, key: (SiteId, Role), from: SiteId, to: Option<SiteId>) {
        let crossing = self.crossings.entry(key).or_default();
        crossing.from.insert(from);
        crossing.to.insert(to);
    }

    pub fn neighbors(&self) -> BTreeSet<SiteId> {
        self.crossings
            .values()
            .flat_map(|crossing| crossing.from.iter().chain(crossing.to.iter().flatten()))
            .copied()
            .collect()
    }
}
