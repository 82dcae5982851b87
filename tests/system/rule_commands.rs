//! `waybill rule`, and what `check` and `replay` do with rules.

use serde_json::{Value, json};

use crate::case;
use crate::harness::{Case, Need, public_data};
use crate::shell::{self, Scratch};

pub fn cases() -> Vec<Case> {
    vec![
        case!(eval_gives_the_action_the_attributes_and_each_step),
        case!(check_gives_a_witness_that_eval_confirms),
        case!(the_services_examples_check_and_their_mistakes_are_named),
        case!(a_rule_means_the_same_compiled_signed_and_shown),
        case!(a_rule_file_reads_the_same_however_it_is_saved),
        case!(mistakes_are_named_with_their_place_and_no_file_is_lost),
        case!(public_captures_agree_with_their_index).needs(&[Need::PublicData]),
        case!(most_public_snort_rules_load_and_the_rest_are_listed).needs(&[Need::PublicData]),
    ]
}

/// With a copy of the examples, and a certifier that the example router trusts.
fn examples() -> Scratch {
    let scratch = Scratch::new();
    shell::ok(&scratch.here(&format!(
        r#"cp -r '{}'/config/* .; cp rules/web-behind-ids.rule web.rule
           sed -i "s/^certifiers.*/certifiers = [\"$(waybill rule keygen certifier)\"]/" rbf-router.toml"#,
        env!("CARGO_MANIFEST_DIR")
    )));
    scratch
}

fn eval_gives_the_action_the_attributes_and_each_step() {
    let scratch = examples();
    let eval = |arguments| shell::json(&scratch.here(&format!("waybill rule eval web.rule --json {arguments}")));
    for (arguments, action, target, state) in [
        ("", "drop", Value::Null, 0),
        ("--packet protocol=6,dst_port=80", "sendto", json!("10.0.9.1"), 0),
        ("--packet protocol=tcp,dst_port=80 --router address=10.0.9.1", "invoke", json!("ids"), 1),
        ("--packet protocol=6,dst_port=80,state=1,source=10.0.9.1 --let Host=fd00::1", "sendto", json!("fd00::1"), 1),
    ] {
        let result = eval(arguments);
        assert_eq!(
            [&result["action"], &result["target"], &result["packet"]["state"]],
            [&json!(action), &target, &json!(state)]
        );
    }
    let steps = json!([{ "step": "packet.protocol != 6", "value": 17, "holds": true }, { "step": "drop" }]);
    assert_eq!(eval("--packet protocol=17 --trace")["steps"], steps);
    let remarks = |router| shell::run(&scratch.here(&format!("waybill rule eval web.rule --router {router}"))).stderr;
    assert!(remarks("adress=10.0.9.1").contains("did you mean router.address?"));
    assert_eq!(remarks("address=10.0.9.1,load=1"), "");
}

fn check_gives_a_witness_that_eval_confirms() {
    let scratch = examples();
    let check = |arguments: &str| {
        let output = shell::run(&scratch.here(&format!("waybill rule check --json {arguments}")));
        (output.status, serde_json::from_str::<Value>(&output.stdout).unwrap())
    };
    assert_eq!((check("web.rule").0, &check("web.rule").1["problems"]), (0, &json!([])));
    shell::ok(&scratch.here("sed 's/^    sendto Host/    packet.state = 0\\n    sendto Host/' web.rule > loop.rule; echo 'sendto Host' >> web.rule"));
    let (status, result) = check("loop.rule");
    let problem = &result["problems"][0];
    assert_eq!((status, &result["ok"], &problem["kind"]), (1, &json!(false), &json!("forwarding_loop")));
    let settings = |object: &Value| {
        let setting = |(name, value): (&String, &Value)| format!("{name}={}", value.to_string().trim_matches('"'));
        object.as_object().unwrap().iter().map(setting).collect::<Vec<_>>().join(",")
    };
    let (start, mut packet) = (&problem["witness"]["packet"], problem["witness"]["packet"].clone());
    for step in problem["witness"]["steps"].as_array().unwrap() {
        let eval = format!(
            "waybill rule eval loop.rule --json --packet {} --router {}",
            settings(&packet),
            settings(&step["router"])
        );
        let run = shell::json(&scratch.here(&eval));
        assert_eq!([&run["action"], &run["target"]], [&step["action"], &step["target"]]);
        packet = run["packet"].clone();
    }
    assert!(start.as_object().unwrap().iter().all(|(name, value)| packet[name] == *value), "{start} {packet}");

    let sign = scratch.here("waybill rule sign loop.rule --certifier certifier.secret --address 10.0.2.1");
    shell::refused(&sign, 1, &["loop.rule:", "round again"]);
    shell::ok(&format!("{sign} --unchecked"));
    let (status, dead) = check("web.rule");
    assert_eq!(
        (status, &dead["warnings"][0]["kind"], &dead["warnings"][0]["line"]),
        (0, &json!("unreachable"), &json!(17))
    );
    let (status, result) = check("rules/capability.rule --source-rule rules/source-waypoint.rule");
    assert_eq!((status, &result["problems"][0]["kind"]), (1, &json!("incompatible")));

    let shuffle = r#"echo 'attribute a0, a1, a2, a3, a4, a5, a6, a7, a8, a9'
        for a in $(seq 0 6); do
            printf 'if (router.r > %s)\n packet.state = packet.a%s\n' $a $a
            printf ' packet.a%s = packet.a%s\n packet.a%s = packet.state\n' $a $((a + 1)) $((a + 1))
        done
        printf 'if (packet.a0 < packet.a1'
        for a in $(seq 1 8); do printf ' or packet.a%s < packet.a%s' $a $((a + 1)); done
        printf ') sendto 10.0.0.2\nsendto 10.0.0.1\n'"#;
    let escape =
        r"printf 'if (router.as == 7) packet.state = 1\nif (packet.state == 1) sendto 10.0.0.2\nsendto 10.0.0.1\n'";
    for (script, kind) in [("echo 'invoke f'", "invocation_loop"), (escape, "policy_escape"), (shuffle, "too_complex")]
    {
        shell::ok(&scratch.here(&format!("({script}) > harm.rule")));
        let (status, result) = check("harm.rule");
        assert!(status == 1 && result["problems"].as_array().unwrap().iter().any(|it| it["kind"] == kind), "{result}");
    }
}

fn the_services_examples_check_and_their_mistakes_are_named() {
    let scratch = examples();
    let there = |script: &str| scratch.here(&format!("cd names; {script}"));
    shell::ok(&there("sed -n 's/^#   //p' isp.toml > steps; sh -e steps; waybill rule keygen other"));
    for (file, services) in [("isp", "certifier, dns"), ("host", "owner, agreement, resolver")] {
        assert!(shell::ok(&there(&format!("waybill check {file}.toml"))).contains(services));
    }
    for (file, edit, words) in [
        ("isp", "s/^key_file.*/key_file = 'other.secret'/", "does not trust its own certifier"),
        ("isp", "s/example/bücher.example/", "xn--"),
        ("isp", "s/^clients/lease = 'soon'\\nclients/", "is not a lease"),
        ("host", "/^.owner/,/^publish_at/d", "add [owner]"),
        ("host", "s/^servers.*/servers = ['127.0.0.1']/", "would ask itself"),
        ("host", "s/^zones/certifiers_from = 'example'\\nzones/", "add `authority`"),
        ("host", "s/^certify_at.*/certify_at = ['0.0.0.0']/", "not one host's address"),
        ("host", "s/^next/nxet/", "did you mean \"next\""),
    ] {
        shell::refused(
            &there(&format!("sed \"{edit}\" {file}.toml > bad.toml; waybill check bad.toml")),
            1,
            &["bad.toml:", words],
        );
    }
}

fn a_rule_means_the_same_compiled_signed_and_shown() {
    let scratch = examples();
    shell::ok(&scratch.here(
        "waybill rule compile web.rule -o web.bytecode
         waybill rule sign web.bytecode --certifier certifier.secret --address 10.0.2.0/24 --index 7 -o web.signed
         waybill rule sign web.signed --certifier certifier.secret --lease 30d > renewed.signed
         waybill rule show renewed.signed > shown.rule",
    ));
    let show = |file| shell::json(&scratch.here(&format!("waybill rule show --json {file}")));
    for file in ["web.bytecode", "web.signed", "renewed.signed", "shown.rule"] {
        assert_eq!(show(file)["bytecode"], show("web.rule")["bytecode"], "{file}");
    }
    let [old, new] = ["web.signed", "renewed.signed"].map(|file| show(file)["signed"].clone());
    assert!(new["id"].as_str().unwrap().ends_with(":7") && new["expires"].as_u64() > old["expires"].as_u64());
    assert_eq!((&new["id"], &new["addresses"]), (&old["id"], &json!(["10.0.2.0/24"])));
}

fn a_rule_file_reads_the_same_however_it_is_saved() {
    let scratch = examples();
    shell::ok(
        &scratch.here("waybill rule sign web.rule --certifier certifier.secret --address 10.0.2.1 -o web.signed"),
    );
    for file in ["web.rule", "web.signed"] {
        let show = |file| shell::json(&scratch.here(&format!("waybill rule show --json {file}")));
        let (text, expected) = (String::from_utf8(scratch.read(file)).unwrap(), show(file));
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for bytes in [
            windows.clone().into_bytes(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.replace("    ", "\t").trim_end().into(),
            text.replace('\n', " \r").into(),
        ] {
            scratch.write("saved", bytes);
            assert_eq!(show("saved"), expected);
        }
    }
}

fn mistakes_are_named_with_their_place_and_no_file_is_lost() {
    let scratch = examples();
    scratch.write("typo.rule", "let Scrubber = 10.0.9.1\r\nif (packet.state == 0)\r\n    sendto Scruber\r\n");
    shell::ok(&scratch.here(
        "waybill rule keygen other; waybill rule sign rules/open.rule --certifier other.secret -o other.signed
         (cat rbf-router.toml; printf '[gateway]\\naddresses = [\"10.0.1.1\"]\\n[[rule]]\\nfile = \"other.signed\"') > host.toml
         sed 's/kind = \"ids\"/kind = \"idss\"/' rbf-router.toml > kind.toml; head -n 2 other.signed > cut.signed",
    ));
    let source = scratch.read("web.rule");
    for (script, status, words) in [
        ("rule compile typo.rule", 1, &["typo.rule:3:12", "did you mean \"Scrubber\""][..]),
        ("rule compile rules/open.rule -o web.rule", 1, &["would be lost"]),
        ("rule compile rules/open.rule -o other.signed", 1, &["would be lost"]),
        ("rule sign rules/open.rule --certifier other.secret --owner web.rule", 1, &["the public key itself"]),
        ("rule sign web.rule --certifier other.secret --lease 18446744073709551615s1000ms", 2, &["1s"]),
        ("rule eval web.rule --packet dst_prot=80", 1, &["\"dst_port\""]),
        ("rule eval web.rule --packet dst_port=65536", 1, &["65535"]),
        ("rule eval web.rule --capture web.rule", 1, &["web.rule"]),
        ("rule sign web.rule --certifier certifier.secret", 1, &["--address"]),
        ("rule sign web.rule --certifier certifier.secret --lease soon", 2, &["1s"]),
        ("rule sign /dev/null --certifier certifier.secret --address 10.0.2.1", 1, &["no statement"]),
        ("rule show cut.signed", 1, &["cut.signed:2", "cut short"]),
        ("rule use web.rule", 1, &["not signed"]),
        ("check host.toml", 1, &["host.toml:", "not a trusted one"]),
        ("check kind.toml", 1, &["kind.toml:", "did you mean \"ids\""]),
    ] {
        shell::refused(&scratch.here(&format!("waybill {script}")), status, words);
    }
    assert_eq!(scratch.read("web.rule"), source);
}

fn public_captures_agree_with_their_index() {
    let (scratch, directory) = (examples(), public_data().unwrap().join("pcaps"));
    scratch.write(
        "family.rule",
        "if (packet.source in 0.0.0.0/0 and packet.destination in 0.0.0.0/0) sendto 10.0.0.1\ninvoke six",
    );
    let index = std::fs::read_to_string(directory.join("INDEX.tsv")).unwrap();
    assert!(index.lines().count() > 1);
    for row in index.lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>()) {
        let (file, [packets, ipv4, ipv6]) =
            (directory.join(row[0]), [3, 4, 5].map(|at| row[at].parse::<u64>().unwrap()));
        let tally =
            shell::json(&scratch.here(&format!("waybill rule eval family.rule --json --capture '{}'", file.display())));
        let expected = json!({ "packets": packets, "sendto": ipv4, "invoke": ipv6, "drop": 0, "malformed": 0, "not_ip": packets - ipv4 - ipv6 });
        assert_eq!(tally, expected, "{}", row[0]);
        let replay =
            format!("waybill replay --config rbf-router.toml --out out --json --in 'outside={}'", file.display());
        let status = shell::json(&scratch.here(&replay));
        let refused = ["no_rule", "other_protocol"].map(|reason| status["dropped"][reason].as_u64().unwrap_or(0));
        assert!(status["received"] == packets && refused[0] + refused[1] == packets, "{}: {status}", row[0]);
    }
}

fn most_public_snort_rules_load_and_the_rest_are_listed() {
    let (scratch, directory) = (examples(), public_data().unwrap().join("ids"));
    shell::ok(&scratch.here(&format!("cat '{}'/*.rules > ids/web.rules", directory.display())));
    let total: usize = shell::ok(&scratch.here("grep -c '^alert' ids/web.rules")).parse().unwrap();
    shell::refused_in_a_line(&scratch.here("waybill check rbf-router.toml"), &["web.rules:", "skip_unsupported"]);
    shell::ok(&scratch.here(r#"sed -i 's/^kind = "ids"/&\nskip_unsupported = true/' rbf-router.toml"#));
    let skipped =
        shell::json(&scratch.here("waybill check --json rbf-router.toml"))["skipped"].as_array().unwrap().clone();
    assert!(skipped.len() < total / 10 && skipped.iter().all(|line| line.as_str().unwrap().contains("web.rules:")));
    let summary = format!("{} rules loaded and {} skipped", total - skipped.len(), skipped.len());
    assert!(shell::ok(&scratch.here("waybill check rbf-router.toml")).contains(&summary));
}
