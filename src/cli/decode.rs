use std::fmt;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;
use waybill_admin::status::Drops;
use waybill_linux::capture::Notes;
use waybill_network::installation::load_config;
use waybill_wire::port::Direction;
use waybill_wire::text::printable;
use waybill_wire::time::UnixTime;

use super::captures;
use super::output::{self, Format, NO_STDOUT, counted};
use crate::inspect::dissection::{Dissection, FrameDecoder, Layer};
use crate::inspect::verdict::{Evaluator, Verdict, realm_names};

/// The comment on the plaintext of a sealed packet. No port received that frame, so it is not judged.
pub const OPENED: &str = "opened from a sealed packet";

/// Explain each packet of a capture and, given a router's configuration, why it would pass or fail there
///
/// The packets go through the real pipeline in the file's order, with their timestamps as the clock.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  waybill decode west.pcapng\n  sudo waybill decode west.pcapng --config /etc/waybill/waybill.toml"
)]
pub struct Args {
    /// A pcap or pcapng file
    capture: PathBuf,
    /// The router that is to judge them
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The port that they come in by [default: as the file or each packet's path says]
    #[arg(long, value_name = "NAME", requires = "config")]
    port: Option<String>,
}

/// One packet, as `decode` and `capture` print it.
#[derive(Serialize)]
pub struct PacketReport<'a> {
    number: u64,
    time: String,
    port: Option<&'a str>,
    direction: Option<Direction>,
    layers: &'a [Layer],
    comment: Option<&'a str>,
    verdict: Option<Verdict>,
}

impl<'a> PacketReport<'a> {
    pub fn new(
        number: u64,
        time: UnixTime,
        notes: Notes<'a>,
        dissection: &'a Dissection<'_>,
        verdict: Option<Verdict>,
    ) -> Self {
        let time = humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(time.0)).to_string();
        let Notes { interface: port, direction, comment } = notes;
        Self { number, time, port, direction, layers: &dissection.layers, comment, verdict }
    }
}

impl fmt::Display for PacketReport<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clock = self.time.split(['T', 'Z']).nth(1).unwrap_or_default();
        let direction = self.direction.map(|it| if it == Direction::In { "in" } else { "out" });
        let place: String = [self.port, direction].into_iter().flatten().flat_map(|word| [word, " "]).collect();
        let layers = self.layers.iter().map(ToString::to_string).collect::<Vec<_>>().join(" | ");
        out.write_str(&printable(&format!("{} {clock} {place}{layers}", self.number)))?;
        let verdict = self.verdict.as_ref().filter(|it| !matches!(it, Verdict::Sent) || self.direction.is_none());
        let mut remarks = self.comment.map(String::from).into_iter().chain(verdict.map(ToString::to_string));
        remarks.try_for_each(|remark| write!(out, "\n    {}", printable(&remark)))
    }
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let config = self.config.as_deref().map(load_config).transpose()?;
        output::warn(config.iter().flat_map(|config| &config.warnings));
        let mut frame_decoder = FrameDecoder::new(config.as_ref().map(realm_names).unwrap_or_default());
        let port = config.as_ref().zip(self.port.as_ref()).map(|(config, name)| config.port_named(name)).transpose()?;
        let bytes = captures::read(&self.capture, captures::MAX_INPUT_LEN)?;
        let (records, mut fault) = captures::read_until_error(&self.capture, &bytes);
        // Text output shows the packets before an error. JSON output is one object, so it is only the error.
        if format == Format::Json || records.is_empty() {
            std::mem::replace(&mut fault, Ok(()))?;
        }
        let evaluator = config.map(|config| Evaluator::new(config, port, captures::longest_packet(&records)));
        let mut evaluator = evaluator.transpose().with_context(captures::cannot_start_pipeline)?;

        let (mut out, mut passed, mut failed) = (BufWriter::new(io::stdout().lock()), 0u64, Drops::new());
        let mut print = |text: &str| out.write_all(text.as_bytes()).context(NO_STDOUT);
        // The JSON is written as it goes, since it is many times as long as the capture.
        print(if format == Format::Json { r#"{"packets":["# } else { "" })?;
        for (number, record) in (1..).zip(&records) {
            let dissection = frame_decoder.read(record.time, record.as_ethernet());
            let judge = evaluator.as_mut().filter(|_| record.notes.comment.is_none_or(|it| !it.starts_with(OPENED)));
            let verdict = judge.map(|evaluator| evaluator.evaluate(record, &dissection)).transpose()?;
            match &verdict {
                Some(Verdict::Forwarded { .. } | Verdict::Delivered) => passed += 1,
                Some(Verdict::Dropped { reason, .. }) => *failed.entry(reason.clone()).or_default() += 1,
                _ => {}
            }
            let report = PacketReport::new(number, record.time, record.notes, &dissection, verdict);
            print(&match format {
                Format::Json => format!("{}{}", if number > 1 { "," } else { "" }, serde_json::to_string(&report)?),
                Format::Text => format!("{report}\n"),
            })?;
        }
        print(&match (format, evaluator.is_some()) {
            (Format::Json, true) => format!("],\"passed\":{passed},\"failed\":{}}}\n", json!(failed)),
            (Format::Json, false) => "]}\n".into(),
            (Format::Text, true) => summary(records.len() as u64, passed, &failed),
            (Format::Text, false) => String::new(),
        })?;
        out.flush().context(NO_STDOUT)?;
        Ok(fault?)
    }
}

fn summary(packets: u64, passed: u64, failed: &Drops) -> String {
    let reasons: String = failed.iter().map(|(reason, count)| format!(", {count} failed as {reason}")).collect();
    let is_partial = failed.keys().any(|reason| matches!(reason.as_str(), "unknown_path" | "unknown_rule"));
    let hint =
        if is_partial { "A running router may know paths and rules from before the capture began.\n" } else { "" };
    let others = Some(packets - passed - failed.values().sum::<u64>()).filter(|count| *count > 0);
    let others = others.map(|count| format!(", {count} not judged")).unwrap_or_default();
    format!("\n{}: {passed} passed{reasons}{others}\n{hint}", counted(packets, "packet"))
}
