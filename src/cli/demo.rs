use std::io::IsTerminal;
use waybill_lab::demo::secrecy::{self, SECRET, Secrecy};

use anyhow::Result;
use clap::builder::styling::{AnsiColor, Style};
use serde_json::json;
use waybill_lab::demo::bypass::{self, Bypass};
use waybill_lab::demo::cheats::{BOB, Cheat, CheatResult, DemoNetwork, FIREWALL, ISP, NODES};
use waybill_lab::demo::loopback::Loopback;
use waybill_lab::demo::paths::{Demo, Transfer};
use waybill_lab::demo::rules::{Attack, Request, Website};
use waybill_lab::sandbox::{self, Signals};
use waybill_wire::drop::DropReason;

use super::output::{self, Format};

const MAP: &str = "\
    alice ────── isp ────── firewall ────── bob
                  └───────── shortcut ───────┘";
const WEBSITE_MAP: &str = "\
    client ────── edge ────── server
                   └── ids";
const PATH: &str = "Alice's path to bob goes through the firewall.";
const INDENT: &str = "    ";

/// Build two small networks, show them carrying TCP and stopping cheats, and remove them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill demo")]
pub struct Args {}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let printer = Printer {
            has_colour: std::io::stdout().is_terminal()
                && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        };
        let title = printer.bold("Waybill: every packet proves that it may be where it is.");
        let is_allowed = sandbox::is_allowed()?;
        format.progress(&format!("{title}\n\n{INDENT}{MAP}\n"))?;
        if !is_allowed {
            return over_loopback(format, &printer).map(|()| 0);
        }
        sandbox::run(Signals::Fatal, || {
            let demo = Demo::build()?;
            format.progress(&format!("Started {}.\n{PATH}\n", demo.lab.summary))?;
            let transfer = demo.transfer()?;
            let description = format!("{} MiB over TCP, from an ordinary socket", transfer.bytes >> 20);
            format.progress(&printer.transfer(&description, &transfer))?;
            let outcomes = cheat(&demo, format, &printer)?;
            let bypass = bypass::attempt(&demo.lab)?;
            format.progress(&printer.bypass(2 + outcomes.len(), &bypass))?;
            let secrecy = secrecy::attempt(&demo.lab)?;
            format.progress(&printer.secrecy(3 + outcomes.len(), &secrecy))?;
            let (site, number) = (Website::build()?, 4 + outcomes.len());
            let rule: String = site.rule.lines().map(|line| format!("{INDENT}{line}\n")).collect();
            let heading =
                printer.bold("A receiver's signed rule says how it may be reached, and every router runs it.");
            format.progress(&format!("{heading}\n\n{INDENT}{WEBSITE_MAP}\n\n{rule}"))?;
            let request = site.request()?;
            format.progress(&printer.request(number, &request))?;
            let attack = site.attack()?;
            format.progress(&printer.attack(number + 1, &attack))?;
            let rule = json!({ "source": site.rule, "request": request, "attack": attack });
            let closing = "Each verdict was read from that router's own counters. The networks are gone again.\n\
                           For one that you can log in to: waybill lab run line:7";
            let result = json!({
                "links": "veth", "path": NODES, "tcp": transfer, "cheats": outcomes, "plain_ip": bypass,
                "secrecy": secrecy, "rule": rule,
            });
            format.print(&result, |_| closing.into())?;
            Ok(0)
        })
    }
}

fn over_loopback(format: Format, printer: &Printer) -> Result<()> {
    output::note(
        "this system allows no user namespaces, so the routers peer over loopback UDP, with no TCP and no rules",
    );
    let network = Loopback::start()?;
    format.progress(&format!("Started {} routers on loopback UDP.\n{PATH}\n", NODES.len()))?;
    let transfer = network.transfer()?;
    format.progress(&printer.transfer(&format!("{} KiB in ICING packets", transfer.bytes >> 10), &transfer))?;
    let result =
        json!({ "links": "udp", "path": NODES, "transfer": transfer, "cheats": cheat(&network, format, printer)? });
    format.print(&result, |_| {
        "Each verdict was read from that router's own counters. With sudo, the demo shows more.".into()
    })
}

fn cheat(network: &dyn DemoNetwork, format: Format, printer: &Printer) -> Result<Vec<CheatResult>> {
    let attempt = |(number, cheat): (usize, Cheat)| {
        let outcome = cheat.attempt(network)?;
        format.progress(&printer.outcome(number, &outcome)).map(|()| outcome)
    };
    (2..).zip(Cheat::ALL).map(attempt).collect()
}

struct Printer {
    has_colour: bool,
}

impl Printer {
    fn paint(&self, style: Style, text: &str) -> String {
        if self.has_colour { format!("{style}{text}{style:#}") } else { text.into() }
    }

    fn bold(&self, text: &str) -> String {
        self.paint(Style::new().bold(), text)
    }

    fn transfer(&self, description: &str, transfer: &Transfer) -> String {
        let title = self.bold(&format!("1. Alice sends bob {description}"));
        let line = self.paint(AnsiColor::Green.on_default(), &format!("{} ✓ intact", NODES.join(" ━━━━━▶ ")));
        let counts: String =
            NODES.iter().zip(&transfer.packets).map(|(name, count)| format!("{count:<0$}", name.len() + 8)).collect();
        format!(
            "{title}\n{INDENT}{line}\n{INDENT}{} packets, and {} on the shortcut\n",
            counts.trim_end(),
            transfer.shortcut_packets
        )
    }

    fn outcome(&self, number: usize, outcome: &CheatResult) -> String {
        let description = match outcome.cheat {
            Cheat::NoConsent => "Alice sends a packet that the isp never consented to",
            Cheat::Shortcut => "The isp skips the firewall, by the shortcut",
            Cheat::Unstamped => "The isp skips it again, and slips the packet onto the firewall's wire",
            Cheat::Altered => "The isp alters a packet: \"pay bob 10\" becomes \"pay bob 90\"",
            Cheat::Replayed => "The isp passes a good packet on, and then replays it",
        };
        let end = NODES.iter().position(|name| *name == outcome.dropped_at).unwrap_or(BOB);
        let skips_firewall = matches!(outcome.cheat, Cheat::Shortcut | Cheat::Unstamped);
        let mut travelled = NODES[0].to_owned();
        for (node, name) in NODES.iter().enumerate().take(end + 1).skip(ISP) {
            travelled += &match node {
                FIREWALL if skips_firewall => format!(" {}", "━".repeat(name.len() + 7)),
                BOB if skips_firewall => format!("━━━━━━▶ {name}"),
                _ => format!(" ━━━━━▶ {name}"),
            };
        }
        let why = DropReason::explain(&outcome.reason);
        self.stopped(&format!("{number}. {description}"), &travelled, outcome.dropped_at, &outcome.reason, why)
    }

    fn bypass(&self, number: usize, Bypass { dropped_at, reason }: &Bypass) -> String {
        let title = format!("{number}. The isp goes round Waybill, and sends bob plain IP in alice's name");
        let travelled = format!("{}isp {}▶ {dropped_at}", " ".repeat(13), "━".repeat(21));
        self.stopped(&title, &travelled, dropped_at, reason, "the guard takes alice's address only out of Waybill")
    }

    fn secrecy(&self, number: usize, Secrecy { isp, .. }: &Secrecy) -> String {
        let title = self.bold(&format!("{number}. Alice sends bob {SECRET:?}, and names the firewall as a reader"));
        let read = self.paint(AnsiColor::Green.on_default(), SECRET);
        format!(
            "{title}\n{INDENT}the isp's capture shows       …{}\n{INDENT}the firewall's capture shows  {read}\n",
            isp.last_bytes
        )
    }

    fn request(&self, number: usize, Request { path, answer, packets_inspected }: &Request) -> String {
        let title = self.bold(&format!("{number}. The client asks the server for {path}"));
        let route = ["client", "edge", "ids", "edge", "server"].join(" ━━━━━▶ ");
        let line = self.paint(AnsiColor::Green.on_default(), &format!("{route} ✓ {answer}"));
        format!("{title}\n{INDENT}{line}\n{INDENT}the IDS inspected {packets_inspected} packets\n")
    }

    fn attack(&self, number: usize, Attack { path, dropped_at, reason }: &Attack) -> String {
        let travelled = ["client", "edge", dropped_at].join(" ━━━━━▶ ");
        self.stopped(
            &format!("{number}. The client asks for {path}"),
            &travelled,
            dropped_at,
            reason,
            DropReason::explain(reason),
        )
    }

    fn stopped(&self, title: &str, travelled: &str, node: &str, reason: &str, why: &str) -> String {
        let red = AnsiColor::Red.on_default();
        let verdict = format!("dropped at {node} as {}: {why}", self.paint(red.bold(), reason));
        format!("{}\n{INDENT}{travelled} {}\n{INDENT}{verdict}\n", self.bold(title), self.paint(red, "✗"))
    }
}
