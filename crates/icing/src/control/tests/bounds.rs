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
fn certificates_adverts_signers_and_statements() {
    let (crowd, terms, directory) = (crowd(8193), &terms(0, Style::Sirp, &ring(4), ""), &mut Directory::default());
    let mut map = Map::default();
    let mut handle_message =
        |from, number| map.handle_message(id(from), certificate(&crowd[number]), terms, directory, START);
    assert!((0..4096).all(|number| handle_message(1, number) == Ok(true)));
    assert_eq!([4096, 0].map(|number| handle_message(1, number)), [Err(Rejection::Full), Ok(false)]);
    assert!((4096..8192).all(|number| handle_message(3, number) == Ok(true)));
    assert_eq!(handle_message(2, 8192), Err(Rejection::Full));
    assert!(map.expire(START + LIFETIME));
    assert_eq!(map.handle_message(id(1), certificate(&crowd[8192]), terms, directory, START), Ok(true));

    let mut vectors = Vectors::new(id(0));
    let mut handle_message = |from: usize, signer: &Signer| {
        let origin = Arc::new(signer.sign(Origin { validity: VALIDITY, profile: Profile::default() }));
        let advert = Advert { origin, steps: Vec::new() }.extended(signer, id(from), ASK);
        let advert = Arc::new(advert.extended(&SIGNERS[from], id(0), ASK));
        vectors.handle_message(id(from), id(0), signer.realm(), Some(advert), directory, START)
    };
    assert!(crowd[4096..8192].iter().all(|signer| handle_message(1, signer).is_ok()));
    assert_eq!(
        [handle_message(1, &crowd[0]), handle_message(1, &crowd[4096]), handle_message(3, &crowd[0])],
        [Err(Rejection::Full), Ok(()), Ok(())]
    );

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
        speaker.feeds[&sibling].backlog()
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
    let mut is_taken = |vectors: &mut Vectors, signer: &Signer| {
        vectors.handle_message(id(1), id(0), signer.realm(), Some(advert(signer)), directory, START).is_ok()
    };
    let taken = crowd.iter().take_while(|signer| is_taken(&mut vectors, signer)).count();
    assert_eq!(taken, (32 << 20) / advert(&crowd[0]).to_bytes().len());
    assert!(is_taken(&mut vectors, &crowd[0]) && !is_taken(&mut vectors, &crowd[taken]));
    assert!(vectors.expire(START + 2 * LIFETIME) && is_taken(&mut vectors, &crowd[taken]));
}
