//! What a guest can and cannot do on its link.

use super::{A1, A2, B1, B2, C1, Flow, Guest, H1, H2, OPEN, set_policy};
use crate::shell::{self, wait_until};
use crate::traffic;

fn send_raw(source: &str, protocol: u8) -> String {
    let packet = format!(
        "bytes([69,0,0,60,0,0,0,0,64,{protocol},0,0]) + inet_aton(\"{source}\") + inet_aton(\"10.80.1.1\") + bytes(40)"
    );
    format!(
        "python3 -c 'from socket import *; socket(AF_INET, SOCK_RAW, IPPROTO_RAW).sendto({packet}, (\"10.80.1.1\", 0))'"
    )
}

pub fn guests_have_ordinary_ip_and_cannot_spoof() {
    set_policy(&[H1], OPEN);
    for (client, address) in [B1, B2].into_iter().flat_map(|client| A1.addresses().map(|address| (client, address))) {
        client.node().ping(address);
        // In fragments, once it has been told of any narrower link.
        wait_until("a long ping is answered", || {
            shell::succeeds(&client.node().exec(&format!("ping -c 1 -W 1 -s 5000 {address}")))
        });
    }
    traffic::curl_at(B1.node(), A1.node(), A1.addresses());
    // B takes only answers, and a ping of its own opens the way for no other.
    A1.await_drop("blocked_at_source", || assert!(!shell::succeeds(&A1.node().exec("ping -c 1 -W 0.1 10.80.2.1"))));
    let closed = B1.udp(0);
    closed.connect((A1.address(), 9)).unwrap();
    wait_until("it hears that the port is closed", || {
        closed
            .send(b"?")
            .and_then(|_| closed.recv(&mut [0]))
            .is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
    });
    assert_eq!(B1.node().ok("ip neighbour | grep -c 'lladdr 02:77:62:00:ff:ff'"), "2");

    let received = A1.status()["received"].clone();
    for source in ["10.80.2.2", "192.0.2.1"] {
        B1.await_drop("spoofed_source", || drop(B1.node().ok(&send_raw(source, 17))));
    }
    B1.await_drop("bad_control", || drop(B1.node().ok(&send_raw("10.80.2.1", 254))));
    // The host's kernel stands for anything outside.
    A1.await_drop("bad_control", || drop(H1.ok(&send_raw("10.80.2.1", 254))));
    // Guests of this host and of others, one of which has open flows.
    for source in ["10.80.1.2", "10.80.2.1", "10.80.3.1"] {
        A1.await_drop("unauthenticated", || drop(H1.ok(&send_raw(source, 17))));
    }
    assert!(A1.status()["received"].as_u64() <= received.as_u64().map(|count| count + 2));

    // The host is of no group.
    H1.ping(A1.address());
    C1.node().ping("10.77.0.3".parse().unwrap());
    C1.await_drop("blocked", || assert!(!shell::succeeds(&C1.host.exec("ping -c 1 -W 0.1 10.80.3.1"))));

    // While no daemon runs, the kernel still takes nothing from a guest that knows where it is.
    H2.stop();
    let mac = H2.ok("cat /sys/class/net/to-a2/address");
    H2.ok("ip address add 192.0.2.2/32 dev lo");
    H2.ok("ip route add 10.80.2.2 dev to-a2");
    A2.node().ok(&format!("ip neighbour replace 169.254.1.1 dev eth0 lladdr {mac}"));
    let socket = H2.udp_socket("192.0.2.2".parse().unwrap());
    socket.set_nonblocking(true).unwrap();
    let assert_shut_out = || {
        let stopped = || shell::json(&H2.exec("waybill guard status --json"))["guards"][0]["stopped"]["guest"].as_u64();
        let before = stopped();
        A2.udp(0).send_to(b"round", socket.local_addr().unwrap()).unwrap();
        wait_until("the guard has stopped it", || stopped() > before);
        assert!(socket.recv(&mut [0]).is_err());
    };
    assert_shut_out();
    // As at a boot.
    H2.ok("waybill guard down");
    H2.ok(&format!("waybill guard up --config {}", H2.lab("config")));
    assert_shut_out();
}

/// It holds two TAP devices and copies frames between them, as a hypervisor does between a machine's card and the host.
const MACHINE: &str = r#"
import fcntl, os, select, struct
def tap(name):
    file = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(file, 0x400454CA, struct.pack("16sH22x", name, 0x1002))
    return file
taps = [tap(b"vnet0"), tap(b"card")]
while True:
    for file in select.select(taps, [], [])[0]:
        try:
            os.write(taps[file == taps[0]], os.read(file, 2000))
        except OSError:
            pass
"#;

pub fn a_machine_on_a_tap_comes_and_goes() {
    let machine = Guest { name: "vm", host: H1, place: (1, 9) };
    let add = |options: &str| H1.exec(&format!("waybill guest add vm --group A {options}"));
    let boot = || {
        std::fs::write("machine.py", MACHINE).unwrap();
        H1.ok("python3 machine.py > /dev/null 2>&1 & echo $! > machine.pid");
        wait_until("it has its card", || shell::succeeds("ip -n h1 link set card netns vm"));
        shell::ok("ip -n vm address add 10.80.1.9/16 dev card; ip -n vm link set card up");
    };
    shell::ok("ip netns add vm; ip -n h1 link add wide mtu 9000 type veth");
    shell::ok("ip -n h1 link add uplink type veth; ip -n h1 address add 10.80.1.77/32 dev uplink");
    boot();
    for (options, words) in [
        ("--interface vnet1 --address 10.80.1.9", "no interface vnet1"),
        ("--interface lo --address 10.80.1.9", "neither a veth nor a TAP"),
        ("--interface waybill0 --address 10.80.1.9", "router's own ports"),
        ("--interface wide --address 10.80.1.9", "MTU of 9000"),
        ("--interface uplink --address 10.80.1.9", "10.80.1.77 on uplink"),
        ("--interface vnet0 --address 10.80.1.77", "this host's own"),
        ("--interface to-a1 --address 10.80.1.9", "a1 has to-a1 already"),
        ("--interface vnet0 --address 10.80.1.1", "a1 has 10.80.1.1 already"),
        ("--interface vnet0 --address 10.81.1.9", "outside `network`"),
    ] {
        shell::refused_in_a_line(&add(options), &[words]);
    }
    shell::ok(&add("--interface vnet0 --address 10.80.1.9 --rate 100Mbps"));
    Flow::new(B1, machine, 80).assert_passes();
    Flow::new(C1, machine, 80).assert_blocked();
    set_policy(&[H1], OPEN);
    traffic::curl_at(B1.node(), machine.node(), [machine.address(); 2]);

    shell::ok("kill $(cat machine.pid)");
    wait_until("it is absent", || machine.status()["problem"].is_string() && !H1.ok("ip route").contains("10.80.1.9"));
    boot();
    Flow::new(B1, machine, 80).assert_passes();

    H1.ok("waybill guest remove vm");
    assert!(H1.ok("ip -brief link show vnet0").contains("DOWN") && !H1.ok("ip route").contains("10.80.1.9"));
    shell::refused_in_a_line(&H1.exec("waybill guest remove vm"), &["no guest \"vm\""]);
}

pub fn tcp_in_a_tunnel_arrives_whole() {
    set_policy(&[H1, H2], OPEN);
    for (number, (guest, peer)) in (1..).zip([(A1, A2), (A2, A1)]) {
        let tunnel = format!("vxlan id 1 dstport 4789 udpcsum remote {}", peer.address());
        guest.node().ok(&format!("ip link add tunnel mtu 1280 up type {tunnel}"));
        guest.node().ok(&format!("ip address add 172.16.0.{number}/24 dev tunnel"));
        guest.node().ok(&format!("ip address add fd16::{number}/64 dev tunnel nodad"));
    }
    traffic::curl_at(A1.node(), A2.node(), ["172.16.0.2", "fd16::2"].map(|text| text.parse().unwrap()));
    let errors = A1.node().ok("cat /proc/net/snmp");
    let count = |protocol: &str, name: &str| {
        let mut lines = errors.lines().filter(|line| line.starts_with(protocol)).map(str::split_whitespace);
        lines.next().unwrap().zip(lines.next().unwrap()).find(|(key, _)| *key == name).unwrap().1
    };
    assert_eq!([count("Udp:", "InErrors"), count("Tcp:", "InErrs"), count("Ip:", "InHdrErrors")], ["0"; 3]);
}

pub fn a_silent_guest_with_a_new_mac_address_is_found() {
    set_policy(&[H1], OPEN);
    let flow = Flow::new(B1, A1, 9000);
    flow.assert_passes();
    // With no IPv6 it has nothing to say of the change.
    A1.node().ok("sh -c 'echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6'");
    A1.node().ok("ip link set eth0 address 02:00:00:00:00:77");
    flow.assert_passes();
}
