//! Times the whole pipeline between memory ports, with every check on.
//!
//! Work goes in rounds. Each worker makes a ring's worth of new packets, untimed. Then all the workers forward theirs
//! at once, timed.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use waybill_admin::status::Status;
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_crypto::Kernels;
use waybill_dataplane::offline::OfflineWorker;
use waybill_dataplane::router::Router;
use waybill_icing::policy::{Policy, VnodeEntry};
use waybill_icing::vnodes::BOOKED;
use waybill_linux::clock;
use waybill_linux::frames::{Arena, Packet, REFILL_BATCH};
use waybill_reservations::booking::BookingKey;
use waybill_wire::ethernet;
use waybill_wire::icing::Form;
use waybill_wire::path::VnodePrefix;
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::rate::Rate;

use super::ciphers::Meter;
use super::floor::Floor;
use super::samples::Samples;
use super::traffic::{EAST, Generator, ROUTER, Realms, Shard, WEST, Workload};

/// Packets per worker in a round. Like a real receive ring's, they do not fit in the L1 and L2 caches.
pub const ROUND: usize = 1024;
/// The cryptographic floor is timed once in this many rounds.
const FLOOR_INTERVAL: usize = 4;
const RESERVED_RATE: Rate = Rate(100_000_000_000);

pub struct Measurement {
    pub samples: Samples,
    /// The cryptography alone, on one core.
    pub floor: Samples,
    /// From the router's own counters, as is `delivered`.
    pub forwarded: u64,
    pub delivered: u64,
}

/// One worker of a router, and the generator that feeds it.
pub struct Testbench {
    worker: OfflineWorker,
    generator: Generator,
    workload: Workload,
    payload_lens: Vec<usize>,
    noise: Vec<u8>,
    random: fastrand::Rng,
    round: Vec<Packet>,
}

impl Testbench {
    /// A router with one worker, whose cache is still empty.
    pub fn alone(realms: &Realms, workload: Workload, kernels: Kernels) -> Result<Self> {
        let router = start_router(realms, &workload, 1, kernels)?;
        Ok(Self::new(realms, workload, &router, Shard::ALL))
    }

    /// Like [`Self::alone`], with a reservation for each path that its packets never exceed.
    pub fn reserved(realms: &Realms, workload: Workload, kernels: Kernels) -> Result<Self> {
        let router = start_router(realms, &workload, 1, kernels)?;
        let generator = Generator::on_vnode(BOOKED.first(), realms, &workload, Shard::ALL, clock::now());
        generator.paths().for_each(|path| router.bookings.set(BookingKey::of_path(path), RESERVED_RATE));
        Ok(Self { generator, ..Self::new(realms, workload, &router, Shard::ALL) })
    }

    fn new(realms: &Realms, workload: Workload, router: &Arc<Router>, shard: Shard) -> Self {
        let mut random = fastrand::Rng::with_seed(shard.worker as u64);
        let mut noise = vec![0; workload.max_frame_len() + 256];
        random.fill(&mut noise);
        let generator = Generator::new(realms, &workload, shard, clock::now());
        let mut worker = OfflineWorker::new(router, shard.worker);
        // Touching the frames now keeps their page faults out of every measurement.
        let pool = worker.pool();
        let mut round: Vec<_> = std::iter::from_fn(|| pool.allocate(pool.max_len())).take(ROUND).collect();
        round.iter_mut().for_each(|packet| packet.fill(0));
        round.drain(..).for_each(|packet| pool.release(packet));
        Self { worker, generator, workload, payload_lens: workload.payload_lens(), noise, random, round }
    }

    /// Sends an empty full packet on each path, as a sender does first.
    pub fn learn_paths(&mut self) {
        let paths = self.generator.path_count();
        for first in (0..paths).step_by(ROUND) {
            self.make(Form::Full, ROUND.min(paths - first), |_| 0);
            self.feed();
            self.forward();
        }
    }

    /// Queues a round of new packets at the port, and returns their number.
    pub fn prepare(&mut self) -> usize {
        let count = if self.generator.path_count() == 0 { 0 } else { ROUND };
        self.make(self.workload.form, count, Self::any_payload_len);
        self.feed();
        count
    }

    fn any_payload_len(&mut self) -> usize {
        self.payload_lens[self.random.usize(..self.payload_lens.len())]
    }

    /// Times the kernels on a round of new packets, which the router never gets.
    fn time_floor(&mut self, floor: &mut Floor) -> Duration {
        self.make(self.workload.form, ROUND, Self::any_payload_len);
        let packets = self.round.iter().map(|frame| &frame[ethernet::HEADER_LEN..]);
        let elapsed = floor.time(packets.zip(self.generator.last_senders(ROUND)));
        self.round.drain(..).for_each(|packet| self.worker.pool().release(packet));
        elapsed
    }

    fn make(&mut self, form: Form, count: usize, payload_len: impl Fn(&mut Self) -> usize) {
        for port in PortId::all().take(self.worker.config().port_count()) {
            let Ok(()) = self.worker.drain(port, |_| Ok::<_, Infallible>(()));
        }
        let header_len = ethernet::HEADER_LEN + form.header_len(self.workload.hops);
        for _ in 0..count {
            let (payload_len, offset) = (payload_len(self), usize::from(self.random.u8(..)));
            let mut packet =
                self.worker.pool().allocate(header_len + payload_len).expect("the arena has room for a round");
            packet[header_len..].copy_from_slice(&self.noise[offset..][..payload_len]);
            self.round.push(packet);
        }
        self.generator.finish(form, &mut self.round);
    }

    /// Not inlined, since `scripts/count-instructions` starts its count here.
    #[inline(never)]
    fn feed(&mut self) {
        let west = self.worker.config().ports[0].id;
        self.round.drain(..).for_each(|packet| self.worker.feed(west, packet));
    }

    /// The part that is timed: from the receive queue to the output port.
    pub fn forward(&mut self) {
        self.worker.run_until_idle(clock::now());
    }

    pub fn status(&self) -> Status {
        self.worker.status()
    }
}

pub(super) fn start_router(
    realms: &Realms,
    workload: &Workload,
    workers: usize,
    kernels: Kernels,
) -> Result<Arc<Router>> {
    workload.check()?;
    // Memory ports can have any MTU, so even the full form of the longest path gets through.
    let mtu = (workload.max_frame_len() - ethernet::HEADER_LEN).max(Form::Full.header_len(workload.hops));
    let port = |(id, (name, realm)): (PortId, (&str, usize))| {
        let neighbor = Some(realms.id(realm));
        PortConfig::new(id, name, neighbor, Some(mtu))
    };
    let ports: Vec<_> = PortId::links().zip([("west", WEST), ("east", EAST)]).map(port).collect();
    let mut policy = Policy::default();
    let exits = PortSet::only(ports[1].id) | PortSet::only(PortId::LOCAL);
    policy.allow(VnodePrefix::ROOT, VnodeEntry::between(PortSet::only(ports[0].id), exits));
    let keys = realms.keys(ROUTER);
    let mut config = RouterConfig::transit(keys.secret.clone(), keys.root.key().clone(), ports, policy);
    (config.pipeline.workers, config.pipeline.kernels) = (workers, kernels);
    config.pipeline.path_cache = config.pipeline.path_cache.max(workload.paths);
    config.pipeline.replay_table = config.pipeline.replay_table.max(2 * workload.paths);
    let arena = Arena::new(mtu, workers * (ROUND + 3 * REFILL_BATCH)).context("cannot map memory for packets")?;
    Ok(Router::start(Arc::new(config), arena)?)
}

/// Runs rounds for about `duration` in all. After each, the cipher baselines run on the first worker's thread.
pub fn measure(
    realms: &Realms,
    workload: Workload,
    workers: usize,
    kernels: Kernels,
    duration: Duration,
    meters: &mut [Meter],
) -> Result<Measurement> {
    let router = start_router(realms, &workload, workers, kernels)?;
    let (barrier, is_over) = (SpinBarrier { arrivals: AtomicUsize::new(0), workers }, AtomicBool::new(false));
    let work = |(number, meters): (usize, &mut [Meter])| {
        let mut rig = Testbench::new(realms, workload, &router, Shard { worker: number, workers });
        rig.learn_paths();
        barrier.wait();
        let (before, began) = (rig.status(), Instant::now());
        let (mut rounds, mut floor, mut floor_samples) = (Vec::new(), Floor::new(kernels), Samples::default());
        while !is_over.load(Ordering::Acquire) {
            let packets = rig.prepare();
            barrier.wait();
            let start = Instant::now();
            rig.forward();
            rounds.push(Round { start, end: Instant::now(), packets });
            is_over.fetch_or(began.elapsed() >= duration, Ordering::Release);
            barrier.wait();
            meters.iter_mut().for_each(Meter::take_turn);
            if packets > 0 && rounds.len() % FLOOR_INTERVAL == 1 {
                floor_samples.record(rig.time_floor(&mut floor), ROUND);
            }
        }
        (rounds, before, rig.status(), floor_samples)
    };
    let results: Vec<_> = std::thread::scope(|scope| {
        let meters = std::iter::once(meters).chain(std::iter::repeat_with(Default::default));
        let threads: Vec<_> = (0..workers).zip(meters).map(|job| scope.spawn(move || work(job))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });

    let (rounds, before, after, _) = &results[0];
    ensure!(after.dropped.is_empty(), "the router dropped valid packets: {:?}", after.dropped);
    let mut samples = Samples::default();
    for (number, &first) in rounds.iter().enumerate() {
        let round = results[1..].iter().map(|(rounds, ..)| rounds[number]).fold(first, Round::merge);
        samples.record(round.end - round.start, round.packets);
    }
    Ok(Measurement {
        samples,
        floor: results.iter().map(|(.., floor)| floor).find(|floor| floor.packets() > 0).cloned().unwrap_or_default(),
        forwarded: after.forwarded - before.forwarded,
        delivered: after.delivered - before.delivered,
    })
}

#[derive(Clone, Copy)]
struct Round {
    start: Instant,
    end: Instant,
    packets: usize,
}

impl Round {
    fn merge(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end), packets: self.packets + other.packets }
    }
}

/// A barrier that spins, since waking from sleep would take a tenth of a round.
struct SpinBarrier {
    arrivals: AtomicUsize,
    workers: usize,
}

impl SpinBarrier {
    fn wait(&self) {
        let all_here = (self.arrivals.fetch_add(1, Ordering::AcqRel) + 1).next_multiple_of(self.workers);
        while self.arrivals.load(Ordering::Acquire) < all_here {
            std::thread::yield_now();
        }
    }
}
