//! Tests of the `waybill` program itself, on real packets where it takes them.
//!
//! They have a harness of their own, so that one which cannot run here is reported as skipped, and
//! so that a test's body can be run again inside a lab.

mod benchmarks;
mod commands;
mod daemon;
mod functions;
mod harness;
mod kernels;
mod lab;
mod node;
mod replay;
mod rule_commands;
mod rule_routing;
mod rules;
mod shell;
mod traffic;
mod web;

fn main() {
    let groups = [
        commands::cases,
        rule_commands::cases,
        replay::cases,
        kernels::cases,
        lab::cases,
        traffic::cases,
        daemon::cases,
        rules::cases,
        rule_routing::cases,
        functions::cases,
        benchmarks::cases,
    ];
    harness::run(groups.iter().flat_map(|cases| cases()).collect());
}
