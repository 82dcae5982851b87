//! Opens a port on the best back end that it can have, and says which and why.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Error, Result, anyhow, bail};
use tracing::info;

use crate::config::router::{Backend, DEFAULT_MTU, MTU_RANGE, PortConfig, RouterConfig};
use crate::io::frames::Arena;
use crate::io::guard::Guard;
use crate::io::netlink::{Link, Netlink};
use crate::io::xdp::{self, Unavailable};
use crate::io::{PortEnds, linger, packet_socket, tap};
use crate::pipeline::router::Router;

/// The least that the kernel lets an Ethernet device have.
const MIN_ETHERNET_MTU: usize = 68;

pub struct Opened {
    pub ends: PortEnds,
    pub backend: &'static str,
    pub link: Link,
}

/// Packet memory for the workers' queues and every port's rings, with frames for the largest MTU.
pub fn arena(config: &RouterConfig, netlink: &mut Netlink) -> Result<Arc<Arena>> {
    let (mut mtu, mut frames) = (DEFAULT_MTU, Router::frames_needed(config));
    for port in &config.ports {
        let link = match port.backend {
            Backend::Tap => {
                netlink.link(&port.interface)?.unwrap_or(Link { mtu: port.mtu.unwrap_or(0), ..Link::default() })
            }
            _ => existing_link(port, netlink)?,
        };
        mtu = mtu.max(link.mtu.min(*MTU_RANGE.end()));
        if matches!(port.backend, Backend::Auto | Backend::Xdp) {
            frames += xdp::frames_needed(&link, config.pipeline.workers);
        }
    }
    Arena::new(mtu, frames).context("cannot map memory for packets")
}

fn existing_link(port: &PortConfig, netlink: &mut Netlink) -> Result<Link> {
    let PortConfig { name, interface, .. } = port;
    match netlink.link(interface)? {
        Some(link) if link.is_ethernet => Ok(link),
        Some(_) => bail!("port {name:?}: {interface} is not an Ethernet interface; name one that is"),
        None => bail!(
            "port {name:?}: there is no interface {interface}; `ip link` lists them, and backend = \"tap\" makes one"
        ),
    }
}

pub fn port(port: &PortConfig, router: &Router, netlink: &mut Netlink) -> Result<Opened> {
    let (workers, name) = (router.config.pipeline.workers, format!("port {:?} on {}", port.name, port.interface));
    if port.backend == Backend::Tap {
        let opened = open_tap(port, workers, netlink).map_err(|error| explain_device(&name, error))?;
        info!("{name}: TAP, as configured");
        return Ok(opened);
    }
    let has_program = |link: &Result<Link>| link.as_ref().is_ok_and(|link| link.xdp_program.is_some());
    let link =
        linger::outlast(|| existing_link(port, netlink), |link| port.backend != Backend::Packet && has_program(link))?;
    let why = match port.backend {
        Backend::Packet => "as configured".to_owned(),
        _ => match xdp::open(&link, router.config.patterns(port.id), &router.arena, workers) {
            Ok((ends, mode)) => {
                let why = if port.backend == Backend::Xdp { "as configured" } else { "the default where permitted" };
                info!("{name}: AF_XDP ({mode}), {why}");
                return Ok(Opened { ends, backend: Backend::Xdp.name(), link });
            }
            Err(unavailable) if port.backend == Backend::Auto => {
                format!("since AF_XDP is not available: {unavailable}")
            }
            Err(unavailable @ (Unavailable::NoPrivilege | Unavailable::MemlockLimit)) => {
                bail!("{name}: AF_XDP is not available: {unavailable}; {}", grant())
            }
            Err(unavailable) => {
                bail!("{name}: AF_XDP is not available: {unavailable}; use backend = \"auto\" or \"packet\"")
            }
        },
    };
    let ends = packet_socket::open(link.index, router.config.patterns(port.id), router.arena.mtu(), workers).map_err(
        |error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow!("{name}: opening it needs CAP_NET_RAW; {}", grant()),
            _ => anyhow!("{name}: cannot open it with AF_PACKET: {error}"),
        },
    )?;
    info!("{name}: AF_PACKET, {why}");
    Ok(Opened { ends, backend: Backend::Packet.name(), link })
}

/// For each port that shares its interface with the kernel's IP stack, if RBF is on.
pub fn guards(config: &RouterConfig) -> Result<Vec<Guard>> {
    let guard = |port: &PortConfig| {
        Guard::install(&port.interface, config.patterns(port.id)).map_err(|error| {
            let mend = match error.kind() {
                io::ErrorKind::PermissionDenied => format!("if no other daemon has this interface, {}", grant()),
                _ => "this needs Linux 5.12 with nftables (`sudo modprobe nf_tables`)".into(),
            };
            anyhow!("port {:?}: cannot keep RBF packets from the kernel: {error}; {mend}", port.name)
        })
    };
    config.ports.iter().filter(|port| config.rbf.is_some() && port.backend != Backend::Tap).map(guard).collect()
}

/// A device that was there already is its owner's to set up.
fn open_tap(port: &PortConfig, workers: usize, netlink: &mut Netlink) -> io::Result<Opened> {
    let existed = netlink.link(&port.interface)?.is_some();
    let ends = tap::open(&port.interface, workers)?;
    if !existed {
        let index = netlink.existing_link(&port.interface)?.index;
        netlink.set_mtu(index, port.mtu.unwrap_or(DEFAULT_MTU).max(MIN_ETHERNET_MTU))?;
        netlink.bring_up_quietly(index)?;
    }
    Ok(Opened { ends, backend: Backend::Tap.name(), link: netlink.existing_link(&port.interface)? })
}

/// Words for a failure to make or set up a TUN or TAP device.
pub fn explain_device(what: &str, error: io::Error) -> Error {
    match error.raw_os_error() {
        Some(libc::EBUSY | libc::EINVAL | libc::EEXIST) => {
            anyhow!(
                "{what}: that name belongs to another interface, or another program holds it ({error}); choose another"
            )
        }
        Some(libc::EPERM) => anyhow!("{what}: making it needs CAP_NET_ADMIN; {}", grant()),
        Some(libc::EACCES) => {
            anyhow!(
                "{what}: {0} is closed to this user; run as root, or open it with `sudo chmod 666 {0}`",
                tap::CLONE_DEVICE
            )
        }
        Some(libc::ENOENT | libc::ENODEV) => {
            anyhow!("{what}: there is no {}; run `sudo modprobe tun`", tap::CLONE_DEVICE)
        }
        _ => anyhow!("{what}: {error}"),
    }
}

fn grant() -> String {
    let is_in_user_namespace =
        std::fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| !map.contains(&u32::MAX.to_string()));
    if is_in_user_namespace {
        return "this is inside a user namespace, so start it with sudo, or use the packet back end".into();
    }
    let program = std::env::current_exe().unwrap_or_else(|_| "waybill".into());
    let quoted = program.to_string_lossy().replace('\'', r"'\''");
    format!(
        "run as root, or grant all it needs with `sudo setcap cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock+ep '{quoted}'`"
    )
}
