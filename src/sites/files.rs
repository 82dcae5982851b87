//! Writes a site's files, so that none is ever half there.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Result, anyhow};

use crate::config::keys::give_to_service;

fn explain(path: &Path, error: &io::Error) -> anyhow::Error {
    let mend = if error.kind() == io::ErrorKind::PermissionDenied { "; try sudo, or another --out" } else { "" };
    anyhow!("cannot write {}: {error}{mend}", path.display())
}

pub fn make_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).map_err(|error| explain(path, &error))
}

pub fn unless_there(path: &Path, create: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    if path.exists() { Ok(()) } else { create(path).map_err(|error| explain(path, &error)) }
}

pub fn replace(path: &Path, text: &str, mode: u32) -> Result<()> {
    replace_if(path, text, mode, |_| Ok(()))
}

/// `check` sees the new file, under another name in the same directory.
pub fn replace_if(path: &Path, text: &str, mode: u32, check: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let draft = path.with_extension(format!("draft-{}", std::process::id()));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
        give_to_service(&file, path)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all())
    };
    let explained = |outcome: io::Result<()>| outcome.map_err(|error| explain(path, &error));
    let outcome = explained(write()).and_then(|()| check(&draft)).and_then(|()| explained(fs::rename(&draft, path)));
    outcome.inspect_err(|_| drop(fs::remove_file(&draft)))
}
