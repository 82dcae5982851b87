//! Key files: one line of hex digits each.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use toml::Spanned;
use zeroize::Zeroizing;

use super::error::FileError;
use super::source::{Fault, Source};
use super::text;
use crate::crypto::Key;
use crate::crypto::realm::RealmSecret;
use crate::crypto::signature::SigningSecret;

const MAX_FILE_LEN: usize = 4096;
const RULE_KEY_FILE: &str = "NAME.secret that `waybill rule keygen NAME` makes";
const OWN_KEY: &str = "`waybill keygen NAME` makes new keys";

/// Finds the key files that a configuration names, and notes those that are not private.
pub struct KeyFiles<'a> {
    pub source: &'a Source,
    pub warnings: Vec<String>,
}

impl KeyFiles<'_> {
    pub fn realm_secret(&mut self, name: &Spanned<String>) -> Result<RealmSecret, FileError> {
        read_realm_secret(&self.locate(name, OWN_KEY)?)
    }

    pub fn own_vnode_key(&mut self, name: &Spanned<String>) -> Result<Key, FileError> {
        read_vnode_key(&self.locate(name, OWN_KEY)?)
    }

    pub fn delegated_key(&mut self, name: &Spanned<String>) -> Result<Key, FileError> {
        read_vnode_key(&self.locate(name, "that realm makes this key for you with `waybill delegate`")?)
    }

    pub fn shared_secret(&mut self, name: &Spanned<String>) -> Result<Zeroizing<[u8; 32]>, FileError> {
        read_hex(&self.locate(name, "`waybill rule keygen NAME` makes one")?, "a function's key", RULE_KEY_FILE)
    }

    /// `origin` says where such a file comes from.
    fn locate(&mut self, name: &Spanned<String>, origin: &str) -> Result<PathBuf, FileError> {
        let text = name.get_ref().trim();
        let path = self.source.existing(name, origin).map_err(|error| {
            let problem = "this looks like a key, where a file's name belongs";
            let is_key = text.len() >= 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
            let fault = Fault::new(problem, "put the key in a file of mode 600, and name that");
            if is_key { self.source.error(name, fault) } else { error }
        })?;
        if fs::metadata(&path).is_ok_and(|metadata| metadata.is_file() && metadata.permissions().mode() & 0o077 != 0) {
            self.warnings
                .push(format!("{0}: other users can read or change this key; run chmod 600 {0}", path.display()));
        }
        Ok(path)
    }
}

pub fn read_signing_secret(path: &Path) -> Result<SigningSecret, FileError> {
    read_hex(path, "a signing key", RULE_KEY_FILE).map(|bytes| SigningSecret::from_bytes(&bytes))
}

pub fn read_vnode_key(path: &Path) -> Result<Key, FileError> {
    read_hex(path, "a vnode key", "NAME.vnode that `waybill keygen NAME` makes").map(|bytes| Key::new(*bytes))
}

fn read_realm_secret(path: &Path) -> Result<RealmSecret, FileError> {
    let out_of_range =
        || FileError::new(path, "this number is not a P-256 secret", "make a key with `waybill keygen NAME`").after("");
    RealmSecret::from_bytes(&*read_hex(path, "a realm's key", "NAME.key that `waybill keygen NAME` makes")?)
        .ok_or_else(out_of_range)
}

fn read_hex<const N: usize>(path: &Path, what: &str, usual_file: &str) -> Result<Zeroizing<[u8; N]>, FileError> {
    let text = text::read(path, MAX_FILE_LEN)?;
    let (digits, start) = (text.trim(), text.len() - text.trim_start().len());
    let error = |problem: String, at: usize| {
        let mend = format!("{what} is {} hex digits on one line, as in the {usual_file}", 2 * N);
        FileError::new(path, problem, mend).after(&text[..start + at])
    };
    if let Some(at) = digits.find(|letter: char| !letter.is_ascii_hexdigit()) {
        return Err(error("this character is not a hex digit".into(), at));
    }
    let mut bytes = Zeroizing::new([0; N]);
    hex::decode_to_slice(digits, &mut *bytes).map_err(|_| error(format!("it has {} hex digits", digits.len()), 0))?;
    Ok(bytes)
}

/// Writes a key that only its owner can read, and never over an existing file.
pub fn write(path: &Path, key: &[u8]) -> io::Result<()> {
    let mut line = Zeroizing::new(vec![b'\n'; 2 * key.len() + 1]);
    hex::encode_to_slice(key, &mut line[..2 * key.len()]).map_err(io::Error::other)?;
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(&line).and_then(|()| file.sync_all()).inspect_err(|_| drop(fs::remove_file(path)))
}
