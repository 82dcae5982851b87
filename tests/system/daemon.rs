//! The running daemon: its ports, its neighbours, and what it does when things go wrong.

use std::io::IoSlice;
use std::path::Path;

use waybill_linux::netlink::Netlink;
use waybill_linux::packet_socket::PacketSocket;

use crate::case;
use crate::harness::{Case, Need, as_nobody, open_to_all};
use crate::node::{R1, R2, R3};
use crate::shell::{self, wait_until};
use crate::traffic::curl;

const IP: &[Need] = &[Need::Program("ip")];

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        case!(a_tap_port_carries_traffic).in_lab("line:2").needs(IP).needs(&[Need::OpenTun, Need::Program("curl")]),
        case!(every_queue_is_served_whatever_the_number_of_workers)
            .in_lab("line:3 --workers 4 --backend xdp")
            .needs(&[Need::Program("curl")]),
        case!(jumbo_frames_cross_a_port).in_lab("line:2").needs(IP).needs(&[Need::Root]),
        case!(another_xdp_program_is_named_and_left_alone).in_lab("line:2 --backend xdp"),
        case!(a_deleted_gateway_device_is_made_again).in_lab("line:2").needs(IP),
        case!(missing_privileges_are_named_with_the_command_that_grants_them)
            .in_lab("line:2")
            .needs(&[Need::Root, Need::Program("setpriv")]),
        case!(what_overflows_the_gateways_device_is_counted_as_missed).in_lab("line:2 --no-seal"),
        case!(a_daemon_started_at_once_after_kill_9_gets_all_that_the_last_had).in_lab("line:2"),
        case!(a_socket_file_outlives_no_daemon).in_lab("line:2"),
        case!(the_portable_kernels_work_with_the_vector_ones).in_lab("line:3").needs(&[Need::Program("curl")]),
    ];
    for backend in ["xdp", "packet"] {
        let line = format!("line:3 --backend {backend}");
        cases.extend(
            [
                case!(a_killed_router_restarts_and_learns_its_paths_again),
                case!(forwarding_follows_links_that_flap_and_vanish),
                case!(a_neighbours_new_mac_address_is_learned),
                case!(only_untagged_icing_frames_are_taken_from_the_kernel),
            ]
            .map(|case| case.variant(backend).in_lab(&line).needs(IP)),
        );
    }
    cases
}

fn far_address() -> std::net::IpAddr {
    R3.addresses()[0]
}

fn a_killed_router_restarts_and_learns_its_paths_again() {
    R1.ping(far_address());
    let (pid, backend) = (R2.lab("pid"), R2.port("to-r1")["backend"].clone());
    shell::ok(&format!("kill -9 {pid}; waybill lab restart r2"));
    assert_ne!(R2.lab("pid"), pid);
    assert_eq!(R2.port("to-r1")["backend"], backend);
    R1.await_reach(far_address());

    let pid = R2.lab("pid");
    shell::ok(&format!("kill -HUP {pid}"));
    wait_until("it has reloaded", || R2.count("reloads") == 1);
    R1.ping(far_address());
    shell::ok(&format!("kill -TERM {pid}"));
    wait_until("the daemon has stopped cleanly", || R2.lab("log").contains("stopped; received"));
}

fn forwarding_follows_links_that_flap_and_vanish() {
    R2.ok("ip link set to-r3 down");
    wait_until("the link is seen to be down", || R2.port("to-r3")["up"] == false);
    // The gateway repeats a handshake that gets no answer, so one ping can make several drops.
    wait_until("a drop is counted", || {
        assert!(!shell::succeeds(&R1.exec(&format!("ping -c 1 -W 0.1 {}", far_address()))));
        R2.dropped("no_route") > 0
    });
    R2.ok("ip link set to-r3 up");
    R1.await_reach(far_address());

    R2.ok("ip link del to-r3");
    wait_until("the port is closed", || R2.port("to-r3")["backend"] == "none");
    shell::ok("ip -n r2 link add to-r3 up type veth peer name to-r2 netns r3; ip -n r3 link set to-r2 up");
    R1.await_reach(far_address());
    assert_eq!(R2.port("to-r3")["backend"], R2.port("to-r1")["backend"]);
}

fn a_neighbours_new_mac_address_is_learned() {
    assert_eq!(R2.port("to-r3")["neighbor_mac"], shell::json("ip -j -n r3 link show to-r2")[0]["address"]);
    R3.ok("ip link set to-r2 address 02:00:00:00:00:42");
    wait_until("r2 knows the new address", || R2.port("to-r3")["neighbor_mac"] == "02:00:00:00:00:42");
    R1.ping(far_address());
}

fn only_untagged_icing_frames_are_taken_from_the_kernel() {
    shell::ok("ip -n r1 addr add 192.0.2.1/24 dev to-r2; ip -n r2 addr add 192.0.2.2/24 dev to-r1");
    R1.ping("192.0.2.2".parse().unwrap());

    let socket = R1.inside(|| PacketSocket::sender(Netlink::open()?.existing_link("to-r2")?.index)).unwrap();
    let addresses = [[0xff; 6], [2; 6]].concat();
    let forged_hello = [&[1, 128][..], &[0; 60]].concat();
    for (types, body) in
        [(&[0x81, 0, 0, 5, 0x88, 0xb5][..], &[9; 60][..]), (&[0x88, 0xb5], &[9; 60]), (&[0x88, 0xb5], &forged_hello)]
    {
        socket.send(&[[IoSlice::new(&addresses), IoSlice::new(types), IoSlice::new(body)]]).unwrap();
    }
    wait_until("the last frame is counted", || R2.dropped("bad_hello") == 1);
    assert_eq!(R2.status()["dropped"], serde_json::json!({ "bad_hello": 1, "malformed": 1 }));
    assert!(R2.lab("log").contains("port \"to-r1\": a hello came that its neighbour did not write"));
}

/// r2 makes a TAP device, and its kernel side then becomes r1's interface.
fn a_tap_port_carries_traffic() {
    R2.ok("ip link del to-r1");
    R2.reconfigure(|text| {
        text.replace("backend = \"auto\"", "backend = \"tap\"")
            .replace("interface = \"to-r1\"", "interface = \"to-r2\"")
    });
    shell::ok("ip -n r2 link set to-r2 netns r1; ip -n r1 link set to-r2 up");
    R1.await_reach(R2.addresses()[0]);
    curl(R1, R2);
    assert_eq!(R2.port("to-r1")["backend"], "tap");
    assert!(R2.lab("log").contains("TAP, as configured"));
}

fn every_queue_is_served_whatever_the_number_of_workers() {
    for workers in [1, 3, 6] {
        R2.reconfigure(|text| {
            let old = text.lines().find(|line| line.starts_with("workers")).unwrap();
            text.replace(old, &format!("workers = {workers}"))
        });
        // Each start of r1 makes a new path ID, which may fall to any of the four queues.
        for _ in 0..4 {
            R1.lab("restart");
            R1.await_reach(far_address());
        }
        curl(R1, R3);
        assert_eq!(R2.count("workers"), workers);
    }
}

fn jumbo_frames_cross_a_port() {
    shell::ok("kill $(waybill lab pid r1) $(waybill lab pid r2)");
    wait_until("the links take a large MTU", || {
        shell::succeeds("ip -n r1 link set to-r2 mtu 9000; ip -n r2 link set to-r1 mtu 9000")
    });
    [R1, R2].into_iter().for_each(|node| node.reconfigure(|text| text.replace("mtu = 1500", "")));
    R1.await_reach(R2.addresses()[0]);
    R1.ok(&format!("ping -c 1 -W 60 -M do -s 8870 {}", R2.addresses()[0]));
}

fn another_xdp_program_is_named_and_left_alone() {
    let second_daemon = R1.exec(&format!("waybill run --config {}", R1.lab("config")));
    shell::refused(&second_daemon, 1, &["a daemon for this realm is already running here"]);
    shell::refused(&format!("{second_daemon} --socket @second"), 1, &["is already attached", "bpftool prog show id"]);
    R1.ping(R2.addresses()[0]);
}

fn a_deleted_gateway_device_is_made_again() {
    R1.ok("ip link del waybill0");
    R1.await_reach(R2.addresses()[1]);
    assert_eq!(R1.lab("log").matches("its interface is gone").count(), 1);
    // While the daemon is stopped, so that it never sees the device down.
    let pid = R1.lab("pid");
    shell::ok(&format!(
        "kill -STOP {pid}; ip -n r1 link set waybill0 down; ip -n r1 link set waybill0 up; kill -CONT {pid}"
    ));
    R1.await_reach(R2.addresses()[1]);

    R1.reconfigure(|text| text.replace("[pipeline]", "[pipeline]\nbusy_poll_us = 60000000"));
    R1.ping(R2.addresses()[0]);
    shell::ok("ip -n r1 route replace blackhole 10.77.0.2; ip -n r1 link del waybill0");
    wait_until("a worker that never sleeps reports it too", || {
        R1.lab("log").contains("has a route to 10.77.0.2/32 already")
    });
    R1.ok("ip route del blackhole 10.77.0.2");
    R1.await_reach(R2.addresses()[0]);
}

fn missing_privileges_are_named_with_the_command_that_grants_them() {
    let here = std::env::current_dir().unwrap();
    open_to_all(&here);
    let lab = Path::new(&R1.lab("config")).ancestors().nth(2).unwrap().display().to_string();
    shell::ok(&format!("cp -r {lab}/r1 {lab}/r2 .; chown -R 65534 r1 r2"));
    let run = |config: &str| R1.exec(&format!("{} waybill run --config {config}", as_nobody(&here)));
    shell::refused(&run("r1/waybill.toml"), 1, &["needs CAP_NET_RAW", "sudo setcap cap_net_raw,"]);
    shell::ok(
        "sed 's/\"auto\"/\"xdp\"/' r1/waybill.toml > r1/xdp.toml; sed 's/\"to-r2\"/\"eth7\"/g' r1/waybill.toml > r1/missing.toml",
    );
    shell::refused(&run("r1/xdp.toml"), 1, &["needs CAP_BPF", "sudo setcap"]);
    shell::refused(&run("r1/missing.toml"), 1, &["there is no interface eth7"]);
    shell::refused(
        &R1.exec(&format!("{} waybill status", as_nobody(&here))),
        1,
        &["answers only root and its own user"],
    );
}

fn what_overflows_the_gateways_device_is_counted_as_missed() {
    let (socket, pid) = (R1.udp_socket(R1.addresses()[0]), R1.lab("pid"));
    let sink = R2.udp_socket(R2.addresses()[0]);
    shell::ok(&format!("kill -STOP {pid}"));
    (0..20_000).for_each(|_| drop(socket.send_to(b"flood", sink.local_addr().unwrap())));
    shell::ok(&format!("kill -CONT {pid}"));
    wait_until("every datagram is either received or missed", || {
        let [received, missed] = ["received", "missed"].map(|key| R1.port("local")[key].as_u64().unwrap());
        missed > 0 && received + missed == 20_000
    });
}

fn a_daemon_started_at_once_after_kill_9_gets_all_that_the_last_had() {
    let backends = || ["local", "to-r2"].map(|port| R1.port(port)["backend"].clone());
    let (before, pid) = (backends(), R1.lab("pid"));
    R1.ok(&format!("sh -c 'kill -9 {pid}; waybill run --config {} >log 2>&1 &'", R1.lab("config")));
    wait_until("the new daemon is ready", || shell::succeeds("grep -q ready log"));
    assert_eq!(backends(), before);
    R1.await_reach(R2.addresses()[0]);
}

fn a_socket_file_outlives_no_daemon() {
    let node = R1;
    shell::ok(&format!("kill -9 {}", node.lab("pid")));
    let socket = std::env::current_dir().unwrap().join("control");
    let ask = format!("waybill status --socket {}", socket.display());
    for signal in ["KILL", "TERM"] {
        let run = node.exec(&format!("waybill run --config {} --socket {}", node.lab("config"), socket.display()));
        let pid = shell::ok(&format!("{run} >/dev/null 2>&1 & echo $!"));
        wait_until("the daemon answers", || shell::succeeds(&ask));
        shell::ok(&format!("kill -{signal} {pid}"));
        wait_until("the daemon is gone", || !shell::succeeds(&format!("kill -0 {pid}")));
        assert_eq!(socket.exists(), signal == "KILL");
    }
    shell::refused(&ask, 1, &["no daemon is listening"]);
}

fn the_portable_kernels_work_with_the_vector_ones() {
    R2.reconfigure(|text| text.replace("[pipeline]", "[pipeline]\nhash = \"portable\"\naes = \"portable\""));
    R1.await_reach(far_address());
    curl(R1, R3);
    assert_eq!(R2.status()["kernels"], serde_json::json!({ "hash": "portable", "aes": "portable" }));
    R3.assert_clean_books();
}
