//! The site's own tools: nftables, Suricata, tcpdump and a program that is told the path.

use std::io::Write;

use super::network::*;
use crate::case;
use crate::harness::{Case, Need};
use crate::shell::{self, wait_until};

const KERNEL: &str = "[[site.function]]\nname = 'kernel'\nkind = 'kernel'\n";

pub fn cases() -> Vec<Case> {
    vec![
        case!(nftables_judges_opened_packets_and_none_leaks).needs(&[Need::Program("tcpdump")]),
        case!(suricata_blocks_an_attack_on_a_sealed_path).needs(&["suricata", "iptables"].map(Need::Program)),
        case!(a_chain_tells_a_program_the_path_and_mirrors_what_passes).needs(&[Need::Program("tcpdump")]),
    ]
}

fn nftables_judges_opened_packets_and_none_leaks() {
    // With addresses and a path of its own, the site also has a guard over the packets that it inspects.
    let own_path = format!("{ONE_PATH}[[path]]\nsites = ['fw1', 'office']\n");
    start(&format!("addresses = ['10.2.0.1']\n{KERNEL}"), &own_path);
    let rules = "table inet site {
        chain forward { type filter hook forward priority 0; policy drop;
            ip saddr 192.0.0.8 accept
            ct state established accept
            iifname inspect0 ip saddr 10.1.0.1 tcp dport { 80, 8080 } accept
            ip6 saddr fd00:1::1 tcp dport 80 accept
            tcp dport 81 reject with tcp reset
            reject; }
        chain nat { type nat hook postrouting priority 100; tcp dport 8080 snat ip to 10.9.9.9; }
    }";
    std::fs::write("site.nft", rules).unwrap();
    FW1.ok("nft -f site.nft; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding; echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
    FW1.await_status("kernel kernel running");
    INTERNET.spawn("leaks", "tcpdump -lni to-fw1 ip and not udp port 7001");
    FW1.spawn("opened", "tcpdump -lni inspect0 -c 5 tcp");
    ["leaks", "opened"].iter().for_each(|name| await_log(name, "listening"));
    for address in AT_OFFICE {
        let [client, server] = connect(address, 80);
        carry(&server, &client, &bulk());
    }
    await_log("opened", "> 10.4.0.1.80: Flags [S]");
    for port in [81, 82, 8080] {
        BRANCH
            .spawn("refused", &format!("python3 -c \"import socket; socket.create_connection(('10.4.0.1', {port}))\""));
    }
    OFFICE.spawn("refused", "ping -c 90 10.1.0.1");
    for words in
        ["the kernel did not forward it branch", "it came back changed branch", "the kernel did not forward it office"]
    {
        FW1.await_status(words);
    }

    // Another program removes its routing, and plaintext would take the default route.
    let [client, server] = connect(AT_OFFICE[0], 80);
    FW1.ok("nft delete table inet site; ip rule del priority 1");
    carry(&client, &server, b"after the repair");
    FW1.ok("ping -c 1 -W 90 192.0.2.1");
    await_log("leaks", "echo reply");
    assert!(!std::fs::read_to_string("leaks.log").unwrap().contains(" 10."), "{}", shell::ok("cat leaks.log"));
}

/// It takes Suricata's options from the guide.
fn suricata_blocks_an_attack_on_a_sealed_path() {
    start(KERNEL, ONE_PATH);
    let guide = include_str!("../../../docs/guide/inspection.md").lines().filter_map(|line| line.strip_prefix("sudo "));
    let [queue, suricata] =
        ["iptables ", "suricata "].map(|name| guide.clone().find(|line| line.starts_with(name)).unwrap());
    FW1.ok(queue);
    wait_until("trace fails", || {
        shell::run(&BRANCH.exec("waybill trace office")).stdout.contains("function that is down")
    });
    FW1.await_status("start the program on its NFQUEUE");

    std::fs::write(
        "local.rules",
        r#"drop http any any -> any any (msg:"passwd"; http.uri; content:"/etc/passwd"; sid:1;)"#,
    )
    .unwrap();
    FW1.spawn("ips", &format!("{suricata} -l . -S local.rules"));
    wait_until("trace passes", || shell::succeeds(&BRANCH.exec("waybill trace office")));
    let ([client, server], [mut attacker, victim]) = (connect(AT_OFFICE[0], 80), connect(AT_OFFICE[0], 81));
    attacker.write_all(b"GET /etc/passwd HTTP/1.1\r\nHost: office\r\n\r\n").unwrap();
    await_log("fast", "[Drop] [**] [1:1:0] passwd");
    FW1.await_status("kernel the kernel did not forward it branch");
    carry(&client, &server, b"GET /index.html HTTP/1.1\r\nHost: office\r\n\r\n");
    carry(&server, &client, &[&b"HTTP/1.1 200 OK\r\nContent-Length: 300000\r\n\r\n"[..], &bulk()].concat());
    victim.set_nonblocking(true).unwrap();
    assert!(victim.peek(&mut [0]).is_err());
}

fn a_chain_tells_a_program_the_path_and_mirrors_what_passes() {
    let program = "import socket
router = socket.socket(fileno=0)
while request := router.recv(70000):
    end, at, fields = 4 + int.from_bytes(request[2:4], 'big'), 4, {}
    while at < end:
        length = int.from_bytes(request[at + 1:at + 3], 'big')
        fields[request[at]], at = request[at + 3:at + 3 + length], at + 3 + length
    rule = b'%s %d %d %d %s' % (fields[5], len(fields[1]) // 36, fields[2][0], fields[3][3], fields[4].hex()[:8].encode())
    router.send(b'\\2' + rule if b'secret' in request[end:] else b'\\1')
";
    std::fs::write("program.py", program).unwrap();
    let external = "{ name = 'words', kind = 'external', version = 2, command = ['python3', 'program.py'] }";
    start(&format!("allow = ['tcp/80']\nfunction = [{external}, {{ name = 'zeek', kind = 'mirror' }}]"), ONE_PATH);
    FW1.await_status("zeek mirror running");
    FW1.spawn("mirror", "tcpdump -lAni mirror0");
    await_log("mirror", "listening");
    let [mut client, mut server] = connect(AT_OFFICE[0], 80);
    carry(&server, &client, b"public");
    await_log("mirror", "public");
    client.write_all(b"secret").unwrap();
    assert_eq!(std::io::Read::read(&mut client, &mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    assert!(std::io::Read::read(&mut server, &mut [0; 9]).is_err());
    FW1.await_status(&format!("words branch 3 1 3 {:.8} branch", BRANCH.status()["realm_id"].as_str().unwrap()));
    await_log("mirror", "Flags [R.]");
    assert!(!std::fs::read_to_string("mirror.log").unwrap().contains("secret"));
}
