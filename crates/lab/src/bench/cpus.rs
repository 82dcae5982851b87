//! The CPUs that a benchmark may use, and how busy they have been.

use std::time::Duration;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::{Pid, SysconfVar, sysconf};

pub fn allowed() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
}

/// How long a CPU has been idle since boot. A tickless kernel times this exactly, where it only samples the rest.
pub fn idle_time(cpu: usize) -> Result<Duration> {
    let text = std::fs::read_to_string("/proc/stat")?;
    let line = text
        .lines()
        .find_map(|line| line.strip_prefix(&format!("cpu{cpu} ")))
        .context("/proc/stat does not list the CPU")?;
    // The fourth number is idle time, and the fifth is idle time with I/O outstanding.
    let ticks: u64 = line.split_whitespace().skip(3).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
    Ok(Duration::from_secs(ticks) / sysconf(SysconfVar::CLK_TCK)?.unwrap_or(100) as u32)
}

pub fn thread_time(thread: Pid) -> Result<Duration> {
    let text = std::fs::read_to_string(format!("/proc/{thread}/schedstat"))?;
    let nanos = text.split_whitespace().next().and_then(|number| number.parse().ok());
    nanos.map(Duration::from_nanos).context("the kernel does not report a thread's CPU time")
}

/// The CPU time of its threads that are still running.
pub fn process_time(process: Pid) -> Result<Duration> {
    let time = |entry: std::fs::DirEntry| thread_time(Pid::from_raw(entry.file_name().to_string_lossy().parse()?));
    std::fs::read_dir(format!("/proc/{process}/task"))?.map(|entry| time(entry?)).sum()
}
