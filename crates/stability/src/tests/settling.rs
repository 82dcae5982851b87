use proptest::{prop_assert, prop_assert_eq, proptest};

use super::super::bound;
use super::super::hierarchy::Hierarchy;
use super::super::policy::Irregularity;
use super::super::simulator::simulate;
use super::super::solver::solve;
use super::*;

type Routes = Vec<Option<Vec<Realm>>>;

const LOCKSTEP: Activation =
    Activation { seed: 0, delay: 1, loss_percent: 0, is_scrambled: false, max_rounds: 300, max_changes: u64::MAX };

fn solved(scenario: Scenario) -> Routes {
    let solution = solve(scenario).unwrap();
    let routes: Routes = scenario.network.realms().map(|realm| solution.route(realm)).collect();
    let weight = |realm: Realm| u64::from(realm.0) + 1;
    assert_eq!(solution.total_weight(weight), routes.iter().flatten().flatten().map(|&hop| weight(hop)).sum());
    routes
}

/// Lets each realm choose again until none changes its mind.
fn iterated(Scenario { network, policy, destination, attackers }: Scenario) -> Routes {
    let is_commercial = matches!(policy, Policy::Commercial);
    let mut routes: Routes = vec![None; network.size()];
    routes[destination.index()] = Some(vec![destination]);
    let is_origin = |realm| realm == destination || attackers.contains_key(&realm);
    loop {
        let before = routes.clone();
        for realm in network.realms().filter(|&realm| !is_origin(realm)) {
            let offers = network.links(realm).iter().filter_map(|link| {
                let held = routes[link.neighbor.index()].as_deref();
                let route = attackers.get(&link.neighbor).map_or(held, |lies| lies.told_to(realm));
                let route = route.filter(|route| !route.contains(&realm))?;
                let is_paid_for = |other| matches!(network.relationship(link.neighbor, other), Some(Customer | Mutual));
                let is_passed_on =
                    !is_commercial || is_origin(link.neighbor) || is_paid_for(realm) || is_paid_for(route[1]);
                is_passed_on.then_some((if is_commercial { link.relationship.class() } else { 0 }, route.len(), route))
            });
            routes[realm.index()] = offers.min().map(|(.., route)| [&[realm], route].concat());
        }
        if routes == before {
            return routes;
        }
    }
}

/// Gives the bound on the rounds that the simulator kept to, if there is one.
fn all_agree(seed: u64, policy: &Policy, relationships: &[Relationship]) -> Option<usize> {
    let random = &mut Rng::with_seed(seed);
    let network = &random_network(random, 12, relationships);
    let destination = Realm::at(random.usize(..network.size()));
    let scenario =
        Scenario { network, policy, destination, attackers: &random_attackers(random, network, destination) };
    let routes = solved(scenario);
    assert_eq!(routes, iterated(scenario));
    let outcome = simulate(scenario, random_schedule(random)).unwrap();
    assert!(outcome.is_settled && outcome.oscillating.is_empty());
    assert_eq!(network.realms().map(|realm| outcome.route(realm)).collect::<Routes>(), routes);
    let bound = bound::rounds(network, policy, scenario.attackers);
    assert!(bound.is_none_or(|bound| outcome.rounds <= bound), "{} rounds, against {bound:?}", outcome.rounds);
    bound
}

proptest! {
    #![proptest_config(waybill_testing::seeded(1000))]

    #[test]
    fn shortest_paths_settle_as_solved_within_a_round_for_each_realm(seed: u64) {
        prop_assert!(all_agree(seed, &Policy::Shortest, &Relationship::ALL).is_some());
    }

    #[test]
    fn commercial_policies_settle_as_solved_within_twice_the_depth_and_one(seed: u64) {
        prop_assert!(all_agree(seed, &Policy::Commercial, &[Customer, Customer, Peer]).is_some());
    }

    #[test]
    fn provider_cycles_settle_as_solved_but_void_the_bound(seed: u64) {
        let relationships = [Customer, Provider, Peer];
        let network = random_network(&mut Rng::with_seed(seed), 12, &relationships);
        let cycles = Hierarchy::of(&network).cycles;
        prop_assert_eq!(all_agree(seed, &Policy::Commercial, &relationships).is_some(), cycles.is_empty());
        for cycle in cycles {
            let mut links = cycle.iter().zip(cycle.iter().cycle().skip(1));
            prop_assert!(links.all(|(&provider, &next)| network.relationship(provider, next) == Some(Customer)));
        }
    }
}

#[test]
fn both_bounds_are_as_tight_as_the_network_allows() {
    // Up two providers, across to a peer, and down two customers.
    let network = &network(&[(1, 0, Customer), (2, 1, Customer), (2, 3, Peer), (3, 4, Customer), (4, 5, Customer)]);
    for (policy, bound) in [(&Policy::Commercial, 5), (&Policy::Shortest, 6)] {
        let scenario = Scenario { network, policy, destination: Realm(0), attackers: &Attackers::new() };
        let outcome = simulate(scenario, LOCKSTEP).unwrap();
        assert_eq!((outcome.rounds, outcome.messages), (5, 5));
        assert_eq!(bound::rounds(network, policy, scenario.attackers), Some(bound));
        let lossy = simulate(scenario, Activation { loss_percent: 80, ..LOCKSTEP }).unwrap();
        assert!(lossy.lost > 0 && lossy.messages == lossy.lost + 5 && lossy.rounds == 5);
        assert!(!simulate(scenario, Activation { max_rounds: 4, ..LOCKSTEP }).unwrap().is_settled);
    }
}

#[test]
fn only_a_padded_lie_holds_shortest_paths_up_for_more_rounds_than_there_are_realms() {
    // A short stale route runs down the line and displaces the lie, which must then come all the way back.
    let network = &mesh(&[[1, 2], [2, 3], [3, 4], [4, 5], [5, 6]]);
    let slowest_and_bound = |lie: &[u32]| {
        let attackers = &Attackers::from([(Realm(6), Lies::to_all(path(lie)))]);
        let scenario = Scenario { network, policy: &Policy::Shortest, destination: Realm(0), attackers };
        let rounds = |seed| simulate(scenario, Activation { seed, is_scrambled: true, ..LOCKSTEP }).unwrap().rounds;
        ((0..500).map(rounds).max().unwrap(), bound::rounds(network, scenario.policy, attackers).unwrap())
    };
    assert!(matches!(slowest_and_bound(&[6, 0]), (..=7, 7)));
    assert!(matches!(slowest_and_bound(&[6, 6, 6, 6, 7, 8, 9, 10, 11, 0]), (8..=15, 15)));
}

#[test]
fn a_lie_counts_at_its_claimed_length_and_misleads_none_that_it_names() {
    // 1 reaches 0 through 2 and 3, and the liar 4 directly. 5 is behind 1.
    let network = &network(&[(1, 2, Customer), (2, 3, Customer), (3, 0, Customer), (1, 4, Customer), (1, 5, Peer)]);
    let routes_of_1_and_5 = |lie: &[u32]| {
        let attackers = &Attackers::from([(Realm(4), Lies::to_all(path(lie)))]);
        let routes = solved(Scenario { network, policy: &Policy::Commercial, destination: Realm(0), attackers });
        [1, 5].map(|realm| routes[realm].clone().unwrap_or_default())
    };
    let honest = [path(&[1, 2, 3, 0]), path(&[5, 1, 2, 3, 0])];
    assert_eq!(routes_of_1_and_5(&[4, 0]), [path(&[1, 4, 0]), path(&[5, 1, 4, 0])]);
    assert_eq!(routes_of_1_and_5(&[4]), [path(&[1, 4]), path(&[5, 1, 4])]);
    assert_eq!(routes_of_1_and_5(&[4, 99, 0]), honest);
    assert_eq!(routes_of_1_and_5(&[4, 1]), honest);
    assert_eq!(routes_of_1_and_5(&[4, 5]), [path(&[1, 4, 5]), path(&[])]);
}

#[test]
fn a_mutual_link_is_solved_unless_it_could_leak() {
    let attackers = &Attackers::new();
    let scenario = |network| Scenario { network, policy: &Policy::Commercial, destination: Realm(0), attackers };
    let core = network(&[(1, 0, Customer), (1, 2, Mutual), (2, 3, Mutual), (3, 4, Customer)]);
    assert_eq!(solved(scenario(&core))[4], Some(path(&[4, 3, 2, 1, 0])));
    let leaky = network(&[(0, 1, Customer), (0, 2, Customer), (1, 2, Mutual)]);
    assert_eq!(solve(scenario(&leaky)).err(), Some(Irregularity::Leak(Realm(1))));
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let network = &network(&Vec::from_iter((0..100_000).map(|realm| (realm, realm + 1, Customer))));
    assert_eq!((Hierarchy::of(network).depth(), network.islands()), (Some(100_000), 1));
    let scenario =
        Scenario { network, policy: &Policy::Commercial, destination: Realm(0), attackers: &Attackers::new() };
    assert_eq!(solve(scenario).unwrap().route(Realm(100_000)).unwrap().len(), 100_001);
}

#[test]
fn a_chain_whose_routes_would_fill_memory_is_refused() {
    let network = &network(&Vec::from_iter((1..100_000).map(|realm| (realm, realm - 1, Customer))));
    let scenario = Scenario { network, policy: &Policy::Shortest, destination: Realm(0), attackers: &Attackers::new() };
    assert!(simulate(scenario, Activation { max_rounds: 400_000, ..LOCKSTEP }).is_err());
}
