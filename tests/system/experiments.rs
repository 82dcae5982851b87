//! `waybill lab experiment`. The shipped experiments are run by the tests of what they measure.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, Scratch};

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_sweep_gives_csv_and_plots).needs(&[Need::Program("python3"), Need::Program("script")]),
        case!(mistakes_are_found_before_any_run),
        case!(a_failed_step_is_named_and_earlier_runs_are_kept),
        case!(the_shipped_experiments_on_links_run).needs(&["iperf3", "ss"].map(Need::Program)),
    ];
    cases.map(|case| case.needs(&[Need::Namespaces, Need::Program("ping")])).into()
}

/// The runs of one of `config/experiments`.
pub fn shipped(name: &str, options: &str) -> Vec<Value> {
    let file = format!("{}/config/experiments/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    let report = shell::json(&Scratch::new().here(&format!("waybill lab experiment '{file}' {options} --json")));
    report["runs"].as_array().unwrap().clone()
}

#[track_caller]
pub fn measured(run: &Value, name: &str) -> f64 {
    run["measures"][name][0].as_f64().unwrap_or_else(|| panic!("{name} is not in {run}"))
}

const SWEEP: &str = r#"title = "Delay <&>"
runs = 2
[parameters]
topology = "line:2"
delay = ["5ms", "20ms"]
note = '=1,"$(touch ran)"'

[[step]]
node = "r1"
wait_for = "ping -c 1 -W 1 10.77.0.2"

[[step]]
at = "0s"
link = ["r1", "r2"]
delay = "$delay"

[[step]]
at = "0s"
run = 'until test -e "$TMPDIR/later"; do sleep 0.05; done; printf %s "$note" | wc -c'
measure.letters = {}

[[step]]
at = "100ms"
run = 'test "$(readlink /proc/self/ns/net)" != "$(readlink /proc/1/ns/net)"; touch "$TMPDIR/later"'

[[step]]
nodes = ["r1", "r2"]
run = 'test $node = r1 && to=2 || to=1; ping -c 2 -i 0.01 -W 60 10.77.0.$to'
measure.rtt = { pattern = 'time=([0-9.]+)' }
measure.least = { pattern = 'time=([0-9.]+)', take = "min" }

[[plot]]
x = "delay"
y = ["least"]
"#;

fn a_sweep_gives_csv_and_plots() {
    let scratch = Scratch::new();
    scratch.write("sweep.toml", SWEEP);
    let report = shell::json(&scratch.here("waybill lab experiment sweep.toml --json"));
    assert_eq!(report["files"], json!(["sweep-results/results.csv", "sweep-results/least.svg"]));
    let read = "python3 -c 'import csv, json, sys; print(json.dumps(list(csv.DictReader(sys.stdin))))'";
    let rows = shell::json(&scratch.here(&format!("{read} < sweep-results/results.csv")));
    let firsts: Vec<_> = rows.as_array().unwrap().iter().filter(|row| row["sample"] == "1").collect();
    assert_eq!(firsts.len(), 4);
    for (row, (delay, run, least)) in
        firsts.iter().zip([("5ms", "1", 10.0), ("20ms", "1", 40.0), ("5ms", "2", 10.0), ("20ms", "2", 40.0)])
    {
        assert_eq!([&row["delay"], &row["run"], &row["seed"], &row["letters"]], [delay, run, run, "17"]);
        assert!(
            row["least"].as_str().unwrap().parse::<f64>().unwrap() >= least && row["note"] == "'=1,\"$(touch ran)\""
        );
    }
    assert!(rows[1]["rtt"] != "" && rows[1]["least"] == "" && !scratch.0.path().join("ran").exists());
    let texts = shell::ok(&scratch.here(&shell::svg_texts("sweep-results/least.svg")));
    assert!(
        texts.contains("Delay <&>") && texts.contains("delay, ms") && texts.contains("Medians of 2 runs"),
        "{texts}"
    );

    let again = "waybill lab experiment sweep.toml --runs 1 --set delay=1ms";
    let on_terminal = shell::ok(&scratch.here(&format!("TERM=xterm script -qec 'stty cols 80; {again}' /dev/null")));
    assert!(on_terminal.contains("░") && on_terminal.contains("wrote sweep-results-2/results.csv"), "{on_terminal}");
    shell::refused_in_a_line(&scratch.here(&format!("{again} -o sweep-results")), &["earlier results"]);
}

fn mistakes_are_found_before_any_run() {
    let scratch = Scratch::new();
    for (old, new, words) in [
        ("runs = 2", "rnus = 2", &["sweep.toml:2", "runs"][..]),
        ("runs = 2", "control = \"sirp\"", &["sweep.toml:2", "[parameters]"]),
        ("runs = 2", "runs = 5001", &["10000 runs"]),
        ("topology = \"line:2\"", "", &["no topology"]),
        ("topology = \"line:2\"", "topology = [\"line:2\", \"line:x\"]", &["line:x"]),
        ("note =", "control = \"bpg\"\nnote =", &["sweep.toml:6", "bpg"]),
        ("note =", "PATH =", &["sweep.toml:6", "small letters"]),
        ("\"20ms\"", "\"20\"", &["sweep.toml:15", "\"20\" is not a delay"]),
        ("\"$delay\"", "\"$dealy\"", &["sweep.toml:15", "\"delay\""]),
        ("node = \"r1\"", "node = \"r3\"", &["sweep.toml:8", "no node \"r3\""]),
        ("wait_for = ", "run = \"true\"\nwait_for = ", &["sweep.toml:8", "one thing"]),
        ("at = \"100ms\"", "loss = \"1%\"", &["sweep.toml:23", "`link`"]),
        ("note =", "runs =", &["sweep.toml:6", "top of the file"]),
        ("node = \"r1\"", "node = [\"r1\"]", &["sweep.toml:9", "`nodes`"]),
        ("measure.letters", "measure.delay", &["sweep.toml:20", "rename"]),
        ("take = \"min\"", "take = \"mni\"", &["sweep.toml:30", "min"]),
        ("y = [\"least\"]", "y = [\"leats\"]", &["sweep.toml:34", "\"least\""]),
    ] {
        scratch.write("sweep.toml", SWEEP.replacen(old, new, 1));
        shell::refused_in_a_line(&scratch.here("waybill lab experiment sweep.toml"), words);
    }
    scratch.write("sweep.toml", SWEEP);
    shell::refused_in_a_line(&scratch.here("waybill lab experiment sweep.toml --set dealy=1ms"), &["\"delay\""]);
    assert_eq!(shell::ok(&scratch.here("ls")), "sweep.toml");
}

fn a_failed_step_is_named_and_earlier_runs_are_kept() {
    let scratch = Scratch::new();
    let lab = "nodes = [\"a\", \"b\"]\nlink = [{ between = [\"a\", \"b\"] }]\n[parameters]\nn = [1, 2]\n[[step]]\n";
    let last = "\n[[step]]\nrun = 'test $n = 1 || sleep 300; echo $n'\nmeasure.it = {}\n";
    for (step, words) in [
        ("node = \"b\"\nrun = 'test $n = 1 || { echo no luck >&2; exit 3; }'", "failed in b (exit status: 3): no luck"),
        ("start = 'test $n = 1'", "failed (exit status: 1)"),
        ("run = 'test $n = 1 || yes'", "more than 16 MiB"),
        ("run = 'test $n = 1 && echo 1 || true'\nmeasure.other = {}", "other found no number"),
    ] {
        scratch.write("lab.toml", format!("{lab}{step}{last}"));
        let words = ["run 2 of 2, n=2", "lab.toml:5", words, "out/results.csv"];
        shell::refused_in_a_line(&scratch.here("rm -rf out; waybill lab experiment lab.toml -o out"), &words);
        assert_eq!(String::from_utf8(scratch.read("out/results.csv")).unwrap().lines().count(), 2);
    }
    for (step, words) in [("run = 'sleep 300'", "raise its `timeout`"), ("wait_for = 'false'", "")] {
        scratch.write("lab.toml", format!("{lab}{step}\ntimeout = \"200ms\"{last}"));
        shell::refused_in_a_line(
            &scratch.here("waybill lab experiment lab.toml"),
            &["lab.toml:5", "after 200ms", words],
        );
    }
    assert_eq!(shell::ok(&scratch.here("waybill lab run lab.toml -- ls")), "lab.toml\nout");
}

fn the_shipped_experiments_on_links_run() {
    let runs = shipped("loss", "--set seconds=1 --set delay=2ms --set loss=0.1%");
    assert!((0.01..50.0).contains(&measured(&runs[0], "mbits")), "{runs:?}");
    let runs = shipped("delay", "--set seconds=1 --set delay=20ms");
    assert!(measured(&runs[0], "idle") >= 40.0 && measured(&runs[0], "loaded") >= 40.0, "{runs:?}");
}
