//! The addresses of UDP ports: as users write them, and as a link frame carries them through the pipeline.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs};

use crate::frames::Packet;

/// An address or a name, with a port. An IPv6 address may have a zone, by an interface's name or index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostPort {
    /// Without brackets.
    host: String,
    pub port: u16,
}

impl HostPort {
    /// Takes `host:port` that the configuration has checked.
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.trim_matches(['[', ']']);
        let host = host.parse::<IpAddr>().map_or_else(|_| host.into(), |address| address.to_string());
        Some(Self { host, port: port.parse().ok()? })
    }

    /// Its address without any zone, unless it is a name.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.split('%').next()?.parse().ok()
    }

    /// Its one address, if that needs no lookup.
    pub fn literal(&self) -> Option<SocketAddr> {
        self.to_string().parse().ok().map(canonical)
    }

    /// It waits for the DNS, unless the host is an address.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((self.host.as_str(), self.port).to_socket_addrs()?.map(canonical).collect())
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(formatter, "[{host}]:{port}") } else { write!(formatter, "{host}:{port}") }
    }
}

/// A dual-stack socket gives IPv4 addresses in IPv6's form, and takes them in either.
pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    let ip = address.ip().to_canonical();
    if ip.is_ipv4() { (ip, address.port()).into() } else { address }
}

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerAddress {
    pub address: SocketAddr,
    /// The local address that the peer sends to, which replies must use as their source. `None` lets the kernel choose.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for PeerAddress {
    fn from(address: SocketAddr) -> Self {
        Self { address, local: None }
    }
}

impl PeerAddress {
    const LEN: usize = 16 + 16 + 4 + 2;

    /// Stores it in the headroom of a link frame, since that may come from, or go to, another address than the peer's.
    /// `None` if there is no room.
    pub fn attach(&self, frame: &mut Packet) -> Option<()> {
        let octets = |ip| match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        };
        let zone = if let SocketAddr::V6(address) = self.address { address.scope_id() } else { 0 };
        in_headroom(frame, |bytes| {
            bytes[..16].copy_from_slice(&octets(self.address.ip()));
            bytes[16..32].copy_from_slice(&self.local.map_or([0; 16], octets));
            bytes[32..36].copy_from_slice(&zone.to_ne_bytes());
            bytes[36..].copy_from_slice(&self.address.port().to_ne_bytes());
            Some(())
        })
    }

    /// The reverse of [`Self::attach`].
    pub fn attached_to(frame: &mut Packet) -> Option<Self> {
        in_headroom(frame, |bytes| {
            let ip = |at: usize| bytes[at..].first_chunk::<16>().copied().map(Ipv6Addr::from);
            let (zone, port) = (*bytes[32..].first_chunk()?, *bytes.last_chunk()?);
            let address = SocketAddrV6::new(ip(0)?, u16::from_ne_bytes(port), 0, u32::from_ne_bytes(zone));
            let local = ip(16).filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_canonical());
            Some(Self { address: canonical(address.into()), local })
        })
    }
}

fn in_headroom<T>(frame: &mut Packet, access: impl FnOnce(&mut [u8]) -> Option<T>) -> Option<T> {
    (frame.headroom() >= PeerAddress::LEN).then_some(())?;
    let outcome = access(frame.prepend(PeerAddress::LEN));
    frame.advance(PeerAddress::LEN);
    outcome
}
