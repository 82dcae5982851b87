//! Serves the metrics over HTTP, to anyone who can reach their address.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use waybill_linux::busy_retry;
use waybill_services::ACCEPT_PAUSE;

use super::page::CONTENT_TYPE;

const MAX_CLIENTS: usize = 16;
/// For a whole connection, which carries one request.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST_LEN: usize = 16 << 10;

/// Where the page goes.
pub type Scrape = oneshot::Sender<String>;

pub struct MetricsServer {
    listener: TcpListener,
    clients: Arc<Semaphore>,
}

impl MetricsServer {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = busy_retry::while_in_use(|| std::net::TcpListener::bind(address))?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener: TcpListener::from_std(listener)?, clients: Arc::new(Semaphore::new(MAX_CLIENTS)) })
    }

    pub async fn accept(&self) -> Scraper {
        loop {
            match (self.listener.accept().await, Arc::clone(&self.clients).try_acquire_owned()) {
                (Ok((stream, _)), Ok(place)) => return Scraper { stream, _place: place },
                (Ok(_), Err(_)) => {}
                (Err(_), _) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    }
}

pub struct Scraper {
    stream: TcpStream,
    _place: OwnedSemaphorePermit,
}

impl Scraper {
    pub async fn serve(self, daemon: mpsc::Sender<Scrape>) {
        let service = service_fn(|request| respond(request, &daemon));
        let mut http = http1::Builder::new();
        let connection =
            http.keep_alive(false).max_buf_size(MAX_REQUEST_LEN).serve_connection(TokioIo::new(self.stream), service);
        let _ = tokio::time::timeout(TIMEOUT, connection).await;
    }
}

async fn respond(
    request: Request<Incoming>,
    daemon: &mpsc::Sender<Scrape>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (status, text) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            let (reply, page) = oneshot::channel();
            let _ = daemon.send(reply).await;
            let stopping = |_| (StatusCode::SERVICE_UNAVAILABLE, "Waybill is stopping\n".into());
            page.await.map_or_else(stopping, |page| (StatusCode::OK, page))
        }
        _ => (StatusCode::NOT_FOUND, "Waybill answers only GET /metrics\n".into()),
    };
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(CONTENT_TYPE));
    Ok(response)
}
