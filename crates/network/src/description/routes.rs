//! Which of the paths between two sites serve which of their addresses.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

/// The networks that a path is for, at its first site and at its last. An empty list stands for the whole site.
pub type Networks = [Vec<IpNet>; 2];

/// One `[[route]]`. Its paths are those that have these `networks`.
#[derive(Debug, PartialEq)]
pub struct PlannedRoute<'a> {
    pub from: Option<IpNet>,
    pub to: Vec<IpNet>,
    pub networks: &'a Networks,
}

/// Takes the networks of the paths to one site, and that site's prefixes. The narrowest path decides.
///
/// It fails with two networks for whose traffic neither of two paths is the narrower.
pub fn plan<'a>(paths: &BTreeSet<&'a Networks>, prefixes: &[IpNet]) -> Result<Vec<PlannedRoute<'a>>, [IpNet; 2]> {
    let named = |end: usize| paths.iter().flat_map(|networks| &networks[end]).copied().collect::<BTreeSet<_>>();
    let destinations: Vec<_> =
        prefixes.iter().copied().chain(named(1).into_iter().filter(|it| !prefixes.contains(it))).collect();
    // How narrow the network is that holds the prefix, where 0 is the whole site.
    let fit = |networks: &[IpNet], prefix: Option<IpNet>| match networks {
        [] => Some(0),
        _ => networks
            .iter()
            .filter(|it| prefix.is_some_and(|prefix| it.contains(&prefix)))
            .map(|it| 1 + it.prefix_len())
            .max(),
    };
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for from in [None].into_iter().chain(named(0).into_iter().map(Some)) {
        for &to in destinations.iter().filter(|to| from.is_none_or(|from| from.addr().is_ipv4() == to.addr().is_ipv4()))
        {
            let fits: Vec<_> =
                paths.iter().filter_map(|it| Some(([fit(&it[0], from)?, fit(&it[1], Some(to))?], *it))).collect();
            let Some(&(best, networks)) = fits.iter().max() else { continue };
            if fits.iter().any(|(other, others)| {
                *others != networks && other[1] >= best[1] && (other[1] > best[1] || *other == best)
            }) {
                return Err([from.unwrap_or(to), to]);
            }
            if from.is_none() || best[0] > 0 {
                routes.entry((from, networks)).or_default().push(to);
            }
        }
    }
    Ok(routes.into_iter().map(|((from, networks), to)| PlannedRoute { from, to, networks }).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn networks(ends: [&str; 2]) -> Networks {
        ends.map(|list| list.split_whitespace().map(|it| it.parse().unwrap()).collect())
    }

    #[test]
    fn the_narrowest_path_decides_and_a_tie_is_refused() {
        let [all, to_cards, from_tills, both] =
            [["", ""], ["", "10.3.1.0/24"], ["10.1.1.0/24", ""], ["10.1.1.0/24", "10.3.1.0/24"]].map(networks);
        let (office, tills, cards) = (["10.3.0.0/16".parse().unwrap()], both[0][0], both[1][0]);
        let route = |from, to, networks| PlannedRoute { from, to: vec![to], networks };
        assert_eq!(plan(&[&all, &to_cards, &from_tills].into(), &office), Err([tills, cards]));
        assert_eq!(plan(&[&to_cards].into(), &office), Ok(vec![route(None, cards, &to_cards)]));
        assert_eq!(
            plan(&[&all, &to_cards, &from_tills, &both].into(), &office),
            Ok(vec![
                route(None, office[0], &all),
                route(None, cards, &to_cards),
                route(Some(tills), office[0], &from_tills),
                route(Some(tills), cards, &both),
            ])
        );
    }
}
