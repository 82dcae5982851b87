//! Runs real workers for the search, and remembers what each input did after each history.
//!
//! A worker cannot be copied, so a history is run again on a new one. Two histories count as one if they have the same
//! inputs with the same results between the same restarts, in any order.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use waybill_admin::spool::{CaptureFilter, Spool, SpooledFrame};
use waybill_icing::replay_journal::Floor;
use waybill_linux::frames::Arena;

use super::packets::{PacketId, Packets};
use super::{Scenario, Traffic};
use crate::router::Router;
use crate::tests::network::{MemoryJournal, Network, udp};
use crate::tests::*;

/// Every router lets these vnodes pass, and no other.
pub const ALLOWED_VNODES: u32 = 4;
/// A packet that is dropped for one of these has changed nothing that matters.
const REFUSALS: [DropReason; 8] = {
    use DropReason::*;
    [Malformed, UnknownPath, WrongRealm, WrongIngress, Expired, BadConsent, BadProvenance, Replay]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Input {
    Packet {
        id: PacketId,
        is_short: bool,
        is_by_wrong_port: bool,
    },
    FromHost,
    /// Time passes, so that the sender tries its handshake again.
    Wait,
    Restart,
    /// A restart that loses the replay journal too.
    Reboot,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Step {
    pub input: Input,
    /// Whether the input is a packet that passed the checks up to the replay window's.
    pub is_verified: bool,
    pub sent: Vec<PacketId>,
    pub is_delivered: bool,
    pub opened: Vec<Vec<u8>>,
    pub holds_key: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct History(usize);

static RANDOM: Mutex<[u8; 32]> = Mutex::new([0; 32]);

fn random() -> [u8; 16] {
    let state = &mut *RANDOM.lock().unwrap();
    *state = blake3::hash(state).into();
    *state.first_chunk().unwrap()
}

struct Running {
    bench: Bench,
    journal: MemoryJournal,
    spool: Arc<Spool>,
    floor: Floor,
    sent: HashSet<PacketId>,
}

pub struct Routers {
    pub packets: Packets,
    configs: Vec<Arc<RouterConfig>>,
    histories: Vec<Vec<Step>>,
    numbers: HashMap<(usize, Vec<Step>), History>,
    results: HashMap<(History, Input), Option<History>>,
}

pub fn secret_packet(realms: usize) -> Vec<u8> {
    udp(1, realms as u8, 53)
}

impl Routers {
    pub fn new(scenario: &Scenario) -> Self {
        let network = Network::new(&format!("line:{}", scenario.realms), |node, text| {
            let text = text
                .replace("prefix = \"0/0\"", "prefix = \"0/30\"")
                .replace("[pipeline]", "[pipeline]\npath_cache = 1024");
            match (node, scenario.traffic) {
                (0, Traffic::Clear) => text.replace("[gateway]", "[gateway]\nseal = false"),
                (0, _) if scenario.names_reader => text.replace("name = \"r2\"", "name = \"r2\"\nreads = true"),
                (1, Traffic::Sealed) => {
                    text.replace("prefix = \"0/30\"", "prefix = \"0/30\"\nfunction = \"fw\"")
                        + "[[function]]\nname = \"fw\"\nkind = \"firewall\"\nallow = [\"udp/53\"]\n"
                }
                _ => text,
            }
        });
        let configs = (0..scenario.realms).map(|node| Arc::new(network.config(node))).collect();
        let histories = vec![Vec::new(); scenario.realms];
        Self { packets: Packets::default(), configs, histories, numbers: HashMap::new(), results: HashMap::new() }
    }

    pub fn start(&self) -> Vec<History> {
        (0..self.configs.len()).map(History).collect()
    }

    pub fn steps(&self, history: History) -> impl Iterator<Item = &Step> {
        self.histories[history.0].iter()
    }

    /// The inputs that have an effect, each with the history that it leads to.
    pub fn try_each(&mut self, hop: usize, history: History, inputs: &[Input]) -> Vec<(Input, History)> {
        let mut running = None;
        for &input in inputs {
            if !self.results.contains_key(&(history, input)) {
                let mut router = running.take().unwrap_or_else(|| self.rebuild(hop, history));
                let next = self.run(hop, &mut router, input).map(|step| self.extend(hop, history, step));
                running = next.is_none().then_some(router);
                self.results.insert((history, input), next);
            }
        }
        inputs.iter().filter_map(|input| Some((*input, self.results[&(history, *input)]?))).collect()
    }

    fn extend(&mut self, hop: usize, history: History, step: Step) -> History {
        let steps = [&self.histories[history.0][..], &[step]].concat();
        let mut key = steps.clone();
        for step in &mut key {
            step.holds_key = false;
            if let Input::Packet { is_short, .. } = &mut step.input {
                *is_short = false;
            }
        }
        key.split_mut(|step| !matches!(step.input, Input::Packet { .. })).for_each(<[_]>::sort);
        *self.numbers.entry((hop, key)).or_insert_with(|| {
            self.histories.push(steps);
            History(self.histories.len() - 1)
        })
    }

    fn boot(&self, hop: usize, now: UnixTime, journal: MemoryJournal, floor: Floor) -> Running {
        let router = Router::start(Arc::clone(&self.configs[hop]), Arena::new(1500, 32).unwrap()).unwrap();
        let mut bench = Bench { now, ..Bench::around(OfflineWorker::new(&router, 0)) };
        let spool = Arc::new(Spool::new(CaptureFilter { inner: true, ..CaptureFilter::default() }));
        bench.worker.go_live();
        bench.worker.capture(&spool);
        journal.attach(&mut bench);
        (bench.worker.inner().context.environment.random, bench.worker.inner().state.paths.floor) = (random, floor);
        Running { bench, journal, spool, floor, sent: HashSet::new() }
    }

    fn rebuild(&mut self, hop: usize, history: History) -> Running {
        let mut router = self.boot(hop, NOW, MemoryJournal::default(), Floor::default());
        for step in self.histories[history.0].clone() {
            let input = match step.input {
                // The short form may have passed only because a refused packet had put its path into the cache.
                Input::Packet { id, is_by_wrong_port, .. } => Input::Packet { id, is_short: false, is_by_wrong_port },
                input => input,
            };
            assert_eq!(self.run(hop, &mut router, input).map(|it| it.sent), Some(step.sent), "a history ran otherwise");
        }
        router
    }

    /// `None` if it had no effect.
    fn run(&mut self, hop: usize, router: &mut Running, input: Input) -> Option<Step> {
        let (refusals, mut seed) =
            (count_refusals(&router.bench), format!("{hop} {:?}", router.bench.now).into_bytes());
        let later = router.bench.now + Duration::from_millis(150);
        match input {
            Input::Packet { id, is_short, is_by_wrong_port } => {
                let packet = &self.packets[id];
                let is_from_east = packet.layout.error_hop().is_some() != is_by_wrong_port && hop > 0;
                seed.extend(packet.hash);
                router.bench.feed(
                    if is_from_east { EAST } else { WEST },
                    &packet.in_form(if is_short { Form::Short } else { Form::Full }),
                );
            }
            Input::FromHost => router.bench.feed(PortId::LOCAL, &secret_packet(self.configs.len())),
            Input::Wait => router.bench.now = later,
            Input::Restart => *router = self.boot(hop, later, std::mem::take(&mut router.journal), router.floor),
            Input::Reboot => *router = self.boot(hop, later, MemoryJournal::default(), Floor(later.0)),
        }
        *RANDOM.lock().unwrap() = blake3::hash(&seed).into();
        let (bench, mut entries) = (&mut router.bench, Vec::new());
        let sent =
            [bench.sent(WEST), bench.sent(EAST)].concat().iter().map(|it| self.packets.add(it)).collect::<Vec<_>>();
        let is_delivered = !bench.sent(PortId::LOCAL).is_empty();
        // The capture holds its copies while packets wait for a key.
        bench.worker.inner().flush_capture();
        router.spool.take(&mut entries);
        let mut rest = &entries[..];
        let opened = std::iter::from_fn(|| SpooledFrame::read(&mut rest)).filter_map(|entry| match entry {
            SpooledFrame::Seen(seen) if seen.is_opened => Some(seen.frame[ethernet::HEADER_LEN..].to_vec()),
            _ => None,
        });
        let opened: Vec<_> = opened.collect();
        // A plaintext can be malformed too, though its packet was verified.
        let is_verified =
            matches!(input, Input::Packet { .. }) && (count_refusals(bench) == refusals || !opened.is_empty());
        let holds_key = bench.worker.inner().context.counters().traffic_keys.get() > 0;
        let step = Step { input, is_verified, is_delivered, opened, holds_key, sent };
        // A refused packet can still be answered, as stale. That counts once.
        let is_new_answer = step.sent.iter().any(|id| router.sent.insert(*id));
        (is_verified || is_new_answer || !matches!(input, Input::Packet { .. })).then_some(step)
    }

    pub fn describe(&self, input: Input) -> String {
        let Input::Packet { id, .. } = input else { return format!("{input:?}") };
        let packet = &self.packets[id];
        let start = hex::encode(&packet.payload()[packet.layout.error_hop().map_or(0, |_| 32)..]);
        let (payload_type, error_hop) = (packet.payload_type().0, packet.layout.error_hop());
        format!("{input:?}, type {payload_type}, error hop {error_hop:?}, counter {}, {start:.8}", packet.counter())
    }
}

fn count_refusals(bench: &Bench) -> u64 {
    let counters = &bench.worker.router().counters[0];
    [WEST, EAST].iter().flat_map(|port| REFUSALS.map(|reason| counters.port(*port).dropped(reason).get())).sum()
}
