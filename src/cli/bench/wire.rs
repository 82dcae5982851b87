use anyhow::{Result, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use waybill_lab::bench::cpu_model;
use waybill_lab::bench::rule_traffic::MIN_FRAME_LEN;
use waybill_lab::bench::wire::{self, Comparison, Rates};
use waybill_linux::backend::{Attachment, Backend};
use waybill_linux::{BACKENDS, tap};

use crate::cli::output::{Format, table};
use crate::cli::{UsageError, within};

/// Compare ICING or RBF forwarding with the kernel's IP forwarding, on the same veth links
///
/// The router is hop 3 of 7, on 1,000 paths in the short form. Packets are counted at the far end.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill bench wire --frame 256")]
pub struct Args {
    /// Bytes in each frame, with the Ethernet header
    #[arg(long, value_name = "BYTES", default_value = "1514", value_parser = within(wire::workload(0).header_len()..=9014))]
    frame: usize,
    /// With `tap`, Waybill is between two TAP devices, and Linux stays on veth
    #[arg(long, default_value = "auto", value_parser = backend())]
    backend: Backend,
    /// How many packets each contender is offered, in each of three turns
    #[arg(long, default_value = "250000", value_parser = within(1000..=10_000_000))]
    packets: usize,
    /// Forward by 1,000 RBF rules in the cached form instead
    #[arg(long)]
    rbf: bool,
}

fn backend() -> impl TypedValueParser<Value = Backend> {
    let backends = || BACKENDS.iter().filter(|backend| backend.attachment != Attachment::Address);
    let names = PossibleValuesParser::new(backends().map(|backend| backend.name));
    names.try_map(move |name| backends().find(|backend| backend.name == name).copied().ok_or("no such back end"))
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        if self.rbf && self.frame < MIN_FRAME_LEN {
            bail!(UsageError(format!("RBF needs a --frame of {MIN_FRAME_LEN} bytes or more")));
        }
        if self.rbf && self.backend == tap::BACKEND {
            bail!(UsageError("RBF is measured only on veth; leave out --rbf or --backend tap".into()));
        }
        super::in_sandbox(|| {
            format.progress(&format!(
                "{}; {}-byte frames on veth; one CPU generates, another routes\n",
                cpu_model(),
                self.frame
            ))?;
            format.print(&wire::measure(self.frame, self.backend, self.packets, self.rbf)?, describe)
        })
    }
}

fn describe(comparison: &Comparison) -> String {
    let row = |name: &str, rates: &Rates| {
        let limit = if rates.generator_was_the_limit { "generator" } else { "router" };
        let [arrived, offered] = [rates.pps, rates.offered_pps].map(|pps| format!("{:.3}", pps / 1e6));
        let [both, router] = [rates.cpu_ns_per_packet, rates.router_cpu_ns_per_packet].map(|ns| format!("{ns:.0}"));
        [name.into(), limit.into(), arrived, offered, both, router]
    };
    let family = if comparison.backend == tap::BACKEND.name { "" } else { "AF_" };
    let heading = ["", "limited by", "Mpps", "offered", "CPU ns/packet", "router's CPU"];
    let mut rows = vec![row(&format!("Waybill, {family}{}", comparison.backend.to_uppercase()), &comparison.waybill)];
    rows.push(row("Linux, plain", &comparison.linux));
    rows.extend(comparison.linux_rps.iter().map(|rates| row("Linux, with RPS", rates)));
    let tuned = comparison
        .ratio_to_rps
        .map_or(" (RPS needs root)".into(), |ratio| format!(", and {ratio:.2} times Linux with RPS"));
    format!("{}\nWaybill forwards {:.2} times plain Linux{tuned}.", table(heading, rows, 2), comparison.ratio)
}
