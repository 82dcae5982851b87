//! Starts threads. One that met a limit on memory in its first steps would abort the process, so it is refused first.

use std::io;
use std::sync::Mutex;
use std::thread::{Builder, JoinHandle};

use super::memory_limits;

const STACK_LEN: usize = 2 << 20;

pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    // Threads that start others at the same time must not all count on the same room.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    builder(name, STACK_LEN)?.spawn(work)
}

pub fn builder(name: &str, stack_len: usize) -> io::Result<Builder> {
    memory_limits::conserve_address_space();
    memory_limits::ensure_left(stack_len as u64).map(|()| Builder::new().name(name.into()).stack_size(stack_len))
}
