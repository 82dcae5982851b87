//! The daemon's end of the admin socket. It answers only root and its own user.
//!
//! Clients are served on a thread of their own, so that `status` is answered during a reload too.

use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use waybill_admin::paths::Echo;
use waybill_admin::request::Request;
use waybill_admin::socket::{TIMEOUT, abstract_name, address, is_trusted};
use waybill_admin::spool::{MAX_HOLD, Spool};
use waybill_linux::privileges::ThreadRole;
use waybill_linux::{busy_retry, clock, descriptors};
use waybill_services::ACCEPT_PAUSE;
use waybill_services::service::spawn_runtime;

/// The longest value of the store fits, with every byte escaped.
const MAX_REQUEST_LEN: u64 = 7 << 20;
const MAX_CLIENTS: usize = 32;
/// How often a capture's packets are sent on. Polling spares the workers the system call of a wake-up.
const SPOOL_INTERVAL: Duration = Duration::from_millis(5);
/// During a reload, `status` waits so long for it to end before it gives the figures from its start.
const RELOAD_PATIENCE: Duration = Duration::from_millis(200);

/// What every client needs to be answered.
#[derive(Clone)]
pub struct Dispatcher {
    pub runtime: Handle,
    daemon: mpsc::Sender<PendingRequest>,
    /// Set while a reload is under way.
    pub status_before_reload: watch::Sender<Option<Value>>,
}

impl Dispatcher {
    /// Starts the clients' thread, which lasts as long as the process. Also gives the requests for the daemon to answer.
    pub fn start() -> io::Result<(Self, mpsc::Receiver<PendingRequest>)> {
        let (_, runtime) = spawn_runtime("admin", ThreadRole::Packets, |it| it.block_on(std::future::pending()))?;
        let (daemon, requests) = mpsc::channel(1);
        Ok((Self { runtime, daemon, status_before_reload: watch::Sender::new(None) }, requests))
    }

    async fn ask(&self, request: Request) -> Option<Result<Answer, String>> {
        let (is_status, (reply, answer)) = (matches!(request, Request::Status), oneshot::channel());
        let earlier_status = async {
            tokio::time::sleep(RELOAD_PATIENCE).await;
            let status = self.status_before_reload.subscribe().wait_for(Option::is_some).await.ok()?.clone()?;
            Some(Ok(Answer::Now(status)))
        };
        tokio::select! {
            answer = async { self.daemon.send((request, reply)).await.ok()?; answer.await.ok() } => answer,
            answer = earlier_status, if is_status => answer,
        }
    }
}

/// It accepts clients until it is dropped.
pub struct Server {
    task: AbortHandle,
    file: Option<PathBuf>,
}

impl Server {
    pub fn bind(socket: &Path, dispatcher: &Dispatcher) -> io::Result<Self> {
        Self::start(socket, 0o600, &dispatcher.runtime, |listener| accept(listener, dispatcher.clone()))
    }

    /// Replaces the socket file of a daemon that has died, and nothing else.
    pub fn start<F: Future<Output = ()> + Send + 'static>(
        socket: &Path,
        mode: u32,
        runtime: &Handle,
        accept: impl FnOnce(tokio::net::UnixListener) -> F,
    ) -> io::Result<Self> {
        let file = abstract_name(socket).is_none().then(|| socket.to_owned());
        let bind = || {
            file.as_deref().map_or(Ok(()), remove_if_stale)?;
            UnixListener::bind_addr(&address(socket)?)
        };
        let listener = busy_retry::while_in_use(bind)?;
        listener.set_nonblocking(true)?;
        if let Some(file) = &file {
            std::fs::set_permissions(file, std::fs::Permissions::from_mode(mode))?;
        }
        let _context = runtime.enter();
        let task = tokio::spawn(accept(tokio::net::UnixListener::from_std(listener)?));
        Ok(Self { task: task.abort_handle(), file })
    }
}

async fn accept(listener: tokio::net::UnixListener, dispatcher: Dispatcher) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if is_trusted(&stream)
            && let Ok(place) = Arc::clone(&clients).try_acquire_owned()
        {
            tokio::spawn(Client { stream, _place: place }.serve(dispatcher.clone()));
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
        self.task.abort();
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

struct Client {
    stream: tokio::net::UnixStream,
    _place: tokio::sync::OwnedSemaphorePermit,
}

impl Client {
    /// A client that hangs up or stalls harms only itself.
    async fn serve(mut self, dispatcher: Dispatcher) -> Option<()> {
        let mut line = Vec::new();
        let mut reader = BufReader::new((&mut self.stream).take(MAX_REQUEST_LEN));
        timeout(TIMEOUT, reader.read_until(b'\n', &mut line)).await.ok()?.ok()?;
        let answer = match Request::from_line(&line) {
            Some(request) => dispatcher.ask(request).await?,
            None => Err("the daemon does not know this request; restart it with this version of Waybill".into()),
        };
        let answer = match answer {
            Ok(Answer::Now(value)) => value,
            Ok(Answer::Echo(mut echo, limit)) => json!(timeout(limit, echo.recv()).await.ok().flatten()),
            Ok(Answer::Later(outcome)) => outcome.await.ok()?.unwrap_or_else(|refusal| json!({ "error": refusal })),
            Ok(Answer::Capture(spool)) => return self.send_packets(&spool).await.ok(),
            Err(refusal) => json!({ "error": descriptors::explain(refusal) }),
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
