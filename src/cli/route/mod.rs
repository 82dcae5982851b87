//! `waybill route`: where routing settles, how fast, and whether it must.

mod check;
mod model;
mod names;
mod simulate;
mod solve;

use anyhow::Result;

use super::output::Format;

/// Work out where routing settles, how fast, and whether it must
#[derive(clap::Subcommand)]
pub enum Command {
    Solve(solve::Args),
    Simulate(simulate::Args),
    Check(check::Args),
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Solve(args) => args.run(format).map(|()| 0),
            Self::Simulate(args) => args.run(format),
            Self::Check(args) => args.run(format),
        }
    }
}
