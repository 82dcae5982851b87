//! Networks of the daemon's own splitters, in memory, against the central solver.

use proptest::prelude::*;
use waybill_icing::control::fixtures::{self, START, id, lone_speaker, node};
use waybill_icing::relationship::Relationship::{self, Customer, Mutual, Peer};
use waybill_testing::FuzzTarget;
use waybill_testing::script::{Liar, Script, lies};

use super::*;
use crate::distributed::Item;
use crate::{Link, MAX_LINKS, Session as Problem};

struct Network {
    speakers: Vec<Speaker>,
    splitters: Vec<MultipathAgent>,
    links: Vec<Link>,
    /// In percent, of messages lost and of messages that come twice.
    trouble: u8,
    /// A realm that says nothing from this message on.
    mute: Option<(usize, usize)>,
    messages: usize,
    now: UnixTime,
    random: fastrand::Rng,
    liar: Liar,
}

fn link(one: usize, other: usize, risk: f64, bandwidth: Option<f64>) -> Link {
    Link { ends: [one, other], is_one_way: false, risk, bandwidth }
}

impl Network {
    fn new(links: &[Link], relationship: impl Fn(usize) -> Relationship) -> Self {
        let count = links.iter().flat_map(|link| link.ends).fold(1, usize::max) + 1;
        let related: Vec<fixtures::Link> =
            links.iter().zip(0..).map(|(it, at)| (it.ends[0], it.ends[1], relationship(at))).collect();
        let (speakers, splitters) =
            (0..count).map(|own| (lone_speaker(own, &related), MultipathAgent::default())).unzip();
        let random = fastrand::Rng::with_seed(1);
        Self {
            speakers,
            splitters,
            links: links.into(),
            trouble: 0,
            mute: None,
            messages: 0,
            now: START,
            random,
            liar: Liar::default(),
        }
    }

    /// Only a link's first end knows its risk, and only the second its bandwidth.
    fn ends(&self, own: usize) -> BTreeMap<RealmId, End> {
        let end = |link: &Link| match link.ends {
            [one, other] if one == own => Some((id(other), End { risk: link.risk, bandwidths: (None, None) })),
            [one, other] if other == own => {
                Some((id(one), End { risk: 0.0, bandwidths: (link.bandwidth, link.bandwidth) }))
            }
            _ => None,
        };
        self.links.iter().filter_map(end).collect()
    }

    fn sent_by(&mut self, from: usize) -> Vec<(usize, usize, MultipathMessage)> {
        let is_mute = self.mute.is_some_and(|(realm, after)| realm == from && self.messages >= after);
        self.splitters[from]
            .poll(self.now)
            .into_iter()
            .filter(|_| !is_mute)
            .map(|(to, it)| (from, node(to), it))
            .collect()
    }

    /// From node 0 to node 1.
    fn solve(&mut self, aim: (Throughput, usize), avoid_links: &[(usize, usize)]) -> Result<Solution, Failure> {
        let avoid_links = avoid_links.iter().map(|&(one, other)| (id(one), id(other))).collect();
        let (call, links) =
            (SessionRequest { made: self.now, destination: id(1), avoid: Vec::new(), avoid_links }, self.ends(0));
        self.splitters[0].call(&self.speakers[0], links, call, aim.0, aim.1);
        loop {
            let mut messages: Vec<_> = (0..self.speakers.len()).flat_map(|from| self.sent_by(from)).collect();
            while !messages.is_empty() {
                let (from, to, split_message) = messages.swap_remove(self.random.usize(..messages.len()));
                self.messages += 1;
                if self.random.u8(..100) < self.trouble {
                    messages.push((from, to, split_message.clone()));
                }
                if self.random.u8(..100) >= self.trouble
                    && let Some(split_message) = self.liar.pass(&split_message)
                {
                    let links = self.ends(to);
                    let handled = self.splitters[to].handle_message(
                        &mut self.speakers[to],
                        links,
                        id(from),
                        split_message,
                        self.now,
                    );
                    assert!(handled.is_ok() || self.liar.has_lied);
                    messages.extend(self.sent_by(to));
                }
            }
            if let Some((_, outcome)) = self.splitters[0].outcomes.pop() {
                return outcome;
            }
            self.now = self.now + Duration::from_millis(100);
        }
    }

    fn loads(&self, solution: &Solution) -> Vec<f64> {
        let mut loads = vec![0.0; self.links.len()];
        for (hops, share) in &solution.paths {
            for pair in hops.windows(2).map(|pair| [node(pair[0].0), node(pair[1].0)]) {
                loads[self.links.iter().position(|it| pair.iter().all(|end| it.ends.contains(end))).unwrap()] += share;
            }
        }
        loads
    }

    #[track_caller]
    fn assert_agrees(&mut self, throughput: Throughput, rounds: usize) {
        let (links, ours) = (self.links.clone(), self.solve((throughput, rounds), &[]));
        let is_near = |one: f64, other: f64| (one - other).abs() <= 1e-6 * one.max(other).max(1.0);
        match (ours, Problem { links: &links, from: 0, to: 1 }.split(throughput, rounds)) {
            (Ok(ours), Ok(central)) => {
                assert!(is_near(ours.worst_cost, central.worst_cost(&links)), "{ours:?} {central:?}");
                assert!(is_near(ours.rate.unwrap_or(0.0), central.rate.unwrap_or(0.0)));
                for ((link, load), central) in links.iter().zip(self.loads(&ours)).zip(&central.loads) {
                    // Only links with a risk have one best load, and only when every round is run.
                    assert!(link.risk == 0.0 || rounds < MAX_LINKS || is_near(load, *central), "{ours:?} {central:?}");
                    assert!(link.risk * load <= ours.worst_cost + 1e-6);
                    assert!(
                        link.bandwidth.zip(ours.rate).is_none_or(|(most, rate)| load * rate <= most * (1.0 + 1e-6))
                    );
                }
            }
            (
                Err(Failure::Blocked(MultipathError::TooFast { most })),
                Err(MultipathError::TooFast { most: central }),
            ) => {
                assert!(is_near(most, central));
            }
            (ours, central) => assert_eq!(ours.err(), Some(Failure::Blocked(central.unwrap_err()))),
        }
    }
}

/// The fuzz target. However messages are changed, a session ends, and any shares that it gives can be used.
pub const SPLITS: FuzzTarget = FuzzTarget {
    name: "splits",
    run: |input| {
        let links = [(0, 2, 1.0), (0, 3, 2.0), (2, 3, 1.0), (2, 1, 1.0), (3, 1, 1.0)]
            .map(|(one, other, risk)| link(one, other, risk, Some(5.0)));
        let (mut script, mut network) = (Script::new(input), Network::new(&links, |_| Mutual));
        let throughput = [Throughput::Negligible, Throughput::Fixed(8.0), Throughput::Maximal][script.below(3)];
        network.liar = Liar::new(script);
        for (hops, share) in network.solve((throughput, 2), &[]).iter().flat_map(|solution| &solution.paths) {
            assert!(hops.len() >= 2 && hops[0].0 == id(0) && (0.0..=1.0 + 1e-6).contains(share), "{hops:?} {share}");
        }
    },
    seeds: || lies(3),
};

/// The source is 0, the destination 1, and the last link is slow.
fn figure_1() -> Vec<Link> {
    let ends = [(0, 2), (0, 3), (0, 4), (0, 5), (2, 6), (3, 6), (4, 7), (5, 7), (6, 1), (7, 1)];
    ends.into_iter().map(|(one, other)| link(one, other, 1.0, Some(if one == 7 { 4.0 } else { 10.0 }))).collect()
}

fn shares(solution: &Solution) -> Vec<f64> {
    solution.paths.iter().map(|(_, share)| (share * 1e6).round() / 1e6).collect()
}

#[test]
fn figure_1_comes_out_as_in_the_paper_and_every_realm_lets_go_of_it() {
    let mut network = Network::new(&figure_1(), |_| Mutual);
    assert_eq!(shares(&network.solve((Throughput::Fixed(10.0), MAX_LINKS), &[]).unwrap()), [0.3, 0.3, 0.2, 0.2]);
    assert_eq!(shares(&network.solve((Throughput::Negligible, MAX_LINKS), &[(6, 2)]).unwrap()), [0.5, 0.25, 0.25]);
    for _ in 0..2 {
        network.now = network.now + TIMEOUT;
        network.splitters.iter_mut().for_each(|agent| drop(agent.poll(network.now)));
    }
    assert!(network.splitters.iter().all(|agent| agent.sessions.is_empty()));
}

#[test]
fn the_cost_and_the_rate_are_those_of_the_paths_that_are_kept() {
    let links = [(0, 2, 1.0), (2, 1, 3.0), (0, 3, 1.0), (3, 1, 1.0), (0, 4, 1.0), (4, 1, 1.0)]
        .map(|(one, other, risk)| link(one, other, risk, Some(10.0)));
    let solution = Network::new(&links, |_| Mutual).solve((Throughput::Fixed(15.0), MAX_LINKS), &[]).unwrap();
    let through = |realms: &[usize]| {
        let mut kept = solution.clone();
        kept.retain(|(hops, _)| realms.contains(&node(hops[1].0)));
        (shares(&kept), [kept.worst_cost, kept.rate.unwrap()].map(|it| (it * 1e6).round() / 1e6))
    };
    assert_eq!(through(&[2]), (vec![1.0], [3.0, 10.0]));
    assert_eq!(through(&[3]), (vec![1.0], [1.0, 10.0]));
    assert_eq!(through(&[3, 4]), (vec![0.5, 0.5], [0.5, 15.0]));
}

#[test]
fn sessions_that_are_blocked_or_pass_a_realm_by_keep_no_place_there() {
    let mut network = Network::new(&[figure_1(), vec![link(6, 8, 1.0, None)]].concat(), |_| Mutual);
    for _ in 0..6 {
        let outcome = network.solve((Throughput::Fixed(99.0), 1), &[]);
        assert!(matches!(outcome, Err(Failure::Blocked(MultipathError::TooFast { most })) if most.round() == 14.0));
        assert!(network.splitters.iter().all(|agent| agent.count() == 0));
    }
}

#[test]
fn a_realm_that_never_answers_is_left_out_and_one_that_stops_ends_the_session() {
    let solve = |mute| {
        Network { mute, ..Network::new(&figure_1(), |_| Mutual) }.solve((Throughput::Negligible, MAX_LINKS), &[])
    };
    assert_eq!(shares(&solve(Some((7, 0))).unwrap()), [0.5, 0.5]);
    assert_eq!(solve(Some((7, 200))).unwrap_err(), Failure::Broken);
}

#[test]
fn no_path_goes_through_a_valley() {
    // Both ends are customers of 2 and 3, who are peers, and have a customer 4 in common.
    let links =
        [(2, 0), (3, 0), (2, 1), (3, 1), (0, 4), (1, 4), (2, 3)].map(|(one, other)| link(one, other, 1.0, None));
    let mut network = Network::new(&links, |at| if at == 6 { Peer } else { Customer });
    let solution = network.solve((Throughput::Negligible, MAX_LINKS), &[]).unwrap();
    assert_eq!((shares(&solution), &network.loads(&solution)[4..6]), (vec![0.5, 0.5], &[0.0; 2][..]));
}

impl Network {
    /// Node 0 brings node 2 a call in the name of `source`.
    fn offer(&mut self, [source, signer]: [usize; 2], nanos: u64) -> Option<Rejection> {
        let hello = Item::Hello { end: self.ends(0)[&id(2)], sends: true, takes: false, is_child: false };
        let (made, links) = (UnixTime(START.0 + nanos), self.ends(2));
        let call = SessionRequest { made, destination: id(1), avoid: Vec::new(), avoid_links: Vec::new() };
        let call = Some(Arc::new(self.speakers[signer].issuer.signer.sign(call)));
        let batch = Batch { received: 0, first: 0, items: vec![hello] };
        let split_message = MultipathMessage { session: (id(source), made), call, batch };
        self.splitters[2].handle_message(&mut self.speakers[2], links, id(0), split_message, START).err()
    }
}

#[test]
fn a_call_must_be_its_sources_and_fresh() {
    let mut network = Network::new(&figure_1(), |_| Mutual);
    assert_eq!(
        [network.offer([3, 0], 0), network.offer([0, 0], 1 << 40)],
        [Rejection::Forged, Rejection::Stale].map(Some)
    );
}

#[test]
fn sessions_are_bounded_in_number_time_and_backlog() {
    let mut network = Network::new(&figure_1(), |_| Mutual);
    let taken = |source| (0..9).take_while(|nanos| network.offer([source; 2], *nanos) != Some(Rejection::Full)).count();
    assert_eq!([0, 3, 4, 5, 7].map(taken), [4, 4, 4, 4, 0]);

    let (agent, item) = (
        &mut network.splitters[2],
        Item::Hello { end: End { risk: 0.0, bandwidths: (None, None) }, sends: true, takes: false, is_child: false },
    );
    agent.poll(START);
    for (session, backlog) in agent.sessions.values_mut().zip([4096, 4097]) {
        let channel = session.channels.get_mut(&id(0)).unwrap();
        (channel.backlog()..backlog).for_each(|_| channel.push(item.clone(), START));
    }
    let left_after = |seconds| {
        let now = START + Duration::from_secs(seconds);
        agent.sessions.values_mut().for_each(|session| session.last_received = now);
        agent.poll(now);
        agent.count()
    };
    assert_eq!([0, 119, 120].map(left_after), [15, 15, 0]);
}

#[test]
fn sessions_that_have_just_ended_are_bounded_too() {
    let mut network = Network::new(&figure_1(), |_| Mutual);
    let is_taken = |nanos: &u64| {
        network.splitters[2].sessions.values_mut().for_each(|session| session.is_over = true);
        network.offer([0; 2], *nanos) != Some(Rejection::Full)
    };
    assert_eq!((0..200).take_while(is_taken).count(), 128);
}

#[test]
fn sixty_realms_agree_with_the_central_solver() {
    let (mut random, mut links) = (fastrand::Rng::with_seed(3), BTreeMap::new());
    for (one, other) in
        (0..60).flat_map(|one| [(one, (one + 1) % 60), (one, (one + random.usize(2..59)) % 60)]).collect::<Vec<_>>()
    {
        links.insert((one.min(other), one.max(other)), link(one, other, random.f64() + 0.01, None));
    }
    Network::new(&Vec::from_iter(links.into_values()), |_| Mutual).assert_agrees(Throughput::Negligible, MAX_LINKS);
}

fn links() -> impl Strategy<Value = Vec<Link>> {
    let risk = prop_oneof![3 => Just(1.0), 1 => Just(0.0), 3 => 0.01..10.0];
    let terms = (risk, proptest::option::weighted(0.8, (1..10_u8).prop_map(f64::from)));
    proptest::collection::btree_map((0..9_usize, 0..9_usize), terms, 6..40).prop_map(|all| {
        all.into_iter()
            .filter(|((one, other), _)| one < other)
            .map(|((one, other), it)| link(one, other, it.0, it.1))
            .collect()
    })
}

proptest! {
    #![proptest_config(waybill_testing::seeded(120))]

    #[test]
    fn it_agrees_with_the_central_solver_though_messages_are_lost(
        links in links(),
        throughput in prop_oneof![Just(Throughput::Negligible), Just(Throughput::Maximal), (1.0..12.0).prop_map(Throughput::Fixed)],
        rounds in prop_oneof![1 => 1..3_usize, 3 => Just(MAX_LINKS)],
        trouble in prop_oneof![Just(0), Just(3)],
    ) {
        Network { trouble, ..Network::new(&links, |_| Mutual) }.assert_agrees(throughput, rounds);
    }
}

#[test]
fn the_splits_target_takes_its_seeds_and_all_that_once_failed() {
    SPLITS.replay();
}
