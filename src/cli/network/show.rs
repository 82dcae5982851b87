use anyhow::Result;
use serde_json::json;
use waybill_admin::network::NetworkRequest;

use super::local::{LocalSite, ask_network};
use crate::cli::Daemon;
use crate::cli::output::Format;

/// Print the latest description, as it was applied
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill network show > corp.toml\n  sudo waybill network show --config")]
pub struct Args {
    /// Print the configuration that it gives this site instead
    #[arg(long)]
    config: bool,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let text = match self.config {
            true => ask_network(&self.daemon, NetworkRequest::Configuration)?,
            false => LocalSite::ask(&self.daemon)?.records.description().source.text().to_owned(),
        };
        format.print(&json!({ "text": text }), |_| text.clone())
    }
}
