//! Labs: networks of real daemons, each in a network namespace, that vanish when their owner does.
//! Beside them are the traffic generator, the benchmarks and the pictures.

pub mod bench;
pub mod control;
pub mod demo;
mod etcd;
pub mod experiment;
pub mod generator;
mod guests;
pub mod links;
pub mod names;
pub mod network;
pub mod node;
pub mod picture;
pub mod rules;
pub mod sandbox;
pub mod signals;
mod underlay;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// A generous timeout, for a large lab on a busy machine. Nothing waits this long unless it is broken.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until there is an answer, an error or a timeout.
pub fn wait_for<T>(what: &str, timeout: Duration, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + timeout;
    loop {
        match ask()? {
            Some(answer) => return Ok(answer),
            None if Instant::now() > deadline => bail!("gave up waiting for {what} after {timeout:?}"),
            None => std::thread::sleep(Duration::from_millis(5)),
        }
    }
}
