//! Networks of the daemon's own reservation agents, in memory, on a clock of the test's.

pub mod fuzz;
mod newcomers;
mod pathlets;
mod properties;
mod protocol;
mod segments;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use waybill_icing::control::certificate::CLOCK_SLACK;
use waybill_icing::control::fixtures::{Link, START, id, lone_speaker, node};
use waybill_icing::control::message::HopIds;
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::speaker::Speaker;
use waybill_icing::relationship::Relationship;
use waybill_icing::vnodes::BOOKED;
use waybill_testing::script::Liar;
use waybill_wire::codec::Codec;
use waybill_wire::path::Vnode;
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

use super::ReservationAgent;
use super::message::{Offer, RateRange, ReservationMessage, Verdict};
use crate::book::{EntryKey, Page, Reservation, ReservationTable, Settings};
use crate::booking::{BookingKey, Bookings};

const DELTA: f64 = 0.8;
const TERM: Duration = Duration::from_secs(20);
const STEP: Duration = Duration::from_millis(125);
const MEGABIT: u64 = 1_000_000;

struct Realm {
    speaker: Speaker,
    agent: ReservationAgent,
    bookings: Arc<Bookings>,
    store: BTreeMap<Page, Vec<u8>>,
}

struct Network {
    realms: Vec<Realm>,
    now: UnixTime,
    /// In percent, of messages lost and of messages that come again later.
    trouble: u8,
    /// Messages from the one to the other are lost.
    cuts: BTreeSet<(usize, usize)>,
    delayed: Vec<(usize, usize, ReservationMessage)>,
    /// All that has been sent, for the hostile to use.
    overheard: Vec<(usize, usize, ReservationMessage)>,
    random: fastrand::Rng,
    liar: Liar,
}

fn hops(number: u32, path: &[usize]) -> HopIds {
    let vnode = |index: usize| Vnode(BOOKED.first().0 + if index == 0 { number } else { 0 });
    path.iter().enumerate().map(|(index, node)| (id(*node), vnode(index))).collect()
}

impl Network {
    /// Each link has its capacity in megabits.
    fn new(count: usize, links: &[(usize, usize, u64)], seed: u64) -> Self {
        let mutual: Vec<Link> = links.iter().map(|&(one, other, _)| (one, other, Relationship::Mutual)).collect();
        let realm = |own: usize| {
            let both_ways = links.iter().flat_map(|&(one, other, it)| [(one, other, it), (other, one, it)]);
            let links =
                both_ways.filter(|link| link.0 == own).map(|(_, to, it)| (id(to), [Rate(it * MEGABIT); 2])).collect();
            let settings = Settings {
                own: id(own),
                delta: DELTA,
                max_term: TERM,
                max_entries: 4096,
                memory: CLOCK_SLACK,
                links,
                aliases: BTreeMap::new(),
                forwarder: Default::default(),
            };
            let bookings = Arc::default();
            Realm {
                speaker: lone_speaker(own, &mutual),
                agent: agent(settings, &bookings),
                bookings,
                store: BTreeMap::new(),
            }
        };
        let (cuts, delayed, overheard) = Default::default();
        let (realms, random) = ((0..count).map(realm).collect(), fastrand::Rng::with_seed(seed));
        Self { realms, now: START, trouble: 0, cuts, delayed, overheard, random, liar: Liar::default() }
    }

    /// It keeps only what it had stored.
    fn restart(&mut self, node: usize) {
        let Realm { agent: old, bookings, store, .. } = &mut self.realms[node];
        *bookings = Arc::default();
        *old = agent(old.book.settings().clone(), bookings);
        store.values().for_each(|bytes| old.book.load(bytes).unwrap());
    }

    fn range(&self, least: Rate, most: u64) -> Option<RateRange> {
        Some(RateRange { least, most: Rate(most * MEGABIT), until: Expiry((self.now + TERM).seconds()) })
    }

    fn order(&mut self, hops: &HopIds, range: Option<RateRange>) -> UnixTime {
        let Realm { speaker, agent, .. } = &mut self.realms[node(hops[0].0)];
        agent.order(speaker, hops.clone(), range, self.now)
    }

    fn handle_message(&mut self, from: usize, to: usize, note: &ReservationMessage) -> Result<(), Rejection> {
        let Realm { speaker, agent, .. } = &mut self.realms[to];
        agent.handle_message(speaker, id(from), self.liar.pass(note).ok_or(Rejection::Malformed)?, self.now)
    }

    /// As in the daemon, what a realm says leaves after it has stored its book.
    fn sent_by(&mut self, from: usize) -> Vec<(usize, usize, ReservationMessage)> {
        let Realm { agent, store, .. } = &mut self.realms[from];
        for page in std::mem::take(&mut agent.book.unsaved) {
            store.remove(&page);
            store.extend(agent.book.save(page).map(|bytes| (page, bytes)));
        }
        agent.outbox.drain(..).map(|(to, note)| (from, node(to), note)).collect()
    }

    fn step(&mut self) {
        self.now = self.now + STEP;
        let mut messages = std::mem::take(&mut self.delayed);
        for from in 0..self.realms.len() {
            let Realm { speaker, agent, .. } = &mut self.realms[from];
            agent.poll(speaker, self.now);
            messages.extend(self.sent_by(from));
        }
        while !messages.is_empty() {
            let (from, to, note) = messages.swap_remove(self.random.usize(..messages.len()));
            if self.random.u8(..100) < self.trouble {
                self.delayed.push((from, to, note.clone()));
            }
            if self.random.u8(..100) >= self.trouble && !self.cuts.contains(&(from, to)) {
                let _ = self.handle_message(from, to, &note);
                messages.extend(self.sent_by(to));
            }
            self.overheard.push((from, to, note));
        }
    }

    fn pass(&mut self, time: Duration) {
        (0..time.div_duration_f64(STEP) as u32).for_each(|_| self.step());
    }

    /// Orders, and waits for the verdict.
    fn ask(&mut self, hops: &HopIds, range: Option<RateRange>) -> Verdict {
        self.order(hops, range);
        loop {
            self.step();
            if let Some((.., verdict)) = self.realms[node(hops[0].0)].agent.verdicts.pop() {
                return verdict;
            }
        }
    }

    #[track_caller]
    fn reserve(&mut self, hops: &HopIds, most: u64) -> Offer {
        let Verdict::Granted { granted } = self.ask(hops, self.range(Rate::MIN, most)) else {
            panic!("it was refused")
        };
        granted.offer
    }

    fn entry(&self, hops: &HopIds, index: usize) -> Option<&Reservation> {
        let place = EntryKey { from: hops[index.saturating_sub(1)].0, key: BookingKey::of(hops) };
        self.realms[node(hops[index].0)].agent.book.get(place)
    }

    /// What the workers of each hop would let through.
    fn policed(&self, hops: &HopIds) -> Vec<u64> {
        let key = BookingKey::of(hops);
        hops.iter().map(|(realm, _)| self.realms[node(*realm)].bookings.find(key).map_or(0, |it| it.rate().0)).collect()
    }

    fn held(&self, hops: &HopIds) -> Vec<u64> {
        (0..hops.len()).map(|index| self.entry(hops, index).map_or(0, |entry| entry.held().0)).collect()
    }
}

fn agent(settings: Settings, bookings: &Arc<Bookings>) -> ReservationAgent {
    let mut agent = ReservationAgent::new(ReservationTable::new(settings, Arc::clone(bookings)));
    agent.set_rate_limit(20);
    agent
}
