//! Networks of the daemon's own speakers and servers, in memory, on a clock of the test's.

pub mod fuzz;

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use proptest::prelude::*;

use super::advert::Advert;
use super::binding::{Binding, Chain, Holding, Profile, Target, Trust};
use super::certificate::Passage;
use super::envelope::{Signed, Signer, Verifier};
use super::fixtures::{self, Link, SECRETS, START, id, issuer, node};
use super::issuer::{LIFETIME, mint_delegated};
use super::message::{Body, HopIds, MAX_MESSAGE_LEN, Mailroom, Message, News, Query, Reason, Reply, Voucher};
use super::name::Name;
use super::rejection::Rejection;
use super::server::Server;
use super::speaker::{MAX_BACKLOG, Peer, Speaker};
use crate::base::time::{Expiry, UnixTime};
use crate::config::policy_file;
use crate::config::source::Source;
use crate::fuzz::script::Liar;
use crate::icing::consent_policy::Wishes;
use crate::icing::terms::{Stance, Style, Terms};
use crate::icing::vnodes::{CONTROL, GRANTED, OPEN, PATHLETS};
use crate::routing::relationship::Relationship::{self, Customer, Mutual, Peer as Peering};
use crate::wire::codec::Field;
use crate::wire::path::{RealmId, Vnode, VnodePrefix};

const STEP: Duration = Duration::from_millis(50);

static SIGNERS: LazyLock<Vec<Signer>> = LazyLock::new(|| SECRETS[..8].iter().map(Signer::new).collect());

fn holding(holder: usize, name: &str, prefix: &str) -> Holding {
    Holding { holder: id(holder), name: Name::parse(name), prefixes: vec![prefix.parse().unwrap()] }
}

fn bind(signer: usize, holding: Holding) -> Signed<Binding> {
    SIGNERS[signer].sign(Binding { holding, expiry: Expiry(START.seconds() + 86_400) })
}

fn trust() -> Trust {
    Trust(vec![holding(0, "test", "10.0.0.0/8")])
}

fn profile(node: usize) -> Profile {
    let holding = holding(node, &format!("n{node}.test"), &format!("10.{node}.0.0/16"));
    Profile { name: holding.name.clone(), serves: holding.prefixes.clone(), chains: vec![vec![bind(0, holding)]] }
}

fn terms(own: usize, style: Style, links: &[Link], policy: &str) -> Terms {
    let names: String = (0..SIGNERS.len()).map(|node| format!("n{node} = \"{}\"\n", id(node))).collect();
    let policy = policy_file::parse(&Source::of("policy", &format!("{policy}\n[realms]\n{names}"))).unwrap();
    Terms { policy, ..fixtures::terms(own, style, links) }
}

struct Network {
    speakers: Vec<Speaker>,
    links: Vec<Link>,
    style: Style,
    now: UnixTime,
    /// In percent, of messages lost and of messages held back to come later, twice.
    trouble: u8,
    delayed: Vec<(usize, usize, Body)>,
    random: fastrand::Rng,
    liar: Liar,
}

impl Network {
    fn new(count: usize, style: Style, links: &[Link]) -> Self {
        let speakers =
            (0..count).map(|node| Speaker::new(issuer(terms(node, style, links, "")), profile(node), trust()));
        let (speakers, random) = (speakers.collect(), fastrand::Rng::with_seed(1));
        Self {
            speakers,
            links: links.into(),
            style,
            now: START,
            trouble: 0,
            delayed: Vec::new(),
            random,
            liar: Liar::default(),
        }
    }

    fn set_policy(&mut self, node: usize, policy: &str) {
        self.speakers[node].reconfigure(issuer(terms(node, self.style, &self.links, policy)), profile(node), trust());
    }

    fn restart(&mut self, node: usize) {
        self.speakers[node] = Speaker::new(issuer(terms(node, self.style, &self.links, "")), profile(node), trust());
    }

    fn neighbors(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links
            .iter()
            .filter_map(move |&(one, other, _)| (one == node).then_some(other).or((other == node).then_some(one)))
    }

    fn step(&mut self) -> bool {
        self.now = self.now + STEP;
        let mut messages = std::mem::take(&mut self.delayed);
        for from in 0..self.speakers.len() {
            let peers = self.neighbors(from).map(|other| Peer::Neighbor(id(other))).collect();
            self.speakers[from].set_peers(&peers, self.now);
            for (peer, body) in self.speakers[from].poll(self.now) {
                let Peer::Neighbor(to) = peer else { unreachable!() };
                messages.push((from, node(to), body));
            }
        }
        let is_quiet = messages.is_empty() && self.speakers.iter().all(Speaker::is_settled);
        while !messages.is_empty() {
            let (from, to, body) = messages.swap_remove(self.random.usize(..messages.len()));
            if self.random.u8(..100) < self.trouble {
                self.delayed.push((from, to, body.clone()));
            }
            if self.random.u8(..100) >= self.trouble
                && let Some(body) = self.liar.pass(&body)
            {
                let heard = self.speakers[to].hear(Peer::Neighbor(id(from)), body, self.now);
                messages.extend(heard.ok().flatten().map(|ack| (to, from, ack)));
            }
        }
        is_quiet
            && (0..self.speakers.len()).all(|at| self.neighbors(at).all(|it| self.speakers[at].has_link_to(id(it))))
    }

    fn settle(&mut self) -> &mut Self {
        assert!((0..5000).any(|_| self.step()), "it never settles");
        self
    }

    fn paths_with(&self, from: usize, to: usize, wishes: &Wishes) -> Vec<Vec<usize>> {
        let plans = self.speakers[from].plans(id(to), wishes);
        plans.iter().map(|plan| plan.hops.iter().map(|(realm, _)| node(*realm)).collect()).collect()
    }

    fn paths(&self, from: usize, to: usize) -> Vec<Vec<usize>> {
        self.paths_with(from, to, &Wishes::default())
    }

    fn ask(&mut self, from: usize, server: usize, query: Query) -> Reply {
        Server::default().answer(&mut self.speakers[server], id(from), query, self.now)
    }

    /// The fewest hops by which every realm on the way allows it.
    fn distance(&self, path: &[usize], to: usize) -> Option<usize> {
        let last = path[path.len() - 1];
        if last == to {
            return Some(path.len() - 1);
        }
        let terms = &self.speakers[last].issuer.terms;
        let before = path.len().checked_sub(2).map(|at| terms.neighbors[&id(path[at])]);
        let is_open =
            |next: &usize| !path.contains(next) && !before.is_some_and(|it| it.is_valley(terms.neighbors[&id(*next)]));
        let nexts: Vec<_> = self.neighbors(last).filter(is_open).collect();
        nexts.into_iter().filter_map(|next| self.distance(&[path, &[next]].concat(), to)).min()
    }
}

fn ring(count: usize) -> Vec<Link> {
    (0..count).map(|at| (at, (at + 1) % count, Mutual)).collect()
}

fn hops(nodes: &[usize], vnode: Vnode) -> HopIds {
    nodes.iter().map(|node| (id(*node), vnode)).collect()
}

fn refusal(reply: Reply) -> Option<Reason> {
    if let Reply::Refused { reason } = reply { Some(reason) } else { None }
}

fn random_links(random: &mut fastrand::Rng, count: usize, kinds: &[Relationship]) -> Vec<Link> {
    let pairs = (0..count).flat_map(|one| (one + 1..count).map(move |other| (one, other)));
    pairs.filter_map(|(one, other)| Some((one, other, *kinds.get(random.usize(..2 * kinds.len()))?))).collect()
}

proptest! {
    #![proptest_config(crate::seeded(8))]

    #[test]
    fn realms_end_with_shortest_paths_through_loss_cuts_and_restarts(seed: u64, has_vectors: bool) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut network = Network::new(6, if has_vectors { Style::Bgp } else { Style::Sirp }, &random_links(&mut random, 6, &[Mutual]));
        (network.trouble, network.random) = (25, random.fork());
        for _ in 0..3 {
            (0..random.usize(..20)).for_each(|_| _ = network.step());
            network.restart(random.usize(..6));
            (0..random.usize(..20)).for_each(|_| _ = network.step());
            network.links.pop();
        }
        network.settle();
        for (from, to) in (0..36).map(|it| (it / 6, it % 6)).filter(|(from, to)| from != to) {
            prop_assert_eq!(network.paths(from, to).first().map(Vec::len), network.distance(&[from], to));
        }
    }

    #[test]
    fn a_path_server_joins_two_up_graphs_wherever_a_valley_free_path_exists(seed: u64) {
        let links = random_links(&mut fastrand::Rng::with_seed(seed), 7, &[Customer, Customer, Peering]);
        let mut network = Network::new(7, Style::Sirp, &links);
        network.settle();
        for (from, to) in (0..49).map(|it| (it / 7, it % 7)).filter(|(from, to)| from != to) {
            let (target, certificates) = (Target::Name { name: profile(to).name.unwrap() }, network.speakers[from].map.up_graph(id(from)));
            let query = Query::GetPath { target, vnode: Vnode(0), wishes: Wishes::default(), seconds: 60, certificates };
            let paths = if let Reply::Paths { paths, .. } = network.ask(from, to, query) { paths } else { Vec::new() };
            prop_assert_eq!(paths.first().map(|path| path.grants.len()), network.distance(&[from], to));
            for (path, index) in paths.iter().flat_map(|path| (1..path.hops.len()).map(move |index| (path, index))) {
                let issuer = &network.speakers[node(path.hops[index].0)].issuer;
                prop_assert!(issuer.terms.admits(&path.hops, index));
                prop_assert!(path.grants[index - 1] == Some(issuer.grant(&path.hops, index, 60, network.now)));
            }
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn a_message_with_any_byte_changed_is_refused(place: prop::sample::Index, change in 1..=255u8, cut: bool) {
        static MESSAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let certificates = Network::new(3, Style::Sirp, &ring(3)).settle().speakers[1].map.up_graph(id(1));
            Mailroom::new(1).seal(&SIGNERS[1], id(0), Body::Request { id: 1, query: Query::Register { certificates } }, START)
        });
        let (mut bytes, place) = (MESSAGE.clone(), place.index(MESSAGE.len()));
        if cut { bytes.truncate(place) } else { bytes[place] ^= change }
        prop_assert!(Mailroom::new(2).open(&bytes, (None, id(0)), &mut Verifier::default(), START).is_err());
        // Signatures are checked on what is written again, so no two encodings may read alike.
        prop_assert!(<(u8, Signed<Message>)>::from_bytes(&bytes).map_or(true, |read| read.to_bytes() == bytes));
    }

    #[test]
    fn a_stance_never_promises_what_the_whole_path_is_refused(seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut policy = format!("default = {:?}\n", random.choice(["valley-free", "allow", "refuse", "no-transit"]).unwrap());
        for _ in 0..random.usize(..4) {
            policy += if random.bool() { "[[allow]]\n" } else { "[[refuse]]\n" };
            for key in ["source", "destination", "on_path", "from", "to"] {
                let who = random.choice(["n0", "n1", "n3", "n4", "self", "customer", "peer"]).unwrap();
                policy.extend((random.u8(..3) == 0).then(|| format!("{key} = [{who:?}]\n")));
            }
        }
        let terms = terms(2, Style::Sirp, &[(2, 1, Customer), (2, 3, Peering)], &policy);
        for path in [&[0, 1, 2, 3, 4][..], &[1, 2, 3], &[4, 3, 2, 1], &[2, 3, 4], &[0, 1, 2], &[3, 2]] {
            let (index, realms): (_, Vec<_>) = (path.iter().position(|it| *it == 2).unwrap(), path.iter().copied().map(id).collect());
            let [from, to] = [index.saturating_sub(1), index + 1].map(|at| realms.get(at).copied().unwrap_or(id(2)));
            let is_granted = terms.grants(&hops(path, GRANTED.first()), index);
            for onward in [&[][..], &realms[index + 1..]] {
                let stance = terms.stance(from, to, onward);
                prop_assert!(stance != if is_granted { Stance::Never } else { Stance::Open }, "{policy} {path:?} {stance:?}");
            }
        }
    }
}

#[test]
fn a_message_must_be_fresh_new_short_and_its_senders() {
    let (mut sender, mut receiver, verifier) = (Mailroom::new(1), Mailroom::new(2), &mut Verifier::default());
    let mut seal = |to, now| sender.seal(&SIGNERS[1], id(to), Body::Request { id: 1, query: Query::Join }, now);
    let mut open = |bytes: &[u8], from| receiver.open(bytes, (Some(id(from)), id(0)), verifier, START + LIFETIME).err();
    let good = seal(0, START + LIFETIME);
    assert_eq!(
        [open(&good, 2), open(&good, 1), open(&good, 1)],
        [Some(Rejection::Forged), None, Some(Rejection::Replayed)]
    );
    assert_eq!(open(&seal(3, START + LIFETIME), 1), Some(Rejection::Forged));
    assert_eq!([START, START + 2 * LIFETIME].map(|time| open(&seal(0, time), 1)), [Some(Rejection::Stale); 2]);
    assert_eq!(open(&vec![1; MAX_MESSAGE_LEN + 1], 1), Some(Rejection::Oversized));
}

#[test]
fn a_binding_holds_only_what_each_signer_above_it_held() {
    let follow = |chain: Chain, now| trust().follow(&chain, &mut Verifier::default(), now).err();
    let isp = || bind(0, holding(1, "isp.test", "10.1.0.0/16"));
    assert_eq!(follow(vec![isp(), bind(1, holding(2, "a.isp.test", "10.1.2.0/24"))], START), None);
    for stolen in [
        vec![bind(1, holding(1, "isp.test", "10.1.0.0/16"))],
        vec![bind(0, holding(1, "isp.test", "11.0.0.0/16"))],
        vec![isp(), bind(1, holding(2, "a.isp.test", "10.0.0.0/15"))],
        vec![isp(), bind(1, holding(2, "aisp.test", "10.1.2.0/24"))],
        vec![isp(), bind(2, holding(2, "a.isp.test", "10.1.2.0/24"))],
    ] {
        assert_eq!(follow(stolen, START), Some(Rejection::Hijack));
    }
    assert_eq!(follow(vec![isp()], START + 25 * LIFETIME), Some(Rejection::Stale));
    let mut bytes = isp().to_bytes();
    *bytes.last_chunk_mut::<40>().unwrap().first_mut().unwrap() ^= 1;
    assert_eq!(follow(vec![Field::from_bytes(&bytes).unwrap()], START), Some(Rejection::Forged));
}

#[test]
fn a_hijacker_is_counted_gets_nothing_and_still_carries_transit() {
    for style in [Style::Sirp, Style::Bgp] {
        let links = [(0, 1, Mutual), (1, 2, Mutual)];
        let mut network = Network::new(3, style, &links);
        let greedy = Profile { serves: vec!["10.2.0.0/24".parse().unwrap()], chains: profile(2).chains, ..profile(2) };
        network.speakers[1].reconfigure(issuer(terms(1, style, &links, "")), greedy, trust());
        let directory = &network.settle().speakers[0].directory;
        for target in
            [Target::Address { address: [10, 2, 0, 1].into() }, Target::Name { name: profile(2).name.unwrap() }]
        {
            assert_eq!(directory.owner(&target), Some(id(2)));
        }
        assert!(directory.rejections.count(Rejection::Hijack) > 0);
        assert_eq!(network.paths(0, 2), [[1, 2]]);
    }
}

#[test]
fn an_advert_cannot_be_shortened_or_taken_from_another() {
    let mut network = Network::new(4, Style::Bgp, &[(0, 1, Mutual), (1, 2, Mutual), (2, 3, Mutual)]);
    let held = network.settle().speakers[1].vectors.table.chosen(id(3)).unwrap().proof.clone();
    let passed_on = |advert: &Advert| advert.extended(&SIGNERS[1], id(0), Passage::Ask { vnode: Vnode(0) });
    let mut check =
        |advert: Advert, now| advert.check((id(1), id(0)), &mut network.speakers[0].directory.verifier, now).err();
    assert_eq!(check(passed_on(&held), START), None);
    for steps in [&held.steps[..1], &held.steps[1..], &[]] {
        assert_eq!(
            check(passed_on(&Advert { origin: held.origin.clone(), steps: steps.into() }), START),
            Some(Rejection::Forged)
        );
    }
    assert_eq!(check(Advert::clone(&held), START), Some(Rejection::Forged));
    assert_eq!(check(passed_on(&held), START + 2 * LIFETIME), Some(Rejection::Stale));
}

#[test]
fn an_old_certificate_does_not_bring_a_link_back_and_a_dead_realm_is_forgotten() {
    let mut network = Network::new(3, Style::Sirp, &ring(3));
    let old = [1, 2].map(|node| network.settle().speakers[0].map.get(id(node)).unwrap().clone());
    network.links.remove(1);
    network.settle();
    let news = old.map(|certificate| (id(1), News::Certificate { certificate })).into();
    let update = Body::Update { session: u64::MAX, number: 1, news };
    network.speakers[0].hear(Peer::Neighbor(id(1)), update, network.now).unwrap();
    assert_eq!(network.paths(0, 2), [[2]]);

    network.links.clear();
    network.now = network.now + 2 * LIFETIME;
    let speaker = &network.settle().speakers[0];
    assert_eq!((speaker.map.count(), speaker.directory.count()), (1, 1));
}

#[test]
fn a_forgery_is_refused_even_if_it_is_older_than_what_is_known() {
    let mut network = Network::new(3, Style::Sirp, &ring(3));
    let mut bytes = network.settle().speakers[0].map.get(id(2)).unwrap().to_bytes();
    *bytes.last_mut().unwrap() ^= 1;
    let news = vec![(id(1), News::Certificate { certificate: Field::from_bytes(&bytes).unwrap() })];
    let speaker = &mut network.speakers[0];
    speaker.hear(Peer::Neighbor(id(1)), Body::Update { session: u64::MAX, number: 1, news }, network.now).unwrap();
    assert_eq!(speaker.directory.rejections.count(Rejection::Forged), 1);
}

#[test]
fn a_neighbour_that_is_too_far_behind_starts_afresh() {
    let (mut network, peer) = (Network::new(3, Style::Bgp, &ring(3)), Peer::Neighbor(id(1)));
    let feed = network.settle().speakers[0].feeds.get_mut(&peer).unwrap();
    for number in 0..=MAX_BACKLOG[0] {
        let destination = RealmId(*blake3::hash(&number.to_be_bytes()).as_bytes());
        feed.tell(id(0), News::Route { destination, advert: None });
    }
    network.step();
    assert!(network.speakers[0].feeds[&peer].backlog() < 10);
    assert_eq!([network.settle().paths(1, 0)[0].clone(), network.paths(0, 1)[0].clone()], [[0], [1]]);
}

#[test]
fn a_realm_that_withdraws_transit_is_routed_around_and_still_reached() {
    for style in [Style::Sirp, Style::Bgp] {
        let mut network = Network::new(5, style, &ring(5));
        assert_eq!(network.settle().paths(0, 2), [vec![1, 2], vec![4, 3, 2]]);
        network.set_policy(1, "default = 'no-transit'");
        assert_eq!((network.settle().paths(0, 2), &network.paths(0, 1)[0]), (vec![vec![4, 3, 2]], &vec![1]));
    }
}

#[test]
fn wishes_choose_among_paths() {
    let mut network = Network::new(6, Style::Sirp, &[&ring(6)[..], &[(1, 4, Mutual)]].concat());
    network.settle();
    let with = |wishes| network.paths_with(0, 2, &wishes);
    assert_eq!(with(Wishes { via: vec![id(5), id(1)], ..Wishes::default() })[0], [5, 4, 1, 2]);
    assert_eq!(with(Wishes { avoid: vec![id(1)], ..Wishes::default() }), [[5, 4, 3, 2]]);
    assert_eq!(with(Wishes { max_hops: 3, ..Wishes::default() }), [[1, 2]]);
    assert!(with(Wishes { via: vec![id(3)], max_hops: 3, ..Wishes::default() }).is_empty());
}

#[test]
fn pathlets_join_only_where_each_is_followed_to_its_end() {
    let mut network = Network::new(5, Style::Pathlets, &ring(5));
    network.set_policy(1, "[[pathlet]]\nfrom = ['n0']\nhops = ['n2', 'n3']");
    network.set_policy(2, "[[pathlet]]\nhops = ['n1']\n[[pathlet]]\nhops = ['n3']");
    assert_eq!(
        (network.settle().paths(0, 3), network.paths(0, 2).len(), network.paths(3, 0).len()),
        (vec![vec![1, 2, 3]], 0, 0)
    );
    let (path, _) =
        mint_delegated((id(0), Vnode(0)), &network.speakers[0].plans(id(3), &Wishes::default())[0], 60, START);
    assert_eq!([path[1].1, path[2].1], [PATHLETS.first(), Vnode(PATHLETS.first().0 + 1)]);
    let terms = &network.speakers[1].issuer.terms;
    assert!(
        terms.admits(&path, 1) && !terms.admits(&path[..3], 1) && !terms.admits(&hops(&[0, 1, 2], OPEN.first()), 1)
    );
}

#[test]
fn a_default_off_realm_grants_only_the_path_that_its_destination_vouched_for() {
    let mut network = Network::new(4, Style::DefaultOff, &ring(4));
    network.settle();
    let (path, other) = (hops(&[0, 1, 2], GRANTED.first()), hops(&[0, 3, 2], GRANTED.first()));
    let consent = |hops: &HopIds, voucher| Query::Consent { hops: hops.clone(), seconds: 60, voucher };
    let Reply::Granted { voucher, .. } = network.ask(0, 2, consent(&path, None)) else { panic!() };
    let home_made = Some(SIGNERS[0].sign(voucher.clone().unwrap().into_body()));
    assert_eq!(refusal(network.ask(0, 1, consent(&path, voucher.clone()))), None);
    for (server, query) in
        [(1, consent(&path, None)), (1, consent(&path, home_made)), (3, consent(&other, voucher.clone()))]
    {
        assert_eq!(refusal(network.ask(0, server, query)), Some(Reason::NoVoucher));
    }
    assert_eq!(refusal(network.ask(3, 1, consent(&path, voucher))), Some(Reason::BadRequest));
    assert!(!network.speakers[1].issuer.terms.admits(&hops(&[0, 1, 2], OPEN.first()), 1));

    let past_the_victim = hops(&[0, 1, 2, 7], GRANTED.first());
    let voucher = SIGNERS[7].sign(Voucher { hops: past_the_victim.clone(), expiry: Expiry(u64::MAX) });
    assert_eq!(refusal(network.ask(0, 1, consent(&past_the_victim, Some(voucher)))), Some(Reason::NoOffer));
}

#[test]
fn the_control_vnode_carries_no_other_path_and_own_vnodes_need_a_rule() {
    let terms = terms(1, Style::Sirp, &ring(3), "[[allow]]\nvnode = '7/32'\nsource = ['n0']");
    let mut path = hops(&[0, 1, 2], CONTROL);
    assert!(terms.admits(&path, 1) && !terms.grants(&path, 1));
    path[2].1 = OPEN.first();
    assert!(!terms.admits(&path, 1));
    let grants = |nodes, vnode| terms.grants(&hops(nodes, Vnode(vnode)), 1);
    assert_eq!([grants(&[0, 1, 2], 7), grants(&[2, 1, 0], 7), grants(&[0, 1, 2], 8)], [true, false, false]);
}

#[test]
fn forwarders_hold_paths_to_the_wishes_and_refuse_a_realm_twice() {
    let terms = terms(
        1,
        Style::Sirp,
        &[(1, 0, Peering), (1, 2, Peering)],
        "[[inbound]]\navoid = ['n5']\n[[outbound]]\nmax_hops = 1",
    );
    let admits = |nodes, index| terms.admits(&hops(nodes, GRANTED.first()), index);
    assert_eq!(
        [admits(&[4, 0, 1], 2), admits(&[5, 0, 1], 2), admits(&[1, 0], 0), admits(&[1, 0, 4], 0)],
        [true, false, true, false]
    );
    assert!(!admits(&[0, 1, 1, 2], 1) && !admits(&[0, 1, 1, 2], 2));
}

#[test]
fn rules_on_vnodes_decide_what_is_offered() {
    let stance = |policy| terms(1, Style::Sirp, &ring(3), policy).stance(id(0), id(2), &[]);
    assert_eq!(stance("[[refuse]]\nvnode = '0xfffe0000/16'"), Stance::Ask);
    assert_eq!(stance("default = 'refuse'\n[[allow]]\nvnode = '7/32'"), Stance::Ask);
    assert_eq!(stance("[[refuse]]\nvnode = '7/32'"), Stance::Open);
}

#[test]
fn an_advert_too_long_to_pass_on_goes_no_further_and_holds_up_nothing() {
    let links = [(0, 1, Mutual), (1, 2, Mutual), (2, 3, Mutual)];
    let mut network = Network::new(4, Style::Bgp, &links);
    let padded = Profile { chains: vec![profile(0).chains[0].clone(); 150], ..profile(0) };
    network.speakers[0].reconfigure(issuer(terms(0, Style::Bgp, &links, "")), padded, trust());
    assert_eq!((network.settle().paths(3, 0).len(), network.paths(3, 1).len()), (0, 1));
    assert!(network.speakers[1].directory.rejections.count(Rejection::Oversized) > 0);
}

#[test]
fn a_revoked_vnode_gives_way_to_the_next() {
    let mut terms = terms(1, Style::Sirp, &ring(3), "");
    terms.revoked.vnodes = vec![VnodePrefix::of(Vnode(OPEN.first().0 + 4), 32), VnodePrefix::of(OPEN.first(), 30)];
    assert_eq!(terms.current(OPEN), Some(Vnode(OPEN.first().0 + 5)));
    assert!(!terms.admits(&hops(&[0, 1, 2], OPEN.first()), 1));
    terms.revoked.vnodes.push(OPEN);
    assert_eq!(terms.stance(id(0), id(2), &[]), Stance::Ask);
    terms.revoked =
        crate::icing::terms::Revocations { realms: BTreeSet::from([id(5)]), vnodes: vec![VnodePrefix::ROOT] };
    assert_eq!((terms.current(GRANTED), terms.stance(id(0), id(2), &[])), (None, Stance::Never));
}

#[test]
fn rules_count_only_in_their_hours() {
    let counts = |lines: &str, hours: u32| {
        let now = START + Duration::from_secs(3600) * hours;
        !terms(1, Style::Sirp, &[], &format!("[[refuse]]\n{lines}")).policy.at(now).rules.is_empty()
    };
    assert_eq!(
        [8, 9, 16, 17, 33].map(|hour| counts("days = ['Mon']\nhours = '09:00-17:00'", hour)),
        [false, true, true, false, false]
    );
    assert_eq!(
        [1, 22, 25, 30].map(|hour| counts("days = ['monday']\nhours = '22:00-06:00'", hour)),
        [false, true, true, false]
    );
    assert_eq!(
        [23, 24, 35, 36].map(|hour| counts("after = '2026-12-29'\nuntil = '2026-12-29 12:00:00'", hour)),
        [false, true, true, false]
    );
}
