//! No honest transfer hangs or is blocked, whatever happens to its packets and to the IDS's state.

use proptest::prelude::*;

use super::*;

const SEGMENTS: usize = 60;
const WINDOW: usize = 20;

/// What happens in one round trip.
#[derive(Clone, Debug)]
struct Round {
    /// One bit for each segment of the window.
    lost_before: u32,
    lost_after: u32,
    bypassing: u32,
    order: Vec<usize>,
    is_ack_seen: bool,
    is_evicted: bool,
    is_reloaded: bool,
}

fn round() -> impl Strategy<Value = Round> {
    let few = || prop_oneof![Just(0), any::<[u32; 2]>().prop_map(|[one, other]| one & other)];
    let order = Just((0..WINDOW).collect::<Vec<_>>());
    let (order, rarely) = (prop_oneof![order.clone(), order.prop_shuffle()], || prop::bool::weighted(0.15));
    (few(), few(), prop_oneof![Just(0), few(), Just(u32::MAX)], order, any::<bool>(), rarely(), rarely()).prop_map(
        |(lost_before, lost_after, bypassing, order, is_ack_seen, is_evicted, is_reloaded)| Round {
            lost_before,
            lost_after,
            bypassing,
            order,
            is_ack_seen,
            is_evicted,
            is_reloaded,
        },
    )
}

/// A sender with selective acknowledgement, which never repeats what the receiver has.
struct Transfer {
    link: Link,
    bytes: Vec<u8>,
    received: [bool; SEGMENTS],
    is_two_way: bool,
}

impl Transfer {
    fn acknowledged(&self) -> usize {
        self.received.iter().take_while(|it| **it).count()
    }

    fn offset(&self, number: usize) -> usize {
        self.bytes.len() * number / SEGMENTS
    }

    fn run(&mut self, round: &Round, window: usize) {
        if round.is_evicted {
            self.link.connections = Connections::default();
        }
        if round.is_reloaded {
            self.link.inspector = inspector(WEB_RULES, Settings::default());
        }
        let first = self.acknowledged();
        for place in round.order.iter().filter(|place| **place < window && first + **place < SEGMENTS) {
            let (number, has) = (first + place, |bits: u32| bits >> place & 1 == 1);
            if self.received[number] || has(round.lost_before) {
                continue;
            }
            let (start, end) = (self.offset(number), self.offset(number + 1));
            let mut inspect = || self.link.send_at(CLIENT, ACK, start as i32, &self.bytes[start..end]).decision;
            match if has(round.bypassing) { Decision::Pass } else { inspect() } {
                Decision::Pass => self.received[number] = !has(round.lost_after),
                Decision::Drop { cause, .. } => assert_eq!(&*cause, "TCP segment out of order"),
            }
        }
        if self.is_two_way && round.is_ack_seen {
            let ack = self.link.next[CLIENT].wrapping_add(self.offset(self.acknowledged()) as u32);
            assert_eq!(self.link.inspect(&segment(SERVER, ACK, self.link.next[SERVER], ack, b"")), Finding::default());
        }
        self.link.wait(300);
    }
}

proptest! {
    #![proptest_config(waybill_testing::seeded(600))]

    #[test]
    fn an_honest_transfer_always_finishes(
        rounds in prop::collection::vec(round(), 0..12),
        (is_two_way, are_last_acks_seen, is_handshake_seen) in any::<(bool, bool, bool)>(),
        body_len in prop_oneof![1..50usize, 1..20_000usize],
        window in prop_oneof![Just(1), Just(WINDOW)],
    ) {
        let mut link = Link::unopened(WEB_RULES, Settings::default());
        if is_handshake_seen {
            link.send_at(CLIENT, SYN, -1, b"");
        }
        let body: String = (0..body_len).map(|at| char::from(b'a' + (at % 23) as u8)).collect();
        let mut transfer = Transfer { link, bytes: post(&body).repeat(4).into(), received: [false; SEGMENTS], is_two_way };
        rounds.iter().for_each(|round| transfer.run(round, WINDOW));
        let calm = Round {
            lost_before: 0,
            lost_after: 0,
            bypassing: 0,
            order: (0..WINDOW).collect(),
            is_ack_seen: are_last_acks_seen,
            is_evicted: false,
            is_reloaded: false,
        };
        // With ACKs a stall lasts one round trip, and without them until the IDS resynchronises.
        let limit = if is_two_way && are_last_acks_seen { 2 } else { 6 };
        while let before @ ..SEGMENTS = transfer.acknowledged() {
            let has_advanced = (0..limit).any(|_| {
                transfer.run(&calm, window);
                transfer.acknowledged() > before
            });
            prop_assert!(has_advanced, "stalled at segment {before}");
        }
    }
}
