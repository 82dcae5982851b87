//! The system's allocator, which can end the process with a message and an exit status where Rust would abort it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::TryReserveError;
use std::sync::OnceLock;

/// What a process prints when it runs out of memory. It is made beforehand, since nothing can be allocated by then.
pub struct ExitReport {
    pub stdout: String,
    pub stderr: String,
    pub status: u8,
}

static EXIT_REPORT: OnceLock<ExitReport> = OnceLock::new();
/// How long a full pipe may hold up the exit. A daemon must not go on forwarding with one thread stuck.
const WRITE_TIMEOUT_MS: libc::c_int = 1000;

thread_local! {
    /// Whether the caller deals with a failure itself.
    static IS_FALLIBLE: Cell<bool> = const { Cell::new(false) };
}

/// From now on, an allocation that fails ends the process with this report. Only the first call counts.
pub fn exit_on_failure(report: ExitReport) {
    let _ = EXIT_REPORT.set(report);
}

/// [`Vec::try_reserve_exact`], which returns its error even after [`exit_on_failure`].
pub fn try_reserve_exact<T>(vector: &mut Vec<T>, additional: usize) -> Result<(), TryReserveError> {
    IS_FALLIBLE.set(true);
    let outcome = vector.try_reserve_exact(additional);
    IS_FALLIBLE.set(false);
    outcome
}

pub struct Allocator;

// SAFETY: each call goes to the system's allocator unchanged, and either returns its result or ends the process.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        checked(unsafe { System.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract, and `System` made the block.
        checked(unsafe { System.realloc(block, layout, new_size) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract, and `System` made the block.
        unsafe { System.dealloc(block, layout) }
    }
}

#[inline]
fn checked(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        handle_failure();
    }
    block
}

/// It bypasses the standard streams, which allocate, and which this thread may be in the middle of writing to.
#[cold]
fn handle_failure() {
    let Some(ExitReport { stdout, stderr, status }) = EXIT_REPORT.get().filter(|_| !IS_FALLIBLE.get()) else { return };
    for (descriptor, text) in [(libc::STDERR_FILENO, stderr), (libc::STDOUT_FILENO, stdout)] {
        let mut stream = libc::pollfd { fd: descriptor, events: libc::POLLOUT, revents: 0 };
        // SAFETY: the pointer is to one `pollfd`, which outlives the call.
        if !text.is_empty() && unsafe { libc::poll(&raw mut stream, 1, WRITE_TIMEOUT_MS) } > 0 {
            // SAFETY: the pointer and the length are those of a string that is never freed.
            unsafe { libc::write(descriptor, text.as_ptr().cast(), text.len()) };
        }
    }
    // SAFETY: `_exit` has no preconditions, and runs no handler that could allocate.
    unsafe { libc::_exit((*status).into()) }
}
