//! What a router passed before a restart, it does not pass again.

use std::time::Duration;

use waybill_icing::replay_journal::Floor;
use waybill_wire::drop::DropReason::Replay;

use super::network::{Network, ipv4};
use super::*;

fn line(seal: bool) -> Network {
    Network::new("line:3", |_, text| text.replace("[gateway]", &format!("[gateway]\nseal = {seal}")))
}

#[test]
fn no_hop_passes_a_recorded_packet_or_error_after_any_number_of_restarts() {
    for seal in [true, false] {
        let (mut network, packet) = (line(seal), ipv4(1, 3, 100));
        assert_eq!(network.arrivals(&packet, 3), [true; 3]);
        let recorded = network.wire.clone();
        for _ in 0..2 {
            (1..3).for_each(|node| network.restart(node));
            for (node, port) in [(1, WEST), (1, EAST), (2, WEST)] {
                assert!(recorded.iter().all(|old| network.routers[node].offer(port, old).is_err()));
                assert!(network.routers[node].dropped(Replay) >= 3);
            }
        }
        network.wait(Duration::from_secs(3));
        assert_eq!(network.arrivals(&packet, 3), [true; 3]);
    }
}

#[test]
fn after_a_reboot_old_counters_are_refused_and_the_sender_skips_them_whatever_its_clock() {
    for (seal, behind) in [(true, 0), (false, 0), (true, 1800), (false, 1800)] {
        let (mut network, packet) = (line(seal), ipv4(1, 3, 100));
        network.routers[1].now = NOW + Duration::from_secs(behind);
        network.send(&packet);
        let recorded = network.wire.clone();
        network.wait(Duration::from_secs(5));
        network.restart(1);
        let floor = Floor(network.routers[1].now.0);
        network.routers[1].worker.inner().keep_journal(None, floor);
        assert!(recorded.iter().all(|old| network.routers[1].offer(WEST, old).is_err()));
        assert_eq!(network.send(&packet), [(2, packet)], "sealed: {seal}, {behind} s behind");
    }
}
