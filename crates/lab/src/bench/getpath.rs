//! The path server's rate, against that of the cryptography that an answer needs.
//!
//! The server is the daemon's own: its services on their thread, behind a worker whose ports are in memory.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use waybill_config::lab::files::RealmKeys;
use waybill_config::pipeline::PipelineConfig;
use waybill_config::router::RouterConfig;
use waybill_crypto::random;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::signature::Claim;
use waybill_dataplane::offline::OfflineWorker;
use waybill_dataplane::shared::control_queue::Incoming;
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::{Profile, Target};
use waybill_icing::control::certificate::{Cert, Validity};
use waybill_icing::control::envelope::{SignatureVerifier, Signer};
use waybill_icing::control::issuer::{Issuer, LIFETIME};
use waybill_icing::control::message::{Body, MessageSigner, Query, Reply, UpdateItem};
use waybill_icing::policy::Policy;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::clock;
use waybill_services::icing::transport::ControlTransport;
use waybill_services::routing::Services;
use waybill_services::routing::in_memory::{CLIENT_PORT, PATH_PORT, server_config, set_up, terms};
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::Layout;
use waybill_wire::path::{HOP_LEN, Path, RealmId, Vnode};
use waybill_wire::port::PortId;
use waybill_wire::time::{Expiry, UnixTime};

/// Requests are signed in advance, this many at a time. The baseline runs after each round.
const ROUND: usize = 2000;
/// The most requests in flight.
const WINDOW: u64 = 256;
const TIMEOUT: Duration = Duration::from_secs(20);
#[derive(Serialize)]
pub struct Rates {
    pub hops: usize,
    pub requests: u64,
    pub requests_per_second: f64,
    pub bare_per_second: f64,
    pub ratio: f64,
}

/// A client of a neighbour's control plane, for a realm that runs no daemon.
pub struct Caller {
    signer: Signer,
    messages: MessageSigner,
    transport: ControlTransport,
    neighbor: RealmId,
}

impl Caller {
    pub fn new(secret: &RealmSecret, neighbor: RealmId) -> Self {
        let (messages, transport) = (
            MessageSigner::new(u64::from_ne_bytes(random())),
            ControlTransport::new(secret.clone(), PipelineConfig::default().kernels),
        );
        Self { signer: Signer::new(secret), messages, transport, neighbor }
    }

    /// A signed request for paths to the neighbour.
    pub fn request(&mut self, certificates: &[Cert], now: UnixTime) -> Vec<u8> {
        let (target, constraints) = (Target::Realm { realm: self.neighbor }, PathConstraints::default());
        let query =
            Query::GetPath { target, vnode: Vnode(0), constraints, seconds: 600, certificates: certificates.into() };
        self.messages.sign(&self.signer, self.neighbor, Body::Request { id: 0, query }, now)
    }

    pub fn frames(&mut self, message: &[u8]) -> Vec<Vec<u8>> {
        let packets = self.transport.packets(&[self.signer.realm(), self.neighbor], DEFAULT_MTU, message, clock::now());
        let header = ethernet::header(Mac::BROADCAST, Mac::local([0; 6]), ethernet::ICING);
        packets.into_iter().flatten().map(|packet| [&header[..], &packet].concat()).collect()
    }

    /// Returns the reply, if this frame completes one.
    fn reply(&mut self, frame: &[u8]) -> Option<Reply> {
        let (packet, now) = (&frame[ethernet::HEADER_LEN..], clock::now());
        let layout = Layout::parse(packet).ok()?;
        let incoming = Incoming {
            realms: vec![self.neighbor, self.signer.realm()],
            path: layout.path_id(packet),
            ingress: CLIENT_PORT,
            payload: layout.payload(packet).into(),
        };
        let message = self.transport.receive(&incoming, now).ok()??;
        match self
            .messages
            .open(&message, Some(self.neighbor), self.signer.realm(), &mut SignatureVerifier::default(), now)
            .ok()?
        {
            (_, Body::Answer { reply, .. }) => Some(reply),
            _ => None,
        }
    }
}

/// The consent certificates of a line of realms, except the last realm's.
fn certificates(realms: &[RealmKeys]) -> Vec<Cert> {
    let validity = Validity { issued: clock::now(), expiry: Expiry((clock::now() + LIFETIME).seconds()) };
    let certificate = |(at, keys): (usize, &RealmKeys)| {
        let neighbors: Vec<_> =
            [at.wrapping_sub(1), at + 1].iter().filter_map(|at| Some(realms.get(*at)?.secret.id())).collect();
        let config = RouterConfig::transit(keys.secret.clone(), keys.root.key().clone(), Vec::new(), Policy::default());
        let issuer = Issuer::new(&config.realm, terms(keys.secret.id(), &neighbors));
        Arc::new(issuer.signer.sign(issuer.certificate(&neighbors, Profile::default(), validity)))
    };
    realms[..realms.len() - 1].iter().enumerate().map(certificate).collect()
}

fn feed(worker: &mut OfflineWorker, port: PortId, frames: &[Vec<u8>]) -> Result<()> {
    let mut feed_one = |frame: &Vec<u8>| worker.pool().copy_of(frame).map(|packet| worker.feed(port, packet));
    frames.iter().try_for_each(|frame| feed_one(frame).context("no frame is free"))
}

/// Runs the worker until it is idle, and passes each frame for the client to `on_frame`.
fn run_worker(worker: &mut OfflineWorker, mut on_frame: impl FnMut(&[u8])) {
    std::thread::sleep(Duration::from_micros(500));
    worker.run_until_idle(clock::now());
    let Ok(()) = worker.drain(PATH_PORT, |_| Ok::<_, Infallible>(()));
    let Ok(()) = worker.drain(CLIENT_PORT, |frame| {
        on_frame(frame);
        Ok::<_, Infallible>(())
    });
}

/// `hops` counts the sender too.
pub fn measure(hops: usize, duration: Duration) -> Result<Rates> {
    let realms: Vec<_> = (0..hops).map(|_| RealmKeys::generate()).collect();
    let (server, certificates) = (&realms[hops - 1].secret, certificates(&realms));
    let [mut client, mut neighbor] = [0, hops - 2].map(|at| Caller::new(&realms[at].secret, server.id()));
    let (mut worker, setup, store) = set_up(server_config(server, [client.signer.realm(), neighbor.signer.realm()]))?;
    let services = Services::start(setup, store)?;

    let update: Vec<_> = certificates
        .iter()
        .map(|it| (neighbor.signer.realm(), UpdateItem::Certificate { certificate: it.clone() }))
        .collect();
    let (deadline, mut has_path) = (Instant::now() + TIMEOUT, false);
    while !has_path {
        ensure!(Instant::now() < deadline, "the server found no path");
        let update = Body::Update { session: 1, number: 1, update: update.clone() };
        let (update, request) = (
            neighbor.messages.sign(&neighbor.signer, server.id(), update, clock::now()),
            client.request(&certificates[..1], clock::now()),
        );
        feed(&mut worker, PATH_PORT, &neighbor.frames(&update))?;
        feed(&mut worker, CLIENT_PORT, &client.frames(&request))?;
        std::thread::sleep(Duration::from_millis(20));
        run_worker(&mut worker, |frame| {
            let is_whole = |reply| matches!(reply, Reply::Paths { paths, .. } if paths[0].grants.iter().flatten().count() == hops - 1);
            has_path |= client.reply(frame).is_some_and(is_whole);
        });
    }

    let (mut requests, mut served, mut bare) = (0, Duration::ZERO, Duration::ZERO);
    let refused_before = services.status().requests_refused;
    while served + bare < duration {
        let frames = |_| {
            let request = client.request(&certificates[..1], clock::now());
            client.frames(&request)
        };
        let round: Vec<_> = (0..ROUND).map(frames).collect();
        served += serve(&mut worker, &round)?;
        bare += time_bare(&realms);
        requests += ROUND as u64;
    }
    let status = services.status();
    ensure!(status.requests_refused == refused_before && status.rejected.is_empty(), "the server refused requests");
    let [requests_per_second, bare_per_second] = [served, bare].map(|time| requests as f64 / time.as_secs_f64());
    Ok(Rates { hops, requests, requests_per_second, bare_per_second, ratio: requests_per_second / bare_per_second })
}

/// Returns the time until the last packet of every answer has left.
fn serve(worker: &mut OfflineWorker, requests: &[Vec<Vec<u8>>]) -> Result<Duration> {
    let (start, mut sent, mut answered) = (Instant::now(), 0, 0);
    while answered < requests.len() as u64 {
        ensure!(start.elapsed() < TIMEOUT, "the server answered {answered} of {} requests", requests.len());
        for frames in requests[sent as usize..].iter().take((WINDOW + answered).saturating_sub(sent) as usize) {
            feed(worker, CLIENT_PORT, frames)?;
            sent += 1;
        }
        run_worker(worker, |frame| answered += u64::from(ends_an_answer(&frame[ethernet::HEADER_LEN..])));
    }
    Ok(start.elapsed())
}

/// Tells answers by their length from the server's updates, which it resends since the client acknowledges none.
fn ends_an_answer(packet: &[u8]) -> bool {
    const LONGER_THAN_AN_UPDATE: u16 = 400;
    let segment =
        Layout::parse(packet).ok().and_then(|it| waybill_wire::segment::Segment::parse(it.payload(packet)).ok());
    segment.is_some_and(|it| {
        it.total_len > LONGER_THAN_AN_UPDATE && usize::from(it.offset) + it.bytes.len() == usize::from(it.total_len)
    })
}

/// For each request of a round: one signature checked, one made, and a PMAC for each hop after the sender.
fn time_bare(realms: &[RealmKeys]) -> Duration {
    let (secret, path) = (realms[0].secret.signing_secret(), vec![[7; HOP_LEN]; realms.len()]);
    let keys: Vec<_> = realms[1..].iter().map(|realm| realm.vnode_key(Vnode(0))).collect();
    let claim = Claim { key: secret.public_key(), message: vec![0; 32], signature: secret.sign(&[0; 32]) };
    let start = Instant::now();
    for number in 0..ROUND {
        black_box((black_box(&claim).is_valid(), secret.sign(black_box(&[number as u8; 32]))));
        keys.iter().for_each(|key| drop(black_box(key.consent(Path(black_box(&path)), Expiry(number as u64)))));
    }
    start.elapsed()
}
