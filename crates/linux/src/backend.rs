//! What a kind of port must provide. Each kind is a [`Backend`] beside its `Port`, and has a line in [`BACKENDS`](crate::BACKENDS).

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fmt, io};

use anyhow::{Result, bail};
use waybill_wire::path::RealmId;
use waybill_wire::pattern::Pattern;
use waybill_wire::port::PortId;

use crate::PortEnds;
use crate::frames::Arena;
use crate::netlink::{Link, Netlink};
use crate::udp::{HostPort, Sockets};

pub const MTU_RANGE: RangeInclusive<usize> = 64..=65535;
pub const DEFAULT_MTU: usize = 1500;

#[derive(Clone, Copy, Debug)]
pub struct Backend {
    /// As `backend` in a `[[port]]` gives it.
    pub name: &'static str,
    pub attachment: Attachment,
    /// Set if it may use AF_XDP, and so lend frames to the kernel. Memory is set aside for those at the start.
    pub xdp: Option<XdpMode>,
    /// Gives one end for each worker, and logs how the port was opened.
    pub open: fn(&mut OpenRequest<'_>) -> Result<Opened>,
}

impl PartialEq for Backend {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    /// The driver's own XDP on a card that the host does not use, and otherwise AF_PACKET.
    Auto,
    /// The fastest mode that the interface has, but zero-copy only on a card that the host does not use.
    Any,
    /// The card writes into our frames. The host's packets take those too, and are then copied out.
    ZeroCopy,
    Copy,
    /// The kernel runs the program, and the driver is not touched.
    Generic,
}

/// How a kind of port attaches to the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attachment {
    /// It shares an existing `interface` with the kernel's stack.
    Interface,
    /// It creates the device that `interface` names, and exchanges frames with the kernel through it.
    OwnDevice,
    /// It has `listen` or `peer`, and no interface.
    Address,
}

/// The addresses of a UDP port. At least one is set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overlay {
    /// It is never a name.
    pub listen: Option<HostPort>,
    pub peer: Option<HostPort>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Medium {
    Interface(String),
    Overlay(Overlay),
}

impl fmt::Display for Medium {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface(name) => formatter.write_str(name),
            Self::Overlay(Overlay { listen: Some(address), .. }) => write!(formatter, "UDP {address}"),
            Self::Overlay(Overlay { peer: Some(peer), .. }) => write!(formatter, "UDP to {peer}"),
            Self::Overlay(_) => formatter.write_str("UDP"),
        }
    }
}

/// A port that is being opened.
pub struct OpenRequest<'a> {
    pub id: PortId,
    pub name: &'a str,
    pub neighbor: &'a [RealmId],
    pub medium: &'a Medium,
    /// The MTU that the configuration gives it.
    pub mtu: Option<usize>,
    /// The IP packets that it takes from the kernel, besides ICING.
    pub patterns: &'a [Pattern],
    pub workers: usize,
    /// The longest packet that the workers' frames hold.
    pub frame_mtu: usize,
    pub netlink: &'a mut Netlink,
    pub sockets: &'a mut Sockets,
    /// Reserves frames for the kernel to hold. Its arguments are an MTU and a number of frames.
    pub reserve: &'a mut dyn FnMut(usize, usize) -> io::Result<ReservedFrames>,
}

impl<'a> OpenRequest<'a> {
    /// The start of each line of the log, and of each error.
    pub fn label(&self) -> String {
        format!("port {:?} on {}", self.name, self.medium)
    }

    /// It is empty for a kind with [`Attachment::Address`].
    pub fn interface(&self) -> &'a str {
        if let Medium::Interface(name) = self.medium { name } else { "" }
    }

    pub fn existing_link(&mut self) -> Result<Link> {
        existing_link(self.name, self.interface(), self.netlink)
    }
}

/// Frames that an AF_XDP port may keep, until this is dropped.
pub struct ReservedFrames {
    pub arena: Arc<Arena>,
    pub frames: usize,
    /// The total reserved in the arena, including these frames.
    pub reserved: Arc<AtomicUsize>,
}

impl Drop for ReservedFrames {
    fn drop(&mut self) {
        self.reserved.fetch_sub(self.frames, Ordering::Relaxed);
    }
}

/// The error of a port whose interface or address is not there. It may come later, so the router goes on without it.
#[derive(Debug)]
pub struct Absent(pub String);

impl fmt::Display for Absent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}; the port is down until then", self.0)
    }
}

impl std::error::Error for Absent {}

pub struct Opened {
    pub ends: PortEnds,
    pub backend: &'static str,
    pub link: Link,
    /// The largest MTU that its rings serve, if it has any.
    pub ring_mtu: Option<usize>,
    pub frames: Option<ReservedFrames>,
    pub recheck: Option<Recheck>,
}

/// Is given the interface as it now is. Says why the port must be opened again, if it must.
pub type Recheck = Box<dyn Fn(&Link, &mut Netlink) -> Option<String>>;

impl Opened {
    pub const fn new(ends: PortEnds, backend: &'static str, link: Link) -> Self {
        Self { ends, backend, link, ring_mtu: None, frames: None, recheck: None }
    }
}

pub fn existing_link(name: &str, interface: &str, netlink: &mut Netlink) -> Result<Link> {
    match netlink.link(interface)? {
        Some(link) if link.is_ethernet => Ok(link),
        Some(_) => bail!("port {name:?}: {interface} is not an Ethernet interface; name one that is"),
        None => bail!(Absent(format!(
            "port {name:?}: there is no interface {interface}; make it, or name one that `ip link` lists"
        ))),
    }
}

/// Tells the user how to give the daemon its privileges.
pub fn privileges_mend() -> String {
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
