//! What the graph's edges carry, besides bare packets.

use std::net::IpAddr;
use std::sync::Arc;
use waybill_crypto::sealing::TrafficKey;
use waybill_wire::report::ErrorPayload;

use waybill_crypto::hash::Hash;
use waybill_functions::{Chain, PathPosition};
use waybill_groups::policer::{Direction, FlowKey};
use waybill_icing::cache::{Account, CachedPath, Slot};
use waybill_linux::frames::Packet;
use waybill_linux::guests::GuestId;
use waybill_rbf::envelope::Carried;
use waybill_rbf::routes::PlaceId;
use waybill_reservations::booking::Reserved;
use waybill_wire::drop::DropReason;
use waybill_wire::icing;
use waybill_wire::icmp::Problem;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;
use waybill_wire::rbf::{self, FlowLabel};

/// A well-formed ICING packet, without Ethernet header or padding.
pub struct Parsed {
    pub packet: Packet,
    pub layout: icing::Layout,
}

/// An ICING packet whose path is cached.
pub struct OnPath {
    pub packet: Packet,
    pub layout: icing::Layout,
    /// Its path's place in the cache. It is valid only until `lookup` runs again.
    pub slot: Slot,
    /// Set by `hash`.
    pub hash: Hash,
    /// Set by `route`, as is `reserved`.
    pub egress: PortId,
    pub reserved: Reserved,
}

/// The stages of a queue of [`OnPath`]. Only `route` gives a plain `Queue<OnPath>`, which `stamp` and `deliver` take.
pub enum ToHash {}
pub enum ToVerify {}
pub enum ToRoute {}

/// The stage of a queue of [`WithRule`] whose rules have yet to be found and checked.
pub enum ToAdmit {}

/// Work for `report`.
pub enum ForReport {
    /// An error or an answer on its way back to the sender. It is not verified yet.
    Error(OnPath),
    /// A verified packet that has been counted as dropped.
    Refused(OnPath, DropReason),
    /// A verified probe that ends here, and its answer.
    Probe(OnPath, ErrorPayload),
    /// A TCP segment that a function has dropped and that has been counted, and what its sender's gateway is told.
    Segment(OnPath, ErrorPayload),
    /// A handshake message that has ended here, and its answer. It has been charged to its path's limit on errors.
    Answer(OnPath, ErrorPayload),
}

/// A verified path, which may outlast its place in the cache.
pub type Hops = Arc<[[u8; waybill_wire::path::HOP_LEN]]>;

/// The payload of an ICING packet that has ended here.
pub struct Delivery {
    pub packet: Packet,
    /// The path's first realm.
    pub sender: RealmId,
    /// The counters of this realm's vnode on the path.
    pub account: Account,
    /// Set if the packet waits.
    pub hops: Option<Hops>,
}

/// How an RBF packet reached this router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    Link,
    /// An ICING path, whose first realm has been checked to own the source.
    Icing,
    /// This router's gateway or one of its functions made it.
    Local,
}

/// An IP packet that is RBF, or an ICMP error that quotes one.
pub struct Received {
    pub packet: Packet,
    pub carrier: Carrier,
}

/// What `admit` must check once it has found a packet's rules.
#[derive(Clone, Copy, Default)]
pub struct Checks {
    pub signatures: bool,
    /// That one of the rules lets the outer source relay the inner one.
    pub relay: bool,
}

/// A well-formed RBF packet, without Ethernet header or padding.
pub struct WithRule {
    pub packet: Packet,
    pub layout: rbf::Layout,
    pub checks: Checks,
    /// Set by `admit`, unless the packet has one rule and that is at `cached_at`.
    pub rules: Option<Carried>,
    /// A place in the rule cache, which spares the usual packet an atomic count. It is valid until `admit` runs again.
    pub cached_at: u32,
    /// What is wrong with its return rule, which matters only where it is delivered.
    pub return_fault: Option<DropReason>,
    /// How often its rules have been run again at this router.
    pub reruns: u8,
}

impl WithRule {
    #[inline(always)]
    pub const fn new(packet: Packet, layout: rbf::Layout, checks: Checks) -> Self {
        Self { packet, layout, checks, rules: None, cached_at: u32::MAX, return_fault: None, reruns: 0 }
    }
}

/// An IP packet that is to leave this router, and its route.
pub struct Routed {
    pub packet: Packet,
    pub place: PlaceId,
    pub label: FlowLabel,
}

/// Work for `errors`.
pub enum ForErrors {
    Icmp(Received),
    /// A packet that has been counted as dropped, and what its sender should be told.
    Refused(Packet, Problem),
}

/// An IP packet from a guest or for one, whose addresses have been checked.
pub struct GuestPacket {
    pub packet: Packet,
    pub guest: GuestId,
    pub direction: Direction,
    /// The place of the guest's address among its addresses.
    pub place: u8,
    /// Its flow's key, if a cached decision may be enough for it.
    pub key: Option<FlowKey>,
}

/// A packet that must pass some functions.
pub struct ForFunction {
    pub chain: Chain,
    /// Each invoker gets a fair share of a function. It is a rule's owner or, on ICING, the sending realm.
    pub invoker: [u8; 16],
    pub input: FunctionInput,
}

impl ForFunction {
    #[inline]
    pub fn icing(chain: Chain, item: OnPath, path: &CachedPath, key: Option<Arc<TrafficKey>>) -> Self {
        let position = PathPosition { hops: Arc::clone(path.shared_hops()), index: item.layout.index() };
        let input = FunctionInput::Icing(Inspected { item, account: path.account, key }, position);
        Self { chain, invoker: path.sender().0.as_chunks().0[0], input }
    }
}

/// An ICING packet on a vnode that has functions. It is still sealed, unless it ends here or came in clear.
pub struct Inspected {
    pub item: OnPath,
    pub account: Account,
    pub key: Option<Arc<TrafficKey>>,
}

pub enum FunctionInput {
    /// Its `rules` are set, since the cache may change while it waits.
    Rbf {
        item: WithRule,
        arrived_from: IpAddr,
        router_address: Option<IpAddr>,
    },
    Icing(Inspected, PathPosition),
    /// An IP packet from the gateway, before it is put on a path.
    Outbound(Packet),
}
