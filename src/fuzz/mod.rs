//! The targets that `fuzz` runs. Those of state machines stand beside the simulated networks that they drive.

mod files;
mod hellos;
pub mod parsers;
mod sealing;

use std::fs;

use waybill_testing::{FuzzTarget, in_project};

const OWN_TARGETS: &[FuzzTarget] = &[
    parsers::PACKETS,
    parsers::CAPTURES,
    parsers::REASSEMBLY,
    hellos::HELLOS,
    sealing::HANDSHAKE,
    sealing::ENVELOPES,
    parsers::BYTECODE,
    files::RULE_TEXT,
    files::GROUP_POLICY,
    files::CONFIGURATION,
    files::TOPOLOGY,
    files::SNORT,
    parsers::MESSAGES,
];

/// Each of those crates replays its own in its tests.
const CRATES_TARGETS: &[FuzzTarget] = &[
    #[cfg(feature = "fuzzing")]
    waybill_dataplane::tests::fuzz::ICING,
    #[cfg(feature = "fuzzing")]
    waybill_dataplane::tests::rules::fuzz::RBF,
    #[cfg(feature = "fuzzing")]
    waybill_dataplane::tests::rules::called::FUNCTIONS,
    #[cfg(feature = "fuzzing")]
    waybill_services::routing::fuzz::CONTROL_PLANE,
    #[cfg(feature = "fuzzing")]
    waybill_icing::control::tests::fuzz::ROUTING,
    #[cfg(feature = "fuzzing")]
    waybill_reservations::protocol::tests::fuzz::RESERVATIONS,
    #[cfg(feature = "fuzzing")]
    waybill_multipath::sessions::tests::SPLITS,
    #[cfg(feature = "fuzzing")]
    waybill_rbf::services::tests::fuzz::CERTIFIER,
    #[cfg(feature = "fuzzing")]
    waybill_rbf::services::tests::fuzz::NAMES,
    #[cfg(feature = "fuzzing")]
    waybill_store::fuzz::STORE,
    #[cfg(feature = "fuzzing")]
    waybill_groups::policer::tests::fuzz::GUESTS,
];

fn target(name: &str) -> &'static FuzzTarget {
    OWN_TARGETS
        .iter()
        .chain(CRATES_TARGETS)
        .find(|target| target.name == name)
        .expect("fuzz/Cargo.toml names only these")
}

pub fn run(name: &str, input: &[u8]) {
    (target(name).run)(input);
}

/// Writes a target's seeds into its corpus.
pub fn write_seeds(name: &str) {
    let corpus = in_project("fuzz/corpus").join(name);
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in (target(name).seeds)().into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

#[test]
fn every_target_takes_its_seeds_and_all_that_once_failed() {
    OWN_TARGETS.iter().for_each(FuzzTarget::replay);
}
