//! Resident memory: what a cached path or rule adds, and what an idle daemon holds.

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use waybill_config::lab::Topology;
use waybill_config::lab::files::Settings;
use waybill_config::rbf::RbfConfig;
use waybill_crypto::Kernels;
use waybill_linux::backend::Backend;
use waybill_rbf::cache::DigestCache;
use waybill_wire::icing::Form;
use waybill_wire::rbf::Digest;

use super::pipeline::Testbench;
use super::rule_traffic::{MAX_RULES, RuleTraffic};
use super::traffic::{Frames, Realms, Workload};
use crate::network::Lab;

#[derive(Serialize)]
pub struct Memory {
    pub hops: usize,
    pub paths: usize,
    pub bytes_per_path: u64,
    /// A full cache of verification results, at its default size, after many evictions.
    pub verified_rules: usize,
    pub verified_rules_bytes: u64,
    pub bytes_per_rule: u64,
    pub idle_router_bytes: u64,
    pub backend: String,
}

/// Call it inside a sandbox.
pub fn measure(hops: usize, paths: usize, backend: Backend) -> Result<Memory> {
    let frames = Frames::Fixed(1514);
    let workload = Workload { hops, index: hops / 2, frames, paths, form: Form::Short };
    let mut rig = Testbench::alone(&Realms::generate(), workload, Kernels::fastest())?;
    let before = resident_bytes("self")?;
    rig.learn_paths();
    let grown = resident_bytes("self")?.saturating_sub(before);
    ensure!(rig.status().cached_paths == paths as u64, "the router did not cache every path");

    let (verified_rules, before) = (RbfConfig::new(Vec::new()).verified_cache, resident_bytes("self")?);
    let mut verified = DigestCache::new(verified_rules);
    (0..4 * verified_rules as u128).for_each(|number| _ = verified.insert(Digest(number.to_le_bytes()), ()));
    let verified_rules_bytes = resident_bytes("self")?.saturating_sub(before);
    ensure!(verified.count() == verified_rules, "the cache of verification results is not full");

    let before = resident_bytes("self")?;
    let rules = RuleTraffic::new(MAX_RULES)?.conversations;
    let bytes_per_rule = resident_bytes("self")?.saturating_sub(before) / rules.len() as u64;

    let lab = Lab::build(&Topology::from_argument("line:3", None, None)?, Settings { backend, workers: 1 })?;
    let middle = &lab.nodes[1];
    let backend = middle.status()?.ports.pop().unwrap_or_default().backend;
    Ok(Memory {
        hops,
        paths,
        bytes_per_path: grown / paths as u64,
        verified_rules,
        verified_rules_bytes,
        bytes_per_rule,
        idle_router_bytes: resident_bytes(&middle.pid()?.to_string())?,
        backend,
    })
}

pub(super) fn resident_bytes(process: &str) -> Result<u64> {
    // Unlike `status`, this walks the page tables, so it is exact.
    let text = std::fs::read_to_string(format!("/proc/{process}/smaps_rollup"))?;
    let kilobytes =
        text.lines().find_map(|line| line.strip_prefix("Rss:")?.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kilobytes.context("the kernel does not report resident memory")? * 1024)
}
