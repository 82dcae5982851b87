use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde_json::json;
use waybill_admin::client::{HungUp, NoDaemon, ask};
use waybill_admin::guard::{GuardState, GuardStatus};
use waybill_admin::request::Request;
use waybill_admin::status::Status;
use waybill_guard::SERVICE_CONFIG;
use waybill_linux::busy_retry;
use waybill_network::installation::load_config;

use super::Daemon;
use super::output::{self, Format, by_reason};

const DISABLED: &str = "the running daemon's guard is disabled; remove `enabled = false` from its [guard], and reload";

/// Put up, lift or show the guard, which keeps Waybill's traffic off every other way while no daemon runs too
#[derive(clap::Subcommand)]
pub enum Command {
    /// Put up a router's guard without starting its daemon, or have the running daemon put its own up again
    #[command(after_help = "Example:\n  sudo waybill guard up --config site-a.toml")]
    Up {
        /// The router's configuration, if its daemon is not running
        #[arg(long, value_name = "FILE", default_value = SERVICE_CONFIG)]
        config: PathBuf,
        #[command(flatten)]
        daemon: Daemon,
    },
    /// Lift the guard, until the daemon next starts or reloads
    #[command(after_help = "Example:\n  sudo waybill guard down")]
    Down(Daemon),
    /// Show whether the guard is up, and count what it has stopped
    #[command(after_help = "Example:\n  sudo waybill guard status")]
    Status(Daemon),
}

impl Command {
    pub fn run(self, format: Format) -> Result<()> {
        match self {
            Self::Up { config, daemon } => match ask_if_running(&daemon, &Request::Guard { is_up: true })? {
                Some(Status { guard: Some(GuardStatus { state: GuardState::Disabled, .. }), .. }) => bail!(DISABLED),
                Some(status) => print(status.guard.into_iter().collect(), format),
                None => install(&config, format),
            },
            Self::Down(daemon) => {
                // A daemon that hangs must not keep an operator from lifting it.
                let status = ask_if_running(&daemon, &Request::Guard { is_up: false });
                let was_up =
                    waybill_guard::remove_all()? | status.iter().flatten().any(|status| status.guard.is_some());
                output::warn(
                    status.err().map(|error| format!("{error:#}; if it runs, it will put its guard up again")),
                );
                let text = if was_up { "the guard is lifted" } else { "there was no guard" };
                format.print(&json!({ "ok": true, "lifted": was_up }), |_| text.into())
            }
            Self::Status(daemon) => {
                let running = ask_if_running(&daemon, &Request::Status)?.and_then(|status| status.guard);
                let mut others = waybill_guard::installed()?;
                others.retain(|other| running.as_ref().is_none_or(|running| running.table != other.table));
                print(running.into_iter().chain(others).collect(), format)
            }
        }
    }
}

fn ask_if_running(daemon: &Daemon, request: &Request) -> Result<Option<Status>> {
    // A daemon that is shutting down hangs up, so retry until it has gone.
    let is_stopping = |answer: &Result<Status>| answer.as_ref().is_err_and(|error| error.is::<HungUp>());
    match busy_retry::retry_while(|| ask(&daemon.socket(), request), is_stopping) {
        Err(error) if error.is::<NoDaemon>() => Ok(None),
        answer => answer.map(Some),
    }
}

fn install(config: &Path, format: Format) -> Result<()> {
    let outcome = waybill_guard::install(config, load_config(config))?;
    output::warn(outcome.record_error.iter().map(|error| format!("{error:#}")));
    if let Some(error) = outcome.config_error {
        bail!("{error:#}\nthe guard is as the daemon last had it");
    }
    let guards = if outcome.table.is_some() { waybill_guard::installed()? } else { Vec::new() };
    print(guards.into_iter().filter(|guard| outcome.table.as_ref() == Some(&guard.table)).collect(), format)
}

fn print(guards: Vec<GuardStatus>, format: Format) -> Result<()> {
    let is_up = guards.iter().any(|guard| guard.state == GuardState::Up);
    let lines = |guard: &GuardStatus| {
        let table = (!guard.table.is_empty()).then(|| format!("table    inet {}", guard.table));
        describe(guard).into_iter().chain(table).collect::<Vec<_>>().join("\n")
    };
    let text = if guards.is_empty() {
        "guard    none".into()
    } else {
        guards.iter().map(lines).collect::<Vec<_>>().join("\n")
    };
    format.print(&json!({ "up": is_up, "guards": guards }), |_| text)
}

pub fn describe(guard: &GuardStatus) -> Vec<String> {
    let state = match guard.state {
        GuardState::Up => "up",
        GuardState::Lifted => "LIFTED, until `waybill guard up` or a reload",
        GuardState::Disabled => "disabled by the configuration",
        GuardState::Failing => "FAILING",
    };
    let list = |heading, names: &[String]| (!names.is_empty()).then(|| format!("; {heading} {}", names.join(", ")));
    let mut line = format!("guard    {state}");
    line.extend(
        list("inside", &guard.inside)
            .into_iter()
            .chain(list("shared", &guard.shared))
            .chain(list("except", &guard.except)),
    );
    line.extend((guard.repairs > 0).then(|| format!("; {}", output::counted(guard.repairs, "repair"))));
    let problems = guard.problems.iter().map(|problem| format!("problem  {problem}"));
    [line].into_iter().chain(by_reason("stopped", &guard.stopped)).chain(problems).collect()
}
