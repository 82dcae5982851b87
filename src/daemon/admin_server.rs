//! The daemon's end of the admin socket. It answers only root and its own user.

use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;
use waybill_admin::paths::Echo;
use waybill_admin::request::Request;
use waybill_admin::socket::{TIMEOUT, abstract_name, address, is_trusted};
use waybill_admin::spool::{MAX_HOLD, Spool};
use waybill_linux::busy_retry;
use waybill_linux::clock;
use waybill_services::ACCEPT_PAUSE;

/// The longest value of the store fits, with every byte escaped.
const MAX_REQUEST_LEN: u64 = 7 << 20;
const MAX_CLIENTS: usize = 32;
/// How often a capture's packets are sent on. Polling spares the workers the system call of a wake-up.
const SPOOL_INTERVAL: Duration = Duration::from_millis(5);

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
        let listener = busy_retry::while_in_use(bind)?;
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
                tokio::time::sleep(ACCEPT_PAUSE).await;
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

pub enum Answer {
    Now(Value),
    /// A probe's answer, and how long to wait for it.
    Echo(mpsc::Receiver<Echo>, Duration),
    Later(oneshot::Receiver<Result<Value, String>>),
    Capture(Arc<Spool>),
}

/// A request, and where its answer or refusal goes.
pub type PendingRequest = (Request, oneshot::Sender<Result<Answer, String>>);

pub struct Client {
    stream: tokio::net::UnixStream,
    _place: tokio::sync::OwnedSemaphorePermit,
}

impl Client {
    /// A client that hangs up or stalls harms only itself.
    pub async fn serve(mut self, daemon: mpsc::Sender<PendingRequest>) -> Option<()> {
        let (mut line, (reply, answer)) = (Vec::new(), oneshot::channel());
        let mut reader = BufReader::new((&mut self.stream).take(MAX_REQUEST_LEN));
        timeout(TIMEOUT, reader.read_until(b'\n', &mut line)).await.ok()?.ok()?;
        let answer = match Request::from_line(&line) {
            Some(request) => {
                daemon.send((request, reply)).await.ok()?;
                answer.await.ok()?
            }
            None => Err("the daemon does not know this request; restart it with this version of Waybill".into()),
        };
        let answer = match answer {
            Ok(Answer::Now(value)) => value,
            Ok(Answer::Echo(mut echo, limit)) => json!(timeout(limit, echo.recv()).await.ok().flatten()),
            Ok(Answer::Later(outcome)) => outcome.await.ok()?.unwrap_or_else(|refusal| json!({ "error": refusal })),
            Ok(Answer::Capture(spool)) => return self.send_packets(&spool).await.ok(),
            Err(refusal) => json!({ "error": refusal }),
        };
        timeout(TIMEOUT, self.stream.write_all(answer.to_string().as_bytes())).await.ok()?.ok()
    }

    /// Goes on until the client shuts its side, and then sends what is left.
    async fn send_packets(&mut self, spool: &Spool) -> io::Result<()> {
        self.stream.write_all(b"{}\n").await?;
        let mut entries = Vec::new();
        loop {
            let is_over = timeout(SPOOL_INTERVAL, self.stream.read_u8()).await.is_ok();
            if is_over {
                spool.end_at(clock::now());
                tokio::time::sleep(MAX_HOLD * 5 / 4).await;
            }
            spool.take(&mut entries);
            self.stream.write_all(&entries).await?;
            if is_over {
                return Ok(());
            }
        }
    }
}
