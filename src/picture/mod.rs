//! Pictures in SVG: plots of benchmarks, and the topologies of labs.

pub mod plot;
mod svg;
pub mod topology;
