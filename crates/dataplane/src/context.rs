//! What every element may use: the time, the links, the frame pool and the counters.

use std::sync::{Arc, LazyLock};
use waybill_wire::icing::PayloadType;

use hashbrown::HashMap;
use waybill_config::rbf::PortRules;
use waybill_icing::cache::Account;
use waybill_linux::frames::{Packet, Pool};
use waybill_wire::drop::DropReason;
use waybill_wire::path::Vnode;
use waybill_wire::port::{PORT_SLOTS, PortId, PortList};
use waybill_wire::time::{Moment, UnixTime};
use waybill_wire::{ethernet, ip, sealed, spray};

use crate::counters::{ACCOUNTS, Counters, ElementId};
use crate::environment::Environment;
use crate::expiry_log::ExpiryLog;
use crate::items::Hops;
use crate::ports::Ports;
use crate::recorder::Recorder;
use crate::router::{LinkState, Router};
use crate::shared::flow_tally::Outcome;
use crate::shared::guest_list::GuestList;

pub struct Context {
    pub router: Arc<Router>,
    pub guest_list: Arc<GuestList>,
    pub worker: usize,
    pub environment: Environment,
    /// Read once for each step of the worker.
    pub now: UnixTime,
    pub pool: Pool,
    pub ports: Ports,
    /// The element that is running. Drops are counted against it.
    pub element: ElementId,
    pub expiry_log: ExpiryLog,
    /// Present only during a capture.
    pub recorder: Option<Box<Recorder>>,
    counters: Arc<Counters>,
    links: Box<[LinkState; PORT_SLOTS]>,
    accounts: HashMap<Vnode, Account>,
}

impl Context {
    pub fn new(router: Arc<Router>, worker: usize, environment: Environment) -> Self {
        Self {
            pool: Pool::new(&router.arena),
            counters: Arc::clone(&router.counters[worker]),
            router,
            guest_list: Arc::default(),
            worker,
            environment,
            element: ElementId::default(),
            ports: Ports::new(),
            now: UnixTime::default(),
            expiry_log: ExpiryLog::default(),
            recorder: None,
            links: Box::new([LinkState::default(); _]),
            accounts: HashMap::new(),
        }
    }

    #[inline]
    pub fn link(&self, port: PortId) -> &LinkState {
        &self.links[port.index()]
    }

    /// Whether its link is up and its neighbour has not fallen silent. The local port always is.
    #[inline]
    pub fn is_up(&self, port: PortId) -> bool {
        (self.link(port).is_up || port == PortId::LOCAL) && !self.router.silent.contains(port)
    }

    #[inline]
    pub fn first_up(&self, ports: &PortList) -> Option<PortId> {
        ports.iter().find(|port| self.is_up(*port))
    }

    /// It reads a clock, so it is not for every packet.
    pub fn moment(&self) -> Moment {
        (self.environment.moment)(self.now)
    }

    pub fn set_link(&mut self, port: PortId, state: LinkState) {
        self.links[port.index()] = state;
    }

    #[inline]
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn account_of(&mut self, vnode: Vnode) -> Account {
        let next = self.accounts.len() + 1;
        if next < ACCOUNTS && !self.accounts.contains_key(&vnode) {
            self.accounts.insert(vnode, Account(next as u16));
            self.counters().vnode(Account(next as u16)).vnode.set(vnode.0 as usize);
            self.counters().last_account.set(next);
        }
        self.accounts.get(&vnode).copied().unwrap_or_default()
    }

    #[inline]
    pub fn charge(&self, account: Account, len: usize) {
        let counters = self.counters().vnode(account);
        counters.packets.add(1);
        counters.bytes.add(len);
    }

    pub fn count_vnode_drop(&self, account: Account, reason: DropReason) {
        self.counters().vnode_drops(account, reason).add(1);
    }

    /// Copies a packet that has come in, during a capture.
    #[inline]
    pub fn record_arrival(&mut self, packet: &Packet) {
        self.recorder.iter_mut().for_each(|recorder| recorder.arrive(self.now, packet));
    }

    /// Whether a capture wants the plaintext of sealed packets.
    #[inline]
    pub fn captures_opened(&self) -> bool {
        self.recorder.as_ref().is_some_and(|recorder| recorder.wants_opened)
    }

    /// Copies the IP packet in a plaintext, for such a capture. A segment shows only once its packet is delivered.
    #[inline]
    pub fn record_opened(&mut self, sealed: &Packet, plaintext: &[u8]) {
        let Some(recorder) = self.recorder.as_mut().filter(|recorder| recorder.wants_opened) else { return };
        let packet = match sealed::type_of(plaintext) {
            Some(PayloadType::IPV4 | PayloadType::IPV6) => Some(plaintext),
            Some(PayloadType::SPRAYED) => plaintext.get(spray::TAG_LEN..),
            _ => None,
        };
        packet.into_iter().for_each(|packet| recorder.record_opened(self.now, sealed, packet));
    }

    #[inline]
    pub fn is_audited(&self) -> bool {
        self.router.config.audit.is_some()
    }

    /// Counts an IP packet for the audit records, with the number of ICING packets that have carried it.
    pub fn audit(&self, hops: &Hops, outcome: Outcome, packet: (&[u8], usize)) {
        self.router.flow_tallies.add((self.worker, self.now), hops, outcome, packet);
    }

    /// Adds no counters for a new vnode, since an unverified packet can name any.
    pub fn count_drop_if_vnode_in_use(&self, vnode: Vnode, reason: DropReason) {
        self.accounts.get(&vnode).into_iter().for_each(|account| self.count_vnode_drop(*account, reason));
    }

    #[inline]
    pub fn count_received(&self, port: PortId, packets: usize, bytes: usize) {
        let counters = self.counters().port(port);
        counters.received.add(packets);
        counters.received_bytes.add(bytes);
    }

    /// Takes a packet as its port gave it.
    #[inline]
    pub fn count_arrival(&self, packet: &Packet) {
        self.count_received(packet.ingress(), 1, packet.len().saturating_sub(link_header_len(packet.ingress())));
    }

    /// The graph counts those in an element's input. This is for those that it takes from elsewhere.
    #[inline]
    pub fn count_taken(&self, packets: usize) {
        self.counters().element(self.element).packets.add(packets);
    }

    /// Drops a packet, and counts it against the port that it came in by.
    pub fn discard(&mut self, packet: Packet, reason: DropReason) {
        self.count_drop(&packet, reason);
        self.pool.release(packet);
    }

    /// Counts a packet as dropped, and leaves its frame for the element that writes an error about it.
    pub fn count_drop(&mut self, packet: &Packet, reason: DropReason) {
        self.count_drop_because(packet, reason, "");
    }

    /// `cause` is for captures.
    pub fn count_drop_because(&mut self, packet: &Packet, reason: DropReason, cause: &str) {
        let is_super_frame = reason == DropReason::Malformed && self.is_super_frame(packet);
        let reason = if is_super_frame { DropReason::SuperFrame } else { reason };
        self.count_drops(self.element, packet.ingress(), reason, 1);
        self.recorder.iter_mut().for_each(|recorder| recorder.record_drop(self.now, packet, reason, cause));
    }

    /// Drops a packet that has no frame. Its bytes may be gone too.
    #[cold]
    pub fn discard_unframed(&mut self, port: PortId, bytes: &[u8], reason: DropReason) {
        self.count_drops(self.element, port, reason, 1);
        self.recorder.iter_mut().for_each(|recorder| recorder.record_unseen_drop(self.now, port, bytes, reason));
    }

    /// Whether a frame is longer than the port's MTU, as one that the kernel has coalesced is. The port truncates it.
    #[cold]
    fn is_super_frame(&self, packet: &Packet) -> bool {
        let ring_mtu = self.link(packet.ingress()).ring_mtu.unwrap_or(usize::MAX);
        packet.len() > ring_mtu.min(self.router.arena.mtu()) + ethernet::HEADER_LEN || ip::is_jumbogram(packet)
    }

    /// Takes a packet that ends here and that the host does not get. It counts as delivered.
    pub fn consume(&mut self, packet: Packet) {
        self.counters().port(PortId::LOCAL).sent.add(1);
        self.pool.release(packet);
    }

    /// A packet of the router's own. It counts as received from the local port, and as dropped if it finds no frame.
    pub fn originate(&mut self, bytes: &[u8]) -> Option<Packet> {
        self.count_received(PortId::LOCAL, 1, bytes.len());
        self.copy(bytes, 0).inspect_err(|reason| self.discard_unframed(PortId::LOCAL, bytes, *reason)).ok()
    }

    /// Replaces a packet's bytes.
    pub fn replace(&mut self, packet: &mut Packet, bytes: &[u8]) -> Result<(), DropReason> {
        self.copy(bytes, 0).map(|copy| self.swap(packet, copy))
    }

    /// Makes room before a packet for this many bytes and an Ethernet header.
    #[inline]
    pub fn make_headroom(&mut self, packet: &mut Packet, len: usize) -> Result<(), DropReason> {
        if packet.headroom() >= len + ethernet::HEADER_LEN {
            return Ok(());
        }
        self.copy(packet, len).map(|copy| self.swap(packet, copy))
    }

    pub fn copy(&mut self, bytes: &[u8], headroom: usize) -> Result<Packet, DropReason> {
        if ethernet::HEADER_LEN + headroom + bytes.len() > self.pool.max_len() {
            return Err(DropReason::TooBig);
        }
        let copy = self.pool.copy_of(bytes).ok_or(DropReason::OutputFull)?;
        self.recorder.iter_mut().for_each(|recorder| recorder.forget(&copy));
        Ok(copy)
    }

    fn swap(&mut self, packet: &mut Packet, mut copy: Packet) {
        copy.set_ingress(packet.ingress());
        copy.set_ecn(packet.ecn());
        self.recorder.iter_mut().for_each(|recorder| recorder.handle_copy(packet, &copy));
        self.pool.release(std::mem::replace(packet, copy));
    }

    /// The defaults serve packets that were under way when a reload switched RBF off.
    #[inline]
    pub fn port_rules(&self, port: PortId) -> &PortRules {
        static DEFAULTS: LazyLock<PortRules> = LazyLock::new(PortRules::default);
        self.router.config.rbf.as_ref().map_or_else(|| &*DEFAULTS, |rbf| &rbf.ports[port.index()])
    }

    pub fn count_drops(&self, element: ElementId, port: PortId, reason: DropReason, packets: usize) {
        self.counters().element(element).dropped.add(packets);
        self.counters().port(port).dropped(reason).add(packets);
    }
}

/// The length of the link header before each packet on a port.
#[inline]
pub fn link_header_len(port: PortId) -> usize {
    if port == PortId::LOCAL { 0 } else { ethernet::HEADER_LEN }
}
