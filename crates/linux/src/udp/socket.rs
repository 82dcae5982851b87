//! One UDP port of the host, which any number of the router's ports share.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};
use nix::sys::socket::SockaddrStorage;
use tracing::warn;
use waybill_wire::link::SenderHint;
use waybill_wire::port::PortId;

use super::steering::{self, Multiplier};
use super::sync::{SyncCarrier, SyncInbox};
use crate::{busy_retry, sys};

const BUFFER_LEN: c_int = 4 << 20;
const STRANGERS_BUFFER_LEN: c_int = 512 << 10;

/// What a socket knows of one of its ports.
pub struct Member {
    pub port: PortId,
    pub hints: Vec<SenderHint>,
    /// The addresses of the port's `peer`.
    pub configured: Vec<SocketAddr>,
    /// The addresses from which the neighbour has answered a challenge, the latest first.
    pub proved: Vec<SocketAddr>,
}

/// Finds the port that a datagram is for.
#[derive(Default)]
pub struct PortTable {
    pub by_address: HashMap<SocketAddr, PortId>,
    pub by_hint: HashMap<SenderHint, PortId>,
    /// Set if the socket has just one port.
    pub only: Option<PortId>,
}

pub struct SharedSocket {
    /// One for each worker, in the order of their `SO_REUSEPORT` group.
    pub for_workers: Vec<UdpSocket>,
    pub for_strangers: UdpSocket,
    pub local: SocketAddr,
    pub sync_inbox: ArcSwapOption<SyncInbox>,
    sync_peers: ArcSwap<Vec<IpAddr>>,
    /// By serial numbers, since during a reload a port can be there twice.
    members: Mutex<BTreeMap<u64, Member>>,
    table: ArcSwap<PortTable>,
    is_table_stale: AtomicBool,
    multiplier: Multiplier,
    has_warned: AtomicBool,
}

impl SharedSocket {
    /// On a kernel without IPv6, `[::]` stands for `0.0.0.0`.
    pub fn bind(address: SocketAddr, workers: usize) -> io::Result<Self> {
        let first = match unbound(address, BUFFER_LEN) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && address.ip() == Ipv6Addr::UNSPECIFIED => {
                return Self::bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), workers);
            }
            first => first?,
        };
        let bind = |socket: &UdpSocket, to| Ok(nix::sys::socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(to))?);
        // The first is bound before it allows others, so that it fails if another program has the port.
        busy_retry::while_in_use(|| bind(&first, address))?;
        sys::set_option(&first, SOL_SOCKET, libc::SO_REUSEPORT, &1)?;
        let local = first.local_addr()?;
        let join = |buffer_len| {
            let socket = unbound(local, buffer_len)?;
            sys::set_option(&socket, SOL_SOCKET, libc::SO_REUSEPORT, &1)?;
            bind(&socket, local).map(|()| socket)
        };
        let others = (1..workers).map(|_| join(BUFFER_LEN));
        Ok(Self {
            for_workers: std::iter::once(Ok(first)).chain(others).collect::<io::Result<_>>()?,
            for_strangers: join(STRANGERS_BUFFER_LEN)?,
            local,
            sync_inbox: ArcSwapOption::empty(),
            sync_peers: ArcSwap::default(),
            members: Mutex::default(),
            table: ArcSwap::default(),
            is_table_stale: AtomicBool::new(true),
            multiplier: Multiplier(RandomState::new().hash_one(local) as u32),
            has_warned: AtomicBool::new(false),
        })
    }

    pub fn can_reach(&self, peer: SocketAddr) -> bool {
        self.local.ip() == Ipv6Addr::UNSPECIFIED || self.local.is_ipv4() == peer.is_ipv4()
    }

    pub fn members(&self) -> MutexGuard<'_, BTreeMap<u64, Member>> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The table follows at its next use, so that many changes cost one update.
    pub fn change_members<T>(&self, change: impl FnOnce(&mut BTreeMap<u64, Member>) -> T) -> T {
        let mut members = self.members();
        self.is_table_stale.store(true, Ordering::Relaxed);
        change(&mut members)
    }

    #[inline]
    pub fn table(&self) -> Guard<Arc<PortTable>> {
        if self.is_table_stale.load(Ordering::Relaxed) {
            self.update_table();
        }
        self.table.load()
    }

    #[cold]
    fn update_table(&self) {
        let members = self.members();
        if !self.is_table_stale.load(Ordering::Relaxed) {
            return;
        }
        let only = members.values().next().filter(|_| members.len() == 1).map(|it| it.port);
        let mut table = PortTable { only, ..PortTable::default() };
        // Later entries win: a proved address over a configured one, and the older of two members.
        for member in members.values().rev() {
            table.by_hint.extend(member.hints.iter().map(|hint| (*hint, member.port)));
            table.by_address.extend(member.configured.iter().map(|address| (*address, member.port)));
        }
        for member in members.values() {
            table.by_address.extend(member.proved.iter().map(|address| (*address, member.port)));
        }
        let in_use = members.values().filter_map(|it| it.proved.first().or(it.configured.first()));
        let sync_peers = self.sync_peers.load();
        let addresses = in_use.chain(table.by_address.keys()).map(SocketAddr::ip).chain(sync_peers.iter().copied());
        let mut program = steering::program(addresses, self.multiplier, self.for_workers.len());
        let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
        if let Err(error) = sys::set_option(&self.for_strangers, SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program)
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            warn!(
                "UDP {}: cannot keep strangers' datagrams from the peers' buffers: {error}; raise net.core.optmem_max",
                self.local
            );
        }
        self.table.store(Arc::new(table));
        self.is_table_stale.store(false, Ordering::Relaxed);
    }
}

impl SyncCarrier for SharedSocket {
    /// No data is sent by this one, so a download cannot fill the workers' buffers.
    fn socket(&self) -> &UdpSocket {
        &self.for_strangers
    }

    fn set_sync_peers(&self, addresses: Vec<IpAddr>) {
        self.change_members(|_| self.sync_peers.store(Arc::new(addresses)));
    }
}

fn unbound(address: SocketAddr, buffer_len: c_int) -> io::Result<UdpSocket> {
    let socket = sys::socket(if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }, libc::SOCK_DGRAM)?;
    // Datagrams are never fragmented, and ICMP does not lower their limit: probes find that (RFC 8899 §4.5).
    let for_both = [
        (IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
        (IPPROTO_IP, libc::IP_RECVTOS, 1),
        (libc::SOL_UDP, libc::UDP_GRO, 1),
    ];
    let for_family: &[_] = match address {
        SocketAddr::V4(_) => &[(IPPROTO_IP, libc::IP_PKTINFO, 1)],
        SocketAddr::V6(_) => &[
            (IPPROTO_IPV6, libc::IPV6_V6ONLY, 0),
            (IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE),
            (IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1),
            (IPPROTO_IPV6, libc::IPV6_RECVTCLASS, 1),
            (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1),
        ],
    };
    for (level, name, value) in for_both.iter().chain(for_family) {
        sys::set_option(&socket, *level, *name, value)?;
    }
    sys::set_receive_buffer(&socket, buffer_len)?;
    sys::set_send_buffer(&socket, buffer_len)?;
    Ok(socket.into())
}
