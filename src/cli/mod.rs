//! The command line, one file to a command.

mod attribute;
mod bench;
mod captures;
mod check;
mod delegate;
mod demo;
mod keygen;
mod lab;
mod output;
mod reload;
mod replay;
mod rule;
mod run;
mod status;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};

use self::output::Format;
use crate::config::router::Backend;
use crate::control::socket::DEFAULT_SOCKET;
use crate::rbf::value::Value;

const REFUSED: u8 = 1;
const WRONG_USAGE: u8 = 2;

/// A software router in which every packet proves that it may be where it is.
#[derive(Parser)]
#[command(name = "waybill", version, after_help = "Start with:\n  waybill demo")]
struct Cli {
    /// Print one JSON object, and nothing else, on standard output
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Keygen(keygen::Args),
    Delegate(delegate::Args),
    Check(check::Args),
    Run(run::Args),
    Status(status::Args),
    Reload(reload::Args),
    Attribute(attribute::Args),
    Replay(replay::Args),
    #[command(subcommand)]
    Rule(rule::Command),
    #[command(subcommand)]
    Lab(lab::Command),
    #[command(subcommand)]
    Bench(bench::Command),
}

/// The back ends that a veth link can have.
#[derive(Clone, Copy, ValueEnum)]
enum VethBackend {
    /// AF_XDP where permitted, and otherwise AF_PACKET
    Auto,
    /// AF_XDP, which needs root
    Xdp,
    /// AF_PACKET
    Packet,
}

impl From<VethBackend> for Backend {
    fn from(backend: VethBackend) -> Self {
        match backend {
            VethBackend::Auto => Self::Auto,
            VethBackend::Xdp => Self::Xdp,
            VethBackend::Packet => Self::Packet,
        }
    }
}

/// Arguments that are each valid, and do not go together.
#[derive(Debug)]
struct Usage(String);

impl std::fmt::Display for Usage {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Parses a number within a range, for clap.
fn within(range: std::ops::RangeInclusive<usize>) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(*range.start() as u64..=*range.end() as u64)
}

/// Parses `NAME=VALUE`, for clap.
fn setting(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE, as in state=1")?;
    let value = Value::parse(value).ok_or("the value must be a whole number from 0, true, false or an address")?;
    Ok((name.trim().into(), value))
}

/// Where a command finds the running daemon.
#[derive(clap::Args)]
struct Daemon {
    /// The daemon's control socket. The default reaches the daemon in this network namespace
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let format = if cli.json { Format::Json } else { Format::Text };
    ExitCode::from(dispatch(cli.command, format).unwrap_or_else(|error| report(&error, format)))
}

/// Gives the exit status.
fn dispatch(command: Command, format: Format) -> Result<u8> {
    match command {
        Command::Demo(args) => return args.run(format),
        Command::Lab(command) => return command.run(format),
        Command::Bench(command) => return command.run(format),
        Command::Keygen(args) => args.run(format),
        Command::Delegate(args) => args.run(format),
        Command::Check(args) => args.run(format),
        Command::Run(args) => args.run(),
        Command::Status(args) => args.run(format),
        Command::Reload(args) => args.run(format),
        Command::Attribute(args) => args.run(format),
        Command::Replay(args) => args.run(format),
        Command::Rule(command) => command.run(format),
    }?;
    Ok(0)
}

fn report(error: &anyhow::Error, format: Format) -> u8 {
    // Whoever closed the pipe has read all that they wanted.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return REFUSED;
    }
    output::note(&format!("{error:#}"));
    if format == Format::Json {
        let _ = output::line(&serde_json::json!({ "ok": false, "error": format!("{error:#}") }).to_string());
    }
    if error.is::<Usage>() { WRONG_USAGE } else { REFUSED }
}
