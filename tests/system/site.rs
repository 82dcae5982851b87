//! A site in a namespace of its own, on a common Internet, with its files in the directory of its name.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::node::Node;
use crate::shell::{self, PATIENCE, wait_until};

#[derive(Clone, Copy)]
pub struct Site(pub &'static str);

pub const INTERNET: Site = Site("internet");

impl Site {
    /// Makes its namespace, with the address 192.0.N.10 on the Internet.
    pub fn attach(self, n: u8) {
        if !std::path::Path::new("/run/netns/internet").exists() {
            INTERNET.add_router();
        }
        shell::ok(&format!("ip netns add {}", self.0));
        self.link_to(INTERNET, &format!("192.0.{n}"));
    }

    fn add_router(self) {
        shell::ok(&format!("ip netns add {}", self.0));
        self.ok("echo 1 > /proc/sys/net/ipv4/ip_forward");
    }

    /// Gives it the address `.10` of a new /24, and a default route by the router's `.1`.
    pub fn link_to(self, router: Self, network: &str) {
        let name = self.0;
        router.ok(&format!("ip link add to-{name} type veth peer name eth0 netns {name}"));
        router.ok(&format!("ip address add {network}.1/24 dev to-{name}; ip link set to-{name} up"));
        self.ok(&format!("ip link set lo up; ip address add {network}.10/24 dev eth0; ip link set eth0 up"));
        self.ok(&format!("ip route add default via {network}.1"));
    }

    /// Makes this a NAT router on the Internet. `flags` are those of nftables' `masquerade`.
    pub fn attach_as_nat(self, n: u8, flags: &str) {
        self.attach(n);
        let chain = "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }";
        self.ok(&format!("nft '{chain}; add rule ip nat out oifname eth0 masquerade {flags}'"));
        self.ok("echo 1 > /proc/sys/net/ipv4/ip_forward");
    }

    /// This site's end, and the server's.
    #[track_caller]
    pub fn connect(self, server: Self, address: &str, port: u16) -> [TcpStream; 2] {
        let listener = server.inside(|| TcpListener::bind((address, port))).unwrap();
        let client = self.inside(|| TcpStream::connect_timeout(&listener.local_addr().unwrap(), PATIENCE)).unwrap();
        let ends = [client, listener.accept().unwrap().0];
        ends.iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
        ends
    }

    pub fn exec(self, script: &str) -> String {
        format!("ip netns exec {} sh -ec '{}'", self.0, script.replace('\'', r"'\''"))
    }

    #[track_caller]
    pub fn ok(self, script: &str) -> String {
        shell::ok(&self.exec(script))
    }

    /// Starts a program, whose output goes to `NAME.log` and whose process ID to `NAME.pid`.
    pub fn spawn(self, name: &str, command: &str) {
        self.ok(&format!("{command} >> {name}.log 2>&1 & echo $! > {name}.pid"));
    }

    pub fn run(self) {
        self.spawn(self.0, &format!("waybill run --config {}/waybill.toml", self.0));
    }

    pub fn status(self) -> Value {
        shell::json(&self.exec("waybill status --json"))
    }

    #[track_caller]
    pub fn await_status(self, words: &str) {
        let shows = || {
            self.ok("waybill status")
                .split(' ')
                .filter(|it| !it.is_empty())
                .collect::<Vec<_>>()
                .join(" ")
                .contains(words)
        };
        wait_until(&format!("the status of {} has {words:?}", self.0), shows);
    }

    pub fn inside<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        Node(self.0).inside(work)
    }
}

pub fn signal(name: &str, signal: &str) {
    shell::ok(&format!("kill -{signal} $(cat {name}.pid)"));
}

#[track_caller]
pub fn await_log(name: &str, words: &str) {
    wait_until(&format!("{name} prints {words:?}"), || {
        std::fs::read_to_string(format!("{name}.log")).is_ok_and(|it| it.contains(words))
    });
}

#[track_caller]
pub fn carry(mut from: &TcpStream, mut to: &TcpStream, bytes: &[u8]) {
    let mut arrived = vec![0; bytes.len()];
    std::thread::scope(|scope| {
        scope.spawn(move || from.write_all(bytes).unwrap());
        to.read_exact(&mut arrived).unwrap();
    });
    assert!(arrived == bytes);
}

pub fn bulk() -> Vec<u8> {
    (0..300_000).map(|at| (at % 251) as u8).collect()
}
