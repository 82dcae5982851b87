//! Runs a command's sync session with one endpoint, on a UDP socket of its own.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use waybill_linux::clock;
use waybill_linux::udp::{HostPort, PeerAddress};
use waybill_network::sync::Client;
use waybill_network::sync::message::{Destination, Transmit};

/// How long an endpoint may go without answering.
pub const PATIENCE: Duration = Duration::from_secs(3);

/// Gives each datagram to `handle`, until that has an outcome. `None` if nothing answers, or nothing more comes for `stall`.
pub fn call<S, T>(
    (session, client): (&mut S, fn(&mut S) -> &mut Client),
    stall: Duration,
    mut handle: impl FnMut(&mut S, PeerAddress, &[u8]) -> Option<T>,
) -> io::Result<Option<T>> {
    let socket =
        UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).or_else(|_| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))?;
    socket.set_read_timeout(Some(Duration::from_millis(20)))?;
    let addresses = HostPort::parse(&client(session).endpoint).and_then(|host| host.resolve().ok()).unwrap_or_default();
    let send = |Transmit { to, bytes }| {
        let to: Vec<SocketAddr> =
            if let Destination::Address(ends) = to { vec![ends.address] } else { addresses.clone() };
        // An address of a family that this host lacks is like one that does not answer.
        to.iter().for_each(|address| _ = socket.send_to(&bytes, address));
    };
    let (mut buffer, mut fetched, mut deadline, mut outcome) = ([0; 2048], None, Instant::now() + PATIENCE, None);
    while outcome.is_none() && Instant::now() < deadline {
        client(session).poll(clock::moment()).into_iter().for_each(send);
        outcome =
            socket.recv_from(&mut buffer).ok().and_then(|(len, from)| handle(session, from.into(), &buffer[..len]));
        if client(session).fetched() > fetched {
            (fetched, deadline) = (client(session).fetched(), Instant::now() + stall);
        }
    }
    client(session).close().into_iter().for_each(send);
    Ok(outcome)
}
