//! The back end for a realm of several machines: etcd is the store, and the file mirrors it.

mod cluster;
mod follower;
pub(super) mod grpc;
mod messages;
mod replica;
mod retry;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, mpsc};

use self::cluster::Cluster;
use self::follower::Follower;
use self::replica::Replica;
use self::writer::Writer;
use super::error::StoreError;
use super::exchange::{Published, Request};
use super::file::{Saved, StoreFile};
use super::seal::Sealer;
use crate::settings::EtcdConfig;

/// More would hold up the probes, and a busy member would be taken for a dead one.
const CHANGES_AT_ONCE: usize = 16;
/// For a commit of the mirror that is under way. A name lookup that hangs is left behind.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Shared {
    cluster: Arc<Cluster>,
    sealer: Arc<Sealer>,
    board: Published,
}

pub struct Etcd {
    shared: Shared,
    replica: Replica,
}

impl Etcd {
    pub fn new(config: &EtcdConfig, file: StoreFile, saved: Saved, board: Published) -> Result<Self, StoreError> {
        let (cluster, sealer) =
            (Cluster::new(&config.endpoints, saved.realm), Sealer::new(&config.secret, saved.realm));
        let replica = Replica::load(file, saved, &sealer, board.clone())?;
        Ok(Self { shared: Shared { cluster: Arc::new(cluster), sealer: Arc::new(sealer), board }, replica })
    }

    /// Until every handle is gone.
    pub fn serve(self, requests: mpsc::UnboundedReceiver<Request>) {
        match Builder::new_current_thread().enable_all().thread_name("store").build() {
            Ok(runtime) => self.serve_on(runtime, requests),
            Err(error) => tracing::error!("store: cannot start the client of etcd: {error}; restart the daemon"),
        }
    }

    fn serve_on(self, runtime: Runtime, mut requests: mpsc::UnboundedReceiver<Request>) {
        let Self { shared, replica } = self;
        let follower = Follower::new(shared.clone(), replica);
        let turns = Arc::new(Semaphore::new(CHANGES_AT_ONCE));
        let writing = async {
            while let Some(Request { key, change, reply }) = requests.recv().await {
                let (shared, turns) = (shared.clone(), turns.clone());
                tokio::spawn(async move { reply.send(Writer::new(&shared, &key, &change).run(&turns).await) });
            }
        };
        runtime.block_on(async {
            tokio::select! {
                () = writing => {}
                never = follower.run() => match never {},
            }
        });
        runtime.shutdown_timeout(STOP_TIMEOUT);
    }
}
