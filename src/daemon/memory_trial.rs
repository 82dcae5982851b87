//! Finds out whether a reload fits under the limits on memory, by loading the configuration in another process first.
//!
//! The daemon itself cannot recover from an allocation that fails, and the kernel kills it at a cgroup's limit.

use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use waybill_config::router::RouterConfig;
use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_dataplane::environment::Environment;
use waybill_dataplane::router::Router;
use waybill_dataplane::worker::Worker;
use waybill_functions::Traits;
use waybill_guard::Plan;
use waybill_linux::allocator::{self, ExitReport};
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Arena;
use waybill_linux::memory_limits::{self, Usage};
use waybill_linux::privileges::{self, ThreadRole};
use waybill_settings::error::FileError;
use waybill_settings::source::{MAX_FILE_LEN, Source};

/// The trial's exit status if the configuration does not fit.
const TOO_LARGE: u8 = 3;
/// For the trial's own process, and for what it does not start, such as a port or a service.
const RESERVE: u64 = 8 << 20;
/// For the routes and the guard's table, which the trial must not install. They take about 1 kB.
const BYTES_PER_PREFIX: u64 = 1500;
/// A function that runs a program has one more thread, for its output.
const BYTES_PER_PROGRAM: u64 = 3 << 20;
/// Reading a file takes up to this many times its length.
const COPIES_OF_FILE: u64 = 4;

/// The bytes that a reload may take. With no limit, it is `u64::MAX`.
#[derive(Clone, Copy, Deserialize, Serialize)]
struct Room {
    /// Under `ulimit`.
    mapped: u64,
    /// In the cgroup, where pages that are never touched cost nothing.
    resident: u64,
}

impl Room {
    /// `None` if there is no limit.
    fn measure() -> Option<Self> {
        let left = || [memory_limits::left_under_ulimit(), memory_limits::left_in_cgroup()];
        left().iter().any(Option::is_some).then(|| {
            memory_limits::release_free_pages();
            let [mapped, resident] = left().map(|left| left.map_or(u64::MAX, |it| it.saturating_sub(RESERVE)));
            Self { mapped, resident }
        })
    }

    fn least(self) -> u64 {
        self.mapped.min(self.resident)
    }

    const fn mend(self) -> &'static str {
        match self.mapped < self.resident {
            true => "raise `ulimit -d` or `ulimit -v`",
            false => "raise the cgroup's limit, such as the unit's MemoryMax",
        }
    }

    fn refusal(self, path: &Path) -> FileError {
        let megabytes = self.least() / 1_000_000;
        let problem =
            format!("loading it beside the old one takes more than the {megabytes} MB of memory that can be spared");
        FileError::new(path, problem, self.mend())
    }
}

/// Reads a configuration's file, if there is room for that.
pub fn read(path: &Path) -> Result<Source, FileError> {
    let len = path.metadata().map_or(0, |file| file.len()).min(MAX_FILE_LEN as u64);
    let too_little = Room::measure().filter(|room| room.least() <= COPIES_OF_FILE * len);
    too_little.map_or_else(|| Source::read(path), |room| Err(room.refusal(path)))
}

/// The trial opens no ports, so the daemon asks before it opens each.
pub fn ensure_room_for_port(name: &str) -> Result<()> {
    let Some(room) = Room::measure() else { return Ok(()) };
    ensure!(room.least() > 0, "port {name:?}: no memory can be spared for it; {}", room.mend());
    Ok(())
}

/// What the daemon tells the trial's process.
#[derive(Clone, Deserialize, Serialize)]
pub struct Trial {
    room: Room,
    workers: usize,
    /// `verified_cache` and `rule_cache`, if the daemon has those. Each costs nothing more while its size stays.
    rule_caches: Option<[usize; 2]>,
}

/// A configuration with any other fault passes, since loading it then tells of that fault.
pub fn ensure_fit(source: &Source, running: &RouterConfig) -> Result<()> {
    let Some(room) = Room::measure() else { return Ok(()) };
    let rule_caches = running.rbf.as_ref().map(|rbf| [rbf.verified_cache, rbf.rule_cache]);
    let trial = serde_json::to_string(&Trial { room, workers: running.pipeline.workers, rule_caches })?;
    // This is the running program, even after an upgrade has replaced its file.
    let mut command = Command::new("/proc/self/exe");
    command.args(["run", "--trial", &trial, "--config"]).arg(source.path());
    let child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let mut child =
        child.context("cannot start a process to see if it fits in memory; raise `ulimit -u` or TasksMax")?;
    // If the trial ends before it has read all, its status says why.
    let _ = child.stdin.take().map(|mut pipe| pipe.write_all(source.text().as_bytes()));
    let is_too_large = child.wait()?.code().is_none_or(|code| code == i32::from(TOO_LARGE));
    if is_too_large { Err(room.refusal(source.path()).into()) } else { Ok(()) }
}

impl Trial {
    /// Reloads an empty router, which has no ports, with the text on standard input. Gives the exit status.
    pub fn run(self, path: &Path) -> Result<u8> {
        privileges::forbid_core_dumps()?;
        allocator::exit_on_failure(ExitReport { stdout: String::new(), stderr: String::new(), status: TOO_LARGE });
        let mut empty = RouterConfig::transit(RealmSecret::generate(), Key::generate(), Vec::new(), <_>::default());
        empty.pipeline.workers = self.workers.clamp(1, waybill_config::pipeline::MAX_WORKERS);
        let Ok(old) = Arena::new(DEFAULT_MTU, 1).and_then(|arena| Router::start(Arc::new(empty), arena)) else {
            return Ok(TOO_LARGE);
        };
        let worker = |number| Worker::new(Arc::clone(&old), number, Environment::REPEATABLE);
        let mut workers: Vec<_> = (0..old.config.pipeline.workers).map(worker).collect();

        let usage = || Usage::read().context("/proc is not mounted");
        let (before, room) = (usage()?, self.room);
        // What parsing maps it also touches, and a cgroup's limit must not be met even here.
        allocator::limit_data(before.data.saturating_add(room.least()));
        let config = self.parse(&Source::named(path, io::read_to_string(io::stdin())?), workers.len())?;
        let prefixes = Plan::of(&config).gateway.map_or(0, |it| it.all_routed().chain(it.rule_destinations()).count());
        let runs_program = |traits: &Traits| matches!(traits.thread_role, Some(ThreadRole::Program));
        let programs = config.functions.iter().filter(|function| runs_program(&function.traits)).count() as u64;
        allocator::limit_data(before.data.saturating_add(room.mapped));
        // A function that was started would run its program, or make its device, beside the daemon's.
        let never_start = |_| Box::new(|| Err(io::ErrorKind::Unsupported.into())) as _;
        let Ok(new) = old.successor_with(Arc::new(config), Arc::clone(&old.arena), never_start) else {
            return Ok(TOO_LARGE);
        };
        workers.iter_mut().for_each(|worker| worker.reconfigure(Arc::clone(&new)));

        let after = usage()?;
        let growth = |before, after: u64| after.saturating_sub(before) + prefixes as u64 * BYTES_PER_PREFIX;
        let fits = growth(before.data, after.data) + programs * BYTES_PER_PROGRAM <= room.mapped
            && growth(before.resident, after.resident) <= room.resident;
        Ok(if fits { 0 } else { TOO_LARGE })
    }

    /// Leaves out of the configuration what the daemon would keep.
    fn parse(&self, source: &Source, workers: usize) -> Result<RouterConfig> {
        let mut config = RouterConfig::parse(source, None)?;
        config.pipeline.workers = workers;
        if let Some((rbf, running)) = config.rbf.as_mut().zip(self.rule_caches) {
            let sizes = [&mut rbf.verified_cache, &mut rbf.rule_cache].into_iter().zip(running);
            sizes.filter(|(size, running)| **size == *running).for_each(|(size, _)| *size = 1);
        }
        Ok(config)
    }
}
