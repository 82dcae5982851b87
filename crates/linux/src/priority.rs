//! Threads' CPU affinity and priority.

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

const NICENESS: libc::c_int = 10;

/// Lowers the calling thread's priority below the workers'. On Linux, niceness is per thread.
pub fn yield_to_workers() {
    // SAFETY: the call takes no pointers. If it fails, the thread only keeps its priority.
    unsafe { libc::nice(NICENESS) };
}

/// Has the calling thread run as soon as its timers end, as far as its privileges allow.
pub fn wake_promptly() {
    const SHORTEST_SLICE_NS: u64 = 100_000;
    let ask = |policy: libc::c_int, sched_priority, sched_runtime| {
        let attributes = libc::sched_attr {
            size: size_of::<libc::sched_attr>() as u32,
            sched_policy: policy as u32,
            sched_flags: 0,
            sched_nice: 0,
            sched_priority,
            sched_runtime,
            sched_deadline: 0,
            sched_period: 0,
        };
        // SAFETY: the kernel reads one `sched_attr`, which outlives the call.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
    };
    // Real time needs root. From Linux 6.12, anyone's thread with a short slice preempts those with longer ones.
    let _ = ask(libc::SCHED_FIFO, 1, 0) || ask(libc::SCHED_OTHER, 0, SHORTEST_SLICE_NS);
    let _ = nix::sys::prctl::set_timerslack(1);
}

/// Keeps the calling thread on one CPU.
pub fn pin_to(cpu: usize) -> nix::Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &cpus)
}
