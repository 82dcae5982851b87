//! Guests under their groups' policies, on real traffic between hosts.

mod examples;
mod hosts;
mod links;
mod watching;

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use serde_json::Value;

use crate::case;
use crate::harness::{Case, Need, User};
use crate::node::Node;
use crate::shell::{self, wait_until};

/// As in config/groups-lab.toml.
const H1: Node = Node("h1");
const H2: Node = Node("h2");
const H3: Node = Node("h3");
const A1: Guest = Guest { name: "a1", host: H1, place: (1, 1) };
const B2: Guest = Guest { name: "b2", host: H1, place: (1, 2) };
const B1: Guest = Guest { name: "b1", host: H2, place: (2, 1) };
const A2: Guest = Guest { name: "a2", host: H2, place: (2, 2) };
const C1: Guest = Guest { name: "c1", host: H3, place: (3, 1) };
const OPEN: &str = "if source_group == ANY then allow";

pub fn cases() -> Vec<Case> {
    let lab = |changes: &str, options: &str| {
        format!("$(sed -e /^#/d {changes} config/groups-lab.toml > config/own.toml; echo config/own.toml) {options}")
    };
    let (ip, etcd) = ("-e /^over/s/icing/ip/", "-e /^etcd/s/false/true/");
    let programs = |names: &[&'static str]| names.iter().copied().map(Need::Program).collect::<Vec<_>>();
    let cases = [
        case!(examples::all_six_hold_over_icing).in_lab(&lab("", "--workers 2")).needs(&programs(&["faketime"])),
        case!(examples::all_six_hold_over_ip).in_lab(&lab(ip, "")).needs(&programs(&["faketime"])),
        case!(links::guests_have_ordinary_ip_and_cannot_spoof).variant("icing").in_lab(&lab("", "--workers 2")),
        case!(links::guests_have_ordinary_ip_and_cannot_spoof)
            .variant("unprivileged")
            .in_lab_as(User::Nobody { tun_mode: 0o600 }, &lab(ip, "")),
        case!(links::tcp_in_a_tunnel_arrives_whole).in_lab(&lab("", "")).needs(&programs(&["curl"])),
        case!(links::a_silent_guest_with_a_new_mac_address_is_found).in_lab(&lab(ip, "")),
        case!(links::a_machine_on_a_tap_comes_and_goes).in_lab(&lab(ip, "")).needs(&[Need::OpenTun]),
        case!(hosts::policies_change_under_live_flows_and_outlast_restarts).in_lab(&lab("", "--workers 2")),
        case!(hosts::nothing_forbidden_arrives_when_messages_are_lost).in_lab(&lab(ip, "")).needs(&programs(&["nft"])),
        case!(hosts::a_flood_of_flows_ends_no_other).in_lab(&lab(ip, "")),
        case!(hosts::etcd_carries_policies_quotas_and_moves)
            .in_lab(&lab(&format!("{ip} {etcd}"), ""))
            .needs(&programs(&["etcd"])),
        case!(watching::every_tool_shows_groups)
            .in_lab(&lab("", "--no-seal"))
            .needs(&programs(&["tshark", "promtool", "curl", "tmux"])),
        case!(watching::the_experiment_runs).needs(&[Need::Namespaces]).needs(&programs(&["etcd", "iperf3", "ss"])),
        case!(hosts::guests_keep_their_policies_beside_other_features)
            .in_lab("config/groups-lab.toml --rbf ip")
            .variant("rules"),
        case!(hosts::guests_keep_their_policies_beside_other_features)
            .in_lab("config/groups-lab.toml --control bgp")
            .variant("control"),
        case!(hosts::guests_keep_their_policies_beside_other_features)
            .in_lab("config/groups-lab.toml --control sirp --rbf icing --workers 2")
            .variant("both"),
    ];
    cases.into_iter().map(|case| case.needs(&programs(&["ip", "python3"]))).collect()
}

#[derive(Clone, Copy)]
struct Guest {
    name: &'static str,
    host: Node,
    place: (u8, u8),
}

impl Guest {
    const fn node(self) -> Node {
        Node(self.name)
    }

    fn addresses(self) -> [IpAddr; 2] {
        let (host, number) = self.place;
        [format!("10.80.{host}.{number}"), format!("fd80:0:0:{host}::{number}")].map(|text| text.parse().unwrap())
    }

    fn address(self) -> IpAddr {
        self.addresses()[0]
    }

    fn udp(self, port: u16) -> UdpSocket {
        let socket = self.node().inside(|| UdpSocket::bind((self.address(), port))).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        socket
    }

    fn status(self) -> Value {
        self.host.status()["groups"]["guests"]
            .as_array()
            .unwrap()
            .iter()
            .find(|guest| guest["name"] == self.name)
            .unwrap()
            .clone()
    }

    fn dropped(self, reason: &str) -> u64 {
        self.status()["dropped"][reason].as_u64().unwrap_or(0)
    }

    fn details(self) -> Value {
        shell::json(&self.host.exec(&format!("waybill guest show {} --json", self.name)))
    }

    /// Does something again and again, until its host has dropped more of this guest's for this reason.
    #[track_caller]
    fn await_drop(self, reason: &str, mut cause: impl FnMut()) {
        let before = self.dropped(reason);
        wait_until(&format!("{} has dropped one as {reason}", self.name), || {
            cause();
            self.dropped(reason) > before
        });
    }
}

/// Gives group A a policy on these hosts.
fn set_policy(hosts: &[Node], text: &str) {
    std::fs::write("policy", text).unwrap();
    hosts.iter().for_each(|host| drop(host.ok("waybill police set A policy")));
}

/// UDP from one guest to a port of another.
struct Flow {
    from: Guest,
    sender: UdpSocket,
    receiver: UdpSocket,
    target: SocketAddr,
}

impl Flow {
    fn new(from: Guest, to: Guest, port: u16) -> Self {
        let receiver = to.udp(port);
        Self { from, sender: from.udp(0), target: receiver.local_addr().unwrap(), receiver }
    }

    fn send(&self, bytes: &[u8]) {
        self.sender.send_to(bytes, self.target).unwrap();
    }

    fn has_brought(&self, bytes: &[u8]) -> bool {
        let mut buffer = [0; 2000];
        std::iter::from_fn(|| self.receiver.recv(&mut buffer).ok().map(|len| buffer[..len] == *bytes))
            .any(|is_it| is_it)
    }

    #[track_caller]
    fn assert_passes(&self) {
        let mark = fastrand::u64(..).to_be_bytes();
        wait_until(&format!("{} reaches {}", self.from.name, self.target), || {
            self.send(&mark);
            self.has_brought(&mark)
        });
    }

    /// From the very next packet on, and then at its source.
    #[track_caller]
    fn assert_blocked(&self) {
        self.from.await_drop("blocked_at_source", || self.send(b"forbidden"));
        assert!(!self.has_brought(b"forbidden"), "{} reaches {}", self.from.name, self.target);
    }
}
