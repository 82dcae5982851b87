//! TUN and TAP devices, and the port that a TAP device makes.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::anyhow;
use libc::c_int;
use tracing::info;

use super::frames::{Packet, Pool};
use super::{Packets, Port, PortEnds, Sent, sys};
use crate::backend::{Attachment, Backend, DEFAULT_MTU, OpenRequest, Opened, privileges_mend};
use crate::busy_retry;
use crate::netlink::Netlink;

pub const CLONE_DEVICE: &str = "/dev/net/tun";
/// The largest that a TAP device allows.
const MAX_MTU: usize = 65521;

/// Opens the clone device, through which TUN and TAP devices are created.
pub(super) fn open_clone_device() -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(CLONE_DEVICE)
}

/// Creates the device, which lasts as long as the file, or attaches to a persistent device of that name.
pub(super) fn attach(file: &File, name: &str, flags: c_int) -> io::Result<()> {
    busy_retry::while_busy(|| request(file, libc::TUNSETIFF, name, flags | libc::IFF_NO_PI))
}

/// Opens a TAP device that takes frames of any length. One that already existed keeps its settings.
pub fn open_for_long_frames(name: &str) -> io::Result<File> {
    let (file, mut netlink) = (open_clone_device()?, Netlink::open()?);
    let existed = netlink.link(name)?.is_some();
    attach(&file, name, libc::IFF_TAP)?;
    if !existed {
        let index = netlink.existing_link(name)?.index;
        netlink.set_mtu(index, MAX_MTU)?;
        netlink.bring_up_quietly(index)?;
    }
    Ok(file)
}

fn request(file: &File, kind: libc::Ioctl, name: &str, flags: c_int) -> io::Result<()> {
    let mut request = sys::interface_request(name);
    request.ifr_ifru.ifru_flags = flags as libc::c_short;
    // SAFETY: `TUNSETIFF` and `TUNSETQUEUE` read and write one `ifreq`.
    sys::check(unsafe { libc::ioctl(file.as_raw_fd(), kind, &raw mut request) }).map(drop)
}

/// Like [`attach`], and gives a file to read for each queue. A persistent device has only one.
///
/// The kernel would move a flow to the queue that its replies are written to, and so reorder it. It does not do that for
/// a detached queue, so the writer's is one.
pub(super) fn attach_queues(writer: &File, name: &str, flags: c_int, queues: usize) -> io::Result<Vec<File>> {
    let (single, several) = (flags | libc::IFF_NO_PI, flags | libc::IFF_NO_PI | libc::IFF_MULTI_QUEUE);
    // Without `IFF_TUN_EXCL`, a second daemon would add its queues to the first one's device.
    let is_new =
        busy_retry::while_busy(|| match request(writer, libc::TUNSETIFF, name, several | libc::IFF_TUN_EXCL) {
            Err(busy) if busy.raw_os_error() == Some(libc::EBUSY) => {
                request(writer, libc::TUNSETIFF, name, single).map(|()| false).or(Err(busy))
            }
            outcome => outcome.map(|()| true),
        })?;
    if !is_new {
        return Ok(vec![writer.try_clone()?]);
    }
    let reader = |_| open_clone_device().and_then(|it| request(&it, libc::TUNSETIFF, name, several).map(|()| it));
    let readers = (0..queues).map(reader).collect::<io::Result<_>>()?;
    request(writer, libc::TUNSETQUEUE, name, libc::IFF_DETACH_QUEUE).map(|()| readers)
}

pub(super) fn set_offloads(file: &File, offloads: libc::c_uint) -> io::Result<()> {
    // SAFETY: this request takes its argument by value.
    sys::check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads)) }).map(drop)
}

/// Whether a read failed because the device has been deleted.
pub(super) fn is_gone(read: &io::Result<usize>) -> bool {
    read.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EBADFD))
}

/// Opens an end for each worker. All send, and the first receives, which keeps the frames in order.
pub fn open(name: &str, workers: usize) -> io::Result<PortEnds> {
    let file = open_clone_device()?;
    attach(&file, name, libc::IFF_TAP)?;
    let end = |worker| -> io::Result<Box<dyn Port + Send>> {
        Ok(Box::new(TapPort { file: file.try_clone()?, receives: worker == 0, is_gone: false }))
    };
    (0..workers).map(end).collect()
}

struct TapPort {
    file: File,
    receives: bool,
    is_gone: bool,
}

impl Port for TapPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        while self.receives && !packets.is_full() {
            let Some(mut packet) = pool.allocate(pool.max_len()) else { return };
            let outcome = self.file.read(&mut packet);
            self.is_gone = is_gone(&outcome);
            let Ok(len) = outcome else { return pool.release(packet) };
            packet.truncate(len);
            packets.push(packet);
        }
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let mut sent = Sent::default();
        for packet in queue.drain(..) {
            *if self.file.write(&packet).is_ok() { &mut sent.accepted } else { &mut sent.refused } += 1;
            pool.release(packet);
        }
        sent
    }

    fn is_gone(&self) -> bool {
        self.is_gone
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.receives.then(|| self.file.as_fd()).into_iter().collect()
    }
}

pub const BACKEND: Backend = Backend { name: "tap", attachment: Attachment::OwnDevice, xdp: None, open: open_port };

/// The kernel's minimum MTU for an Ethernet device.
const MIN_ETHERNET_MTU: usize = 68;

/// A device that already existed keeps its settings.
fn open_port(port: &mut OpenRequest<'_>) -> anyhow::Result<Opened> {
    let (label, interface, netlink) = (port.label(), port.interface(), &mut *port.netlink);
    let mut make = || {
        let existed = netlink.link(interface)?.is_some();
        let ends = open(interface, port.workers)?;
        if !existed {
            let index = netlink.existing_link(interface)?.index;
            netlink.set_mtu(index, port.mtu.unwrap_or(DEFAULT_MTU).max(MIN_ETHERNET_MTU))?;
            netlink.bring_up_quietly(index)?;
        }
        Ok(Opened::new(ends, BACKEND.name, netlink.existing_link(interface)?))
    };
    make()
        .map_err(|error| explain_device(&label, error))
        .inspect(|_| info!(port = port.name, "{label}: TAP, as configured"))
}

/// The error message, with a hint, for a failure to create or set up a TUN or TAP device.
pub fn explain_device(what: &str, error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EBUSY | libc::EINVAL | libc::EEXIST) => {
            anyhow!(
                "{what}: that name belongs to another interface, or another program holds it ({error}); choose another"
            )
        }
        Some(libc::EPERM) => anyhow!("{what}: making it needs CAP_NET_ADMIN; {}", privileges_mend()),
        Some(libc::EACCES) => {
            anyhow!(
                "{what}: {0} is closed to this user; run as root, or with CAP_NET_ADMIN after `sudo chmod 666 {0}`",
                CLONE_DEVICE
            )
        }
        Some(libc::ENOENT | libc::ENODEV) => {
            anyhow!("{what}: there is no {}; run `sudo modprobe tun`", CLONE_DEVICE)
        }
        _ => anyhow!("{what}: {error}"),
    }
}
