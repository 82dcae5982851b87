use std::net::IpAddr;

use anyhow::Result;
use serde_json::Value;
use waybill_admin::programs::{HandleInfo, HandleList, ProgramRequest};

use super::Daemon;
use super::output::{Format, delay, percent, settings, table};

/// List your handles, or close some
///
/// Root sees every user's. `waybill getpath --handle` opens one.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  waybill handles\n  waybill handles --close 240.77.18.5")]
pub struct Args {
    /// Close these first
    #[arg(long, value_name = "HANDLE", num_args = 1..)]
    close: Vec<IpAddr>,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        for handle in self.close {
            self.daemon.ask_as_program::<Value>(ProgramRequest::Close { handle })?;
        }
        format.print(&self.daemon.ask_as_program(ProgramRequest::Handles {})?, describe)
    }
}

fn describe(HandleList { handles }: &HandleList) -> String {
    let row = |it: &HandleInfo| {
        let path = it.path.as_ref().map_or_else(|| "by its rule".into(), |path| path.join(" > "));
        let state = if it.works { "up" } else { "down" }.into();
        let (handle, to) = (it.handle.to_string(), it.destination.to_string());
        [handle, to, path, settings(&it.attributes), state, delay(it.delay_ms), percent(it.loss), it.user.to_string()]
    };
    match handles.is_empty() {
        true => "no handle is open".into(),
        false => table(["handle", "to", "path", "sets", "state", "delay", "loss", "user"], handles.iter().map(row), 5),
    }
}
