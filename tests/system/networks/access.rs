//! Who may reach whom, and changes to that.

use serde_json::json;

use super::corp::*;
use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(access_crosses_an_inspector_and_needs_no_first_site).needs(&[Need::Program("dig")]),
        case!(a_sender_that_cheats_gains_nothing),
        case!(a_change_spreads_without_loss_and_reaches_a_site_that_was_away),
        case!(a_site_whose_function_cannot_start_is_closed_until_it_can),
        case!(sites_from_init_keep_their_keys),
    ]
}

fn entry(services: &str, via: &str) -> String {
    format!("[[access]]\nfrom = ['branch']\nto = ['payments']\nservices = [{services}]\nvia = [{via}]\n")
}

/// Opens connections to the port until the site has dropped one.
fn await_refusal(site: Site, reason: &str, port: u16) {
    let before = site.drops(reason);
    wait_until(&format!("{} drops port {port} as {reason}", site.0), || {
        BRANCH.ok(&format!("timeout 0.3 bash -c ': < /dev/tcp/10.5.0.1/{port}' || true"));
        site.drops(reason) > before
    });
}

fn access_crosses_an_inspector_and_needs_no_first_site() {
    start(&[BRANCH, INS1, INS2, PAYMENTS], &entry("'tcp/443', 'icmp'", "'inspectors'"));
    let dig = |name: &str| BRANCH.ok(&format!("dig @127.0.0.153 +time=30 +noall +comments +answer {name}"));
    assert!(dig("Payments.corp.internal").contains("\tA\t10.5.0.1"));
    assert!(dig("nobody.corp.internal").contains("NXDOMAIN") && dig("example.com").contains("REFUSED"));
    let [client, server] = BRANCH.connect(PAYMENTS, "10.5.0.1", 443);
    carry(&client, &server, &bulk());
    wait_until("the first inspector is used", || BRANCH.ok("waybill trace payments || true").contains("ins1"));
    await_refusal(INS1, "function_drop", 22);
    // The entry is for one direction, and none names hq.
    assert!(!PAYMENTS.pings("10.2.0.1") && !HQ.pings("10.5.0.1"));
    assert!(!HQ.ok("ip route get 10.5.0.1 2>&1 || true").contains("eth0"));
    [HQ, INS1].into_iter().for_each(Site::kill);
    carry(&client, &server, &bulk());
    for site in [BRANCH, INS2, PAYMENTS] {
        site.kill();
        site.start();
    }
    carry(&client, &server, &bulk());
}

/// It runs a configuration of its own, with its real key.
fn a_sender_that_cheats_gains_nothing() {
    let direct = "[[access]]\nfrom = ['branch']\nto = ['10.5.0.2']\nservices = ['icmp']\n";
    start(
        &[BRANCH, INS1, PAYMENTS],
        &format!(
            "serves = ['10.5.0.0/24']\n{}{direct}",
            entry("'tcp/443', 'icmp'", "'ins1'").replace("'payments'", "'10.5.0.1'")
        ),
    );
    PAYMENTS.ok("ip address add 10.5.0.2/32 dev lo");
    ["10.5.0.1", "10.5.0.2"].iter().for_each(|address| BRANCH.await_reach(address));
    let mut config: toml::Table = BRANCH.ok("waybill network show --config").parse().unwrap();
    config.retain(|key, _| !["network", "function"].contains(&key));
    for vnode in config["vnode"].as_array_mut().unwrap() {
        vnode.as_table_mut().unwrap().remove("function");
    }
    config["port"].as_array_mut().unwrap().retain(|port| port.get("neighbor").is_some());
    shell::ok("waybill keygen --vnode branch/own");
    config["realm"].as_table_mut().unwrap().insert("vnode_key_file".into(), "own.vnode".into());
    config["route"] = toml::toml! { route = [{ to = ["10.5.0.0/24"], path = ["payments"] }] }["route"].clone();
    BRANCH.kill();
    std::fs::write("branch/waybill.toml", config.to_string()).unwrap();
    BRANCH.start();
    BRANCH.await_reach("10.5.0.2");
    let requests = || PAYMENTS.ok("awk '/^Icmp:/ { echoes = $10 } END { print echoes }' /proc/net/snmp");
    let (dropped, before) = (|| PAYMENTS.status()["dropped"].clone(), requests());
    let known = dropped();
    wait_until("payments drops what has skipped ins1", || !BRANCH.pings("10.5.0.1") && dropped() != known);
    assert_eq!(requests(), before);
    let before = PAYMENTS.drops("function_drop");
    BRANCH.ok("timeout 0.3 bash -c ': < /dev/tcp/10.5.0.2/443' || true");
    wait_until("payments drops another service", || PAYMENTS.drops("function_drop") > before);
}

fn a_change_spreads_without_loss_and_reaches_a_site_that_was_away() {
    let others = [BRANCH, INS1, INS2, PAYMENTS];
    let (sites, allowed) = (HQ.table() + &tables(&others), "'udp/9', 'icmp', 'tcp/80'");
    start(&others, &entry(&format!("{allowed}, 'tcp/22'"), "'ins1'"));
    BRANCH.await_reach("10.5.0.1");
    let [kept, cut] = [80, 22].map(|port| BRANCH.connect(PAYMENTS, "10.5.0.1", port));
    describe(&(sites.replace(&INS2.table(), "") + &entry(allowed, "'ins1'")));
    HQ.refuses("apply corp.toml --dry-run", &["ins2 has joined, and would be removed"]);
    describe(&(sites.clone() + &entry(allowed, "'ins2'")));
    let review = BRANCH.network("apply corp.toml --dry-run");
    let lost = json!({ "effect": "loses", "from": ["branch"], "to": "payments", "services": ["tcp/22"], "via": [] });
    assert!(review["access"][0] == lost && review["access"][1]["via"] == json!([["ins2"]]), "{review}");
    BRANCH.refuses("apply corp.toml", &["network.key is not here"]);
    without_loss([BRANCH, PAYMENTS], || drop(apply(&(sites.clone() + &entry(allowed, "'ins2'")))));
    carry(&kept[0], &kept[1], &bulk());
    wait_until("the other connection is reset", || std::io::Write::write(&mut &cut[0], b"x").is_err());
    await_refusal(INS2, "function_drop", 22);

    BRANCH.kill();
    describe(&(sites + &entry("'icmp'", "'ins1'")));
    assert!(HQ.network("apply corp.toml")["behind"].as_array().unwrap().contains(&"branch".into()));
    wait_until("payments has it", || PAYMENTS.status()["network"]["serial"] == 3);
    HQ.kill();
    BRANCH.start();
    wait_until("the branch has caught up", || BRANCH.status()["network"]["serial"] == 3);
    BRANCH.await_reach("10.5.0.1");
}

fn a_site_whose_function_cannot_start_is_closed_until_it_can() {
    start(&[BRANCH, PAYMENTS, INS1], &entry("'icmp'", "'ins1'"));
    BRANCH.await_reach("10.5.0.1");
    let function = "function = [{ name = 'ids', kind = 'ids', rules = ['web.rules'] }]\n";
    let result = apply(&(tables(&[HQ, BRANCH, PAYMENTS, INS1]) + function + &entry("'icmp'", "'ins1'")));
    assert_eq!(result["serial"], 2);
    wait_until("hq shows why", || HQ.ok("waybill network status").contains("problem at ins1: it passes no traffic"));
    assert!(!BRANCH.pings("10.5.0.1"));
    INS1.kill();
    INS1.start();
    shell::ok("cp config/ids/web.rules ins1/");
    BRANCH.await_reach("10.5.0.1");
}

fn sites_from_init_keep_their_keys() {
    let text = tables(&[HQ, BRANCH]) + "[[path]]\nsites = ['branch', 'hq']\n";
    std::fs::write("sites.toml", &text).unwrap();
    let keys = || shell::ok("cat hq/realm.key branch/realm.key");
    let before = (shell::ok("waybill init sites.toml --out ."), keys()).1;
    start(&[BRANCH], "[[path]]\nsites = ['branch', 'hq']\n");
    BRANCH.await_reach("10.1.0.1");
    HQ.await_reach("10.2.0.1");
    assert_eq!(keys(), before);
    shell::ok("waybill check branch/waybill.toml");
}
