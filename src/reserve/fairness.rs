//! Bounded tube fairness: how one router shares each link among the demands that leave by it.
//!
//! A *tube* is all the demands from one interface to another.

use std::collections::HashMap;
use std::hash::Hash;

#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// The realm that asks.
    pub source: usize,
    /// Places in the router's capacities.
    pub ingress: usize,
    pub egress: usize,
    pub rate: f64,
}

/// All its numbers are finite, and above zero.
#[derive(Clone, Debug)]
pub struct Router {
    /// The part of each link that may be reserved.
    pub delta: f64,
    pub capacities: Vec<f64>,
}

impl Router {
    /// Those that leave by one link add up to all that may be reserved on it, so a share can exceed its demand.
    pub fn ideal_shares(&self, demands: &[Demand]) -> Vec<f64> {
        let limit = |interface: usize| self.delta * self.capacities[interface];
        let requested = |demand: &Demand| demand.rate.min(limit(demand.ingress)).min(limit(demand.egress));

        // No source counts for more than a whole link, on the way in or out.
        let entering = sums(demands.iter().map(|it| ((it.source, it.ingress), requested(it))));
        let leaving = sums(demands.iter().map(|it| ((it.source, it.egress), requested(it))));
        let adjusted = |demand @ &Demand { source, ingress, egress, .. }: &Demand| {
            let scale = (limit(ingress) / entering[&(source, ingress)]).min(limit(egress) / leaving[&(source, egress)]);
            requested(demand) * scale.min(1.0)
        };

        // Nor does a tube count for more than the link that it comes in by, however many sources share it.
        let tubes = sums(demands.iter().map(|it| ((it.ingress, it.egress), adjusted(it))));
        let bounded = |it: &Demand| adjusted(it) * (limit(it.ingress) / tubes[&(it.ingress, it.egress)]).min(1.0);
        let rivals = sums(demands.iter().map(|it| (it.egress, bounded(it))));
        demands.iter().map(|it| limit(it.egress) * bounded(it) / rivals[&it.egress]).collect()
    }
}

fn sums<K: Hash + Eq>(parts: impl Iterator<Item = (K, f64)>) -> HashMap<K, f64> {
    let mut sums = HashMap::new();
    parts.for_each(|(key, part)| *sums.entry(key).or_default() += part);
    sums
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn router() -> Router {
        Router { delta: 0.8, capacities: vec![100.0, 200.0, 125.0, 150.0] }
    }

    #[test]
    fn a_source_is_scaled_by_its_way_in_too() {
        let demand = |source, ingress, egress| Demand { source, ingress, egress, rate: 80.0 };
        // The first source asks twice what its link takes, so each of its demands counts as 40.
        let shares = router().ideal_shares(&[demand(0, 0, 3), demand(0, 0, 2), demand(1, 1, 3)]);
        assert_eq!(shares, [40.0, 100.0, 80.0]);
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn links_are_shared_out_and_no_rival_takes_the_minimum(
            rivals in proptest::collection::vec((1..4_usize, 0..2_usize, 2..4_usize, 0.1..1e4), 0..30),
        ) {
            let rivals = rivals.into_iter().map(|(source, ingress, egress, rate)| Demand { source, ingress, egress, rate });
            let demands = Vec::from_iter([Demand { source: 0, ingress: 2, egress: 3, rate: 60.0 }].into_iter().chain(rivals));
            let shares = router().ideal_shares(&demands);
            prop_assert!(shares[0] > 24.0 - 1e-9);
            for (egress, sum) in sums(demands.iter().map(|it| it.egress).zip(shares)) {
                prop_assert!((sum - 0.8 * router().capacities[egress]).abs() < 1e-9);
            }
        }
    }
}
