//! Closes sockets on threads of their own.
//!
//! To close a packet socket takes the kernel tens of milliseconds, and to detach an XDP program may reset a card. A
//! worker must not wait for that. And many closes at once take no longer than one, so a stop is quick.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::busy_retry;

/// With so many under way, the next is closed by its caller.
const MAX_THREADS: usize = 512;
const STACK_LEN: usize = 256 << 10;

static THREADS: AtomicUsize = AtomicUsize::new(0);

/// A value that is dropped on another thread.
pub struct BackgroundDrop<T: Send + 'static>(ManuallyDrop<T>);

impl<T: Send> BackgroundDrop<T> {
    pub const fn new(value: T) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<T: Send> Deref for BackgroundDrop<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Send> DerefMut for BackgroundDrop<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// One count in [`THREADS`].
struct Counted;

impl Drop for Counted {
    fn drop(&mut self) {
        THREADS.fetch_sub(1, Ordering::Release);
    }
}

impl<T: Send> Drop for BackgroundDrop<T> {
    fn drop(&mut self) {
        let has_room = THREADS.fetch_add(1, Ordering::Relaxed) < MAX_THREADS;
        // SAFETY: the field is not used again.
        let value = (unsafe { ManuallyDrop::take(&mut self.0) }, Counted);
        if has_room {
            // If the thread cannot start, the closure is dropped here, and the value with it.
            let _ = crate::threads::builder("close", STACK_LEN).and_then(|thread| thread.spawn(|| drop(value)));
        }
    }
}

/// For the end of the process, at which the kernel would close the rest one by one.
pub fn wait_for_all() {
    busy_retry::retry_while(|| THREADS.load(Ordering::Acquire), |threads| *threads > 0);
}
