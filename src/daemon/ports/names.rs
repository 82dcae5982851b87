//! Looks up the names of peers, on other threads: at once, and again while a link is not answered.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{info, warn};
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::threads;
use waybill_linux::udp::{HostPort, Peer};
use waybill_wire::port::PortId;

const MAX_LOOKUPS: usize = 16;
/// It doubles with each lookup that does not bring the link back.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(8);

struct Name {
    port_name: String,
    host: HostPort,
    peer: Weak<Peer>,
    is_pending: bool,
    /// `None` if it is to be looked up even if its link works.
    last_lookup: Option<Instant>,
    retry: Duration,
    /// The last failure, kept so that the log says it once.
    failure: Option<String>,
}

pub struct Answer {
    port: PortId,
    host: HostPort,
    addresses: io::Result<Vec<SocketAddr>>,
}

pub struct Names {
    names: BTreeMap<PortId, Name>,
    pending: usize,
    sender: mpsc::Sender<Answer>,
    pub answers: mpsc::Receiver<Answer>,
}

impl Names {
    pub fn new() -> Self {
        let (sender, answers) = mpsc::channel(MAX_LOOKUPS);
        Self { names: BTreeMap::new(), pending: 0, sender, answers }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn has(&self, port: PortId) -> bool {
        self.names.contains_key(&port)
    }

    /// The name is looked up at the next [`Self::poll`], and forgotten when its port closes.
    pub fn add(&mut self, port: PortId, port_name: &str, host: &HostPort, peer: &Arc<Peer>) {
        let (port_name, host, peer) = (port_name.into(), host.clone(), Arc::downgrade(peer));
        let name =
            Name { port_name, host, peer, is_pending: false, last_lookup: None, retry: FIRST_RETRY, failure: None };
        self.names.insert(port, name);
    }

    /// Starts the lookups that are due, those that have waited longest first.
    pub fn poll(&mut self, is_answered: impl Fn(PortId) -> bool) {
        self.names.retain(|_, name| name.peer.strong_count() > 0);
        let mut due = Vec::new();
        for (&port, name) in self.names.iter_mut().filter(|(_, name)| !name.is_pending) {
            match name.last_lookup {
                Some(_) if is_answered(port) => name.retry = FIRST_RETRY,
                Some(last) if last.elapsed() < name.retry => {}
                _ => due.push((port, name)),
            }
        }
        due.sort_by_key(|(_, name)| name.last_lookup);
        for (port, name) in due.into_iter().take(MAX_LOOKUPS - self.pending) {
            let (host, sender) = (name.host.clone(), self.sender.clone());
            // Nothing waits for this thread, so a slow name server cannot delay a stop.
            let thread = threads::spawn("lookup", move || {
                privileges::keep_only(ThreadRole::Packets);
                let _ = sender.blocking_send(Answer { port, addresses: host.resolve(), host });
            });
            name.retry = name.last_lookup.map_or(FIRST_RETRY, |_| MAX_RETRY.min(2 * name.retry));
            (name.is_pending, name.last_lookup) = (thread.is_ok(), Some(Instant::now()));
            self.pending += usize::from(name.is_pending);
        }
    }

    /// Gives the port, if its peer has other addresses now. After a failure it keeps those that it had.
    pub fn handle(&mut self, Answer { port, host, addresses }: Answer) -> Option<PortId> {
        self.pending -= 1;
        let name = self.names.get_mut(&port).filter(|name| name.host == host)?;
        name.is_pending = false;
        let (peer, port_name) = (name.peer.upgrade()?, &name.port_name);
        let mut before = peer.configured();
        let failure = match addresses.map(|addresses| peer.set_configured(addresses)) {
            Ok(true) => None,
            Ok(false) => Some("it has no address in the family of `listen`".into()),
            Err(error) => Some(error.to_string()),
        };
        if let Some(failure) = failure.as_ref().filter(|_| failure != name.failure) {
            warn!(port = %port_name, "port {port_name:?}: cannot find {host}: {failure}; check `peer`, or wait for the next try");
        }
        name.failure = failure;
        let mut now = peer.configured();
        before.sort();
        now.sort();
        (now != before).then(|| {
            let addresses: Vec<_> = now.iter().map(ToString::to_string).collect();
            info!(port = %port_name, "port {port_name:?}: {host} is {}", addresses.join(" and "));
            port
        })
    }
}
