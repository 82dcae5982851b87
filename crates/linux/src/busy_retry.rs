//! Waits for the kernel to free the devices, queues and addresses of a killed process or a closed socket.

use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(2);

/// Repeats `attempt` while `is_held` says that the resource is still held, for at most [`TIMEOUT`].
pub fn retry_while<T>(mut attempt: impl FnMut() -> T, is_held: impl Fn(&T) -> bool) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let outcome = attempt();
        if !is_held(&outcome) || Instant::now() >= deadline {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `work` on a new thread after [`TIMEOUT`]. It never runs if the thread cannot be started.
pub fn run_after_timeout(work: impl FnOnce() + Send + 'static) {
    let _ = std::thread::Builder::new().name("linger".into()).spawn(|| {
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
