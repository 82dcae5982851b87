//! How flows share a port that has a rate.

use std::sync::Arc;
use std::time::Duration;

use super::network::{Network, ipv4, udp};
use super::*;

/// The packets that reach the second router in each of 1,000 milliseconds, in which `offer` gives what the first's host sends.
fn over_one_megabit(offer: impl Fn(usize) -> Vec<Vec<u8>>) -> (Network, Vec<Vec<Vec<u8>>>) {
    let mut network =
        Network::new(
            "line:2",
            |node, text| {
                if node == 0 { text.replace("[[port]]", "[[port]]\nrate = '1Mbit'") } else { text }
            },
        );
    let router = Arc::clone(network.routers[0].worker.router());
    network.routers[0].worker.inner().reconfigure(router);
    network.routers[0].feed(PortId::LOCAL, &udp(1, 2, 53));
    network.run();
    let millisecond = |number| {
        network.routers.iter_mut().for_each(|router| router.now = router.now + Duration::from_millis(1));
        offer(number).iter().for_each(|packet| network.routers[0].feed(PortId::LOCAL, packet));
        network.run().into_iter().map(|(_, packet)| packet).collect()
    };
    let arrivals = (0..1000).map(millisecond).collect();
    (network, arrivals)
}

#[test]
fn a_flood_neither_delays_another_flow_nor_has_its_own_packets_taken_for_replays() {
    let (ping, is_due) = (udp(1, 2, 53), |millisecond: usize| millisecond % 100 == 50);
    let (network, arrivals) = over_one_megabit(|at| {
        std::iter::repeat_n(ipv4(1, 2, 1400), 40).chain(is_due(at).then(|| ping.clone())).collect()
    });
    // A packet of the flood takes 12 ms.
    assert!((0..1000).filter(|at| is_due(*at)).all(|at| arrivals[at..at + 25].concat().contains(&ping)));
    assert!((78..=90).contains(&arrivals.concat().iter().filter(|packet| packet.len() == 1400).count()));
    assert!(network.routers[0].worker.status().dropped["congestion"] > 0);
    assert_eq!(network.routers[1].worker.status().total_dropped(), 0);
}

#[test]
fn a_queue_that_stands_is_shortened_before_it_is_full() {
    let (network, _) =
        over_one_megabit(|at| vec![ipv4(1, 2, 1400); if at == 0 { 10 } else { usize::from(at % 12 == 0) }]);
    let status = network.routers[0].worker.status();
    assert_eq!(Vec::from_iter(status.dropped.keys()), ["congestion"]);
    assert!(status.ports[1].queued <= 4, "{}", status.ports[1].queued);
}
