//! `waybill audit`.

mod csv;
mod export;
mod html;
mod verify;
mod words;

use anyhow::Result;
use waybill_admin::audit::AuditStatus;
use waybill_wire::text::printable;

use super::output::{Format, counted};

/// Export signed evidence of the paths that flows took, and check it on any machine
#[derive(clap::Subcommand)]
pub enum Command {
    Export(export::Args),
    Verify(verify::Args),
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Export(args) => args.run(format).map(|()| 0),
            Self::Verify(args) => args.run(format),
        }
    }
}

/// Its lines in `waybill status`.
pub fn describe(
    &AuditStatus { records, lost_records, unrecorded_packets, bytes, ref problem }: &AuditStatus,
) -> Vec<String> {
    let mut line = format!("audit    {} written, {:.1} MB kept", counted(records, "record"), bytes as f64 / 1e6);
    line.extend((lost_records > 0).then(|| format!("; {lost_records} lost")));
    line.extend((unrecorded_packets > 0).then(|| format!("; {} unrecorded", counted(unrecorded_packets, "packet"))));
    [line].into_iter().chain(problem.iter().map(|it| format!("problem  {}", printable(it)))).collect()
}
