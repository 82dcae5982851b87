//! N-Tube's properties G1 to G5, on 100 realms of which 10 are hostile, with the paper's capacities and term.

use std::collections::VecDeque;

use super::*;
use crate::book::Version;
use crate::fairness::{Capacities, Demand};
use crate::protocol::message::{Order, Refusal};

const REALMS: usize = 100;
/// The realms from this one on are hostile. No honest path crosses one.
const HONEST: usize = 90;
const DESTINATIONS: usize = 5;
/// How far a rate that has settled may be from where it should be.
const TOLERANCE: f64 = 0.01;

struct Customer {
    hops: HopIds,
    most: u64,
    due: UnixTime,
    /// All that it has been granted and that has not ended, if it is honest.
    promises: Vec<Version>,
    rate: f64,
}

impl Customer {
    fn is_honest(&self) -> bool {
        node(self.hops[0].0) < HONEST
    }
}

struct World {
    network: Network,
    capacities: BTreeMap<(usize, usize), f64>,
    customers: Vec<Customer>,
}

fn shortest_path(capacities: &BTreeMap<(usize, usize), f64>, from: usize, to: usize) -> Vec<usize> {
    let (mut paths, mut seen) = (VecDeque::from([vec![from]]), BTreeSet::from([from]));
    loop {
        let path = paths.pop_front().unwrap();
        let last = path[path.len() - 1];
        if last == to {
            return path;
        }
        let onward = capacities.range((last, 0)..(last, HONEST)).map(|((_, next), _)| *next);
        paths.extend(onward.filter(|next| seen.insert(*next)).map(|next| [&path[..], &[next]].concat()));
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut random, mut links) = (fastrand::Rng::with_seed(seed), Vec::new());
        for realm in 1..REALMS {
            let others = BTreeSet::from_iter((0..random.usize(1..=2)).map(|_| random.usize(..realm.min(HONEST))));
            links.extend(others.into_iter().map(|other| (realm, other, random.u64(100..=300))));
        }
        let both_ways = links.iter().flat_map(|&(one, other, it)| [((one, other), it), ((other, one), it)]);
        let capacities = both_ways.map(|(ends, it)| (ends, (it * MEGABIT) as f64)).collect();
        let honest = (70..HONEST).flat_map(|source| [(source, false); 2]);
        let customer = |(number, (source, is_greedy)): (u32, (usize, bool))| Customer {
            hops: hops(number, &shortest_path(&capacities, source, 60 + random.usize(..DESTINATIONS))),
            most: if is_greedy { 100_000 } else { random.u64(50..=250) },
            // The hostile are there first.
            due: START + STEP * if is_greedy { random.u32(..8) } else { random.u32(8..80) },
            promises: Vec::new(),
            rate: 0.0,
        };
        let customers =
            (0..).zip(honest.chain((HONEST..REALMS).flat_map(|source| [(source, true); 3]))).map(customer).collect();
        Self { network: Network::new(REALMS, &links, seed), capacities, customers }
    }

    /// Everyone renews as the gateway does.
    fn step(&mut self) {
        let network = &mut self.network;
        for customer in &mut self.customers {
            if customer.due <= network.now {
                network.order(&customer.hops, network.range(Rate::MIN, customer.most));
                customer.due = network.now + TERM / 3;
            }
        }
        network.step();
        let verdicts: Vec<_> = network.realms.iter_mut().flat_map(|realm| realm.agent.verdicts.drain(..)).collect();
        for (key, _, verdict) in verdicts {
            let Some(customer) = self.customers.iter_mut().find(|it| BookingKey::of(&it.hops) == key) else { continue };
            match verdict {
                Verdict::Granted { granted } => {
                    let version = granted.offer.version;
                    customer.rate = version.rate.0 as f64;
                    customer.promises.extend(customer.is_honest().then_some(version));
                }
                Verdict::Refused { refusal: Refusal::Narrow { .. }, .. } if !customer.promises.is_empty() => {
                    panic!("G1: an honest realm was refused a renewal")
                }
                _ => customer.due = network.now + 4 * STEP,
            }
        }
        self.check_promises();
        self.check_links();
    }

    /// G1 and G2: what was granted is above zero, and every hop has it until it ends.
    fn check_promises(&mut self) {
        for customer in &mut self.customers {
            customer.promises.retain(|version| !version.until.has_passed(self.network.now));
            let Some(most) = customer.promises.iter().map(|version| version.rate).max() else { continue };
            assert!(most >= Rate::MIN && self.network.policed(&customer.hops).iter().all(|rate| *rate >= most.0), "G1");
            let newest = customer.promises[customer.promises.len() - 1];
            for index in 0..customer.hops.len() {
                let versions = &self.network.entry(&customer.hops, index).unwrap().versions;
                let is_it = |it: &Version| (it.rate, it.until) == (newest.rate, newest.until);
                let has_replaced_it = |it: &Version| it.rate >= newest.rate && it.until > newest.until;
                assert!(versions.iter().any(|it| is_it(it) || has_replaced_it(it)), "G2");
            }
        }
    }

    fn check_links(&self) {
        for (own, realm) in self.network.realms.iter().enumerate() {
            let mut sums = BTreeMap::<_, f64>::new();
            for (from, entry) in realm.agent.book.iter() {
                for link in [(node(from), own), (own, node(entry.to))].into_iter().filter(|(one, other)| one != other) {
                    *sums.entry(link).or_default() += entry.held().0 as f64;
                }
            }
            assert!(sums.iter().all(|(link, sum)| *sum <= self.capacities[link]), "a link is overbooked");
        }
    }

    /// The hostile come and go, ask in others' names, and repeat what they have overheard. An honest router may restart.
    fn make_trouble(&mut self) {
        let network = &mut self.network;
        let victim = self.customers[network.random.usize(..40)].hops.clone();
        let hostile = &self.customers[network.random.usize(40..self.customers.len())].hops;
        let (attacker, neighbor) = (node(hostile[0].0), node(hostile[1].0));
        match network.random.u8(..16) {
            0..4 => _ = network.order(hostile, None),
            4..8 => {
                let path: Vec<_> = hostile.iter().map(|(realm, _)| node(*realm)).collect();
                let (number, range) = (network.random.u32(100..110), network.range(Rate::MIN, 100_000));
                network.order(&hops(number, &path), range);
            }
            8..10 => {
                let deletion = Order { hops: victim.clone(), made: network.now, range: None };
                let order = Box::new(network.realms[attacker].speaker.issuer.signer.sign(deletion));
                let (from, to) = (node(victim[0].0), node(victim[1].0));
                assert_eq!(
                    network.handle_message(from, to, &ReservationMessage::Order { order, offer: None }),
                    Err(Rejection::Forged)
                );
            }
            10 => network.restart(node(victim[1].0)),
            _ if network.overheard.is_empty() => {}
            _ => {
                let (from, to, note) = network.overheard[network.random.usize(..network.overheard.len())].clone();
                let _ = (network.handle_message(attacker, neighbor, &note), network.handle_message(from, to, &note));
            }
        }
    }

    fn pass(&mut self, time: Duration, each: impl Fn(&mut Self)) {
        for _ in 0..time.div_duration_f64(STEP) as u32 {
            each(self);
            self.step();
        }
    }

    /// Bounded tube fairness at one hop, worked out afresh from all that its router holds.
    fn ideal_share(&self, hops: &HopIds, index: usize) -> f64 {
        let (own, wanted) = (node(hops[index].0), self.network.entry(hops, index).unwrap());
        let capacities = (0..REALMS).map(|other| self.capacities.get(&(own, other)).copied().unwrap_or(1e18)).collect();
        let entries: Vec<_> = self.network.realms[own].agent.book.iter().filter(|(_, it)| it.demand().0 > 0).collect();
        let demand = |(from, entry): &(_, &Reservation)| Demand {
            source: node(entry.source),
            ingress: node(*from),
            egress: node(entry.to),
            rate: entry.demand().0 as f64,
        };
        let shares =
            Capacities { delta: DELTA, capacities }.ideal_shares(&entries.iter().map(demand).collect::<Vec<_>>());
        shares[entries.iter().position(|(_, entry)| std::ptr::eq(*entry, wanted)).unwrap()]
    }

    /// From the capacities on its path and its own source's demands, and nothing else.
    fn guarantee(&self, customer: &Customer) -> f64 {
        let path: Vec<_> = customer.hops.iter().map(|(realm, _)| node(*realm)).collect();
        let limit = |hop: usize| DELTA * self.capacities[&(path[hop], path[hop + 1])];
        let own: f64 = self
            .customers
            .iter()
            .filter(|it| it.hops[0].0 == customer.hops[0].0)
            .map(|it| (it.most * MEGABIT) as f64)
            .sum();
        (0..path.len() - 1).fold((customer.most * MEGABIT) as f64, |rate, hop| {
            let narrower = limit(hop).min(limit(hop.saturating_sub(1)));
            let counted = rate.min(narrower) * (narrower / own).min(1.0);
            let others =
                self.capacities.range((path[hop], 0)..(path[hop], REALMS)).filter(|(ends, _)| ends.1 != path[hop + 1]);
            // The router's own traffic is a tube too.
            let rivals = limit(hop) + others.map(|(_, capacity)| DELTA * capacity).sum::<f64>();
            counted * limit(hop) / rivals
        })
    }
}

fn simulate(seed: u64) {
    let mut world = World::new(seed);
    world.network.trouble = 5;
    world.pass(2 * TERM, World::make_trouble);
    // From here on demands are constant, once the extra ones have run out.
    world.network.trouble = 0;
    let longest = world.customers.iter().map(|it| it.hops.len()).max().unwrap() as u32;
    world.pass(TERM * (1 + longest), |_| {});
    let settled: Vec<_> = world.customers.iter().map(|it| it.rate).collect();
    world.pass(TERM, |world| {
        let is_steady = |(it, rate): (&Customer, &f64)| (it.rate / rate - 1.0).abs() < TOLERANCE;
        assert!(world.customers.iter().zip(&settled).all(is_steady), "G3");
    });
    for customer in &world.customers {
        let shares = (0..customer.hops.len() - 1).map(|index| world.ideal_share(&customer.hops, index));
        let fair = shares.fold((customer.most * MEGABIT) as f64, f64::min);
        assert!((customer.rate / fair - 1.0).abs() < TOLERANCE, "G5: {} for {fair}", customer.rate);
        assert!(!customer.is_honest() || customer.rate >= world.guarantee(customer), "G4");
    }
    let is_contested = |it: &&Customer| it.is_honest() && it.rate < 0.5 * (it.most * MEGABIT) as f64;
    assert!(world.customers.iter().filter(is_contested).count() > 20);
}

#[test]
fn the_five_properties_hold_against_hostile_realms_losses_and_restarts() {
    let worlds = std::env::var("WAYBILL_TEST_WORLDS").map_or(1, |count| count.parse().unwrap());
    (0..worlds).for_each(simulate);
}
