//! Bounded tube fairness (N-Tube §III-A, §IV-D): how one router shares each link among the demands that leave by it.
//!
//! A *tube* is all the demands from one interface to another.

use std::collections::BTreeMap;
use std::hash::Hash;

use hashbrown::HashMap;

#[derive(Clone, Copy, Debug)]
pub struct Demand<S = usize> {
    /// The realm that asks.
    pub source: S,
    /// Indices of the router's interfaces.
    pub ingress: usize,
    pub egress: usize,
    pub rate: f64,
}

/// All its numbers are finite, and above zero.
#[derive(Clone, Debug)]
pub struct Capacities {
    /// The part of each link that may be reserved.
    pub delta: f64,
    pub capacities: Vec<f64>,
}

impl Capacities {
    /// Each demand's share. The shares of one egress add up to its reservable capacity, so one can exceed its demand.
    pub fn ideal_shares(&self, demands: &[Demand]) -> Vec<f64> {
        let mut sums = DemandSums::new(self.capacities.iter().map(|it| [self.delta * it; 2]).collect());
        let mut by_source = demands.to_vec();
        by_source.sort_by_key(|demand| demand.source);
        by_source.iter().for_each(|demand| sums.add(demand));
        demands.iter().map(|demand| sums.ideal_share(demand)).collect()
    }
}

/// A running sum. It counts its parts, so that rounding errors are cleared when the last is removed.
#[derive(Clone, Copy, Default)]
struct RunningSum {
    total: f64,
    parts: u32,
}

impl RunningSum {
    /// Replaces one part. Zero stands for no part.
    fn replace(&mut self, old: f64, new: f64) {
        self.parts = self.parts + u32::from(new > 0.0) - u32::from(old > 0.0);
        self.total = match self.parts {
            0 => 0.0,
            1 if new > 0.0 => new,
            _ => (self.total - old + new).max(f64::MIN_POSITIVE),
        };
    }
}

type Tube = (usize, usize);

/// One source's demands in one tube.
#[derive(Default)]
struct SourceTube {
    requested: RunningSum,
    /// Their sum after scaling: the paper's `adjReqDem`.
    adjusted: f64,
}

/// Running sums of all demands. An update costs time in the tubes that its source uses, not in the number of demands.
pub struct DemandSums<S> {
    /// Each interface's reservable capacity, as `[ingress, egress]`.
    limits: Vec<[f64; 2]>,
    sources: HashMap<S, BTreeMap<Tube, SourceTube>>,
    /// The one source whose changes have not been applied to `tubes` yet.
    dirty_source: Option<S>,
    tubes: HashMap<Tube, RunningSum>,
    /// For each egress, the sum of its tubes' demands, each bounded by its ingress's limit.
    egress_demands: Vec<RunningSum>,
}

impl<S: Copy + Eq + Hash> DemandSums<S> {
    /// A limit may be infinite. The shares of such an egress are infinite too.
    pub fn new(limits: Vec<[f64; 2]>) -> Self {
        let egress_demands = vec![RunningSum::default(); limits.len()];
        Self { limits, sources: HashMap::new(), dirty_source: None, tubes: HashMap::new(), egress_demands }
    }

    fn requested(&self, demand: &Demand<S>) -> f64 {
        demand.rate.min(self.limits[demand.ingress][0]).min(self.limits[demand.egress][1])
    }

    pub fn add(&mut self, demand: &Demand<S>) {
        let requested = self.requested(demand);
        self.source_tube(demand).requested.replace(0.0, requested);
    }

    pub fn remove(&mut self, demand: &Demand<S>) {
        let requested = self.requested(demand);
        self.source_tube(demand).requested.replace(requested, 0.0);
    }

    fn source_tube(&mut self, demand: &Demand<S>) -> &mut SourceTube {
        if self.dirty_source != Some(demand.source) {
            self.update_tubes();
            self.dirty_source = Some(demand.source);
        }
        self.sources.entry(demand.source).or_default().entry((demand.ingress, demand.egress)).or_default()
    }

    fn update_tubes(&mut self) {
        let Some(source) = self.dirty_source.take() else { return };
        let Some(source_tubes) = self.sources.get_mut(&source) else { return };
        let mut sums = BTreeMap::<_, [f64; 2]>::new();
        for (&(ingress, egress), source_tube) in source_tubes.iter() {
            sums.entry(ingress).or_default()[0] += source_tube.requested.total;
            sums.entry(egress).or_default()[1] += source_tube.requested.total;
        }
        source_tubes.retain(|&(ingress, egress), source_tube| {
            // No source counts for more than a whole link, at ingress or at egress.
            let ingress_limit = self.limits[ingress][0];
            let scale = (ingress_limit / sums[&ingress][0]).min(self.limits[egress][1] / sums[&egress][1]).min(1.0);
            let old = std::mem::replace(&mut source_tube.adjusted, source_tube.requested.total * scale);
            // Nor does a tube count for more than the link that it comes in by, however many sources share it.
            let tube = self.tubes.entry((ingress, egress)).or_default();
            let bounded = tube.total.min(ingress_limit);
            tube.replace(old, source_tube.adjusted);
            self.egress_demands[egress].replace(bounded, tube.total.min(ingress_limit));
            source_tube.requested.parts > 0
        });
        if source_tubes.is_empty() {
            self.sources.remove(&source);
        }
    }

    /// The ideal share of a demand, which must have been added.
    pub fn ideal_share(&mut self, demand: &Demand<S>) -> f64 {
        self.update_tubes();
        let tube = (demand.ingress, demand.egress);
        let Some(source_tube) = self.sources.get(&demand.source).and_then(|source_tubes| source_tubes.get(&tube))
        else {
            return 0.0;
        };
        let adjusted = self.requested(demand) * (source_tube.adjusted / source_tube.requested.total);
        let bounded = adjusted * (self.limits[demand.ingress][0] / self.tubes[&tube].total).min(1.0);
        self.limits[demand.egress][1] * bounded / self.egress_demands[demand.egress].total
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn router() -> Capacities {
        Capacities { delta: 0.8, capacities: vec![100.0, 200.0, 125.0, 150.0] }
    }

    fn sums<K: Hash + Eq>(parts: impl Iterator<Item = (K, f64)>) -> HashMap<K, f64> {
        let mut sums = HashMap::new();
        parts.for_each(|(key, part)| *sums.entry(key).or_default() += part);
        sums
    }

    /// The paper's formulas, worked out from nothing.
    fn by_definition(demands: &[Demand]) -> Vec<f64> {
        let limit = |interface: usize| 0.8 * router().capacities[interface];
        let requested = |demand: &Demand| demand.rate.min(limit(demand.ingress)).min(limit(demand.egress));
        let entering = sums(demands.iter().map(|it| ((it.source, it.ingress), requested(it))));
        let leaving = sums(demands.iter().map(|it| ((it.source, it.egress), requested(it))));
        let adjusted = |demand @ &Demand { source, ingress, egress, .. }: &Demand| {
            let scale = (limit(ingress) / entering[&(source, ingress)]).min(limit(egress) / leaving[&(source, egress)]);
            requested(demand) * scale.min(1.0)
        };
        let tubes = sums(demands.iter().map(|it| ((it.ingress, it.egress), adjusted(it))));
        let bounded = |it: &Demand| adjusted(it) * (limit(it.ingress) / tubes[&(it.ingress, it.egress)]).min(1.0);
        let rivals = sums(demands.iter().map(|it| (it.egress, bounded(it))));
        demands.iter().map(|it| limit(it.egress) * bounded(it) / rivals[&it.egress]).collect()
    }

    #[test]
    fn a_source_is_scaled_by_its_ingress_too() {
        let demand = |source, ingress, egress| Demand { source, ingress, egress, rate: 80.0 };
        // The first source asks twice what its link takes, so each of its demands counts as 40.
        let shares = router().ideal_shares(&[demand(0, 0, 3), demand(0, 0, 2), demand(1, 1, 3)]);
        assert_eq!(shares, [40.0, 100.0, 80.0]);
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(500))]

        #[test]
        fn running_sums_follow_the_definition_as_demands_come_and_go(
            steps in proptest::collection::vec((0..4_usize, 0..4_usize, 0..4_usize, 0.1..300.0, 0..60_usize), 1..60),
        ) {
            let mut sums = DemandSums::new(router().capacities.iter().map(|it| [0.8 * it; 2]).collect());
            let mut demands = Vec::new();
            for (source, ingress, egress, rate, leaver) in steps {
                demands.push(Demand { source, ingress, egress, rate });
                sums.add(&demands[demands.len() - 1]);
                if leaver < demands.len() {
                    sums.remove(&demands.swap_remove(leaver));
                }
            }
            for (demand, share) in demands.iter().zip(by_definition(&demands)) {
                prop_assert!((sums.ideal_share(demand) / share - 1.0).abs() < 1e-9);
            }
            demands.iter().for_each(|demand| sums.remove(demand));
            sums.update_tubes();
            prop_assert!(sums.sources.is_empty() && sums.egress_demands.iter().all(|sum| sum.total == 0.0));
        }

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
