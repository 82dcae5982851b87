//! Asks another host's service, by UDP, until it answers.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;
use std::{fmt, io};

use lru::LruCache;
use tokio::net::UdpSocket;
use tokio::time::timeout;
use waybill_admin::rule_services::NO_ANSWER;
use waybill_crypto::random;
use waybill_rbf::services::message::{Cookie, Head, MAX_LEN, Reply, Request, is_privileged};
use waybill_rbf::services::refusal::Refusal;
use waybill_wire::codec::Codec;

use super::failure::Failure;

/// In milliseconds, after each sending. Together they are shorter than the 5 s that programs wait for a name.
const WAITS: [u64; 5] = [200, 400, 800, 1200, 1400];
const MAX_COOKIES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Those that Linux's own RPC client takes, above the ones that servers and management controllers commonly have.
const PRIVILEGED_PORTS: Range<u16> = 665..1024;

/// What messages call it, and where it is.
#[derive(Clone, Copy)]
pub struct Callee(pub &'static str, pub SocketAddr);

impl fmt::Display for Callee {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {} {}", self.0, self.1.ip())
    }
}

impl Callee {
    pub fn silent(self, error: &io::Error) -> Failure {
        Failure::new(
            NO_ANSWER,
            match error.kind() {
                io::ErrorKind::TimedOut => {
                    format!(
                        "{self} does not answer; check that it runs, that this host has its rule, and the drops in `waybill status`"
                    )
                }
                _ => format!("cannot reach {self} at port {}: {error}", self.1.port()),
            },
        )
    }

    pub fn confused(self) -> Failure {
        Failure::refused(format!("{self} has answered wrongly"), Refusal::Malformed)
    }
}

/// A port that the kernel picks, which only `to` can send to.
pub async fn connect(from: Option<IpAddr>, to: SocketAddr) -> io::Result<UdpSocket> {
    let any = if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((from.unwrap_or(any), 0)).await?;
    socket.connect(to).await.map(|()| socket)
}

/// Shows a certifier that this is no ordinary user. Without the privilege it takes any port, which serves a listed key.
async fn connect_privileged(from: IpAddr, to: SocketAddr) -> io::Result<UdpSocket> {
    let first = fastrand::u16(PRIVILEGED_PORTS);
    for port in (first..PRIVILEGED_PORTS.end).chain(PRIVILEGED_PORTS.start..first) {
        match UdpSocket::bind((from, port)).await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            bound => {
                let socket = bound?;
                return socket.connect(to).await.map(|()| socket);
            }
        }
    }
    connect(Some(from), to).await
}

/// Sends a datagram again and again, until `accept` takes one that comes back.
pub async fn exchange<T>(socket: &UdpSocket, datagram: &[u8], accept: impl Fn(&[u8]) -> Option<T>) -> io::Result<T> {
    let mut buffer = vec![0; MAX_LEN];
    for wait in WAITS.map(Duration::from_millis) {
        socket.send(datagram).await?;
        let receive = async {
            loop {
                let len = socket.recv(&mut buffer).await?;
                if let Some(answer) = accept(&buffer[..len]) {
                    return Ok(answer);
                }
            }
        };
        if let Ok(outcome) = timeout(wait, receive).await {
            return outcome;
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

pub struct Caller {
    /// By the address here, whether the port here is privileged, and the service's address.
    cookies: RefCell<LruCache<(IpAddr, bool, SocketAddr), Cookie>>,
}

impl Default for Caller {
    fn default() -> Self {
        Self { cookies: LruCache::sparse(MAX_COOKIES).into() }
    }
}

impl Caller {
    /// A refusal is a failure.
    pub async fn call(&self, callee: Callee, from: Option<IpAddr>, request: &Request) -> Result<Reply, Failure> {
        match self.serve_connection(callee.1, from, request).await.map_err(|error| callee.silent(&error))? {
            Reply::Refused { refusal } => Err(Failure::refused(format!("{callee} refuses"), refusal)),
            reply => Ok(reply),
        }
    }

    async fn serve_connection(&self, to: SocketAddr, from: Option<IpAddr>, request: &Request) -> io::Result<Reply> {
        let socket = match request {
            Request::Bind { bind_request } => connect_privileged(bind_request.address, to).await?,
            _ => connect(from, to).await?,
        };
        let here = socket.local_addr()?;
        let (ends, mut reply) = ((here.ip(), is_privileged(here), to), Reply::AskAgain);
        // Once for a cookie, and once more in case the service has just started again.
        for _ in 0..3 {
            let head = Head {
                id: u64::from_be_bytes(random()),
                cookie: self.cookies.borrow_mut().get(&ends).copied().unwrap_or_default(),
            };
            let accept = |bytes: &[u8]| {
                let (answer, body) = Head::split(bytes).ok().filter(|(answer, _)| answer.id == head.id)?;
                Some((answer.cookie, Reply::from_bytes(body).ok()?))
            };
            let cookie;
            (cookie, reply) = exchange(&socket, &head.encapsulate(request), accept).await?;
            self.cookies.borrow_mut().put(ends, cookie);
            if reply != Reply::AskAgain {
                break;
            }
        }
        Ok(reply)
    }
}
