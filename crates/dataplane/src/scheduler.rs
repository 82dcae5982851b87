//! A bounded queue with strict priorities, and hierarchical weighted fair queueing within each. At each level of the
//! tree, the branch that has sent least for its weight goes next. When the queue is full, the lowest priority loses a
//! packet, from the branch that holds most for its weight at each level.

use std::collections::VecDeque;

use arrayvec::ArrayVec;
use hashbrown::HashMap;
use waybill_icing::policy::Class;
use waybill_reservations::booking::Reserved;
use waybill_wire::replay;
use waybill_wire::time::UnixTime;

use crate::codel::CoDel;

const PRIORITIES: usize = Class::RESERVED.priority as usize + 1;
pub const MAX_DEPTH: usize = 8;
/// A branch that was empty starts this many bytes behind. Otherwise one that often empties would always go first.
const START_PENALTY: usize = 1500;
/// What a byte counts for at a weight of 1.
const SCALE: u64 = 1 << 12;

/// A place in the tree. Its class's weight counts at the first level.
#[derive(Clone, Debug, Default)]
pub struct QueueKey {
    pub class: Class,
    pub keys: ArrayVec<u64, MAX_DEPTH>,
    pub reserved: Reserved,
}

impl QueueKey {
    /// For a flat queue that is shared equally among users. An ID is a hash or a public key, so its first bytes
    /// suffice.
    pub fn of_user(id: &[u8]) -> Self {
        let key = id.first_chunk().map_or(0, |start| u64::from_be_bytes(*start));
        Self { keys: [key].into_iter().collect(), ..Self::default() }
    }
}

/// What [`Scheduler::pop_managed`] needs to know of a packet.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub queued: UnixTime,
    /// Its counter, if its leaf is one of several flows under its path.
    pub counter: Option<u64>,
    /// Whether a congestion mark would reach its receiver.
    pub takes_mark: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Send,
    Mark,
    Drop,
}

/// Its parent, its key there, and whether it holds packets or other nodes.
type NodePlace = (usize, u64, bool);

struct SchedulerNode<T> {
    name: NodePlace,
    weight: u64,
    /// The virtual time at which its parent next serves it.
    turn: u64,
    /// Its own virtual time: the `turn` of the child that it served last.
    clock: u64,
    count: u64,
    /// The bytes that a leaf may move to the reserved class.
    credit: usize,
    codel: CoDel,
    /// In a path's node, the highest counter that it has sent.
    highest_counter: u64,
    /// The children that hold packets, in the order of their turns.
    children: VecDeque<usize>,
    items: VecDeque<(usize, T)>,
}

impl<T> SchedulerNode<T> {
    fn new() -> Self {
        Self {
            name: (0, 0, false),
            weight: 1,
            turn: 0,
            clock: 0,
            count: 0,
            credit: 0,
            codel: CoDel::default(),
            highest_counter: 0,
            children: VecDeque::new(),
            items: VecDeque::new(),
        }
    }
}

pub struct Scheduler<T> {
    /// The first nodes are the roots, one for each priority.
    nodes: Vec<SchedulerNode<T>>,
    places: HashMap<NodePlace, usize>,
    free: Vec<usize>,
    count: usize,
    pub capacity: usize,
}

impl<T> Scheduler<T> {
    pub fn new(capacity: usize) -> Self {
        let nodes = std::iter::repeat_with(SchedulerNode::new).take(PRIORITIES).collect();
        Self { nodes, places: HashMap::new(), free: Vec::new(), count: 0, capacity }
    }

    #[inline]
    pub const fn count(&self) -> usize {
        self.count
    }

    /// If the queue is full, gives back the item that it drops, which may be an older one. `keys` must not be empty.
    pub fn push(&mut self, QueueKey { class, keys, reserved }: &QueueKey, len: usize, item: T) -> Option<T> {
        match reserved {
            Reserved::None => _ = self.insert(*class, keys, (len, item)),
            Reserved::InOrder if self.has_lane(*class, keys) => {
                let leaf = self.insert(*class, keys, (len, item));
                self.promote(leaf, keys, len);
            }
            Reserved::InOrder | Reserved::AtOnce => _ = self.insert(Class::RESERVED, keys, (len, item)),
        }
        (self.count > self.capacity).then(|| self.evict()).flatten()
    }

    fn has_lane(&self, class: Class, keys: &[u64]) -> bool {
        let step = |at, (depth, key): (usize, &u64)| self.places.get(&(at, *key, depth + 1 == keys.len())).copied();
        keys.iter().enumerate().try_fold(usize::from(class.priority) % PRIORITIES, step).is_some()
    }

    /// Moves the oldest `len` bytes of a flow to the reserved class, in place of a new packet that is within its
    /// reservation. If that packet overtook them, TCP would take it for loss.
    fn promote(&mut self, leaf: usize, keys: &[u64], len: usize) {
        self.nodes[leaf].credit += len;
        loop {
            let SchedulerNode { credit, items, .. } = &mut self.nodes[leaf];
            let is_paid = items.front().is_some_and(|(len, _)| len <= credit);
            let Some(oldest) = is_paid.then(|| items.pop_front()).flatten() else { return };
            *credit -= oldest.0;
            let was_last = items.is_empty();
            self.remove(leaf, None);
            self.insert(Class::RESERVED, keys, oldest);
            if was_last {
                return;
            }
        }
    }

    /// Gives the leaf that now holds the item.
    fn insert(&mut self, class: Class, keys: &[u64], item: (usize, T)) -> usize {
        let mut at = usize::from(class.priority) % PRIORITIES;
        for (depth, key) in keys.iter().enumerate() {
            at = self.child((at, *key, depth + 1 == keys.len()), if depth == 0 { class.weight.into() } else { 1 });
            self.nodes[at].count += 1;
        }
        self.nodes[at].items.push_back(item);
        self.count += 1;
        at
    }

    fn child(&mut self, name: NodePlace, weight: u64) -> usize {
        if let Some(at) = self.places.get(&name) {
            return *at;
        }
        let at = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(SchedulerNode::new());
            self.nodes.len() - 1
        });
        self.places.insert(name, at);
        let (turn, node) = (self.nodes[name.0].clock, &mut self.nodes[at]);
        (node.name, node.weight, node.turn, node.clock, node.credit) = (name, weight, turn, 0, 0);
        (node.codel, node.highest_counter) = (CoDel::default(), 0);
        self.advance_turn(at, START_PENALTY);
        at
    }

    /// Advances a node's turn by `len` bytes, and sorts it among its parent's children.
    fn advance_turn(&mut self, at: usize, len: usize) {
        let node = &mut self.nodes[at];
        node.turn += len as u64 * SCALE / node.weight;
        let (parent, turn) = (node.name.0, node.turn);
        let place = self.nodes[parent].children.partition_point(|other| self.nodes[*other].turn <= turn);
        self.nodes[parent].children.insert(place, at);
    }

    pub fn pop(&mut self) -> Option<T> {
        let (_, leaf) = self.next_leaf()?;
        let (len, item) = self.nodes[leaf].items.pop_front()?;
        self.remove(leaf, Some(len));
        Some(item)
    }

    /// Like [`Self::pop`], with CoDel on each leaf that is not reserved. It also drops a packet that other flows have
    /// overtaken so far that the next hop would take it for a replay.
    pub fn pop_managed(&mut self, now: UnixTime, ticket_of: impl FnOnce(&T) -> Ticket) -> Option<(T, Fate)> {
        let (priority, leaf) = self.next_leaf()?;
        let SchedulerNode { items, codel, name: (parent, ..), .. } = &mut self.nodes[leaf];
        let (len, item) = items.pop_front()?;
        let (ticket, parent) = (ticket_of(&item), *parent);
        let is_reserved = priority == usize::from(Class::RESERVED.priority);
        let is_signalled = !is_reserved && codel.signals(now.distance(ticket.queued), items.is_empty(), now);
        let highest = &mut self.nodes[parent].highest_counter;
        let is_late = ticket.counter.is_some_and(|counter| highest.saturating_sub(counter) >= replay::WINDOW);
        let fate = match is_signalled {
            false if !is_late => Fate::Send,
            true if !is_late && ticket.takes_mark => Fate::Mark,
            _ => Fate::Drop,
        };
        *highest = ticket.counter.filter(|_| fate != Fate::Drop).unwrap_or(0).max(*highest);
        self.remove(leaf, (fate != Fate::Drop).then_some(len));
        Some((item, fate))
    }

    /// The highest priority that holds an item, and its leaf whose turn it is.
    fn next_leaf(&mut self) -> Option<(usize, usize)> {
        let priority = (0..PRIORITIES).rfind(|root| !self.nodes[*root].children.is_empty())?;
        let mut at = priority;
        while let Some(&first) = self.nodes[at].children.front() {
            self.nodes[at].clock = self.nodes[first].turn;
            at = first;
        }
        Some((priority, at))
    }

    fn evict(&mut self) -> Option<T> {
        let mut at = (0..PRIORITIES).find(|root| !self.nodes[*root].children.is_empty())?;
        // A branch's last packet is not counted, or a branch with little traffic could lose all of it.
        let backlog = |node: &SchedulerNode<T>| (node.count - 1) * SCALE / node.weight;
        while let Some(longest) = self.nodes[at].children.iter().max_by_key(|child| backlog(&self.nodes[**child])) {
            at = *longest;
        }
        let (_, item) = self.nodes[at].items.pop_back()?;
        self.remove(at, None);
        Some(item)
    }

    /// Takes an item off a leaf and all above it, with its length if it was sent. Frees the nodes that have emptied.
    fn remove(&mut self, mut at: usize, sent: Option<usize>) {
        self.count -= 1;
        while at >= PRIORITIES {
            self.nodes[at].count -= 1;
            let (name, is_empty) = (self.nodes[at].name, self.nodes[at].count == 0);
            if is_empty || sent.is_some() {
                let siblings = &mut self.nodes[name.0].children;
                siblings.iter().position(|other| *other == at).and_then(|place| siblings.remove(place));
            }
            if is_empty {
                // Nodes are reused, so none keeps the memory of a long queue.
                self.nodes[at].items.shrink_to(8);
                self.nodes[at].children.shrink_to(8);
                self.places.remove(&name);
                self.free.push(at);
            } else if let Some(len) = sent {
                self.advance_turn(at, len);
            }
            at = name.0;
        }
        if self.nodes[at].children.is_empty() {
            self.nodes[at].clock = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn lane(priority: u8, weight: u16, keys: &[u64]) -> QueueKey {
        QueueKey { class: Class { priority, weight }, keys: keys.try_into().unwrap(), reserved: Reserved::None }
    }

    /// The percentage of the bytes that each lane gets, when each is offered all that it could send.
    fn shares<const N: usize>(lanes: [(QueueKey, usize); N]) -> [usize; N] {
        let (mut scheduler, mut sent) = (Scheduler::new(400), [0; N]);
        for _ in 0..20_000 {
            lanes.iter().enumerate().for_each(|(at, (lane, len))| _ = scheduler.push(lane, *len, at));
            scheduler.pop().into_iter().for_each(|at| sent[at] += lanes[at].1);
        }
        sent.map(|bytes| (200 * bytes / sent.iter().sum::<usize>()).div_ceil(2))
    }

    #[test]
    fn bytes_are_shared_by_priority_then_by_weight_and_then_down_the_tree() {
        assert_eq!(shares([(lane(0, 1, &[1]), 1400), (lane(0, 3, &[2]), 200)]), [25, 75]);
        assert_eq!(shares([(lane(0, 9, &[1]), 1400), (lane(1, 1, &[2]), 200)]), [0, 100]);
        let branch = |keys| (lane(0, 1, keys), 1000);
        assert_eq!(
            shares([&[1, 1][..], &[2, 1, 1], &[2, 2, 1], &[2, 2, 2]].map(branch)).map(|it| it / 2),
            [25, 12, 6, 6]
        );
    }

    #[test]
    fn a_reservation_takes_its_own_excess_along_in_order_and_by_bytes() {
        let lane =
            |key: u64, reserved| QueueKey { keys: [1, key].into_iter().collect(), reserved, ..QueueKey::default() };
        let mut scheduler = Scheduler::new(99);
        let rival = QueueKey { class: Class { priority: 7, weight: 1 }, ..lane(9, Reserved::None) };
        scheduler.push(&rival, 1000, "rival");
        for (reserved, len, name) in [
            (Reserved::None, 1000, "first"),
            (Reserved::None, 1000, "second"),
            (Reserved::InOrder, 600, "third"),
            (Reserved::AtOnce, 100, "probe"),
            (Reserved::InOrder, 600, "fourth"),
        ] {
            scheduler.push(&lane(1, reserved), len, name);
        }
        let order: Vec<_> = std::iter::from_fn(|| scheduler.pop()).collect();
        assert_eq!(order, ["probe", "first", "rival", "second", "third", "fourth"]);
    }

    #[test]
    fn a_packet_that_its_path_has_left_a_replay_window_behind_is_not_sent() {
        let mut scheduler = Scheduler::new(9);
        for (flow, counter) in [(1, 1), (1, 2), (1, 3), (2, 2 + replay::WINDOW)] {
            scheduler.push(&lane(0, 1, &[7, flow]), 1000, counter);
        }
        let ticket = |counter: &u64| Ticket { queued: UnixTime(0), counter: Some(*counter), takes_mark: true };
        let fates: Vec<_> = std::iter::from_fn(|| scheduler.pop_managed(UnixTime(0), ticket)).collect();
        assert_eq!(fates, [(1, Fate::Send), (2 + replay::WINDOW, Fate::Send), (2, Fate::Drop), (3, Fate::Send)]);
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(128))]

        #[test]
        fn each_item_comes_out_once_and_in_its_lanes_order(
            steps in prop::collection::vec((0..3u8, prop::collection::vec(0..2u64, 0..4), 0..9000usize), 0..300),
        ) {
            let (mut scheduler, mut served, mut offered) = (Scheduler::new(8), Vec::new(), Vec::new());
            for (number, (priority, keys, len)) in steps.into_iter().enumerate() {
                if keys.is_empty() {
                    served.extend(scheduler.pop());
                    continue;
                }
                offered.push(((priority, keys.clone()), number));
                let refused = scheduler.push(&lane(priority, 2, &keys), len, ((priority, keys), number));
                offered.retain(|item| Some(item) != refused.as_ref());
                prop_assert!(scheduler.count() <= 8 && scheduler.nodes.len() <= PRIORITIES + 9 * 3);
            }
            served.extend(std::iter::from_fn(|| scheduler.pop()));
            served.sort_by_key(|(lane, _)| lane.clone());
            offered.sort();
            prop_assert_eq!((served, scheduler.places.len()), (offered, 0));
        }
    }
}
