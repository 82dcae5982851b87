//! Notices that something has changed. The caller then asks afresh, so a lost notice does no harm.

use std::io;

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use tokio::io::unix::AsyncFd;

fn subscribe(groups: libc::c_int) -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&SocketAddr::new(0, groups as u32))?;
    socket.set_no_enobufs(true)?;
    Ok(socket)
}

fn take_notice(socket: &Socket, flags: libc::c_int) -> io::Result<()> {
    socket.recv(&mut &mut [0; 64][..], flags).map(drop)
}

fn drain(socket: &Socket) {
    while take_notice(socket, libc::MSG_DONTWAIT).is_ok() {}
}

/// Of interfaces, for a task.
pub struct LinkWatch(AsyncFd<Socket>);

impl LinkWatch {
    pub fn open() -> io::Result<Self> {
        let socket = subscribe(libc::RTMGRP_LINK)?;
        // SAFETY: the socket owns its descriptor, and neither closes nor replaces it until it is dropped.
        Ok(Self(unsafe { AsyncFd::register(socket) }?))
    }

    pub async fn changed(&self) -> io::Result<()> {
        self.0.readable().await?.clear_ready();
        drain(self.0.get_ref());
        Ok(())
    }
}

/// Of routes, interfaces or neighbours, for a thread.
pub struct TableWatch(Socket);

impl TableWatch {
    /// IPv4 routes go without notice when their link or address does, so those are watched too.
    pub fn routes() -> io::Result<Self> {
        const NEXT_HOPS: libc::c_int = 1 << 31;
        let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        subscribe(libc::RTMGRP_LINK | addresses | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE | NEXT_HOPS)
            .map(Self)
    }

    pub fn links() -> io::Result<Self> {
        subscribe(libc::RTMGRP_LINK).map(Self)
    }

    pub fn neighbors() -> io::Result<Self> {
        subscribe(libc::RTMGRP_LINK | libc::RTMGRP_NEIGH).map(Self)
    }

    pub fn wait(&self) {
        // An error, such as a signal, only brings the next look sooner.
        let _ = take_notice(&self.0, 0);
        drain(&self.0);
    }
}
