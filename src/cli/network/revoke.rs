use anyhow::{Result, ensure};
use serde_json::json;
use waybill_network::records::signing;

use super::local::{LocalSite, SPREAD_TIME, Signer, await_spread, describe_spread, submit};
use crate::cli::output::Format;

/// Shut a site's key out everywhere, for good, and withdraw its tokens
///
/// The site stays in the description, so `waybill network invite` can give its place to a new key.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill network revoke laptop")]
pub struct Args {
    site: String,
    #[command(flatten)]
    signer: Signer,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (daemon, local) = (&self.signer.daemon, LocalSite::ask(&self.signer.daemon)?);
        let (site, key) = (local.site(&self.site)?, local.signing_key(&self.signer)?);
        let (name, realm) = (&local.records.description()[site].name, local.records.member(site).key);
        ensure!(
            !name.eq_ignore_ascii_case(&local.name),
            "this is {name}, which could not tell whether the others have shut it out; run this at another site, with --key"
        );
        submit(daemon, &signing::revocation(&local.records, site, &key))?;
        let report = await_spread(daemon, SPREAD_TIME)?;
        let behind: Vec<_> = report.behind().map(|site| &site.name).collect();
        let result = json!({ "ok": true, "site": name, "realm_id": realm.map(|it| it.to_string()), "behind": behind });
        let what = if realm.is_some() { "is revoked" } else { "had no key, and its tokens are withdrawn" };
        format.print(&result, |_| format!("{name} {what}; that is {}", describe_spread(&report)))
    }
}
