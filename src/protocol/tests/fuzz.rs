//! The fuzz target for four realms that find paths and consent, while messages between them are changed.

use super::*;
use crate::base::port::PortId;
use crate::fuzz::script::{Script, lies};
use crate::fuzz::{Seeds, Target as FuzzTarget};

pub const LINKS: [Link; 4] = [(0, 1, Customer), (0, 2, Customer), (1, 3, Customer), (2, 3, Mutual)];
pub const STYLES: [Style; 5] = [Style::Sirp, Style::Bgp, Style::DefaultOff, Style::Sink, Style::Pathlets];

fn queries(network: &Network) -> [Query; 4] {
    let (target, certificates) =
        (Target::Name { name: profile(0).name.unwrap() }, network.speakers[3].map.up_graph(id(3)));
    [
        Query::Register { certificates: certificates.clone() },
        Query::GetPath { target, vnode: Vnode(0), wishes: Wishes::default(), seconds: 60, certificates },
        Query::Consent { hops: hops(&[3, 1, 0], GRANTED.first()), seconds: 60, voucher: None },
        Query::Join,
    ]
}

pub fn bodies() -> Seeds {
    let mut network = Network::new(4, Style::Sirp, &LINKS);
    let exchange = |query: Query| {
        [Body::Answer { id: 1, reply: network.ask(3, 0, query.clone()) }, Body::Request { id: 1, query }]
    };
    queries(Network::new(4, Style::Sirp, &LINKS).settle())
        .into_iter()
        .flat_map(exchange)
        .map(|body| body.to_bytes())
        .collect()
}

/// What realm 0 is told first by its neighbour 1, and by another forwarder of its own.
pub fn updates(style: Style) -> [Vec<u8>; 2] {
    let (mut network, sibling) = (Network::new(4, style, &LINKS), Peer::Sibling(PortId::from_index(1)));
    let (now, speaker) = (network.settle().now, &mut network.speakers[0]);
    let update = |news| Body::Update { session: u64::MAX, number: 1, news };
    speaker.set_peers(&[Peer::Neighbor(id(1)), sibling].into(), now);
    speaker.hear(sibling, update(Vec::new()), now).unwrap();
    let told = speaker.poll(now + Duration::from_secs(1)).into_iter().find(|(peer, _)| *peer == sibling);
    let Some((_, Body::Update { news, .. })) = told else { panic!("the sibling is told nothing") };
    [news.iter().filter(|(from, _)| *from == id(1)).cloned().collect(), news].map(|news| update(news).to_bytes())
}

pub const ROUTING: FuzzTarget = FuzzTarget {
    run: |input| {
        let mut script = Script::new(input);
        let mut network = Network::new(4, STYLES[script.below(STYLES.len())], &LINKS);
        network.liar = Liar::new(script);
        (0..12).for_each(|_| _ = network.step());
        for (query, server) in queries(&network).into_iter().flat_map(|query| [(query.clone(), 1), (query, 0)]) {
            network.liar.pass(&query).into_iter().for_each(|query| drop(network.ask(3, server, query)));
        }
        for (from, to) in [(3, 0), (0, 3), (1, 2)] {
            for plan in network.speakers[from].plans(id(to), &Wishes::default()) {
                let realms = plan.realms(id(from));
                let has_loop = (1..realms.len()).any(|at| realms[..at].contains(&realms[at]));
                assert!(realms.last() == Some(&id(to)) && !has_loop, "{realms:?}");
            }
        }
    },
    seeds: || lies(STYLES.len() as u8),
};
