//! Routes that the daemons split over many paths.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::case;
use crate::dissector::TSHARK;
use crate::experiments::{measured, shipped};
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3, R4};
use crate::shell::{self, PATIENCE, wait_until};

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_split_follows_risks_bandwidths_and_policies).in_lab("ring:4 --control default-off"),
        case!(sprayed_packets_get_round_a_link_that_drops_only_data)
            .in_lab("ring:6 --control sirp --backend packet --workers 2"),
        case!(loads_match_the_central_shares_and_a_black_hole_costs_its_own).needs(&[Need::Namespaces]).alone(),
        case!(the_papers_figures_come_from_both_solvers),
    ];
    let needs = ["ip", "ping", "nft", "tshark", "python3"].map(Need::Program);
    cases.into_iter().map(|case| case.needs(&needs)).collect()
}

fn split() -> Value {
    R1.routing()["splits"][0].clone()
}

/// Waits until r1's paths to this node, by their first hops, have these percentages.
#[track_caller]
fn await_shares(to: Node, expected: &[(&str, f64)]) {
    let address = to.addresses()[0];
    wait_until(&format!("the shares are {expected:?}"), || {
        R1.pings(to);
        let output = shell::run(&R1.exec(&format!("waybill paths {address} --no-probe --json")));
        let routes: Value = serde_json::from_str(&output.stdout).unwrap();
        let paths = routes["routes"][0]["paths"].as_array().into_iter().flatten().filter(|path| path["in_use"] == true);
        let share =
            |path: &'_ Value| (path["hops"][0]["name"].clone(), path["share"].as_f64().map(|it| (100.0 * it).round()));
        let shares: Vec<_> = paths.map(share).collect();
        shares.len() == expected.len()
            && expected.iter().all(|(hop, it)| shares.contains(&(json!(format!("{hop}.lab")), Some(*it))))
    });
}

fn await_problem(words: &str) {
    wait_until(words, || split()["problem"].as_str().is_some_and(|problem| problem.contains(words)));
}

fn a_split_follows_risks_bandwidths_and_policies() {
    R2.reload(|config| config.replace("name = \"to-r3\"", "name = \"to-r3\"\nrisk = 3"));
    R1.reload(|config| config + "\n[[route]]\nto = [\"10.77.0.3\"]\nsplit = \"flows\"\n");
    await_shares(R3, &[("r2", 25.0), ("r4", 75.0)]);
    assert!(split()["worst_cost"] == 0.75 && R1.ok("waybill status").contains("2 paths, worst cost 0.75"));

    R1.set_policy("[[outbound]]\nvia = [\"r4\"]");
    await_shares(R3, &[("r4", 100.0)]);
    wait_until("the cost is that of the one path", || split()["worst_cost"] == 1.0);
    R1.set_policy("");

    // No path to r2 has been found that keeps off r4, so it gets none.
    let (one, two) = ("to = [\"10.77.0.3\"]", "avoid = [\"r4\"]\nto = [\"10.77.0.3\", \"10.77.0.2\"]");
    R1.await_reach(R2.addresses()[0]);
    R1.reload(|config| config.replace(one, two));
    await_shares(R3, &[("r2", 100.0)]);
    assert!(shell::run(&R1.exec("ping -c 1 -W 60 10.77.0.2")).stdout.contains("Packet filtered"));
    R1.reload(|config| config.replace(two, one));

    R1.reload(|config| config + "session_rate = \"max\"\n");
    await_shares(R3, &[("r2", 50.0), ("r4", 50.0)]);
    assert_eq!(split()["rate"], 2e9);
    R1.reload(|config| config.replace("\"max\"", "\"3Gbit\""));
    await_problem("the links allow at most 2Gbit");
    R1.await_reach(R3.addresses()[0]);

    // Only when it is asked for consent does r4 know the source.
    R4.set_policy("[[refuse]]\nsource = [\"r1\"]");
    R1.reload(|config| config.replace("3Gbit", "1Mbit"));
    await_shares(R3, &[("r2", 100.0)]);
    R1.reload(|config| config + "avoid = [\"r2\"]\n");
    await_problem("r4.lab refused");
}

fn sprayed_packets_get_round_a_link_that_drops_only_data() {
    R1.reload(|config| config + "\n[[route]]\nto = [\"10.77.0.4\", \"fd77::4\"]\nsplit = \"packets\"\n");
    await_shares(R4, &[("r2", 50.0), ("r6", 50.0)]);
    let listener = R4.inside(|| TcpListener::bind("[fd77::4]:80")).unwrap();
    let mut client = R1.inside(|| TcpStream::connect("[fd77::4]:80")).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut transfer = || {
        let (mut sent, mut arrived) = (vec![0; 1_000_000], vec![0; 1_000_000]);
        fastrand::fill(&mut sent);
        std::thread::scope(|scope| {
            scope.spawn(|| client.write_all(&sent).unwrap());
            server.read_exact(&mut arrived).unwrap();
        });
        assert!(sent == arrived);
    };
    transfer();
    assert!([R2, Node("r6")].iter().all(|node| node.count("forwarded") > 300));

    // The tags show only in clear.
    R1.reload(|config| config + "seal = false\n");
    await_shares(R4, &[("r2", 50.0), ("r6", 50.0)]);
    let capture = R1.exec("waybill capture --port to-r2 -c 60 -w sprayed.pcapng");
    shell::ok(&format!("{} & {capture}; kill $!", R1.exec("ping -q -i 0.01 -w 90 10.77.0.4")));
    assert!(shell::ok("waybill decode sprayed.pcapng").contains("sprayed, number"));
    let fields = "-r sprayed.pcapng -Y 'icing.spray.number && icmp.type == 8'";
    assert!(shell::ok(&format!("{TSHARK} {fields}")).contains("Echo (ping) request"));

    R1.reload(|config| config.replace("seal = false\n", ""));
    await_shares(R4, &[("r2", 50.0), ("r6", 50.0)]);
    // Hellos, and messages between neighbours, still pass.
    let chain = "add table netdev hole; add chain netdev hole out { type filter hook egress device to-r3 priority 0; }";
    R2.ok(&format!("nft '{chain}; add rule netdev hole out @ll,120,8 < 2 @ll,128,8 > 2 drop'"));
    transfer();
    await_shares(R4, &[("r6", 100.0)]);
    assert!(split()["avoided"].as_array().unwrap().contains(&json!(["r2.lab", "r3.lab"])), "{}", split());
    R2.ok("nft delete table netdev hole");
    await_shares(R4, &[("r2", 50.0), ("r6", 50.0)]);
    transfer();
}

fn the_papers_figures_come_from_both_solvers() {
    let points =
        |options| shell::json(&format!("waybill bench multipath --networks 1 --json {options}"))["points"].clone();
    let number = |point: &Value, solver: &str, key: &str| point[solver][key].as_f64().unwrap();
    let (by_throughput, by_iterations) = (points("--figure 4"), points("--figure 5 --iterations 2"));
    for point in [&by_throughput, &by_iterations].into_iter().flat_map(|it| it.as_array().unwrap()) {
        let [ours, theirs] = ["waybill", "preflow_push"].map(|solver| number(point, solver, "worst_cost"));
        assert!((ours - theirs).abs() < 1e-4 && number(point, "waybill", "worst_5") > ours, "{point}");
    }
    assert_eq!([by_throughput, by_iterations].map(|it| it.as_array().unwrap().len()), [15, 9]);
}

fn loads_match_the_central_shares_and_a_black_hole_costs_its_own() {
    let report = &shipped("multipath", "--set seconds=2 --set workers=2")[0];
    for (way, ends, hops) in [("flows", "--from s --to t --rate 10Mbit", "abcd"), ("packets", "--from t --to s", "ef")]
    {
        let file = format!("{}/config/multipath/figure-1.gml", env!("CARGO_MANIFEST_DIR"));
        let central = shell::json(&format!("waybill multipath '{file}' {ends} --json"));
        for hop in hops.chars().map(String::from) {
            let paths = central["paths"].as_array().unwrap().iter().filter(|path| path["nodes"][1] == hop);
            let share: f64 = paths.map(|path| path["share"].as_f64().unwrap()).sum();
            let error = |kind: &str| (measured(report, &format!("{kind}_{hop}")) - share).abs();
            // Chance moves 4,400 flows by 0.8 points.
            assert!(error(way) < 0.04 && (way == "packets" || error("computed") < 1e-6), "{hop}: {report}");
        }
    }
    assert!(measured(report, "share_left_on_a") == 0.0 && measured(report, "black_hole_seconds") > 0.0, "{report}");
    assert!(measured(report, "black_hole_share") < 0.4, "{report}");
}
