//! Checks that every site could do what a description asks of it.

use std::collections::HashSet;

use waybill_settings::error::FileError;
use waybill_settings::source::Fault;
use waybill_wire::port::MAX_PORTS;

use crate::plan::{Plan, scopes};

/// A relay or an inspection site goes through all of them at each change.
const MAX_PAIRS: usize = 1 << 18;
/// Any of them may be a neighbour, and one port is for sync frames.
const MAX_PEERS: usize = MAX_PORTS - 1;

/// Takes the plan as it will be once every site has joined.
pub fn check(plan: &Plan<'_>) -> Result<(), FileError> {
    let (description, source) = (plan.description, &plan.description.source);
    let too_many = |entry: usize| {
        let problem = format!("the entries make more than {MAX_PAIRS} pairs of sites or prefixes");
        source.error(&description.access[entry].place, Fault::new(problem, "let fewer of them reach each other"))
    };
    let mut pairs = 0;
    for (entry, [from, to]) in plan.sides.iter().enumerate() {
        pairs += from.len() * to.len();
        (pairs <= MAX_PAIRS).then_some(()).ok_or_else(|| too_many(entry))?;
    }
    let (mut peers, mut count) = (vec![HashSet::new(); plan.members.len()], 0);
    for ends in plan.pairs() {
        let named = plan.named_prefixes(ends);
        for scope in scopes(&named) {
            count += 1;
            (count <= MAX_PAIRS).then_some(()).ok_or_else(|| too_many(description.access.len() - 1))?;
            let paths = plan.paths(ends, scope);
            if let Some(&(entry, _)) = plan.entries(ends, scope).last().filter(|_| paths.is_empty()) {
                let [one, other] = ends.map(|site| &description[site].name);
                let mend = "give two sites behind NAT a relay, and all entries between the two a `via` in one order, of at most 7 sites";
                let fault = Fault::new(format!("there can be no path between {one:?} and {other:?}"), mend);
                return Err(source.error(&description.access[entry].place, fault));
            }
            for path in &paths {
                path.iter().for_each(|hop| {
                    peers[hop.site.0].extend(path.iter().map(|it| it.site).filter(|it| *it != hop.site))
                });
            }
        }
    }
    description.sites().iter().zip(peers).filter(|(_, peers)| peers.len() > MAX_PEERS).try_for_each(|(site, peers)| {
        let problem = format!("{:?} would share paths with {} sites", site.name, peers.len());
        Err(source
            .error(&site.table, Fault::new(problem, format!("keep to {MAX_PEERS}, by spreading them over more sites"))))
    })
}
