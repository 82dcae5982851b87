//! Sites as `waybill init` sets them up, each with the address 192.0.N.10 on a common Internet.
//!
//! ```text
//!           ┌── fw1 ──┐
//! branch ───┤         ├─── office
//!           └── fw2 ──┘
//! ```

use std::net::TcpStream;

use crate::shell;
pub use crate::site::{INTERNET, Site, await_log, bulk, carry, signal};

pub const BRANCH: Site = Site("branch");
pub const FW1: Site = Site("fw1");
pub const FW2: Site = Site("fw2");
pub const OFFICE: Site = Site("office");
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
    let sites = || SITES.iter().filter(|(site, _)| rest.contains(site.0));
    for (site, n) in sites() {
        site.attach(*n);
        site.run();
    }
    sites().for_each(|(site, _)| drop(site.ok("waybill status --wait 90")));
}

impl Site {
    /// The packets that its first function has been shown.
    pub fn judged(self) -> u64 {
        self.status()["functions"][0]["packets"].as_u64().unwrap()
    }
}

/// The branch's end, and the office's.
pub fn connect(address: &str, port: u16) -> [TcpStream; 2] {
    BRANCH.connect(OFFICE, address, port)
}
