use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;
use waybill_linux::clock;
use waybill_network::description::Description;
use waybill_network::records::manifest::Manifest;
use waybill_network::review::{self, Difference, Effect, Review};
use waybill_settings::source::Source;

use super::local::{LocalSite, SPREAD_TIME, Signer, await_spread, describe_spread, listed, submit};
use crate::cli::REFUSED;
use crate::cli::output::{self, Format};

/// Sign a changed description, and spread it to every site
///
/// It says who gains and loses which access, and waits up to five seconds for the sites to have it in force. It refuses a
/// change that would cut off a site that has joined.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo waybill network apply corp.toml --dry-run\n  sudo waybill network apply corp.toml"
)]
pub struct Args {
    /// The description
    file: PathBuf,
    /// Only say what it would change. This needs no key
    #[arg(long)]
    dry_run: bool,
    /// Apply it even if it cuts a site off
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    signer: Signer,
}

impl Args {
    pub fn run(self, format: Format) -> Result<u8> {
        let description = Description::of_network(Source::read(&self.file)?)?;
        let local = LocalSite::ask(&self.signer.daemon)?;
        let (file, name) = (self.file.display(), &local.name);
        ensure!(
            description.named(name).is_some(),
            "{file} lacks {name}, the site that this is; add it, or run this at another"
        );
        let manifest = Manifest::next(&local.records, &description, clock::now())?;
        review::check(&description, &manifest.members)?;
        let review = Review::of(&local.records, &description, &manifest.members);
        let (is_refused, serial) = (!review.cut_off.is_empty() && !self.force, manifest.serial);
        let key = (!self.dry_run && !is_refused).then(|| local.signing_key(&self.signer)).transpose()?;
        let mut result = json!(review);
        (result["ok"], result["applied"]) = ((!is_refused).into(), key.is_some().into());
        format.progress(describe(&review).trim_end())?;
        output::warn(&review.warnings);
        review
            .cut_off
            .iter()
            .for_each(|problem| output::note(&format!("{}{problem}", if is_refused { "" } else { "warning: " })));
        let outcome = match key {
            Some(key) => {
                submit(&self.signer.daemon, &manifest.sign(&key))?;
                let report = await_spread(&self.signer.daemon, SPREAD_TIME)?;
                let is_kept = LocalSite::ask(&self.signer.daemon)?.records.description().source.text()
                    == description.source.text();
                ensure!(
                    is_kept,
                    "another description has been applied elsewhere, and has won; see `waybill network show`"
                );
                (result["serial"], result["behind"]) =
                    (serial.into(), report.behind().map(|site| &site.name[..]).collect());
                format!("description {serial} is {}", describe_spread(&report))
            }
            None if is_refused => "nothing is changed; give --force if that is meant".into(),
            None => "nothing is changed, in a dry run".into(),
        };
        format.print(&result, |_| outcome).map(|()| if is_refused { REFUSED } else { 0 })
    }
}

fn describe(review: &Review) -> String {
    let sites =
        [("added", &review.added), ("removed", &review.removed)].into_iter().filter(|(_, names)| !names.is_empty());
    let line = |Difference { effect, from, to, services, via }: &Difference| {
        let word = match effect {
            Effect::Loses => "loses",
            Effect::Gains => "gains",
            Effect::Keeps => "keeps",
        };
        let ways: Vec<_> = via
            .iter()
            .map(|sites| if sites.is_empty() { "no inspection site".into() } else { sites.join(" then ") })
            .collect();
        let is_shown = *effect == Effect::Keeps || via.iter().any(|sites| !sites.is_empty());
        let via = if is_shown {
            format!(", {}via {}", if *effect == Effect::Keeps { "now " } else { "" }, ways.join(" or "))
        } else {
            String::new()
        };
        format!("{word:8} {} > {to}: {}{via}\n", listed(from), services.join(", "))
    };
    let text: String = sites
        .map(|(word, names)| format!("{word:8} {}\n", listed(names)))
        .chain(review.changes.iter().map(|change| format!("changed  {change}\n")))
        .chain(review.access.iter().map(line))
        .collect();
    if text.is_empty() { "no site or access changes".into() } else { text }
}
