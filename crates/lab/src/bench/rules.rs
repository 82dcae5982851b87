//! Times the RBF pipeline between memory ports, with every check on, in rounds as for ICING.

use std::convert::Infallible;
use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use waybill_config::port::PortConfig;
use waybill_config::rbf::RbfConfig;
use waybill_config::router::RouterConfig;
use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::signature::Claim;
use waybill_dataplane::offline::OfflineWorker;
use waybill_dataplane::router::Router;
use waybill_icing::policy::Policy;
use waybill_linux::clock;
use waybill_linux::frames::{Arena, REFILL_BATCH};
use waybill_rbf::certificate::Certificate;
use waybill_rbf::envelope::Form;
use waybill_rbf::routes::{Neighbor, NextHop, Place, Routes, Via};
use waybill_rbf::value::Value;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::port::PortId;

use super::ciphers::Meter;
use super::pipeline::ROUND;
use super::rule_traffic::{Conversation, MIN_FULL_FRAME_LEN, RECEIVERS, RuleTraffic, SENDERS, host_in};
use super::samples::Samples;

const WEST: PortId = PortId::from_index(1);
const EAST: PortId = PortId::from_index(2);
/// Signatures in one turn of the baseline.
const VERIFY_TURN: usize = 128;

#[derive(Clone, Copy)]
pub struct RuleWorkload {
    pub frame_len: usize,
    pub rules: usize,
    /// The share of packets, from 0 to 1, whose rule the router has never seen.
    pub new_share: f64,
    pub form: Form,
}

pub struct Measurement {
    pub samples: Samples,
    /// Both from the router's own counters.
    pub forwarded: u64,
    pub signature_checks: u64,
    /// The baseline for new rules: `verify_strict` on the same signatures, one at a time.
    pub one_by_one: Option<Samples>,
}

struct Testbench {
    worker: OfflineWorker,
    traffic: RuleTraffic,
    workload: RuleWorkload,
    random: fastrand::Rng,
    next: usize,
    /// Accumulates `new_share` for each packet. A new rule is due when it reaches 1.
    credit: f64,
}

impl Testbench {
    /// A router at a trust boundary, with a route to each sender's and receiver's network.
    fn new(workload: RuleWorkload) -> Result<Self> {
        let traffic = RuleTraffic::new(workload.rules)?;
        let mtu = workload.frame_len.max(MIN_FULL_FRAME_LEN) - ethernet::HEADER_LEN;
        let port = |(id, name): (PortId, &str)| PortConfig::new(id, name, None, Some(mtu));
        let ports = [(WEST, "west"), (EAST, "east")].map(port).into();
        let mut config = RouterConfig::transit(RealmSecret::generate(), Key::generate(), ports, Policy::default());
        let mut rbf = RbfConfig::new(vec![traffic.certifier.public_key()]);
        let _ = rbf.attributes.set("mbits", Value(10_000));
        config.rbf = Some(rbf);
        let router = Router::start(Arc::new(config), Arena::new(mtu, ROUND + 3 * REFILL_BATCH)?)?;

        let (own, next_hop) = (IpAddr::V4(Ipv4Addr::new(10, 78, 0, 1)), IpAddr::V4(Ipv4Addr::new(10, 78, 0, 2)));
        let routes = [(SENDERS, WEST), (RECEIVERS, EAST)].into_iter().flat_map(|(block, port)| {
            let place = Place::behind(vec![NextHop { port, via: Via::Router(next_hop) }], None);
            (0..workload.rules).map(move |number| (IpNet::new_assert(host_in(block, number, 0), 24), place.clone()))
        });
        router.tables.set_routes(Routes::new(routes.chain([(own.into(), Place::Own)]), vec![own]));
        let neighbor = Neighbor { mac: Mac::local([9; 6]), is_stale: false };
        router.tables.set_neighbors([((EAST, next_hop), neighbor)].into());
        let (worker, random) = (OfflineWorker::new(&router, 0), fastrand::Rng::with_seed(1));
        Ok(Self { worker, traffic, workload, random, next: 0, credit: 0.0 })
    }

    fn learn_rules(&mut self) -> Result<()> {
        for round in self.traffic.conversations.clone().chunks(ROUND) {
            round.iter().try_for_each(|conversation| self.feed(conversation, Form::Full))?;
            self.worker.run_until_idle(clock::now());
            self.free_sent();
        }
        Ok(())
    }

    fn free_sent(&mut self) {
        let Ok(()) = self.worker.drain(EAST, |_| Ok::<_, Infallible>(()));
    }

    /// Queues a round of packets, cycling through the rules. Returns the new rules' signatures.
    fn prepare(&mut self) -> Result<Vec<Claim>> {
        let mut claims = Vec::new();
        self.free_sent();
        for _ in 0..ROUND {
            (self.next, self.credit) = ((self.next + 1) % self.workload.rules, self.credit + self.workload.new_share);
            if self.credit < 1.0 {
                self.feed(&self.traffic.conversations[self.next].clone(), self.workload.form)?;
                continue;
            }
            self.credit -= 1.0;
            let (new, certifiers) = (self.traffic.renewed(self.next)?, [self.traffic.certifier.public_key()]);
            claims.extend(Certificate::parse(&new.rule.rule.bytes).and_then(|it| it.claim(&certifiers)));
            self.feed(&new, Form::Full)?;
        }
        Ok(claims)
    }

    /// Not inlined, since `scripts/count-instructions` starts its count here.
    #[inline(never)]
    fn feed(&mut self, conversation: &Conversation, form: Form) -> Result<()> {
        let len = self.workload.frame_len.max(if form == Form::Full { MIN_FULL_FRAME_LEN } else { 0 });
        let mut packet = self.worker.pool().allocate(len).context("no frame is free")?;
        packet.fill(self.random.u8(..));
        conversation.write(form, Mac::BROADCAST, &mut packet).context("the frame has no room for the headers")?;
        self.worker.feed(WEST, packet);
        Ok(())
    }
}

/// Runs rounds for about `duration` in all. After each, the baselines take a turn.
pub fn measure(workload: RuleWorkload, duration: Duration, meter: &mut Meter) -> Result<Measurement> {
    if workload.new_share > 0.0 {
        // The signature thread inherits this affinity, so it cannot gain from a second core.
        waybill_linux::priority::pin_to(nix::sched::sched_getcpu()?)?;
    }
    let mut rig = Testbench::new(workload)?;
    rig.learn_rules()?;
    let (before, began, mut samples, mut one_by_one) = (rig.worker.status(), Instant::now(), Samples::default(), None);
    while samples.packets() == 0 || began.elapsed() < duration {
        let claims = rig.prepare()?;
        let start = Instant::now();
        rig.worker.run_until_idle(clock::now());
        samples.record(start.elapsed(), ROUND);
        meter.take_turn();
        if !claims.is_empty() {
            let (start, turn) = (Instant::now(), VERIFY_TURN.min((workload.new_share * ROUND as f64).ceil() as usize));
            ensure!(claims.iter().cycle().take(turn).all(|claim| black_box(claim).is_valid()), "a signature is bad");
            one_by_one.get_or_insert_with(Samples::default).record(start.elapsed(), turn);
        }
    }
    let after = rig.worker.status();
    ensure!(after.dropped.is_empty(), "the router dropped valid packets: {:?}", after.dropped);
    let [checked_before, checked] = [&before, &after].map(|it| it.rbf.as_ref().map_or(0, |rbf| rbf.signature_checks));
    let (forwarded, signature_checks) = (after.forwarded - before.forwarded, checked - checked_before);
    Ok(Measurement { samples, forwarded, signature_checks, one_by_one })
}
