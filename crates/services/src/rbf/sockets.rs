//! The sockets at which the services listen. The daemon opens them, since a port below 1024 takes a privilege.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use socket2::{Domain, Socket, Type};
use waybill_linux::busy_retry;
use waybill_rbf::services::dns::Transport;
use waybill_rbf::services::settings::RuleServicesConfig;

const BACKLOG: i32 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Requests,
    NameServer,
    Resolver,
}

pub type ListenAddress = (SocketAddr, Transport);

#[derive(Clone, Default)]
pub struct Sockets(pub HashMap<ListenAddress, (Protocol, Arc<Socket>)>);

impl Sockets {
    /// Those that `old` has open are kept.
    pub fn open(config: &RuleServicesConfig, old: &Self) -> Result<Self> {
        let lists = [
            (Protocol::Requests, "[rbf]", &config.listen[..]),
            (Protocol::NameServer, "[dns]", config.dns.as_ref().map_or(&[], |it| &it.listen)),
            (Protocol::Resolver, "[resolver]", config.resolver.as_ref().map_or(&[], |it| &it.listen)),
        ];
        let mut sockets = Self::default();
        for (service, table, addresses) in lists {
            let transports =
                [Transport::Udp].into_iter().chain((service != Protocol::Requests).then_some(Transport::Tcp));
            for place in transports.flat_map(|transport| addresses.iter().map(move |address| (*address, transport))) {
                let socket = match old.0.get(&place) {
                    _ if sockets.0.contains_key(&place) => Err(io::ErrorKind::AddrInUse.into()),
                    Some((_, socket)) => Ok(Arc::clone(socket)),
                    None => busy_retry::while_in_use(|| bind(place)).map(Arc::new),
                };
                sockets.0.insert(place, (service, socket.map_err(|error| explain(table, place.0, &error))?));
            }
        }
        Ok(sockets)
    }
}

fn bind((address, transport): ListenAddress) -> io::Result<Socket> {
    let kind = if transport == Transport::Udp { Type::DGRAM } else { Type::STREAM };
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    // The gateway's addresses come and go with its device.
    if address.is_ipv4() { socket.set_freebind_v4(true) } else { socket.set_freebind_v6(true) }?;
    socket.set_reuse_address(transport == Transport::Tcp)?;
    socket.bind(&address.into())?;
    (transport == Transport::Tcp).then(|| socket.listen(BACKLOG)).transpose()?;
    Ok(socket)
}

fn explain(table: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let mend = match error.kind() {
        io::ErrorKind::AddrInUse => "another service has that port, so choose another address for `listen`",
        io::ErrorKind::PermissionDenied => "give the daemon CAP_NET_BIND_SERVICE, or `listen` a port from 1024 up",
        _ => "give `listen` an address of this host",
    };
    anyhow!("{table}: cannot listen at {address}: {error}; {mend}")
}
