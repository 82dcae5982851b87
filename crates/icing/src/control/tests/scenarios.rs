//! Particular cheats, policies and faults.

use super::*;

#[test]
fn a_message_must_be_fresh_new_short_and_its_senders() {
    let (mut sender, mut receiver, verifier) =
        (MessageSigner::new(1), MessageSigner::new(2), &mut SignatureVerifier::default());
    let mut seal = |to, now| sender.sign(&SIGNERS[1], id(to), Body::Request { id: 1, query: Query::Join }, now);
    let mut open =
        |bytes: &[u8], from| receiver.open::<Body>(bytes, Some(id(from)), id(0), verifier, START + LIFETIME).err();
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
    let verify_chain =
        |chain: BindingChain, now| trust().verify_chain(&chain, &mut SignatureVerifier::default(), now).err();
    let isp = || bind(0, resources(1, "isp.test", "10.1.0.0/16"));
    assert_eq!(verify_chain(vec![isp(), bind(1, resources(2, "a.isp.test", "10.1.2.0/24"))], START), None);
    for stolen in [
        vec![bind(1, resources(1, "isp.test", "10.1.0.0/16"))],
        vec![bind(0, resources(1, "isp.test", "11.0.0.0/16"))],
        vec![isp(), bind(1, resources(2, "a.isp.test", "10.0.0.0/15"))],
        vec![isp(), bind(1, resources(2, "aisp.test", "10.1.2.0/24"))],
        vec![isp(), bind(2, resources(2, "a.isp.test", "10.1.2.0/24"))],
    ] {
        assert_eq!(verify_chain(stolen, START), Some(Rejection::Hijack));
    }
    assert_eq!(verify_chain(vec![isp()], START + 25 * LIFETIME), Some(Rejection::Stale));
    let mut bytes = isp().to_bytes();
    *bytes.last_chunk_mut::<40>().unwrap().first_mut().unwrap() ^= 1;
    assert_eq!(verify_chain(vec![Codec::from_bytes(&bytes).unwrap()], START), Some(Rejection::Forged));
}

#[test]
fn a_hijacker_is_counted_gets_nothing_and_still_carries_transit() {
    for style in [Style::Sirp, Style::Bgp] {
        let links = [(0, 1, Mutual), (1, 2, Mutual)];
        let mut network = Network::new(3, style, &links);
        let greedy = Profile { serves: vec!["10.2.0.0/24".parse().unwrap()], chains: profile(2).chains, ..profile(2) };
        network.speakers[1].reconfigure(issuer(terms(1, style, &links, "")), greedy, trust());
        let directory = &network.converge().speakers[0].directory;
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
fn a_hub_with_more_neighbours_than_a_certificate_lists_carries_what_its_policy_allows() {
    let links: Vec<_> = (1..=80).map(|spoke| (0, spoke, Mutual)).chain([(80, 81, Mutual)]).collect();
    let mut network = Network::new(82, Style::Sirp, &links);
    network.set_policy(0, "[[refuse]]\nto = [\"n7\"]");
    let issued = network.converge().speakers[1].map.get(id(0)).unwrap().clone();
    let unlisted: Vec<_> = (1..=80).filter(|spoke| issued.link_to(id(*spoke)).is_none()).collect();
    assert!(unlisted.len() > 80 - 63);
    for (from, to) in
        (1..=80).flat_map(|from| [(from, from % 80 + 1), (from, unlisted[0])]).filter(|(from, to)| from != to)
    {
        assert_eq!(network.paths(from, to), if to == 7 { vec![] } else { vec![vec![0, to]] }, "from {from}");
    }
    assert_eq!((network.paths(0, 81), network.paths(81, 1)), (vec![vec![80, 81]], vec![vec![80, 0, 1]]));

    network.links.retain(|(_, spoke, _)| *spoke != unlisted[0]);
    assert!(network.converge().speakers[1].map.get(id(0)).unwrap().validity.issued == issued.validity.issued);
}

#[test]
fn an_advert_cannot_be_shortened_or_taken_from_another() {
    let mut network = Network::new(4, Style::Bgp, &[(0, 1, Mutual), (1, 2, Mutual), (2, 3, Mutual)]);
    let held = network.converge().speakers[1].vectors.table.chosen(id(3)).unwrap().proof.clone();
    let passed_on = |advert: &Advert| advert.extended(&SIGNERS[1], id(0), ConsentMethod::Ask { vnode: Vnode(0) });
    let mut check =
        |advert: Advert, now| advert.check(id(1), id(0), &mut network.speakers[0].directory.verifier, now).err();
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
    let old = [1, 2].map(|node| network.converge().speakers[0].map.get(id(node)).unwrap().clone());
    network.links.remove(1);
    network.converge();
    let update = old.map(|certificate| (id(1), UpdateItem::Certificate { certificate })).into();
    let update = Body::Update { session: u64::MAX, number: 1, update };
    network.speakers[0].handle_message(Peer::Neighbor(id(1)), update, network.now).unwrap();
    assert_eq!(network.paths(0, 2), [[2]]);

    network.links.clear();
    network.now = network.now + 2 * LIFETIME;
    let speaker = &network.converge().speakers[0];
    assert_eq!((speaker.map.count(), speaker.directory.count()), (1, 1));
}

#[test]
fn a_forgery_is_refused_even_if_it_is_older_than_what_is_known() {
    let mut network = Network::new(3, Style::Sirp, &ring(3));
    let mut bytes = network.converge().speakers[0].map.get(id(2)).unwrap().to_bytes();
    *bytes.last_mut().unwrap() ^= 1;
    let update = vec![(id(1), UpdateItem::Certificate { certificate: Codec::from_bytes(&bytes).unwrap() })];
    let speaker = &mut network.speakers[0];
    speaker
        .handle_message(Peer::Neighbor(id(1)), Body::Update { session: u64::MAX, number: 1, update }, network.now)
        .unwrap();
    assert_eq!(speaker.directory.rejections.count(Rejection::Forged), 1);
}

#[test]
fn a_realm_that_withdraws_transit_is_routed_around_and_still_reached() {
    for style in [Style::Sirp, Style::Bgp] {
        let mut network = Network::new(5, style, &ring(5));
        assert_eq!(network.converge().paths(0, 2), [vec![1, 2], vec![4, 3, 2]]);
        network.set_policy(1, "default = 'no-transit'");
        assert_eq!((network.converge().paths(0, 2), &network.paths(0, 1)[0]), (vec![vec![4, 3, 2]], &vec![1]));
    }
}

#[test]
fn wishes_choose_among_paths() {
    let mut network = Network::new(6, Style::Sirp, &[&ring(6)[..], &[(1, 4, Mutual)]].concat());
    network.converge();
    let with = |constraints| network.paths_with(0, 2, &constraints);
    assert_eq!(with(PathConstraints { via: vec![id(5), id(1)], ..PathConstraints::default() })[0], [5, 4, 1, 2]);
    assert_eq!(with(PathConstraints { avoid: vec![id(1)], ..PathConstraints::default() }), [[5, 4, 3, 2]]);
    assert_eq!(with(PathConstraints { max_hops: 3, ..PathConstraints::default() }), [[1, 2]]);
    assert!(with(PathConstraints { via: vec![id(3)], max_hops: 3, ..PathConstraints::default() }).is_empty());
}

#[test]
fn pathlets_join_only_where_each_is_followed_to_its_end() {
    let mut network = Network::new(5, Style::Pathlets, &ring(5));
    network.set_policy(1, "[[pathlet]]\nfrom = ['n0']\nhops = ['n2', 'n3']");
    network.set_policy(2, "[[pathlet]]\nhops = ['n1']\n[[pathlet]]\nhops = ['n3']");
    assert_eq!(
        (network.converge().paths(0, 3), network.paths(0, 2).len(), network.paths(3, 0).len()),
        (vec![vec![1, 2, 3]], 0, 0)
    );
    let (path, _) =
        mint_delegated((id(0), Vnode(0)), &network.speakers[0].plans(id(3), &PathConstraints::default())[0], 60, START);
    assert_eq!([path[1].1, path[2].1], [PATHLETS.first(), Vnode(PATHLETS.first().0 + 1)]);
    let terms = &network.speakers[1].issuer.terms;
    assert!(
        terms.admits(&path, 1) && !terms.admits(&path[..3], 1) && !terms.admits(&hops(&[0, 1, 2], OPEN.first()), 1)
    );
}

#[test]
fn a_default_off_realm_grants_only_the_path_that_its_destination_vouched_for() {
    let mut network = Network::new(4, Style::DefaultOff, &ring(4));
    network.converge();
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
    let crossing_consent = |policy| terms(1, Style::Sirp, &ring(3), policy).crossing_consent(id(0), id(2), &[]);
    assert_eq!(crossing_consent("[[refuse]]\nvnode = '0xfffe0000/16'"), CrossingConsent::Ask);
    assert_eq!(crossing_consent("default = 'refuse'\n[[allow]]\nvnode = '7/32'"), CrossingConsent::Ask);
    assert_eq!(crossing_consent("[[refuse]]\nvnode = '7/32'"), CrossingConsent::Open);
}

#[test]
fn an_advert_too_long_to_pass_on_goes_no_further_and_holds_up_nothing() {
    let links = [(0, 1, Mutual), (1, 2, Mutual), (2, 3, Mutual)];
    let mut network = Network::new(4, Style::Bgp, &links);
    let padded = Profile { chains: vec![profile(0).chains[0].clone(); 150], ..profile(0) };
    network.speakers[0].reconfigure(issuer(terms(0, Style::Bgp, &links, "")), padded, trust());
    assert_eq!((network.converge().paths(3, 0).len(), network.paths(3, 1).len()), (0, 1));
    assert!(network.speakers[1].directory.rejections.count(Rejection::Oversized) > 0);
}

#[test]
fn a_revoked_vnode_gives_way_to_the_next() {
    let mut terms = terms(1, Style::Sirp, &ring(3), "");
    terms.revoked.vnodes = vec![VnodePrefix::of(Vnode(OPEN.first().0 + 4), 32), VnodePrefix::of(OPEN.first(), 30)];
    assert_eq!(terms.current(OPEN), Some(Vnode(OPEN.first().0 + 5)));
    assert!(!terms.admits(&hops(&[0, 1, 2], OPEN.first()), 1));
    terms.revoked.vnodes.push(OPEN);
    assert_eq!(terms.crossing_consent(id(0), id(2), &[]), CrossingConsent::Ask);
    terms.revoked = crate::terms::Revocations { realms: BTreeSet::from([id(5)]), vnodes: vec![VnodePrefix::ROOT] };
    assert_eq!((terms.current(GRANTED), terms.crossing_consent(id(0), id(2), &[])), (None, CrossingConsent::Never));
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
