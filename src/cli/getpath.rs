use anyhow::Result;
use waybill_admin::client::ask;
use waybill_admin::programs::{OpenRequest, ProgramRequest};
use waybill_admin::request::{PathRequest, Request};
use waybill_admin::routing::{ConsentedReport, Lookup};
use waybill_linux::clock;
use waybill_rbf::value::Value;
use waybill_wire::path::MAX_HOPS;

use super::output::{self, Format, table};
use super::{Daemon, REFUSED, setting, within};

/// Have the control plane find paths to a realm, and collect every hop's consent
///
/// It exits with 1 if there is none, and says which realm refused. Without options, the gateway keeps the paths.
/// With --handle it prints an address instead, and what any program sends there takes the path. That needs no root.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo waybill getpath site.isp.example\n  sudo waybill getpath 10.77.0.3 --avoid r2 --json\n  ping $(waybill getpath r3 --via r4 --handle)\n  waybill getpath 10.0.2.1 --handle --set path=1"
)]
pub struct Args {
    /// A realm's name, an address that it serves, or its ID. The first labels of a known name will do
    destination: String,
    /// A realm that must be on the path. It may be given several times
    #[arg(long, value_name = "REALM")]
    via: Vec<String>,
    /// A realm that must not be on the path. It may be given several times
    #[arg(long, value_name = "REALM")]
    avoid: Vec<String>,
    /// The most realms after this one
    #[arg(long, value_name = "N", value_parser = within(1..=MAX_HOPS - 1))]
    max_hops: Option<usize>,
    /// Open a handle for the best such path, and print its address
    #[arg(long)]
    handle: bool,
    /// Make it an IPv6 address, for the realm's own IPv6 address
    #[arg(short = '6', long, requires = "handle")]
    ipv6: bool,
    /// A value for an attribute of the destination's rule. It may be given several times
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting, requires = "handle")]
    set: Vec<(String, Value)>,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let Self { destination: to, via, avoid, max_hops, handle, ipv6, set, daemon } = self;
        let max_hops = max_hops.map(|hops| hops as u8);
        if handle {
            let attributes = set.into_iter().map(|(name, value)| (name, value.to_json())).collect();
            let request = OpenRequest { to, via, avoid, max_hops, path: None, ipv6, attributes };
            let answer: serde_json::Value = daemon.ask_as_program(ProgramRequest::Open(request))?;
            return format.print(&answer, |it| it["handle"].as_str().unwrap_or_default().into()).map(|()| 0);
        }
        let request = PathRequest { to, via, avoid, max_hops };
        let lookup: Lookup = ask(&daemon.socket(), &Request::GetPath(request))?;
        lookup.problem.iter().for_each(|problem| output::note(problem));
        if lookup.ok || format == Format::Json {
            format.print(&lookup, describe)?;
        }
        Ok(if lookup.ok { 0 } else { REFUSED })
    }
}

fn describe(lookup: &Lookup) -> String {
    let row = |(number, path): (usize, &ConsentedReport)| {
        let names: Vec<_> = path.hops.iter().map(|hop| hop.name.as_str()).collect();
        [number.to_string(), names.join(" > "), format!("{} s", path.expires.saturating_sub(clock::now().seconds()))]
    };
    let mut text = table(["", "path", "consent"], (1..).zip(&lookup.paths).map(row), 2);
    text.extend((!lookup.asked.is_empty()).then(|| format!("asked {}\n", lookup.asked.join(", then "))));
    text.extend(lookup.refusals.iter().map(|it| format!("another path was refused by {} ({})\n", it.name, it.reason)));
    text
}
