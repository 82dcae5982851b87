//! Experiments: a file's steps, run in a new lab for each combination of its parameters.

pub mod file;
mod measure;
pub mod parameters;
pub mod plots;
pub mod results;
pub mod runner;
mod step;
