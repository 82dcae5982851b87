//! The system's allocator, which ends the process with a message and an exit status where Rust would abort it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::TryReserveError;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::memory_limits::{self, Usage};

/// What a process prints when it runs out of memory. It is made beforehand, since nothing can be allocated by then.
pub struct ExitReport {
    pub stdout: String,
    pub stderr: String,
    pub status: u8,
}

static EXIT_REPORT: OnceLock<ExitReport> = OnceLock::new();
/// For a failure before there is a report, as while the arguments are parsed.
const EARLY_MESSAGE: &str = "waybill: out of memory; raise the limit on memory (`ulimit -d` or `ulimit -v`)\n";
/// A limit on the process's data that the kernel does not know of.
static DATA_LIMIT: AtomicU64 = AtomicU64::new(u64::MAX);
/// A thread looks at the limits each time that it has allocated this much.
const CHECK_INTERVAL: usize = 256 << 10;
/// How long a full pipe may hold up the exit. A daemon must not go on forwarding with one thread stuck.
const WRITE_TIMEOUT_MS: libc::c_int = 1000;

thread_local! {
    /// Whether the caller deals with a failure itself.
    static IS_FALLIBLE: Cell<bool> = const { Cell::new(false) };
    static UNCHECKED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// Sets the report for an allocation that fails, or leaves nothing under `ulimit`. Only the first call counts.
pub fn exit_on_failure(report: ExitReport) {
    memory_limits::conserve_address_space();
    let _ = EXIT_REPORT.set(report);
}

/// From now on, it is also a failure to have mapped more data than this.
pub fn limit_data(bytes: u64) {
    DATA_LIMIT.store(bytes, Ordering::Relaxed);
}

/// [`Vec::try_reserve_exact`], which returns its error and does not end the process.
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
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract, and `System` made the block.
        checked(unsafe { System.realloc(block, layout, new_size) }, new_size.saturating_sub(layout.size()))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract, and `System` made the block.
        unsafe { System.dealloc(block, layout) }
    }
}

#[inline]
fn checked(block: *mut u8, added: usize) -> *mut u8 {
    let unchecked = UNCHECKED_BYTES.get().saturating_add(added);
    UNCHECKED_BYTES.set(if unchecked < CHECK_INTERVAL { unchecked } else { 0 });
    if block.is_null() || unchecked >= CHECK_INTERVAL && is_at_limit() {
        handle_failure();
    }
    block
}

#[cold]
fn is_at_limit() -> bool {
    let limit = DATA_LIMIT.load(Ordering::Relaxed);
    memory_limits::left_under_ulimit() == Some(0) || limit < u64::MAX && Usage::read().is_some_and(|it| it.data > limit)
}

/// It bypasses the standard streams, which allocate, and which this thread may be in the middle of writing to.
#[cold]
fn handle_failure() {
    if IS_FALLIBLE.get() {
        return;
    }
    let (stdout, stderr, status) =
        EXIT_REPORT.get().map_or(("", EARLY_MESSAGE, 1), |it| (&it.stdout, &it.stderr, it.status));
    for (descriptor, text) in [(libc::STDERR_FILENO, stderr), (libc::STDOUT_FILENO, stdout)] {
        let mut stream = libc::pollfd { fd: descriptor, events: libc::POLLOUT, revents: 0 };
        // SAFETY: the pointer is to one `pollfd`, which outlives the call.
        if !text.is_empty() && unsafe { libc::poll(&raw mut stream, 1, WRITE_TIMEOUT_MS) } > 0 {
            // SAFETY: the pointer and the length are those of a string that is never freed.
            unsafe { libc::write(descriptor, text.as_ptr().cast(), text.len()) };
        }
    }
    // SAFETY: `_exit` has no preconditions, and runs no handler that could allocate.
    unsafe { libc::_exit(status.into()) }
}
