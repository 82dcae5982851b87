mod analysis;
mod audit;
mod certify;
mod churn;
mod comparison;
mod convergence;
mod flood;
mod getpath;
mod guard;
mod hub;
mod icing;
mod memory;
mod multipath;
mod network;
mod overload;
mod plots;
mod police;
mod rbf;
mod reserve;
mod results;
mod scrape;
mod seal;
mod solve;
mod suite;
mod suricata;
mod tunnel;
mod wire;

use anyhow::{Result, bail};
use waybill_lab::sandbox::{self, Signals};

use super::UsageError;
use super::output::{self, Format};

/// Measure speed and memory, against baselines taken in the same run
///
/// Without a command it runs the main benchmarks, which takes about a minute, and prints one table.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill bench --svg plots\n  waybill bench icing --short")]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    suite: suite::Suite,
}

#[derive(clap::Subcommand)]
enum Command {
    Tunnel(tunnel::Args),
    Suricata(suricata::Args),
    Hub(hub::Args),
    Network(network::Args),
    Audit(audit::Args),
    Icing(icing::Args),
    Seal(seal::Args),
    Rbf(rbf::Args),
    Wire(wire::Args),
    Overload(overload::Args),
    Flood(flood::Args),
    Scrape(scrape::Args),
    Guard(guard::Args),
    Memory(memory::Args),
    Churn(churn::Args),
    Convergence(convergence::Args),
    Getpath(getpath::Args),
    Solve(solve::Args),
    Certify(certify::Args),
    Analysis(analysis::Args),
    Multipath(multipath::Args),
    Reserve(reserve::Args),
    Police(police::Args),
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        if self.command.is_some() && self.suite.has_options() {
            bail!(UsageError("--svg and --quick are for the whole suite; leave out the benchmark's name".into()));
        }
        if cfg!(debug_assertions) {
            output::note("warning: this is a debug build, so its figures mean little; build with --release");
        }
        match self.command {
            None => self.suite.run(format).map(|()| 0),
            Some(Command::Icing(args)) => args.run(format).map(|()| 0),
            Some(Command::Seal(args)) => args.run(format).map(|()| 0),
            Some(Command::Rbf(args)) => args.run(format).map(|()| 0),
            Some(Command::Tunnel(args)) => args.run(format),
            Some(Command::Suricata(args)) => args.run(format),
            Some(Command::Hub(args)) => args.run(format),
            Some(Command::Network(args)) => args.run(format),
            Some(Command::Audit(args)) => args.run(format),
            Some(Command::Wire(args)) => args.run(format),
            Some(Command::Overload(args)) => args.run(format),
            Some(Command::Flood(args)) => args.run(format),
            Some(Command::Scrape(args)) => args.run(format),
            Some(Command::Guard(args)) => args.run(format),
            Some(Command::Memory(args)) => args.run(format),
            Some(Command::Convergence(args)) => args.run(format),
            Some(Command::Getpath(args)) => args.run(format).map(|()| 0),
            Some(Command::Solve(args)) => args.run(format).map(|()| 0),
            Some(Command::Certify(args)) => args.run(format).map(|()| 0),
            Some(Command::Analysis(args)) => args.run(format).map(|()| 0),
            Some(Command::Multipath(args)) => args.run(format).map(|()| 0),
            Some(Command::Reserve(args)) => args.run(format).map(|()| 0),
            Some(Command::Police(args)) => args.run(format).map(|()| 0),
            Some(Command::Churn(args)) => args.run(format).map(|()| 0),
        }
    }
}

/// Runs a benchmark in a lab's sandbox, and returns the exit status.
fn in_sandbox(work: impl FnOnce() -> Result<()>) -> Result<u8> {
    sandbox::run(Signals::Fatal, || work().map(|()| 0))
}
