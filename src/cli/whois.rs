use std::net::SocketAddr;

use anyhow::Result;
use waybill_admin::programs::{ProgramRequest, Transport, Whois};
use waybill_wire::text::printable;

use super::Daemon;
use super::output::{Format, settings};

/// Show the path that a socket's peer was proved to come by, and the attributes that its rule has brought
///
/// It exits with 1 if no packet of that peer's has come by Waybill. Without root, the socket must be yours, and open.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  waybill whois 10.77.0.1:40112\n  waybill whois [fd77::1]:40112 --udp --json")]
pub struct Args {
    /// As `getpeername` or `recvfrom` gives it
    #[arg(value_name = "ADDRESS:PORT")]
    peer: SocketAddr,
    /// The socket's own address, if the peer sends to several [default: the latest that it has sent to]
    #[arg(long, value_name = "ADDRESS:PORT")]
    local: Option<SocketAddr>,
    /// Look only at TCP
    #[arg(long, conflicts_with = "udp")]
    tcp: bool,
    /// Look only at UDP
    #[arg(long)]
    udp: bool,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let Self { peer, local, tcp, udp, daemon } = self;
        let protocol = tcp.then_some(Transport::Tcp).or(udp.then_some(Transport::Udp));
        format.print(&daemon.ask_as_program(ProgramRequest::Whois { peer, local, protocol })?, describe)
    }
}

fn describe(whois: &Whois) -> String {
    let mut lines =
        vec![("flow", format!("{} > {}, last seen {:.1} s ago", whois.peer, whois.local, whois.age_seconds))];
    lines.push(("path", whois.path.as_ref().map_or_else(|| "none is proved".into(), |path| path.join(" > "))));
    lines.extend(whois.earlier_paths.iter().map(|path| ("earlier", path.join(" > "))));
    lines.extend(whois.more_paths.then(|| ("earlier", "and more".into())));
    lines.extend(whois.rule.iter().flat_map(|rule| [("rule", rule.clone()), ("values", settings(&whois.attributes))]));
    lines.iter().map(|(heading, text)| format!("{heading:8} {}\n", printable(text))).collect()
}
