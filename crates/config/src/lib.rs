//! The files that span features: a router's configuration, a lab file, and a graph of realms.
//!
//! `schema` has a router's file as it is written, and `router` turns it into checked values.

pub mod accepted;
pub mod audit;
pub mod gateway;
pub mod graph;
pub mod guard;
mod hops;
mod inspection;
pub mod lab;
mod numbering;
pub mod pipeline;
pub mod port;
pub mod programs;
pub mod rankings;
pub mod rbf;
mod realm;
pub mod route_plan;
pub mod router;
pub mod routing;
mod rule_services;
pub mod schema;
pub mod store_paths;
pub mod values;

#[cfg(test)]
mod tests;
