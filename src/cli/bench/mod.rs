mod churn;
mod comparison;
mod flood;
mod icing;
mod memory;
mod overload;
mod rbf;
mod wire;

use std::time::Duration;

use anyhow::Result;

use super::output::{self, Format};

/// Measure speed and memory, against baselines taken in the same run
#[derive(clap::Subcommand)]
pub enum Command {
    Icing(icing::Args),
    Rbf(rbf::Args),
    Wire(wire::Args),
    Overload(overload::Args),
    Flood(flood::Args),
    Memory(memory::Args),
    Churn(churn::Args),
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        if cfg!(debug_assertions) {
            output::note("warning: this is a debug build, so its figures mean little; build with --release");
        }
        match self {
            Self::Icing(args) => args.run(format).map(|()| 0),
            Self::Rbf(args) => args.run(format).map(|()| 0),
            Self::Wire(args) => args.run(format),
            Self::Overload(args) => args.run(format),
            Self::Flood(args) => args.run(format),
            Self::Memory(args) => args.run(format),
            Self::Churn(args) => args.run(format).map(|()| 0),
        }
    }
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.001 to 3600")
}
