//! Takes queries by UDP and TCP, for the name server and for the resolver.

use std::rc::Rc;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tokio::time::timeout;
use waybill_linux::clock;
use waybill_rbf::services::dns::{self, Question, Transport};
use waybill_rbf::services::zone::Authority;

use super::dns_client::{TCP_TIMEOUT, read_frame, write_frame};
use super::names::Names;
use super::sockets::Protocol;
use super::stub;
use crate::ACCEPT_PAUSE;

/// For each socket. One past them is dropped, and its sender asks again.
const MAX_LOOKUPS: usize = 128;
const MAX_CONNECTIONS: usize = 64;
const MAX_QUERIES_ON_A_CONNECTION: usize = 256;
const MAX_QUERY_LEN: usize = 4096;

pub async fn serve_udp(names: Rc<Names>, service: Protocol, socket: UdpSocket) {
    let (socket, places, mut buffer) = (Rc::new(socket), Arc::new(Semaphore::new(MAX_LOOKUPS)), vec![0; MAX_QUERY_LEN]);
    loop {
        let Ok((len, client)) = socket.recv_from(&mut buffer).await else { continue };
        let (names, socket, query) = (Rc::clone(&names), Rc::clone(&socket), buffer[..len].to_vec());
        let work = async move {
            if let Some(reply) = answer(&names, service, &query, Transport::Udp).await {
                let _ = socket.try_send_to(&reply, client);
            }
        };
        if service == Protocol::NameServer {
            work.await;
        } else if let Ok(place) = Arc::clone(&places).try_acquire_owned() {
            spawn_local(async move { drop((work.await, place)) });
        }
    }
}

pub async fn serve_tcp(names: Rc<Names>, service: Protocol, listener: TcpListener) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Ok(place) = Arc::clone(&places).try_acquire_owned() {
            let names = Rc::clone(&names);
            spawn_local(async move { drop((serve_connection(&names, service, stream).await, place)) });
        }
    }
}

async fn serve_connection(names: &Rc<Names>, service: Protocol, mut stream: TcpStream) -> Option<()> {
    for _ in 0..MAX_QUERIES_ON_A_CONNECTION {
        let query =
            timeout(TCP_TIMEOUT, read_frame(&mut stream)).await.ok()?.ok().filter(|it| it.len() <= MAX_QUERY_LEN)?;
        let reply = answer(names, service, &query, Transport::Tcp).await?;
        timeout(TCP_TIMEOUT, write_frame(&mut stream, &reply)).await.ok()?.ok()?;
    }
    Some(())
}

async fn answer(names: &Rc<Names>, service: Protocol, query: &[u8], transport: Transport) -> Option<Vec<u8>> {
    names.context.count(|status| status.dns_queries += 1);
    let question = match Question::read(query, transport) {
        Ok(question) => question,
        Err(reply) => return reply,
    };
    let reply = if service == Protocol::Resolver {
        stub::answer(names, &question).await
    } else {
        let config = names.context.config();
        Authority {
            zones: &config.dns.as_ref()?.zones,
            records: &*names.context.records(),
            trusted: &names.context.trusted(),
            now: clock::moment(),
        }
        .answer(&question)
    };
    question
        .encode(reply)
        .inspect(|reply| names.context.count(|status| status.dns_truncated += u64::from(dns::is_truncated(reply))))
}
