//! Reads the captures that commands are given, and creates those that they write.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::Context;
use waybill_linux::allocator;
use waybill_linux::capture::{self, CaptureError, Record};
use waybill_settings::error::FileError;
use waybill_settings::save;

use super::memory_cap;
use super::output::cannot_write;

/// The limit on all of a command's captures together, which are held in memory to be sorted.
pub const MAX_INPUT_LEN: u64 = 4 << 30;

pub fn read(path: &Path, room: u64) -> Result<Vec<u8>, FileError> {
    let unreadable = |error| FileError::unreadable(path, &error);
    let too_long = || {
        FileError::new(
            path,
            format!("the captures come to more than {} GiB", MAX_INPUT_LEN >> 30),
            "split them with `editcap -c`",
        )
    };
    let mut file = File::open(path).map_err(unreadable)?;
    let len = file.metadata().map_err(unreadable)?.len();
    if len > room {
        return Err(too_long());
    }
    // Check the magic number before reading on, since a device may never end.
    let mut bytes = Vec::new();
    (&mut file).take(capture::MAGIC_LEN as u64).read_to_end(&mut bytes).map_err(unreadable)?;
    if capture::has_magic(&bytes) {
        // Growing by doubling would take up to twice the file's length.
        allocator::try_reserve_exact(&mut bytes, len as usize).map_err(|_| {
            let problem = format!("out of memory for its {} MB", len.div_ceil(1_000_000));
            FileError::new(path, problem, format!("{}, or split it with `editcap -c`", memory_cap::MEND))
        })?;
        file.take(room).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if bytes.len() as u64 > room { Err(too_long()) } else { Ok(bytes) }
}

pub fn records<'a>(path: &Path, bytes: &'a [u8]) -> Result<Vec<Record<'a>>, FileError> {
    let (records, outcome) = read_until_error(path, bytes);
    outcome.map(|()| records)
}

/// Returns the packets before any error, and that error.
pub fn read_until_error<'a>(path: &Path, bytes: &'a [u8]) -> (Vec<Record<'a>>, Result<(), FileError>) {
    let (records, outcome) = capture::read_until_error(bytes);
    (records, outcome.map_err(|CaptureError { problem, mend }| FileError::new(path, problem, mend)))
}

/// The length of the longest packet, without its link header.
pub fn longest_packet<'a>(records: impl IntoIterator<Item = &'a Record<'a>>) -> usize {
    records.into_iter().filter_map(Record::as_ethernet).map(|(_, packet)| packet.len()).max().unwrap_or(0)
}

/// The context of an error in starting the pipeline that captures go through.
pub fn cannot_start_pipeline() -> String {
    format!("cannot start the pipeline; if it is out of memory, {}", memory_cap::MEND)
}

/// A capture may overwrite only another capture, so that a typing mistake cannot destroy a key.
pub fn ensure_replaceable(path: &Path) -> anyhow::Result<()> {
    save::ensure_replaceable(path, "a capture", capture::has_magic)
}

/// Only its owner may read a capture, since it holds other people's traffic.
pub fn create(path: &Path) -> anyhow::Result<File> {
    ensure_replaceable(path)?;
    let open = || {
        let file = File::options().write(true).create(true).truncate(false).mode(save::PRIVATE).open(path)?;
        let metadata = file.metadata()?;
        // A pipe or a device keeps its mode.
        if metadata.is_file() {
            if metadata.permissions().mode() & 0o077 != 0 {
                file.set_permissions(Permissions::from_mode(save::PRIVATE))?;
            }
            file.set_len(0)?;
        }
        io::Result::Ok(file)
    };
    open().with_context(|| cannot_write(path))
}
