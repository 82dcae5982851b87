//! Where one UDP port's neighbour is, and what its link can carry. The workers and the daemon share this.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use arc_swap::ArcSwapOption;
use tokio::sync::Notify;
use waybill_wire::link::SenderHint;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;

use super::address::PeerAddress;
use super::socket::{Member, SharedSocket};
use super::sync::{SyncInbox, SyncSocket};

/// How many addresses of a `peer`'s name are tried.
const MAX_CONFIGURED: usize = 8;
/// How many addresses a neighbour can send from at once.
const MAX_PROVED: usize = 4;

pub struct Peer {
    pub(super) socket: Arc<SharedSocket>,
    pub(super) port: PortId,
    serial: u64,
    address: ArcSwapOption<PeerAddress>,
    /// Whether the neighbour is known to pass congestion marks on. If not, it is sent Not-ECT (RFC 6040 §4.3).
    takes_ecn: AtomicBool,
    /// The way to it has refused `UDP_SEGMENT`, as IPsec and cards without checksum offload do on older kernels.
    pub(super) refuses_runs: AtomicBool,
    probed_mtu: AtomicUsize,
    mtu_changed: Arc<Notify>,
}

impl Peer {
    pub(super) fn join(socket: Arc<SharedSocket>, port: PortId, mtu_changed: Arc<Notify>) -> Self {
        let serial = socket.change_members(|members| {
            let serial = members.last_key_value().map_or(0, |(last, _)| last + 1);
            members.insert(serial, Member { port, hints: Vec::new(), configured: Vec::new(), proved: Vec::new() });
            serial
        });
        let (address, probed_mtu) = (ArcSwapOption::empty(), AtomicUsize::new(usize::MAX));
        let [takes_ecn, refuses_runs] = [false; 2].map(AtomicBool::new);
        Self { socket, port, serial, address, takes_ecn, refuses_runs, probed_mtu, mtu_changed }
    }

    fn change_member(&self, change: impl FnOnce(&mut Member)) {
        self.socket.change_members(|members| members.get_mut(&self.serial).map(change));
    }

    /// It is the same for the ports that share a socket.
    pub fn socket_id(&self) -> usize {
        Arc::as_ptr(&self.socket).addr()
    }

    pub fn local_port(&self) -> u16 {
        self.socket.local.port()
    }

    /// Where the port sends, once that is known.
    #[inline]
    pub fn address(&self) -> Option<PeerAddress> {
        self.address.load().as_deref().copied()
    }

    pub fn set_identities(&self, identities: &[RealmId]) {
        self.change_member(|member| member.hints = identities.iter().copied().map(SenderHint::of).collect());
    }

    pub fn configured(&self) -> Vec<SocketAddr> {
        self.socket.members()[&self.serial].configured.clone()
    }

    /// Takes the addresses of the port's `peer`, and says whether its socket can reach any. The port sends to the first
    /// until the neighbour has answered from somewhere.
    pub fn set_configured(&self, mut addresses: Vec<SocketAddr>) -> bool {
        addresses.retain(|address| self.socket.can_reach(*address));
        addresses.truncate(MAX_CONFIGURED);
        let Some(&first) = addresses.first() else { return false };
        self.change_member(|member| {
            member.configured = addresses;
            if member.proved.is_empty() {
                self.address.store(Some(Arc::new(first.into())));
            }
        });
        true
    }

    /// Takes addresses at which the neighbour may be. Only hellos go there, until it has answered from one.
    /// Says whether they are new.
    pub fn set_candidates(&self, mut addresses: Vec<SocketAddr>) -> bool {
        addresses.retain(|address| self.socket.can_reach(*address));
        addresses.truncate(MAX_CONFIGURED);
        let is_new = addresses != self.configured();
        is_new.then(|| self.change_member(|member| member.configured = addresses)).is_some()
    }

    /// From now on the sync frames that reach this port's socket go to the inbox.
    pub fn open_sync(&self, inbox: &Arc<SyncInbox>) -> SyncSocket {
        self.socket.sync_inbox.store(Some(Arc::clone(inbox)));
        SyncSocket { carrier: Arc::downgrade(&self.socket) as _, port: self.local_port() }
    }

    /// Whether packets from this address are taken as the neighbour's.
    pub fn is_known(&self, address: SocketAddr) -> bool {
        self.socket.table().by_address.get(&address) == Some(&self.port)
    }

    /// From now on the port sends this way, by which the neighbour has answered a challenge.
    pub fn adopt(&self, ends: PeerAddress, takes_ecn: bool) {
        self.takes_ecn.store(takes_ecn, Ordering::Relaxed);
        let is_latest = self.socket.members()[&self.serial].proved.first() == Some(&ends.address);
        if !is_latest {
            // A NAT may have given it an address that another neighbour had.
            self.socket.change_members(|members| {
                members.values_mut().for_each(|member| member.proved.retain(|address| *address != ends.address));
            });
            self.change_member(|member| {
                member.proved.insert(0, ends.address);
                member.proved.truncate(MAX_PROVED);
            });
        }
        if self.address() != Some(ends) {
            self.address.store(Some(Arc::new(ends)));
            self.refuses_runs.store(false, Ordering::Relaxed);
        }
    }

    #[inline]
    pub fn takes_ecn(&self) -> bool {
        self.takes_ecn.load(Ordering::Relaxed)
    }

    /// The longest datagram that gets through. It has no limit until probes have found one.
    pub fn probed_mtu(&self) -> usize {
        self.probed_mtu.load(Ordering::Relaxed)
    }

    pub fn set_probed_mtu(&self, mtu: Option<usize>) {
        let mtu = mtu.unwrap_or(usize::MAX);
        if self.probed_mtu.swap(mtu, Ordering::Relaxed) != mtu {
            self.mtu_changed.notify_one();
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.socket.change_members(|members| members.remove(&self.serial));
    }
}
