use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use waybill_config::values;
use waybill_crypto::signature::PublicKey;
use waybill_linux::clock;
use waybill_rbf::certificate::{Certificate, MAX_ADDRESSES, RuleId, RuleTerms};
use waybill_rbf::rule_file::{RuleFile, SIGNED, armor};
use waybill_settings::keys;

use super::{Input, Output, check, show};
use crate::cli::output::{self, Format};
use crate::cli::{UsageError, parsed};

/// Sign a rule with a certifier's key, by hand
///
/// It asks none of the rule's waypoints. Signing a signed rule renews it: its ID and addresses stay, unless they are given.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill rule sign web.rule --certifier certifier.secret --lease 30d -o web.signed")]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The certifier's key, from `waybill rule keygen`
    #[arg(long, value_name = "FILE")]
    certifier: PathBuf,
    /// An address or prefix of the host whose rule this is, up to 4 [default: where the rule sends]
    #[arg(long = "address", value_name = "PREFIX", value_delimiter = ',', value_parser = values::ip_prefix)]
    addresses: Vec<IpNet>,
    /// How long it is good for: seconds, or as in 90s, 15m, 12h or 30d
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = parsed(values::lease))]
    lease: Duration,
    /// The owner's public key, or its NAME.secret [default: the certifier's]
    #[arg(long, value_name = "KEY")]
    owner: Option<String>,
    /// Which of the owner's rules this is [default: 0]
    #[arg(long, value_name = "N")]
    index: Option<u32>,
    /// Make it a source rule, which a sender puts before the destination's
    #[arg(long)]
    source: bool,
    /// Sign it even if `waybill rule check` finds a problem, to see what routers make of it
    #[arg(long)]
    unchecked: bool,
    #[command(flatten)]
    output: Output,
}

fn owner_key(argument: &str) -> Result<PublicKey> {
    let path = Path::new(argument);
    if !path.exists() {
        return values::public_key(argument).context("--owner names no file");
    }
    // A public key and a secret are both 64 hex digits, so only the file's name tells them apart.
    ensure!(
        path.extension().is_some_and(|it| it == "secret"),
        "{argument} could hold a public key or a secret; give --owner the public key itself, or a NAME.secret"
    );
    Ok(keys::read_signing_secret(path)?.public_key())
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (rule, certifier) = (self.input.read()?, keys::read_signing_secret(&self.certifier)?);
        output::warn(keys::exposure(&self.certifier));
        if !self.unchecked {
            check::require_safe(&self.input, &rule)?;
        }
        let old = rule.signed.as_ref().and_then(|signed| Certificate::parse(signed).ok()).map(|it| it.terms);
        let owner = self.owner.as_deref().map(owner_key).transpose()?;
        let id = old.as_ref().map_or(RuleId { owner: certifier.public_key().id(), index: 0 }, |old| old.id);
        let id = RuleId { owner: owner.map_or(id.owner, |key| key.id()), index: self.index.unwrap_or(id.index) };
        let addresses = match &old {
            _ if !self.addresses.is_empty() => self.addresses.clone(),
            Some(old) => old.addresses.to_vec(),
            None => self.infer_addresses(&rule)?,
        };
        let too_many = |_| UsageError(format!("a rule has at most {MAX_ADDRESSES} addresses; give prefixes instead"));
        let (addresses, issued) = (addresses[..].try_into().map_err(too_many)?, clock::now());
        let is_source_rule = self.source || old.is_some_and(|old| old.is_source_rule);
        let terms = RuleTerms { id, is_source_rule, issued, expires: issued + self.lease, addresses };

        let signed = terms.sign(&rule.bytecode, &certifier);
        let (text, remark) = (armor(SIGNED, &signed), format!("rule {id}, good until {}", terms.expires.date()));
        self.output.write(format, &text, &show::summary(&RuleFile { signed: Some(signed), ..rule }), &remark)
    }

    /// Infers the owner's addresses from where the rule sends. That fails for a source rule, or with a waypoint.
    fn infer_addresses(&self, rule: &RuleFile) -> Result<Vec<IpNet>> {
        let destinations = rule.tree.destinations();
        let in_family = |is_ipv4| destinations.iter().filter(|address| address.is_ipv4() == is_ipv4).count();
        if self.source || destinations.is_empty() || in_family(true) > 1 || in_family(false) > 1 {
            let whose = if self.source { "sender's" } else { "receiver's" };
            bail!(
                "{} does not show whose rule it is; give the {whose} address with --address",
                self.input.file.display()
            );
        }
        Ok(destinations.into_iter().map(IpNet::from).collect())
    }
}
