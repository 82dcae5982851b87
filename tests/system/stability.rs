//! `waybill route`, the topologies that it reads, and the same attack on real daemons.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need, public_data};
use crate::node::Node;
use crate::shell::{self, Scratch, wait_until};

const LAB: &str = "config/stability/one-liar-lab.toml --backend packet";

pub fn cases() -> Vec<Case> {
    vec![
        case!(solve_prefers_customers_and_follows_a_lie),
        case!(simulate_repeats_itself_and_agrees_with_the_solver),
        case!(one_liar_sets_off_a_wheel_that_check_foresees),
        case!(simulate_takes_a_hijack_and_a_lie_for_each_neighbour),
        case!(two_lies_that_check_foresees_oscillate_only_together),
        case!(work_that_outgrows_its_file_is_cut_short),
        case!(one_believed_lie_makes_daemons_oscillate).in_lab(LAB).needs(&[Need::Program("ping")]),
        case!(timing_chooses_between_two_stable_states),
        case!(check_names_a_provider_cycle_and_a_leak_over_a_mutual_link),
        case!(names_stay_text),
        case!(mistakes_are_named),
        case!(the_benchmark_routes_every_honest_as),
        case!(public_topologies_agree_with_their_index_and_settle).needs(&[Need::PublicData]),
    ]
}

fn examples() -> Scratch {
    let scratch = Scratch::new();
    shell::ok(&scratch.here(&format!("cp '{}'/config/stability/* .", env!("CARGO_MANIFEST_DIR"))));
    scratch
}

#[track_caller]
fn route(scratch: &Scratch, arguments: &str, expected_status: i32) -> Value {
    let output = shell::run(&scratch.here(&format!("waybill route {arguments} --json")));
    assert_eq!(output.status, expected_status, "{arguments}\n{}{}", output.stdout, output.stderr);
    serde_json::from_str(&output.stdout).unwrap()
}

#[track_caller]
fn assert_has(report: &Value, expected: Value) {
    assert!(
        expected.as_object().unwrap().iter().all(|(key, value)| report[key] == *value),
        "{report}\nlacks {expected}"
    );
}

fn solve_prefers_customers_and_follows_a_lie() {
    let scratch = examples();
    let solve = |options| route(&scratch, &format!("solve as-rel.txt --to 64509 {options}"), 0);
    // Its peer 64501 keeps a provider's route from 64502.
    let honest = json!({ "64509": [64509], "64502": [64502, 64497, 64496, 64500, 64509] });
    assert_has(&solve("")["routes"], honest);
    assert_eq!(solve("--attacker 64511=64511,AS07,64509")["routes"]["64502"], json!([64502, 64511, 7, 64509]));
    assert_eq!(solve("--attacker 64511=64511")["routes"]["64502"], json!([64502, 64511]));
    let attacked = solve("--attacker 64511=64511,64509");
    assert_has(&attacked, json!({ "policy": "commercial", "misled": 4, "unreachable": 0 }));
    assert_has(&attacked["routes"], json!({ "64510": [64510, 64501, 64502, 64511, 64509], "64511": null }));

    scratch.write("valley.txt", "10|1|-1\n9|1|-1\n10|2|-1\n9|2|-1\n3|2|-1\n");
    assert_has(&route(&scratch, "solve valley.txt --to 1", 0)["routes"], json!({ "2": [2, 9, 1], "3": null }));
    assert_eq!(route(&scratch, "solve valley.txt --to 1 --policy shortest", 0)["routes"]["3"], json!([3, 2, 9, 1]));
}

fn simulate_repeats_itself_and_agrees_with_the_solver() {
    let scratch = examples();
    let attack = "as-rel.txt --to 64509 --attacker 64511=64511,64509";
    let simulate = |seed| route(&scratch, &format!("simulate {attack} --scramble --loss 30 --seed {seed}"), 0);
    let (report, routes) = (simulate(1), &route(&scratch, &format!("solve {attack}"), 0)["routes"]);
    assert_has(&report, json!({ "settled": true, "matches_solver": true, "bound": 5, "routes": routes }));
    assert!(report["rounds"].as_u64().unwrap() <= 5 && report["lost"] != 0);
    assert!(report == simulate(1) && report != simulate(2));

    scratch.write("line.txt", "1|2|-1\n2|3|-1\n");
    let counts = json!({ "destinations": 3, "rounds": 2, "messages": 6, "routes_held": 6, "most_routes_held": 2 });
    assert_has(&route(&scratch, "simulate line.txt --delay 1", 0), counts);
}

fn one_liar_sets_off_a_wheel_that_check_foresees() {
    let scratch = examples();
    assert_eq!(route(&scratch, "simulate one-liar.toml", 0)["routes"]["1"], json!(["1", "d"]));
    let attacked = route(&scratch, "simulate one-liar.toml --attacker 0=0,d", 1);
    assert_has(&attacked, json!({ "settled": false, "restless": ["1", "2", "3"], "unsettled_destination": "d" }));
    let wheel = &route(&scratch, "check one-liar.toml", 1)["problems"][0];
    assert_has(wheel, json!({ "kind": "dispute_wheel", "liar": "0" }));
    assert_eq!(wheel["pivots"][0], json!({ "realm": "1", "prefers": ["1", "3", "0", "d"], "over": ["1", "0", "d"] }));
    let text = shell::run(&scratch.here("waybill route check one-liar.toml")).stdout;
    assert!(
        text.contains("0 announces 0 > d to 1, 2, 3") && text.contains("2 prefers 2 > 1 > 0 > d to 2 > 0 > d"),
        "{text}"
    );
    assert_has(&route(&scratch, "check one-liar.toml --limit 9", 1), json!({ "decided": false, "problems": [] }));
    shell::ok(&scratch.here(r#"sed -i 's/\["3", "2", "0", "d"\], //' one-liar.toml"#));
    assert_has(&route(&scratch, "check one-liar.toml", 0), json!({ "ok": true, "decided": true }));
}

fn simulate_takes_a_hijack_and_a_lie_for_each_neighbour() {
    let scratch = Scratch::new();
    // 9 is a customer of 2, 3 and 4, which reach 1 through their provider 5.
    scratch.write("a.txt", "5|1|-1\n5|2|-1\n5|3|-1\n5|4|-1\n2|9|-1\n3|9|-1\n4|9|-1\n");
    for (attack, misled, routes) in [
        ("--attacker 9=9", 3, json!({ "2": [2, 9], "3": [3, 9], "4": [4, 9], "5": [5, 1] })),
        ("--tell 2=9 --tell 3=9,7,1", 2, json!({ "2": [2, 9], "3": [3, 9, 7, 1], "4": [4, 5, 1] })),
        ("--attacker 9=9,1 --tell 2=9", 3, json!({ "2": [2, 9], "3": [3, 9, 1], "4": [4, 9, 1] })),
    ] {
        let report = route(&scratch, &format!("simulate a.txt --to 1 --scramble --loss 20 {attack}"), 0);
        assert_has(&report, json!({ "settled": true, "matches_solver": true, "misled": misled }));
        assert_has(&report["routes"], routes);
    }
}

fn two_lies_that_check_foresees_oscillate_only_together() {
    let scratch = Scratch::new();
    scratch.write(
        "a.toml",
        r#"destination = "d"
        links = [["a", "b"], ["a", "x"], ["b", "x"], ["p", "d"], ["q", "d"]]
        prefer.a = [["a", "b", "x", "q", "d"], ["a", "x", "p", "d"]]
        prefer.b = [["b", "a", "x", "p", "d"], ["b", "x", "q", "d"]]"#,
    );
    let lies = json!([{ "to": "a", "path": ["x", "p", "d"] }, { "to": "b", "path": ["x", "q", "d"] }]);
    assert_eq!(route(&scratch, "check a.toml", 1)["problems"][0]["lies"], lies);
    let report = route(&scratch, "simulate a.toml --delay 1 --tell a=x,p,d --tell b=x,q,d", 1);
    assert_eq!(report["restless"], json!(["a", "b"]));
    assert_eq!(route(&scratch, "simulate a.toml --delay 1 --attacker x=x,p,d", 0)["settled"], true);
}

fn work_that_outgrows_its_file_is_cut_short() {
    let scratch = examples();
    let chain = |ases: u32| (1..ases).map(|it| format!("{it}|{}|-1\n", it + 1)).collect::<String>();
    scratch.write("long.txt", chain(100_000));
    scratch.write("short.txt", chain(2000));
    let leaves = (1..2000).map(|it| format!("node [ id {it} ] edge [ source 0 target {it} ]\n"));
    let star = format!("graph [ node [ id 0 label \"{}\" ] {} ]", "x".repeat(1 << 20), String::from_iter(leaves));
    scratch.write("star.gml", star);
    for (arguments, words) in [
        ("solve --to 1 long.txt", "limit of 1024 MiB"),
        ("solve --to 0 star.gml", "limit of 1024 MiB"),
        ("simulate --to 0 star.gml", "limit of 1024 MiB"),
        ("simulate short.txt", "choose one with --to"),
    ] {
        let file = arguments.rsplit(' ').next().unwrap();
        shell::refused_in_a_line(&scratch.here(&format!("waybill route {arguments} > /dev/null")), &[file, words]);
    }
    let fan =
        (2..1200).map(|it| format!("node [ id {it} ] edge [ source 0 target {it} ] edge [ source {it} target 1 ]\n"));
    scratch.write(
        "fan.gml",
        format!("graph [ node [ id 0 label \"{}\" ] node [ id 1 ] {} ]", "x".repeat(1 << 20), String::from_iter(fan)),
    );
    shell::refused_in_a_line(
        &scratch.here("waybill multipath fan.gml --from 0 --to 1"),
        &["fan.gml", "limit of 1024 MiB"],
    );

    // Each change of 1's route reaches all its leaves, and four rounds for each realm would be 8,000.
    let leaves: String = (0..2000).map(|it| format!("['1', 'x{it}'],")).collect();
    let example = include_str!("../../config/stability/one-liar.toml");
    scratch.write("wide.toml", example.replace("links = [", &format!("links = [{leaves}")));
    let report = route(&scratch, "simulate wide.toml --attacker 0=0,d --delay 1", 1);
    assert!(report["settled"] == false && report["rounds"].as_u64().unwrap() < 2000, "{}", report["rounds"]);
}

fn set_policy(node: Node, edit: impl FnOnce(String) -> String) {
    let file = node.file("policy.toml");
    std::fs::write(&file, edit(std::fs::read_to_string(&file).unwrap())).unwrap();
    node.ok("waybill reload");
}

fn one_believed_lie_makes_daemons_oscillate() {
    let (liar, destination, rankers) = (Node("n0"), Node("d"), ["n1", "n2", "n3"].map(Node));
    let routing = |node: Node| node.status()["routing"].take();
    let changes = |node| routing(node)["route_changes"].as_u64().unwrap();
    let await_settled = || {
        let (everyone, mut last) = (["d", "n0", "n1", "n2", "n3", "n4", "n5"].map(Node), None);
        wait_until("no realm has an update to send, or has changed a route since the last look", || {
            let now = everyone.map(routing).map(|it| (it["settled"] == true, it["route_changes"].as_u64()));
            last.replace(now) == Some(now) && now.iter().all(|(is_settled, _)| *is_settled)
        });
    };
    for node in rankers {
        wait_until("the lie is rejected", || routing(node)["rejected"]["forged"].as_u64() > Some(0));
    }
    await_settled();
    liar.await_log("announces false routes");

    // The lab's own command keeps the host's network, and so may not lie.
    let check = format!("waybill check {}", liar.lab("config"));
    shell::refused_in_a_line(&check, &["policy.toml:1:1", "only a node of a lab"]);
    liar.ok(&check);

    let before = rankers.map(changes);
    set_policy(liar, |text| text.replace("steal_keys = false", "steal_keys = true"));
    for (node, before) in rankers.into_iter().zip(before) {
        wait_until("its route to d keeps changing", || changes(node) > before + 50);
    }
    assert!(rankers[0].ok("waybill status").contains(" route changes"));

    // Theorem 3.1: shortest paths settle, though the lie is still told and believed.
    rankers.into_iter().for_each(|node| set_policy(node, |text| text[text.find("[realms]").unwrap()..].into()));
    await_settled();
    rankers[0].await_reach(destination.addresses()[0]);

    // A ranking also decides which path the realm's own traffic takes.
    set_policy(rankers[0], |text| format!("[[prefer]]\npaths = [['n3', 'n2']]\n{text}"));
    let lookup = shell::json(&rankers[0].exec("waybill getpath n2 --json"));
    assert_eq!(lookup["paths"][0]["hops"][0]["realm"], rankers[2].id(), "{lookup}");
}

fn timing_chooses_between_two_stable_states() {
    let scratch = examples();
    assert_has(
        &route(&scratch, "check two-states.toml", 1)["problems"][0],
        json!({ "liar": null, "destination": "home" }),
    );
    assert_eq!(route(&scratch, "simulate two-states.toml --delay 1", 1)["restless"], json!(["east", "west"]));
    let east = |seed| route(&scratch, &format!("simulate two-states.toml --seed {seed}"), 0)["routes"]["east"].take();
    let outcomes: Vec<_> = (1..=8).map(east).collect();
    assert!(outcomes.contains(&json!(["east", "home"])) && outcomes.contains(&json!(["east", "west", "home"])));
}

fn check_names_a_provider_cycle_and_a_leak_over_a_mutual_link() {
    let scratch = examples();
    assert_has(&route(&scratch, "check as-rel.txt", 0), json!({ "depth": 2, "problems": [] }));
    shell::ok(&scratch.here("echo '64509|64496|-1' >> as-rel.txt"));
    let cycle = json!({ "kind": "provider_cycle", "realms": [64496, 64500, 64509] });
    assert_has(&route(&scratch, "check as-rel.txt", 1), json!({ "depth": null, "problems": [cycle] }));

    let sale = |to| format!("edge [ source 0 target {to} relationship \"customer\" ]");
    let nodes = "node [ id 0 ] node [ id 1 ] node [ id 2 ]";
    scratch.write("leak.gml", format!("graph [ {nodes} {} {} edge [ source 1 target 2 ] ]", sale(1), sale(2)));
    assert_eq!(route(&scratch, "check leak.gml", 1)["problems"][0]["pivots"][0]["prefers"], json!(["1", "2", "0"]));
    shell::refused_in_a_line(&scratch.here("waybill route solve leak.gml --to 0"), &["1 passes", "mutual link"]);
}

fn names_stay_text() {
    let scratch = Scratch::new();
    scratch.write("a.gml", "graph [ node [ id 1 label \"&#27;[2J&quot;\" ] node [ id 2 ] edge [ source 1 target 2 ] ]");
    assert_eq!(route(&scratch, "solve a.gml --to 2", 0)["routes"]["\x1b[2J\""], json!(["\x1b[2J\"", "2"]));
    for command in ["solve", "simulate"] {
        assert!(
            shell::ok(&scratch.here(&format!("waybill route {command} a.gml --to 2")))
                .starts_with("\\u{1b}[2J\" > 2\n")
        );
    }
}

fn mistakes_are_named() {
    let scratch = examples();
    for (arguments, status, words) in [
        ("solve as-rel.txt --to 7", 1, "--to: there is no AS \"7\""),
        ("solve as-rel.txt --to 64509 --attacker 7=7,64509", 1, "--attacker: there is no AS"),
        ("solve as-rel.txt --to 64509 --attacker 64511=64511,x", 1, "\"x\" is not an AS number"),
        ("solve as-rel.txt --to 64509 --attacker 64511", 2, "write AS=PATH"),
        ("solve as-rel.txt --to 64509 --attacker 64511=64509", 2, "must come first"),
        ("solve as-rel.txt --to 64509 --attacker 64509=64509", 2, "is the destination"),
        ("solve as-rel.txt --to 64509 --attacker 64511=64511 --attacker 64511=64511", 2, "given twice"),
        ("solve as-rel.txt --to 64509 > /dev/full", 1, "No space left"),
        ("solve one-liar.toml --to d", 1, "ranked by hand"),
        ("simulate as-rel.txt --attacker 64511=64511,64509", 2, "needs --to"),
        ("simulate as-rel.txt --tell 64502=64511", 2, "--tell needs --to"),
        ("simulate as-rel.txt --to 64509 --tell 64496=64511", 2, "64511 is no neighbour of 64496"),
        ("simulate as-rel.txt --to 64509 --tell 64502=7", 2, "7 is no neighbour of 64502"),
        ("simulate as-rel.txt --to 64509 --tell 64500=64509", 2, "is the destination"),
        ("simulate as-rel.txt --to 64509 --tell 64502=64511 --tell 64502=64511", 2, "two paths for 64502"),
        ("check one-liar.toml --to 5", 2, "only paths to d"),
        ("check as-rel.txt.bz2", 1, "unpack it"),
    ] {
        shell::refused(&scratch.here(&format!("waybill route {arguments}")), status, &[words]);
    }
    let example = include_str!("../../config/stability/two-states.toml");
    for (right, wrong, words) in [
        ("version = 1", "version = 2", ":6:11: version 2"),
        ("= \"home\"", "= \"hone\"", ":7:15: no link names \"hone\"; did you mean \"home\"?"),
        ("[\"east\", \"west\"]]", "[\"east\"]]", ":8:46: a link joins two"),
        (", [\"east\", \"west\"]]", "]", ":11:9: \"west\" is no neighbour of \"east\""),
        ("\"east\", \"west\", \"home\"", "\"west\", \"home\"", ":11:9: this path does not lead from \"east\""),
        ("\"east\", \"west\", \"home\"", "\"east\", \"home\"", ":11:27: this path is listed twice"),
        ("\"west\", \"east\",", "\"west\", \"east\", \"west\",", ":12:9: this path has \"west\" twice"),
        ("west = ", "home = ", ":12:1: the destination chooses no path"),
    ] {
        scratch.write("wrong.toml", example.replace(right, wrong));
        shell::refused_in_a_line(&scratch.here("waybill route check wrong.toml"), &["wrong.toml", words]);
    }
}

fn the_benchmark_routes_every_honest_as() {
    let report = shell::json("waybill bench solve --ases 1000 --links 4000 --json");
    for (sample, ases) in (0..4).map(|size| (&report["samples"][size], 125 << size)) {
        assert_has(sample, json!({ "ases": ases, "links": 4 * ases, "routes": ases - 1 }));
        assert!(sample["peak_bytes"].as_u64() > Some(0));
    }
}

fn public_topologies_agree_with_their_index_and_settle() {
    let directory = public_data().unwrap().join("topologies");
    let index = std::fs::read_to_string(directory.join("INDEX.tsv")).unwrap();
    assert!(index.lines().count() > 1);
    for row in index.lines().skip(1) {
        let [file, nodes, links, notes] = row.split('\t').collect::<Vec<_>>()[..] else { panic!("{row}") };
        let noted = |what| notes.split_once(what)?.0.rsplit([' ', ';']).next()?.parse::<u64>().ok();
        let [nodes, links] = [nodes, links].map(|count| count.parse::<u64>().unwrap());
        let route = |command: &str| {
            shell::json(&format!("waybill route {command} --json '{}'", directory.join(file).display()))
        };
        let (parallel, islands) = (noted(" parallel edges").unwrap_or(0), noted(" components").unwrap_or(1));
        assert_has(
            &route("check"),
            json!({ "nodes": nodes, "links": links, "parallel_links": parallel, "islands": islands }),
        );
        let report =
            route(if nodes < 50 { "simulate --scramble --loss 10" } else { "simulate --scramble --loss 10 --to 1" });
        assert!(report["matches_solver"] == true && report["rounds"].as_u64().unwrap() <= nodes, "{file}: {report}");
    }
}
