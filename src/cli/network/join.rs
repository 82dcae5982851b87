use std::io::{self, Read};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;
use waybill_crypto::random;
use waybill_crypto::realm::RealmSecret;
use waybill_linux::clock;
use waybill_network::installation::{CONFIG_FILE, KEY_FILE, NEXT_KEY_FILE};
use waybill_network::records::rejection::Rejection;
use waybill_network::records::{Records, Verifier};
use waybill_network::sync::{JoinProgress, Joiner};
use waybill_network::token::Token;
use waybill_settings::save;
use waybill_wire::time::UnixTime;

use super::directory::Directory;
use crate::cli::call::{PATIENCE, call};
use crate::cli::output::{self, Format};
use crate::cli::seconds;

const MAX_TOKEN_LEN: u64 = 4096;

/// Join a network, with a token from `waybill network invite`
///
/// It makes this site's key, has the network take it, writes the configuration, and starts the service.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo waybill network join wb1...\n  sudo waybill network join - < token.txt")]
pub struct Args {
    /// The token, or - to read it from standard input, where other users cannot see it
    token: String,
    /// How long to try
    #[arg(long, value_name = "SECONDS", default_value = "15", value_parser = seconds)]
    wait: Duration,
    #[command(flatten)]
    directory: Directory,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (token, directory) = (self.read_token()?, &self.directory);
        let expiry = token.invitation.expiry;
        ensure!(
            !expiry.has_passed(clock::now()),
            "this token ran out at {}; ask for a new one, or check this clock",
            UnixTime::from_seconds(expiry.0).date()
        );
        // A site that joins its network again has been revoked, and needs another key.
        let file = if directory.prepare(Some(token.invitation.subject))? { NEXT_KEY_FILE } else { KEY_FILE };
        let (secret, is_new) = directory.key(file)?;
        // Without an answer the key stays, since the network may have taken it.
        let records = enrol(&token, &secret, self.wait)?.or_else(|reason| {
            is_new.then(|| save::remove(&directory.file(file))).transpose()?;
            Err(explain(reason, &directory.file(file).display().to_string()))
        })?;
        if file != KEY_FILE {
            // The network may still have it, after --force.
            let _ = std::fs::rename(directory.file(KEY_FILE), directory.file("realm.key.old"));
        }
        std::fs::rename(directory.file(file), directory.file(KEY_FILE))
            .with_context(|| output::cannot_write(&directory.file(KEY_FILE)))?;
        let site = records.site_with(secret.id()).context("the network lacks this site's key")?;
        let advice = directory.install(&records, site)?;
        let (description, given) = (records.description(), records.member(site).addresses.iter().copied());
        let (network, own) = (description.network.as_deref().unwrap_or_default(), &description[site]);
        let addresses: Vec<_> =
            own.addresses.iter().map(|it| it.addr()).chain(given).map(|it| it.to_string()).collect();
        let result = json!({
            "network": network, "network_id": records.id.to_string(), "site": own.name, "realm_id": secret.id().to_string(),
            "addresses": addresses, "config": directory.file(CONFIG_FILE).to_string_lossy(),
        });
        format
            .print(&result, |_| format!("joined {network} as {}, with {}\n{advice}", own.name, addresses.join(" and ")))
    }

    fn read_token(&self) -> Result<Token> {
        let mut text = if self.token == "-" { String::new() } else { self.token.clone() };
        if self.token == "-" {
            io::stdin().take(MAX_TOKEN_LEN).read_to_string(&mut text).context("cannot read the token")?;
        }
        Ok(Token::parse(text.trim_start_matches('\u{feff}'))?)
    }
}

fn explain(reason: Rejection, key_file: &str) -> anyhow::Error {
    match reason {
        Rejection::Used => {
            anyhow!("this token has been used; if that was not by you, have the site revoked, and ask for a new one")
        }
        Rejection::Expired => anyhow!("this token has run out; ask for a new one"),
        Rejection::Outdated => anyhow!("this token has been used or withdrawn; ask for a new one"),
        Rejection::UnknownSite => anyhow!("the network no longer has this token's site; ask for a new one"),
        Rejection::KeyRefused => {
            anyhow!("{key_file} has been revoked, or is another site's; move it away, and run this again")
        }
        Rejection::Unreadable => {
            anyhow!("the network's description takes a newer Waybill; upgrade, and run this again")
        }
        other => anyhow!(
            "what answers is not this token's network, or has refused the token as {}; ask for a new one",
            other.name()
        ),
    }
}

/// Calls the token's endpoints in turn. It fails if none decides the matter.
fn enrol(token: &Token, secret: &RealmSecret, limit: Duration) -> Result<Result<Records, Rejection>> {
    let (start, mut last_refusal, mut verifier) = (Instant::now(), None, Verifier::default());
    for endpoint in token.endpoints.iter().cycle().take_while(|_| start.elapsed() < limit) {
        let mut joiner = Joiner::new(secret.clone(), token.claim(secret.id()), endpoint.clone(), random());
        let outcome = call((&mut joiner, |it| &mut it.client), PATIENCE, |joiner, from, datagram| {
            joiner.handle_datagram(from, datagram, &mut verifier, clock::moment());
            Some(joiner.progress()).filter(|progress| !matches!(progress, JoinProgress::Waiting))
        });
        match outcome? {
            Some(JoinProgress::Joined(records)) => return Ok(Ok(*records)),
            // That site may not have the latest description yet.
            Some(JoinProgress::Refused(reason @ Rejection::UnknownSite)) => {
                last_refusal = Some(reason);
                std::thread::sleep(PATIENCE / 10);
            }
            Some(JoinProgress::Refused(reason)) => return Ok(Err(reason)),
            Some(JoinProgress::Waiting) | None => {}
        }
    }
    match last_refusal {
        Some(reason) => Ok(Err(reason)),
        None => bail!(
            "no answer from {}; check that Waybill runs there and that its UDP port is open, and run this again",
            token.endpoints.join(" or ")
        ),
    }
}
