use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use ipnet::IpNet;
use serde_json::json;
use waybill_config::values;
use waybill_icing::binding_file;
use waybill_icing::control::binding::{Binding, MAX_CHAIN_LEN, MAX_PREFIXES, Resources};
use waybill_icing::control::envelope::Signer;
use waybill_icing::control::name::Name;
use waybill_linux::clock;
use waybill_settings::{keys, save};
use waybill_wire::path::RealmId;
use waybill_wire::time::Expiry;

use super::output::{self, Format};
use super::{UsageError, parsed, within};

/// Sign that a name and address prefixes belong to a realm
///
/// Routers believe it if their [[trust]] gives all of it to the signer, or if the signer's own binding does.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  waybill bind --key root.key --to ID --name isp.example --prefix 10.1.0.0/16 --out isp.binding\n  \
    waybill bind --key isp.key --under isp.binding --to ID --prefix 10.1.7.0/24 --out site.binding"
)]
pub struct Args {
    /// The signer's realm key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The signer's own binding, unless it is trusted as it is
    #[arg(long, value_name = "FILE")]
    under: Option<PathBuf>,
    /// The ID of the realm that is to hold them
    #[arg(long, value_name = "ID", value_parser = parsed(values::realm_id))]
    to: RealmId,
    /// Its name, which gives it all the names beneath too
    #[arg(long, value_parser = parsed(values::realm_name), required_unless_present = "prefixes")]
    name: Option<Name>,
    /// An address prefix. It may be given several times
    #[arg(long = "prefix", value_name = "PREFIX", value_parser = parsed(values::ip_prefix))]
    prefixes: Vec<IpNet>,
    /// How long it is good. `waybill unbind` ends it sooner
    #[arg(long, value_name = "N", default_value = "365", value_parser = within(1..=36_500))]
    days: usize,
    /// Where to write it, in the place of any older binding
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let Self { key, under, to, name, prefixes, days, out } = self;
        if prefixes.len() > MAX_PREFIXES {
            bail!(UsageError(format!("a binding has at most {MAX_PREFIXES} prefixes; give shorter ones")));
        }
        let (signer, now) = (Signer::new(&keys::read_realm_secret(&key)?), clock::now());
        output::warn(keys::exposure(&key));
        let mut chain = under.as_deref().map(binding_file::read).transpose()?.unwrap_or_default();
        let resources = Resources { holder: to, name, prefixes };
        let wanted = (now + Duration::from_secs(days as u64 * 24 * 3600)).seconds();
        let expiry = Expiry(chain.iter().map(|above| above.expiry.0).fold(wanted, u64::min));
        if let Some((above, file)) = chain.last().zip(under.as_ref().map(|it| it.display())) {
            if above.resources.holder != signer.realm() {
                bail!("{file} is not a binding to the realm of {}; name the signer's own", key.display());
            } else if let Some(lack) = above.resources.lacks(&resources) {
                bail!("{file} does not give the signer {lack}; bind only what lies inside it");
            } else if expiry.has_passed(now) {
                bail!("{file} has run out; ask for a new one");
            } else if chain.len() == MAX_CHAIN_LEN {
                bail!("{file} is {MAX_CHAIN_LEN} bindings deep, which is the limit; have a realm higher up sign");
            }
        }
        if out.exists()
            && !binding_file::read(&out).is_ok_and(|old| old.last().is_some_and(|it| it.resources.holder == to))
        {
            bail!("{} exists, and is not a binding to that realm; choose another name", out.display());
        }
        let binding = Binding { resources, expiry };
        let summary = binding_file::describe(&binding);
        chain.push(signer.sign(binding));
        save::output(&out, &binding_file::to_text(&chain))?;
        let result =
            json!({ "file": out.to_string_lossy(), "signer": signer.realm().to_string(), "expires": expiry.0 });
        format.print(&result, |_| format!("wrote {}: {summary}", out.display()))
    }
}
