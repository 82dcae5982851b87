use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use waybill_linux::descriptors;

use super::{REFUSED, memory_cap};
use crate::daemon;
use crate::daemon::log::{self, LogFormat};
use crate::daemon::memory_trial::Trial;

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
    /// How to write the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", env = "WAYBILL_LOG_FORMAT", default_value = "text", ignore_case = true)]
    log_format: LogFormat,
    /// The least that is worth a line
    #[arg(long, value_name = "LEVEL", env = "WAYBILL_LOG_LEVEL", default_value = "info", ignore_case = true)]
    log_level: Level,
    /// For the daemon itself, to see if a reload fits in memory
    #[arg(long, hide = true, value_parser = |text: &str| serde_json::from_str::<Trial>(text))]
    trial: Option<Trial>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    Info,
    Warn,
    Error,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        if let Some(trial) = self.trial {
            return trial.run(&self.config);
        }
        let level = match self.log_level {
            Level::Info => LevelFilter::INFO,
            Level::Warn => LevelFilter::WARN,
            Level::Error => LevelFilter::ERROR,
        };
        memory_cap::stop_daemon_when_reached(self.log_format, REFUSED);
        let launch = daemon::Launch { config: self.config, socket: self.socket };
        let explain = |error: anyhow::Error| anyhow!(memory_cap::explain(descriptors::explain(format!("{error:#}"))));
        log::start(self.log_format, level).map_err(|error| explain(error.into()))?;
        let outcome = match daemon::run(launch).map_err(explain) {
            // In a JSON log, the fatal error must be JSON too.
            Err(error) if self.log_format == LogFormat::Json => {
                tracing::error!("{error:#}");
                Ok(REFUSED)
            }
            outcome => outcome.map(|()| 0),
        };
        log::flush();
        outcome
    }
}
