//! `waybill gen`.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2};
use crate::shell::{self, Scratch, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(each_kind_of_icing_fails_its_own_check),
        case!(each_kind_of_rbf_fails_its_own_check),
        case!(what_cannot_be_made_or_sent_is_one_line).needs(&[Need::Namespaces]),
        case!(tcpreplay_sends_a_file_once_even_across_a_restart).in_lab("line:3").needs(&[Need::Program("tcpreplay")]),
        case!(rbf_goes_out_of_an_interface_no_faster_than_its_rate).in_lab("line:3 --rbf ip"),
    ]
}

fn transit() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("transit.toml", include_str!("../../config/transit.toml"));
    shell::ok(&scratch.here("waybill keygen transit"));
    scratch
}

/// The router must drop exactly what the generator made to be dropped.
#[track_caller]
fn assert_fates(scratch: &Scratch, generate: &str, (config, port): (&str, &str), kinds: usize) {
    let made = shell::json(
        &scratch.here(&format!("waybill gen {generate} --mix all=1,valid=11 --count 600 --out load.pcap --json")),
    );
    let status =
        shell::json(&scratch.here(&format!("waybill replay --config {config} --in {port}=load.pcap --out out --json")));
    let mut faults = made["kinds"].as_object().unwrap().clone();
    assert_eq!(faults.remove("valid"), Some(330.into()));
    assert_eq!((faults.len(), &status["dropped"]), (kinds, &json!(faults)), "{generate}");
}

fn each_kind_of_icing_fails_its_own_check() {
    let scratch = transit();
    for (options, port) in [
        ("", "west"),
        ("--from east --full --hops 3 --paths 1", "east"),
        ("--index 9 --frame 900 --source fd00::1 --destination fd00::2", "west"),
    ] {
        assert_fates(&scratch, &format!("icing --config transit.toml {options}"), ("transit.toml", port), 9);
    }
    scratch.write("sites.toml", include_str!("../../config/sites.toml"));
    shell::ok(&scratch.here("waybill init sites.toml"));
    let to_office = "icing --config office/waybill.toml --hops 3 --source 10.1.0.1 --destination 10.3.0.1";
    assert_fates(&scratch, to_office, ("office/waybill.toml", "firewall"), 9);
}

fn each_kind_of_rbf_fails_its_own_check() {
    let scratch = Scratch::new();
    let key = shell::json(&scratch.here("waybill rule keygen certifier --json"))["public_key"].clone();
    let port =
        |name: &str, routes: &str| format!("[[port]]\nname = '{name}'\ninterface = '{name}'\nroutes = {routes}\n");
    let ports = port("west", "['198.18.0.0/16', 'fd00:1::/32']") + &port("east", "['198.19.0.0/16', 'fd00:2::/32']");
    scratch.write("r.toml", format!("[rbf]\ncertifiers = [{key}]\n{ports}"));
    for options in ["", "--full --rules 1 --source fd00:1::1 --destination fd00:2::1 --frame 200"] {
        assert_fates(&scratch, &format!("rbf --certifier certifier.secret {options}"), ("r.toml", "west"), 9);
    }
}

fn what_cannot_be_made_or_sent_is_one_line() {
    let scratch = transit();
    let generate = |options: &str| {
        scratch.here(&format!("unshare --user --map-root-user --net waybill gen icing --config transit.toml {options}"))
    };
    shell::refused_in_a_line(&generate("--interface eth7"), &["no interface \"eth7\""]);
    shell::refused_in_a_line(&generate("--interface lo"), &["not an Ethernet interface"]);
    shell::refused_in_a_line(&generate("--out transit.key"), &["is not a capture"]);
    shell::refused_in_a_line(&generate("--out /dev/full"), &["/dev/full", "No space left"]);
    shell::refused_in_a_line(&generate("--out x --from wets"), &["did you mean \"west\"?"]);
    for (options, words) in [
        ("--mix replai", "did you mean \"replay\"?"),
        ("--frame 100", "take 186 bytes"),
        ("--to local", "no [[vnode]]"),
        ("--hops 4 --index 3", "none after it"),
        ("--source ::1", "one IP version"),
        ("--rate 1", "outlast"),
    ] {
        shell::refused(&generate(&format!("--out x {options}")), 2, &[words]);
    }
    assert!(!scratch.0.path().join("x").exists());
}

/// As docs/guide/traffic.md has it.
fn tcpreplay_sends_a_file_once_even_across_a_restart() {
    shell::ok(&format!(
        "waybill gen icing --config {} --paths 10 --count 400 --mix valid=9,bad_consent=1 --rate 2000 --out load.pcap",
        R2.lab("config")
    ));
    let send = |forwarded: u64, dropped: Value| {
        R1.ok("tcpreplay --quiet -i to-r2 load.pcap");
        wait_until(&format!("r2 has forwarded {forwarded} and dropped {dropped}"), || {
            let status = R2.status();
            status["forwarded"] == forwarded && status["dropped"] == dropped
        });
    };
    send(360, json!({ "bad_consent": 40 }));
    send(360, json!({ "bad_consent": 80, "replay": 360 }));
    R2.lab("restart");
    R2.ok("waybill status --wait 90");
    send(0, json!({ "bad_consent": 40, "replay": 360 }));
}

fn rbf_goes_out_of_an_interface_no_faster_than_its_rate() {
    let options = "--source 10.77.0.1 --destination 10.77.0.3 --rules 5 --frame 300 --mix valid=3,rule_drop=1 --count 100 --rate 1000";
    let report = shell::json(&R1.exec(&format!(
        "waybill gen rbf --certifier {} {options} --interface to-r2 --json",
        R1.file("certifier.secret")
    )));
    assert!(report["seconds"].as_f64() >= Some(0.099), "{report}");
    R2.await_drops("rule_drop", 25);
    wait_until("the valid ones have gone on", || R2.port("to-r3")["sent"] == 75);
}
