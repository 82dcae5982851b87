//! The `[pipeline]` table: workers, caches and kernels.

use std::num::NonZeroUsize;
use std::time::Duration;

use waybill_crypto::{Kernel, Kernels};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};

use super::schema::PipelineTable;

pub const MAX_WORKERS: usize = 64;
/// More cost memory, and few links need them.
const MAX_DEFAULT_WORKERS: usize = 4;
const MAX_PATH_CACHE: usize = 1 << 22;

#[derive(Clone, Debug)]
pub struct PipelineConfig {
    pub workers: usize,
    /// The CPU of each worker, or none to leave that to the kernel.
    pub cpus: Vec<usize>,
    /// How long an idle worker polls before it sleeps.
    pub busy_poll: Duration,
    pub path_cache: usize,
    pub realm_cache: NonZeroUsize,
    /// How many paths with live consent a worker keeps track of, cached or not.
    pub replay_table: usize,
    pub kernels: Kernels,
}

impl Default for PipelineConfig {
    fn default() -> Self {
        Self {
            workers: 1,
            cpus: Vec::new(),
            busy_poll: Duration::ZERO,
            path_cache: 1 << 17,
            realm_cache: const { NonZeroUsize::new(1 << 16).unwrap() },
            replay_table: 1 << 19,
            kernels: Kernels::fastest(),
        }
    }
}

/// Half of the CPUs that this process may use. The kernel's stack and the programs that send need the rest.
fn default_workers() -> usize {
    std::thread::available_parallelism().map_or(1, |cpus| (cpus.get() / 2).clamp(1, MAX_DEFAULT_WORKERS))
}

/// `running` is the configuration that a reload replaces.
pub(super) fn check(
    source: &Source,
    table: &PipelineTable,
    running: Option<&PipelineConfig>,
) -> Result<PipelineConfig, FileError> {
    let default = PipelineConfig::default();
    let listed = table.cpus.as_ref().map(|cpus| cpus.get_ref().len().clamp(1, MAX_WORKERS));
    let workers = source.number("workers", table.workers.as_ref(), 1..=MAX_WORKERS)?;
    let workers = workers.or(listed).or(running.map(|it| it.workers)).unwrap_or_else(default_workers);
    let mut cpus = Vec::new();
    if let Some(list) = &table.cpus {
        for cpu in list.get_ref() {
            cpus.extend(source.number("a CPU", Some(cpu), 0..=libc::CPU_SETSIZE as usize - 1)?);
        }
        if cpus.len() != workers {
            let problem = format!("the length of this list is {}, and workers is {workers}", cpus.len());
            return Err(source.error(list, Fault::new(problem, "list one CPU for each worker")));
        }
    }
    let busy_poll = source.number("busy_poll_us", table.busy_poll_us.as_ref(), 0..=60_000_000)?;
    let path_cache = source.number("path_cache", table.path_cache.as_ref(), 1..=MAX_PATH_CACHE)?;
    // Twice the longest path, so that a path's own keys cannot push each other out.
    let realm_cache = source.number("realm_cache", table.realm_cache.as_ref(), 128..=1 << 22)?;
    let replay_table = source.number("replay_table", table.replay_table.as_ref(), 16..=1 << 26)?;
    Ok(PipelineConfig {
        replay_table: replay_table.unwrap_or(default.replay_table),
        workers,
        cpus,
        busy_poll: busy_poll.map_or(default.busy_poll, |micros| Duration::from_micros(micros as u64)),
        path_cache: path_cache.unwrap_or(default.path_cache),
        realm_cache: realm_cache.and_then(NonZeroUsize::new).unwrap_or(default.realm_cache),
        kernels: Kernels {
            hash: check_kernel(source, table.hash.as_ref())?,
            aes: check_kernel(source, table.aes.as_ref())?,
        },
    })
}

fn check_kernel<K: Kernel>(source: &Source, name: Option<&Text>) -> Result<K, FileError> {
    let named = |name: &String| {
        K::named(name).map_err(|problem| Fault::new(problem, "choose one of those, or remove the line"))
    };
    name.map_or_else(|| Ok(K::fastest()), |name| source.check(name, named))
}
