//! The thread that takes the workers' tallies, writes the audit records, and sends them to an IPFIX collector.
//!
//! Nothing that forwards waits for it. If it falls behind, the tallies fill, and that shows as a gap.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};
use waybill_admin::audit::{AuditStatus, Flushed};
use waybill_audit::archive::{Archive, Retention};
use waybill_audit::format::{Counts, DELIVERED, Heading, PASSED, Page, short_id};
use waybill_audit::ipfix::Exporter;
use waybill_audit::writer::{Occasion, Writer};
use waybill_config::audit::AuditConfig;
use waybill_crypto::realm::RealmSecret;
use waybill_dataplane::shared::flow_tally::{FlowTallies, Outcome, Seen};
use waybill_icing::control::envelope::Signer;
use waybill_linux::clock;
use waybill_linux::privileges::ThreadRole;
use waybill_network::records::Records;
use waybill_wire::path::{Path, RealmId};

use crate::service::{ReplyReceiver, ReplySender, ServiceThread};

const TICK: Duration = Duration::from_secs(1);
/// IPFIX has no flow control, so a collector is given this long for each so many messages.
const PACE: (Duration, usize) = (Duration::from_millis(1), 16);

/// What the daemon tells the thread.
#[derive(Clone)]
pub struct AuditSetup {
    pub config: AuditConfig,
    pub secret: RealmSecret,
    pub names: HashMap<RealmId, String>,
    /// The network's records that are in force, the latest last.
    pub policies: Arc<[Records]>,
    pub guard: Vec<(String, u64)>,
}

/// Dropping this writes the last block, and waits for that.
pub struct AuditService {
    service: ServiceThread<()>,
    pub setup: watch::Sender<AuditSetup>,
    status: watch::Receiver<AuditStatus>,
}

impl AuditService {
    pub fn start(setup: AuditSetup, tallies: Arc<FlowTallies>) -> io::Result<Self> {
        let ((tell, told), (publish, status)) = (watch::channel(setup.clone()), watch::channel(AuditStatus::default()));
        let recording =
            Recording { setup, tallies, writer: None, exporter: Exporter::default(), socket: None, status: publish };
        let service = ServiceThread::start("audit", ThreadRole::Packets, async move |flushes| {
            recording.run(told, flushes).await
        })?;
        Ok(Self { service, setup: tell, status })
    }

    /// It is answered by [`Flushed`].
    pub fn flush(&self) -> ReplyReceiver {
        self.service.ask(())
    }

    pub fn status(&self) -> AuditStatus {
        self.status.borrow().clone()
    }
}

struct Recording {
    setup: AuditSetup,
    tallies: Arc<FlowTallies>,
    /// `None` until the directory can be opened. Meanwhile the tallies keep what they have room for.
    writer: Option<Writer>,
    exporter: Exporter,
    /// A collector knows an exporter by its port, so this lasts.
    socket: Option<UdpSocket>,
    status: watch::Sender<AuditStatus>,
}

impl Recording {
    async fn run(mut self, mut told: watch::Receiver<AuditSetup>, mut flushes: mpsc::Receiver<((), ReplySender)>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let flush = tokio::select! {
                biased;
                Ok(()) = told.changed() => {
                    self.take_setup(told.borrow_and_update().clone());
                    continue;
                }
                flush = flushes.recv() => Some(flush),
                _ = ticks.tick() => None,
            };
            match flush {
                Some(Some(((), reply))) => drop(reply.send(self.step(Some(Occasion::Everything)).map(|it| json!(it)))),
                Some(None) => return drop(self.step(Some(Occasion::Stop))),
                None => drop(self.step(None)),
            }
        }
    }

    fn take_setup(&mut self, setup: AuditSetup) {
        if let Some(writer) = &mut self.writer {
            if setup.secret.id() != writer.signer.realm() {
                writer.signer = Signer::new(&setup.secret);
            }
            writer.archive.retention = Retention { size: setup.config.size, age: setup.config.age };
            writer.guard.clone_from(&setup.guard);
            writer.set_policies(&setup.policies, clock::now());
        }
        self.setup = setup;
    }

    fn step(&mut self, occasion: Option<Occasion>) -> Result<Flushed, String> {
        let (directory, outcome) = (self.setup.config.directory.clone(), self.record(occasion));
        let mend = "see that it is writable and has room, or lower `size` in [audit]";
        let outcome =
            outcome.map_err(|error| format!("cannot write audit records in {}: {error}; {mend}", directory.display()));
        self.status.send_modify(|status| {
            match (&outcome, &status.problem) {
                (Err(problem), None) => warn!("{problem}"),
                (Ok(Some(_)), Some(_)) => info!("audit records are written again"),
                _ => {}
            }
            if outcome != Ok(None) {
                status.problem = outcome.clone().err();
            }
            if let Some(Writer { totals, archive, .. }) = &self.writer {
                ([status.records, status.lost_records, status.unrecorded_packets], status.bytes) =
                    (*totals, archive.size);
            }
        });
        outcome.map(|until| Flushed { directory, until: until.unwrap_or(0) })
    }

    /// Gives the end of the block, if it has written one.
    fn record(&mut self, occasion: Option<Occasion>) -> io::Result<Option<u64>> {
        let now = clock::now();
        if self.writer.is_none() {
            let AuditConfig { directory, size, age, .. } = self.setup.config.clone();
            let archive = Archive::open(directory, Retention { size, age })?;
            self.writer = Some(Writer::new(archive, Signer::new(&self.setup.secret), now)?);
            self.take_setup(self.setup.clone());
        }
        let Some(writer) = &mut self.writer else { return Ok(None) };
        for tally in self.tallies.take() {
            for ((_, outcome), group) in tally.groups {
                let path = (0..group.hops.len())
                    .filter_map(|at| Path(&group.hops).hop(at))
                    .map(|hop| (hop.realm, hop.vnode))
                    .collect();
                let (verdict, rule) = match outcome {
                    Outcome::Delivered => (DELIVERED, None),
                    Outcome::Passed => (PASSED, None),
                    Outcome::Dropped(reason, rule) => {
                        (reason.name(), rule.map(|rule| rule.chars().take(200).collect()))
                    }
                };
                let counts =
                    |(flow, Seen { first, last, packets, bytes })| (flow, Counts { first, last, packets, bytes });
                writer.add(Heading { path, verdict: verdict.into(), rule }, group.flows.into_iter().map(counts));
            }
            let flooders = tally.senders.iter().filter(|sender| sender.unrecorded_packets > 0);
            flooders.for_each(|sender| writer.add_unrecorded(short_id(sender.realm), sender.unrecorded_packets));
        }
        let Some(occasion) = occasion.or_else(|| writer.due(now)) else { return Ok(None) };
        let (pages, outcome) = writer.write(occasion, now);
        if let Some(collector) = self.setup.config.ipfix {
            self.export(&pages, collector).unwrap_or_else(|error| warn!("cannot send IPFIX to {collector}: {error}"));
        }
        outcome.map(|()| Some(now.0))
    }

    fn export(&mut self, pages: &[Page], collector: SocketAddr) -> io::Result<()> {
        let name = |realm: &RealmId| self.setup.names.get(realm).cloned().unwrap_or_else(|| format!("{realm:.16}"));
        let words =
            |page: &Page| page.heading.path.iter().map(|(realm, _)| name(realm)).collect::<Vec<_>>().join(" > ");
        let messages = self.exporter.messages(pages.iter().map(|page| (page, words(page))), clock::now());
        let any = if collector.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = self.socket.take().filter(|it| it.local_addr().is_ok_and(|own| own.ip() == any));
        let socket = self.socket.insert(socket.map_or_else(|| UdpSocket::bind((any, 0)), Ok)?);
        messages.chunks(PACE.1).try_for_each(|burst| {
            std::thread::sleep(PACE.0);
            burst.iter().try_for_each(|message| socket.send_to(message, collector).map(drop))
        })
    }
}
