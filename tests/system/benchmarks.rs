//! That the benchmarks run and count truly. How fast they run is never tested.

use crate::case;
use crate::harness::{Case, Need};
use crate::shell;

pub fn cases() -> Vec<Case> {
    vec![
        case!(icing_forwards_every_packet_that_it_times),
        case!(the_sweep_covers_the_papers_table),
        case!(wire_counts_arrivals_for_both_contenders).needs(&[Need::Namespaces, Need::TwoCpus]),
        case!(memory_reports_both_figures).needs(&[Need::Namespaces]),
    ]
}

fn icing_forwards_every_packet_that_it_times() {
    for (arguments, fate) in [
        ("--hops 7 --index 3 --frame 1514 --short", "forwarded"),
        ("--mix --workers 3", "forwarded"),
        ("--mix --hops 2", "delivered"),
    ] {
        let report = shell::json(&format!("waybill bench icing --json --paths 20 --seconds 0.05 {arguments}"));
        assert!(report[fate] == report["packets"] && report["ns_per_packet"].as_f64() > Some(0.0), "{report}");
        assert!(
            report["baselines"].as_array().unwrap().iter().all(|baseline| baseline["ratio"].as_f64() > Some(0.0)),
            "{report}"
        );
    }
}

fn the_sweep_covers_the_papers_table() {
    let report = shell::json("waybill bench icing --json --sweep --paths 4 --seconds 0.05");
    let points = report["points"].as_array().unwrap();
    assert_eq!(points.iter().filter(|point| point["short"] == true).count(), 16);
    assert!(points.iter().all(|point| point["forwarded"] == point["packets"]));
}

fn wire_counts_arrivals_for_both_contenders() {
    let report = shell::json("waybill bench wire --json --frame 256 --packets 20000");
    for contender in ["waybill", "linux"] {
        assert!(
            report[format!("{contender}_pps")].as_f64() > Some(0.0)
                && report[contender]["cpu_ns_per_packet"].is_number(),
            "{report}"
        );
    }
}

fn memory_reports_both_figures() {
    let report = shell::json("waybill bench memory --json --paths 2000");
    assert!(report["bytes_per_path"].is_u64() && report["idle_router_bytes"].as_u64() > Some(0), "{report}");
}
