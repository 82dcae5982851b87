//! `waybill init` run again: after the description or the keys have changed, after an upgrade, and after a kill.

use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, Scratch};

const SITES: &str = include_str!("../../config/sites.toml");
/// It comes first, so that the others' places change when it goes.
const LAPTOP: &str =
    "[[site]]\nname = 'laptop'\naddresses = ['10.9.0.1']\n[[path]]\nsites = ['laptop', 'firewall', 'office']\n";
const INIT: &str = "waybill init sites.toml";
const OFFICE: &str = "waybill init sites.toml --site office --out office";

pub fn cases() -> Vec<Case> {
    vec![
        case!(a_change_of_identity_needs_force),
        case!(deleting_a_site_renumbers_no_other),
        case!(a_new_site_agrees_on_the_numbers_that_were_kept),
        case!(the_numbers_are_added_to_a_description_in_its_own_form),
        case!(a_deleted_sites_keys_stay_out_when_its_name_comes_back),
        case!(a_directory_from_version_0_1_0_only_gains_readers_names_and_one_udp_port),
        case!(a_killed_run_can_be_repeated_and_leaves_no_draft).needs(&[Need::Program("strace")]),
    ]
}

fn with_laptop() -> String {
    SITES.replace("version = 1\n", LAPTOP)
}

fn installed(description: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("sites.toml", description);
    shell::ok(&scratch.here(INIT));
    scratch
}

fn contents(scratch: &Scratch, files: &str) -> String {
    shell::ok(&scratch.here(&format!("grep -r . {files} | sort")))
}

fn a_change_of_identity_needs_force() {
    let stranger = "sed -i \"s/^realm .*/realm $(waybill keygen stranger)/\"";
    for (change, words) in [
        (format!("{stranger} firewall.to.office.grant"), "changes firewall at office from realm"),
        (format!("{stranger} branch.to.office.grant"), "changes branch at office from realm"),
        ("rm office/realm.key office.to.*".into(), "realm.key is missing, so office gets a new realm ID"),
        ("rm office/realm.vnode office.to.*".into(), "realm.vnode is missing, so office gets a new root key"),
    ] {
        // Without its pins, the configuration shows what was installed.
        for pins in ["true", "rm office/pins.toml"] {
            let scratch = installed(SITES);
            shell::ok(&scratch.here(&format!("{change}; {pins}")));
            let before = contents(&scratch, ".");
            shell::refused_in_a_line(&scratch.here(OFFICE), &[words, "--force"]);
            assert_eq!(contents(&scratch, "."), before);
            shell::refused(&scratch.here(&format!("{OFFICE} --force")), 0, &["warning: forced", words]);
            assert_eq!(shell::ok(&scratch.here(&format!("{OFFICE} 2>&1 > /dev/null"))), "");
        }
    }
    for file in ["key", "vnode"] {
        let swap = format!("waybill keygen other 2>&1; cp other.{file} office/realm.{file}; rm office.to.*; {OFFICE}");
        shell::refused_in_a_line(&installed(SITES).here(&swap), &["is not the key that was installed"]);
    }
}

fn deleting_a_site_renumbers_no_other() {
    let one_by_one = "for site in branch firewall office; do
        cp plain.toml sites.toml; waybill init sites.toml --site $site --out $site; done";
    for run in [INIT.into(), one_by_one.into(), format!("rm */pins.toml; {one_by_one}")] {
        let scratch = installed(&with_laptop());
        let kept =
            "branch/waybill.toml branch.to.* *.to.branch.grant office.to.firewall.grant firewall.to.office.grant";
        let (before, others) =
            (contents(&scratch, kept), contents(&scratch, "firewall/waybill.toml office/waybill.toml"));
        ["sites.toml", "plain.toml"].into_iter().for_each(|name| scratch.write(name, SITES));
        shell::ok(&scratch.here(&run));
        assert_eq!(contents(&scratch, kept), before);
        let after = contents(&scratch, "firewall/waybill.toml office/waybill.toml");
        let is_old = |line: &str| {
            line.contains("Checksum") || line.contains("# Site numbers") || others.lines().any(|old| old == line)
        };
        assert!(after.lines().all(is_old) && !after.contains("laptop"), "{after}");
        assert_eq!(shell::ok(&scratch.here("find . -name '*laptop*'")), "./laptop");
    }
}

fn a_new_site_agrees_on_the_numbers_that_were_kept() {
    let scratch = installed(&with_laptop());
    scratch.write("sites.toml", SITES);
    shell::refused(&scratch.here(OFFICE), 0, &["number = 4 for office", "laptop was removed"]);
    let more = LAPTOP.replace("laptop", "phone");
    scratch.write("sites.toml", [scratch.read("sites.toml"), more.into()].concat());
    shell::ok(&scratch.here(
        "for site in phone firewall office phone firewall; do
        waybill init sites.toml --site $site --out $site; done",
    ));
    let line =
        |file: &str, pattern: &str| shell::ok(&scratch.here(&format!("grep -c '{pattern}' {file}/waybill.toml")));
    assert_eq!([line("phone", " phone=5"), line("firewall", " phone=5")], ["1", "1"]);
}

fn the_numbers_are_added_to_a_description_in_its_own_form() {
    let inline = "site = [\n{ name = 'branch', endpoint = '192.0.2.1', addresses = ['10.1.0.1'] },\n\
        { name = 'office', addresses = ['10.3.0.1'] }]\npath = [{ sites = ['branch', 'office'] }]\n";
    let windows = format!("\u{feff}{}", SITES.replace('\n', "\r\n"));
    for (text, added) in [(inline, ", number = "), (&windows, "\r\nnumber = ")] {
        let scratch = installed(&with_laptop());
        scratch.write("sites.toml", text);
        shell::ok(&scratch.here(INIT));
        let new = String::from_utf8(scratch.read("sites.toml")).unwrap();
        assert!(new.contains(&format!("{added}4")), "{new}");
        assert_eq!((2..5).fold(new, |rest, number| rest.replace(&format!("{added}{number}"), "")), text);
        assert_eq!(shell::ok(&scratch.here(&format!("{INIT} 2>&1 > /dev/null"))), "");
    }
    let (scratch, latin_1) = (installed(&with_laptop()), [SITES.replace("──", "-").as_bytes(), b"# caf\xe9"].concat());
    scratch.write("sites.toml", &latin_1);
    shell::refused(&scratch.here(INIT), 0, &["could not be rewritten; add number = 2 for branch"]);
    assert_eq!(scratch.read("sites.toml"), latin_1);
}

fn a_deleted_sites_keys_stay_out_when_its_name_comes_back() {
    let scratch = installed(&with_laptop());
    shell::ok(&scratch.here("mkdir stale; cp laptop.to.* stale"));
    scratch.write("sites.toml", SITES);
    shell::ok(&scratch.here(INIT));
    scratch.write("sites.toml", with_laptop());
    assert_eq!(
        shell::json(&scratch.here(&format!("{OFFICE} --json")))["sites"][0]["missing"][0],
        "laptop.to.office.grant"
    );
    for run in [INIT.into(), format!("cp stale/* .; {OFFICE}")] {
        shell::refused_in_a_line(&scratch.here(&run), &["though its site was removed", "have laptop make new keys"]);
    }

    shell::ok(&scratch.here(&format!("mv laptop stolen; rm laptop.to.*; {INIT}; waybill rule keygen certifier")));
    let verdict = |sender: &str| {
        let decoded = shell::json(&scratch.here(&format!(
            "waybill gen rbf --certifier certifier.secret --source 10.9.0.1 --destination 10.3.0.1 --count 1 --frame 400 --out ip.pcap > /dev/null
             waybill replay --config {sender}/waybill.toml --in local=ip.pcap --no-seal --out sent > /dev/null
             waybill decode sent/firewall.pcap --config firewall/waybill.toml --port laptop --json"
        )));
        decoded["packets"][0]["verdict"]["reason"].clone()
    };
    // Only the new laptop's packet gets as far as the firewall's rules.
    assert_eq!([verdict("laptop"), verdict("stolen")], ["function_drop", "wrong_ingress"]);
}

fn a_directory_from_version_0_1_0_only_gains_readers_names_and_one_udp_port() {
    let (scratch, released) = (Scratch::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/sites-0.1.0"));
    for run in [INIT, OFFICE] {
        shell::ok(&scratch.here(&format!("rm -rf ./*; cp -r '{released}'/. .; chmod -R go= .; {run}; {run}")));
        let changed =
            "-I '^reads = true$' -I ':7001\"$' -I ':700[23]\"$' -I '^$' -I '^. Site numbers' -I '. Checksum '";
        let changed = format!("{changed} -I '^label = ' -I '^site = .$' -I '^    . name = .*realm = ' -I '^]$'");
        let changed = format!("{changed} -I '^name = '");
        shell::ok(&scratch.here(&format!("diff -r -x pins.toml {changed} '{released}' .")));
        assert!(
            String::from_utf8(scratch.read("office/waybill.toml")).unwrap().contains("reads = true") || run == OFFICE
        );
    }
}

fn a_killed_run_can_be_repeated_and_leaves_no_draft() {
    let description = "[[site]]\nname = 'a'\nendpoint = '192.0.2.1'\naddresses = ['10.1.0.1']\n\
        [[site]]\nname = 'b'\naddresses = ['10.2.0.1']\n[[path]]\nsites = ['a', 'b']";
    let files = |scratch: &Scratch| shell::ok(&scratch.here("find . -type f | sort"));
    let expected = files(&installed(description));
    for calls in ["write", "/^rename"] {
        for count in 1.. {
            let scratch = Scratch::new();
            scratch.write("sites.toml", description);
            let killed = format!("strace -o /dev/null -e inject={calls}:signal=KILL:when={count} {INIT}");
            if shell::succeeds(&scratch.here(&killed)) {
                assert!(count > 1, "it was never killed");
                break;
            }
            assert!(count < 100, "strace does not work");
            shell::ok(&scratch.here(INIT));
            assert_eq!(files(&scratch), expected, "killed at {calls} {count}");
        }
    }
}
