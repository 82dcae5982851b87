//! Ctrl-C as something to wait for, so that a command can finish its file or its summary.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Woken {
    Interrupted,
    Readable,
    Due,
}

pub struct Interrupt(SignalFd);

impl Interrupt {
    /// SIGTERM counts too. Call it before any thread is started.
    pub fn catch() -> Result<Self> {
        let signals = Signal::SIGINT | Signal::SIGTERM;
        signals.thread_block()?;
        Ok(Self(SignalFd::new(&signals)?))
    }

    /// Once it has been interrupted, it always is.
    pub fn wait(&self, source: Option<BorrowedFd<'_>>, until: Option<Instant>) -> Woken {
        let watched = [self.0.as_fd()].into_iter().chain(source);
        let mut watched: Vec<_> = watched.map(|each| PollFd::new(each, PollFlags::POLLIN)).collect();
        let _ = ppoll(&mut watched, until.map(|it| it.saturating_duration_since(Instant::now()).into()), None);
        match watched.iter().position(|each| each.any() == Some(true)) {
            Some(0) => Woken::Interrupted,
            Some(_) if until.is_none_or(|until| Instant::now() < until) => Woken::Readable,
            _ => Woken::Due,
        }
    }

    /// Says whether it slept the whole time.
    pub fn sleep_until(&self, time: Instant) -> bool {
        self.wait(None, Some(time)) == Woken::Due
    }

    /// Lets the next one end the process, should finishing get stuck.
    pub fn release(self) {
        if self.wait(None, Some(Instant::now())) == Woken::Interrupted {
            let _ = self.0.read_signal();
        }
        let _ = SigSet::all().thread_unblock();
    }
}
