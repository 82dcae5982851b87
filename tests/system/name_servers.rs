//! Rules in the DNS, with dig, and with unbound as a cache and as another authoritative server.

use crate::case;
use crate::harness::{Case, Need};
use crate::names::{BEHIND_IDS, CLIENT, EDGE, FLOODER, ISP, LAB, OPEN, SERVER};
use crate::node::Node;
use crate::shell::{self, wait_until};
use crate::web::{self, WebServer};

const NAME_SERVER: &str = "@10.77.0.4";

pub fn cases() -> Vec<Case> {
    let cases =
        [case!(large_rules_pass_dig_and_a_caching_resolver), case!(another_server_serves_the_zone_and_cannot_forge_it)];
    let needs = ["dig", "unbound", "named-checkzone", "curl"].map(Need::Program);
    cases.into_iter().map(|case| case.in_lab(LAB).needs(&needs)).collect()
}

fn dig(node: Node, arguments: &str) -> String {
    node.ok(&format!("dig +tries=5 +timeout=10 {arguments}"))
}

/// With nothing to ask but what `rest` names. It runs until the lab ends.
fn start_unbound(node: Node, (address, port): (&str, u16), rest: &str) {
    let config = format!(
        "server:\n interface: {address}@{port}\n access-control: 10.77.0.0/16 allow\n username: ''\n chroot: ''\n directory: ''\n pidfile: '{port}.pid'
 use-syslog: no\n module-config: iterator\n do-ip6: no\n outgoing-interface: {}\n outgoing-port-avoid: 0-32767\n edns-buffer-size: 512\n{rest}",
        node.lab("addr")
    );
    std::fs::write(format!("{port}.conf"), config).unwrap();
    node.ok(&format!("sh -c 'unbound -d -c {port}.conf > {port}.log 2>&1 &'"));
    wait_until("unbound answers", || {
        shell::succeeds(&node.exec(&format!("dig +tries=1 +timeout=1 @{address} -p {port} localhost")))
    });
}

fn large_rules_pass_dig_and_a_caching_resolver() {
    let (_server, name) = (WebServer::start(SERVER, &[80]), format!("{0}.{0}.big.lab", "x".repeat(63)));
    let ports: Vec<_> = (1000..1026).chain([80]).map(|port| format!("packet.dst_port == {port}")).collect();
    std::fs::write("big.rule", format!("if ({}) sendto 10.77.0.6", ports.join(" or "))).unwrap();
    ISP.reload(|text| text.replace("ttl = 2", "ttl = 600"));
    let rule = SERVER.publish(&format!("big.rule --name {name} --lease 400"))["rule"].as_str().unwrap().to_uppercase();
    let has_rule = |answer: &str| answer.replace(' ', "").contains(&rule);
    let ttl_at = |node, server| {
        let answer = dig(node, &format!("{server} +noall +answer {name} TYPE65280"));
        assert!(has_rule(&answer), "{answer}");
        answer.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };

    assert!((70..=100).contains(&ttl_at(CLIENT, NAME_SERVER)));
    let cut = dig(CLIENT, &format!("{NAME_SERVER} +noedns +ignore {name} TYPE65280"));
    assert!(cut.contains("qr aa tc") && cut.contains("ANSWER: 0"), "{cut}");
    let retried = dig(CLIENT, &format!("{NAME_SERVER} +noedns {name} TYPE65280"));
    assert!(retried.contains("retrying in TCP") && has_rule(&retried), "{retried}");
    for (query, words) in [
        (format!("+short {}", name.to_uppercase()), "10.77.0.6"),
        ("@fd77::4 +short +tcp lab NS".into(), "ns.lab."),
        ("big.lab".into(), "status: NOERROR"),
        ("small.lab".into(), "status: NXDOMAIN"),
        ("example.net".into(), "status: REFUSED"),
        ("+edns=1 +noednsnegotiation lab".into(), "status: BADVERS"),
    ] {
        let answer = dig(CLIENT, &format!("{} {query}", if query.starts_with('@') { "" } else { NAME_SERVER }));
        assert!(answer.contains(words), "{query}\n{answer}");
    }

    // The cache runs on the edge, whose rule the client is given. It takes 512 bytes by UDP, and gives no more.
    start_unbound(EDGE, ("10.77.0.3", 53), " max-udp-size: 512\nstub-zone:\n name: lab\n stub-addr: 10.77.0.4\n");
    EDGE.ok("waybill rule certify config/rules/services.rule --let Host=10.77.0.3 --let Host6=fd77::3 -o cache.signed");
    let truncated = ISP.services()["dns_truncated"].as_u64().unwrap();
    let use_cache = |text: String| text.replace("servers = [\"10.77.0.4\"]", "servers = ['10.77.0.3']");
    for node in [CLIENT, FLOODER] {
        node.ok("waybill rule use cache.signed");
        node.reload(use_cache);
    }
    assert_eq!(web::get(CLIENT, &format!("http://{name}/")), "server");
    assert!(ISP.services()["dns_truncated"].as_u64().unwrap() > truncated);
    assert!(ttl_at(CLIENT, "@10.77.0.3") <= 100);
    // What needs no rule is passed on, and what is missing says why.
    assert_eq!([dig(CLIENT, "+short localhost"), dig(CLIENT, "+short lab NS")], ["127.0.0.1", "ns.lab."]);
    let missing = dig(CLIENT, "small.lab");
    assert!(missing.contains("NXDOMAIN") && missing.contains("knows no such name"), "{missing}");

    ISP.reload(|text| text[..text.find("[dns]").unwrap()].into());
    assert_eq!(web::get(FLOODER, &format!("http://{name}/")), "server");
}

fn another_server_serves_the_zone_and_cannot_forge_it() {
    let _servers = [SERVER, FLOODER].map(|node| WebServer::start(node, &[80]));
    SERVER.publish(&format!("{BEHIND_IDS} --name web.lab"));
    SERVER.publish(&format!("{OPEN} --name bank.lab"));
    SERVER.publish(&format!("{OPEN} --name shop.lab"));
    FLOODER.publish("config/rules/mobility.rule --let Here=10.77.0.2 --name evil.lab");
    let (zone, own) = (ISP.ok("waybill rule zone lab") + "\n", FLOODER.ok("waybill rule zone lab"));
    assert!(
        zone.starts_with("; Replace this by 20") && own.contains("evil.lab. ") && !own.contains("web.lab"),
        "{zone}\n{own}"
    );

    // One name gets another owner's genuine records, and one a rule that has been changed.
    let (bank, shop) = (hex::encode("bank.lab"), hex::encode("shop.lab"));
    let swapped = zone.replace("bank.lab.", "gone.lab.").replace("evil.lab.", "bank.lab.").replace(&shop, &bank);
    std::fs::write("lab.zone", swapped).unwrap();
    shell::ok("named-checkzone lab lab.zone");
    start_unbound(CLIENT, ("127.0.0.1", 5353), "auth-zone:\n name: lab\n zonefile: lab.zone\n");
    CLIENT.reload(|text| text.replace("servers = [\"10.77.0.4\"]", "servers = ['127.0.0.1:5353']"));

    assert_eq!(web::get(CLIENT, "http://web.lab/"), "server");
    for (name, cause) in [("bank.lab", "signed for the name evil.lab"), ("shop.lab", "is wrong")] {
        shell::refused(&CLIENT.exec(&format!("waybill rule resolve {name}")), 1, &[name, cause]);
        let answer = dig(CLIENT, name);
        assert!(answer.contains("SERVFAIL") && answer.contains(cause), "{answer}");
    }
    let failed = &CLIENT.services()["failed"];
    assert!(failed["wrong_name"].is_u64() && failed["bad_signature"].is_u64(), "{failed}");
}
