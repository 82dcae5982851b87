//! Netlink change notifications. The caller then reads the state again, so a lost notification does no harm.

use std::io;

use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage::{self, DelRoute, NewRoute};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use tokio::io::unix::AsyncFd;

use super::tables::{KernelRoute, read_route};

fn subscribe(groups: libc::c_int) -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&SocketAddr::new(0, groups as u32))?;
    socket.set_no_enobufs(true)?;
    Ok(socket)
}

fn read_notification(socket: &Socket, flags: libc::c_int) -> io::Result<()> {
    socket.recv(&mut &mut [0; 64][..], flags).map(drop)
}

fn drain(socket: &Socket) {
    while read_notification(socket, libc::MSG_DONTWAIT).is_ok() {}
}

fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: the socket owns its descriptor, and neither closes nor replaces it until it is dropped.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Notice {
    /// The socket overflowed, so anything may have changed.
    Lost,
    Changed,
}

/// A notification socket for an async task that waits for only some of the messages.
pub struct Subscription(AsyncFd<Socket>);

impl Subscription {
    pub(crate) fn new(socket: Socket) -> io::Result<Self> {
        register(socket).map(Self)
    }

    pub(crate) async fn wait(&self, is_relevant: impl Fn(&[u8]) -> bool) -> Notice {
        /// After so many datagrams, other tasks get a turn.
        const BURST: usize = 256;
        loop {
            // It fails only while the runtime shuts down.
            let Ok(mut ready) = self.0.readable().await else { return std::future::pending().await };
            let (mut datagram, mut notice) = (Vec::with_capacity(1 << 16), None);
            for _ in 0..BURST {
                datagram.clear();
                match ready.try_io(|socket| socket.get_ref().recv(&mut datagram, libc::MSG_DONTWAIT)) {
                    Ok(Ok(_)) => notice = notice.max(is_relevant(&datagram).then_some(Notice::Changed)),
                    Ok(Err(_)) => notice = notice.max(Some(Notice::Lost)),
                    Err(_) => break,
                }
            }
            match notice {
                Some(notice) => return notice,
                None => tokio::task::yield_now().await,
            }
        }
    }
}

/// Watches interfaces, addresses, routes and policy rules, for an async task.
pub struct RoutingWatch(Subscription);

impl RoutingWatch {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        let addresses = [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];
        let routes =
            [libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE];
        addresses.into_iter().chain(routes).try_for_each(|group| socket.add_membership(group))?;
        Subscription::new(socket).map(Self)
    }

    /// Waits for a change. It ignores routes for which `is_relevant` is false, such as most of BGP's.
    pub async fn changed(&self, is_relevant: impl Fn(&KernelRoute) -> bool) {
        let is_relevant_datagram = |datagram: &[u8]| match NetlinkMessage::<RouteNetlinkMessage>::deserialize(datagram)
        {
            Ok(NetlinkMessage { payload: NetlinkPayload::InnerMessage(NewRoute(route) | DelRoute(route)), .. }) => {
                read_route(&route).is_some_and(|route| is_relevant(&route))
            }
            _ => true,
        };
        self.0.wait(is_relevant_datagram).await;
    }
}

/// Watches interfaces, for an async task.
pub struct LinkWatch(AsyncFd<Socket>);

impl LinkWatch {
    pub fn open() -> io::Result<Self> {
        register(subscribe(libc::RTMGRP_LINK)?).map(Self)
    }

    pub async fn changed(&self) -> io::Result<()> {
        self.0.readable().await?.clear_ready();
        drain(self.0.get_ref());
        Ok(())
    }
}

/// Watches interfaces or neighbours, for a thread that blocks.
pub struct TableWatch(Socket);

impl TableWatch {
    pub fn links() -> io::Result<Self> {
        subscribe(libc::RTMGRP_LINK).map(Self)
    }

    pub fn neighbors() -> io::Result<Self> {
        subscribe(libc::RTMGRP_LINK | libc::RTMGRP_NEIGH).map(Self)
    }

    pub fn wait(&self) {
        // An error, such as a signal, only makes the caller read the tables early.
        let _ = read_notification(&self.0, 0);
        drain(&self.0);
    }
}
