//! The thread of a network's site. It keeps the records in step with the other sites', stores them, and tells the daemon
//! which configuration they give.

pub mod dns;
mod event_loop;
mod host;
mod nat;
mod report;
mod sender;

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use tokio::sync::{oneshot, watch};
use waybill_admin::network::NetworkStatus;
use waybill_crypto::realm::RealmSecret;
use waybill_linux::netlink::InterfaceIndex;
use waybill_linux::privileges::ThreadRole;
use waybill_linux::udp::{SyncInbox, SyncSocket};
use waybill_network::compile::Compiled;
use waybill_network::records::rejection::Rejection;
use waybill_network::records::{Records, Verifier};
use waybill_network::sync::GatherRequest;
use waybill_network::sync::message::Nonce;
use waybill_network::timeline::Timeline;
use waybill_settings::source::Source;
use waybill_store::local::LocalFile;

use self::event_loop::EventLoop;
use crate::service::{ReplyReceiver, ServiceThread};

pub enum NetworkCommand {
    /// Gives the log, in hex.
    Records,
    Submit(Vec<u8>),
    Rotate(Box<RealmSecret>),
    /// The audit records that a peer has asked for, with the nonce of its request.
    Evidence(Nonce, Result<Vec<u8>, Rejection>),
    /// Takes the state of the link to each neighbour, by its name.
    Report(BTreeMap<String, &'static str>),
}

/// What the service starts with.
pub struct Setup {
    pub site: String,
    /// Files are relative to it.
    pub config: Source,
    pub records: Records,
    pub verifier: Verifier,
    pub secret: RealmSecret,
    pub store: LocalFile,
    pub timeline: Timeline,
    pub compiled: Arc<Compiled>,
    pub name_server: Option<UdpSocket>,
}

/// What the service asks of the daemon.
#[derive(Clone)]
pub struct Wanted {
    pub compiled: Arc<Compiled>,
    /// Where to look for each neighbour that is behind NAT, by its name.
    pub candidates: BTreeMap<String, Vec<SocketAddr>>,
    /// The records that `compiled` follows from, the latest last.
    pub policies: Arc<[Records]>,
    /// The latest request for this site's audit records.
    pub gather: Option<Arc<GatherRequest>>,
}

/// What the daemon tells the service.
#[derive(Clone, Default)]
pub struct InForce {
    /// The last that it has tried.
    pub compiled: Option<Arc<Compiled>>,
    /// Why that is not wholly in force.
    pub problem: Option<String>,
    pub socket: Option<SyncSocket>,
    pub gateway: Option<InterfaceIndex>,
}

/// Dropping this stops the service, and waits for it.
pub struct NetworkService {
    service: ServiceThread<NetworkCommand>,
    pub inbox: Arc<SyncInbox>,
    pub wanted: watch::Receiver<Wanted>,
    pub in_force: watch::Sender<InForce>,
    status: watch::Receiver<NetworkStatus>,
}

impl NetworkService {
    pub async fn start(setup: Setup) -> std::io::Result<Self> {
        let (inbox, frames) = SyncInbox::new();
        let (ask, wanted) = watch::channel(Wanted {
            compiled: Arc::clone(&setup.compiled),
            candidates: BTreeMap::new(),
            policies: [setup.records.clone()].into(),
            gather: None,
        });
        let ((in_force, told), (publish, status)) =
            (watch::channel(InForce::default()), watch::channel(Default::default()));
        let (started, outcome) = oneshot::channel();
        let service =
            ServiceThread::start("network", ThreadRole::Packets, async move |commands| {
                match EventLoop::new(setup, ask, publish) {
                    Ok(event_loop) => {
                        let _ = started.send(Ok(()));
                        event_loop.run(frames, told, commands).await;
                    }
                    Err(error) => drop(started.send(Err(error))),
                }
            })?;
        outcome.await.map_err(std::io::Error::other)??;
        Ok(Self { service, inbox, wanted, in_force, status })
    }

    pub fn ask(&self, command: NetworkCommand) -> ReplyReceiver {
        self.service.ask(command)
    }

    pub fn status(&self) -> NetworkStatus {
        let (mut status, refused) = (self.status.borrow().clone(), self.inbox.refused());
        if refused > 0 {
            *status.rejected.entry("full".into()).or_default() += refused;
        }
        status
    }
}
