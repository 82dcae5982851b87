use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use waybill_config::values;
use waybill_linux::clock;
use waybill_network::token::Token;

use super::local::{LocalSite, Signer};
use crate::cli::output::{self, Format};
use crate::cli::parsed;

/// Print a token with which one machine can join as a site
///
/// Whoever has the token can use it, so send it privately. For a site that has been revoked, it lets a new key take
/// the old one's place.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill network invite laptop")]
pub struct Args {
    /// A site of the description
    site: String,
    /// How long the token is good
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = parsed(values::lease))]
    valid_for: Duration,
    #[command(flatten)]
    signer: Signer,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let local = LocalSite::ask(&self.signer.daemon)?;
        let (site, key, until) =
            (local.site(&self.site)?, local.signing_key(&self.signer)?, clock::now() + self.valid_for);
        let name = &local.records.description()[site].name;
        ensure!(
            local.records.member(site).key.is_none(),
            "{name} has joined; to put another machine in its place, revoke it first"
        );
        let token = Token::new(&local.records, [local.site(&local.name)?, site], &key, until);
        ensure!(
            !token.endpoints.is_empty(),
            "no site that has joined has an endpoint, at which {name} could join; give one an `endpoint`"
        );
        if format == Format::Text {
            output::note(&format!(
                "at {name}, run `sudo waybill network join TOKEN` with this token, before {}",
                until.date()
            ));
        }
        format
            .print(&json!({ "token": token.to_text(), "site": name, "expires": until.seconds() }), |_| token.to_text())
    }
}
