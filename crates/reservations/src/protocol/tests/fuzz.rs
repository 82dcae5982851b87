//! The fuzz target for four realms that reserve, restart and delete, while messages between them are changed.

use waybill_testing::FuzzTarget;
use waybill_testing::script::{Script, lies};

use super::*;

pub const RESERVATIONS: FuzzTarget = FuzzTarget {
    name: "reservations",
    run: |input| {
        let (mut script, mut network) =
            (Script::new(input), Network::new(4, &[(0, 1, 100), (1, 2, 10), (3, 1, 100)], 1));
        let (restarting, paths) = (script.below(4), [hops(0, &[0, 1, 2]), hops(0, &[3, 1, 2])]);
        network.liar = Liar::new(script);
        let mut pages = Vec::new();
        for most in [Some(5), Some(50), None] {
            paths.iter().for_each(|path| _ = network.order(path, most.and_then(|most| network.range(Rate::MIN, most))));
            network.pass(3 * STEP);
            pages.extend(network.realms[1].store.values().cloned());
            let promised: u64 = paths.iter().map(|path| network.policed(path)[1]).sum();
            assert!(promised <= 10 * MEGABIT, "{promised}");
            network.restart(restarting);
        }
        // A damaged store may promise anything, and must still break nothing.
        let mut damage = Liar::new(Script::new(input.get(1..).unwrap_or_default()));
        for page in pages.iter().filter_map(|page| damage.pass(page)) {
            let _ = network.realms[1].agent.book.load(&page);
        }
        network.step();
        network.now = network.now + 10 * TERM;
        network.step();
    },
    seeds: || lies(4),
};

#[test]
fn the_reservations_target_takes_its_seeds_and_all_that_once_failed() {
    RESERVATIONS.replay();
}
