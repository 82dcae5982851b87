//! The suite's results, and their ratios to the baselines.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use waybill_lab::bench::cpu_model;

pub const CIPHER: &str = "ChaCha20-Poly1305";

#[derive(Serialize)]
pub struct Row {
    pub name: &'static str,
    pub pps: f64,
    pub baseline: &'static str,
    pub baseline_pps: f64,
    pub ratio: f64,
}

pub type Results = BTreeMap<&'static str, Value>;

pub fn machine(results: &Results) -> String {
    let kernel = |key: &str| results["icing"][key].as_str().unwrap_or_default();
    format!("{}, with {} and {}; one core forwards", cpu_model(), kernel("hash"), kernel("aes"))
}

pub fn rows(results: &Results) -> Vec<Row> {
    let row = |name, baseline, [pps, baseline_pps]: [Option<f64>; 2]| {
        Some(Row { name, pps: pps?, baseline, baseline_pps: baseline_pps?, ratio: pps? / baseline_pps? })
    };
    let in_memory = |name, run: &str, baseline, place: usize| {
        let result = results.get(run)?;
        row(name, baseline, [result, &result["baselines"][place]].map(|it| Some(1e9 / it["ns_per_packet"].as_f64()?)))
    };
    let on_wire = |name, run: &str, baseline, key: &str| {
        let result = results.get(run)?;
        row(name, baseline, ["waybill", key].map(|contender| result[contender]["pps"].as_f64()))
    };
    let sealing = || {
        let size = &results.get("seal")?["sizes"][0];
        // Noise can make the difference of two very short runs negative.
        let times =
            [&size["added_ns"], &size["cipher_alone"]["ns_per_packet"]].map(|ns| Some(1e9 / ns.as_f64()?.max(1.0)));
        row("Sealing and opening", "their cipher alone", times)
    };
    let rows = [
        in_memory("ICING, 7 hops, short form", "icing", CIPHER, 0),
        in_memory("ICING, 7 hops, short form", "icing", "AES-128-GCM", 1),
        in_memory("ICING, 7 hops, full form", "icing_full", CIPHER, 0),
        in_memory("RBF, verified rules", "rbf", CIPHER, 0),
        in_memory("RBF, every rule new", "rbf_new_rules", "Ed25519, one by one", 1),
        on_wire("ICING on veth", "wire", "Linux forwarding IP", "linux"),
        on_wire("ICING on veth", "wire", "Linux with RPS", "linux_rps"),
        on_wire("RBF on veth", "wire_rbf", "Linux forwarding IP", "linux"),
        sealing(),
    ];
    rows.into_iter().flatten().collect()
}
