//! Handles and `whois`, between r1 and r3 of a ring of four.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use serde_json::json;

use super::{Program, labels};
use crate::node::{Node, R1, R2, R3, R4};
use crate::shell::{self, wait_until};

fn handle(options: &str) -> IpAddr {
    let answer = shell::json(&R1.exec(&format!("waybill getpath r3 {options} --handle --json")));
    answer["handle"].as_str().unwrap().parse().unwrap()
}

fn path_of(node: Node, peer: SocketAddr) -> String {
    labels(&shell::json(&node.exec(&format!("waybill whois '{peer}' --json")))["path"])
}

fn answers(address: IpAddr) -> bool {
    shell::succeeds(&R1.exec(&format!("ping -c 1 -W 0.5 {address}")))
}

pub fn each_handle_keeps_its_path_both_ways() {
    for (version, flag) in ["", "-6"].into_iter().enumerate() {
        let (own, far) = (R1.addresses()[version], R3.addresses()[version]);
        let handles = ["r2", "r4"].map(|via| (via, handle(&format!("--via {via} {flag}"))));
        let (client, server) = (R1.udp_socket(own), R3.udp_socket(far));
        let listener = R3.inside(|| TcpListener::bind((far, 0))).unwrap();
        // One socket sends to both handles and to the host itself, so three flows want the same ports on the wire.
        for (via, address) in [handles[0], handles[1], ("", far), handles[0], handles[1]] {
            // This also teaches both hosts the path's MTU.
            wait_until("a long ping is answered", || {
                shell::succeeds(&R1.exec(&format!("ping -c 1 -W 0.5 -s 4000 {address}")))
            });
            let (target, mut buffer) = (SocketAddr::new(address, server.local_addr().unwrap().port()), [0; 5000]);
            // It is long enough to be fragmented.
            client.send_to(&[7; 4000], target).unwrap();
            let (len, peer) = server.recv_from(&mut buffer).unwrap();
            server.send_to(&buffer[..len], peer).unwrap();
            assert_eq!((peer.ip(), client.recv_from(&mut buffer).unwrap()), (own, (4000, target)));
            if !via.is_empty() {
                assert_eq!([path_of(R3, peer), path_of(R1, target)], [format!("r1 {via} r3"), format!("r3 {via} r1")]);
            }
        }
        for (via, address) in handles {
            let target = SocketAddr::new(address, listener.local_addr().unwrap().port());
            let (mut client, (mut server, peer)) =
                (R1.inside(|| TcpStream::connect(target)).unwrap(), listener.accept().unwrap());
            let (sent, mut received) = (Vec::from_iter((0..1_000_000).map(|it| it as u8)), vec![0; 1_000_000]);
            let before = Node(via).count("forwarded");
            std::thread::scope(|scope| {
                scope.spawn(|| client.write_all(&sent).unwrap());
                server.read_exact(&mut received).unwrap();
            });
            assert!(sent == received && Node(via).count("forwarded") > before + 600);
            assert_eq!([path_of(R3, peer), path_of(R1, target)], [format!("r1 {via} r3"), format!("r3 {via} r1")]);
        }
    }
    shell::refused_in_a_line(&R3.exec("waybill whois 10.77.0.1:9"), &["no packet from 10.77.0.1:9"]);
    shell::refused_in_a_line(&R1.exec("waybill getpath r3 --avoid r2 --avoid r4 --handle"), &[]);
}

pub fn a_handle_is_renewed_and_never_leaves_its_path_or_the_policy() {
    let mut program = Program::of(R1);
    R1.reload(|text| text.replace("[gateway]\n", "[gateway]\nconsent_seconds = 4\n"));
    let [by_r2, by_r4] = ["--via r2", "--via r4"].map(handle);
    [by_r2, by_r4].into_iter().for_each(|address| R1.await_reach(address));
    // Its first consent ends while these are sent.
    let received = R1.ok(&format!("ping -c 26 -i 0.2 -W 60 {by_r4}"));
    assert!(received.contains("icmp_seq=26 ttl"), "{received}");

    let mut open = |path: &[&str]| program.ask(json!({ "op": "open", "to": "r3", "path": path }));
    assert!(open(&["r4", "r3"])["error"].as_str().unwrap().contains("start with this realm"));
    let by_name = open(&["r1", "r4.lab", "r3"]);
    assert_eq!(labels(&by_name["path"]), "r1 r4 r3");
    program.ask(json!({ "op": "close", "handle": by_name["handle"] }));

    assert_eq!(program.ask(json!({ "op": "watch", "to": "r3" }))["paths"].as_array().unwrap().len(), 2);
    shell::ok("waybill lab link r4 r3 --down");
    wait_until("an event tells of it", || {
        let event = program.read();
        assert_eq!((&event["event"], &event["to"]), (&json!("paths"), &json!("r3")));
        event["paths"]
            .as_array()
            .unwrap()
            .iter()
            .all(|path| labels(&path["path"]) != "r1 r4 r3" || path["works"] == false)
    });
    R1.await_reach(R3.addresses()[0]);
    assert!(!answers(by_r4));
    shell::ok("waybill lab link r4 r3 --up");
    R1.await_reach(by_r4);

    R1.set_policy("[[outbound]]\navoid = [\"r4\"]");
    wait_until("the sender's policy stops it", || !answers(by_r4));
    shell::refused_in_a_line(&R1.exec("waybill getpath r3 --via r4 --handle"), &[]);
    R1.await_reach(by_r2);
    R2.set_policy("[[refuse]]\nsource = [\"r1\"]");
    wait_until("a transit realm's policy stops it", || !answers(by_r2));

    R1.ok(&format!("waybill handles --close {by_r2}"));
    let handles = shell::json(&R1.exec("waybill handles --json"))["handles"].clone();
    assert_eq!((handles.as_array().unwrap().len(), &handles[0]["handle"]), (1, &json!(by_r4)));
    assert!(!answers(by_r2) && !R4.lab("log").contains("panicked"));
}
