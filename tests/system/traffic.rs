//! Unmodified programs, talking across labs.

use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use waybill_crypto::Kernels;

use crate::case;
use crate::harness::{Case, Need, User};
use crate::node::{Node, R1, R2, R3};
use crate::shell::{self, wait_until};
use crate::web::CURL;

const PROGRAMS: &[Need] = &[Need::Program("curl"), Need::Program("iperf3")];

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(line_of_seven_works_as_root_on_af_xdp)
            .in_lab("line:7 --backend xdp")
            .needs(&[Need::Root])
            .needs(PROGRAMS),
        case!(line_of_seven_works_as_a_user_on_af_packet)
            .in_lab_as(User::Nobody { tun_mode: 0o666 }, "line:7")
            .needs(PROGRAMS),
        case!(line_of_seven_works_as_a_user_without_tun)
            .in_lab_as(User::Nobody { tun_mode: 0o600 }, "line:7")
            .needs(PROGRAMS),
        case!(consent_is_renewed_without_losing_a_packet).in_lab("line:3"),
        case!(each_route_has_the_mtu_of_its_path).in_lab("line:3"),
        case!(routes_follow_the_mtu_of_their_first_link).in_lab("line:2").needs(&[Need::Program("ip")]),
        case!(udp_segmentation_offload_is_cut_into_datagrams).in_lab("line:3"),
        case!(the_example_lab_crosses_its_isp_twice).in_lab("config/firewall-lab.toml"),
        case!(the_example_sites_reach_each_other).in_lab("line:3"),
        case!(the_longest_line_carries_tcp).in_lab("line:27").needs(&[Need::Program("curl")]),
    ];
    for backend in ["xdp", "packet"] {
        let ring = format!("ring:5 --workers 3 --backend {backend}");
        cases.push(case!(flows_keep_their_order_from_the_first_packet).variant(backend).in_lab(&ring));
        let case = case!(flows_keep_their_order_from_the_first_packet).variant("rbf").variant(backend);
        cases.push(case.in_lab(&format!("{ring} --rbf ip")));
        cases.push(case!(tcp_crosses_a_ring_with_several_workers).variant(backend).in_lab(&ring).needs(PROGRAMS));
    }
    cases
}

/// Serves two megabytes over HTTP, in both families, and compares what curl saves.
pub fn curl(client: Node, server: Node) {
    curl_at(client, server, server.addresses());
}

pub fn curl_at(client: Node, server: Node, addresses: [IpAddr; 2]) {
    let mut body = vec![0; 2_000_000];
    fastrand::Rng::with_seed(1).fill(&mut body);
    for address in addresses {
        let listener = server.inside(|| TcpListener::bind((address, 0))).unwrap();
        let (url, body_to_serve) = (format!("http://{}/", listener.local_addr().unwrap()), body.clone());
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).for_each(drop);
            write!(stream, "HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n", body_to_serve.len()).unwrap();
            stream.write_all(&body_to_serve).unwrap();
        });
        client.ok(&format!("{CURL} -o saved {url}"));
        assert!(std::fs::read("saved").unwrap() == body, "curl saved other bytes from {url}");
    }
}

fn iperf3(client: Node, server: Node) {
    for (address, (port, direction)) in server.addresses().into_iter().zip([(5201, ""), (5202, "--reverse")]) {
        let mut daemon = shell::command(&server.exec(&format!("iperf3 --server --one-off --forceflush --port {port}")));
        let mut daemon = daemon.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(daemon.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("listening")));
        let report = shell::json(
            &client.exec(&format!("iperf3 --json --bytes 30M --port {port} {direction} --client {address}")),
        );
        assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() > 10_000_000, "{report}");
        daemon.wait().unwrap();
    }
}

fn line_of_seven_works(backend: &str, why: &str, gateway: &str) {
    let nodes = ["r1", "r2", "r3", "r4", "r5", "r6", "r7"].map(Node);
    let far = nodes[6];
    far.addresses().into_iter().for_each(|address| R1.ping(address));
    curl(R1, far);
    iperf3(R1, far);
    for node in nodes {
        node.assert_clean_books();
        let status = node.status();
        // Sixty megabytes of iperf3 alone make that many packets, and no route goes round a router.
        assert!(status["received"].as_u64().unwrap() > 15_000, "{status}");
        let kernels = format!(
            "hash {}, aes {}",
            status["kernels"]["hash"].as_str().unwrap(),
            status["kernels"]["aes"].as_str().unwrap()
        );
        assert_eq!(kernels, Kernels::fastest().to_string());
        assert_eq!(
            (&status["ports"][0]["backend"], &status["ports"][1]["backend"]),
            (&gateway.into(), &backend.into())
        );
        assert!(node.lab("log").contains(why), "{}", node.lab("log"));
    }
}

fn line_of_seven_works_as_root_on_af_xdp() {
    line_of_seven_works("xdp", "AF_XDP (native XDP, copy mode, 1 queue), as configured", "tun");
}

fn line_of_seven_works_as_a_user_on_af_packet() {
    line_of_seven_works("packet", "AF_PACKET, and not AF_XDP, since it gains nothing on a veth", "tun");
}

fn line_of_seven_works_as_a_user_without_tun() {
    line_of_seven_works("packet", "veth, since /dev/net/tun cannot be opened", "veth");
}

fn tcp_crosses_a_ring_with_several_workers() {
    curl(R1, R3);
    iperf3(R2, Node("r5"));
    [R1, R2, R3, Node("r4"), Node("r5")].into_iter().for_each(Node::assert_clean_books);
    // Traffic takes the short way round, and only probes the long.
    let [short, long] = [R1, Node("r4")].map(|node| node.status()["vnodes"][0]["bytes"].as_u64().unwrap());
    assert!(long * 20 < short, "{short} {long}");
}

/// Sends a burst of numbered datagrams, which all must arrive in order.
pub fn burst(from: &std::net::UdpSocket, to: &std::net::UdpSocket, numbers: std::ops::Range<u32>) {
    for number in numbers.clone() {
        from.send_to(&number.to_be_bytes().repeat(10), to.local_addr().unwrap()).unwrap();
    }
    for number in numbers {
        let mut datagram = [0; 64];
        let len = to.recv(&mut datagram).unwrap();
        assert_eq!(datagram[..len], number.to_be_bytes().repeat(10));
    }
}

fn flows_keep_their_order_from_the_first_packet() {
    for (from, to) in [(R1, R3), (R2, Node("r5")), (Node("r4"), R1), (R3, R1)] {
        let (from, to) = (from.udp_socket(from.addresses()[0]), to.udp_socket(to.addresses()[0]));
        // As many at once as a default socket buffer holds.
        (0..20).for_each(|round| burst(&from, &to, round * 100..(round + 1) * 100));
    }
}

fn consent_is_renewed_without_losing_a_packet() {
    R1.reconfigure(|text| text.replace("[gateway]", "[gateway]\nconsent_seconds = 6"));
    let (from, to) = (R1.udp_socket(R1.addresses()[0]), R3.udp_socket(R3.addresses()[0]));
    // Each renewal is a new path. By the fourth, the first consent has expired.
    wait_until("the consent has been renewed three times", || {
        (0..200).for_each(|number| burst(&from, &to, number..number + 1));
        R2.count("cached_paths") >= 4
    });
    assert_eq!([R1, R2, R3].map(|node| node.status()["dropped"].to_string()), ["{}"; 3]);
}

fn each_route_has_the_mtu_of_its_path() {
    for (node, mtu) in [(R2, 1500 - 64 - 32), (R3, 1500 - 80 - 32)] {
        for (address, headers) in node.addresses().into_iter().zip([28, 48]) {
            R1.ok(&format!("ping -c 1 -W 60 -M do -s {} {address}", mtu - headers));
            shell::refused(
                &R1.exec(&format!("ping -c 1 -W 1 -M do -s {} {address}", mtu - headers + 1)),
                1,
                &["too long"],
            );
            R1.ok(&format!("ping -c 1 -W 60 -s 5000 {address}"));
        }
    }
}

fn routes_follow_the_mtu_of_their_first_link() {
    shell::ok("ip -n r1 link set to-r2 mtu 1400; ip -n r2 link set to-r1 mtu 1400");
    for (node, family) in [(R1, "-4"), (R1, "-6"), (R2, "-4"), (R2, "-6")] {
        wait_until("the route has shrunk", || node.ok(&format!("ip {family} route")).contains("mtu 1304"));
    }
    R2.addresses().into_iter().for_each(|address| drop(R1.ok(&format!("ping -c 1 -W 60 -s 1400 {address}"))));
}

fn udp_segmentation_offload_is_cut_into_datagrams() {
    let payload: Vec<u8> = (0..10_500u32).map(|at| (at % 251) as u8).collect();
    for (near, far) in R1.addresses().into_iter().zip(R3.addresses()) {
        let (from, to) = (R1.udp_socket(near), R3.udp_socket(far));
        let target: SocketAddr = to.local_addr().unwrap();
        let (parts, segments) = ([std::io::IoSlice::new(&payload)], [ControlMessage::UdpGsoSegments(&1000)]);
        sendmsg(from.as_raw_fd(), &parts, &segments, MsgFlags::empty(), Some(&SockaddrStorage::from(target))).unwrap();
        for expected in payload.chunks(1000) {
            let mut datagram = [0; 2000];
            let len = to.recv(&mut datagram).unwrap();
            assert_eq!(datagram[..len], *expected);
        }
    }
}

fn the_longest_line_carries_tcp() {
    curl(R1, Node("r27"));
}

fn the_example_lab_crosses_its_isp_twice() {
    Node("office").ping(Node("datacenter").addresses()[0]);
    let counts = || ["isp", "firewall"].map(|name| Node(name).count("forwarded"));
    // The handshakes' last packets may still be on their way.
    wait_until("the isp has counted a ping twice each way, and the firewall once", || {
        let [isp, firewall] = counts();
        Node("office").ping(Node("datacenter").addresses()[0]);
        counts() == [isp + 4, firewall + 2]
    });
    assert_eq!(["isp", "firewall"].map(|name| Node(name).count("traffic_keys")), [0, 2]);
}

/// Follows the examples' own instructions, and then runs them in place of the lab's routers.
fn the_example_sites_reach_each_other() {
    let names = ["site-a", "transit", "site-b"];
    let sample_ids = [
        "d5773614b0b1c95472c7b8aa429f151b08c266a764c49521662d4f3342b3fffe",
        "5df93835653e4e5d5d9a5bf62a382f60c87c4f1550861e13047ac85fdbae283e",
        "69140a0ba275731368eb27f0343f98a8001e3a86b5454bbd2fcd547f7a142549",
    ];
    let ids = names.map(|name| shell::ok(&format!("waybill keygen {name}")));
    shell::ok(&shell::from_examples("delegate"));
    for ((name, node), interfaces) in
        names.into_iter().zip([R1, R2, R3]).zip([["to-r2", ""], ["to-r1", "to-r3"], ["to-r2", ""]])
    {
        shell::ok(&format!("cp *.key *.vnode \"$(dirname {})\"", node.lab("config")));
        let example = std::fs::read_to_string(format!("{}/config/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let text = sample_ids.iter().zip(&ids).fold(example, |text, (sample, id)| text.replace(sample, id));
        node.reconfigure(|_| text.replace("eth0", interfaces[0]).replace("eth1", interfaces[1]));
    }
    ["10.2.0.1", "fd00:2::1"].into_iter().for_each(|address| R1.await_reach(address.parse().unwrap()));
}

/// Does some work while numbered datagrams go both ways between two nodes. All must arrive, in order.
pub fn without_loss(nodes: [Node; 2], work: impl FnOnce()) {
    let [one, other] = nodes.map(|node| node.udp_socket(node.addresses()[0]));
    let is_done = Arc::new(AtomicBool::new(false));
    let exchange =
        move |round: u32| [(&one, &other), (&other, &one)].map(|(a, b)| burst(a, b, round * 20..round * 20 + 20));
    exchange(0);
    let flag = Arc::clone(&is_done);
    let load = std::thread::spawn(move || {
        (1..).find(|round| {
            let is_last = flag.load(Ordering::Relaxed);
            exchange(*round);
            is_last
        })
    });
    work();
    is_done.store(true, Ordering::Relaxed);
    load.join().unwrap();
}
