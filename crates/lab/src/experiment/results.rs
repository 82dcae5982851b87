//! What the runs of an experiment have measured.

use std::collections::BTreeMap;

use super::measure::Statistic;
use super::parameters::Combination;

/// By measure. Each has at least one.
pub type Samples = BTreeMap<String, Vec<f64>>;

pub struct RunResult {
    pub values: Combination,
    /// From 1, for each combination.
    pub run: usize,
    pub seed: u64,
    pub samples: Samples,
}

impl RunResult {
    pub fn of(&self, measure: &str) -> &[f64] {
        self.samples.get(measure).map_or(&[], Vec::as_slice)
    }
}

/// The median of a measure's samples, over a combination's runs.
pub fn median(results: &[RunResult], values: &Combination, measure: &str) -> Option<f64> {
    let runs = results.iter().filter(|result| result.values == *values);
    Statistic::Median.of(&runs.flat_map(|result| result.of(measure)).copied().collect::<Vec<_>>())
}
