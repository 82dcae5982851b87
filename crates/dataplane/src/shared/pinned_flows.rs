//! The flows that keep to one path: those that programs send to handles, and the answers that other gateways ask for.
//!
//! A flow to a handle has a *local* form, which the kernel sees, and a *wire* form, with the real destination. It keeps its
//! source port unless another flow has that wire form. The table's lock is taken only for the peers that it has.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hashbrown::HashMap;
use lru::LruCache;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::{Datagram, Flow, TCP};
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;
use waybill_wire::{address, rbf, translation};

use super::handles::{Handle, Realms};

/// Of one user or one realm, which then loses its least recently used.
pub const MAX_FLOWS_OF_ONE: usize = 1 << 13;
/// Of all users, and as many again of all realms.
pub const MAX_FLOWS: usize = 1 << 16;
/// Linux's own ephemeral ports end below these.
const SPARE_PORTS: RangeInclusive<u16> = 61_000..=65_535;
const PORT_TRIES: usize = 128;
/// From the last return request.
const RETURN_LIFETIME: Duration = Duration::from_secs(300);
/// It is longer, so that no other flow gets the wire form while the far gateway still pins its answers.
const IDLE_LIFETIME: Duration = Duration::from_secs(360);
const TCP_IDLE_LIFETIME: Duration = Duration::from_secs(3 * 3600);
/// A return request goes before each of a flow's first packets, in case one is lost, and then at this interval.
const FIRST_REQUESTS: u8 = 3;
const REQUEST_INTERVAL: Duration = Duration::from_secs(1);
const PEER_SLOTS: usize = 1024;

#[derive(Clone)]
pub enum Pin {
    Handle(Arc<Handle>),
    /// With the time of the first request for this path.
    Return(Realms, UnixTime),
}

impl Pin {
    pub fn path(&self) -> Option<&Realms> {
        match self {
            Self::Handle(handle) => handle.path.as_ref(),
            Self::Return(path, _) => Some(path),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Owner {
    User(u32),
    Realm(RealmId),
}

impl Owner {
    const fn kind(self) -> usize {
        matches!(self, Self::Realm(_)) as usize
    }
}

struct Entry {
    local: Flow,
    /// `None` for an ordinary flow that has only been given another port.
    pin: Option<Pin>,
    owner: Owner,
    last_used: UnixTime,
    requests: u8,
    last_request: UnixTime,
}

#[derive(Default)]
struct Table {
    by_wire: HashMap<Flow, Entry>,
    wire_forms: HashMap<Flow, Flow>,
    by_owner: HashMap<Owner, LruCache<Flow, ()>>,
    /// By [`Owner::kind`].
    counts: [usize; 2],
    fragments: Fragments,
    next_port: usize,
}

pub struct PinnedFlows {
    table: Mutex<Table>,
    count: AtomicUsize,
    /// The number of entries, by a hash of their wire form's destination.
    peers: Box<[AtomicU32; PEER_SLOTS]>,
}

impl Default for PinnedFlows {
    fn default() -> Self {
        Self { table: Mutex::default(), count: 0.into(), peers: Box::new([const { AtomicU32::new(0) }; _]) }
    }
}

impl PinnedFlows {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    /// Fibonacci hashing.
    fn peer_slot(&self, peer: IpAddr) -> &AtomicU32 {
        let folded = (address::number(peer) >> 64) as u64 ^ address::number(peer) as u64;
        &self.peers[(folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - PEER_SLOTS.ilog2())) as usize]
    }

    fn may_have(&self, peer: IpAddr) -> bool {
        self.peer_slot(peer).load(Ordering::Relaxed) > 0
    }

    fn remove(&self, table: &mut Table, wire: &Flow) {
        let Some(Entry { local, owner, .. }) = table.by_wire.remove(wire) else { return };
        table.wire_forms.remove(&local);
        if table.by_owner.get_mut(&owner).is_some_and(|flows| flows.pop(wire).is_some() && flows.is_empty()) {
            table.by_owner.remove(&owner);
        }
        table.counts[owner.kind()] -= 1;
        self.count.fetch_sub(1, Ordering::Relaxed);
        self.peer_slot(wire.destination).fetch_sub(1, Ordering::Relaxed);
    }

    fn insert(
        &self,
        table: &mut Table,
        [local, wire]: [Flow; 2],
        (owner, pin): (Owner, Option<Pin>),
        now: UnixTime,
    ) -> Result<Flow, DropReason> {
        self.remove(table, &wire);
        let own = table.by_owner.get(&owner);
        if own.is_some_and(|flows| flows.len() >= MAX_FLOWS_OF_ONE) || table.counts[owner.kind()] >= MAX_FLOWS {
            let (&oldest, ()) = own.and_then(LruCache::peek_lru).ok_or(DropReason::FlowsFull)?;
            self.remove(table, &oldest);
        }
        table.by_wire.insert(wire, Entry { local, pin, owner, last_used: now, requests: 0, last_request: now });
        table.wire_forms.insert(local, wire);
        table.by_owner.entry(owner).or_insert_with(LruCache::unbounded).put(wire, ());
        table.counts[owner.kind()] += 1;
        self.count.fetch_add(1, Ordering::Relaxed);
        self.peer_slot(wire.destination).fetch_add(1, Ordering::Relaxed);
        Ok(wire)
    }

    /// The wire form of one of the host's packets, if that differs. `is_taken` knows the ordinary flows that are answered.
    pub(crate) fn outbound(
        &self,
        datagram: &Datagram,
        handle: Option<&Arc<Handle>>,
        is_taken: impl Fn(&Flow) -> bool,
        now: UnixTime,
    ) -> Result<Option<Flow>, DropReason> {
        if handle.is_none() && !self.may_have(datagram.flow.destination) {
            return Ok(None);
        }
        let table = &mut *self.table();
        let Some(local) = table.fragments.flow_of(datagram) else {
            return handle.map_or(Ok(None), |_| Err(DropReason::StrayFragment));
        };
        if let Some(&wire) = table.wire_forms.get(&local) {
            match (&table.by_wire[&wire].pin, handle) {
                (Some(Pin::Return(..)), _) => return Ok(None),
                // A closed handle's address has been given to another.
                (Some(Pin::Handle(old)), Some(new)) if !Arc::ptr_eq(old, new) => self.remove(table, &wire),
                (Some(Pin::Handle(_)), None) => return Ok(None),
                _ => return Ok(table.touch(&wire, now).map(|_| wire)),
            }
        }
        let wanted = Flow { destination: handle.map_or(local.destination, |it| it.destination), ..local };
        let owner = match (handle, table.by_wire.get(&wanted)) {
            (Some(handle), _) => Owner::User(handle.user),
            (None, Some(rival)) => rival.owner,
            (None, None) => return Ok(None),
        };
        let is_free = |flow: &Flow| !table.by_wire.contains_key(flow) && !is_taken(flow);
        let wire = if translation::has_source_port(&wanted) && !is_free(&wanted) {
            let spare = |at: usize| SPARE_PORTS.start() + (at % SPARE_PORTS.len()) as u16;
            let with_port = |at| Flow { ports: [spare(at), wanted.ports[1]], ..wanted };
            let found = (table.next_port..).take(PORT_TRIES).find(|at| is_free(&with_port(*at)));
            table.next_port = found.map_or(table.next_port + PORT_TRIES, |at| at + 1) % SPARE_PORTS.len();
            with_port(found.ok_or(DropReason::FlowsFull)?)
        } else {
            // Without ports, the latest flow takes the wire form.
            wanted
        };
        self.insert(table, [local, wire], (owner, handle.cloned().map(Pin::Handle)), now).map(Some)
    }

    /// The flow that the host must see this packet in, if that differs.
    pub(crate) fn inbound(&self, packet: &[u8], now: UnixTime) -> Option<Flow> {
        let datagram = translation::parse(packet).filter(|it| self.may_have(it.flow.source))?;
        let table = &mut *self.table();
        let wire = table.fragments.flow_of(&datagram)?.reversed();
        table.by_wire.get(&wire).filter(|entry| entry.local != wire)?;
        table.touch(&wire, now).map(|local| local.reversed())
    }

    /// The wire form and the pin of a packet that leaves, with or without a rule.
    #[inline]
    pub(crate) fn find(&self, packet: &[u8]) -> Option<(Flow, Pin)> {
        if self.count() == 0 { None } else { self.look_up(packet) }
    }

    #[inline(never)]
    fn look_up(&self, packet: &[u8]) -> Option<(Flow, Pin)> {
        let inner = &packet[rbf::Layout::parse_start(packet).map_or(0, rbf::Layout::payload)..];
        let datagram = translation::parse(inner).filter(|it| self.may_have(it.flow.destination))?;
        let table = &mut *self.table();
        let wire = table.fragments.flow_of(&datagram)?;
        Some((wire, table.by_wire.get(&wire)?.pin.clone()?))
    }

    /// Whether a return request for this flow is due. If so, it counts as sent.
    pub(crate) fn take_request(&self, wire: &Flow, now: UnixTime) -> bool {
        let table = &mut *self.table();
        let is_due =
            |it: &&mut Entry| it.requests < FIRST_REQUESTS || now.distance(it.last_request) >= REQUEST_INTERVAL;
        let due = table.by_wire.get_mut(wire).filter(is_due);
        due.map(|entry| (entry.requests, entry.last_request) = (entry.requests.saturating_add(1), now)).is_some()
    }

    /// Pins the answers of a flow that `path`'s last realm has sent. It never displaces a flow of this host's programs.
    pub(crate) fn pin_answers(&self, answers: Flow, path: &[RealmId], now: UnixTime) -> Result<(), DropReason> {
        let (table, owner) = (&mut *self.table(), Owner::Realm(*path.last().ok_or(DropReason::Malformed)?));
        match table.wire_forms.get(&answers).or(Some(&answers)).and_then(|wire| table.by_wire.get(wire)) {
            Some(Entry { pin: Some(Pin::Return(old, _)), .. }) if **old == *path => drop(table.touch(&answers, now)),
            Some(Entry { pin: Some(Pin::Handle(_)) | None, .. }) => {}
            _ => drop(self.insert(table, [answers; 2], (owner, Some(Pin::Return(path.into(), now))), now)?),
        }
        Ok(())
    }

    /// The local and the wire form of the user's most recent flow that `is_it` takes in its local form.
    pub fn latest_of(&self, user: u32, is_it: impl Fn(&Flow) -> bool) -> Option<[Flow; 2]> {
        let table = self.table();
        let mut flows = table.by_owner.get(&Owner::User(user))?.iter();
        flows.find_map(|(wire, ())| Some([table.by_wire[wire].local, *wire]).filter(|[local, _]| is_it(local)))
    }

    pub fn expire(&self, now: UnixTime) {
        let table = &mut *self.table();
        let is_over = |(wire, entry): &(&Flow, &Entry)| {
            now.distance(entry.last_used)
                > match entry.pin {
                    Some(Pin::Return(..)) => RETURN_LIFETIME,
                    _ if wire.protocol == TCP => TCP_IDLE_LIFETIME,
                    _ => IDLE_LIFETIME,
                }
        };
        let over: Vec<_> = table.by_wire.iter().filter(is_over).map(|(wire, _)| *wire).collect();
        over.iter().for_each(|wire| self.remove(table, wire));
    }
}

impl Table {
    /// Records a use, and gives the local form.
    fn touch(&mut self, wire: &Flow, now: UnixTime) -> Option<Flow> {
        let entry = self.by_wire.get_mut(wire)?;
        if std::mem::replace(&mut entry.last_used, now).seconds() != now.seconds() {
            self.by_owner.get_mut(&entry.owner)?.promote(wire);
        }
        Some(entry.local)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;
    use waybill_wire::flow::UDP;

    use super::*;

    const NOW: UnixTime = UnixTime::from_seconds(1 << 30);
    const PEER: [u8; 4] = [10, 0, 0, 2];

    fn handle(number: u8, user: u32) -> Arc<Handle> {
        let (address, destination) = ([240, 77, 0, number].into(), PEER.into());
        Arc::new(Handle { address, destination, user, path: None, presets: Vec::new(), last_used: 0.into() })
    }

    fn flow(destination: IpAddr, port: u16) -> Flow {
        Flow { source: [10, 0, 0, 1].into(), destination, protocol: UDP, ports: [port, 9] }
    }

    fn send(flows: &PinnedFlows, handle: Option<&Arc<Handle>>, port: u16) -> Result<[Flow; 2], DropReason> {
        let local = flow(handle.map_or(PEER.into(), |it| it.address), port);
        let datagram = Datagram { flow: local, transport: 20, end: 28, fragment: None };
        Ok([local, flows.outbound(&datagram, handle, |_| false, NOW)?.unwrap_or(local)])
    }

    proptest! {
        #[test]
        fn each_answer_goes_to_the_flow_that_has_last_sent_in_its_wire_form(
            sends in prop::collection::vec((0..4usize, prop::sample::select(&[5000, 5001, 61_000, 61_001][..])), 0..40)
        ) {
            let (flows, handles) = (PinnedFlows::default(), [1, 2, 3].map(|number| handle(number, 0)));
            let mut pinned = HashMap::new();
            for (place, port) in sends {
                let [local, wire] = send(&flows, handles.get(place), port).unwrap();
                prop_assert!(place == 3 || *pinned.entry(local).or_insert(wire) == wire);
                for (local, wire) in pinned.iter().chain([(&local, &wire)]) {
                    let answer = wire.reversed().udp_packet(&[]).unwrap();
                    prop_assert_eq!(flows.inbound(&answer, NOW).unwrap_or(wire.reversed()), local.reversed());
                }
            }
            prop_assert_eq!(pinned.values().collect::<HashSet<_>>().len(), pinned.len());
            flows.expire(NOW + 2 * IDLE_LIFETIME);
            prop_assert!(flows.count() == 0 && !flows.may_have(PEER.into()));
        }
    }

    #[test]
    fn bounds_hold_and_no_user_or_realm_displaces_anothers_flows() {
        let (flows, [honest, greedy]) = (PinnedFlows::default(), [1, 2].map(|user| handle(user, user.into())));
        let [local, wire] = send(&flows, Some(&honest), 1).unwrap();
        assert!((2..30_000).all(|port| send(&flows, Some(&greedy), port).is_ok()));
        assert_eq!(flows.count(), 1 + MAX_FLOWS_OF_ONE);
        for (realm, port) in (0..12).flat_map(|realm| (0..10_000).map(move |port| (realm, port))) {
            let _ = flows.pin_answers(flow([10, 1, 0, realm].into(), port), &[RealmId([realm; _])], NOW);
        }
        flows.pin_answers(wire, &[RealmId([0; _])], NOW).unwrap();
        assert_eq!(flows.count(), 1 + MAX_FLOWS_OF_ONE + MAX_FLOWS);
        assert_eq!(flows.latest_of(1, |_| true), Some([local, wire]));
    }
}
