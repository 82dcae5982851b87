//! Benchmarks. Each measures its baseline in the same run, because only ratios carry over between machines.

pub mod analysis;
pub mod audit;
pub mod certify;
pub mod churn;
pub mod ciphers;
pub mod convergence;
mod cpus;
mod floor;
pub mod getpath;
pub mod guard;
pub mod memory;
pub mod multipath;
pub mod network;
pub mod pipeline;
pub mod police;
pub mod reserve;
pub mod rule_traffic;
pub mod rules;
pub mod samples;
pub mod seal;
pub mod solve;
pub mod traffic;
pub mod tunnel;
pub mod wire;

/// The CPU's model name, for reports.
pub fn cpu_model() -> String {
    let text = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = text.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).to_owned()
}
