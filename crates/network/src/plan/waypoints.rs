//! The lists of sites that a path may cross between its ends, so as to meet every entry that covers its traffic.

use crate::description::SiteId;
use crate::description::access::Via;

/// More choices than any route has paths.
const MAX_CHOICES: usize = 32;

/// The best first.
pub type Choices = Vec<Vec<SiteId>>;

/// One entry's choices, from its `from` to its `to`.
pub fn choices(via: &Via, ends: [SiteId; 2], has_joined: impl Fn(SiteId) -> bool) -> Choices {
    let is_usable = |site: &SiteId| has_joined(*site) && !ends.contains(site);
    match via {
        Via::Paths(paths) => paths.iter().filter(|sites| sites.iter().all(is_usable)).cloned().collect(),
        // A step that only an end could take is taken there.
        Via::Steps(steps) => steps.iter().filter(|step| step.iter().any(|site| !ends.contains(site))).fold(
            vec![Vec::new()],
            |so_far, step| {
                let longer = so_far.iter().flat_map(|sites| {
                    let next = step.iter().filter(|site| is_usable(site) && !sites.contains(site));
                    next.map(|site| [&sites[..], &[*site]].concat())
                });
                longer.take(MAX_CHOICES).collect()
            },
        ),
    }
}

/// The shortest lists that each hold a choice of both, in its order.
pub fn both(one: &Choices, other: &Choices) -> Choices {
    let all: Choices = one.iter().flat_map(|one| other.iter().filter_map(|other| interleaved(one, other))).collect();
    let is_within = |part: &[SiteId], whole: &[SiteId]| part.iter().all(|site| whole.contains(site));
    let is_needless = |at: usize| {
        let mut others = all.iter().enumerate().filter(|(place, other)| other.len() < all[at].len() || *place < at);
        others.any(|(_, other)| is_within(other, &all[at]))
    };
    (0..all.len()).filter(|at| !is_needless(*at)).take(MAX_CHOICES).map(|at| all[at].clone()).collect()
}

/// `None` if they have two sites in opposite orders.
fn interleaved(one: &[SiteId], other: &[SiteId]) -> Option<Vec<SiteId>> {
    let (mut sites, mut taken) = (Vec::new(), 0);
    for site in one {
        if let Some(place) = other.iter().position(|other| other == site) {
            sites.extend(other.get(taken..place)?);
            taken = place + 1;
        }
        sites.push(*site);
    }
    sites.extend(&other[taken..]);
    Some(sites)
}
