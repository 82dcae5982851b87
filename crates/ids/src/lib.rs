//! Intrusion detection by Snort's rules. It takes packets and gives verdicts, and does no I/O.
//!
//! To keep them apart from RBF's rules, Snort's are called signatures here. `rules` loads them, `tcp` puts segments in
//! order, `decode` finds HTTP and mail in a stream, and `detect` matches. `inspector` joins these for each packet.

mod connection;
mod connections;
mod decode;
mod detect;
mod finding;
mod inspector;
mod reader;
mod rules;
mod tcp;
#[cfg(test)]
mod tests;

pub use connections::Connections;
pub use finding::{Decision, Finding, Match, Remedy};
pub use inspector::{Inspector, Settings};
pub use rules::loader::{Loader, MAX_MEMORY, Skipped};
pub use rules::problem::Problem;
pub use rules::ruleset::Ruleset;
