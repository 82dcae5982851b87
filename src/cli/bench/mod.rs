mod icing;
mod memory;
mod wire;

use anyhow::Result;

use super::output::{self, Format};

/// Measure speed and memory, against baselines taken in the same run
#[derive(clap::Subcommand)]
pub enum Command {
    Icing(icing::Args),
    Wire(wire::Args),
    Memory(memory::Args),
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        if cfg!(debug_assertions) {
            output::note("warning: this is a debug build, so its figures mean little; build with --release");
        }
        match self {
            Self::Icing(args) => args.run(format).map(|()| 0),
            Self::Wire(args) => args.run(format),
            Self::Memory(args) => args.run(format),
        }
    }
}
