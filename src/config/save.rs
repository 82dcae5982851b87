//! Writes users' files, so that none is ever half there, and no slip costs one of another kind.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use super::keys::give_to_service;

fn explain(path: &Path, error: &io::Error) -> anyhow::Error {
    let mend = if error.kind() == io::ErrorKind::PermissionDenied { "; try sudo, or another place" } else { "" };
    anyhow!("cannot write {}: {error}{mend}", path.display())
}

pub fn make_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).map_err(|error| explain(path, &error))
}

pub fn unless_there(path: &Path, create: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    if path.exists() { Ok(()) } else { create(path).map_err(|error| explain(path, &error)) }
}

/// Fails if a file is there that does not start as `what` does.
pub fn ensure_replaceable(path: &Path, what: &str, starts_right: impl FnOnce(&[u8]) -> bool) -> Result<()> {
    if path.metadata().is_ok_and(|it| it.is_file() && it.len() > 0) {
        let mut start = Vec::new();
        let _ = File::open(path).and_then(|file| file.take(32).read_to_end(&mut start));
        ensure!(starts_right(&start), "{} is not {what}, and would be lost; choose another name", path.display());
    }
    Ok(())
}

/// For a command's output. A file keeps its mode, and a device, a pipe or a link is written through.
pub fn output(path: &Path, text: &str) -> Result<()> {
    match path.symlink_metadata() {
        Ok(old) if old.is_file() => replace(path, text, old.mode() & 0o777),
        Ok(_) => fs::write(path, text).map_err(|error| explain(path, &error)),
        Err(_) => replace(path, text, 0o666),
    }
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
