//! A network of the daemon's own reservation tables on a virtual clock. Orders pass at once, and nothing is signed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use waybill_icing::control::certificate::CLOCK_SLACK;
use waybill_reservations::book::{EntryKey, Reservation, ReservationTable, Settings, Version};
use waybill_reservations::booking::BookingKey;
use waybill_reservations::settings::ReservationsConfig;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

/// The paper's `maxT`. A tick of its clock is a second here.
pub const TERM: u64 = 20;
/// As the gateway does, after a third of the term.
const RENEWAL: u64 = TERM / 3;
const START: UnixTime = UnixTime::from_seconds(1_800_000_000);
const GIGABIT: f64 = 1e9;

/// Two realms, and the link's capacity in Gbit/s, which is the unit of every rate here.
pub type Link = (usize, usize, f64);

pub struct Demand {
    pub source: usize,
    /// The realms that it passes. The first may be a neighbour that does not reserve by the rules.
    pub path: Vec<usize>,
    /// The index of the first realm that does.
    pub first_honest: usize,
    pub rate: f64,
    /// The tick of its first order.
    pub start: u64,
}

pub struct Simulation {
    books: Vec<ReservationTable>,
    pub demands: Vec<Demand>,
    pub tick: u64,
    /// For each demand, what the first honest realm offered to its latest order.
    pub first_offers: Vec<f64>,
}

fn id(node: usize) -> RealmId {
    let mut id = RealmId([1; 32]);
    id.0[..8].copy_from_slice(&(node as u64).to_be_bytes());
    id
}

impl Simulation {
    pub fn new(links: &[Link], demands: Vec<Demand>) -> Self {
        let ReservationsConfig { delta, max_entries, .. } = ReservationsConfig::default();
        let both_ways = || links.iter().flat_map(|&(one, other, it)| [(one, other, it), (other, one, it)]);
        let book = |own: usize| {
            let own_links = both_ways().filter(|link| link.0 == own);
            let settings = Settings {
                own: id(own),
                delta,
                max_term: Duration::from_secs(TERM),
                max_entries,
                memory: CLOCK_SLACK,
                links: own_links.map(|(_, to, it)| (id(to), [Rate((it * GIGABIT) as u64); 2])).collect(),
                aliases: BTreeMap::new(),
                forwarder: Default::default(),
            };
            ReservationTable::new(settings, Arc::default())
        };
        let books = (0..both_ways().map(|link| link.0 + 1).max().unwrap_or(0)).map(book).collect();
        Self { books, first_offers: vec![0.0; demands.len()], demands, tick: 0 }
    }

    /// The honest realms on a demand's path, each with its entry and the next realm.
    fn hops(&self, number: usize) -> Vec<(usize, EntryKey, RealmId)> {
        let (Demand { path, first_honest, .. }, key) =
            (&self.demands[number], BookingKey { digest: (number as u128).to_le_bytes() });
        let hop = |at: usize| {
            (path[at], EntryKey { from: id(path[at.saturating_sub(1)]), key }, id(path[(at + 1).min(path.len() - 1)]))
        };
        (*first_honest..path.len()).map(hop).collect()
    }

    fn order(&mut self, number: usize, now: UnixTime) {
        let (hops, Demand { source, rate, .. }) = (self.hops(number), &self.demands[number]);
        let (rate, until) = (Rate((rate * GIGABIT) as u64), Expiry(now.seconds() + TERM));
        let mut offer = Version { demand: rate, rate, until };
        for (index, &(node, place, to)) in hops.iter().enumerate() {
            let (book, entry) = (&mut self.books[node], Reservation::new(id(*source), to, to, now));
            let held = book.open(place, entry).and_then(|()| book.hold(place, offer, Rate::MIN, now));
            offer = held.unwrap_or(Version { rate: Rate(0), ..offer });
            if index == 0 {
                self.first_offers[number] = offer.rate.0 as f64 / GIGABIT;
            }
            if offer.rate < Rate::MIN {
                return hops[..=index].iter().for_each(|&(node, place, _)| self.books[node].drop_pending(place));
            }
        }
        hops.into_iter().for_each(|(node, place, _)| _ = self.books[node].confirm(place, offer.rate, until, now));
    }

    pub fn run(&mut self, ticks: u64) {
        for _ in 0..ticks {
            let now = START + Duration::from_secs(self.tick);
            self.books.iter_mut().for_each(|book| book.expire(now));
            for number in 0..self.demands.len() {
                if self.tick.checked_sub(self.demands[number].start).is_some_and(|age| age % RENEWAL == 0) {
                    self.order(number, now);
                }
            }
            self.tick += 1;
        }
    }

    /// What each demand may send now.
    pub fn allocations(&self) -> Vec<f64> {
        let booked = |number| {
            let entry = self.hops(number).pop().and_then(|(node, place, _)| self.books[node].get(place));
            entry.map_or(0.0, |entry| entry.booked().0 as f64 / GIGABIT)
        };
        (0..self.demands.len()).map(booked).collect()
    }
}
