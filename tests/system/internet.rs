//! UDP links over an Internet that is narrow, changes, and lacks things.
//!
//! ```text
//! branch (r1) ── internet ── office (r2) ── lan
//! ```

use std::io::{IoSlice, IoSliceMut};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, sockopt};
use waybill_crypto::realm::RealmSecret;
use waybill_icing::discovery::{HelloProtocol, Source};
use waybill_linux::clock;

use crate::case;
use crate::guard::network::*;
use crate::harness::{Case, Need};
use crate::node::Node;
use crate::shell::{self, PATIENCE, wait_until};
use crate::traffic::{curl, curl_at, without_loss};

pub fn cases() -> Vec<Case> {
    let lab = "line:2 --backend packet";
    let cases = [
        case!(the_mtu_follows_the_underlay_without_icmp_and_tcp_fits_it).in_lab(lab),
        case!(a_neighbour_is_followed_though_peer_is_set).in_lab(lab),
        case!(a_name_is_looked_up_until_one_of_its_addresses_answers).in_lab(lab),
        case!(what_is_not_there_yet_stops_nothing_else).in_lab(lab),
        case!(the_default_route_can_go_through_an_exit_site).in_lab(lab),
        case!(congestion_marks_cross_the_link).in_lab(lab),
        case!(one_path_takes_several_workers_and_keeps_each_flow_in_order)
            .in_lab("line:2 --backend packet --workers 3"),
        case!(a_hub_holds_a_thousand_neighbours_on_one_udp_port).in_lab(lab),
    ];
    cases.map(|case| case.needs(&["ip", "nft", "curl"].map(Need::Program)).needs(&[Need::Root, Need::OpenTun])).into()
}

const AT_THE_OFFICE: &str = "listen = '[::]:7000'";
const TO_THE_OFFICE: &str = "peer = '203.0.113.10:7000'";

fn with_udp_port(text: String, keys: &str) -> String {
    let is_replaced = |line: &&str| line.starts_with("interface = \"to-") || line.starts_with("backend =");
    let lines: Vec<_> = text.lines().filter(|line| !is_replaced(line)).collect();
    lines.join("\n").replacen("[[port]]", &format!("[[port]]\n{keys}"), 1)
}

/// Replaces the lab's link with a UDP one.
fn join(at_branch: &str, at_office: &str) {
    add_internet();
    on(INTERNET, "ip route del 10.0.0.0/8; ip route del fd00::/8");
    forward(INTERNET);
    OFFICE.reload(|text| with_udp_port(text, at_office));
    BRANCH.reload(|text| with_udp_port(text, at_branch));
}

fn await_link() {
    BRANCH.await_reach(ip(OFFICE_GATEWAY[0]));
}

fn nft(node: Node, hook: &str, rule: &str) {
    std::fs::write(
        "rules",
        format!("table inet test {{ chain {hook} {{ type filter hook {hook} priority -450; {rule}; }}; }}\n"),
    )
    .unwrap();
    on(node, "nft -f rules");
}

fn the_mtu_follows_the_underlay_without_icmp_and_tcp_fits_it() {
    join(TO_THE_OFFICE, AT_THE_OFFICE);
    add_lan();
    nft(OFFICE, "output", "oifname lan icmp type destination-unreachable drop");
    nft(INTERNET, "output", "icmp type destination-unreachable drop");
    for (link, mtu) in [(1300, 1272), (1400, 1372)] {
        for route in ["192.0.2.0/24 dev branch", "203.0.113.0/24 dev office"] {
            on(INTERNET, &format!("ip route replace {route} mtu lock {link}"));
        }
        wait_until("both have found it", || BRANCH.port("to-r2")["mtu"] == mtu && OFFICE.port("to-r1")["mtu"] == mtu);
        assert!(BRANCH.ok("ip route show 10.77.0.2").contains(&format!("mtu {}", mtu - 96)));
        curl(BRANCH, OFFICE);
    }
    BRANCH.await_log("its MTU is 1272, as probes have found");
    assert!(BRANCH.ok("waybill status").contains("its MTU is 1372, as probes have found"));

    // The branch's host announces segments that do not fit, and the LAN's gets no ICMP.
    on(BRANCH, "ip route change 10.3.0.0/16 dev waybill0 advmss 1460");
    let listener = LAN.inside(|| TcpListener::bind((ip(LAN_HOST[0]), 0))).unwrap();
    let _client = BRANCH.inside(|| TcpStream::connect_timeout(&listener.local_addr().unwrap(), PATIENCE)).unwrap();
    let with_timestamps = socket::getsockopt(&listener.accept().unwrap().0, sockopt::TcpMaxSeg).unwrap();
    assert_eq!(with_timestamps, 1372 - 96 - 40 - 12);
    curl_at(BRANCH, LAN, LAN_HOST.map(ip));
}

fn a_neighbour_is_followed_though_peer_is_set() {
    join("listen = '[::]:7000'\npeer = '203.0.113.77:7000'", "listen = '[::]:7000'\npeer = '192.0.2.10:7000'");
    // The office's kernel prefers its first address.
    on(OFFICE, "ip address add 203.0.113.77/24 dev eth0");
    await_link();
    curl(OFFICE, BRANCH);
    for (old, new) in [(10, 20), (20, 10)] {
        on(BRANCH, &format!("ip address del 192.0.2.{old}/24 dev eth0; ip address add 192.0.2.{new}/24 dev eth0"));
        on(BRANCH, "ip route add default via 192.0.2.1");
        OFFICE.await_log(&format!("the neighbour is at 192.0.2.{new}:7000, and no longer at 192.0.2.{old}:7000"));
        await_link();
    }
}

fn a_name_is_looked_up_until_one_of_its_addresses_answers() {
    // The lab has mounts of its own.
    shell::ok(
        "touch hosts; echo 'hosts: files' > nsswitch; mount --bind hosts /etc/hosts; mount --bind nsswitch /etc/nsswitch.conf",
    );
    join("peer = 'office.test:7000'", AT_THE_OFFICE);
    BRANCH.await_log("cannot find office.test:7000");
    assert_eq!(BRANCH.port("to-r2")["up"], false);
    BRANCH.lab("restart");
    std::fs::write("hosts", "203.0.113.66 office.test\n2001:db8:2::10 office.test\n2001:db8:2::66 office.test\n")
        .unwrap();
    await_link();
    assert_eq!(BRANCH.port("to-r2")["peer"], "[2001:db8:2::10]:7000");
    on(OFFICE, "ip address del 2001:db8:2::10/64 dev eth0");
    std::fs::write("hosts", "203.0.113.10 office.test\n").unwrap();
    wait_until("it has moved", || BRANCH.port("to-r2")["peer"] == "203.0.113.10:7000");
    await_link();
}

fn what_is_not_there_yet_stops_nothing_else() {
    join(TO_THE_OFFICE, AT_THE_OFFICE);
    on(BRANCH, "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6");
    let neighbor = shell::ok("waybill keygen other 2> /dev/null");
    let late = [
        ("card", "interface = 'late0'"),
        ("address", "listen = '198.51.100.1:7000'"),
        ("zone", "listen = '[fe80::1%late0]:7002'"),
    ];
    let ports = late.map(|(name, key)| format!("\n[[port]]\nname = '{name}'\n{key}\nneighbor = '{neighbor}'\n"));
    BRANCH.reconfigure(|text| text + &ports.concat());
    await_link();
    ["there is no interface late0", "198.51.100.1:7000: cannot listen", "IPv6 is off"]
        .into_iter()
        .for_each(|it| BRANCH.await_log(it));
    assert!(late.iter().all(|(name, _)| BRANCH.port(name)["up"] == false));
    on(BRANCH, "echo 0 > /proc/sys/net/ipv6/conf/all/disable_ipv6; ip link add late0 up type veth peer name late1");
    on(
        BRANCH,
        "ip link set late1 up; ip address add 198.51.100.1 dev late0; ip address add fe80::1/64 dev late0 nodad",
    );
    wait_until("all are up", || late.iter().all(|(name, _)| BRANCH.port(name)["up"] == true));
    BRANCH.await_reach(ip(OFFICE_GATEWAY[1]));
}

fn the_default_route_can_go_through_an_exit_site() {
    join(TO_THE_OFFICE, AT_THE_OFFICE);
    on(INTERNET, "ip address add 198.51.100.7 dev lo");
    on(BRANCH, "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
    forward(OFFICE);
    on(
        OFFICE,
        "nft \"add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out ip saddr 10.77.0.1 masquerade\"",
    );
    OFFICE.reload(|text| text.replace("[gateway]", "[gateway]\nserves = ['0.0.0.0/0']"));
    BRANCH.reconfigure(|text| text.replace("to = [\"10.77.0.2\"", "to = ['0.0.0.0/0', \"10.77.0.2\""));
    let (server, client) = (INTERNET.udp_socket(ip("198.51.100.7")), BRANCH.udp_socket(ip("0.0.0.0")));
    // The second time, the branch has another router, as a laptop may.
    for router in ["192.0.2.1", "192.0.2.2"] {
        on(INTERNET, &format!("ip address add {router}/32 dev lo"));
        on(BRANCH, &format!("ip route replace default via {router}"));
        wait_until("its datagrams follow", || {
            BRANCH.ok("ip route show table all").matches(&format!("via {router} ")).count() == 2
        });
        BRANCH.await_reach(ip("198.51.100.7"));
        client.send_to(b"?", server.local_addr().unwrap()).unwrap();
        assert_eq!(server.recv_from(&mut [0]).unwrap().1.ip(), ip(OFFICE_PUBLIC[0]));
    }
    assert!(BRANCH.count("forwarded") < 1000 && BRANCH.dropped("slow_path_full") == 0, "its datagrams went round");
    BRANCH.await_log("0.0.0.0/0 goes by Waybill, and ::/0 goes round it");

    on(INTERNET, &format!("ip route add 10.77.0.1 via {}; ip address add 198.51.100.8 dev lo", OFFICE_PUBLIC[0]));
    let branch = Listener::at(BRANCH);
    branch.assert_stopped(INTERNET, "198.51.100.7", "10.77.0.1", OFFICE, "inbound");
    on(
        OFFICE,
        "nft \"add chain ip nat in { type nat hook prerouting priority -100; }; add rule ip nat in ip saddr 198.51.100.8 dnat to 10.77.0.1\"",
    );
    branch.assert_reached(INTERNET, "198.51.100.8", OFFICE_PUBLIC[0]);

    BRANCH.reload(|text| text + "\n[guard]\nexcept = ['198.51.100.8/32']\n");
    let excepted = INTERNET.udp_socket(ip("198.51.100.8"));
    let assert_goes_direct = || {
        client.send_to(b"?", excepted.local_addr().unwrap()).unwrap();
        assert_eq!(excepted.recv_from(&mut [0]).unwrap().1.ip(), ip("192.0.2.10"));
        branch.assert_reached(INTERNET, "198.51.100.8", "192.0.2.10");
    };
    assert_goes_direct();
    kill(BRANCH);
    assert_goes_direct();
    ["198.51.100.7", OFFICE_PUBLIC[0]].into_iter().for_each(|address| assert_unreachable(BRANCH, address));
    BRANCH.ok("waybill guard down");
    assert_eq!(BRANCH.ok("ip route show 198.51.100.8"), "");
}

fn congestion_marks_cross_the_link() {
    const ECT0: u8 = 2;
    const CE: u8 = 3;
    join(TO_THE_OFFICE, AT_THE_OFFICE);
    await_link();
    let (sender, receiver) = (BRANCH.udp_socket(ip(BRANCH_GATEWAY[0])), OFFICE.udp_socket(ip(OFFICE_GATEWAY[0])));
    socket::setsockopt(&receiver, sockopt::IpRecvTos, &true).unwrap();
    let SocketAddr::V4(to) = receiver.local_addr().unwrap() else { unreachable!() };
    let send = |ecn: u8| {
        let (bytes, class) = ([IoSlice::new(&[0; 333])], [ControlMessage::Ipv4Tos(&ecn)]);
        socket::sendmsg(sender.as_raw_fd(), &bytes, &class, MsgFlags::empty(), Some(&SockaddrIn::from(to))).unwrap();
    };
    let receive = || {
        let (mut bytes, mut control) = ([0; 333], vec![0; 64]);
        let mut slices = [IoSliceMut::new(&mut bytes)];
        let message = socket::recvmsg::<()>(receiver.as_raw_fd(), &mut slices, Some(&mut control), MsgFlags::empty());
        let Some(ControlMessageOwned::Ipv4Tos(class)) = message.unwrap().cmsgs().unwrap().next() else { panic!() };
        class
    };
    nft(INTERNET, "forward", "ip ecn ect0 ip ecn set ce");
    for (sent, expected) in [(0, 0), (1, 1), (CE, CE)] {
        send(sent);
        assert_eq!(receive(), expected);
    }
    wait_until("the link carries ECN", || (send(ECT0), receive()).1 == CE);
    // A mark on a packet whose transport would not see it.
    nft(INTERNET, "prerouting", "ip length 485 ip ecn set ce");
    // Now and then a packet has the full form, which is longer, and gets no mark.
    wait_until("one is dropped", || (send(0), OFFICE.dropped("congestion")).1 > 0);
}

fn one_path_takes_several_workers_and_keeps_each_flow_in_order() {
    join(TO_THE_OFFICE, AT_THE_OFFICE);
    await_link();
    let (keys_before, receiver) = (BRANCH.count("handshakes"), OFFICE.udp_socket(ip(OFFICE_GATEWAY[0])));
    let senders: Vec<_> = (0..60).map(|_| BRANCH.udp_socket(ip(BRANCH_GATEWAY[0]))).collect();
    for (round, sender) in senders.iter().cycle().take(180).enumerate() {
        let datagrams: Vec<_> = (0..40).map(|number| vec![number; 100 + round]).collect();
        datagrams.iter().for_each(|it| _ = sender.send_to(it, receiver.local_addr().unwrap()).unwrap());
        let mut buffer = [0; 1000];
        assert!(datagrams.iter().all(|sent| receiver.recv(&mut buffer).is_ok_and(|len| buffer[..len] == *sent)));
    }
    // Each worker makes a key for its own share of the path.
    assert!(BRANCH.count("handshakes") >= keys_before + 2);
    curl(BRANCH, OFFICE);
}

fn a_hub_holds_a_thousand_neighbours_on_one_udp_port() {
    join(TO_THE_OFFICE, AT_THE_OFFICE);
    await_link();
    setrlimit(Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
    let (hub, secrets) = (OFFICE.keys().secret.id(), Vec::from_iter((0..1000).map(|_| RealmSecret::generate())));
    // A long interval, since this one thread answers for all.
    let port = |(number, secret): (usize, &RealmSecret)| {
        format!("\n[[port]]\nname = 's{number}'\n{AT_THE_OFFICE}\nneighbor = '{}'\nsilence_ms = 600000\n", secret.id())
    };
    without_loss([BRANCH, OFFICE], || {
        OFFICE.reload(|text| text + &secrets.iter().enumerate().map(port).collect::<String>())
    });
    let sockets: Vec<_> = INTERNET.inside(|| secrets.iter().map(|_| UdpSocket::bind("0.0.0.0:0").unwrap()).collect());
    for (secret, socket) in secrets.iter().zip(&sockets) {
        let mut spoke = HelloProtocol::new(vec![secret.link_keys(hub).unwrap()], PATIENCE, 7);
        let (hello, mut answer) = (spoke.poll(clock::now()).unwrap(), [0; 2000]);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.send_to(&hello, "203.0.113.10:7000").unwrap();
        let len = socket.recv(&mut answer).unwrap();
        let proof = spoke.receive(&answer[..len], Source::Current, clock::now()).unwrap().answer;
        socket.send_to(&proof.unwrap(), "203.0.113.10:7000").unwrap();
    }
    wait_until("the hub knows where each is", || {
        let status = OFFICE.status();
        let expected = sockets.iter().map(|socket| format!("203.0.113.1:{}", socket.local_addr().unwrap().port()));
        status["ports"].as_array().unwrap()[2..].iter().zip(expected).filter(|(port, it)| port["peer"] == **it).count()
            == 1000
    });
    curl(BRANCH, OFFICE);
    assert_eq!(OFFICE.ok("grep -c :1B58 /proc/net/udp6"), "2", "one socket for peers, and one for strangers");
}
