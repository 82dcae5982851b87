//! `[programs]`: the socket at which any program may ask about paths, and the addresses of handles.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use waybill_admin::socket::PROGRAMS_SOCKET;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source};

use super::schema::ProgramsTable;
use super::values;

pub const DEFAULT_INTERFACE: &str = "waybill0";
/// A new handle takes a random address, so a pool must be far larger than the handles are many.
const MIN_POOL_BITS: u8 = 14;

/// A name that starts with `@` is abstract. Any other is a file.
pub(super) fn socket_path(source: &Source, name: &str) -> PathBuf {
    if name.starts_with('@') { name.into() } else { source.resolve(name) }
}

pub(super) fn socket(source: &Source, table: &ProgramsTable) -> Option<PathBuf> {
    let name = table.socket.as_ref().map_or(PROGRAMS_SOCKET, |name| name.get_ref());
    table.enabled.unwrap_or(true).then(|| socket_path(source, name))
}

/// In 240.0.0.0/4, which no public network routes (RFC 1112 §4), and in the unique local range. Each gateway of a host
/// gets its own.
fn default_pools(interface: &str) -> [IpNet; 2] {
    let [high, low, ..] = *blake3::hash(interface.as_bytes()).as_bytes();
    let [first, second] = if interface == DEFAULT_INTERFACE { [240, 77] } else { [241 + high % 7, low] };
    let subnet = u16::from_be_bytes([first, second]);
    [
        Ipv4Net::new_assert(Ipv4Addr::new(first, second, 0, 0), 16).into(),
        Ipv6Net::new_assert(Ipv6Addr::new(0xfd77, 0xb111, 0xad1e, subnet, 0, 0, 0, 0), 96).into(),
    ]
}

/// `families` says whether the gateway has IPv4, and IPv6. `used_within` finds a prefix of the gateway's in a pool.
pub(super) fn handle_pools(
    source: &Source,
    table: &ProgramsTable,
    interface: &str,
    families: [bool; 2],
    used_within: impl Fn(IpNet) -> Option<IpNet>,
) -> Result<Vec<IpNet>, FileError> {
    let Some(list) = &table.handles else {
        let pools = default_pools(interface).into_iter().zip(families);
        return Ok(pools.filter(|(pool, has)| *has && used_within(*pool).is_none()).map(|(pool, _)| pool).collect());
    };
    let pools = source.check_all(list.get_ref(), |text| {
        let pool = values::ip_prefix(text)?;
        let longest = pool.max_prefix_len() - MIN_POOL_BITS;
        match used_within(pool) {
            Some(used) => Err(Fault::new(format!("the gateway serves or routes {used}"), "choose unused addresses")),
            None if pool.prefix_len() > longest => {
                Err(Fault::new("it is too small", format!("give a /{longest} or more")))
            }
            None => Ok(pool),
        }
    })?;
    if (1..pools.len()).any(|at| at > 1 || pools[0].addr().is_ipv4() == pools[at].addr().is_ipv4()) {
        return Err(source.error(list, Fault::new("`handles` takes one prefix of each IP version", "keep only one")));
    }
    Ok(pools)
}
