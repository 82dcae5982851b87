use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use serde_json::json;
use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_settings::keys;

use super::UsageError;
use super::output::{self, Format};

/// Make a realm's keys, and print its ID
///
/// NAME.key is the realm's secret, and NAME.vnode is the key of all its vnodes. Only their owner can
/// read them, and existing files are never replaced.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waybill keygen /etc/waybill/site-a")]
pub struct Args {
    /// The path of the two files, without their endings
    #[arg(value_parser = clap::builder::OsStringValueParser::new())]
    name: OsString,
    /// Make only NAME.vnode, as a new key for a [[vnode_key]]
    #[arg(long)]
    vnode: bool,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let [key_file, vnode_key_file] = key_paths(&self.name, [".key", ".vnode"])?;
        if self.vnode {
            write_key(&vnode_key_file, Key::generate().expose())?;
            let file = vnode_key_file.to_string_lossy();
            return format.print(&json!({ "vnode_key_file": file }), |_| format!("wrote {file}"));
        }
        let secret = RealmSecret::generate();
        write_key(&key_file, &*secret.expose())?;
        // If this fails, remove the first key, which would block the next attempt.
        write_key(&vnode_key_file, Key::generate().expose()).inspect_err(|_| drop(std::fs::remove_file(&key_file)))?;
        let (key_file, vnode_key_file) = (key_file.to_string_lossy(), vnode_key_file.to_string_lossy());
        if format == Format::Text {
            output::note(&format!("wrote {key_file} and {vnode_key_file}; give this realm ID to your neighbours"));
        }
        let result =
            json!({ "realm_id": secret.id().to_string(), "key_file": key_file, "vnode_key_file": vnode_key_file });
        format.print(&result, |_| secret.id().to_string())
    }
}

pub fn key_paths<const N: usize>(name: &OsStr, endings: [&str; N]) -> Result<[PathBuf; N]> {
    if name.as_encoded_bytes().last().is_none_or(|last| *last == b'/') {
        bail!(UsageError(format!("{name:?} has no name for the files; write it as in keys/site-a")));
    }
    Ok(endings.map(|ending| OsString::from_iter([name, ending.as_ref()]).into()))
}

pub fn write_key(path: &Path, key: &[u8]) -> Result<()> {
    keys::write(path, key).map_err(|error| explain_write(path, &error))
}

pub fn explain_write(path: &Path, error: &io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::AlreadyExists => {
            anyhow!("{} exists, and keys are never replaced; choose another name", path.display())
        }
        _ => anyhow!("cannot write {}: {error}", path.display()),
    }
}
