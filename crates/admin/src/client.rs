//! A command's end of the control socket.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use serde::de::DeserializeOwned;
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use super::request::Request;
use super::socket::{TIMEOUT, is_trusted_daemon, peer_user, raw_address};
use crate::spool::CaptureFilter;
use crate::status::Status;

/// A reload may compile many signatures, and wait for ports to be free.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(120);
/// Several servers in a row may each be slow to answer.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_LEN: u64 = 1 << 26;

/// The daemon will not answer this user, however often it is asked.
#[derive(Debug)]
pub struct Forbidden(PathBuf);

impl fmt::Display for Forbidden {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the daemon at {} answers only root and its own user; try sudo", self.0.display())
    }
}

impl std::error::Error for Forbidden {}

/// Nothing listens at the socket, or only another user's program.
#[derive(Debug)]
pub struct NoDaemon(String);

impl fmt::Display for NoDaemon {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for NoDaemon {}

/// The daemon took the request and gave no answer.
#[derive(Debug)]
pub struct HungUp(PathBuf);

impl fmt::Display for HungUp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the daemon at {} hung up; it is stopping, or has too many clients", self.0.display())
    }
}

impl std::error::Error for HungUp {}

/// Connects, and checks that the listener is trusted before anything is sent.
fn connect(socket: &Path) -> Result<UnixStream> {
    let connect = || {
        let stream = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // The write timeout also bounds `connect`, in case the listener never accepts.
        stream.set_write_timeout(Some(TIMEOUT))?;
        stream.connect(&raw_address(socket)?).map(|()| UnixStream::from(stream))
    };
    let stream = connect().map_err(|error| explain(socket, TIMEOUT, &error))?;
    if is_trusted_daemon(socket, &stream) {
        return Ok(stream);
    }
    let user = peer_user(&stream).map_or_else(String::new, |user| user.to_string());
    let problem =
        format!("user {user} listens at {}, and may not be Waybill, so it was told nothing", socket.display());
    Err(NoDaemon(format!("{problem}; if the daemon is that user's, use `sudo -u '#{user}'`")).into())
}

pub fn ask_status(socket: &Path) -> Result<Status> {
    ask(socket, &Request::Status)
}

pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<T> {
    exchange(socket, request, |stream, answer| BufReader::new(stream.take(MAX_ANSWER_LEN)).read_until(b'\n', answer))
        .map(|(_, answer)| answer)
}

/// Starts a capture, and returns its stream of spool entries. Shutting the stream for writing ends the capture.
pub fn start_capture(socket: &Path, filter: CaptureFilter) -> Result<UnixStream> {
    // A byte at a time, so that no packet is read with it.
    let read_line = |mut stream: &UnixStream, line: &mut Vec<u8>| {
        let mut byte = [0];
        while byte != *b"\n" && (line.len() as u64) < MAX_ANSWER_LEN && stream.read(&mut byte)? == 1 {
            line.extend(byte);
        }
        Ok(line.len())
    };
    exchange::<Value>(socket, &Request::Capture(filter), read_line).map(|(stream, _)| stream)
}

fn exchange<T: DeserializeOwned>(
    socket: &Path,
    request: &Request,
    read: impl FnOnce(&UnixStream, &mut Vec<u8>) -> io::Result<usize>,
) -> Result<(UnixStream, T)> {
    let timeout = match request {
        Request::Reload | Request::Network(_) | Request::FlushAudit => RELOAD_TIMEOUT,
        Request::GetPath(_) | Request::Rules(_) | Request::Reserve(_) | Request::Groups(_) | Request::Program(_) => {
            LOOKUP_TIMEOUT
        }
        Request::Probe { timeout, .. } => TIMEOUT + *timeout,
        _ => TIMEOUT,
    };
    let (mut stream, mut answer) = (connect(socket)?, Vec::new());
    let ask = move || {
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all(&request.to_line())?;
        match read(&stream, &mut answer)? {
            0 => Err(io::Error::from(io::ErrorKind::ConnectionReset)),
            _ => Ok((stream, answer)),
        }
    };
    let (stream, answer) = ask().map_err(|error| explain(socket, timeout, &error))?;
    let not_a_daemon = || format!("what listens at {} is not a Waybill daemon", socket.display());
    let answer: Value = serde_json::from_slice(&answer).with_context(not_a_daemon)?;
    match answer["error"].as_str() {
        Some(refusal) => Err(anyhow!("{refusal}")),
        None => Ok((stream, serde_json::from_value(answer).with_context(not_a_daemon)?)),
    }
}

fn explain(socket: &Path, timeout: Duration, error: &io::Error) -> Error {
    let name = socket.display();
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            let hint = "start one with `waybill run`, or name its socket with --socket";
            NoDaemon(format!("no daemon is listening at {name}; {hint}")).into()
        }
        io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe if nix::unistd::geteuid().is_root() => {
            HungUp(socket.into()).into()
        }
        io::ErrorKind::PermissionDenied | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
            Forbidden(socket.into()).into()
        }
        io::ErrorKind::WouldBlock => {
            anyhow!("the daemon at {name} did not answer within {timeout:?}; it may be stopped")
        }
        _ => anyhow!("cannot reach the daemon at {name}: {error}"),
    }
}
