//! `waybill init`, and the tutorial as it is written.

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2};
use crate::shell::{self, Scratch};
use crate::web::{self, WebServer, assert_stopped};

const SITES: &str = include_str!("../../config/sites.toml");

pub fn cases() -> Vec<Case> {
    let programs = ["ip", "curl", "python3"].map(Need::Program);
    vec![
        case!(the_tutorial_works_as_written).in_lab("line:2").needs(&programs).needs(&[Need::Root]),
        case!(no_secret_or_root_key_leaves_its_site),
        case!(a_second_run_keeps_keys_and_edits),
        case!(a_slip_in_site_or_out_changes_no_identity),
        case!(every_site_has_one_udp_port_for_both_ip_versions),
        case!(files_may_be_saved_in_any_way),
        case!(a_hub_with_hosts_a_site_behind_nat_and_a_backup_make_valid_configurations),
        case!(inside_interfaces_go_to_that_sites_guard),
        case!(a_mistake_is_placed),
        case!(a_firewall_at_a_paths_end_filters_what_comes_in_and_passes_answers)
            .in_lab("line:2")
            .needs(&["ip", "curl"].map(Need::Program)),
        case!(a_backup_must_not_open_what_an_earlier_path_blocks),
        case!(a_description_past_a_limit_is_refused_before_anything_is_written),
        case!(a_sender_cannot_use_its_keys_to_pass_the_firewall_unseen),
    ]
}

/// Runs its `sh` blocks in one shell. Each `text` block after the first is a part of the output, with `…` for any text.
fn the_tutorial_works_as_written() {
    let blocks: Vec<_> = include_str!("../../docs/guide/tutorial.md").split("```").skip(1).step_by(2).collect();
    std::fs::write("tutorial.sh", blocks.iter().filter_map(|block| block.strip_prefix("sh\n")).collect::<String>())
        .unwrap();
    let output = shell::ok("mkdir empty; cd empty; bash ../tutorial.sh > ../output 2>&1; cat ../output");
    let mut lines = output.lines();
    for expected in blocks.iter().skip(1).filter_map(|block| block.strip_prefix("text\n")).flat_map(str::lines) {
        let fits =
            |line: &str| expected.split('…').try_fold(line, |rest, part| Some(rest.split_once(part)?.1)).is_some();
        assert!(lines.any(fits), "{expected}\nis not in its place in\n{output}");
    }
    assert!(!output.contains("No such") && !output.contains("error"), "{output}");
}

fn three_sites() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("sites.toml", SITES);
    shell::ok(&scratch.here("waybill init sites.toml"));
    scratch
}

fn no_secret_or_root_key_leaves_its_site() {
    let scratch = three_sites();
    for file in
        ["branch", "firewall", "office"].iter().flat_map(|site| ["key", "vnode"].map(|it| format!("{site}/realm.{it}")))
    {
        assert_eq!(shell::ok(&scratch.here(&format!("grep -rlF $(cat {file})"))), file);
    }
    let with_keys = shell::ok(&scratch.here("grep '^key' *.grant | sed 's/:.* / /'"));
    let expected = [
        "branch.to.office.grant 0x6/31",
        "firewall.to.branch.grant 0x2/31",
        "firewall.to.office.grant 0x6/31",
        "office.to.branch.grant 0x2/31",
    ];
    assert_eq!(with_keys.lines().collect::<Vec<_>>(), expected);
    assert_eq!(shell::ok(&scratch.here("stat -c %a *.grant */*.key */*.vnode | sort -u")), "600");
}

fn a_second_run_keeps_keys_and_edits() {
    let scratch = three_sites();
    let key = scratch.read("office/realm.key");
    shell::ok(
        &scratch
            .here("sed -i 's,tcp/80,tcp/443,' sites.toml; waybill init sites.toml; grep tcp/443 firewall/waybill.toml"),
    );
    shell::refused_in_a_line(
        &scratch.here("echo '# mine' >> office/waybill.toml; waybill init sites.toml"),
        &["edited", "--force"],
    );
    shell::ok(
        &scratch
            .here("grep mine office/waybill.toml; waybill init sites.toml --force; ! grep mine office/waybill.toml"),
    );
    assert_eq!(scratch.read("office/realm.key"), key);

    let again = "waybill init sites.toml --site branch --out branch";
    let renumbered = scratch.here(&format!("sed -i 's/^name = .branch./&\\nnumber = 9/' sites.toml; {again}"));
    shell::refused_in_a_line(&renumbered, &["firewall.to.branch.grant:5:", "the key of vnodes 0x12/31"]);
    let waiting = shell::json(&scratch.here(&format!("rm *.to.branch.grant; {again} --json")));
    assert!(waiting["sites"][0]["config"].is_null() && waiting["sites"][0]["missing"][1] == "office.to.branch.grant");
}

fn a_slip_in_site_or_out_changes_no_identity() {
    let scratch = three_sites();
    let (init, state) = (
        |options: &str| scratch.here(&format!("waybill init sites.toml {options}")),
        || shell::ok(&scratch.here("grep -r . | sort")),
    );
    let before = state();
    shell::refused_in_a_line(&init("--site branch"), &["branch.to.firewall.grant was not made with keys in ."]);
    shell::refused_in_a_line(&init("--site office --out branch"), &["branch holds the site \"branch\""]);
    assert_eq!(state(), before);
    shell::refused_in_a_line(&init("--site office --out branch --force"), &["another site's realm ID"]);
    shell::ok(&init("--force"));
    shell::refused(
        &format!("{}; {}", scratch.here("chmod 644 office.to.branch.grant"), init("--site branch --out branch")),
        0,
        &["chmod 600 office.to"],
    );
}

fn every_site_has_one_udp_port_for_both_ip_versions() {
    let scratch = Scratch::new();
    let text = SITES.replace("192.0.2.10", "2001:db8::1").replace("203.0.113.10", "office.example");
    scratch.write("sites.toml", text + "[[path]]\nsites = ['branch', 'office']\nskips_firewall = true\n");
    shell::ok(&scratch.here("waybill init sites.toml"));
    let lines = |site: &str| shell::ok(&scratch.here(&format!("grep -e ^listen -e ^peer {site}/waybill.toml | xargs")));
    let both = |peers: [&str; 2]| peers.map(|peer| format!("listen = [::]:7001 peer = {peer}:7001")).join(" ");
    assert_eq!(lines("branch"), both(["198.51.100.10", "office.example"]));
    assert_eq!(lines("firewall"), both(["[2001:db8::1]", "office.example"]));
}

fn files_may_be_saved_in_any_way() {
    let scratch = three_sites();
    let config = scratch.read("branch/waybill.toml");
    for name in ["sites.toml", "office.to.branch.grant", "branch/realm.key", "branch/waybill.toml"] {
        let text = String::from_utf8(scratch.read(name)).unwrap();
        let upper = |word: &str| {
            if word.trim().len() >= 32 && !name.ends_with("toml") { word.to_uppercase() } else { word.into() }
        };
        let text = text.split_inclusive([' ', '\n']).map(upper).collect::<String>().replace('\n', "\r\n");
        scratch.write(name, format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    }
    shell::ok(&scratch.here("waybill init sites.toml --site branch --out branch"));
    assert_eq!(scratch.read("branch/waybill.toml"), config);
}

fn with_a_hub() -> Scratch {
    let scratch = Scratch::new();
    let text = SITES
        .replace("endpoint = \"192.0.2.10\"\n", "")
        .replace("allow =", "serves = [\"fd00:2::/48\", \"10.2.0.0/16\"]\nallow =");
    let more = "[[site]]\nname = 'spare'\nendpoint = '[2001:db8::4]:9000'\nallow = []\n\
                [[path]]\nsites = ['branch', 'firewall']\n[[path]]\nsites = ['office', 'spare', 'branch']\n";
    scratch.write("sites.toml", text + more);
    shell::ok(&scratch.here("waybill init sites.toml"));
    scratch
}

fn a_hub_with_hosts_a_site_behind_nat_and_a_backup_make_valid_configurations() {
    let branch = String::from_utf8(with_a_hub().read("branch/waybill.toml")).unwrap();
    let lines = [
        r#"path = ["firewall (transit)", "office"]"#,
        r#"backups = [["spare", "office"]]"#,
        r#"peer = "[2001:db8::4]:9000""#,
    ];
    assert!(lines.iter().all(|line| branch.contains(line)) && !branch.contains("listen"), "{branch}");
}

/// The branch's key at a firewall that has hosts of its own also covers the vnode that has no function.
fn a_sender_cannot_use_its_keys_to_pass_the_firewall_unseen() {
    let scratch = with_a_hub();
    let judged = |edit: &str| {
        let verdicts = shell::json(&scratch.here(&format!(
            "sed '{edit}' branch/waybill.toml > branch/cheat.toml
             waybill rule keygen $$ > /dev/null
             waybill gen rbf --certifier $$.secret --source 10.1.0.1 --destination 10.3.0.1 --count 1 --frame 400 --out ip.pcap > /dev/null
             waybill replay --config branch/cheat.toml --in local=ip.pcap --no-seal --out sent > /dev/null
             waybill decode sent/firewall.pcap --config firewall/waybill.toml --json"
        )));
        verdicts["packets"][0]["verdict"]["reason"].clone()
    };
    assert_eq!(judged(""), "function_drop");
    assert_eq!(judged(r#"s/^path = ."firewall (transit)"/path = ["firewall"/"#), "policy");
}

fn inside_interfaces_go_to_that_sites_guard() {
    let scratch = Scratch::new();
    scratch.write(
        "sites.toml",
        SITES.replace("name = \"office\"", "name = \"office\"\ninside = ['lan1', 'lan2']\nexcept = ['10.9.0.0/24']"),
    );
    let found = shell::ok(&scratch.here("waybill init sites.toml > /dev/null; grep -A1 '^.guard' */waybill.toml"));
    assert_eq!(found, "office/waybill.toml:[guard]\noffice/waybill.toml-inside = [\"lan1\", \"lan2\"]");
    shell::ok(&scratch.here("grep -x 'except = ..10.9.0.0/24..' office/waybill.toml"));
}

fn a_mistake_is_placed() {
    let scratch = Scratch::new();
    for (old, new, words) in [
        ("\"firewall\", \"office\"]", "\"firewal\", \"office\"]", [":20:20:", "did you mean \"firewall\"?"]),
        ("name = \"office\"", "name = \"<a b>\"", [":15:8:", "cannot name a site"]),
        ("10.3.0.1", "10.1.0.1", [":14:1:", "\"branch\" has 10.1.0.1/32 too"]),
        ("10.3.0.1", "203.0.113.10", [":14:1:", "is also in `addresses`"]),
        ("addresses = [\"10.3.0.1\"]", "", [":20:9:", "has no address"]),
        ("\nendpoint", "\n#endpoint", [":20:9:", "give one of them an `endpoint`"]),
        ("\"firewall\", ", "", [":9:1:", "on no path"]),
        ("192.0.2.10", "192.0.2.300", [":6:12:", "not an endpoint"]),
        ("192.0.2.10", "0.0.0.0", [":6:12:", "not an endpoint"]),
        ("10.3.0.1", "fd00::3", [":20:9:", "no IP version in common"]),
        ("allow =", "inside = ['10.0.0.0/8']\nallow =", [":12:11:", "interfaces, not addresses"]),
        ("tcp/80", "web", [":12:10:", "not a service"]),
    ] {
        scratch.write("sites.toml", SITES.replace(old, new));
        shell::refused_in_a_line(&scratch.here("waybill init sites.toml"), &words);
    }
    assert_eq!(shell::ok(&scratch.here("ls")), "sites.toml");
}

fn a_firewall_at_a_paths_end_filters_what_comes_in_and_passes_answers() {
    let description = "[[site]]\nname = 'r1'\nendpoint = '192.0.2.1'\naddresses = ['10.1.0.1', 'fd01::1']\n\
        [[site]]\nname = 'r2'\nendpoint = '192.0.2.2'\naddresses = ['10.2.0.1', 'fd02::1']\nallow = ['tcp/80']\n\
        [[path]]\nsites = ['r1', 'r2']";
    let scratch = Scratch::new();
    scratch.write("sites.toml", description);
    shell::ok(&scratch.here("waybill init sites.toml"));
    for (node, interface, address) in [(R1, "to-r2", "192.0.2.1/24"), (R2, "to-r1", "192.0.2.2/24")] {
        node.ok(&format!("ip address add {address} dev {interface}"));
        shell::ok(&scratch.here(&format!("cp {}/* {}", node.0, node.file(""))));
        node.lab("restart");
    }
    let _servers = [R1, R2].map(|node| WebServer::start(node, &[22, 80]));
    for (near, far) in [("10.1.0.1", "10.2.0.1"), ("[fd01::1]", "[fd02::1]")] {
        assert_eq!(web::get(R1, &format!("http://{far}/")), "r2");
        assert_stopped(R1, &format!("http://{far}:22/"), R2, "function_drop");
        assert_eq!(web::get(R2, &format!("http://{near}:22/")), "r1");
    }
}

fn a_backup_must_not_open_what_an_earlier_path_blocks() {
    let spare = |allow: &str| {
        format!(
            "[[site]]\nname = 'spare'\nendpoint = '192.0.2.4'\n{allow}\n[[path]]\nsites = ['office', 'spare', 'branch']\n"
        )
    };
    let (direct, meant) = ("[[path]]\nsites = ['branch', 'office']\n", "skips_firewall = true\n");
    for (backups, is_accepted) in [
        (direct.to_owned(), false),
        (format!("{direct}{meant}"), true),
        (spare(""), false),
        (spare("allow = ['tcp/80', 'tcp/22']"), false),
        (spare("allow = ['icmp', 'TCP/80']"), true),
        (format!("{direct}{meant}{}", spare("")), false),
    ] {
        let scratch = Scratch::new();
        scratch.write("sites.toml", format!("{SITES}{backups}"));
        let init = scratch.here("waybill init sites.toml");
        if is_accepted {
            shell::ok(&init);
        } else {
            shell::refused_in_a_line(
                &init,
                &["sites.toml:2", "skips the firewall \"firewall\"", "skips_firewall = true"],
            );
        }
    }
}

fn a_description_past_a_limit_is_refused_before_anything_is_written() {
    let name = |number: usize| format!("branch-office-{number}");
    let site = |it: usize| {
        format!("[[site]]\nname = '{}'\nendpoint = '192.0.2.{it}'\nserves = ['fd{it:02x}::/48']\n", name(it))
    };
    let path =
        |sites: &[usize]| format!("[[path]]\nsites = {:?}\n", sites.iter().copied().map(name).collect::<Vec<_>>());
    let hub = (1..=1025).map(site).chain((2..=1025).map(|spoke| path(&[1, spoke])));
    // 2,025 different paths share 21 sites in the middle, each of which lists the realms before it on each.
    let middle: Vec<_> = (1..=21).collect();
    let ends = (0..45).flat_map(|one| (0..45).map(move |other| ([22 + one, 67 + other], [112 + one, 157 + other])));
    let long = (1..=201).map(site).chain(ends.map(|(start, end)| path(&[&start[..], &middle, &end].concat())));
    for (text, words) in [(hub.collect::<String>(), "limit of 1024"), (long.collect(), "limit of 4194304")] {
        let scratch = Scratch::new();
        scratch.write("sites.toml", text);
        // At a site that is within the limit itself.
        shell::refused_in_a_line(
            &scratch.here("waybill init sites.toml --site branch-office-30"),
            &["sites.toml:", words],
        );
        assert_eq!(shell::ok(&scratch.here("ls -A")), "sites.toml");
    }
}
