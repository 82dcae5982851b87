//! Gives the sync node its frames, commands and time. Then it stores what has changed, sends, and compiles.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};
use waybill_admin::network::{NetworkReport, NetworkStatus};
use waybill_crypto::random;
use waybill_linux::clock;
use waybill_linux::udp::{SyncFrame, SyncReceiver};
use waybill_network::installation::entries_of;
use waybill_network::plan::addresses::Announcements;
use waybill_network::records::rejection::Rejection;
use waybill_network::records::{MAX_ROTATIONS, Verifier};
use waybill_network::sync::Node;
use waybill_network::sync::reports::{MAX_ADDRESSES, MAX_PROBLEM_LEN, MAX_ROUTES, Progress, SiteState};
use waybill_network::timeline::Timeline;
use waybill_settings::source::Source;
use waybill_store::local::LocalFile;

use super::host::{Host, Interest};
use super::nat::Traversal;
use super::sender::Sender;
use super::{InForce, NetworkCommand, Setup, Wanted, dns, report};
use crate::service::ReplySender;

/// How long after a command has asked for the sites' reports they keep coming.
const REPORTS_WANTED: Duration = Duration::from_secs(30);
const SAVE_RETRY: Duration = Duration::from_secs(1);
/// After compiling it waits this many times as long as that took.
const REST_FACTOR: u32 = 2;
/// The neighbours behind NAT that are called when no endpoint answers.
const MAX_LAST_RESORTS: usize = 32;

pub struct EventLoop {
    site: String,
    config: Source,
    node: Node,
    verifier: Verifier,
    store: LocalFile,
    /// The digest of the records in the store, or else why they are not there and when to try again.
    saved: Result<[u8; 32], (String, Duration)>,
    timeline: Timeline,
    /// When it last compiled, and the earliest that it may again.
    compiled_at: [Duration; 2],
    /// With the digest of the records and the revision of the reports that they follow from.
    announcements: (Announcements, ([u8; 32], u64)),
    progress: Progress,
    in_force: InForce,
    host: Host,
    traversal: Traversal,
    sender: Sender,
    peer_addresses: BTreeSet<IpAddr>,
    reports_wanted_until: Duration,
    name_server: Option<UdpSocket>,
    wanted: watch::Sender<Wanted>,
    status: watch::Sender<NetworkStatus>,
}

impl EventLoop {
    pub fn new(setup: Setup, wanted: watch::Sender<Wanted>, status: watch::Sender<NetworkStatus>) -> io::Result<Self> {
        let Setup { site, config, records, verifier, secret, store, timeline, name_server, .. } = setup;
        let mut event_loop = Self {
            site,
            config,
            node: Node::new(records, secret, random(), clock::moment()),
            verifier,
            store,
            saved: Ok([0; _]),
            timeline,
            compiled_at: [Duration::ZERO; 2],
            announcements: Default::default(),
            progress: Progress::default(),
            in_force: InForce::default(),
            host: Host::open()?,
            traversal: Traversal::default(),
            sender: Sender::default(),
            peer_addresses: BTreeSet::new(),
            reports_wanted_until: Duration::ZERO,
            name_server: name_server.map(UdpSocket::from_std).transpose()?,
            wanted,
            status,
        };
        event_loop.publish_status();
        Ok(event_loop)
    }

    pub async fn run(
        mut self,
        mut frames: SyncReceiver,
        mut told: watch::Receiver<InForce>,
        mut commands: mpsc::Receiver<(NetworkCommand, ReplySender)>,
    ) {
        let mut query = [0; 1232];
        loop {
            let wait = self.step().await.saturating_sub(clock::moment().steady);
            let asked = async { self.name_server.as_ref()?.recv_from(&mut query).await.ok() };
            tokio::select! {
                Some(frame) = frames.receive() => {
                    for SyncFrame { ends, bytes } in [frame].into_iter().chain(frames.waiting()) {
                        self.node.handle_datagram(ends, &bytes, &mut self.verifier, clock::moment());
                    }
                }
                Ok(()) = told.changed() => self.in_force = told.borrow_and_update().clone(),
                command = commands.recv() => {
                    let Some((command, outcome)) = command else { return };
                    let _ = outcome.send(self.execute(command));
                }
                () = self.host.changed() => {
                    if self.host.look() {
                        self.node.check_sessions();
                    }
                }
                Some((len, client)) = asked => {
                    let answer = dns::answer(&query[..len], self.node.records()).zip(self.name_server.as_ref());
                    answer.into_iter().for_each(|(answer, socket)| _ = socket.try_send_to(&answer, client));
                }
                () = tokio::time::sleep(wait) => {}
            }
        }
    }

    /// Gives the time of the next step, unless something happens sooner.
    async fn step(&mut self) -> Duration {
        let now = clock::moment();
        let save_retry = self.save(now.steady);
        // Nothing can be sent, and no route is known to be the gateway's, before the daemon has opened its ports.
        let Some(socket) = self.in_force.socket.clone() else { return now.steady + SAVE_RETRY };
        self.follow_host();
        let compile_at = self.compile(now.steady);
        let state = self.own_state(socket.port);
        self.node.report(state, &mut self.verifier, now);
        let own_routes_differ = self.announcements.1.1 != self.node.reports.revision;
        self.find_neighbors(now.steady);
        if let Some(request) = self.node.take_gather_request() {
            self.wanted.send_modify(|wanted| wanted.gather = Some(request.into()));
        }
        let poll_at = self.node.poll(now);
        self.sender.send(&socket, self.node.take_transmits()).await;
        let addresses: BTreeSet<_> = self.node.peers().map(|(_, address)| address.ip()).collect();
        if addresses != self.peer_addresses {
            socket.set_peers(addresses.iter().copied().collect());
            self.peer_addresses = addresses;
        }
        self.publish_status();
        let others =
            [save_retry, compile_at, self.traversal.deadline(now.steady), own_routes_differ.then_some(now.steady)];
        others.into_iter().flatten().fold(poll_at, Duration::min)
    }

    /// Records are stored before any peer hears of them. If that fails they still take effect, as a revocation must.
    fn save(&mut self, now: Duration) -> Option<Duration> {
        let records = self.node.records();
        if self.saved.as_ref().map_or_else(|(_, retry)| now >= *retry, |digest| *digest != records.digest) {
            let outcome = self.store.save(entries_of(records)).map(|()| records.digest);
            let outcome =
                outcome.map_err(|error| (format!("cannot store the network's records: {error}"), now + SAVE_RETRY));
            if let (Ok(_), Err((problem, _))) = (&self.saved, &outcome) {
                warn!("network: {problem}");
            }
            self.saved = outcome;
        }
        self.saved.as_ref().err().map(|(_, retry)| *retry)
    }

    fn follow_host(&mut self) {
        let description = self.node.records().description();
        let own = description.named(&self.site).map(|site| &description[site]);
        let (allowed, except) = own.map(|own| (own.announces.clone(), own.except.clone())).unwrap_or_default();
        self.host.set_interest(Interest { allowed, except, gateway: self.in_force.gateway });
    }

    fn is_applied(&self) -> bool {
        self.in_force.compiled.as_ref().is_some_and(|it| Arc::ptr_eq(it, &self.wanted.borrow().compiled))
    }

    /// Gives the time at which it has more to compile.
    fn compile(&mut self, now: Duration) -> Option<Duration> {
        let (records, [last, earliest]) = (self.node.records(), self.compiled_at);
        let basis = (records.digest, self.node.reports.revision);
        if self.announcements.1 != basis {
            self.announcements = (report::announcements(&self.node), basis);
        }
        let is_new = !self.timeline.has(records, &self.announcements.0);
        let due = if is_new { Some(now) } else { self.timeline.next_step(last) }.map(|due| due.max(earliest));
        // Changes that come while the daemon reloads are taken together.
        if !self.is_applied() || due.is_none_or(|due| now < due) {
            return due.filter(|_| self.is_applied());
        } else if is_new {
            self.timeline.push(records.clone(), self.announcements.0.clone(), now);
        }
        let start = Instant::now();
        let compiled = self.timeline.compile(&self.site, &self.config, now);
        self.wanted.send_modify(|wanted| {
            compiled.filter(|it| *it != *wanted.compiled).into_iter().for_each(|it| wanted.compiled = Arc::new(it));
            wanted.policies = self.timeline.in_force().cloned().collect();
        });
        self.compiled_at = [now, now + start.elapsed() * (1 + REST_FACTOR)];
        self.timeline.next_step(now)
    }

    fn own_state(&mut self, port: u16) -> SiteState {
        let settled = self.timeline.settled().filter(|_| self.is_applied()).map(Progress::of);
        if let Some(progress) = settled.filter(|progress| *progress != self.progress) {
            info!("network: description {} is in force, with {} revocations", progress.serial, progress.revocations);
            self.progress = progress;
        }
        let description = self.node.records().description();
        let is_hidden = description.named(&self.site).is_some_and(|own| description[own].endpoint.is_none());
        let public: BTreeSet<_> = self.node.public_addresses().collect();
        let local = self.host.addresses.iter().map(|ip| SocketAddr::new(*ip, port)).filter(|it| !public.contains(it));
        let addresses = public.iter().copied().chain(local).take(if is_hidden { MAX_ADDRESSES } else { 0 }).collect();
        let mut problem = self.problem();
        problem.iter_mut().for_each(|text| *text = text.chars().take(MAX_PROBLEM_LEN / 4).collect());
        SiteState { progress: self.progress, problem, addresses, routes: self.host.routes.clone() }
    }

    /// What other sites are told too.
    fn problem(&self) -> Option<String> {
        let too_old =
            || self.node.is_too_old.then(|| "the latest description takes a newer Waybill; upgrade this site".into());
        let left_out =
            || (self.host.left_out > 0).then(|| format!("it has over {MAX_ROUTES} routes to announce; aggregate them"));
        let unsaved = || self.saved.as_ref().err().map(|(problem, _)| problem.clone());
        self.in_force.problem.clone().or_else(unsaved).or_else(too_old).or_else(left_out)
    }

    fn find_neighbors(&mut self, now: Duration) {
        let (compiled, records) = (Arc::clone(&self.wanted.borrow().compiled), self.node.records());
        let (description, hidden) = (records.description(), &compiled.hidden_neighbors);
        let reported =
            |name: &String| Some(&self.node.reports.of(records, description.named(name)?)?.state.addresses[..]);
        if let Some(socket) = &self.in_force.socket {
            self.traversal.update(hidden.iter().map(|name| (name, reported(name).unwrap_or_default())), socket, now);
        }
        let has_announcers = description.sites().iter().any(|site| !site.announces.is_empty());
        self.node.wants_reports = has_announcers || !hidden.is_empty() || now < self.reports_wanted_until;
        let candidates = self.traversal.candidates(now);
        self.node.set_last_resorts(candidates.values().flatten().copied().take(MAX_LAST_RESORTS));
        self.wanted
            .send_if_modified(|wanted| std::mem::replace(&mut wanted.candidates, candidates) != wanted.candidates);
    }

    fn publish_status(&mut self) {
        let (node, records) = (&self.node, self.node.records());
        let peers = node.peers().map(|(site, _)| site).collect::<BTreeSet<_>>().len();
        let mend = "if it has been revoked, have it invited, join again, and restart it";
        let refusal = node.refused_by().filter(|_| peers == 0).map(|site| &records.description()[site].name);
        let refusal = refusal.map(|name| format!("{name} does not know this site's key; {mend}"));
        let revoked = node.own_site().is_none().then(|| format!("the network no longer has this site's key; {mend}"));
        let is_latest = self.timeline.settled().is_some_and(|settled| settled.digest == records.digest);
        self.status.send_replace(NetworkStatus {
            network: records.description().network.clone().unwrap_or_default(),
            network_id: records.id.to_string(),
            site: self.site.clone(),
            serial: records.manifest.version.serial,
            settled: is_latest && self.is_applied(),
            peers,
            problem: revoked.or(refusal).or_else(|| self.problem()),
            rejected: node.rejected.iter().map(|(rejection, count)| (rejection.name().into(), *count)).collect(),
        });
    }

    fn execute(&mut self, command: NetworkCommand) -> Result<Value, String> {
        let now = clock::moment();
        let outcome = match command {
            // A record that is signed over stale ones would lose to the network's, or undo a site's joining.
            NetworkCommand::Records if !self.node.is_up_to_date(now) => return Ok(Value::Null),
            NetworkCommand::Records => return Ok(hex::encode(self.node.records().to_log()).into()),
            NetworkCommand::Report(links) => {
                self.reports_wanted_until = now.steady + REPORTS_WANTED;
                let (status, sites) = (self.status.borrow().clone(), report::sites(&self.node, &links));
                return Ok(json!(NetworkReport { status, sites }));
            }
            NetworkCommand::Evidence(session, items) => {
                self.node.set_evidence(session, items);
                return Ok(Value::Null);
            }
            NetworkCommand::Submit(record) => self.node.add_record(&record, &mut self.verifier),
            NetworkCommand::Rotate(secret) => self.node.rotate(*secret, &mut self.verifier, now),
        };
        outcome.map_err(|rejection| match rejection {
            Rejection::Outdated => "the network has changed meanwhile; run this again".into(),
            Rejection::Full => format!(
                "there is no room for this change; after {MAX_ROTATIONS} rotations apply the description again, and after \
                 many revocations run `waybill network rekey`"
            ),
            other => format!("the daemon has refused the record as {}", other.name()),
        })?;
        self.save(now.steady);
        self.publish_status();
        Ok(json!({ "ok": true }))
    }
}
