//! Starts threads. One that met a limit on memory in its first steps would abort the process, so it is refused first.

use std::io;
use std::thread::{Builder, JoinHandle};

use super::memory_limits;

const STACK_LEN: usize = 2 << 20;

pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    builder(name, STACK_LEN)?.spawn(work)
}

pub fn builder(name: &str, stack_len: usize) -> io::Result<Builder> {
    memory_limits::ensure_left(stack_len as u64).map(|()| Builder::new().name(name.into()).stack_size(stack_len))
}
