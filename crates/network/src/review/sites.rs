//! What a new description changes besides access, and what in it is valid but probably a mistake.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::description::access::Via;
use crate::description::{Description, Site, SiteId};
use crate::plan::Plan;
use crate::plan::addresses::is_internet;

fn difference(what: &str, [old, new]: [BTreeSet<String>; 2]) -> impl Iterator<Item = String> {
    let words = |verb, names: Vec<_>| (!names.is_empty()).then(|| format!("{verb} {what} {}", names.join(", ")));
    [words("no longer", old.difference(&new).cloned().collect()), words("now", new.difference(&old).cloned().collect())]
        .into_iter()
        .flatten()
}

pub fn changes(old: &Description, new: &Description) -> Vec<String> {
    let names = old.network.as_ref().zip(new.network.as_ref()).filter(|(old, new)| old != new);
    let mut changes =
        Vec::from_iter(names.map(|(old, new)| format!("every name under {old}.internal moves to {new}.internal")));
    for sites in new.sites().iter().filter_map(|site| Some([&old[old.named(&site.name)?], site])) {
        let each = |list: fn(&Site) -> BTreeSet<String>| sites.map(list);
        let functions = each(|site| site.inspection.names().map(Into::into).collect());
        // Both are read as if they were in one directory.
        let has_new_settings = functions[0] == functions[1]
            && sites[0].inspection.text(&new.source) != sites[1].inspection.text(&new.source);
        let parts = difference("has", each(|site| site.destinations().map(|it| it.to_string()).collect()))
            .chain(difference("announces", each(|site| site.announces.iter().map(ToString::to_string).collect())))
            .chain(difference("runs", functions))
            .chain(has_new_settings.then(|| "runs its functions with other settings, whose files it must have".into()));
        changes.extend(parts.map(|part| format!("{} {part}", sites[1].name)));
    }
    changes
}

pub fn warnings(plan: &Plan<'_>) -> BTreeSet<String> {
    let (description, mut warnings, mut endpoints) = (plan.description, BTreeSet::new(), HashMap::new());
    for (site, endpoint) in description.sites().iter().filter_map(|site| Some((site, site.endpoint.as_ref()?))) {
        let other = endpoints.insert(endpoint.to_string(), &site.name);
        warnings.extend(other.map(|other| {
            format!("{other} and {} both have the endpoint {endpoint}; give one another port", site.name)
        }));
        let owner =
            endpoint.address().and_then(|address| plan.addresses.owner(address.into()).map(|owner| (owner, address)));
        let is_narrow = |(owner, address): &(SiteId, IpAddr)| {
            plan.addresses.of(*owner).iter().any(|it| it.contains(address) && !is_internet(*it))
        };
        let owner = owner.filter(is_narrow).map(|(owner, _)| &description[owner].name);
        warnings.extend(
            owner.map(|owner| {
                format!("the endpoint of {} is in a network that {owner} serves; check `serves`", site.name)
            }),
        );
    }
    for access in &description.access {
        let line = || description.source.line_of(&access.place);
        let may_be_announced = |prefix: &IpNet| {
            description.sites().iter().flat_map(|it| &it.announces).any(|it| it.contains(prefix) || prefix.contains(it))
        };
        let prefixes = access.sides.iter().flat_map(|hosts| &hosts.prefixes);
        let unused = prefixes.filter(|it| plan.addresses.parts_of(**it).next().is_none() && !may_be_announced(it));
        warnings.extend(unused.map(|prefix| format!("no site has {prefix}, which the entry at line {} names", line())));
        let Via::Steps(steps) = &access.via else { continue };
        for [one, other] in
            steps.iter().flat_map(|step| step.windows(2)).map(|pair| [&description[pair[0]], &description[pair[1]]])
        {
            if !one.inspection.names().eq(other.inspection.names()) {
                warnings.insert(format!(
                    "{} and {} run different functions, and a sender may take either",
                    one.name, other.name
                ));
            }
        }
    }
    warnings
}
