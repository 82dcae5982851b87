//! The solver, the simulator and the search for wheels, each held to the others and to slow, plain definitions.

mod disputes;
mod settling;

use std::iter::once;

use fastrand::Rng;
use waybill_icing::relationship::Relationship::{self, Customer, Mutual, Peer, Provider};

use super::network::{Link, Network, Realm};
use super::policy::{Policy, Rankings};
use super::scenario::{Attackers, Lies, Scenario};
use super::simulator::Activation;

fn path(hops: &[u32]) -> Vec<Realm> {
    hops.iter().copied().map(Realm).collect()
}

fn network(edges: &[(u32, u32, Relationship)]) -> Network {
    let realms = edges.iter().map(|&(a, b, _)| a.max(b) as usize + 1).max().unwrap();
    Network::new(realms, edges.iter().map(|&(a, b, relationship)| ([Realm(a), Realm(b)], relationship)))
}

fn mesh(pairs: &[[u32; 2]]) -> Network {
    network(&Vec::from_iter(pairs.iter().map(|&[a, b]| (a, b, Mutual))))
}

/// Each link is one of these to the end that is higher in a random order. So without `Provider` there is no cycle.
fn random_network(random: &mut Rng, most_realms: usize, relationships: &[Relationship]) -> Network {
    let mut order: Vec<_> = (0..random.usize(2..=most_realms)).map(Realm::at).collect();
    random.shuffle(&mut order);
    let (density, mut edges) = (random.f64().mul_add(0.6, 0.1), Vec::new());
    for (place, &higher) in order.iter().enumerate() {
        for &lower in &order[place + 1..] {
            if random.f64() < density {
                edges.push(([higher, lower], *random.choice(relationships).unwrap()));
            }
        }
    }
    Network::new(order.len(), edges.into_iter())
}

/// Their lies repeat realms, name honest ones and each other, make some up, hijack, and differ by neighbour.
fn random_attackers(random: &mut Rng, network: &Network, destination: Realm) -> Attackers {
    let count = random.usize(..4);
    let lie = |_| {
        let liar = Realm::at(random.usize(..network.size()));
        let path = |random: &mut Rng| {
            let end = (random.usize(..4) > 0).then_some(destination);
            let between = (0..random.usize(..5)).map(|_| Realm::at(random.usize(..network.size() + 2)));
            once(liar).chain(between).chain(end).collect()
        };
        let to_others = (random.usize(..4) > 0).then(|| path(random));
        let own_lie = |link: &Link| (random.usize(..3) == 0).then(|| (link.neighbor, path(random)));
        (liar, Lies { to_others, to_neighbor: network.links(liar).iter().filter_map(own_lie).collect() })
    };
    (0..count).map(lie).filter(|(liar, _)| *liar != destination).collect()
}

fn random_schedule(random: &mut Rng) -> Activation {
    let (delay, loss_percent) = (random.choice([1, 2, 10]).unwrap(), random.choice([0, 10, 60]).unwrap());
    Activation {
        seed: random.u64(..),
        delay,
        loss_percent,
        is_scrambled: random.bool(),
        max_rounds: 300,
        max_changes: u64::MAX,
    }
}
