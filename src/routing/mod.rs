//! Algorithms that choose routes. They know no key, clock or socket, so a simulator drives what the daemon runs.

pub mod multipath;
pub mod path_vector;
pub mod relationship;
pub mod stability;
