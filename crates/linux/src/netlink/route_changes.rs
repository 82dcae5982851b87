//! The kernel's notices of changes to the routes that [`Netlink::each_route`](super::Netlink::each_route) visits.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage::{self, DelAddress, DelLink, DelRoute, NewAddress, NewLink, NewRoute};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::tables::{KernelRoute, read_route};
use super::{InterfaceIndex, Link};
use crate::sys;

/// Room for some 25,000 notices.
const RECEIVE_BUFFER: libc::c_int = 16 << 20;
/// The most datagrams in one read.
const BURST: usize = 4096;
const RTM_DELNEXTHOP: u16 = 105;

/// Where a new route goes, among those of the same prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// In place of the first, if there is any.
    Replace,
    First,
    Last,
}

#[derive(Clone, Debug)]
pub enum RouteChange {
    Added(KernelRoute, Placement),
    Removed(KernelRoute),
    /// An interface has come, gone or changed. Routes through it may have gone, or come alive, with no notice.
    Link(Link),
    /// An interface has gained or lost an address, with the same effect.
    Address(InterfaceIndex),
    /// Any route may have changed: notices were lost, or a next-hop object has gone with its routes.
    Unknown,
}

pub struct RouteChanges {
    socket: Socket,
    datagram: Vec<u8>,
}

impl RouteChanges {
    pub fn open() -> io::Result<Self> {
        const NEXT_HOPS: libc::c_int = 1 << 31;
        let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE | NEXT_HOPS;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        sys::set_receive_buffer(&socket, RECEIVE_BUFFER)?;
        socket.bind(&SocketAddr::new(0, (routes | libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR) as u32))?;
        Ok(Self { socket, datagram: Vec::with_capacity(1 << 16) })
    }

    /// Returns when there is a notice to read, or after the timeout.
    pub fn wait(&self, timeout: Option<Duration>) {
        let timeout = timeout.and_then(|it| PollTimeout::try_from(it).ok()).unwrap_or(PollTimeout::NONE);
        // An error, such as a signal, only makes the caller read early.
        let _ = poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout);
    }

    /// The oldest changes, and whether more are waiting. It does not block.
    pub fn read(&mut self) -> (Vec<RouteChange>, bool) {
        let mut changes = Vec::new();
        for _ in 0..BURST {
            self.datagram.clear();
            match self.socket.recv(&mut self.datagram, libc::MSG_DONTWAIT) {
                Ok(_) => changes.extend(read_change(&self.datagram)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return (changes, false),
                Err(_) => {
                    // What is queued is older than what was lost, and would be wrong to apply to a newer table.
                    while !self.socket.recv(&mut &mut [0; 1][..], libc::MSG_DONTWAIT).is_err_and(is_drained) {}
                    changes.push(RouteChange::Unknown);
                }
            }
        }
        (changes, true)
    }
}

fn is_drained(error: io::Error) -> bool {
    error.raw_os_error() != Some(libc::ENOBUFS)
}

/// The kernel sends each of these notices in a datagram of its own.
fn read_change(datagram: &[u8]) -> Option<RouteChange> {
    if datagram.get(4..6) == Some(&RTM_DELNEXTHOP.to_ne_bytes()) {
        return Some(RouteChange::Unknown);
    }
    let NetlinkMessage { header, payload, .. } = NetlinkMessage::<RouteNetlinkMessage>::deserialize(datagram).ok()?;
    let NetlinkPayload::InnerMessage(message) = payload else { return None };
    Some(match message {
        NewRoute(route) => {
            let route = read_route(&route).filter(KernelRoute::is_for_forwarding)?;
            let placement = match header.flags {
                flags if flags & (NLM_F_REPLACE | NLM_F_EXCL) != 0 => Placement::Replace,
                flags if flags & NLM_F_APPEND != 0 || route.prefix.addr().is_ipv6() => Placement::Last,
                _ => Placement::First,
            };
            RouteChange::Added(route, placement)
        }
        DelRoute(route) => RouteChange::Removed(read_route(&route).filter(KernelRoute::is_for_forwarding)?),
        NewLink(link) => RouteChange::Link(link.into()),
        DelLink(link) => RouteChange::Link(Link { is_enabled: false, has_carrier: false, ..link.into() }),
        NewAddress(address) | DelAddress(address) => RouteChange::Address(InterfaceIndex(address.header.index)),
        _ => return None,
    })
}
