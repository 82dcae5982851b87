use std::collections::BTreeMap;

use waybill_icing::control::path_vector::Preferences;

use super::super::dispute::{self, Dispute, OverBudget};
use super::super::simulator::simulate;
use super::*;

const AMPLE: usize = 10_000_000;

/// Each realm's paths, itself first in each, from the best.
fn ranked(paths: &[&[u32]]) -> Policy {
    let mut rankings = Rankings::new();
    for (place, hops) in (0..).zip(paths) {
        rankings.entry(Realm(hops[0])).or_default().insert(path(&hops[1..]), place);
    }
    Policy::Ranked(rankings)
}

/// Holds a witness to the definition of a wheel.
fn verify(network: &Network, policy: &Policy, Dispute { destination, pivots, lies }: &Dispute) {
    let rank = |path: &[Realm]| (policy.of(network, path[0]).class(&path[1..]).unwrap(), path.len(), path[1]);
    assert!(pivots.len() > 1);
    for (pivot, next) in pivots.iter().zip(pivots.iter().cycle().skip(1)) {
        assert!(pivot.prefers[0] == pivot.over[0] && rank(&pivot.prefers) < rank(&pivot.over));
        assert!(pivot.prefers[1..].ends_with(&next.over));
        for mut path in [&pivot.prefers[..], &pivot.over] {
            while path != [*destination] && lies.get(&path[0]).is_none_or(|lie| lie[..] != path[1..]) {
                assert!(network.relationship(path[0], path[1]).is_some() && !path[1..].contains(&path[0]));
                assert!(policy.of(network, path[0]).class(&path[1..]).is_some());
                assert!(policy.of(network, path[1]).exports(&path[2..], path[0]));
                path = &path[1..];
            }
        }
    }
}

#[test]
fn one_lie_sets_off_the_papers_first_figure() {
    let ring = [[0, 1], [0, 2], [0, 3], [1, 2], [2, 3], [3, 1]];
    let network = &mesh(&[&ring[..], &[[1, 6], [2, 6], [3, 6], [0, 4], [4, 5], [5, 6]]].concat());
    let paths: [&[&[u32]]; 3] = [
        &[&[1, 3, 0, 6], &[1, 0, 6], &[1, 6]],
        &[&[2, 1, 0, 6], &[2, 0, 6], &[2, 6]],
        &[&[3, 2, 0, 6], &[3, 0, 6], &[3, 6]],
    ];
    let (policy, destination) = (&ranked(&paths.concat()), Realm(6));
    let found = dispute::find(network, policy, &[destination], AMPLE).unwrap().unwrap();
    verify(network, policy, &found);
    assert_eq!(found.lies, BTreeMap::from([1, 2, 3].map(|hearer| (Realm(hearer), path(&[0, 6])))));
    assert_eq!(dispute::find(network, policy, &[destination], 20), Err(OverBudget));

    let random = &mut Rng::with_seed(1);
    for schedule in std::iter::repeat_with(|| random_schedule(random)).take(20) {
        let run =
            |attackers| simulate(Scenario { network, policy, destination, attackers: &attackers }, schedule).unwrap();
        assert_eq!(run(Attackers::new()).route(Realm(1)), Some(path(&[1, 6])));
        let attacked = run(Attackers::from([(Realm(0), Lies::to_all(path(&[0, 6])))]));
        assert_eq!((attacked.is_settled, attacked.oscillating), (false, path(&[1, 2, 3])));
    }
}

#[test]
fn a_liar_may_tell_two_neighbours_different_things_but_each_only_one() {
    // The liar is 3, and claims a way through 4 or through 5.
    let network = &mesh(&[[1, 2], [1, 3], [2, 3], [4, 0], [5, 0]]);
    let two_faced: [&[u32]; 4] = [&[1, 2, 3, 5, 0], &[1, 3, 4, 0], &[2, 1, 3, 4, 0], &[2, 3, 5, 0]];
    let found = dispute::find(network, &ranked(&two_faced), &[Realm(0)], AMPLE).unwrap().unwrap();
    assert_eq!(found.lies, BTreeMap::from([(Realm(1), path(&[3, 4, 0])), (Realm(2), path(&[3, 5, 0]))]));

    // The only wheel here has 1 hear both lies, and pass one to 2 and the other to 6.
    let network = &mesh(&[[1, 3], [1, 2], [1, 6], [2, 6], [4, 0], [5, 0]]);
    let fickle: [&[u32]; 6] =
        [&[1, 3, 4, 0], &[1, 3, 5, 0], &[2, 6, 1, 3, 5, 0], &[2, 1, 3, 4, 0], &[6, 2, 1, 3, 4, 0], &[6, 1, 3, 5, 0]];
    let found = dispute::find(network, &ranked(&fickle), &[Realm(0)], AMPLE).unwrap().unwrap();
    assert!(found.lies.values().all(|lie| lie[0] == Realm(1)), "only 1 can tell both, and {found:?}");
}

/// Random walks to the destination, some of which jump to it over no link.
fn random_rankings(random: &mut Rng, network: &Network, destination: Realm) -> Policy {
    let mut rankings = Rankings::new();
    for _ in 0..8 * network.size() {
        let mut walk = vec![Realm::at(random.usize(..network.size()))];
        while let Some(link) = random.choice(network.links(walk[walk.len() - 1]))
            && !walk.contains(&link.neighbor)
            && !walk.contains(&destination)
            && walk.len() < 3
        {
            walk.push(link.neighbor);
        }
        walk.extend((!walk.contains(&destination)).then_some(destination));
        if walk.len() > 1 && walk[0] != Realm(1) {
            rankings.entry(walk[0]).or_default().insert(walk[1..].to_vec(), random.u32(..));
        }
    }
    Policy::Ranked(rankings)
}

#[test]
fn every_witness_is_a_wheel_and_policies_without_one_settle_whoever_lies() {
    let (random, destination, mut verdicts) = (&mut Rng::with_seed(2), Realm(0), BTreeMap::new());
    for case in 0..1000 {
        let network = &random_network(random, 7, &Relationship::ALL);
        let policy = &if case % 2 == 0 { Policy::Commercial } else { random_rankings(random, network, destination) };
        let found = dispute::find(network, policy, &[destination], AMPLE).unwrap();
        *verdicts.entry((policy.name(), found.as_ref().map(|it| it.lies.is_empty()))).or_insert(0) += 1;
        if let Some(found) = found {
            verify(network, policy, &found);
            continue;
        }
        for liar in network.realms() {
            let attackers =
                &Attackers::from_iter((liar != destination).then(|| (liar, Lies::to_all(vec![liar, destination]))));
            assert!(
                simulate(Scenario { network, policy, destination, attackers }, random_schedule(random))
                    .unwrap()
                    .is_settled
            );
        }
    }
    assert!(verdicts.len() == 6 && verdicts.values().all(|&count| count >= 5), "{verdicts:?}");
}
