//! A lab's links and its seed. A busy machine only adds delay, so only lower bounds are asserted.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need, User};
use crate::node::{R1, R2};
use crate::shell::{self, Scratch, wait_until};

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_link_is_changed_while_it_runs)
            .in_lab_as(User::Nobody { tun_mode: 0o666 }, "line:2")
            .variant("without_root"),
        case!(a_link_is_changed_while_it_runs).in_lab("line:2 --rbf ip").variant("over_ip"),
        case!(a_link_is_changed_while_it_runs).in_lab("line:2 --control sirp --backend xdp").variant("xdp"),
        case!(files_and_coordinates_give_conditions),
        case!(a_seed_gives_the_same_keys_and_paths),
    ];
    cases.map(|case| case.needs(&[Need::Namespaces, Need::Program("ping")])).into()
}

fn link(options: &str) -> Value {
    shell::json(&format!("waybill lab link r2 r1 {options} --json"))
}

/// In milliseconds, of those that are answered.
fn round_trips(printed: &str) -> Vec<f64> {
    printed.split("time=").skip(1).map(|rest| rest.split(' ').next().unwrap().parse().unwrap()).collect()
}

fn ping(options: &str) -> Vec<f64> {
    round_trips(&shell::run(&R1.exec(&format!("ping -W 1 {options} 10.77.0.2"))).stdout)
}

fn a_link_is_changed_while_it_runs() {
    let address = R2.addresses()[0];
    assert!(link("--delay 25ms --jitter 5ms")["shaped_by"].is_string());
    R1.await_reach(address);
    let trips = ping("-c 20 -i 0.02");
    assert!(!trips.is_empty() && trips.iter().all(|it| *it >= 40.0), "{trips:?}");

    let state = link("--loss 20% --jitter 0ms");
    assert_eq!([&state["delay_ms"], &state["jitter_ms"], &state["loss"]], [&json!(25.0), &json!(0.0), &json!(0.2)]);
    // Of round trips, 64% survive. The router may also give the link up for a moment.
    wait_until("a third is lost", || (55..=100).contains(&ping("-c 120 -i 0.01").len()));

    let state = link("--loss 0% --delay 0ms --rate 1Mbit");
    assert_eq!((&state["rate"], &state["shaped_by"]), (&json!(1_000_000), &Value::Null));
    R1.await_reach(address);
    // The last of these waits behind 12 kB.
    wait_until("the rate holds", || ping("-c 10 -l 10 -s 1200").iter().any(|it| *it >= 60.0));
    link("--rate none");
    wait_until("it is as it was", || ping("-c 10 -l 10 -s 1200").iter().filter(|it| **it < 30.0).count() == 10);

    assert_eq!(link("--down")["up"], false);
    assert!(ping("-c 1 -W 0.2").is_empty() && link("--delay 1ms")["up"] == false);
    link("--up");
    R1.await_reach(address);
    shell::refused_in_a_line("waybill lab link r1 r2 --delay 5ms --loss 0.2", &["\"0.2\" is not a loss"]);
    assert_eq!(link("")["delay_ms"], 1.0);
}

fn files_and_coordinates_give_conditions() {
    let scratch = Scratch::new();
    let least = |arguments: &str, from: &str, to: &str| {
        let printed =
            shell::ok(&scratch.here(&format!(
                "waybill lab run {arguments} -- waybill lab exec {from} -- ping -c 3 -i 0.1 -w 60 {to}"
            )));
        round_trips(&printed).into_iter().fold(f64::INFINITY, f64::min)
    };
    let lab = "nodes = [\"a\", \"b\", \"c\"]\n[[link]]\nbetween = [\"a\", \"b\"]\ndelay = \"10ms\"\n[[link]]\nbetween = [\"b\", \"c\"]\n";
    scratch.write("lab.toml", format!("{lab}delay = \"20 ms\"\nloss = \"0%\"\n"));
    assert!((60.0..1e5).contains(&least("lab.toml", "a", "10.77.0.3")));
    shell::refused_in_a_line(
        &scratch.here("waybill lab run lab.toml -- waybill lab link a c"),
        &["a and c have no link"],
    );
    scratch.write("lab.toml", format!("{lab}delay = \"20\"\n"));
    shell::refused_in_a_line(&scratch.here("waybill lab run lab.toml -- true"), &["lab.toml:7", "20ms"]);

    let guests = ["b", "c"].map(|it| format!("[[guest]]\nname = \"g{it}\"\nhost = \"{it}\"\ngroup = \"A\"\n")).concat();
    scratch.write("open.policy", "if source_group == A then allow\n");
    // Guests over plain IP have no ports to keep to a rate, so the link does.
    scratch.write(
        "lab.toml",
        format!("{lab}rate = \"100kbit\"\n{guests}[groups]\nover = \"ip\"\npolicies.A = \"open.policy\"\n"),
    );
    assert!((15.0..1e5).contains(&least("lab.toml", "gb", "10.80.3.1")));

    // A quarter of the equator is 10,008 km.
    let graph = "graph [ node [ id 0 label \"a\" Latitude 0 Longitude 10 ] node [ id 1 label \"b\" Latitude 0 Longitude -80 ]\n\
                 node [ id 2 label \"c\" ] edge [ source 0 target 1 ] edge [ source 1 target 2 ] ]";
    scratch.write("map.gml", graph);
    let output = shell::run(&scratch.here("waybill lab run map.gml --geo-delays -- waybill lab link a b"));
    assert!(output.stdout.contains("delay 50.038ms") && output.stderr.contains("no delay: c"), "{}", output.stderr);
    shell::refused_in_a_line("waybill lab run line:2 --geo-delays -- true", &["no coordinates"]);
    scratch.write("map.gml", graph.replace("Latitude 0 Longitude 10", "Latitude 91 Longitude 10"));
    shell::refused_in_a_line(&scratch.here("waybill lab run map.gml --geo-delays -- true"), &["map.gml:1", "latitude"]);
}

fn a_seed_gives_the_same_keys_and_paths() {
    // Each node has two equal ways to the one opposite.
    let script = r#"for n in 1 2 3 4; do
        cat "$(dirname "$(waybill lab config r$n)")"/*.key "$(dirname "$(waybill lab config r$n)")"/*.secret
        waybill lab exec r$n -- waybill getpath r$(((n + 1) % 4 + 1)) | sed -n "s/ *[0-9]* s$//p"
    done"#;
    let run = |seed: &str| {
        shell::ok(&format!("waybill lab run ring:4 --control sirp --rbf icing {seed} -- sh -ec '{script}'"))
    };
    let [first, again, other, none] = ["--seed 1", "--seed 1", "--seed 2", ""].map(run);
    assert!(first.contains("r2.lab > r3.lab") && first == again, "{first}\n{again}");
    assert!(first.lines().next() != other.lines().next() && first.lines().next() != none.lines().next());
}
