use std::time::Duration;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use serde::Deserialize;
use waybill_admin::request::RuleRequest;
use waybill_admin::rule_services::NameReport;
use waybill_config::values;
use waybill_rbf::certificate::{Certificate, MAX_ADDRESSES};
use waybill_rbf::rule_file::{RuleFile, SIGNED, armor};
use waybill_rbf::services::domain::Domain;
use waybill_rbf::services::statements::MAX_PARTIES;
use waybill_rbf::services::{message, registry};
use waybill_services::rbf::plan::{Contact, Granting, Plan};
use waybill_settings::source::Fault;

use super::{Input, Output, check, names, show};
use crate::cli::output::{self, Format};
use crate::cli::{Daemon, UsageError, parsed};

/// Check a rule, collect its signatures, have it certified, and keep it in the DNS under a name
///
/// The running daemon does the work, and goes on renewing it, also after a restart, until `waybill rule withdraw`.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo waybill rule publish web.rule --name web.example\n  sudo waybill rule publish web.rule --name web.example --grant 10s"
)]
pub struct Publish {
    #[command(flatten)]
    terms: CertifyArgs,
    /// The name by which senders find it
    #[arg(long, value_parser = parsed(values::domain))]
    name: Domain,
    /// Have the certifier grant each sender a rule of its own, for this long at a time, so that one can be denied
    #[arg(long, value_name = "TIME", num_args = 0..=1, default_missing_value = "30s", value_parser = parsed(values::lease))]
    grant: Option<Duration>,
    /// How many senders may hold a rule at once. With 0, only those that have one go on
    #[arg(long, value_name = "N", default_value = "10000", requires = "grant")]
    max_grants: u32,
}

/// Have a rule certified once, with the signatures of all its parties, and write it to a file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill rule certify proxy.rule --source --lease 1h -o proxy.signed")]
pub struct Certify {
    #[command(flatten)]
    terms: CertifyArgs,
    /// Make it a source rule, which this host puts before the destination's
    #[arg(long)]
    source: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
struct CertifyArgs {
    #[command(flatten)]
    input: Input,
    /// An address or prefix that the rule is for, up to 4 [default: those of this host's that it sends to]
    #[arg(long = "address", value_name = "PREFIX", value_delimiter = ',', value_parser = parsed(values::ip_prefix))]
    addresses: Vec<IpNet>,
    /// The longest that it should be good for. Any party may shorten it
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parsed(values::lease))]
    lease: Duration,
    /// The name or address of a party that the rule's addresses do not lead to, such as a function's owner
    #[arg(long, value_name = "PARTY", value_delimiter = ',', value_parser = parsed(contact))]
    ask: Vec<Contact>,
    #[command(flatten)]
    daemon: Daemon,
}

fn contact(text: &str) -> Result<Contact, Fault> {
    let at = values::service_address(text, message::PORT).map(|address| Contact::At { address });
    at.or_else(|_| values::domain(text).map(|name| Contact::Named { name }))
}

impl CertifyArgs {
    fn plan(&self) -> Result<(RuleFile, Plan)> {
        if self.addresses.len() > MAX_ADDRESSES || self.ask.len() >= MAX_PARTIES {
            bail!(UsageError(format!("a rule has at most {MAX_ADDRESSES} addresses, and {MAX_PARTIES} parties")));
        }
        let rule = self.input.read()?;
        check::require_safe(&self.input, &rule)?;
        let (bytecode, addresses, ask) = (rule.bytecode.clone(), self.addresses.clone(), self.ask.clone());
        Ok((
            rule,
            Plan { name: None, bytecode, addresses, is_source_rule: false, lease: self.lease, ask, granting: None },
        ))
    }

    fn send<T: serde::de::DeserializeOwned>(&self, plan: &Plan) -> Result<T> {
        let request = RuleRequest::Certify(hex::encode(registry::encode(plan)));
        self.daemon.ask_rule_services(request).with_context(|| self.input.file.display().to_string())
    }

    fn warn_if_shortened(&self, lease: Duration) {
        // Allow some slack: an address binding is reused until a twentieth of its lifetime has passed.
        if lease < self.lease * 9 / 10 {
            output::note(&format!(
                "the certifier or another party has cut the lease to {}",
                humantime::format_duration(lease)
            ));
        }
    }
}

impl Publish {
    pub fn run(self, format: Format) -> Result<()> {
        if !self.terms.addresses.is_empty()
            && self.terms.addresses.iter().all(|it| it.prefix_len() < it.max_prefix_len())
        {
            bail!(UsageError("a name stands for single addresses; give one with --address".into()));
        }
        let granting = self.grant.map(|lease| Granting { lease, most: self.max_grants, denied: Vec::new() });
        let report: NameReport = self.terms.send(&Plan { name: Some(self.name), granting, ..self.terms.plan()?.1 })?;
        report.lease_seconds.into_iter().for_each(|seconds| self.terms.warn_if_shortened(Duration::from_secs(seconds)));
        format.print(&report, |report| format!("{}; the daemon keeps renewing it", names::describe(report)))
    }
}

impl Certify {
    pub fn run(self, format: Format) -> Result<()> {
        #[derive(Deserialize)]
        struct Answer {
            rule: String,
        }
        let (rule, plan) = self.terms.plan()?;
        let signed = hex::decode(self.terms.send::<Answer>(&Plan { is_source_rule: self.source, ..plan })?.rule)?;
        let terms = Certificate::parse(&signed).ok().context("the daemon's answer is not a signed rule")?.terms;
        self.terms.warn_if_shortened(Duration::from_secs(terms.issued.until(terms.expires).as_secs()));
        let (text, remark) =
            (armor(SIGNED, &signed), format!("rule {}, good until {}", terms.id, terms.expires.date()));
        self.output.write(format, &text, &show::summary(&RuleFile { signed: Some(signed), ..rule }), &remark)
    }
}
