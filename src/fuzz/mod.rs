//! What the targets in `fuzz` run, and their first inputs. The tests run those too, and every input that has ever failed.
//!
//! Targets for state machines stand beside the simulated networks that they drive.

mod files;
mod hellos;
pub mod parsers;
pub mod script;

use std::fs;
use std::path::{Path, PathBuf};

use crate::{control, pipeline, police, protocol};

pub type Seeds = Vec<Vec<u8>>;

pub struct Target {
    pub run: fn(&[u8]),
    pub seeds: fn() -> Seeds,
}

const TARGETS: [(&str, Target); 22] = [
    ("packets", parsers::PACKETS),
    ("captures", parsers::CAPTURES),
    ("icing_router", pipeline::tests::fuzz::ICING),
    ("rbf_router", pipeline::tests::rules::fuzz::RBF),
    ("reassembly", parsers::REASSEMBLY),
    ("hellos", hellos::HELLOS),
    ("functions", pipeline::tests::rules::called::FUNCTIONS),
    ("bytecode", parsers::BYTECODE),
    ("rule_text", files::RULE_TEXT),
    ("group_policy", files::GROUP_POLICY),
    ("configuration", files::CONFIGURATION),
    ("topology", files::TOPOLOGY),
    ("snort", files::SNORT),
    ("messages", parsers::MESSAGES),
    ("routing", protocol::tests::fuzz::ROUTING),
    ("control_plane", control::routing::fuzz::CONTROL_PLANE),
    ("reservations", protocol::reservation::tests::fuzz::RESERVATIONS),
    ("splits", protocol::splitting::tests::SPLITS),
    ("certifier", protocol::rules::tests::fuzz::CERTIFIER),
    ("names", protocol::rules::tests::fuzz::NAMES),
    ("store", control::store::fuzz::STORE),
    ("guests", police::warden::tests::fuzz::GUESTS),
];

fn target(name: &str) -> &'static Target {
    const ALL: &[(&str, Target)] = &TARGETS;
    &ALL.iter().find(|(other, _)| *other == name).expect("fuzz/Cargo.toml names only these").1
}

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The files under a directory of the project, in order of their paths.
fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

pub fn run(name: &str, input: &[u8]) {
    (target(name).run)(input);
}

/// Writes a target's seeds into its corpus.
pub fn sow(name: &str) {
    let corpus = in_project("fuzz/corpus").join(name);
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in (target(name).seeds)().into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

#[test]
fn every_target_takes_its_seeds_and_all_that_once_failed() {
    let manifest = fs::read_to_string(in_project("fuzz/Cargo.toml")).unwrap();
    assert_eq!(manifest.matches("[[bin]]").count(), TARGETS.len());
    for (name, Target { run, seeds }) in TARGETS {
        let (seeds, found) = (seeds(), files_in(&in_project("fuzz/found").join(name)));
        assert!(!seeds.is_empty() && manifest.contains(&format!("name = \"{name}\"")), "{name}");
        seeds.into_iter().chain(found.iter().map(|path| fs::read(path).unwrap())).for_each(|input| run(&input));
    }
}
