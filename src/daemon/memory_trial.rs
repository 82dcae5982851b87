//! Finds out whether a reload fits under the limits on memory, by loading the configuration in another process first.
//!
//! The daemon itself cannot recover from an allocation that fails, and the kernel kills it at a cgroup's limit.

use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use waybill_config::router::RouterConfig;
use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_dataplane::environment::Environment;
use waybill_dataplane::router::Router;
use waybill_dataplane::worker::Worker;
use waybill_linux::allocator::{self, ExitReport};
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Arena;
use waybill_linux::memory_limits::{self, Usage};
use waybill_linux::privileges;
use waybill_settings::error::FileError;
use waybill_settings::source::Source;

/// The trial's exit status if it does not fit.
const TOO_LARGE: u8 = 3;
/// For reading the file, and for what the trial does not make: services, the guard's table and its own process.
const RESERVE: u64 = 24 << 20;

/// The bytes that a reload may take, or `None` if there is no limit.
pub fn room(path: &Path) -> Result<Option<u64>, FileError> {
    let left = memory_limits::left().and_then(|_| {
        memory_limits::release_free_pages();
        memory_limits::left()
    });
    left.map(|left| left.checked_sub(RESERVE).ok_or_else(|| refusal(path, left))).transpose()
}

fn refusal(path: &Path, left: u64) -> FileError {
    FileError::new(
        path,
        format!("loading it takes more than the {} MB that are left under the limit on memory", left / 1_000_000),
        "raise that limit (`ulimit -d`, `ulimit -v` or the unit's MemoryMax), or restart the daemon, which needs less",
    )
}

/// A configuration with any other fault passes, since loading it then tells of that fault.
pub fn ensure_fit(source: &Source, workers: usize) -> Result<()> {
    let Some(room) = room(source.path())? else { return Ok(()) };
    // This is the running program, even after an upgrade has replaced its file.
    let mut command = Command::new("/proc/self/exe");
    command.args(["run", "--config"]).arg(source.path()).arg("--trial").args([room.to_string(), workers.to_string()]);
    let trial = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let mut trial =
        trial.context("cannot start a process to see if it fits in memory; raise `ulimit -u` or TasksMax")?;
    // If the trial ends before it has read all, its status says why.
    let _ = trial.stdin.take().map(|mut pipe| pipe.write_all(source.text().as_bytes()));
    let is_too_large = trial.wait()?.code().is_none_or(|code| code == i32::from(TOO_LARGE));
    if is_too_large { Err(refusal(source.path(), room + RESERVE).into()) } else { Ok(()) }
}

/// The trial's own process. It reloads an empty router, which has no ports, with the text on its standard input.
pub fn run(path: &Path, room: u64, workers: usize) -> Result<u8> {
    privileges::forbid_core_dumps()?;
    allocator::exit_on_failure(ExitReport { stdout: String::new(), stderr: String::new(), status: TOO_LARGE });
    let mut empty = RouterConfig::transit(RealmSecret::generate(), Key::generate(), Vec::new(), <_>::default());
    empty.pipeline.workers = workers;
    let Ok(old) = Arena::new(DEFAULT_MTU, 1).and_then(|arena| Router::start(Arc::new(empty), arena)) else {
        return Ok(TOO_LARGE);
    };
    let mut workers: Vec<_> =
        (0..workers).map(|it| Worker::new(Arc::clone(&old), it, Environment::REPEATABLE)).collect();

    let limit = Usage::read().ok_or_else(|| anyhow!("/proc is not mounted"))?.data + room;
    allocator::limit_data(limit);
    let source = Source::named(path, io::read_to_string(io::stdin())?);
    let mut config = RouterConfig::parse(&source, None)?;
    config.pipeline.workers = workers.len();
    // A function that was started would run its program, or make its device, beside the daemon's.
    let never_start = |_| Box::new(|| Err(io::ErrorKind::Unsupported.into())) as _;
    let Ok(new) = old.successor_with(Arc::new(config), Arc::clone(&old.arena), never_start) else {
        return Ok(TOO_LARGE);
    };
    workers.iter_mut().for_each(|worker| worker.reconfigure(Arc::clone(&new)));
    Ok(if Usage::read().is_some_and(|usage| usage.data > limit) { TOO_LARGE } else { 0 })
}
