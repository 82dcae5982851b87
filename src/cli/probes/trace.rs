use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use unicode_width::UnicodeWidthStr;
use waybill_admin::paths::{HopReport, PathReport};

use super::{ProbeResult, Prober, Target, hop_name};
use crate::cli::REFUSED;
use crate::cli::output::Format;

const PROBES_PER_HOP: usize = 3;

/// Have each hop of a path answer in turn, with proof, and show its delay
///
/// It stops at the first hop that does not answer, and then exits with 1. So it does if a function on the path is down, or
/// if the path drops a sealed packet of full size.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill trace 10.2.0.1")]
pub struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    prober: Prober,
}

#[derive(Serialize)]
struct Step<'a> {
    #[serde(flatten)]
    hop: &'a HopReport,
    verified: bool,
    /// The round-trip time of each probe that was answered.
    ms: Vec<f64>,
    error: Option<String>,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let (path, mut steps) = (self.target.choose(&self.prober)?, Vec::new());
        let width = (1..=path.hops.len()).map(|hop| hop_name(&path, hop).width()).fold("name".len(), usize::max);
        format.progress(&format!("hop  {:width$}  realm          vnode  round trips", "name"))?;
        for (number, hop) in (1..).zip(&path.hops) {
            let (step, name) = (self.step(&path, number, hop)?, hop_name(&path, number));
            let mut outcome: Vec<_> = step.ms.iter().map(|ms| format!("{ms:.3} ms")).collect();
            outcome.resize(PROBES_PER_HOP, "*".into());
            outcome.extend(step.verified.then(|| "proved".into()));
            outcome.extend(hop.reads.then(|| "reads".into()));
            let (padding, HopReport { realm, vnode, .. }) = (" ".repeat(width - name.width()), hop);
            format
                .progress(&format!("{number:>3}  {name}{padding}  {realm:.8}  {vnode:>10}  {}", outcome.join("  ")))?;
            steps.push(step);
            if !steps[number - 1].verified {
                break;
            }
        }
        let mut failure = steps.last().filter(|step| !step.verified).map(|step| {
            let name = hop_name(&path, steps.len());
            let silence = format!("{name} does not answer; `waybill status` there, or just before it, shows any drops");
            step.error.clone().unwrap_or(silence)
        });
        if failure.is_none() && path.sealed {
            failure = self.check_data(&path)?;
        }
        let sealing = path.sealing.clone().or((!path.sealed).then(|| "this path is not sealed".into()));
        sealing.iter().try_for_each(|problem| format.progress(&format!("\n{problem}")))?;
        match format {
            Format::Json => format.print(
                &json!({ "reached": failure.is_none(), "error": failure, "hops": steps, "sealed": path.sealed, "sealing": path.sealing }),
                |_| String::new(),
            ),
            Format::Text => failure.iter().try_for_each(|failure| format.progress(&format!("\n{failure}"))),
        }?;
        Ok(if failure.is_none() { 0 } else { REFUSED })
    }

    /// Why the path does not carry data, if it does not.
    fn check_data(&self, path: &PathReport) -> Result<Option<String>> {
        let mut problem = format!("the path answers probes, and drops sealed packets of {} bytes", path.mtu);
        for _ in 0..PROBES_PER_HOP {
            match self.prober.probe_as_data(path)? {
                ProbeResult::Answered { .. } => return Ok(None),
                ProbeResult::Refused(message) => problem = message,
                ProbeResult::Lost => {}
            }
        }
        Ok(Some(problem))
    }

    fn step<'a>(&self, path: &PathReport, number: usize, hop: &'a HopReport) -> Result<Step<'a>> {
        let (mut ms, mut error) = (Vec::new(), None);
        for _ in 0..PROBES_PER_HOP {
            match self.prober.probe(path, number)? {
                ProbeResult::Answered { ms: time } => ms.push(time),
                ProbeResult::Refused(message) => error = Some(message),
                ProbeResult::Lost => {}
            }
        }
        Ok(Step { hop, verified: !ms.is_empty(), ms, error })
    }
}
