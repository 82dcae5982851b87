//! What the crates' tests and fuzz targets share.

pub mod packets;
pub mod script;

use std::fs;
use std::path::{Path, PathBuf};

use proptest::test_runner::{Config, RngSeed};

/// The settings of every property test: a fixed seed, so that a failure always comes again.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x88b5), failure_persistence: None, ..Config::default() }
}

/// A path within the checkout.
pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// The files under a directory, in order of their paths.
pub fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

pub type Seeds = Vec<Vec<u8>>;

/// Well-formed messages of version 1, one to a line of `fuzz/seeds/NAME.hex`.
pub fn recorded_seeds(name: &str) -> Seeds {
    let text = fs::read_to_string(in_project(&format!("fuzz/seeds/{name}.hex"))).unwrap();
    text.lines().map(|line| hex::decode(line).unwrap()).collect()
}

/// A fuzz target, and its first inputs.
pub struct FuzzTarget {
    /// As in `fuzz/Cargo.toml`.
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seeds: fn() -> Seeds,
}

impl FuzzTarget {
    /// Runs its seeds, and every input that has ever failed it.
    pub fn replay(&self) {
        let (seeds, found) = ((self.seeds)(), files_in(&in_project("fuzz/found").join(self.name)));
        let manifest = fs::read_to_string(in_project("fuzz/Cargo.toml")).unwrap();
        assert!(!seeds.is_empty() && manifest.contains(&format!("name = \"{}\"", self.name)), "{}", self.name);
        seeds.into_iter().chain(found.iter().map(|path| fs::read(path).unwrap())).for_each(|input| (self.run)(&input));
    }
}
