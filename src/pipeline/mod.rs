//! The packet pipeline: workers, the elements that they run on each batch, and the slow path.
//!
//! The daemon, `replay` and the benchmarks all run this same code, and differ only in their ports and clock.

mod batch;
mod context;
mod elements;
pub mod graph;
pub mod offline;
mod parking;
pub mod router;
mod slow_path;
pub mod worker;

#[cfg(test)]
mod tests;
