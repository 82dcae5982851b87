//! Pictures in SVG: plots of benchmarks, the topologies of labs, flows' paths, and sessions that are split over paths.

mod layout;
pub mod paths;
pub mod plot;
pub mod split;
mod svg;
pub mod topology;

pub use self::svg::escaped;
