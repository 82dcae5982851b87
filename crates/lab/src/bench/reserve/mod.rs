//! What reservations cost a router: policing each packet, and admitting each order.

pub mod attackers;
mod simulation;
pub mod stability;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use waybill_config::router::RouterConfig;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::{Kernels, Key};
use waybill_icing::control::binding::{Profile, Trust};
use waybill_icing::control::certificate::CLOCK_SLACK;
use waybill_icing::control::envelope::Signer;
use waybill_icing::control::issuer::Issuer;
use waybill_icing::control::speaker::Speaker;
use waybill_icing::sender::Grant;
use waybill_icing::vnodes::BOOKED;
use waybill_linux::clock;
use waybill_reservations::book::{EntryKey, Reservation, ReservationTable, Settings, Version};
use waybill_reservations::booking::BookingKey;
use waybill_reservations::protocol::ReservationAgent;
use waybill_reservations::protocol::message::{Granted, Order, RateRange, ReservationMessage, Verdict};
use waybill_reservations::settings::ReservationsConfig;
use waybill_services::routing::in_memory::terms;
use waybill_wire::icing::Form;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

use super::pipeline::Testbench;
use super::samples::{Cost, Samples};
use super::traffic::{Frames, Realms, Workload};

const NEIGHBORS: usize = 8;
/// Orders in a round. They expire before the next round.
const ROUND: usize = 16;
const RESERVATIONS_PER_SOURCE: usize = 10;
const DEMAND: Rate = Rate(1_000_000);
/// Longer than the virtual clock runs.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Serialize)]
pub struct Policing {
    pub frame: usize,
    pub best_effort: Cost,
    pub reserved: Cost,
}

/// Times a best-effort router and a policing one, in alternating rounds.
pub fn policing(frame: usize, duration: Duration) -> Result<Policing> {
    let (realms, kernels) = (Realms::generate(), Kernels::fastest());
    let workload = Workload { hops: 7, index: 3, frames: Frames::Fixed(frame), paths: 1000, form: Form::Short };
    let mut rigs = [Testbench::alone(&realms, workload, kernels)?, Testbench::reserved(&realms, workload, kernels)?];
    rigs.iter_mut().for_each(Testbench::learn_paths);
    let (mut samples, start) = ([Samples::default(), Samples::default()], Instant::now());
    while samples[0].packets() == 0 || start.elapsed() < duration {
        for (rig, samples) in rigs.iter_mut().zip(&mut samples) {
            let (packets, start) = (rig.prepare(), Instant::now());
            rig.forward();
            samples.record(start.elapsed(), packets);
        }
    }
    let [plain, policed] = rigs.map(|rig| rig.status());
    ensure!(plain.forwarded == policed.reserved_packets && policed.dropped.is_empty(), "not every packet was policed");
    Ok(Policing { frame, best_effort: samples[0].cost(), reserved: samples[1].cost() })
}

#[derive(Serialize)]
pub struct Admission {
    pub reservations: usize,
    /// From the signed order to the verdict with this realm's consent.
    pub ns_per_order: f64,
    /// Working out the offer and booking it, with no cryptography.
    pub allocation_ns: f64,
}

/// A transit realm whose neighbours are the sources of the orders that are timed.
struct Transit {
    speaker: Speaker,
    agent: ReservationAgent,
    neighbors: Vec<Signer>,
    sources: usize,
    now: UnixTime,
    random: fastrand::Rng,
}

impl Transit {
    fn new(reservations: usize) -> Result<Self> {
        let neighbors: Vec<_> = (0..NEIGHBORS).map(|_| Signer::new(&RealmSecret::generate())).collect();
        let (ids, secret): (Vec<_>, _) = (neighbors.iter().map(Signer::realm).collect(), RealmSecret::generate());
        let realm = RouterConfig::transit(secret, Key::generate(), Vec::new(), Default::default()).realm;
        let issuer = Issuer::new(&realm, terms(realm.id(), &ids));
        let (delta, links) =
            (ReservationsConfig::default().delta, ids.iter().map(|id| (*id, [Rate::MAX; 2])).collect());
        let max_entries = 2 * (reservations + ROUND);
        let settings = Settings {
            own: realm.id(),
            delta,
            max_term: FOREVER,
            max_entries,
            memory: CLOCK_SLACK,
            links,
            aliases: Default::default(),
            forwarder: Default::default(),
        };
        let mut agent = ReservationAgent::new(ReservationTable::new(settings, Arc::default()));
        agent.set_rate_limit(100_000);
        let speaker = Speaker::new(issuer, Profile::default(), Trust::default());
        let sources = reservations.div_ceil(RESERVATIONS_PER_SOURCE);
        let mut transit =
            Self { speaker, agent, neighbors, sources, now: clock::now(), random: fastrand::Rng::with_seed(1) };
        (0..reservations).try_for_each(|_| transit.allocate(FOREVER))?;
        Ok(transit)
    }

    fn two_neighbors(&mut self) -> [usize; 2] {
        let from = self.random.usize(..NEIGHBORS);
        [from, (from + self.random.usize(1..NEIGHBORS)) % NEIGHBORS]
    }

    fn allocate(&mut self, term: Duration) -> Result<()> {
        let [from, to] = self.two_neighbors().map(|neighbor| self.neighbors[neighbor].realm());
        let mut source = RealmId([0; 32]);
        source.0[..8].copy_from_slice(&self.random.u64(..self.sources as u64).to_le_bytes());
        let (place, now) =
            (EntryKey { from, key: BookingKey { digest: self.random.u128(..).to_le_bytes() } }, self.now);
        let (book, until) = (&mut self.agent.book, Expiry((now + term).seconds()));
        let opened = book.open(place, Reservation::new(source, to, to, now));
        let offer =
            opened.and_then(|()| book.hold(place, Version { demand: DEMAND, rate: DEMAND, until }, DEMAND, now));
        ensure!(
            offer.is_ok_and(|it| it.rate == DEMAND && book.confirm(place, DEMAND, until, now)),
            "an order was refused"
        );
        Ok(())
    }

    /// Admits one order, and returns the time that the router took.
    fn admit(&mut self, number: usize) -> Result<Duration> {
        let ([from, to], now) = (self.two_neighbors(), self.now);
        let (source, next) = (&self.neighbors[from], self.neighbors[to].realm());
        let mut hops: Vec<_> = [source.realm(), self.speaker.issuer.own(), next].map(|it| (it, BOOKED.first())).into();
        hops[0].1.0 += number as u32;
        let (key, range) =
            (BookingKey::of(&hops), RateRange { least: DEMAND, most: DEMAND, until: Expiry(now.seconds()) });
        let order = Box::new(source.sign(Order { hops, made: now, range: Some(range) }));
        let grants = vec![Grant { expiry: range.until, proof: Key::generate() }];
        let granted = Box::new(Granted { offer: range.first_offer(), grants, voucher: None });
        let notes = [
            (source.realm(), ReservationMessage::Order { order, offer: Some(range.first_offer()) }),
            (next, ReservationMessage::Verdict { key, made: now, verdict: Verdict::Granted { granted } }),
        ];
        let (before, start) = (self.agent.counts.granted, Instant::now());
        notes.into_iter().for_each(|(from, note)| _ = self.agent.handle_message(&mut self.speaker, from, note, now));
        let elapsed = start.elapsed();
        ensure!(self.agent.counts.granted > before, "an order was refused");
        Ok(elapsed)
    }

    fn expire_round(&mut self) {
        self.now = self.now + 2 * CLOCK_SLACK;
        self.agent.outbox.clear();
        self.agent.poll(&mut self.speaker, self.now);
    }

    fn take_turn(&mut self, [whole, allocation]: &mut [Samples; 2]) -> Result<()> {
        whole.record((0..ROUND).map(|number| self.admit(number)).sum::<Result<_>>()?, ROUND);
        self.expire_round();
        let start = Instant::now();
        (0..ROUND).try_for_each(|_| self.allocate(Duration::ZERO))?;
        allocation.record(start.elapsed(), ROUND);
        self.expire_round();
        Ok(())
    }
}

/// Times admission at two routers with `sizes` reservations, in alternating rounds.
pub fn admission(sizes: [usize; 2], duration: Duration) -> Result<[Admission; 2]> {
    let (mut routers, mut samples) =
        ([Transit::new(sizes[0])?, Transit::new(sizes[1])?], <[[Samples; 2]; 2]>::default());
    // The first round checks each source's key, once.
    routers.iter_mut().try_for_each(|router| (0..4).try_for_each(|_| router.take_turn(&mut Default::default())))?;
    let start = Instant::now();
    while samples[0][0].packets() == 0 || start.elapsed() < duration {
        routers.iter_mut().zip(&mut samples).try_for_each(|(router, samples)| router.take_turn(samples))?;
    }
    Ok([0, 1].map(|at| {
        let [ns_per_order, allocation_ns] = samples[at].each_ref().map(|it| it.cost().ns_per_packet);
        Admission { reservations: routers[at].agent.book.in_force(), ns_per_order, allocation_ns }
    }))
}
