//! What holds for any policy, and for any loss of messages.

use proptest::prelude::*;

use super::*;

fn policies() -> impl Strategy<Value = String> {
    let test = prop_oneof![
        "source_group (==|!=) [ABC]",
        "(src|dst)_port (==|!=|<|>) [0-3]",
        "\\(source_group == [AB] or (source_group == C|dst_port == 1)\\)",
        "(not )?locally_initiated",
    ];
    let entry = (prop::collection::vec(test, 1..3), "allow|allow|block|rate-limit absolute 1Mbps");
    let line = |(tests, action): (Vec<String>, String)| format!("if {} then {action}\n", tests.join(" and "));
    prop::collection::vec(entry.prop_map(line), 0..5).prop_map(|lines| lines.concat())
}

proptest! {
    #![proptest_config(waybill_testing::seeded(150))]

    #[test]
    fn a_decision_is_the_first_match_for_all_of_its_scope(text in policies(), group in "[ABCD]", point in (0..4u16, 0..4u16, 0..2u16)) {
        let (classifier, policy) = (classifier(&text), policy_file::parse(Path::new("policy"), &text).unwrap());
        let context = PairContext { group: &group, source: STRANGER, destination: STRANGER, now: UnixTime(0), statistic: &|_, _| 0 };
        let (own, all) = ([17, point.0, point.1, point.2], (0..50).map(|at| [17, at % 5, at / 5 % 5, at / 25]));
        let decision = classifier.decide(own, false, &context);
        prop_assert!(decision.scope.contains(own));
        for point in all.filter(|point| decision.scope.contains(*point)) {
            let read = |field| match field {
                Field::SourceGroup => policy.group_number(&group),
                Field::SourcePort => point[1].into(),
                Field::DestinationPort => point[2].into(),
                _ => point[3].into(),
            };
            prop_assert_eq!(policy.first_match(&read), decision.entry.map(|entry| entry.0.into()));
        }
    }

    #[test]
    fn with_messages_lost_and_policies_changing_nothing_forbidden_is_delivered(texts in prop::collection::vec(policies(), 6), seed: u64) {
        let (groups, mut begun) = (["A", "B", "C"], Vec::new());
        let mut world = World::new(&[0, 1, 2].map(|at| (groups[at], &texts[at][..])));
        (world.loss, world.random) = (0.3, fastrand::Rng::with_seed(seed));
        let is_allowed = |world: &World, flow: &Flow, answers: bool| {
            let [from, to] = [flow.source, flow.destination].map(|own| (0..3).find(|at| address(*at) == own).unwrap());
            let point = [17, flow.ports[0], flow.ports[1], answers.into()];
            let pair = AddressPair { address_index: 0, remote: flow.source };
            world.policers[to].decide(pair, &groups[from].into(), point, false, world.now).action != Action::Block
        };
        for step in 0..150 {
            let (from, ports) = (world.random.usize(..3), [(); 2].map(|()| world.random.u16(..4)));
            let to = (from + world.random.usize(1..3)) % 3;
            if step % 40 == 39 {
                world.set_policy(from, &texts[3 + from]);
                world.delivered.clear();
            }
            begun.push(Flow { source: address(to), destination: address(from), protocol: UDP, ports: [ports[1], ports[0]] });
            world.send([from, to], ports);
            world.pass(7, |_| {});
            for (flow, _) in std::mem::take(&mut world.delivered) {
                prop_assert!(is_allowed(&world, &flow, false) || (begun.contains(&flow) && is_allowed(&world, &flow, true)), "{flow:?}");
            }
        }
        // And once none is lost, what is allowed gets through.
        world.loss = 0.0;
        let flow = Flow { source: address(0), destination: address(1), protocol: UDP, ports: [9, 1] };
        world.pass(1200, |world| _ = world.now.millis().is_multiple_of(50).then(|| world.send([0, 1], flow.ports)));
        prop_assert_eq!(world.delivered.iter().any(|(other, _)| *other == flow), is_allowed(&world, &flow, false));
    }

    #[test]
    fn what_reads_as_a_message_is_written_the_same(kind in 1..4u8, rest in prop::collection::vec(prop_oneof![0..2u8, 0..2u8, any::<u8>()], 0..24)) {
        let bytes = [&[1, 0, 0, 0, 0, 0, 0, 0, 9, kind][..], &rest].concat();
        for len in 0..=bytes.len() {
            if let Ok((time, message)) = Message::from_body(&bytes[..len]) {
                prop_assert_eq!(message.body(time), &bytes[..len]);
            }
        }
    }
}
