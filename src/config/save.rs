//! Writes users' files, so that none is ever half there, and no slip costs one of another kind.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use nix::unistd::{AccessFlags, access};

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

/// For a command's output. A file keeps its mode and owner. What cannot be swapped for another, such as a device or a
/// link, is written through.
pub fn output(path: &Path, text: &str) -> Result<()> {
    let is_writable = |path: &Path| access(path, AccessFlags::W_OK).is_ok();
    match path.symlink_metadata() {
        Ok(old) if old.is_file() && old.nlink() == 1 && is_writable(path) && is_writable(&path.with_file_name(".")) => {
            replace_if(path, text, 0o600, |draft| {
                // Only root can give a file away.
                let _ = chown(draft, Some(old.uid()), Some(old.gid())).or_else(|_| chown(draft, None, Some(old.gid())));
                fs::set_permissions(draft, old.permissions()).map_err(|error| explain(path, &error))
            })
        }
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn an_output_keeps_its_mode_and_its_links() {
        let directory = tempfile::tempdir().unwrap();
        let [file, link] = ["file", "link"].map(|name| directory.path().join(name));
        output(&file, "first").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o666)).unwrap();
        output(&file, "second").unwrap();
        assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o666);
        fs::hard_link(&file, &link).unwrap();
        output(&file, "third").unwrap();
        assert_eq!(fs::read_to_string(link).unwrap(), "third");
    }
}
