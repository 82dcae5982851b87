//! Routing's tables and messages, each past its figure in docs/reference/limits.md.

use std::sync::Arc;

use waybill_crypto::realm::RealmSecret;

use super::*;
use crate::control::advert::Origin;
use crate::control::certificate::{Cert, Certificate, Pathlet, Validity};
use crate::control::directory::Directory;
use crate::control::fixtures::lone_speaker;
use crate::control::map::{self, Map};
use crate::control::vectors::Vectors;

const VALIDITY: Validity = Validity { issued: UnixTime(START.0 + 1), expiry: Expiry(START.seconds() + 600) };
const ASK: ConsentMethod = ConsentMethod::Ask { vnode: Vnode(0) };

/// An ID with no key.
fn made_up(number: usize) -> RealmId {
    RealmId(*blake3::hash(&number.to_be_bytes()).as_bytes())
}

fn crowd(count: usize) -> Vec<Signer> {
    (0..count).map(|number| Signer::new(&RealmSecret::from_bytes(&made_up(number).0).unwrap())).collect()
}

fn unlinked(profile: Profile) -> Certificate {
    let (links, pathlets) = Default::default();
    Certificate { validity: VALIDITY, profile, links, open: None, ask: Vnode(0), pathlets, is_sink: false }
}

fn certificate(signer: &Signer) -> Cert {
    Arc::new(signer.sign(unlinked(Profile::default())))
}

fn get_path(to: usize, constraints: PathConstraints, certificates: Vec<Cert>) -> Query {
    Query::GetPath { target: Target::Realm { realm: id(to) }, vnode: Vnode(0), constraints, seconds: 60, certificates }
}

/// One test, since realms are slow to make and to check.
#[test]
fn made_up_realms_crowd_out_only_each_other_and_the_verifiers_caches_are_bounded() {
    let (crowd, terms, directory) = (crowd(8193), &terms(0, Style::Sirp, &ring(4), ""), &mut Directory::default());
    // Realm 2 is behind the neighbour 1, and so is the liar 4. Realm 5 comes late, and has only its name to show.
    let links = [(0, 1, Mutual), (1, 2, Mutual), (1, 4, Mutual)];
    let linked = |node, others: &[RealmId]| {
        let issuer = issuer(fixtures::terms(node, Style::Sirp, &links));
        let mut body =
            issuer.certificate(&Vec::from_iter(issuer.terms.neighbors.keys().copied()), Profile::default(), VALIDITY);
        let first = body.links[0].clone();
        body.links
            .extend(others.iter().map(|realm| crate::control::certificate::Link { realm: *realm, ..first.clone() }));
        Arc::new(issuer.signer.sign(body))
    };
    directory.set_trust(trust());
    let mut map = Map::default();
    let liar = linked(4, &Vec::from_iter(crowd[..60].iter().map(Signer::realm)));
    let flood = [linked(1, &[]), liar].into_iter().chain(crowd[..4200].iter().map(certificate));
    let late = [linked(2, &[]), Arc::new(SIGNERS[5].sign(unlinked(profile(5))))];
    for certificate in flood.chain(late).chain(crowd[4200..5000].iter().map(certificate)) {
        assert_eq!(map.handle_message(id(1), certificate, terms, directory, START), Ok(true));
        assert!(map.count() <= 4096);
    }
    for (number, signer) in crowd.iter().enumerate() {
        map.handle_message(id(3 + 3 * (number % 2)), certificate(signer), terms, directory, START).unwrap();
        assert!(map.count() <= 8192);
    }
    assert!([1, 2, 4, 5].iter().all(|node| map.get(id(*node)).is_some()));
    assert!(directory.rejections.count(Rejection::Full) > 0 && map.expire(START + LIFETIME) && map.count() == 0);

    let mut vectors = Vectors::new(id(0));
    let through_liar = |signer| (signer, vec![4, 1]);
    let late = [(&SIGNERS[2], vec![1]), (&SIGNERS[5], vec![2, 1])];
    for (origin, hops) in
        crowd[..4200].iter().map(through_liar).chain(late).chain(crowd[4200..5000].iter().map(through_liar))
    {
        let signed = Arc::new(origin.sign(Origin { validity: VALIDITY, profile: Profile::default() }));
        let steps = [origin].into_iter().chain(hops.iter().map(|hop| &SIGNERS[*hop])).zip(hops.iter().chain(&[0]));
        let advert =
            steps.fold(Advert { origin: signed, steps: Vec::new() }, |it, (by, to)| it.extended(by, id(*to), ASK));
        vectors.handle_message(id(1), id(0), origin.realm(), Some(Arc::new(advert)), directory, START).unwrap();
        assert!(vectors.count() <= 4096);
    }
    assert!(vectors.has(id(1), id(2)) && vectors.has(id(1), id(5)));

    let verifier = &mut directory.verifier;
    for number in verifier.statements.len() as u64..33_000 {
        verifier.check_cached(&SIGNERS[0].sign(Voucher { hops: Vec::new(), expiry: Expiry(number) })).unwrap();
    }
    assert_eq!([verifier.signers.len(), verifier.statements.len()], [8192, 32_768]);
}

#[test]
fn realms_with_names_where_one_branch_makes_up_too_many() {
    let mut directory = Directory::default();
    directory.set_trust(trust());
    let (branch, honest) = (profile(1).chains.remove(0), profile(2));
    directory.learn(id(2), &honest, VALIDITY, START);
    for holder in (0..8200).map(made_up) {
        let own = bind(1, Resources { holder, name: Name::parse("a.n1.test"), prefixes: Vec::new() });
        let chains = vec![vec![branch[0].clone(), own]];
        directory.learn(holder, &Profile { chains, ..Profile::default() }, VALIDITY, START);
    }
    directory.learn(id(3), &profile(3), VALIDITY, START);
    assert_eq!((directory.count(), directory.rejections.count(Rejection::Full)), (8192, 10));
    assert!([2, 3].iter().all(|node| directory.identity(id(*node)).is_some()));
}

#[test]
fn the_parts_of_a_certificate_and_of_a_request() {
    let check = |body| map::check(&Arc::new(SIGNERS[1].sign(body)), &mut Directory::default(), START).err();
    let with_pathlets = |count, hops| {
        let pathlets = vec![Pathlet { from: 0, hops: vec![id(0); hops], passage: ASK }; count];
        check(Certificate { pathlets, ..unlinked(Profile::default()) })
    };
    let linked = issuer(terms(1, Style::Sirp, &ring(3), "")).certificate(&[id(0)], Profile::default(), VALIDITY);
    let with_links = |count| check(Certificate { links: vec![linked.links[0].clone(); count], ..linked.clone() });
    let serving = |count| unlinked(Profile { serves: vec![profile(1).serves[0]; count], ..Profile::default() });
    let [bare, with_one] = [0, 1].map(|count| SIGNERS[1].sign(serving(count)).to_bytes().len());
    let most = ((32 << 10) - bare) / (with_one - bare);
    assert_eq!([with_pathlets(32, 8), with_links(63), check(serving(most))], [None; 3]);
    assert_eq!(
        [with_pathlets(33, 8), with_pathlets(1, 9), with_links(64), check(serving(most + 1))],
        [Some(Rejection::Oversized); 4]
    );

    let mut network = Network::new(2, Style::Sirp, &[(0, 1, Mutual)]);
    let own = network.converge().speakers[0].map.get(id(0)).unwrap().clone();
    let ask = |(certificates, avoided)| {
        let constraints = PathConstraints { avoid: vec![id(7); avoided], ..PathConstraints::default() };
        refusal(network.ask(0, 1, get_path(1, constraints, vec![own.clone(); certificates])))
    };
    assert_eq!([(128, 64), (129, 0), (1, 65)].map(ask), [None, Some(Reason::BadRequest), Some(Reason::BadRequest)]);
}

#[test]
fn chains_bindings_and_prefixes() {
    let (trust, Profile { chains, serves, .. }) = (trust(), profile(1));
    let verify_profile = |chains, serves| {
        trust.verify_profile(id(1), &Profile { name: None, serves, chains }, &mut SignatureVerifier::default(), START)
    };
    assert_eq!(verify_profile(vec![chains[0].clone(); 5], Vec::new()).holdings.len(), 4);
    assert_eq!(verify_profile(chains.clone(), vec![serves[0]; 600]).serves.len(), 512);
    let verify_chain = |(len, prefixes)| {
        let to_itself = bind(0, Resources { holder: id(0), name: None, prefixes: vec![serves[0]; prefixes] });
        trust.verify_chain(&vec![to_itself; len], &mut SignatureVerifier::default(), START).err()
    };
    assert_eq!([(8, 1), (1, 512)].map(verify_chain), [None; 2]);
    assert_eq!([(9, 1), (1, 513)].map(verify_chain), [Some(Rejection::Oversized); 2]);
}

#[test]
fn partial_paths_in_one_search() {
    // A search from a full mesh makes about the cube of its size before it gets to the end of a tail.
    let is_found = |mesh: usize| {
        let pairs = (0..mesh).flat_map(|one| (0..one).map(move |other| (one, other, Mutual)));
        let (links, end) = (Vec::from_iter(pairs.chain((mesh..mesh + 3).map(|at| (at - 1, at, Mutual)))), mesh + 2);
        let certificate = |node| {
            let issuer = issuer(fixtures::terms(node, Style::Sirp, &links));
            let neighbors: Vec<_> = issuer.terms.neighbors.keys().copied().collect();
            Arc::new(issuer.signer.sign(issuer.certificate(&neighbors, Profile::default(), VALIDITY)))
        };
        let (certificates, mut speaker) = (Vec::from_iter((0..=end).map(certificate)), lone_speaker(end, &links));
        let by_itself = lone_speaker(0, &links).control_path(id(end), &certificates, &PathConstraints::default());
        let reply = Server::default().answer(
            &mut speaker,
            id(0),
            get_path(end, PathConstraints::default(), certificates),
            START,
        );
        (by_itself.is_some(), refusal(reply))
    };
    assert_eq!([20, 26, 50].map(is_found), [(true, None), (true, Some(Reason::NoPath)), (false, Some(Reason::NoPath))]);
}

#[test]
fn registered_realms_and_callers() {
    let (mut server, crowd) = (Server::default(), crowd(1025));
    let mut speaker = Speaker::new(issuer(terms(0, Style::Sirp, &[], "")), profile(0), trust());
    let mut register = |signer: &Signer| {
        let chains = vec![vec![bind(0, Resources { holder: signer.realm(), name: None, prefixes: Vec::new() })]];
        let certificates = vec![Arc::new(signer.sign(unlinked(Profile { chains, ..Profile::default() })))];
        refusal(server.answer(&mut speaker, signer.realm(), Query::Register { certificates }, START))
    };
    assert!(crowd[..1024].iter().all(|signer| register(signer).is_none()));
    assert_eq!([1024, 0].map(|number| register(&crowd[number])), [Some(Reason::NoRoom), None]);

    for signer in &crowd[..257] {
        server.answer(
            &mut speaker,
            signer.realm(),
            get_path(0, PathConstraints::default(), vec![certificate(signer)]),
            START,
        );
    }
    assert_eq!([0, 1].map(|number| server.requester_certificates(crowd[number].realm()).len()), [0, 1]);
}

#[test]
fn senders_serials() {
    let (mut receiver, verifier) = (MessageSigner::new(0), &mut SignatureVerifier::default());
    let mut open = |instance| {
        let message = MessageSigner::new(instance).sign(&SIGNERS[1], id(0), Body::Ack { session: 0, number: 0 }, START);
        receiver.open::<Body>(&message, Some(id(1)), id(0), verifier, START).err()
    };
    assert!((0..=8192).all(|instance| open(instance).is_none()));
    assert_eq!([1, 0].map(open), [Some(Rejection::Replayed), None]);
}

#[test]
fn adverts_that_have_run_out_are_not_kept_for_siblings() {
    let mut network = Network::new(2, Style::Bgp, &[(0, 1, Mutual)]);
    let (now, speaker) = (network.converge().now, &mut network.speakers[0]);
    let route = |signer: &Signer| {
        let origin = Arc::new(signer.sign(Origin { validity: VALIDITY, profile: Profile::default() }));
        let advert =
            Advert { origin, steps: Vec::new() }.extended(signer, id(1), ASK).extended(&SIGNERS[1], id(0), ASK);
        (id(1), UpdateItem::Route { destination: signer.realm(), advert: Some(Arc::new(advert)) })
    };
    let update = |update| Body::Update { session: u64::MAX, number: 1, update };
    speaker.handle_message(Peer::Neighbor(id(1)), update(SIGNERS[2..7].iter().map(route).collect()), now).unwrap();
    let told_to_a_newcomer = |(port, now)| {
        let sibling = Peer::Sibling(waybill_wire::port::PortId::from_index(port));
        speaker.poll(now);
        speaker.set_peers(&[Peer::Neighbor(id(1)), sibling].into(), now);
        speaker.handle_message(sibling, update(Vec::new()), now).unwrap();
        speaker.feeds[&sibling].backlog.count()
    };
    // It is told of this forwarder's links too.
    assert_eq!([(1, now), (2, now + LIFETIME)].map(told_to_a_newcomer), [1 + 5, 1]);
}

#[test]
fn the_bytes_of_one_neighbours_adverts() {
    let (mut vectors, directory, crowd) = (Vectors::new(id(0)), &mut Directory::default(), crowd(1500));
    let advert = |signer: &Signer| {
        let profile = Profile { serves: vec!["fd00::1/128".parse().unwrap(); 1300], ..Profile::default() };
        let origin = Arc::new(signer.sign(Origin { validity: VALIDITY, profile }));
        Arc::new(Advert { origin, steps: Vec::new() }.extended(signer, id(1), ASK).extended(&SIGNERS[1], id(0), ASK))
    };
    let len = advert(&crowd[0]).to_bytes().len();
    let count_after = |signer: &Signer| {
        vectors.handle_message(id(1), id(0), signer.realm(), Some(advert(signer)), directory, START).unwrap();
        vectors.count()
    };
    assert_eq!(crowd.iter().map(count_after).max(), Some((32 << 20) / len.next_multiple_of(8 << 10)));
    assert!(vectors.expire(START + 2 * LIFETIME) && vectors.count() == 0);
}

#[test]
fn peers_that_acknowledge_nothing_are_owed_nothing_that_has_run_out() {
    for style in [Style::Sirp, Style::Bgp] {
        let mut network = Network::new(3, style, &[(0, 1, Mutual), (0, 2, Mutual)]);
        let (now, speaker) = (network.converge().now, &mut network.speakers[0]);
        let peers = [Peer::Neighbor(id(2)), Peer::Sibling(waybill_wire::port::PortId::from_index(1))];
        speaker.set_peers(&peers.into_iter().chain([Peer::Neighbor(id(1))]).collect(), now);
        let news = |signer: &Signer| {
            let origin = Arc::new(signer.sign(Origin { validity: VALIDITY, profile: Profile::default() }));
            let advert =
                Advert { origin, steps: Vec::new() }.extended(signer, id(1), ASK).extended(&SIGNERS[1], id(0), ASK);
            let route = UpdateItem::Route { destination: signer.realm(), advert: Some(Arc::new(advert)) };
            (
                id(1),
                if style == Style::Bgp { route } else { UpdateItem::Certificate { certificate: certificate(signer) } },
            )
        };
        let update = Body::Update { session: u64::MAX, number: 1, update: crowd(200).iter().map(news).collect() };
        speaker.handle_message(Peer::Neighbor(id(1)), update, now).unwrap();
        let mut backlogs_at = |now| (speaker.poll(now), peers.map(|peer| speaker.feeds[&peer].backlog.count())).1;
        assert!(backlogs_at(now).iter().all(|count| *count > 150), "{style:?}");
        // All that is left is to withdraw the first update's routes.
        assert!(backlogs_at(now + LIFETIME).iter().all(|count| *count < 20), "{style:?}");
    }
}
