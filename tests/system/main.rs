//! Tests of the `waybill` program itself, on real packets where it takes them.
//!
//! They have a harness of their own, so that one which cannot run here is reported as skipped, and
//! so that a test's body can be run again inside a lab.

mod benchmarks;
mod capture;
mod certifiers;
mod commands;
mod control;
mod daemon;
mod dissector;
mod errors;
mod etcd_cluster;
mod experiments;
mod failover;
mod field;
mod forwarders;
mod functions;
mod generator;
mod groups;
mod guard;
mod guests;
mod harness;
mod inspection;
mod internet;
mod kernels;
mod lab;
mod lab_links;
mod limits;
mod made_up_realms;
mod monitoring;
mod name_servers;
mod names;
mod networks;
mod node;
mod order;
mod overlay;
mod path_quality;
mod planning;
mod probes;
mod programs;
mod released;
mod reload;
mod replay;
mod reservations;
mod reserved_splits;
mod restarts;
mod rule_commands;
mod rule_routing;
mod rules;
mod sealing;
mod secrecy;
mod service;
mod shell;
mod site;
mod site_changes;
mod sites;
mod splits;
mod stability;
mod store;
mod strain;
mod styles;
mod traffic;
mod vnodes;
mod web;
mod wire;

fn main() {
    let groups = [
        order::cases,
        limits::cases,
        commands::cases,
        rule_commands::cases,
        stability::cases,
        planning::cases,
        groups::cases,
        guests::cases,
        replay::cases,
        kernels::cases,
        lab::cases,
        lab_links::cases,
        experiments::cases,
        programs::cases,
        path_quality::cases,
        names::cases,
        name_servers::cases,
        certifiers::cases,
        traffic::cases,
        daemon::cases,
        errors::cases,
        failover::cases,
        vnodes::cases,
        overlay::cases,
        internet::cases,
        released::cases,
        reload::cases,
        field::cases,
        guard::cases,
        rules::cases,
        rule_routing::cases,
        functions::cases,
        inspection::cases,
        networks::cases,
        restarts::cases,
        sites::cases,
        site_changes::cases,
        control::cases,
        reservations::cases,
        reserved_splits::cases,
        splits::cases,
        styles::cases,
        forwarders::cases,
        store::cases,
        strain::cases,
        service::cases,
        sealing::cases,
        secrecy::cases,
        made_up_realms::cases,
        monitoring::cases,
        probes::cases,
        capture::cases,
        dissector::cases,
        generator::cases,
        benchmarks::cases,
    ];
    harness::run(groups.iter().flat_map(|cases| cases()).collect());
}
