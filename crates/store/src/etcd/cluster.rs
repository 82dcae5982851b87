//! The members of etcd, which of them is in use, and where the realm's keys are.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::warn;
use waybill_wire::path::RealmId;

use super::grpc::{Connection, Failure, within};
use super::messages::{Range, RangeResponse};
use super::retry;
use crate::settings::EtcdEndpoint;

/// Together they are under a second, so that even a member that freezes delays no change for longer.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);
const PROBE_TIMEOUT: Duration = Duration::from_millis(500);
/// A distant member gets so many round trips more.
const PROBE_ROUND_TRIPS: u32 = 4;

pub struct Cluster {
    members: Vec<Member>,
    prefix: String,
    /// The connection whose watch the contents follow.
    pub in_use: watch::Sender<Option<Arc<Connection>>>,
}

struct Member {
    endpoint: EtcdEndpoint,
    last_failure: watch::Sender<Option<String>>,
}

impl Cluster {
    pub fn new(endpoints: &[EtcdEndpoint], realm: RealmId) -> Self {
        let member = |endpoint| Member { endpoint, last_failure: watch::Sender::default() };
        let members = endpoints.iter().cloned().map(member).collect();
        Self { members, prefix: format!("/waybill/{realm}/"), in_use: watch::Sender::default() }
    }

    pub fn full_key(&self, key: &str) -> Vec<u8> {
        [&self.prefix, key].concat().into()
    }

    /// None for a key that the store cannot have written.
    pub fn short_key<'a>(&self, full_key: &'a [u8]) -> Option<&'a str> {
        str::from_utf8(full_key).ok()?.strip_prefix(&self.prefix)
    }

    /// The first key after all of the realm's, since `0` follows `/`.
    pub fn end_of_keys(&self) -> Vec<u8> {
        format!("{}0", self.prefix.trim_end_matches('/')).into()
    }

    pub async fn read(&self, connection: &Connection, key: &str) -> Result<RangeResponse, Failure> {
        connection.call(&Range { key: self.full_key(key), ..Range::default() }).await
    }

    /// Tries all members at once, so that dead ones cost no time, until one shows that it has a quorum.
    pub async fn connect(self: &Arc<Self>) -> Connection {
        let mut attempts: JoinSet<_> = (0..self.members.len()).map(|number| self.clone().reach(number)).collect();
        attempts.join_next().await.expect("there is a member").expect("an attempt is not cancelled")
    }

    async fn reach(self: Arc<Self>, number: usize) -> Connection {
        let (member, mut backoff) = (&self.members[number], retry::PAUSES);
        loop {
            let attempt = async {
                let connection = Connection::open(&member.endpoint).await?;
                self.read(&connection, "").await.map(|_| connection)
            };
            match attempt.await {
                Ok(connection) => return connection,
                Err(failure) => member.record_failure(&failure),
            }
            retry::wait(&mut backoff).await;
        }
    }

    /// A watch says nothing when its member freezes or is cut off, so this keeps asking.
    pub async fn until_silent(&self, connection: &Connection) -> Failure {
        let deadline = PROBE_TIMEOUT + PROBE_ROUND_TRIPS * connection.round_trip;
        loop {
            tokio::time::sleep(PROBE_INTERVAL).await;
            if let Err(failure) = within::<_, Failure>(deadline, self.read(connection, "")).await {
                return failure;
            }
        }
    }

    pub fn adopt(&self, connection: &Arc<Connection>) {
        self.members_at(connection).for_each(|member| drop(member.last_failure.send_replace(None)));
        self.in_use.send_replace(Some(connection.clone()));
    }

    pub fn abandon(&self, connection: &Connection, failure: &Failure) {
        self.members_at(connection).for_each(|member| member.record_failure(failure));
        self.in_use.send_replace(None);
    }

    /// The last failure at each member, for the error of a change that timed out.
    pub fn last_failures(&self) -> String {
        if let Some(connection) = &*self.in_use.borrow() {
            return format!("{}: no answer in time", connection.url);
        }
        let last_failure = |Member { endpoint, last_failure }: &Member| {
            format!("{endpoint}: {}", last_failure.borrow().as_deref().unwrap_or("no answer yet"))
        };
        self.members.iter().map(last_failure).collect::<Vec<_>>().join(", ")
    }

    fn members_at(&self, connection: &Connection) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.endpoint.to_string() == connection.url)
    }
}

impl Member {
    /// A failure that repeats is logged once.
    fn record_failure(&self, failure: &Failure) {
        let text = Some(failure.to_string());
        if self.last_failure.send_replace(text.clone()) != text {
            warn!("store: etcd at {}: {failure}; the last contents stay in use until a member answers", self.endpoint);
        }
    }
}
