use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use waybill_crypto::signature::SigningSecret;
use waybill_linux::clock;
use waybill_network::description::Description;
use waybill_network::installation::{CONFIG_FILE, KEY_FILE};
use waybill_network::records::authority::Keys;
use waybill_network::records::manifest::Manifest;
use waybill_network::records::{Records, Verifier};
use waybill_network::review;
use waybill_settings::keys;
use waybill_settings::source::{Fault, Source};

use super::directory::{Directory, write_network_key};
use super::local::{RESERVE_KEY_FILE, SIGNING_KEY_FILE};
use crate::cli::output::Format;

/// Make a network, with this machine as its first site
///
/// It writes the network's key and a reserve key, this site's key and its configuration, and starts the service.
#[derive(clap::Args)]
#[command(after_help = r#"Example:
  cat > corp.toml <<END
  network = "corp"
  [[site]]
  name = "hq"
  endpoint = "192.0.2.3"
  [[site]]
  name = "laptop"
  [[access]]
  from = ["laptop"]
  to = ["hq"]
  END
  sudo waybill network create corp.toml --site hq"#)]
pub struct Args {
    /// The description
    file: PathBuf,
    /// The site that this is. It needs an endpoint, at which the others join
    #[arg(long, value_name = "NAME")]
    site: String,
    #[command(flatten)]
    directory: Directory,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let (description, directory) = (Description::of_network(Source::read(&self.file)?)?, &self.directory);
        let site = description.find(&self.site).map_err(|fault| anyhow!("{}: {fault}", self.file.display()))?;
        let fault = Fault::new(
            "no other site could find this one, to join",
            "give it an `endpoint`, or start at a site that has one",
        );
        ensure!(description[site].endpoint.is_some(), description.source.error(&description[site].table, fault));
        let draft = Manifest::first(Keys { signing: [0; _], reserve: [0; _] }, &description, clock::now())?;
        review::check(&description, &draft.members)?;

        directory.prepare(None)?;
        let [signing_key, reserve_key] = [SIGNING_KEY_FILE, RESERVE_KEY_FILE].map(|name| self.network_key(name));
        let ((signing_key, reserve_key), (secret, _)) = ((signing_key?, reserve_key?), directory.key(KEY_FILE)?);
        let [signing, reserve] = [&signing_key, &reserve_key].map(|key| key.public_key().to_bytes());
        let manifest =
            Manifest::first(Keys { signing, reserve }, &description, clock::now())?.with_key(site, secret.id());
        let records = Records::new(manifest.chain.id(), &manifest.sign(&signing_key), &mut Verifier::default());
        let records = records.map_err(|it| anyhow!("the first records are refused as {}", it.name()))?;
        let advice = directory.install(&records, site)?;

        let (network, name) = (description.network.as_deref().unwrap_or_default(), &description[site].name);
        let [config, key, reserve] =
            [CONFIG_FILE, SIGNING_KEY_FILE, RESERVE_KEY_FILE].map(|it| directory.file(it).display().to_string());
        let result = json!({
            "network": network, "network_id": records.id.to_string(), "site": name, "realm_id": secret.id().to_string(),
            "config": config, "key_file": key, "reserve_key_file": reserve,
        });
        format.print(&result, |_| {
            format!(
                "made the network {network}, with the ID {}\n{key} signs its changes\n\
                 {reserve} replaces that key if it is lost or stolen: move it off this machine\n{advice}",
                records.id
            )
        })
    }

    /// A key that a killed run has left is taken up. One that has signed for a network is never used for another.
    fn network_key(&self, name: &str) -> Result<SigningSecret> {
        let (path, new) = (self.directory.file(name), SigningSecret::generate());
        if !path.exists() {
            return write_network_key(&path, &new).map(|()| new);
        }
        ensure!(!self.directory.is_joined(), "{} is another network's key; move it away", path.display());
        Ok(keys::read_signing_secret(&path)?)
    }
}
