//! Ranked routes, and false ones.

use std::sync::Arc;

use super::*;
use crate::route_policy::{Lie, RoutePolicy, StolenKey};

/// Each lie is a path to 6, and the neighbours that are told it.
fn set_lies(network: &mut Network, liar: usize, lies: &[(&[usize], &[usize])], has_keys: bool) {
    let lie = |&(path, to): &(&[usize], &[usize])| Lie {
        path: path.iter().copied().map(id).collect(),
        to: to.iter().copied().map(id).collect(),
        stolen_keys: path.iter().filter(|_| has_keys).map(|node| StolenKey(SECRETS[*node].clone())).collect(),
    };
    let mut terms = terms(liar, network.style, &network.links, "");
    let lies = [(id(6), lies.iter().map(lie).collect())].into();
    terms.policy.routes = Arc::new(RoutePolicy { lies, ..RoutePolicy::default() });
    network.speakers[liar].reconfigure(issuer(terms), profile(liar), trust());
}

/// Figure 1 of Lychev et al., with 6 as the destination.
fn figure_1() -> Network {
    let pairs = [(1, 2), (2, 3), (3, 1), (1, 6), (2, 6), (3, 6), (1, 0), (2, 0), (3, 0), (0, 4), (4, 5), (5, 6)];
    let mut network = Network::new(7, Style::Bgp, &pairs.map(|(one, other)| (one, other, Mutual)));
    for (node, next) in [(1, 3), (2, 1), (3, 2)] {
        let paths = format!("[['n{next}', 'n0', 'n6'], ['n0', 'n6'], ['n6']]");
        network.set_policy(node, &format!("[[prefer]]\nonly = true\npaths = {paths}"));
    }
    network.converge();
    network
}

fn changes(network: &Network, node: usize) -> u64 {
    network.speakers[node].vectors.table.route_changes
}

#[test]
fn ranked_routes_come_first_and_are_the_ones_passed_on() {
    let mut network = Network::new(5, Style::Bgp, &[ring(4), vec![(0, 4, Mutual)]].concat());
    network.set_policy(3, "[[prefer]]\npaths = [['n2', 'n1']]");
    let before = changes(network.converge(), 0);
    assert_eq!(network.paths(0, 1), [vec![1], vec![3, 2, 1]]);
    network.set_policy(0, "[[prefer]]\npaths = [['n2', 'n1'], ['n3', 'n2', 'n1']]");
    assert_eq!(network.converge().paths(0, 1), [vec![3, 2, 1], vec![1]]);
    assert_eq!(network.paths(4, 1), [[0, 3, 2, 1]]);
    assert_eq!(changes(&network, 0), before + 1);

    network.set_policy(0, "[[prefer]]\nonly = true\npaths = [['n3', 'n2', 'n1']]");
    assert_eq!(network.converge().paths(0, 1), [[3, 2, 1]]);
    network.now = network.now + LIFETIME / 2;
    assert_eq!(changes(network.converge(), 0), before + 1, "neither a reload nor a new advert changes a route");
}

#[test]
fn a_lie_without_the_keys_is_rejected_as_forged() {
    let mut network = figure_1();
    set_lies(&mut network, 0, &[(&[6], &[])], false);
    network.converge();
    for node in 1..=3 {
        assert_eq!(network.paths(node, 6), [[6]]);
        assert_eq!(network.speakers[node].directory.rejections.count(Rejection::Forged), 1);
    }
}

#[test]
fn one_believed_lie_makes_rankings_oscillate_and_not_shortest_paths() {
    let mut network = figure_1();
    set_lies(&mut network, 0, &[(&[6], &[])], true);
    let before = changes(&network, 1);
    assert!((0..100).all(|_| !network.step()));
    assert!(changes(&network, 1) > before + 20);

    (1..=3).for_each(|node| network.set_policy(node, ""));
    let paths = network.converge().paths(1, 6);
    assert!(paths[0] == [6] && paths.contains(&vec![0, 6]), "{paths:?}");
}

#[test]
fn each_neighbour_hears_its_own_lie_until_it_is_taken_back() {
    let mut network = figure_1();
    (1..=3).for_each(|node| network.set_policy(node, ""));
    network.set_policy(0, "[[prefer]]\npaths = [['n4', 'n5', 'n6']]");
    let through_liar = |network: &mut Network| {
        network.converge();
        [1, 2, 3].map(|node| network.paths(node, 6).into_iter().find(|path| path[0] == 0).unwrap_or_default())
    };
    let honest = through_liar(&mut network);
    assert_eq!(honest, [[0, 4, 5, 6]; 3]);
    set_lies(&mut network, 0, &[(&[6], &[]), (&[7, 5, 6], &[2])], true);
    let lies = [vec![0, 6], vec![0, 7, 5, 6], vec![0, 6]];
    assert_eq!(through_liar(&mut network), lies);

    // A neighbour that restarts is told again, and the lie outlasts the advert that it was first made from.
    network.restart(2);
    for _ in 0..4 {
        assert_eq!(through_liar(&mut network), lies);
        network.now = network.now + LIFETIME / 2;
    }
    set_lies(&mut network, 0, &[(&[6], &[3])], true);
    assert_eq!(through_liar(&mut network), [vec![], vec![], vec![0, 6]]);
    network.set_policy(0, "[[prefer]]\npaths = [['n4', 'n5', 'n6']]");
    assert_eq!(through_liar(&mut network), honest);
}
