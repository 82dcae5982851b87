use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use waybill_crypto::signature::SigningSecret;
use waybill_linux::clock;
use waybill_network::records::authority::Keys;
use waybill_network::records::manifest::Manifest;
use waybill_settings::keys;

use super::directory::write_network_key;
use super::local::{
    LocalSite, RESERVE_KEY_FILE, SIGNING_KEY_FILE, SPREAD_TIME, Signer, await_spread, describe_spread, submit,
};
use crate::cli::output::{self, Format};

/// Replace the network's key. Its ID stays the same
///
/// With the reserve key as --key it replaces both keys, and outranks all that the old key has signed. Use that if the key
/// is lost or stolen. Tokens that have not been used are withdrawn. A run that is interrupted can be repeated.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo waybill network rekey\n  sudo waybill network rekey --key /media/usb/network-reserve.key"
)]
pub struct Args {
    #[command(flatten)]
    signer: Signer,
}

/// A new key waits under this name until the network has taken it.
fn draft_of(path: &Path) -> PathBuf {
    path.with_extension("next.key")
}

fn draft(path: &Path) -> Result<SigningSecret> {
    let (path, new) = (draft_of(path), SigningSecret::generate());
    if path.exists() { Ok(keys::read_signing_secret(&path)?) } else { write_network_key(&path, &new).map(|()| new) }
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (daemon, local) = (&self.signer.daemon, LocalSite::ask(&self.signer.daemon)?);
        let (chain, given, old) =
            (&local.records.manifest.signed.chain, local.key_path(&self.signer), local.any_key(&self.signer)?);
        let (public, current) = (old.public_key().to_bytes(), chain.current());
        let was_reserve =
            [chain.first].into_iter().chain(chain.handovers.iter().map(|it| it.keys)).any(|it| it.reserve == public);
        // Each new key takes the place of the file that had the old one.
        let signing_path = if was_reserve { local.directory.join(SIGNING_KEY_FILE) } else { given.clone() };
        let paths: Vec<_> = [signing_path].into_iter().chain(was_reserve.then(|| given.clone())).collect();
        let is_taken = |path: &PathBuf| {
            keys::read_signing_secret(&draft_of(path))
                .is_ok_and(|key| [current.signing, current.reserve].contains(&key.public_key().to_bytes()))
        };
        if !paths.iter().any(is_taken) {
            ensure!(
                [current.signing, current.reserve].contains(&public),
                "{} is neither this network's key nor its reserve key; name one with --key",
                given.display()
            );
            let new = paths.iter().map(|path| draft(path)).collect::<Result<Vec<_>>>()?;
            let reserve = new.get(1).map_or(current.reserve, |key| key.public_key().to_bytes());
            let chain = chain.handed_over(&old, Keys { signing: new[0].public_key().to_bytes(), reserve });
            let chain = chain.with_context(|| {
                format!("this key has been replaced as often as it can be; give {RESERVE_KEY_FILE} as --key")
            })?;
            let manifest =
                Manifest { chain, ..Manifest::next(&local.records, local.records.description(), clock::now())? };
            submit(daemon, &manifest.sign(&new[0]))?;
        }
        for path in paths.iter().filter(|path| draft_of(path).exists()) {
            std::fs::rename(draft_of(path), path).with_context(|| output::cannot_write(path))?;
        }
        let (report, files): (_, Vec<_>) =
            (await_spread(daemon, SPREAD_TIME)?, paths.iter().map(|it| it.display().to_string()).collect());
        let behind: Vec<_> = report.behind().map(|site| &site.name).collect();
        let result = json!({ "ok": true, "key_file": files[0], "reserve_key_file": files.get(1), "behind": behind });
        let advice = if was_reserve {
            "if the old key was stolen, check `waybill network status` and apply your description again"
        } else {
            ""
        };
        format.print(&result, |_| {
            format!("wrote {}; the change is {}{advice}", files.join(" and "), describe_spread(&report))
        })
    }
}
