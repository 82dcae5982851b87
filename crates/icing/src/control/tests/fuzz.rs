//! The fuzz target for four realms that find paths and consent, while messages between them are changed.

use waybill_testing::FuzzTarget;
use waybill_testing::script::{Script, lies};

use super::*;
use crate::control::fixtures::{DIAMOND, STYLES};

fn queries(network: &Network) -> [Query; 4] {
    let (target, certificates) =
        (Target::Name { name: profile(0).name.unwrap() }, network.speakers[3].map.up_graph(id(3)));
    [
        Query::Register { certificates: certificates.clone() },
        Query::GetPath { target, vnode: Vnode(0), constraints: PathConstraints::default(), seconds: 60, certificates },
        Query::Consent { hops: hops(&[3, 1, 0], GRANTED.first()), seconds: 60, voucher: None },
        Query::Join,
    ]
}

pub const ROUTING: FuzzTarget = FuzzTarget {
    name: "routing",
    run: |input| {
        let mut script = Script::new(input);
        let mut network = Network::new(4, STYLES[script.below(STYLES.len())], &DIAMOND);
        network.liar = Liar::new(script);
        (0..12).for_each(|_| _ = network.step());
        for (query, server) in queries(&network).into_iter().flat_map(|query| [(query.clone(), 1), (query, 0)]) {
            network.liar.pass(&query).into_iter().for_each(|query| drop(network.ask(3, server, query)));
        }
        for (from, to) in [(3, 0), (0, 3), (1, 2)] {
            for plan in network.speakers[from].plans(id(to), &PathConstraints::default()) {
                let realms = plan.realms(id(from));
                let has_loop = (1..realms.len()).any(|at| realms[..at].contains(&realms[at]));
                assert!(realms.last() == Some(&id(to)) && !has_loop, "{realms:?}");
            }
        }
    },
    seeds: || lies(STYLES.len() as u8),
};

#[test]
fn the_routing_target_takes_its_seeds_and_all_that_once_failed() {
    ROUTING.replay();
}
