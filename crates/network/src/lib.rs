//! Networks: one description, signed and spread by the daemons, from which each site works out its own configuration.
//!
//! - `description` reads the file, for `init` too.
//! - `records` holds what is signed: the description, and who has which key.
//! - `sync` spreads the records, and lets a new site join.
//! - `plan` turns records into paths, and `compile` turns paths into one site's configuration.

pub mod compile;
pub mod description;
pub mod installation;
pub mod plan;
pub mod records;
pub mod review;
pub mod simulation;
pub mod sync;
#[cfg(test)]
mod tests;
pub mod timeline;
pub mod token;
