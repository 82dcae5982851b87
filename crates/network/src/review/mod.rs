//! What a new description would change, and whether it would cut a site off.

mod limits;
mod services;
mod sites;

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::Serialize;
use waybill_settings::error::FileError;

use self::services::ServiceChanges;
use crate::description::{Description, SiteId};
use crate::plan::addresses::Announcements;
use crate::plan::{Plan, Role, Scope, scopes};
use crate::records::Records;
use crate::records::manifest::Member;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Loses,
    Gains,
    /// It stays allowed, through other sites.
    Keeps,
}

#[derive(Debug, Serialize)]
pub struct Difference {
    pub effect: Effect,
    /// Each is a site's name, and perhaps one of its prefixes.
    pub from: Vec<String>,
    pub to: String,
    pub services: Vec<String>,
    /// For each path, the sites that inspect it.
    pub via: Vec<Vec<String>>,
}

#[derive(Default, Serialize)]
pub struct Review {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    /// What differs in the sites that stay, and in the network's name.
    pub changes: Vec<String>,
    pub access: Vec<Difference>,
    /// What is probably a mistake, each with its mend.
    pub cut_off: Vec<String>,
    pub warnings: Vec<String>,
}

/// Fails if some site could not do what the description asks of it.
pub fn check(description: &Description, members: &[Member]) -> Result<(), FileError> {
    limits::check(&Plan::new(description, members.into(), &Announcements::new()).as_if_all_joined())
}

/// What one site may open to another, in one scope.
#[derive(Clone, Default, PartialEq)]
struct Allowance {
    /// The access entries that let it.
    entries: Vec<usize>,
    via: Vec<Vec<String>>,
}

impl Allowance {
    fn of(plan: &Plan<'_>, names: [&str; 2], scope: Scope) -> Self {
        let Some(ends) = ends_in(plan, names) else { return Self::default() };
        let opens = |&(entry, is_forward): &(usize, bool)| is_forward || plan.description.access[entry].is_both_ways;
        let entries = plan.entries(ends, scope).into_iter().filter(opens).map(|(entry, _)| entry).collect();
        let mut via = Vec::new();
        for path in plan.paths(ends, scope) {
            let inspectors = path.iter().filter(|hop| hop.role == Role::Inspector);
            let names: Vec<_> = inspectors.map(|hop| plan.description[hop.site].name.clone()).collect();
            via.extend((!via.contains(&names)).then_some(names));
        }
        Self { entries, via }
    }
}

fn ends_in(plan: &Plan<'_>, [one, other]: [&str; 2]) -> Option<[SiteId; 2]> {
    Some([plan.description.named(one)?, plan.description.named(other)?])
}

impl Review {
    /// `members` are those of the next manifest. It must have passed [`check`].
    pub fn of(records: &Records, description: &Description, members: &[Member]) -> Self {
        let plans = || {
            let sources = [(records.description(), records.members()), (description, members.into())];
            sources.map(|(description, members)| Plan::new(description, members, &Announcements::new()))
        };
        let missing = |from: &Description, to: &Description| {
            from.sites().iter().filter(|site| to.named(&site.name).is_none()).map(|site| site.name.clone()).collect()
        };
        let old = records.description();
        let mut review =
            Self { added: missing(description, old), removed: missing(old, description), ..Self::default() };
        review.compare_sites(records, description);
        review.changes = sites::changes(old, description);
        review.warnings.extend(sites::warnings(&plans()[1]));
        review.compare_access(&plans().map(Plan::as_if_all_joined), &plans());
        review
    }

    fn compare_sites(&mut self, records: &Records, new: &Description) {
        let old = records.description();
        let joined: Vec<_> =
            old.ids().filter(|site| records.member(*site).key.is_some()).map(|site| &old[site]).collect();
        let mut keeps_an_endpoint = false;
        for site in &joined {
            let name = &site.name;
            match new.named(name).map(|it| &new[it].endpoint) {
                None => self
                    .cut_off
                    .push(format!("{name} has joined, and would be removed; if that is meant, revoke it first")),
                Some(endpoint) if *endpoint == site.endpoint => keeps_an_endpoint |= endpoint.is_some(),
                Some(Some(endpoint)) if site.endpoint.is_some() => {
                    self.warnings.push(format!("{name} must be reachable at {endpoint}, or sites behind NAT lose it"));
                }
                Some(_) => {}
            }
        }
        if !keeps_an_endpoint && joined.len() > 1 {
            let problem = "no site that has joined would keep its endpoint, so the others might never find it again";
            self.cut_off.push(format!("{problem}; change one endpoint at a time"));
        }
    }

    /// Each has the old plan and the new: as they would be if all sites had joined, and as they are.
    fn compare_access(&mut self, ideal: &[Plan<'_>; 2], actual: &[Plan<'_>; 2]) {
        let of_plan = |plan: &Plan<'_>| {
            plan.pairs().map(|ends| ends.map(|site| plan.description[site].name.clone())).collect::<Vec<_>>()
        };
        let pairs: BTreeSet<_> = ideal
            .iter()
            .flat_map(of_plan)
            .flat_map(|[one, other]| [[one.clone(), other.clone()], [other, one]])
            .collect();
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        let mut changes = ServiceChanges::new(ideal.each_ref().map(|plan| plan.description));
        for names in pairs.iter().map(|[one, other]| [&one[..], other]) {
            let mut named = [BTreeSet::new(), BTreeSet::new()];
            for prefixes in ideal.iter().filter_map(|plan| Some(plan.named_prefixes(ends_in(plan, names)?))) {
                named.iter_mut().zip(prefixes).for_each(|(all, prefixes)| all.extend(prefixes));
            }
            let (mut for_whole_sites, mut is_cut) = (Vec::new(), false);
            for scope in scopes(&named) {
                let [old, new] = ideal.each_ref().map(|plan| Allowance::of(plan, names, scope));
                let [lost, gained, kept] = changes.between([old.entries, new.entries]);
                let [had_path, has_path] = actual
                    .each_ref()
                    .map(|plan| ends_in(plan, names).is_some_and(|ends| !plan.paths(ends, scope).is_empty()));
                is_cut |= had_path && !has_path && kept.is_some();
                let moved = kept.filter(|_| old.via != new.via);
                let effects = [
                    (Effect::Loses, lost, Vec::new()),
                    (Effect::Gains, gained, new.via.clone()),
                    (Effect::Keeps, moved, new.via),
                ];
                for effect in effects.into_iter().filter_map(|(effect, services, via)| Some((effect, services?, via))) {
                    if !for_whole_sites.contains(&effect) {
                        groups
                            .entry((effect.clone(), label(names[1], scope[1])))
                            .or_default()
                            .push(label(names[0], scope[0]));
                        for_whole_sites.extend((scope == [None; 2]).then_some(effect));
                    }
                }
            }
            let [from, to] = names;
            self.cut_off.extend(
                is_cut.then(|| format!("{from} would have no path to {to}; first join the sites that it must cross")),
            );
        }
        let difference = |(((effect, list, via), to), from)| Difference {
            effect,
            from,
            to,
            services: changes.list(list).into(),
            via,
        };
        self.access = groups.into_iter().map(difference).collect();
        self.access.sort_by(|a, b| (a.effect, &a.services, &a.via, &a.to).cmp(&(b.effect, &b.services, &b.via, &b.to)));
    }
}

fn label(site: &str, prefix: Option<IpNet>) -> String {
    prefix.map_or_else(|| site.into(), |prefix| format!("{site} ({prefix})"))
}
