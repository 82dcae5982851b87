//! The command line, one file to a command.

mod attribute;
mod audit;
mod bench;
mod bind;
mod call;
mod capture;
mod captures;
mod certifier;
mod check;
mod consent;
mod decode;
mod delegate;
mod demo;
mod doctor;
mod drain;
mod generate;
mod getpath;
mod guard;
mod guest;
mod handles;
mod init;
mod interrupt;
mod keygen;
mod lab;
mod memory_cap;
mod multipath;
mod network;
mod output;
mod police;
mod probes;
mod realms;
mod reload;
mod replay;
mod reserve;
mod route;
mod rule;
mod run;
mod shipped;
mod status;
mod top;
mod unbind;
mod whois;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};
use serde::de::DeserializeOwned;
use waybill_admin::programs::ProgramRequest;
use waybill_admin::request::{GroupRequest, Request, RuleRequest};
use waybill_admin::{client, socket};
use waybill_linux::backend::Backend;
use waybill_linux::{packet_socket, xdp};
use waybill_rbf::value::Value;
use waybill_settings::source::Fault;

use self::output::Format;

const REFUSED: u8 = 1;
const WRONG_USAGE: u8 = 2;

/// A software router in which every packet proves that it may be where it is.
#[derive(Parser)]
#[command(name = "waybill", version, after_help = "Examples:\n  waybill demo\n  waybill ping --help")]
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
    #[command(subcommand, after_help = "Example:\n  sudo waybill network create corp.toml --site hq")]
    Network(network::Command),
    Init(init::Args),
    Keygen(keygen::Args),
    Delegate(delegate::Args),
    Bind(bind::Args),
    Unbind(unbind::Args),
    Check(check::Args),
    Run(run::Args),
    Reload(reload::Args),
    Drain(drain::Args),
    Status(status::Args),
    #[command(subcommand, after_help = "Example:\n  sudo waybill guard status")]
    Guard(guard::Command),
    Top(top::Args),
    Ping(probes::ping::Args),
    Trace(probes::trace::Args),
    Paths(probes::paths::Args),
    Why(probes::why::Args),
    Doctor(doctor::Args),
    #[command(subcommand, after_help = "Example:\n  sudo waybill audit export --since 1h --out last-hour.evidence")]
    Audit(audit::Command),
    Getpath(getpath::Args),
    Handles(handles::Args),
    Whois(whois::Args),
    Realms(realms::Args),
    #[command(subcommand, after_help = "Example:\n  sudo waybill consent show")]
    Consent(consent::Command),
    Capture(capture::Args),
    Decode(decode::Args),
    Dissector(shipped::Dissector),
    Attribute(attribute::Args),
    Replay(replay::Args),
    #[command(subcommand, after_help = "Example:\n  waybill rule eval web.rule --packet dst_port=80")]
    Rule(rule::Command),
    #[command(subcommand, after_help = "Example:\n  sudo waybill certifier list")]
    Certifier(certifier::Command),
    #[command(subcommand, after_help = "Example:\n  waybill route solve as-rel.txt --to 64500")]
    Route(route::Command),
    Multipath(multipath::Args),
    #[command(subcommand, after_help = "Example:\n  waybill police check web.policy")]
    Police(police::Command),
    #[command(subcommand, after_help = "Example:\n  sudo waybill guest list")]
    Guest(guest::Command),
    #[command(subcommand, after_help = "Example:\n  waybill reserve share demands.toml")]
    Reserve(reserve::Command),
    #[command(subcommand, after_help = "Example:\n  waybill lab run line:7")]
    Lab(lab::Command),
    #[command(subcommand, name = "gen")]
    Generate(generate::Command),
    Bench(bench::Args),
    Completions(shipped::Completions),
    Manual(shipped::Manual),
}

/// The back ends that a veth link can have.
#[derive(Clone, Copy, ValueEnum)]
enum VethBackend {
    /// What a port with no `backend` takes, which on veth is AF_PACKET
    Auto,
    /// AF_XDP, which needs root
    Xdp,
    /// AF_PACKET
    Packet,
}

impl From<VethBackend> for Backend {
    fn from(backend: VethBackend) -> Self {
        match backend {
            VethBackend::Auto => xdp::AUTO,
            VethBackend::Xdp => xdp::BACKEND,
            VethBackend::Packet => packet_socket::BACKEND,
        }
    }
}

/// Arguments that are each valid, and do not go together.
#[derive(Debug)]
struct UsageError(String);

impl std::fmt::Display for UsageError {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

/// Parses a number within a range, for clap.
fn within(range: std::ops::RangeInclusive<usize>) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(*range.start() as u64..=*range.end() as u64)
}

/// Adapts a configuration value's parser for clap.
fn parsed<T>(parse: fn(&str) -> Result<T, Fault>) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| parse(text).map_err(|fault| fault.to_string())
}

/// Parses `NAME=VALUE`, for clap.
fn setting(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE, as in state=1")?;
    let value = Value::parse(value).ok_or("the value must be a whole number from 0, true, false or an address")?;
    Ok((name.trim().into(), value))
}

/// Where a command finds the running daemon.
#[derive(clap::Args)]
pub struct Daemon {
    /// The daemon's control socket [default: that of the daemon in this network namespace, or else the service's]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Daemon {
    fn socket(&self) -> PathBuf {
        self.socket.clone().unwrap_or_else(socket::find)
    }

    fn ask_as_program<T: DeserializeOwned>(&self, request: ProgramRequest) -> Result<T> {
        client::ask(&self.socket.clone().unwrap_or_else(socket::find_for_programs), &Request::Program(request))
    }

    fn ask_groups<T: DeserializeOwned>(&self, request: GroupRequest) -> Result<T> {
        client::ask(&self.socket(), &Request::Groups(request))
    }

    fn ask_rule_services<T: DeserializeOwned>(&self, request: RuleRequest) -> Result<T> {
        client::ask(&self.socket(), &Request::Rules(request))
    }
}

/// Parses a time, for clap.
fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().or_else(|| waybill_settings::units::duration(text).map(|time| time.as_secs_f64()));
    let seconds = seconds.filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.001 to 3600")
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let format = if cli.json { Format::Json } else { Format::Text };
    // The daemon's message has the form of its log.
    if !matches!(cli.command, Command::Run(_)) {
        memory_cap::refuse_when_reached(format, REFUSED);
    }
    ExitCode::from(dispatch(cli.command, format).unwrap_or_else(|error| report(&error, format)))
}

/// Runs the command, and returns its exit status.
fn dispatch(command: Command, format: Format) -> Result<u8> {
    match command {
        Command::Demo(args) => return args.run(format),
        Command::Lab(command) => return command.run(format),
        Command::Bench(args) => return args.run(format),
        Command::Route(command) => return command.run(format),
        Command::Rule(command) => return command.run(format),
        Command::Ping(args) => return args.run(format),
        Command::Trace(args) => return args.run(format),
        Command::Paths(args) => return args.run(format),
        Command::Why(args) => return args.run(format),
        Command::Doctor(args) => return args.run(format),
        Command::Audit(command) => return command.run(format),
        Command::Getpath(args) => return args.run(format),
        Command::Police(command) => return command.run(format),
        Command::Reserve(command) => return command.run(format),
        Command::Network(command) => return command.run(format),
        Command::Guard(command) => command.run(format),
        Command::Guest(command) => command.run(format),
        Command::Realms(args) => args.run(format),
        Command::Handles(args) => args.run(format),
        Command::Whois(args) => args.run(format),
        Command::Consent(command) => command.run(format),
        Command::Multipath(args) => args.run(format),
        Command::Bind(args) => args.run(format),
        Command::Unbind(args) => args.run(format),
        Command::Init(args) => args.run(format),
        Command::Top(args) => args.run(),
        Command::Capture(args) => args.run(format),
        Command::Decode(args) => args.run(format),
        Command::Generate(command) => command.run(format),
        Command::Dissector(args) => args.run(format),
        Command::Completions(args) => args.run(format),
        Command::Manual(args) => args.run(format),
        Command::Keygen(args) => args.run(format),
        Command::Delegate(args) => args.run(format),
        Command::Check(args) => args.run(format),
        Command::Run(args) => return args.run(),
        Command::Status(args) => args.run(format),
        Command::Reload(args) => args.run(format),
        Command::Drain(args) => args.run(format),
        Command::Attribute(args) => args.run(format),
        Command::Replay(args) => args.run(format),
        Command::Certifier(command) => command.run(format),
    }?;
    Ok(0)
}

fn report(error: &anyhow::Error, format: Format) -> u8 {
    // A closed pipe needs no message: the reader has all that it wanted.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return REFUSED;
    }
    output::note(&format!("{error:#}"));
    if format == Format::Json {
        let _ = output::line(&serde_json::json!({ "ok": false, "error": format!("{error:#}") }).to_string());
    }
    if error.is::<UsageError>() { WRONG_USAGE } else { REFUSED }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example_that_names_it() {
        let mut commands = vec![("waybill".to_owned(), Cli::command())];
        while let Some((name, command)) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.starts_with("Example") && help.contains(&name), "{name}");
            commands.extend(command.get_subcommands().map(|it| (format!("{name} {}", it.get_name()), it.clone())));
        }
    }
}
