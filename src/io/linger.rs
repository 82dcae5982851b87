//! What a killed process held lingers for a moment, while the kernel frees it. Its successor waits that out.

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(2);

/// Repeats an attempt for as long as its outcome may be due to that.
pub fn outlast<T>(mut attempt: impl FnMut() -> T, is_held: impl Fn(&T) -> bool) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let outcome = attempt();
        if !is_held(&outcome) || Instant::now() >= deadline {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Repeats a system call while it fails with `EBUSY`.
pub fn while_busy<T>(attempt: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    outlast(attempt, |outcome| outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EBUSY)))
}

/// Repeats a `bind` while its address is in use.
pub fn while_in_use<T>(attempt: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    outlast(attempt, |outcome| outcome.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse))
}
