//! Sites as `waybill init` sets them up, each with the address 192.0.N.10 on a common Internet.
//!
//! ```text
//!           ┌── fw1 ──┐
//! branch ───┤         ├─── office
//!           └── fw2 ──┘
//! ```

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::node::Node;
use crate::shell::{self, PATIENCE, wait_until};

#[derive(Clone, Copy)]
pub struct Site(pub &'static str);

pub const BRANCH: Site = Site("branch");
pub const FW1: Site = Site("fw1");
pub const FW2: Site = Site("fw2");
pub const OFFICE: Site = Site("office");
pub const INTERNET: Site = Site("internet");
pub const AT_OFFICE: [&str; 2] = ["10.4.0.1", "fd00:4::1"];
pub const ONE_PATH: &str = "[[path]]\nsites = ['branch', 'fw1', 'office']\n";
pub const TWO_PATHS: &str =
    "[[path]]\nsites = ['branch', 'fw1', 'office']\n[[path]]\nsites = ['branch', 'fw2', 'office']\n";
const SITES: [(Site, u8); 4] = [(BRANCH, 1), (FW1, 2), (FW2, 3), (OFFICE, 4)];

/// Writes the description, with these keys at each inspection site that `rest` names, and runs `init`.
pub fn describe(inspection: &str, rest: &str) {
    let table = |(Site(name), n): &(Site, u8)| {
        let addresses = format!("addresses = ['10.{n}.0.1', '10.{n}.0.2', 'fd00:{n}::1']");
        format!(
            "[[site]]\nname = '{name}'\nendpoint = '192.0.{n}.10'\n{}\n",
            if name.starts_with("fw") { inspection } else { &addresses }
        )
    };
    std::fs::write(
        "sites.toml",
        SITES.iter().filter(|(site, _)| rest.contains(site.0)).map(table).collect::<String>() + rest,
    )
    .unwrap();
    shell::ok("waybill init sites.toml --out .");
}

/// Also builds the network, and starts the daemons.
pub fn start(inspection: &str, rest: &str) {
    describe(inspection, rest);
    shell::ok("ip netns add internet");
    INTERNET.ok("echo 1 > /proc/sys/net/ipv4/ip_forward");
    let sites = || SITES.iter().filter(|(site, _)| rest.contains(site.0));
    for (site @ Site(name), n) in sites() {
        shell::ok(&format!(
            "ip netns add {name}; ip -n internet link add to-{name} type veth peer name eth0 netns {name}"
        ));
        INTERNET.ok(&format!("ip address add 192.0.{n}.1/24 dev to-{name}; ip link set to-{name} up"));
        site.ok(&format!("ip link set lo up; ip address add 192.0.{n}.10/24 dev eth0; ip link set eth0 up; ip route add default via 192.0.{n}.1"));
        site.run();
    }
    sites().for_each(|(site, _)| drop(site.ok("waybill status --wait 90")));
}

impl Site {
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

    /// The packets that its first function has been shown.
    pub fn judged(self) -> u64 {
        self.status()["functions"][0]["packets"].as_u64().unwrap()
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

/// The branch's end, and the office's.
pub fn connect(address: &str, port: u16) -> [TcpStream; 2] {
    let listener = OFFICE.inside(|| TcpListener::bind((address, port))).unwrap();
    let client = BRANCH.inside(|| TcpStream::connect_timeout(&listener.local_addr().unwrap(), PATIENCE)).unwrap();
    let ends = [client, listener.accept().unwrap().0];
    ends.iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
    ends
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
