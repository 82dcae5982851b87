//! Changes, losses and floods between hosts.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, SystemTime};

use super::{A1, A2, B1, B2, C1, Flow, Guest, H1, H2, H3, OPEN, set_policy};
use crate::node::Node;
use crate::shell::{self, PATIENCE, wait_until};

pub fn policies_change_under_live_flows_and_outlast_restarts() {
    let flows = [Flow::new(B1, A1, 0), Flow::new(B2, A1, 0)];
    for _ in 0..2 {
        set_policy(&[H1], OPEN);
        flows.iter().for_each(Flow::assert_passes);
        set_policy(&[H1], "if source_group == C then allow");
        flows.iter().for_each(Flow::assert_blocked);
    }
    // As Notepad saves it.
    let text = "\u{feff}# für B\r\nif source_group ≠ C then allow\r\n";
    std::fs::write("wide", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    H1.ok("waybill police set A wide");
    for (text, words) in [
        ("if source_group == B then block\nif dst_prt == 1 then allow", ["bad:2:4:", "dst_port"]),
        (
            "if dst_port < 9 then rate-limit absolute 1Mbps\nif protocol == udp then rate-limit relative 1",
            ["bad:2:1:", "line 1"],
        ),
    ] {
        std::fs::write("bad", text).unwrap();
        shell::refused_in_a_line(&H1.exec("waybill police set A bad"), &words);
    }
    assert!(H1.ok("waybill police show A").contains("≠ C then allow"));
    flows.iter().for_each(Flow::assert_passes);

    for host in [H1, H2] {
        shell::ok(&format!("kill -9 {}", host.lab("pid")));
        host.lab("restart");
        flows.iter().for_each(Flow::assert_passes);
    }
    H1.reload(|text| text.replace("[groups]", "[groups]\nmax_flows = 1000"));
    flows[0].assert_passes();
    H2.ok("waybill guest add b1 --interface to-b1 --group C --address 10.80.2.1");
    flows[0].assert_blocked();

    let end = humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(2));
    set_policy(&[H1], &format!("if crt_time > {end} then allow"));
    flows[0].assert_passes();
    assert!(SystemTime::now() > *end.get_ref());
    H1.ok("waybill police unset A");
    flows[0].assert_blocked();
    shell::refused(&H1.exec("waybill police show A"), 1, &["no policy"]);
    H1.edit(|text| text.replace("host = \"h1\"", "host = \"other\""));
    shell::refused(&H1.exec("waybill reload"), 1, &["another `host`", "restart"]);

    wait_until("every packet is accounted for", || {
        let status = H1.status();
        let fates = status["dropped"].as_object().unwrap().values().chain([&status["forwarded"], &status["delivered"]]);
        status["received"] == fates.map(|count| count.as_u64().unwrap()).sum::<u64>()
    });
}

pub fn nothing_forbidden_arrives_when_messages_are_lost() {
    let rule = "table inet lossy { chain lose { type filter hook forward priority 0; meta l4proto 254 numgen random mod 10 < 3 drop; }; }";
    H1.ok(&format!("nft '{rule}'"));
    let (allowed, forbidden) = (A1.udp(80), A1.udp(81));
    // Each is a new flow, whose source message may be lost.
    let senders: Vec<_> = (0..60).map(|_| [B1, C1].map(|guest| guest.udp(0))).collect();
    for [friend, stranger] in &senders {
        stranger.send_to(b"forbidden", (A1.address(), 80)).unwrap();
        friend.send_to(b"forbidden", (A1.address(), 81)).unwrap();
        let mark = fastrand::u64(..).to_be_bytes();
        wait_until("the allowed flow arrives", || {
            friend.send_to(&mark, (A1.address(), 80)).unwrap();
            let mut buffer = [0; 16];
            let next = || allowed.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec());
            std::iter::from_fn(next).inspect(|bytes| assert_ne!(bytes, b"forbidden")).any(|bytes| bytes == mark)
        });
    }
    assert!(forbidden.recv(&mut [0]).is_err());
    wait_until("lost messages have been asked for", || A1.status()["messages_sent"]["query"].as_u64() > Some(0));
    drop(allowed);
    Flow::new(C1, A1, 80).assert_blocked();
}

pub fn a_flood_of_flows_ends_no_other() {
    H1.reload(|text| text.replace("[groups]", "[groups]\nmax_flows = 200"));
    set_policy(&[H1], OPEN);
    // b2 takes only answers, so what it gets shows that its flow is still known.
    let own = Flow::new(B2, A1, 7);
    own.assert_passes();
    let (scanner, mut port) = (C1.udp(0), 1000_u16);
    A1.await_drop("flows_full", || {
        for _ in 0..100 {
            port += 1;
            scanner.send_to(b"?", (A1.address(), port)).unwrap();
        }
    });
    let flows = shell::json(&H1.exec("waybill guest show a1 --flows 1000 --json"))["flows"].as_array().unwrap().clone();
    assert!(flows.len() <= 101 && flows.iter().any(|flow| flow["peer_group"] == "B"), "{flows:?}");
    let target = own.sender.local_addr().unwrap();
    Flow { from: A1, sender: own.receiver, receiver: own.sender, target }.assert_passes();
    Flow::new(B1, A1, 8).assert_passes();
}

pub fn etcd_carries_policies_quotas_and_moves() {
    let policy =
        "if locally_initiated then allow\nif source_group == B and in_bytes < 100kB 31 days group-level then allow";
    set_policy(&[H3], policy);
    wait_until("a2's host has it", || H2.ok("waybill police show A") == policy);
    let (near, far) = (Flow::new(B1, A1, 0), Flow::new(B2, A2, 0));
    [&near, &far].into_iter().for_each(Flow::assert_passes);
    B1.await_drop("blocked_at_source", || (0..20).for_each(|_| near.send(&[0; 1000])));
    let count = |guest: Guest, level: &str| guest.details()["statistics"][0][level].as_u64().unwrap_or(0);
    wait_until("a2's host has heard", || count(A2, "group_level") >= 100_000);
    B2.await_drop("blocked_at_source", || far.send(b"late"));
    assert!(count(A2, "vm_level") < 50_000);

    shell::ok("ip -n h3 link add spare type veth");
    assert!(
        H3.ok("waybill guest add twin --interface spare --group A --address 10.80.1.2 2>&1").contains("b2 of host h1")
    );
    H3.ok("waybill guest remove twin");

    // a1 downloads from c1, and moves from h1 to h2 meanwhile.
    std::fs::write("open", OPEN).unwrap();
    H3.ok("waybill police set C open");
    let listener = C1.node().inside(|| TcpListener::bind((C1.address(), 80))).unwrap();
    let mut client = A1.node().inside(|| TcpStream::connect((C1.address(), 80))).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    let used = count(A1, "vm_level");
    H1.ok("waybill guest remove a1");
    shell::ok(
        "ip -n h1 link set to-a1 netns h2; ip -n h1 route add 10.80.1.1 via 10.78.0.2; ip -n h3 route add 10.80.1.1 via 10.78.0.5",
    );
    H2.ok("waybill guest add a1 --interface to-a1 --group A --address 10.80.1.1");
    server.write_all(b"page").unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.read_exact(&mut [0; 4]).unwrap();
    let moved = Guest { host: H2, ..A1 };
    let of_b = || {
        moved.details()["statistics"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["source_group"] == "B" && it["vm_level"].as_u64() >= Some(used))
    };
    wait_until("its count has followed it", of_b);
    [B2, C1].into_iter().for_each(|from| Flow::new(from, moved, 0).assert_blocked());
}

/// In `config/groups-lab.toml`, where a1 on h1 serves group B on port 80.
pub fn guests_keep_their_policies_beside_other_features() {
    let [h1, h2, h3, a1, b1, c1] = ["h1", "h2", "h3", "a1", "b1", "c1"].map(Node);
    for address in a1.addresses() {
        let target = SocketAddr::new(address, 80);
        let listener = a1.inside(|| TcpListener::bind(target)).unwrap();
        let connect = |guest: Node, time| guest.inside(|| TcpStream::connect_timeout(&target, time));
        let (mut client, (mut server, _)) = (connect(b1, PATIENCE).unwrap(), listener.accept().unwrap());
        std::thread::scope(|scope| {
            scope.spawn(move || server.write_all(&[7; 200_000]).unwrap());
            assert_eq!(std::io::copy(&mut client, &mut std::io::sink()).unwrap(), 200_000);
        });
        let before = h3.dropped("blocked_at_source");
        wait_until("c1 is stopped at its source", || {
            assert!(connect(c1, Duration::from_millis(100)).is_err());
            connect(c1, Duration::from_millis(1100)).is_err() && h3.dropped("blocked_at_source") > before
        });
    }
    h2.await_reach(h1.addresses()[0]);
    wait_until("an address with no guest leads nowhere", || {
        !shell::succeeds(&h2.exec("ping -c 1 -W 0.2 10.80.1.99")) && h1.dropped("no_route") > 0
    });
    assert!(!h1.lab("log").contains("WARN"), "{}", h1.lab("log"));
}
