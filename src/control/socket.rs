//! The control socket, through which `waybill status` and its kin ask the daemon.
//!
//! Its default name is abstract, so it belongs to the network namespace and cannot go stale. The
//! daemon answers only root and its own user.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, getsockopt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::request::Request;
use crate::io::linger;
use crate::telemetry::status::Status;

pub const DEFAULT_SOCKET: &str = "@waybill";
const MAX_REQUEST_LEN: u64 = 1 << 16;
const PATIENCE: Duration = Duration::from_secs(5);
/// A reload may compile many signatures, and wait for ports to be free.
const RELOAD_PATIENCE: Duration = Duration::from_secs(120);
const MAX_CLIENTS: usize = 32;
const MAX_ANSWER_LEN: u64 = 1 << 26;

/// The name after `@`, if the socket is not a file.
fn abstract_name(socket: &Path) -> Option<&[u8]> {
    socket.as_os_str().as_bytes().strip_prefix(b"@")
}

fn address(socket: &Path) -> io::Result<SocketAddr> {
    abstract_name(socket).map_or_else(|| SocketAddr::from_pathname(socket), SocketAddr::from_abstract_name)
}

/// Whether the other end is root or our own user.
fn is_trusted(stream: &impl AsFd) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()))
}

pub struct Server {
    listener: tokio::net::UnixListener,
    file: Option<PathBuf>,
    clients: Arc<Semaphore>,
}

impl Server {
    /// Replaces the socket file of a daemon that has died, and nothing else.
    pub fn bind(socket: &Path) -> io::Result<Self> {
        let file = abstract_name(socket).is_none().then(|| socket.to_owned());
        let bind = || {
            file.as_deref().map_or(Ok(()), remove_if_stale)?;
            UnixListener::bind_addr(&address(socket)?)
        };
        let listener =
            linger::outlast(bind, |bound| bound.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse))?;
        listener.set_nonblocking(true)?;
        if let Some(file) = &file {
            std::fs::set_permissions(file, std::fs::Permissions::from_mode(0o600))?;
        }
        Ok(Self {
            listener: tokio::net::UnixListener::from_std(listener)?,
            file,
            clients: Arc::new(Semaphore::new(MAX_CLIENTS)),
        })
    }

    /// The next client that may be answered.
    pub async fn accept(&self) -> Client {
        loop {
            let Ok((stream, _)) = self.listener.accept().await else {
                // Out of descriptors, most likely. Trying again at once would only spin.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            if is_trusted(&stream)
                && let Ok(place) = Arc::clone(&self.clients).try_acquire_owned()
            {
                return Client { stream, _place: place };
            }
        }
    }
}

fn remove_if_stale(file: &Path) -> io::Result<()> {
    let is_socket = file.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let is_refused = || UnixStream::connect(file).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);
    if is_socket && is_refused() { std::fs::remove_file(file) } else { Ok(()) }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.file.iter().for_each(|file| drop(std::fs::remove_file(file)));
    }
}

pub struct Client {
    stream: tokio::net::UnixStream,
    _place: tokio::sync::OwnedSemaphorePermit,
}

/// A request, and where its answer or refusal goes.
pub type Errand = (Request, oneshot::Sender<Result<Value, String>>);

impl Client {
    pub async fn serve(mut self, daemon: mpsc::Sender<Errand>) {
        // A client that hangs up or stalls harms only itself.
        let (mut line, (reply, answer)) = (Vec::new(), oneshot::channel());
        let mut reader = BufReader::new((&mut self.stream).take(MAX_REQUEST_LEN));
        let Ok(Ok(_)) = tokio::time::timeout(PATIENCE, reader.read_until(b'\n', &mut line)).await else { return };
        let answer = match Request::from_line(&line) {
            Some(request) => {
                let Ok(()) = daemon.send((request, reply)).await else { return };
                let Ok(answer) = answer.await else { return };
                answer
            }
            None => Err("the daemon does not know this request; restart it with this version of Waybill".into()),
        };
        let answer = answer.unwrap_or_else(|refusal| json!({ "error": refusal })).to_string();
        let _ = tokio::time::timeout(PATIENCE, self.stream.write_all(answer.as_bytes())).await;
    }
}

/// The realm of the daemon that listens there, if it is root's or our own.
pub fn trusted_realm_at(socket: &Path) -> Option<String> {
    // Not blocking, because a stranger's socket may never accept.
    let probe =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC, None)
            .ok()?;
    socket::connect(probe.as_raw_fd(), &UnixAddr::new_abstract(abstract_name(socket)?).ok()?).ok()?;
    Some(is_trusted(&probe).then(|| ask_status(socket))?.ok()?.realm_id)
}

pub fn ask_status(socket: &Path) -> Result<Status> {
    ask(socket, &Request::Status)
}

pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<T> {
    let (name, patience) =
        (socket.display(), if matches!(request, Request::Reload) { RELOAD_PATIENCE } else { PATIENCE });
    let ask = || {
        let mut stream = UnixStream::connect_addr(&address(socket)?)?;
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(&request.to_line())?;
        let mut answer = Vec::new();
        match stream.take(MAX_ANSWER_LEN).read_to_end(&mut answer)? {
            0 => Err(io::Error::from(io::ErrorKind::ConnectionReset)),
            _ => Ok(answer),
        }
    };
    let answer = ask().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            anyhow!("no daemon is listening at {name}; start one with `waybill run`, or name its socket with --socket")
        }
        io::ErrorKind::PermissionDenied | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
            anyhow!("the daemon at {name} answers only root and its own user; try sudo")
        }
        io::ErrorKind::WouldBlock => {
            anyhow!("the daemon at {name} did not answer within {patience:?}; it may be stopped")
        }
        _ => anyhow!("cannot reach the daemon at {name}: {error}"),
    })?;
    let stranger = || format!("what listens at {name} is not a Waybill daemon");
    let answer: Value = serde_json::from_slice(&answer).with_context(stranger)?;
    match answer["error"].as_str() {
        Some(refusal) => Err(anyhow!("{refusal}")),
        None => serde_json::from_value(answer).with_context(stranger),
    }
}
