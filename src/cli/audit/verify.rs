use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use waybill_audit::evidence::MAX_LEN;
use waybill_audit::verify::report::{FlowReport, Report, counted};
use waybill_audit::verify::{Anchor, verify};
use waybill_config::values;
use waybill_network::records::authority::NetworkId;
use waybill_settings::save;
use waybill_wire::path::RealmId;
use waybill_wire::text::printable;

use super::words::{date, ends, gap, protocol};
use super::{csv, html};
use crate::cli::output::Format;
use crate::cli::{REFUSED, parsed};

/// Of each kind of line.
const MAX_LISTED: usize = 50;

/// Check a file from `waybill audit export`. It needs no daemon and no secret
///
/// It fails if the file has been changed, a record is missing, or a flow did not come as the policy of its time required.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  waybill audit verify payments.evidence --network ID --html report.html --csv flows.csv"
)]
pub struct Args {
    file: PathBuf,
    /// The network's ID, which must come from a source that you trust
    #[arg(long, value_name = "ID", required_unless_present = "realm", value_parser = network_id)]
    network: Option<NetworkId>,
    /// For a router that is in no network: its realm ID. Repeat it for each that the router has had
    #[arg(long, value_name = "ID", conflicts_with = "network", value_parser = parsed(values::realm_id))]
    realm: Vec<RealmId>,
    /// Write a report, with a picture of the paths
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write every flow, for a spreadsheet
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
}

fn network_id(text: &str) -> Result<NetworkId, &'static str> {
    NetworkId::parse(text).ok_or("give the 64 hex digits that `waybill network status` prints")
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let (name, mut bytes, limit) = (self.file.display(), Vec::new(), 2 * MAX_LEN);
        let read = File::open(&self.file).and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes));
        ensure!(read.with_context(|| format!("cannot read {name}"))? <= limit, "{name} is too long to be evidence");
        let anchor = self.network.map_or(Anchor::Realms(self.realm), Anchor::Network);
        let report = verify(&bytes, &anchor).with_context(|| name.to_string())?;
        for (path, start) in [(&self.html, "<!DOCTYPE html>"), (&self.csv, "first,last,")] {
            path.iter().try_for_each(|path| {
                save::ensure_replaceable(path, "a report", |it| it.starts_with(start.as_bytes()))
            })?;
        }
        let digest = || hex::encode(ring::digest::digest(&ring::digest::SHA256, &bytes));
        self.html.iter().try_for_each(|path| save::output(path, &html::render(&report, &digest())))?;
        self.csv.iter().try_for_each(|path| save::output(path, &csv::render(&report)))?;
        format.print(&report, describe).map(|()| if report.ok { 0 } else { REFUSED })
    }
}

fn describe(report: &Report) -> String {
    let fault = |flow: &FlowReport| {
        let ([source, destination], path) = (ends(flow), flow.path.join(" > "));
        Some(format!(
            "{} {} {source} > {destination}, by {path}: {}",
            date(flow.first),
            protocol(flow.protocol),
            flow.problem.as_ref()?
        ))
    };
    let of = report.network.as_ref().map(|name| format!(" of the network {name}")).unwrap_or_default();
    let stopped =
        report.guard_stopped.iter().map(|(reason, count)| format!("{} as {reason}", counted(*count, "packet")));
    let kinds: [(_, Vec<_>); 6] = [
        ("signed", vec![format!("by {}{of}, for {} to {}", report.site, date(report.since), date(report.until))]),
        ("gap", report.gaps.iter().map(gap).collect()),
        ("note", report.notes.clone()),
        (
            "refused",
            (!report.refused.is_empty()).then(|| counted(report.refused.len() as u64, "flow")).into_iter().collect(),
        ),
        ("stopped", stopped.collect()),
        ("problem", report.flows.iter().filter_map(fault).collect()),
    ];
    let mut text = String::new();
    for (word, lines) in kinds {
        text.extend(lines.iter().take(MAX_LISTED).map(|line| format!("{word:8} {}\n", printable(line))));
        text.extend(
            (lines.len() > MAX_LISTED).then(|| format!("{word:8} and {} more; see --json\n", lines.len() - MAX_LISTED)),
        );
    }
    format!("{text}\n{}.", printable(&report.conclusion))
}
