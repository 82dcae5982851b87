//! Reads Snort 2's rule language into a [`ruleset::Ruleset`].

pub mod endpoints;
pub mod flowbits;
pub mod limits;
pub mod loader;
pub mod numbers;
mod options;
mod parts;
pub mod pcre;
mod prefilter;
pub mod problem;
pub mod ruleset;
pub mod signature;
