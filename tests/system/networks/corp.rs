//! The network `corp`, which `hq` makes. Site N has the endpoint 192.0.N.10, and the address 10.N.0.1.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::Value;

use crate::shell::{self, PATIENCE, wait_until};
pub use crate::site::{Site, await_log, bulk, carry, signal};

pub const HQ: Site = Site("hq");
pub const BRANCH: Site = Site("branch");
pub const INS1: Site = Site("ins1");
pub const INS2: Site = Site("ins2");
pub const PAYMENTS: Site = Site("payments");
pub const LAPTOP: Site = Site("laptop");

impl Site {
    pub fn number(self) -> u8 {
        1 + [HQ, BRANCH, INS1, INS2, PAYMENTS, LAPTOP].iter().position(|it| it.0 == self.0).unwrap() as u8
    }

    pub fn address(self) -> String {
        format!("10.{}.0.1", self.number())
    }

    /// Its `[[site]]`, with an endpoint.
    pub fn table(self) -> String {
        let tags = if self.0.starts_with("ins") { "tags = ['inspectors']\n" } else { "" };
        format!("{}endpoint = '192.0.{}.10'\n{tags}", self.hidden_table(), self.number())
    }

    pub fn hidden_table(self) -> String {
        format!("[[site]]\nname = '{}'\naddresses = ['{}']\n", self.0, self.address())
    }

    #[track_caller]
    pub fn network(self, arguments: &str) -> Value {
        shell::json(&self.exec(&format!("waybill network {arguments} --json")))
    }

    #[track_caller]
    pub fn refuses(self, arguments: &str, words: &[&str]) {
        shell::refused(&self.exec(&format!("waybill network {arguments}")), 1, words);
    }

    pub fn start(self) {
        self.run();
        wait_until(&format!("{} runs", self.0), || shell::succeeds(&self.exec("waybill status")));
    }

    pub fn kill(self) {
        signal(self.0, "KILL");
        wait_until("it has let go of its store", || !shell::succeeds(&format!("kill -0 $(cat {}.pid)", self.0)));
    }

    pub fn token(self) -> String {
        HQ.network(&format!("invite {}", self.0))["token"].as_str().unwrap().into()
    }

    pub fn join(self) {
        self.network(&format!("join {} --out {} --wait 90", self.token(), self.0));
        self.start();
    }

    /// Waits until every site that has joined has the latest change in force.
    #[track_caller]
    pub fn await_spread(self) {
        self.network("status --wait 90");
    }

    pub fn pings(self, address: &str) -> bool {
        shell::succeeds(&self.exec(&format!("ping -c 1 -W 0.5 {address}")))
    }

    #[track_caller]
    pub fn await_reach(self, address: &str) {
        wait_until(&format!("{} reaches {address}", self.0), || self.pings(address));
    }

    pub fn drops(self, reason: &str) -> u64 {
        self.status()["dropped"][reason].as_u64().unwrap_or(0)
    }
}

pub fn describe(text: &str) {
    std::fs::write("corp.toml", format!("network = 'corp'\n{text}")).unwrap();
}

pub fn tables(sites: &[Site]) -> String {
    sites.iter().map(|site| site.table()).collect()
}

pub fn create(text: &str) {
    describe(text);
    HQ.attach(HQ.number());
    HQ.network("create corp.toml --site hq --out hq");
    HQ.start();
}

/// `hq` and these sites, all with endpoints and all joined. `rest` follows the last site's keys.
pub fn start(sites: &[Site], rest: &str) {
    create(&format!("{}{}{rest}", HQ.table(), tables(sites)));
    for site in sites {
        site.attach(site.number());
        site.join();
    }
    HQ.await_spread();
}

#[track_caller]
pub fn apply(text: &str) -> Value {
    describe(text);
    let result = HQ.network("apply corp.toml");
    HQ.await_spread();
    result
}

/// Sends datagrams to UDP port 9 and back all the while, one at a time. Each must arrive.
pub fn without_loss([client, server]: [Site; 2], work: impl FnOnce()) {
    let ends =
        [(client, 0), (server, 9)].map(|(site, port)| site.inside(|| UdpSocket::bind((site.address(), port))).unwrap());
    for (own, other) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
        own.connect(other.local_addr().unwrap()).and_then(|()| own.set_read_timeout(Some(PATIENCE / 3))).unwrap();
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for count in (0..20_000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                for (from, to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
                    from.send(b"x")
                        .and_then(|_| to.recv(&mut [0]))
                        .unwrap_or_else(|it| panic!("datagram {count}: {it}"));
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        work();
        is_over.store(true, Ordering::Relaxed);
    });
}
