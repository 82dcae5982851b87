//! AF_XDP ports: one socket for each receive queue, and a program that sends our frames to them.

mod port;
mod program;
mod ring;
mod socket;
mod suitability;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::anyhow;
use tracing::info;

use self::port::XdpPort;
use self::program::{Program, ProgramLink};
use self::socket::{Slots, XdpSocket};
use self::suitability::{HostUse, has_members, zero_copy_mtu};
pub use self::suitability::{MAX_MTU, Unavailable};
use super::netlink::{Link, Netlink};
use super::{Port, PortEnds};
use crate::backend::{Attachment, Backend, OpenRequest, Opened, Recheck, XdpMode, privileges_mend};
use crate::ethtool::{self, Card};
use crate::{busy_retry, packet_socket};

/// The receive slots of the first queue, where a card puts ICING. The other queues share as many again.
const RECEIVE_SLOTS: u32 = 2048;
const MIN_RECEIVE_SLOTS: u32 = 256;
const TRANSMIT_SLOTS: u32 = 512;

pub const AUTO: Backend =
    Backend { name: "auto", attachment: Attachment::Interface, xdp: Some(XdpMode::Auto), open: open_or_fall_back };
pub const BACKEND: Backend =
    Backend { name: "xdp", xdp: Some(XdpMode::Any), open: |port| open_or_fail(port, XdpMode::Any), ..AUTO };
pub const ZERO_COPY: Backend = Backend {
    name: "xdp-zero-copy",
    xdp: Some(XdpMode::ZeroCopy),
    open: |port| open_or_fail(port, XdpMode::ZeroCopy),
    ..AUTO
};
pub const COPY: Backend =
    Backend { name: "xdp-copy", xdp: Some(XdpMode::Copy), open: |port| open_or_fail(port, XdpMode::Copy), ..AUTO };
pub const GENERIC: Backend = Backend {
    name: "xdp-generic",
    xdp: Some(XdpMode::Generic),
    open: |port| open_or_fail(port, XdpMode::Generic),
    ..AUTO
};

/// How a port would use an interface, as that is now.
pub struct Plan {
    card: Card,
    host_use: HostUse,
    tries_zero_copy: bool,
    /// The MTU that its frames must be sized for.
    pub frame_mtu: usize,
}

impl Plan {
    pub fn new(mode: XdpMode, link: &Link, netlink: &mut Netlink) -> Result<Self, Unavailable> {
        if let Some(kind) = link.kind.as_ref().filter(|_| mode == XdpMode::Auto) {
            return Err(Unavailable::NotACard(kind.clone()));
        }
        let card = Card::of(&link.name).map_err(Unavailable::during("asking its driver"))?;
        let host_use = HostUse::of(link, netlink).map_err(Unavailable::during("reading the interfaces"))?;
        let is_own_card = link.kind.is_none() && host_use.description.is_none();
        let fits_zero_copy = zero_copy_mtu(link.mtu) <= MAX_MTU;
        match (mode, &host_use.description) {
            _ if has_members(link, &card) => return Err(Unavailable::HasMembers),
            (XdpMode::Auto, Some(description)) => return Err(Unavailable::Shared(description.clone())),
            (XdpMode::ZeroCopy, _) if link.kind.is_some() => {
                return Err(Unavailable::NoZeroCopy(io::ErrorKind::Unsupported.into()));
            }
            (XdpMode::Copy, _) if link.kind.is_some() && !link.is_virtual_wire => {
                return Err(Unavailable::NoNativeMode);
            }
            _ if link.kind.is_some() && host_use.vlan.is_some() => return Err(Unavailable::HiddenTags(host_use.vlan)),
            _ if link.mtu > MAX_MTU || (mode == XdpMode::ZeroCopy && !fits_zero_copy) => {
                return Err(Unavailable::MtuTooLarge);
            }
            _ => {}
        }
        let tries_zero_copy = match mode {
            XdpMode::Auto | XdpMode::Any => is_own_card && fits_zero_copy,
            _ => mode == XdpMode::ZeroCopy,
        };
        let frame_mtu = if tries_zero_copy { zero_copy_mtu(link.mtu) } else { link.mtu };
        Ok(Self { card, host_use, tries_zero_copy, frame_mtu })
    }

    /// How many frames the port may hold at once.
    pub fn frames(&self, workers: usize) -> usize {
        let receiving: u32 = (0..self.card.queues).map(|queue| self.slots(queue).fill).sum();
        (receiving + self.card.queues.min(workers as u32) * TRANSMIT_SLOTS) as usize
    }

    fn slots(&self, queue: u32) -> Slots {
        let shared = (RECEIVE_SLOTS / self.card.queues.next_power_of_two()).max(MIN_RECEIVE_SLOTS);
        let receive = if queue == 0 { RECEIVE_SLOTS } else { shared };
        // The card's own ring is filled from the same frames. It must not run out of them while our ring is full.
        let for_card =
            if self.tries_zero_copy { self.card.ring_len.max(MIN_RECEIVE_SLOTS) + MIN_RECEIVE_SLOTS } else { 0 };
        Slots { fill: receive + for_card, receive, transmit: TRANSMIT_SLOTS }
    }

    /// Watches what the port relies on, since no netlink notice tells of some of it.
    fn into_recheck(self, mode: XdpMode, ring_mtu: usize, is_zero_copy: bool) -> Recheck {
        Box::new(move |link, netlink| match Self::new(mode, link, netlink) {
            Err(Unavailable::Failed(..)) => None,
            // The daemon keeps a port to the MTU of its frames, until a reload.
            Err(Unavailable::MtuTooLarge) if !is_zero_copy => None,
            Err(unavailable) => Some(unavailable.to_string()),
            Ok(now) if now.card.queues != self.card.queues => Some("its number of queues has changed".into()),
            Ok(now) if now.card.strips_tags && !self.card.strips_tags => Some("it strips VLAN tags again".into()),
            Ok(now) if is_zero_copy && now.frame_mtu > ring_mtu => Some("its MTU has grown".into()),
            Ok(now) if is_zero_copy && !now.tries_zero_copy => Some("zero-copy no longer suits it".into()),
            Ok(_) => None,
        })
    }
}

fn open_or_fail(port: &mut OpenRequest<'_>, mode: XdpMode) -> anyhow::Result<Opened> {
    let link = port.existing_link()?;
    open(port, &link, mode).map_err(|unavailable| explain(&port.label(), &unavailable))
}

/// The error of a port that has been told to use AF_XDP.
pub fn explain(label: &str, unavailable: &Unavailable) -> anyhow::Error {
    let hint = match unavailable {
        Unavailable::NoPrivilege | Unavailable::MemlockLimit => privileges_mend(),
        Unavailable::NoNativeMode | Unavailable::NoZeroCopy(_) => "use backend = \"auto\" or \"xdp\"".into(),
        _ => "use backend = \"auto\" or \"packet\"".into(),
    };
    anyhow!("{label}: AF_XDP is not available: {unavailable}; {hint}")
}

fn open_or_fall_back(port: &mut OpenRequest<'_>) -> anyhow::Result<Opened> {
    let link = port.existing_link()?;
    open(port, &link, XdpMode::Auto)
        .or_else(|unavailable| packet_socket::open_port(port, link, &format!("and not AF_XDP, since {unavailable}")))
}

fn open(port: &mut OpenRequest<'_>, link: &Link, mode: XdpMode) -> Result<Opened, Unavailable> {
    let mut plan = Plan::new(mode, link, port.netlink)?;
    let program = Program::load(plan.card.queues, port.patterns).map_err(Unavailable::during("loading its program"))?;
    // The kernel may still be detaching the program of a daemon that has just ended.
    let other_program = || port.netlink.link(&link.name).ok()??.xdp_program;
    if let Some(id) = busy_retry::retry_while(other_program, Option::is_some) {
        return Err(Unavailable::OtherProgram(id));
    }
    let frames = (port.reserve)(plan.frame_mtu, plan.frames(port.workers))
        .map_err(Unavailable::during("mapping memory for packets"))?;
    // Until a queue has a socket, the program passes its frames to the kernel.
    let attachment = Arc::new(attach(program, link, &plan.card, mode)?);
    if link.kind.is_none() && plan.card.strips_tags {
        match ethtool::keep_tags(&link.name) {
            Ok(()) => plan.card.strips_tags = false,
            Err(_) if mode != XdpMode::Auto && plan.host_use.vlan.is_none() => {}
            Err(_) => return Err(Unavailable::HiddenTags(plan.host_use.vlan)),
        }
    }
    let bind_mode = match mode {
        XdpMode::ZeroCopy => libc::XDP_ZEROCOPY,
        // With neither flag, the kernel tries zero-copy and then copying.
        _ if plan.tries_zero_copy && attachment.is_native => 0,
        _ => libc::XDP_COPY,
    };
    let mut sockets: Vec<Vec<XdpSocket>> = std::iter::repeat_with(Vec::new).take(port.workers).collect();
    for queue in 0..plan.card.queues {
        let socket = XdpSocket::bind(link.index, queue, &frames.arena, plan.slots(queue), bind_mode)?;
        attachment.register_socket(queue, socket.as_fd()).map_err(Unavailable::during("registering a socket"))?;
        // Each port's first queue goes to another worker, so that one does not receive all ICING.
        sockets[(port.id.index() - 1 + queue as usize) % port.workers].push(socket);
    }
    let is_zero_copy = sockets.iter().flatten().any(XdpSocket::is_zero_copy);
    let ends = into_ends(sockets, &attachment, link)?;
    log_mode(port, &plan, mode, [attachment.is_native, is_zero_copy]);
    let ring_mtu = frames.arena.mtu();
    let recheck = link.kind.is_none().then(|| plan.into_recheck(mode, ring_mtu, is_zero_copy));
    Ok(Opened {
        ring_mtu: Some(ring_mtu),
        frames: Some(frames),
        recheck,
        ..Opened::new(ends, BACKEND.name, link.clone())
    })
}

fn attach(program: Program, link: &Link, card: &Card, mode: XdpMode) -> Result<ProgramLink, Unavailable> {
    let generic = |program: Program| {
        program.attach(link.index, false).map_err(|(_, error)| Unavailable::during("attaching its program")(error))
    };
    if mode == XdpMode::Generic {
        return generic(program);
    }
    program.attach(link.index, true).or_else(|(program, error)| match Unavailable::of_refusal(error, link, card) {
        Unavailable::NoNativeMode if mode == XdpMode::Any => generic(program),
        unavailable => Err(unavailable),
    })
}

/// A queue takes only one socket, so with more workers than queues the rest send by AF_PACKET.
fn into_ends(
    sockets: Vec<Vec<XdpSocket>>,
    attachment: &Arc<ProgramLink>,
    link: &Link,
) -> Result<PortEnds, Unavailable> {
    let end = |sockets: Vec<XdpSocket>| match sockets.is_empty() {
        true => packet_socket::sending_end(link.index).map_err(Unavailable::during("opening a socket to send by")),
        false => Ok(Box::new(XdpPort::new(attachment, sockets)) as Box<dyn Port + Send>),
    };
    sockets.into_iter().map(end).collect()
}

fn log_mode(port: &OpenRequest<'_>, plan: &Plan, mode: XdpMode, [is_native, is_zero_copy]: [bool; 2]) {
    let (label, queues) = (port.label(), plan.card.queues);
    info!(
        port = port.name,
        "{label}: AF_XDP ({} XDP, {}, {queues} queue{}), {}",
        if is_native { "native" } else { "generic" },
        if is_zero_copy { "zero-copy" } else { "copy mode" },
        if queues == 1 { "" } else { "s" },
        if mode == XdpMode::Auto { "the default on a card that the host does not use" } else { "as configured" },
    );
}
