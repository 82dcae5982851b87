//! Finds out whose socket a flow ends at, from the kernel's lists in `/proc/net`.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use waybill_wire::flow::{Flow, TCP, UDP};

const TIME_WAIT: &str = "06";

/// The address is in words of 32 bits, each in the machine's byte order.
fn parse_address(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let bytes = hex::decode(address).ok()?;
    let bytes: Vec<_> = bytes.as_chunks().0.iter().flat_map(|word| u32::from_be_bytes(*word).to_ne_bytes()).collect();
    let address =
        <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from).or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some(SocketAddr::new(address.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

/// If this socket takes the flow: how closely it fits, and its user.
fn fit(line: &str, flow: &Flow) -> Option<(u8, u32)> {
    let [_, local, remote, state, _, _, _, user, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let (local, remote) = (parse_address(local)?, parse_address(remote)?);
    let (is_bound, is_connected) = (!local.ip().is_unspecified(), remote.port() != 0);
    let takes = local.port() == flow.ports[1]
        && (!is_bound || local.ip() == flow.destination)
        && (!is_connected || remote == SocketAddr::new(flow.source, flow.ports[0]));
    (takes && state != TIME_WAIT).then_some((2 * u8::from(is_connected) + u8::from(is_bound), user.parse().ok()?))
}

/// The user of the socket that the kernel gives this flow's packets to. It blocks.
pub fn owner(flow: &Flow) -> Option<u32> {
    // A socket that is bound to any address does not get the flows that the host forwards.
    UdpSocket::bind((flow.destination, 0)).ok()?;
    let lists = match flow.protocol {
        TCP => ["tcp", "tcp6"],
        UDP => ["udp", "udp6"],
        _ => return None,
    };
    let files = lists.into_iter().skip(flow.source.is_ipv6().into());
    let files = files.filter_map(|name| File::open(format!("/proc/self/net/{name}")).ok());
    let fits =
        files.flat_map(|file| BufReader::new(file).lines().map_while(Result::ok)).filter_map(|it| fit(&it, flow));
    // Of two that fit alike the kernel prefers the IPv4 one, which is read first.
    fits.reduce(|best, next| if next.0 > best.0 { next } else { best }).map(|(_, user)| user)
}
