//! Waits for the kernel to free the devices, queues and addresses of a killed process or a closed socket.

use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(2);
/// A killed daemon's sockets are closed one by one, which for 256 guests takes seconds.
const TIMEOUT_BEHIND_EXIT: Duration = Duration::from_secs(30);

/// Repeats `attempt` while `is_held` says that the resource is still held: for [`TIMEOUT`], and for longer while
/// another daemon is still exiting.
pub fn retry_while<T>(mut attempt: impl FnMut() -> T, is_held: impl Fn(&T) -> bool) -> T {
    let start = Instant::now();
    loop {
        // This is read first, so that one more attempt follows the exit.
        let waited = start.elapsed();
        let is_last = waited >= TIMEOUT && (waited >= TIMEOUT_BEHIND_EXIT || !is_another_exiting());
        let outcome = attempt();
        if !is_held(&outcome) || is_last {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Whether a process of this program has begun to exit, and still has a thread that is closing its files.
fn is_another_exiting() -> bool {
    const PF_EXITING: u64 = 4;
    let own_name = std::fs::read_to_string("/proc/self/comm").unwrap_or_default();
    let is_exiting = |stat: &str| {
        // proc_pid_stat(5): the state is field 3, the flags are field 9, and the number of threads is field 20.
        let fields: Vec<_> = stat.rsplit_once(&format!("({}) ", own_name.trim_end()))?.1.split(' ').collect();
        let has_thread = *fields.first()? != "Z" || *fields.get(17)? != "1";
        Some(has_thread && fields.get(6)?.parse::<u64>().ok()? & PF_EXITING != 0)
    };
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    processes
        .filter_map(|it| std::fs::read_to_string(it.path().join("stat")).ok())
        .any(|it| is_exiting(&it) == Some(true))
}

/// Runs `work` on a new thread after [`TIMEOUT`]. It never runs if the thread cannot be started.
pub fn run_after_timeout(work: impl FnOnce() + Send + 'static) {
    let _ = crate::threads::spawn("linger", || {
        std::thread::sleep(TIMEOUT);
        work();
    });
}

/// Repeats a system call while it fails with `EBUSY`.
pub fn while_busy<T>(attempt: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    retry_while(attempt, |outcome| outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EBUSY)))
}

/// Repeats a `bind` while its address is in use.
pub fn while_in_use<T>(attempt: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    retry_while(attempt, |outcome| outcome.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse))
}
