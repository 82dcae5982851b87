//! The flows that each worker has seen lately, for the audit records. The audit thread takes them every second.

use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashMap;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::{Datagram, Flow};
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::path::{Path, RealmId};
use waybill_wire::time::UnixTime;

use crate::items::Hops;

/// For each worker. A sender may add a flow while it has fewer than are free, so one alone gets half.
pub const MAX_FLOWS: usize = 1 << 17;
/// Each also takes room for its hops.
const FLOWS_FOR_A_GROUP: usize = 16;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Outcome {
    Delivered,
    /// Its functions have passed it, and it goes on.
    Passed,
    /// With the function and its rule, if one has dropped it.
    Dropped(DropReason, Option<Arc<str>>),
}

pub struct Seen {
    pub first: UnixTime,
    pub last: UnixTime,
    pub packets: u64,
    pub bytes: u64,
}

/// The flows that have one path and one outcome.
pub struct Group {
    pub hops: Hops,
    pub flows: HashMap<Flow, Seen>,
    /// Its sender's place in [`Tally::senders`].
    sender: usize,
}

pub struct Sender {
    pub realm: RealmId,
    flows: usize,
    pub unrecorded_packets: u64,
}

#[derive(Default)]
pub struct Tally {
    /// By the address of the hops, which the group keeps alive.
    pub groups: HashMap<(usize, Outcome), Group>,
    pub senders: Vec<Sender>,
    places: HashMap<RealmId, usize>,
    flows: usize,
}

impl Tally {
    /// Says whether the sender has room for so many more. If not, the packets count as unrecorded.
    fn charge(senders: &mut [Sender], all: &mut usize, (place, flows): (usize, usize), packets: u64) -> bool {
        let sender = &mut senders[place];
        let has_room = sender.flows + flows <= MAX_FLOWS - *all;
        if has_room {
            (sender.flows, *all) = (sender.flows + flows, *all + flows);
        } else {
            sender.unrecorded_packets += packets;
        }
        has_room
    }

    #[cold]
    fn add_group(&mut self, key: (usize, Outcome), hops: &Hops, packets: u64) -> Option<()> {
        let Self { groups, senders, places, flows } = self;
        let realm = Path(hops)
            .realms()
            .next()
            .filter(|it| places.len() < MAX_FLOWS / FLOWS_FOR_A_GROUP || places.contains_key(it));
        let sender = *places.entry(realm.unwrap_or(RealmId([0; _]))).or_insert_with_key(|&realm| {
            senders.push(Sender { realm, flows: 0, unrecorded_packets: 0 });
            senders.len() - 1
        });
        let group = || Group { hops: Arc::clone(hops), flows: HashMap::new(), sender };
        Self::charge(senders, flows, (sender, FLOWS_FOR_A_GROUP), packets).then(|| drop(groups.insert(key, group())))
    }

    #[inline]
    fn add(&mut self, hops: &Hops, outcome: Outcome, flow: Flow, new: Seen) -> Option<()> {
        let key = (hops.as_ptr().addr(), outcome);
        let group = match self.groups.get_mut(&key) {
            Some(group) => group,
            None => self.add_group(key.clone(), hops, new.packets).and_then(|()| self.groups.get_mut(&key))?,
        };
        match group.flows.get_mut(&flow) {
            Some(seen) => {
                (seen.last, seen.packets, seen.bytes) = (new.last, seen.packets + new.packets, seen.bytes + new.bytes)
            }
            None => {
                Self::charge(&mut self.senders, &mut self.flows, (group.sender, 1), new.packets).then_some(())?;
                group.flows.insert(flow, new);
            }
        }
        Some(())
    }
}

/// Each worker has its own lock, which the audit thread holds only to swap the tally.
pub struct FlowTallies(Box<[Mutex<(Tally, Fragments)>]>);

impl FlowTallies {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Mutex::default()).collect())
    }

    /// Takes an IP packet, and the number of ICING packets that have carried it.
    #[inline]
    pub(crate) fn add(
        &self,
        (worker, now): (usize, UnixTime),
        hops: &Hops,
        outcome: Outcome,
        (packet, pieces): (&[u8], usize),
    ) {
        if let Ok(datagram) = Datagram::parse(packet) {
            let seen = Seen { first: now, last: now, packets: pieces as u64, bytes: datagram.end as u64 };
            let (tally, fragments) = &mut *self.0[worker].lock().unwrap_or_else(PoisonError::into_inner);
            // A dropped fragment may have a forged source, and must not give its ports to another's datagram.
            let flow = if matches!(outcome, Outcome::Dropped(..)) { None } else { fragments.flow_of(&datagram) };
            tally.add(hops, outcome, flow.unwrap_or(datagram.flow), seen);
        }
    }

    pub fn take(&self) -> impl Iterator<Item = Tally> {
        self.0.iter().map(|tally| std::mem::take(&mut tally.lock().unwrap_or_else(PoisonError::into_inner).0))
    }
}

#[cfg(test)]
mod tests {
    use waybill_wire::path::{Vnode, undated};

    use super::*;

    #[test]
    fn a_flood_leaves_room_for_other_senders_and_is_counted() {
        let (mut tally, now) = (Tally::default(), UnixTime::default());
        for (sender, count) in [(1, 200_000), (2, 20_000)] {
            let hops = undated([sender, 9].map(|it| (RealmId([it; 32]), Vnode(0)))).into();
            for number in 0..count {
                let flow = Flow {
                    source: std::net::Ipv4Addr::from_bits(number).into(),
                    destination: [1; 4].into(),
                    protocol: 6,
                    ports: [1, 2],
                };
                tally.add(&hops, Outcome::Delivered, flow, Seen { first: now, last: now, packets: 1, bytes: 1 });
            }
        }
        let recorded: usize = tally.groups.values().map(|group| group.flows.len()).sum();
        let unrecorded: Vec<_> = tally.senders.iter().map(|sender| sender.unrecorded_packets as usize).collect();
        assert!(recorded <= MAX_FLOWS && unrecorded == [220_000 - recorded, 0], "{recorded} {unrecorded:?}");
    }
}
