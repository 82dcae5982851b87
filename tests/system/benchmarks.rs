//! That the benchmarks run and count truly. How fast they run is never tested. Floods run under a cap on memory.

use crate::case;
use crate::experiments::{measured, shipped};
use crate::harness::{Case, Need};
use crate::shell::{self, Scratch, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(icing_forwards_every_packet_that_it_times),
        case!(rbf_forwards_every_packet_and_checks_each_new_rule),
        case!(an_overloaded_function_costs_other_traffic_little).alone().needs(&[Need::Namespaces, Need::TwoCpus]),
        case!(each_flood_is_dropped_for_its_own_reason).needs(&[Need::Namespaces, Need::TwoCpus]),
        case!(reserve_polices_every_packet_and_fills_its_book),
        case!(police_delivers_every_packet_and_weighs_its_flows),
        case!(churn_tracks_every_path_that_it_forwards),
        case!(a_standalone_certifier_and_the_analysis_are_measured),
        case!(the_sweep_covers_the_papers_table),
        case!(wire_counts_arrivals_for_both_contenders).needs(&[Need::Namespaces, Need::TwoCpus]),
        case!(the_tunnels_carry_each_kind_of_traffic)
            .needs(&[Need::Root, Need::OpenTun])
            .needs(&["iperf3", "ping", "python3", "wg", "wireguard-go"].map(Need::Program)),
        case!(a_hub_is_measured_with_all_its_neighbours_up)
            .needs(&[Need::Root, Need::OpenTun])
            .needs(&["iperf3", "ping"].map(Need::Program)),
        case!(a_network_is_measured_and_simulated).needs(&[Need::Root, Need::OpenTun, Need::Program("ping")]),
        case!(audit_records_are_measured).needs(&[Need::Root, Need::OpenTun]),
        case!(memory_reports_both_figures).needs(&[Need::Namespaces]),
        case!(scrape_times_real_scrapes).needs(&[Need::Namespaces, Need::TwoCpus]),
        case!(guard_times_each_kind_of_guard).needs(&[Need::Namespaces]),
        case!(both_sides_of_the_wireguard_comparison_carry_traffic)
            .needs(&[Need::Root, Need::OpenTun])
            .needs(&["ip", "iperf3", "ping", "ss", "wg", "wireguard-go"].map(Need::Program)),
        case!(the_suite_fills_its_table_and_draws_it).needs(&[
            Need::Namespaces,
            Need::TwoCpus,
            Need::Program("python3"),
        ]),
    ]
}

fn both_sides_of_the_wireguard_comparison_carry_traffic() {
    let runs = shipped("wireguard", "--set seconds=1 --runs 1");
    assert_eq!([0, 1].map(|run| &runs[run]["parameters"]["tunnel"]), ["waybill", "wireguard"]);
    assert!(runs.iter().all(|run| ["tcp", "ping_median", "ping_p99"].iter().all(|name| measured(run, name) > 0.0)));
}

fn police_delivers_every_packet_and_weighs_its_flows() {
    let report = shell::json("waybill bench police --json --groups 100 --flows 50 --new-flows 20480 --seconds 0.01");
    let costs = report["established"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|row| ["no_policy", "many_groups"].map(|key| &row[key]));
    assert_eq!(costs.filter(|cost| cost["ns_per_packet"].as_f64() > Some(0.0)).count(), 8, "{report}");
    assert!(report["flows"] == 20480 && report["bytes_per_host"].as_u64() > Some(20480 * 30), "{report}");
}

fn icing_forwards_every_packet_that_it_times() {
    for (arguments, fate) in [
        ("--hops 7 --index 3 --frame 1514 --short", "forwarded"),
        ("--mix --workers 3", "forwarded"),
        ("--mix --hops 2", "delivered"),
    ] {
        let report = shell::json(&format!("waybill bench icing --json --paths 20 --seconds 0.05 {arguments}"));
        assert!(report[fate] == report["packets"] && report["ns_per_packet"].as_f64() > Some(0.0), "{report}");
        assert!(report["floor"]["ns_per_packet"].as_f64() > Some(0.0), "{report}");
        assert!(
            report["baselines"].as_array().unwrap().iter().all(|baseline| baseline["ratio"].as_f64() > Some(0.0)),
            "{report}"
        );
    }
}

fn rbf_forwards_every_packet_and_checks_each_new_rule() {
    for (arguments, new_percent) in [("", 0), ("--full --frame 512", 0), ("--new-rules 25", 25)] {
        let report = shell::json(&format!("waybill bench rbf --json --rules 50 --seconds 0.05 {arguments}"));
        assert!(report["forwarded"] == report["packets"] && report["ns_per_packet"].as_f64() > Some(0.0), "{report}");
        assert_eq!(report["signature_checks"], report["packets"].as_u64().unwrap() * new_percent / 100);
    }
}

/// A busy machine can cost any one run some packets. If the function held up the others, every run would lose most.
fn an_overloaded_function_costs_other_traffic_little() {
    wait_until("a run loses under 5% of the other traffic", || {
        let report = shell::json("ulimit -d 1000000; waybill bench overload --json --seconds 0.2");
        let number = |key: &str| report[key].as_f64().unwrap();
        assert!(number("function_pps") > 0.0, "{report}");
        number("function_offered_pps") > number("function_pps") && number("other_lost") < 0.05 * number("other_packets")
    });
}

fn reserve_polices_every_packet_and_fills_its_book() {
    let report = shell::json("waybill bench reserve --json --reservations 3000 --seconds 0.05");
    assert_eq!([0, 1].map(|at| report["admission"][at]["reservations"].as_u64().unwrap()), [100, 3000]);
    assert!(report["policing"][1]["reserved"]["ns_per_packet"].as_f64() > Some(0.0), "{report}");
}

fn the_sweep_covers_the_papers_table() {
    let report = shell::json("waybill bench icing --json --sweep --paths 4 --seconds 0.05");
    let points = report["points"].as_array().unwrap();
    assert_eq!(points.iter().filter(|point| point["short"] == true).count(), 16);
    assert!(points.iter().all(|point| point["forwarded"] == point["packets"]));
}

fn wire_counts_arrivals_for_both_contenders() {
    for protocol in ["", "--rbf", "--backend tap"].into_iter().filter(|it| shell::is_root() || !it.contains("tap")) {
        let report = shell::json(&format!("waybill bench wire --json --frame 256 --packets 20000 {protocol}"));
        for contender in ["waybill", "linux"] {
            let has_rate = report[format!("{contender}_pps")].as_f64() > Some(0.0);
            assert!(has_rate && report[contender]["cpu_ns_per_packet"].is_number(), "{report}");
            // A sender that outruns the router loses packets, but never nearly all, and none arrives unsent.
            let [arrived, offered] = ["pps", "offered_pps"].map(|key| report[contender][key].as_f64().unwrap());
            assert!((0.02..=1.01).contains(&(arrived / offered)), "{report}");
        }
    }
}

fn the_tunnels_carry_each_kind_of_traffic() {
    let scratch = Scratch::new();
    let only = "firewall,quic,small-udp,busy-ping";
    let report =
        shell::json(&scratch.here(&format!("waybill bench tunnel --json --turns 1 --seconds 1 --only {only} --svg .")));
    let rows = report["rows"].as_array().unwrap();
    let figures =
        rows.iter().flat_map(|row| ["gbit_per_second", "cpu_seconds_per_gb", "median_us"].map(|key| &row[key]));
    assert_eq!(
        figures.flat_map(|both| [&both[0], &both[1]]).filter(|it| it.as_f64() > Some(0.0)).count(),
        14,
        "{report}"
    );
    let ratio = rows[0]["gbit_per_second"][0].as_f64().unwrap() / rows[0]["gbit_per_second"][1].as_f64().unwrap();
    assert!(shell::ok(&scratch.here(&shell::svg_texts("tunnel.svg"))).contains(&format!("{ratio:.2}×")));
}

fn a_hub_is_measured_with_all_its_neighbours_up() {
    let report = shell::json("waybill bench hub --json --neighbors 70 --turns 1 --seconds 1");
    for (hub, neighbors) in [(&report["hubs"][0], 2), (&report["hubs"][1], 70)] {
        let figures = ["gbit_per_second", "cpu_ns_per_packet", "resident_bytes"].map(|key| hub[key].as_f64());
        assert!(hub["neighbors"] == neighbors && figures.iter().all(|it| *it > Some(0.0)), "{report}");
    }
}

fn a_network_is_measured_and_simulated() {
    let report = shell::json("waybill bench network --json --sites 6 --simulated 30 --seconds 0.1");
    let figures = [&report["labs"][1]["hub_resident_bytes"], &report["simulated"]["apply_seconds"][0]];
    assert!(report["labs"][1]["sites"] == 6 && figures.iter().all(|it| it.as_f64() > Some(0.0)), "{report}");
}

fn audit_records_are_measured() {
    let report = shell::json("waybill bench audit --json --turns 1 --seconds 0.4");
    let figures = [&report["cpu_ns_per_packet"][1], &report["new_flows"][1], &report["flood_flows_kept"]];
    assert!(figures.iter().all(|it| it.as_f64() > Some(0.0)), "{report}");
}

fn memory_reports_both_figures() {
    let report = shell::json("waybill bench memory --json --paths 2000");
    assert!(report["bytes_per_path"].is_u64() && report["idle_router_bytes"].as_u64() > Some(0), "{report}");
}

fn each_flood_is_dropped_for_its_own_reason() {
    let report = shell::json("ulimit -d 1000000; waybill bench flood --json --seconds 0.1");
    let [altered, forged, new_realms] = [0, 1, 2].map(|at| &report["floods"][at]);
    assert!([altered, forged].iter().all(|flood| flood["dropped"]["bad_consent"].as_u64() > Some(0)), "{report}");
    for flood in [altered, forged, new_realms] {
        let [sent, lost] = ["honest_packets", "honest_lost"].map(|key| flood[key].as_u64().unwrap());
        // How many are lost depends on the machine's load. But some must arrive, and none may fail a check.
        let is_misjudged =
            ["malformed", "wrong_realm", "wrong_ingress", "expired"].map(|it| flood["dropped"][it].is_u64());
        assert!(lost < sent && is_misjudged == [false; 4], "{flood}");
    }
    assert!(new_realms["dropped"]["bad_consent"].is_null() && new_realms["new_paths"].as_u64() > Some(0), "{report}");
}

fn churn_tracks_every_path_that_it_forwards() {
    let last = &shell::json("ulimit -d 1000000; waybill bench churn --json --paths 3000")["samples"][9];
    assert!(["paths", "forwarded", "tracked_paths"].iter().all(|key| last[key] == 3000), "{last}");
}

fn scrape_times_real_scrapes() {
    let report = shell::json("waybill bench scrape --json --turns 1 --packets 20000");
    assert!(["scrapes", "cpu_us_per_scrape", "ratio"].iter().all(|key| report[key].as_f64() > Some(0.0)), "{report}");
}

fn guard_times_each_kind_of_guard() {
    let report = shell::json("waybill bench guard --json --rounds 2");
    let rows = report["guards"].as_array().unwrap();
    assert!(rows.len() == 5 && rows.iter().all(|row| row["ns_per_datagram"].as_f64() > Some(0.0)), "{report}");
}

fn the_suite_fills_its_table_and_draws_it() {
    let scratch = Scratch::new();
    let report = shell::json(&scratch.here("waybill bench --quick --svg plots --json"));
    let mix = [&report["results"]["icing_mix"], &report["results"]["icing_mix"]["floor"]]
        .map(|it| it["ns_per_packet"].as_f64().unwrap());
    let texts = shell::ok(&scratch.here(&shell::svg_texts("plots/floor.svg")));
    assert!(texts.contains(&format!("{:.2}×", mix[0] / mix[1])), "{texts}");
    let rows = report["rows"].as_array().unwrap();
    assert!(rows.len() >= 6 && report["skipped"] == serde_json::json!({}), "{}", report["skipped"]);
    let texts = shell::ok(&scratch.here(&shell::svg_texts("plots/ratios.svg")));
    let mut drawn = rows.iter().filter(|row| row["name"] != "RBF, verified rules");
    assert!(drawn.all(|row| texts.contains(&format!("{:.2}×", row["ratio"].as_f64().unwrap()))), "{texts}");
    assert!(texts.contains("AES-128-GCM") && report["results"]["icing"]["baselines"][1]["cipher"] == "aes-128-gcm");
    for (plot, points) in [("frame-size", "12"), ("path-length", "14")] {
        assert_eq!(shell::ok(&scratch.here(&format!("grep -c '<circle' plots/{plot}.svg"))), points);
    }
}

fn a_standalone_certifier_and_the_analysis_are_measured() {
    let rates = shell::json("waybill bench certify --seconds 0.01 --json");
    assert!(rates["rules"] == 500 && rates["ratio"].as_f64().unwrap() > 0.0, "{rates}");
    let rule = concat!(env!("CARGO_MANIFEST_DIR"), "/config/rules/web-behind-ids.rule");
    let cost = &shell::json(&format!("waybill bench analysis --seconds 0.01 --json '{rule}'"))["rules"][0];
    assert_eq!(
        (&cost["ok"], &cost["steps"]),
        (&true.into(), &shell::json(&format!("waybill rule check --json '{rule}'"))["steps"])
    );
}
