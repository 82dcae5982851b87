//! A node of the lab that the test is running in.

use std::net::{IpAddr, UdpSocket};
use std::path::Path;

use serde_json::Value;
use waybill_config::lab::files::RealmKeys;
use waybill_crypto::Key;
use waybill_crypto::consent::PrefixKey;
use waybill_crypto::realm::RealmSecret;
use waybill_linux::namespace::NetNamespace;

use crate::shell::{self, PATIENCE, wait_until};

#[derive(Clone, Copy)]
pub struct Node(pub &'static str);

pub const R1: Node = Node("r1");
pub const R2: Node = Node("r2");
pub const R3: Node = Node("r3");
pub const R4: Node = Node("r4");

impl Node {
    /// The command, made to run in this node.
    pub fn exec(self, command: &str) -> String {
        format!("waybill lab exec {} -- {command}", self.0)
    }

    #[track_caller]
    pub fn ok(self, command: &str) -> String {
        shell::ok(&self.exec(command))
    }

    #[track_caller]
    pub fn lab(self, command: &str) -> String {
        shell::ok(&format!("waybill lab {command} {}", self.0))
    }

    pub fn addresses(self) -> [IpAddr; 2] {
        ["addr", "addr -6"].map(|command| self.lab(command).parse().unwrap())
    }

    pub fn status(self) -> Value {
        shell::json(&self.exec("waybill status --json"))
    }

    pub fn count(self, key: &str) -> u64 {
        self.status()[key].as_u64().unwrap()
    }

    pub fn dropped(self, reason: &str) -> u64 {
        self.status()["dropped"][reason].as_u64().unwrap_or(0)
    }

    pub fn port(self, name: &str) -> Value {
        self.status()["ports"].as_array().unwrap().iter().find(|port| port["name"] == name).unwrap().clone()
    }

    pub fn inside<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        NetNamespace::open(&Path::new("/run/netns").join(self.0)).unwrap().run(work).unwrap()
    }

    pub fn udp_socket(self, address: IpAddr) -> UdpSocket {
        let socket = self.inside(|| UdpSocket::bind((address, 0))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// The path of a file beside its configuration.
    pub fn file(self, name: &str) -> String {
        Path::new(&self.lab("config")).with_file_name(name).display().to_string()
    }

    /// Signs a rule for this node's IPv4 address, with the lab's certifier.
    #[track_caller]
    pub fn sign(self, arguments: &str) {
        let ([certifier, owner], address) =
            (["certifier.secret", "owner.secret"].map(|it| self.file(it)), self.lab("addr"));
        shell::ok(&format!(
            "waybill rule sign --certifier {certifier} --owner {owner} --address {address} {arguments}"
        ));
    }

    pub fn stop(self) {
        shell::ok(&format!("kill {}", self.lab("pid")));
        wait_until("its gateway is gone", || !self.ok("cat /proc/net/dev").contains("waybill0"));
    }

    /// `offset` is as faketime takes it, such as `+5m`.
    pub fn restart_with_clock(self, offset: &str) {
        self.stop();
        // faketime names a semaphore there after its process ID, which other labs have too, and leaves it when killed.
        shell::ok("mount -t tmpfs tmpfs /dev/shm");
        let run = format!("faketime -m -f {offset} waybill run --config {}", self.lab("config"));
        self.ok(&format!("sh -c 'FAKETIME_DONT_FAKE_MONOTONIC=1 {run} 2>> {} > /dev/null &'", self.file("log")));
        wait_until("it runs", || shell::succeeds(&self.exec("waybill status")));
        // faketime stays between, so the daemon is found by its namespace.
        let find = format!(
            "for pid in $(ip netns pids {}); do grep -qx waybill /proc/$pid/comm && echo $pid || true; done",
            self.0
        );
        std::fs::write(self.file("pid"), shell::ok(&find)).unwrap();
    }

    pub fn edit(self, edit: impl FnOnce(String) -> String) {
        let path = self.lab("config");
        std::fs::write(&path, edit(std::fs::read_to_string(&path).unwrap())).unwrap();
    }

    /// Changes the daemon's configuration, and restarts it.
    pub fn reconfigure(self, edit: impl FnOnce(String) -> String) {
        self.edit(edit);
        self.lab("restart");
    }

    /// Changes the daemon's configuration, and waits until it has taken that up.
    #[track_caller]
    pub fn reload(self, edit: impl FnOnce(String) -> String) {
        self.edit(edit);
        self.ok("waybill reload");
    }

    pub fn keys(self) -> RealmKeys {
        let read = |name| hex::decode(std::fs::read_to_string(self.file(name)).unwrap().trim()).unwrap();
        let secret = RealmSecret::from_bytes(&read("realm.key").try_into().unwrap()).unwrap();
        RealmKeys { secret, root: PrefixKey::root(Key::new(read("realm.vnode").try_into().unwrap())) }
    }

    pub fn id(self) -> String {
        self.keys().secret.id().to_string()
    }

    /// For a gateway's packets, to which its own handshakes and probes can add.
    #[track_caller]
    pub fn await_at_least(self, reason: &str, count: u64) {
        wait_until(&format!("{} has dropped {count} as {reason}", self.0), || self.dropped(reason) >= count);
    }

    #[track_caller]
    pub fn await_drops(self, reason: &str, count: u64) {
        self.await_at_least(reason, count);
        assert_eq!(self.dropped(reason), count, "{}", self.status());
    }

    #[track_caller]
    pub fn await_log(self, words: &str) {
        wait_until(&format!("{} logs {words:?}", self.0), || self.lab("log").contains(words));
    }

    /// What ping prints, when it is told of an error.
    #[track_caller]
    pub fn ping_error(self, arguments: &str) -> String {
        let output = shell::run(&self.exec(&format!("ping -n -c 1 -W 60 {arguments}")));
        assert_eq!(output.status, 1, "{}", output.stdout);
        output.stdout + &output.stderr
    }

    /// The very next ping must be answered.
    #[track_caller]
    pub fn ping(self, address: IpAddr) {
        self.ok(&format!("ping -c 1 -W 60 {address}"));
    }

    #[track_caller]
    pub fn await_reach(self, address: IpAddr) {
        wait_until(&format!("{} reaches {address}", self.0), || {
            shell::succeeds(&self.exec(&format!("ping -c 1 -W 1 {address}")))
        });
    }

    /// Waits until the router is idle, and so has accounted for every packet. None may have failed a check.
    #[track_caller]
    pub fn assert_clean_books(self) {
        wait_until(&format!("{} accounts for every packet", self.0), || {
            let status = self.status();
            let dropped = status["dropped"].as_object().unwrap();
            // A full queue can cost a path its full form, and then its short packets are unknown for a moment.
            assert!(
                dropped.keys().all(|reason| reason.ends_with("_full")
                    || ["congestion", "send_failed", "unknown_path"].contains(&&**reason)),
                "{status}"
            );
            let fates = dropped.values().chain([&status["forwarded"], &status["delivered"]]);
            status["received"] == fates.map(|count| count.as_u64().unwrap()).sum::<u64>()
        });
    }
}
