//! A gateway's choice among its paths by their delay and loss. How soon it chooses is for `config/experiments/quality.toml`.

use serde_json::Value;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R3};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(written_order_decides_among_the_good_paths).in_lab("ring:4").needs(&[Need::Program("curl")]),
        case!(the_quickest_found_path_is_taken_unless_it_loses_packets).in_lab("ring:4 --control sirp"),
        case!(a_ranking_outweighs_delay).in_lab("ring:4 --control bgp"),
    ]
}

fn keep_sending() {
    R1.ok("sh -c 'ping -q -i 0.02 -w 200 10.77.0.3 > /dev/null 2>&1 &'");
}

/// r1's path to r3 by this first hop, or else the one in use.
fn path(by: Option<&str>) -> Value {
    let output = shell::run(&R1.exec("waybill paths 10.77.0.3 --no-probe --json")).stdout;
    let routes: Value = serde_json::from_str(&output).unwrap_or_default();
    let is_it = |path: &&Value| by.map_or(path["in_use"] == true, |by| first_hop(path) == by);
    routes["routes"][0]["paths"].as_array().and_then(|paths| paths.iter().find(is_it)).cloned().unwrap_or_default()
}

fn first_hop(path: &Value) -> &str {
    path["hops"][0]["name"].as_str().unwrap_or_default().trim_end_matches(".lab")
}

#[track_caller]
fn await_use(by: &str) {
    wait_until(&format!("it sends by {by}"), || first_hop(&path(None)) == by);
}

fn written_order_decides_among_the_good_paths() {
    R1.reload(|text| text + "\n[metrics]\nlisten = \"127.0.0.1:9469\"\n");
    shell::ok("waybill lab link r2 r3 --delay 20ms");
    keep_sending();
    wait_until("the first is slower, and in use", || {
        let [first, backup] = ["r2", "r4"].map(|by| path(Some(by)));
        first["delay_ms"].as_f64() >= Some(40.0)
            && backup["delay_ms"].as_f64().is_some_and(|it| it < 30.0)
            && first["in_use"] == true
    });
    shell::ok("waybill lab link r2 r3 --loss 20%");
    // A run of lost probes can make it dead before it is found lossy, so leaving it does not yet show that.
    wait_until("the metrics show it as lossy", || {
        let page = R1.ok("curl -sf --noproxy 127.0.0.1 127.0.0.1:9469/metrics");
        [("path_delay_seconds", 0.04), ("path_loss_ratio", 0.1), ("path_avoided", 1.0)].iter().all(|(name, least)| {
            let lines = page.lines().filter(|line| line.starts_with(&format!("waybill_{name}{{")));
            lines.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).any(|it| it >= *least)
        })
    });
    wait_until("it has left the lossy one", || {
        let first = path(Some("r2"));
        first["in_use"] == false && first["loss"].as_f64() >= Some(0.1)
    });
    shell::ok("waybill lab link r2 r3 --loss 0%");
    await_use("r2");
}

fn the_quickest_found_path_is_taken_unless_it_loses_packets() {
    R1.await_reach(R3.addresses()[0]);
    let listed = shell::json(&R1.exec("waybill paths 10.77.0.3 --no-probe --json"))["routes"][0]["paths"][0].take();
    let (first, other) = if first_hop(&listed) == "r2" { ("r2", "r4") } else { ("r4", "r2") };
    shell::ok(&format!("waybill lab link {first} r3 --delay 30ms"));
    keep_sending();
    await_use(other);
    // Neither is quicker now, so it goes back to the route's first path.
    shell::ok(&format!("waybill lab link {first} r3 --delay 0ms"));
    await_use(first);
    shell::ok(&format!("waybill lab link {first} r3 --delay 30ms"));
    await_use(other);
    shell::ok(&format!("waybill lab link {other} r3 --loss 20%"));
    await_use(first);
    assert!(R1.ok("waybill paths 10.77.0.3 --no-probe").contains(" ms"));
}

fn a_ranking_outweighs_delay() {
    R1.set_policy("[[prefer]]\npaths = [[\"r4\", \"r3\"], [\"r2\", \"r3\"]]");
    shell::ok("waybill lab link r4 r3 --delay 30ms");
    keep_sending();
    wait_until("it has long known of the quicker path", || {
        let [slow, quick] = ["r4", "r2"].map(|by| path(Some(by)));
        slow["packets"].as_u64() > Some(200) && quick["delay_ms"].is_number() && slow["in_use"] == true
    });
    assert!(!R1.lab("log").contains("is quicker"));
}
