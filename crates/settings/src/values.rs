//! The small notations inside configuration files.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use waybill_crypto::realm::is_on_curve;
use waybill_crypto::signature::PublicKey;
use waybill_wire::flow::{ICMP, ICMPV6, TCP, UDP};
use waybill_wire::ip;
use waybill_wire::path::{RealmId, Vnode, VnodePrefix};
use waybill_wire::time::UnixTime;

use super::source::Fault;
use super::units;

pub const LOCAL_PORT: &str = "local";
const MAX_NAME_LEN: usize = 64;

pub fn realm_id(text: &str) -> Result<RealmId, Fault> {
    const MEND: &str = "use the 64 hex digits that `waybill keygen` or `waybill check` prints at that realm";
    let text = text.trim();
    let mut realm = RealmId([0; 32]);
    if let Some(wrong) = text.chars().find(|letter| !letter.is_ascii_hexdigit()) {
        return Err(Fault::new(format!("{wrong:?} is not a hex digit, so this is not a realm ID"), MEND));
    }
    hex::decode_to_slice(text, &mut realm.0)
        .map_err(|_| Fault::new(format!("this realm ID has {} digits", text.len()), MEND))?;
    if is_on_curve(realm) {
        Ok(realm)
    } else {
        Err(Fault::new("this realm ID is not a point on the P-256 curve", MEND))
    }
}

pub fn vnode_prefix(text: &str) -> Result<VnodePrefix, Fault> {
    let parse = || {
        let (vnode, len) = text.split_once('/')?;
        let vnode = match vnode.trim().to_ascii_lowercase().strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => vnode.trim().parse(),
        };
        Some((Vnode(vnode.ok()?), len.trim().parse().ok().filter(|&len| len <= VnodePrefix::MAX_LEN)?))
    };
    let mend = r#"write a 32-bit number and a length up to 32, as in "0/0", "7/32" or "0x80000000/8""#;
    let (vnode, len) = parse().ok_or_else(|| Fault::new(format!("{text:?} is not a vnode prefix"), mend))?;
    let prefix = VnodePrefix::of(vnode, len);
    if prefix.first() != vnode {
        let mend =
            format!("write \"{prefix}\" for the prefix, or \"{}\" for the one vnode", VnodePrefix::of(vnode, 32));
        return Err(Fault::new(format!("{text:?} has bits set past its length"), mend));
    }
    Ok(prefix)
}

/// An address with a prefix length, which is the whole address if none is given.
pub fn ip_address(text: &str) -> Result<IpNet, Fault> {
    let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| {
        Fault::new(format!("{text:?} is not an IP address or prefix"), r#"write it as in "10.1.0.0/16" or "fd00::1""#)
    })
}

pub fn ip_prefix(text: &str) -> Result<IpNet, Fault> {
    let prefix = ip_address(text)?;
    if prefix != prefix.trunc() {
        let mend =
            format!("write \"{}\" for the network, or \"{}\" for the one address", prefix.trunc(), prefix.addr());
        return Err(Fault::new(format!("{text:?} has bits set past its length"), mend));
    }
    Ok(prefix)
}

pub fn socket_address(text: &str) -> Result<SocketAddr, Fault> {
    let mend = r#"write it as in "192.0.2.1:7000", or "[::]:7000" for every address"#;
    let address = text.trim().parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    address.ok_or_else(|| Fault::new(format!("{text:?} is not an address with a port"), mend))
}

/// An address with a port. The zone of an IPv6 address may be an interface's name, as in `[fe80::1%eth0]:7000`.
pub fn scoped_address(text: &str) -> Result<String, Fault> {
    let parts = text.split_once('%').and_then(|(address, rest)| Some((address, rest.rsplit_once(']')?)));
    let by_name = parts.filter(|(_, (zone, _))| interface_name(zone).is_ok());
    let is_valid = by_name.is_some_and(|(address, (_, port))| socket_address(&format!("{address}]{port}")).is_ok());
    if is_valid { Ok(text.trim().into()) } else { socket_address(text).map(|_| text.trim().into()) }
}

/// An address or a name, with a port.
pub fn host_and_port(text: &str) -> Result<String, Fault> {
    let is_name = |(host, port): (&str, &str)| {
        let is_host = !host.is_empty() && host.chars().all(|it| it.is_ascii_alphanumeric() || "-._".contains(it));
        is_host && port.parse::<std::num::NonZeroU16>().is_ok()
    };
    let is_valid = socket_address(text).is_ok() || text.trim().split_once(':').is_some_and(is_name);
    let mend = r#"write it as in "192.0.2.1:7000", "[2001:db8::1]:7000" or "router.example:7000""#;
    is_valid.then(|| text.trim().into()).ok_or_else(|| Fault::new(format!("{text:?} is not a host with a port"), mend))
}

/// The kernel's own rule, and no `%`, which it would take for a pattern.
pub fn interface_name(name: &str) -> Result<String, Fault> {
    let has_forbidden =
        name.contains(|letter: char| "/:%".contains(letter) || letter.is_whitespace() || letter.is_control());
    if has_forbidden || !(1..libc::IFNAMSIZ).contains(&name.len()) || name == "." || name == ".." {
        return Err(Fault::new(
            format!("{name:?} cannot name an interface"),
            "use 1 to 15 characters, without spaces, /, : or %",
        ));
    }
    Ok(name.into())
}

/// A port's name is also a file's name, and stands before the `=` in `replay --in`.
pub fn port_name(name: &str) -> Result<String, Fault> {
    if name == LOCAL_PORT {
        return Err(Fault::new("\"local\" stands for this realm's own gateway", "give the port another name"));
    }
    if !(1..=MAX_NAME_LEN).contains(&name.len())
        || name.contains(|letter: char| "/=".contains(letter) || letter.is_control())
    {
        return Err(Fault::new(
            format!("{name:?} cannot name a port"),
            format!("use 1 to {MAX_NAME_LEN} bytes of text, without / or ="),
        ));
    }
    Ok(name.into())
}

pub fn public_key(text: &str) -> Result<PublicKey, Fault> {
    let mut bytes = [0; 32];
    let key = hex::decode_to_slice(text.trim(), &mut bytes).ok().and_then(|()| PublicKey::from_bytes(&bytes));
    key.ok_or_else(|| {
        Fault::new("this is not an Ed25519 public key", "use the 64 hex digits that `waybill rule keygen` prints")
    })
}

/// A date, with or without a time of day.
pub fn instant(text: &str) -> Result<UnixTime, Fault> {
    let parse = |text: &str| humantime::parse_rfc3339_weak(text).ok()?.duration_since(std::time::UNIX_EPOCH).ok();
    let since =
        parse(text).or_else(|| parse(&format!("{text} 00:00:00"))).map(|it| UnixTime::from_seconds(it.as_secs()));
    since.ok_or_else(|| Fault::new(format!("{text:?} is not a time"), "write it in UTC, as in \"2027-01-31 18:00:00\""))
}

/// Seconds, or a time with its unit.
pub fn lease(text: &str) -> Result<Duration, Fault> {
    const RANGE: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3653 * 86_400);
    let lease = text.trim().parse().map(Duration::from_secs).ok().or_else(|| units::duration(text));
    let fault =
        || Fault::new(format!("{text:?} is not a lease"), "write a time from 1s to 10years, as in 90s, 15m or 30d");
    lease.filter(|lease| RANGE.contains(lease)).ok_or_else(fault)
}

/// One host's address, with a port if that is not the usual one.
pub fn service_address(text: &str, usual_port: u16) -> Result<SocketAddr, Fault> {
    let address = text.trim().parse().ok().or_else(|| Some(SocketAddr::new(text.trim().parse().ok()?, usual_port)));
    let mend = format!(r#"write it as in "10.0.0.5", "fd00::5" or "[fd00::5]:{usual_port}""#);
    let is_usable = |it: &SocketAddr| it.port() != 0 && !it.ip().is_unspecified() && !it.ip().is_multicast();
    address.filter(is_usable).ok_or_else(|| Fault::new(format!("{text:?} is not one host's address"), mend))
}

/// From 0 for Monday. Three letters of its name will do.
pub fn weekday(text: &str) -> Option<u8> {
    const DAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    let lower = text.to_ascii_lowercase();
    DAYS.iter().position(|day| lower.len() >= 3 && day.starts_with(&lower)).map(|place| place as u8)
}

/// The number of an IP protocol that is known by name.
pub fn protocol(name: &str) -> Option<u8> {
    const KNOWN: [(&str, u8); 5] = [("icmp", ICMP), ("tcp", TCP), ("udp", UDP), ("icmpv6", ICMPV6), ("sctp", 132)];
    KNOWN.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, number)| *number)
}

/// Whether files and interfaces can be named after it, and no command would take it for an option.
pub fn is_plain_name(name: &str, max_len: usize) -> bool {
    let is_plain = name.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter));
    is_plain && (1..=max_len).contains(&name.len()) && !name.starts_with('-')
}

pub fn host_address(text: &str) -> Result<IpAddr, Fault> {
    let address = text.trim().parse().ok().filter(|address| ip::is_routable(*address));
    address.ok_or_else(|| {
        Fault::new(format!("{text:?} is not a router's address"), r#"write it as in "10.0.9.1" or "fd00::9""#)
    })
}

/// A protocol, and perhaps a port or a range of them. `icmp` stands for both versions.
pub fn services(text: &str) -> Result<Vec<(u8, RangeInclusive<u16>)>, Fault> {
    let parse = || {
        let text = text.trim().to_ascii_lowercase();
        let (name, ports) = text.split_once('/').unwrap_or((&text, "0-65535"));
        let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
        let ports = Some(first.parse().ok()?..=last.parse().ok()?).filter(|ports| !ports.is_empty())?;
        let protocols = match name {
            "tcp" => vec![TCP],
            "udp" => vec![UDP],
            _ if text.contains('/') => return None,
            "icmp" => vec![ICMP, ICMPV6],
            name => vec![protocol(name).or_else(|| name.strip_prefix("protocol ")?.trim().parse().ok())?],
        };
        Some(protocols.into_iter().map(|protocol| (protocol, ports.clone())).collect())
    };
    parse().ok_or_else(|| {
        Fault::new(
            format!("{text:?} is not a service"),
            r#"write it as in "tcp/80", "udp/5000-5010", "icmp" or "protocol 47""#,
        )
    })
}
