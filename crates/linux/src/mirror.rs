//! Sends copies of IP packets to an interface on which a monitor listens.

use std::fs::File;
use std::io::{self, IoSlice, Write};

use waybill_wire::ethernet::{self, Mac};

use super::netlink::Netlink;
use super::packet_socket::PacketSocket;
use super::tap;

/// No interface has these addresses, so no IP stack takes the copies.
const DESTINATION: Mac = Mac([0x02, 0x88, 0xb5, 0, 0, 0]);
const SOURCE: Mac = Mac([0x02, 0x88, 0xb5, 0, 0, 1]);

pub struct MirrorDevice(File);

impl MirrorDevice {
    /// Sends out of the interface, or makes a TAP device of that name if there is none.
    pub fn open(name: &str) -> io::Result<Self> {
        match Netlink::open()?.link(name)? {
            Some(link) => Ok(Self(PacketSocket::sender(link.index)?.0.into())),
            None => tap::open_for_long_frames(name).map(Self),
        }
    }

    /// Says whether the interface took it. It fails only if the interface is gone.
    pub fn send(&self, packet: &[u8]) -> io::Result<bool> {
        let header = ethernet::header(DESTINATION, SOURCE, ethernet::ether_type_of_ip(packet));
        match (&self.0).write_vectored(&[IoSlice::new(&header), IoSlice::new(packet)]) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBADFD | libc::ENXIO | libc::ENODEV)) => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }
}
