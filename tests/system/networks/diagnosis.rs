//! `why`, `doctor`, and the dashboard and alerts that are shipped.

use serde_json::Value;

use super::corp::*;
use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, wait_until};

const ACCESS: &str =
    "[[access]]\nfrom = ['branch']\nto = ['payments']\nservices = ['tcp/23-25', 'tcp/443', 'icmp']\nvia = ['ins1']\n";

pub fn cases() -> Vec<Case> {
    vec![
        case!(why_names_the_first_site_that_would_drop_a_connection),
        case!(doctor_finds_what_breaks_a_host).needs(&["faketime", "iptables"].map(Need::Program)),
        case!(the_dashboard_and_the_alerts_work_on_a_real_network)
            .needs(&["curl", "prometheus", "promtool"].map(Need::Program)),
    ]
}

#[track_caller]
fn await_words(site: Site, command: &str, status: i32, words: &[&str]) {
    wait_until(&format!("`{command}` says {words:?}"), || {
        let output = shell::run(&site.exec(&format!("waybill {command}")));
        std::fs::write("last.log", format!("{}{}", output.stdout, output.stderr)).unwrap();
        output.status == status && words.iter().all(|word| output.stdout.contains(word))
    });
}

fn why_names_the_first_site_that_would_drop_a_connection() {
    let tools = "allow = [{}]\ndeny = ['tcp/23']\nfunction = [{ name = 'kernel', kind = 'kernel' }]\n";
    create(&format!(
        "{}{}serves = ['10.20.0.0/24']\n{}{}{tools}{ACCESS}",
        HQ.table(),
        BRANCH.table(),
        PAYMENTS.table(),
        INS1.table()
    ));
    [BRANCH, INS1, PAYMENTS].into_iter().for_each(|site| site.attach(site.number()));
    [BRANCH, PAYMENTS].into_iter().for_each(Site::join);
    await_words(BRANCH, "why payments:443", 1, &["branch, route:", "the sites in `via`, join"]);
    INS1.join();
    let _listener = PAYMENTS.inside(|| std::net::TcpListener::bind("10.5.0.1:443")).unwrap();
    await_words(
        BRANCH,
        "why payments.corp.internal:443",
        0,
        &["tcp/443 to 10.5.0.1 passes, by branch > ins1 > payments"],
    );
    assert!(!PAYMENTS.ok("ss -tHan").contains("SYN-RECV"));
    await_words(
        BRANCH,
        "why 10.5.0.1:22",
        1,
        &["ins1, access: tcp/22 is not allowed from branch\n", "[[access]] at line 23"],
    );
    await_words(BRANCH, "why 10.5.0.1:23 --json", 1, &[r#""passes":false,"site":"ins1","by":"firewall""#]);
    INS1.ok("nft 'add table inet own; add chain inet own f { type filter hook forward priority 0; }; add rule inet own f tcp dport 24 drop'");
    await_words(BRANCH, "why 10.5.0.1:24", 1, &["ins1, kernel: tcp/24 is not allowed"]);
    await_words(BRANCH, "why hq:443", 1, &["branch, route:", r#"from = ["branch"], to = ["hq"]"#]);
    await_words(BRANCH, "why 10.20.0.5 10.5.0.1:443", 1, &["branch, kernel:", "ip_forward=1"]);
    await_words(PAYMENTS, "why branch:443", 1, &["ins1, access:", "add an [[access]]"]);
    shell::refused(&BRANCH.exec("waybill why 10.1.0.1 10.5.0.1:443"), 1, &["not at branch"]);
    assert_eq!(INS1.drops("function_drop"), 0);
    BRANCH.ok("ip route add 10.5.0.1 via 192.0.2.1 metric 0 table 7; ip rule add to 10.5.0.1 table 7 priority 1");
    await_words(BRANCH, "why payments:443", 1, &["branch, kernel: another route takes it"]);
    BRANCH.ok("ip rule del priority 1");
    PAYMENTS.ok("ip link set waybill0 down");
    await_words(BRANCH, "why payments:443", 1, &["payments, gateway: its device is down"]);
    await_words(PAYMENTS, "doctor", 1, &["ip link set waybill0 up"]);
    PAYMENTS.kill();
    await_words(BRANCH, "why payments:443 -W 0.5", 1, &["path:", "waybill doctor"]);
}

fn doctor_finds_what_breaks_a_host() {
    start(&[BRANCH], "serves = ['10.20.0.0/24']\n[[access]]\nfrom = ['hq']\nto = ['branch']\n");
    await_words(HQ, "doctor", 0, &["ok       firewall", "ok       neighbours"]);
    BRANCH.ok("iptables -P FORWARD DROP; nft 'add table inet own; add chain inet own in { type filter hook input priority 0; policy drop; }'");
    let port = "nft insert rule inet own in udp dport 7001 accept";
    await_words(
        BRANCH,
        "doctor",
        1,
        &["ip_forward=1", port, "in iifname waybill0 accept", "ip filter FORWARD drops forwarded traffic"],
    );
    await_words(HQ, "doctor", 1, &["branch does not answer at 192.0.2.10:7001"]);
    BRANCH.ok(&format!("{port}; nft insert rule inet own in iifname waybill0 accept; iptables -I FORWARD -i waybill0 -j ACCEPT; echo 1 > /proc/sys/net/ipv4/ip_forward"));
    await_words(BRANCH, "doctor", 1, &["ok       forwarding", "ok       firewall", "ok       neighbours"]);
    BRANCH.kill();
    await_words(BRANCH, "doctor", 1, &["problem  daemon"]);
    BRANCH.ok("ip link set eth0 mtu 1300");
    shell::ok("mount -t tmpfs tmpfs /dev/shm");
    BRANCH
        .spawn("branch", "FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -m -f +20s waybill run --config branch/waybill.toml");
    await_words(BRANCH, "doctor", 1, &["behind this host's", "the link to hq carries only"]);
}

fn the_dashboard_and_the_alerts_work_on_a_real_network() {
    start(&[INS1, PAYMENTS, BRANCH], &format!("metrics = '127.0.0.1:9469'\n{ACCESS}"));
    shell::ok("promtool check rules config/monitoring/alerts.yml");
    let job =
        "scrape_configs: [{job_name: waybill, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9469']}]}]";
    std::fs::write(
        "prometheus.yml",
        format!("global: {{evaluation_interval: 1s}}\nrule_files: [config/monitoring/alerts.yml]\n{job}"),
    )
    .unwrap();
    BRANCH.spawn(
        "prometheus",
        "prometheus --config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address=127.0.0.1:9090",
    );
    BRANCH.spawn("ping", "ping -i 0.2 -c 1000 10.1.0.1");
    let query = |query: &str| {
        std::fs::write("query", query).unwrap();
        let answer = shell::run(
            &BRANCH.exec("curl -s --noproxy 127.0.0.1 --data-urlencode query@query 127.0.0.1:9090/api/v1/query"),
        );
        serde_json::from_str::<Value>(&answer.stdout).unwrap_or_default()["data"]["result"]
            .as_array()
            .map_or(0, Vec::len)
    };
    let dashboard: Value = serde_json::from_str(include_str!("../../../config/monitoring/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().map(|it| it["targets"][0]["expr"].as_str().unwrap());
    // Without its threshold an alert must have series, or it could never fire.
    let alerts =
        include_str!("../../../config/monitoring/alerts.yml").lines().filter_map(|it| it.trim().strip_prefix("expr: "));
    for expression in panels.chain(alerts) {
        let plain =
            expression.replace("$instance", ".*").replace("$__rate_interval", "1m").replace(" or vector(0)", "");
        let plain = [" == ", " > ", " < "].iter().fold(plain, |text, sign| text.replace(sign, &format!("{sign}bool ")));
        wait_until(&format!("{plain} has a value"), || query(&plain) > 0);
    }
    wait_until("no alert is pending", || query("ALERTS") == 0);
    INS1.kill();
    BRANCH.ok("waybill guard down");
    wait_until("three are", || query("ALERTS{alertname=~'Waybill(LinkDown|PathDown|GuardNotUp)'}") == 3);
}
