use std::path::PathBuf;

use anyhow::Result;

use crate::daemon;
use crate::telemetry::log;

/// Run the router, until SIGTERM or Ctrl-C. SIGHUP reloads its configuration
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill run --config site-a.toml")]
pub struct Args {
    /// The router's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Where to listen for `waybill status`: a file, or @NAME for an abstract socket [default: @waybill]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        log::start();
        daemon::run(daemon::Launch { config: self.config, socket: self.socket })
    }
}
