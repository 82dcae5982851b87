//! An RBF router beside its kernel: routes, neighbours, ICMP and queues.

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2, R3};
use crate::shell::{self, wait_until};
use crate::traffic;
use crate::web::{self, WebServer, assert_stopped};

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(routes_and_neighbours_follow_the_kernel).in_lab("line:3 --rbf ip"),
        case!(tcp_finds_the_mtu_of_a_narrow_link).in_lab("line:3 --rbf ip"),
        case!(a_rule_sees_a_queue_build_up).in_lab("line:3 --rbf ip --backend packet").needs(&[Need::Program("tc")]),
    ];
    for backend in ["xdp", "packet"] {
        let lab = |topology, underlay| format!("{topology} --rbf {underlay} --backend {backend}");
        cases.push(case!(the_kernel_gets_only_what_a_port_leaves_it).variant(backend).in_lab(&lab("line:3", "ip")));
        for underlay in ["ip", "icing"] {
            let case = case!(both_families_cross_a_ring).variant(underlay).variant(backend);
            cases.push(case.in_lab(&lab("ring:4 --workers 2", underlay)));
        }
    }
    cases.into_iter().map(|case| case.needs(&[Need::Program("curl"), Need::Program("ip")])).collect()
}

fn both_families_cross_a_ring() {
    for address in R3.addresses() {
        R1.ping(address);
        R1.ok(&format!("ping -c 1 -W 60 -s 5000 {address}"));
    }
    traffic::curl(R1, R3);
    assert!(R3.status()["elements"]["strip"]["packets"].as_u64() > Some(10));
}

fn routes_and_neighbours_follow_the_kernel() {
    for address in R3.addresses() {
        assert!(R1.ping_error(&format!("-t 1 {address}")).contains("exceeded"));
    }
    let (target, ping) = (R3.addresses()[0], R1.exec("ping -n -c 1 -W 1 10.77.0.3"));
    R2.ok("ip route replace unreachable 10.77.0.3");
    wait_until("r2 has lost its route", || {
        shell::run(&ping).stdout.contains("From 10.77.0.2 icmp_seq=1 Destination Net")
    });
    R2.ok("ip route replace 10.77.0.3 via 10.78.0.6");
    R1.await_reach(target);
    shell::ok("ip -n r3 link set to-r2 address 02:00:00:00:00:99; ip -n r2 neighbour flush dev to-r3");
    R1.await_reach(target);
    shell::ok("ip -n r3 link set to-r2 arp off; ip -n r2 neighbour flush dev to-r3");
    wait_until("r2 has lost its neighbour", || !shell::succeeds(&ping));
    assert!(R1.ping_error("10.77.0.3").contains("Destination Host Unreachable") && R2.dropped("no_neighbor") > 0);
}

fn tcp_finds_the_mtu_of_a_narrow_link() {
    R2.reconfigure(|text| text.replace("interface = \"to-r1\"", "interface = \"to-r1\"\nmtu = 1400"));
    traffic::curl(R1, R3);
    assert!(R2.dropped("too_big") >= 2);
}

fn the_kernel_gets_only_what_a_port_leaves_it() {
    let server = WebServer::start(R2, &[80]);
    R2.ok("sh -c 'echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding'");
    for address in R3.addresses() {
        assert!(!R1.ok(&format!("ping -c 3 -i 0.05 -w 60 {address}")).contains("DUP"));
    }
    let counters = R2.ok("cat /proc/net/snmp6");
    assert!(counters.lines().any(|line| line.split_whitespace().eq(["Ip6OutForwDatagrams", "0"])), "{counters}");
    assert_eq!(web::get(R1, "http://10.77.0.2/ruled"), "r2");
    assert_stopped(R1, "--interface 10.78.0.1 http://10.78.0.2/", R2, "no_rule");
    shell::ok("ip -n r1 route add fe80::/64 dev to-r2; ip -n r2 route add fe80::/64 dev to-r1");
    assert_stopped(R1, "http://[fe80::2%25to-r2]/", R2, "no_rule");
    R1.ok("ping -c 1 -W 60 fe80::2%to-r2");
    for (node, address) in [(R1, "10.78.0.1"), (R2, "10.78.0.2")] {
        node.reload(|text| {
            text.replace("require_rule = true", &format!("require_rule = true\nplain_to = [\"{address}\"]"))
        });
    }
    assert_eq!(web::get(R1, "http://10.78.0.2/plain"), "r2");
    assert_eq!(server.paths(), ["/ruled", "/plain"]);
}

fn a_rule_sees_a_queue_build_up() {
    let (target, sender) = (R3.addresses()[0], R1.udp_socket(R1.addresses()[0]));
    std::fs::write("shed.rule", "if (router.address == 10.77.0.2 and router.congested > 50) drop\nsendto 10.77.0.3")
        .unwrap();
    R3.sign("shed.rule -o shed.signed");
    R1.ok("waybill rule use shed.signed");
    R1.ping(target);
    R2.ok("tc qdisc add dev to-r3 root tbf rate 8kbit burst 2000 limit 100000000");
    wait_until("the rule sheds load", || {
        (0..200).for_each(|_| _ = sender.send_to(&[0; 1000], (target, 9)));
        R2.dropped("rule_drop") > 0
    });
    R2.ok("tc qdisc del dev to-r3 root");
    R1.await_reach(target);
}
