//! What holds on any network, and for any change to a message.

use super::*;

proptest! {
    #![proptest_config(waybill_testing::seeded(8))]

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
        network.converge();
        for (from, to) in (0..36).map(|it| (it / 6, it % 6)).filter(|(from, to)| from != to) {
            prop_assert_eq!(network.paths(from, to).first().map(Vec::len), network.distance(&[from], to));
        }
    }

    #[test]
    fn a_path_server_joins_two_up_graphs_wherever_a_valley_free_path_exists(seed: u64) {
        let links = random_links(&mut fastrand::Rng::with_seed(seed), 7, &[Customer, Customer, Peering]);
        let mut network = Network::new(7, Style::Sirp, &links);
        network.converge();
        for (from, to) in (0..49).map(|it| (it / 7, it % 7)).filter(|(from, to)| from != to) {
            let (target, certificates) = (Target::Name { name: profile(to).name.unwrap() }, network.speakers[from].map.up_graph(id(from)));
            let query = Query::GetPath { target, vnode: Vnode(0), constraints: PathConstraints::default(), seconds: 60, certificates };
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
    #![proptest_config(waybill_testing::seeded(300))]

    #[test]
    fn a_message_with_any_byte_changed_is_refused(place: prop::sample::Index, change in 1..=255u8, cut: bool) {
        static MESSAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let certificates = Network::new(3, Style::Sirp, &ring(3)).converge().speakers[1].map.up_graph(id(1));
            MessageSigner::new(1).sign(&SIGNERS[1], id(0), Body::Request { id: 1, query: Query::Register { certificates } }, START)
        });
        let (mut bytes, place) = (MESSAGE.clone(), place.index(MESSAGE.len()));
        if cut { bytes.truncate(place) } else { bytes[place] ^= change }
        prop_assert!(MessageSigner::new(2).open::<Body>(&bytes, None, id(0), &mut SignatureVerifier::default(), START).is_err());
        // Signatures are checked on what is written again, so no two encodings may read alike.
        prop_assert!(<(u8, Signed<Message>)>::from_bytes(&bytes).map_or(true, |read| read.to_bytes() == bytes));
    }

    #[test]
    fn a_crossing_consent_never_promises_what_the_whole_path_is_refused(seed: u64) {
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
                let crossing_consent = terms.crossing_consent(from, to, onward);
                prop_assert!(crossing_consent != if is_granted { CrossingConsent::Never } else { CrossingConsent::Open }, "{policy} {path:?} {crossing_consent:?}");
            }
        }
    }
}
