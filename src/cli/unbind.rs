use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;
use waybill_admin::client::ask;
use waybill_admin::request::Request;
use waybill_config::values;
use waybill_icing::binding_file;
use waybill_icing::control::envelope::Signer;
use waybill_icing::control::revocation::Revocation;
use waybill_settings::keys;
use waybill_wire::codec::Codec;
use waybill_wire::path::RealmId;

use super::output::{self, Format};
use super::{Daemon, parsed};

/// Revoke, for good, every binding that a key has signed for a realm
///
/// The running daemon tells all the others. They then refuse the realm's name and prefixes, and all that it has bound.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill unbind --key isp.key --under isp.binding --to ID")]
pub struct Args {
    /// The realm key that signed the bindings
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The signer's own binding, unless it is trusted as it is
    #[arg(long, value_name = "FILE")]
    under: Option<PathBuf>,
    /// The ID of the realm that holds them
    #[arg(long, value_name = "ID", value_parser = parsed(values::realm_id))]
    to: RealmId,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let signer = Signer::new(&keys::read_realm_secret(&self.key)?);
        output::warn(keys::exposure(&self.key));
        let chain = self.under.as_deref().map(binding_file::read).transpose()?.unwrap_or_default();
        let revocation = signer.sign(Revocation { holder: self.to, chain });
        let outcome: Value = ask(&self.daemon.socket(), &Request::RevokeBinding(hex::encode(revocation.to_bytes())))?;
        let words = if outcome["changed"] == true { "are revoked" } else { "were revoked already" };
        format.print(&outcome, |_| format!("the bindings from {:.16} to {:.16} {words}", signer.realm(), self.to))
    }
}
