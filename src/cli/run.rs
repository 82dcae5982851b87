use std::path::PathBuf;

use anyhow::Result;

use crate::config::router::RouterConfig;
use crate::daemon;
use crate::telemetry::log;

/// Run the router, until SIGTERM or Ctrl-C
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
        let mut config = RouterConfig::load(&self.config)?;
        config.control_socket = self.socket.or(config.control_socket);
        log::start();
        daemon::run(config)
    }
}
