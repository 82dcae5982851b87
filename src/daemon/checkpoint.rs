//! The thread that writes to the local store what packets have changed, so that no packet waits for the disk.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::{info, warn};
use waybill_dataplane::router::Router;
use waybill_linux::clock;
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::threads;
use waybill_store::local::{Entries, LocalFile};
use waybill_wire::codec::{from_versioned, versioned};

use super::learned;

const INTERVAL: Duration = Duration::from_secs(1);
const RULES_FILE: &str = "learned.redb";
const REPLAY_FILE: &str = "replay.redb";
const REPLAY_VERSION: u8 = 1;

/// Dropping it writes a last checkpoint, so drop it after the workers.
pub struct Checkpointer {
    routers: Option<Sender<Arc<Router>>>,
    thread: Option<JoinHandle<()>>,
}

impl Checkpointer {
    /// First gives the router what the last checkpoint has.
    pub fn start(directory: &Path, router: &Arc<Router>) -> Result<Self> {
        let [mut rules, mut replay] = [RULES_FILE, REPLAY_FILE].map(|name| LazyFile::new(directory.join(name)));
        match rules.read() {
            Ok(entries) => learned::restore(&entries, router, clock::now()),
            // Peers and lookups restore these rules in time, so a damaged file must not stop the router.
            Err(error) => warn!("{error:#}; the gateway starts without its learned rules and names"),
        }
        restore_replay_tables(&replay.read()?, router).with_context(|| replay.path.display().to_string())?;
        let mut state = State { router: Arc::clone(router), rules, replay, saved_revision: None };
        let (routers, inbox) = channel();
        let thread = threads::spawn("checkpoint", move || {
            privileges::keep_only(ThreadRole::Program);
            loop {
                state.write(false);
                match inbox.recv_timeout(INTERVAL) {
                    Ok(router) => state.router = router,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return state.write(true),
                }
            }
        });
        Ok(Self { routers: Some(routers), thread: Some(thread.context("cannot start the checkpoint thread")?) })
    }

    /// For a reload.
    pub fn sync(&self, router: &Arc<Router>) {
        self.routers.iter().for_each(|routers| drop(routers.send(Arc::clone(router))));
    }
}

impl Drop for Checkpointer {
    fn drop(&mut self) {
        self.routers = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn restore_replay_tables(entries: &Entries, router: &Router) -> Result<()> {
    for function in &router.config.functions {
        if let Some((table, bytes)) = function.traits.replay_table.as_ref().zip(entries.get(&function.name)) {
            let saved = from_versioned(REPLAY_VERSION, bytes).ok();
            table.restore(&saved.context("only a newer Waybill can read all of it; use one")?, clock::now());
        }
    }
    Ok(())
}

struct State {
    router: Arc<Router>,
    rules: LazyFile,
    replay: LazyFile,
    /// The revision of the gateway's rules that was last saved.
    saved_revision: Option<u64>,
}

impl State {
    fn write(&mut self, is_final: bool) {
        let functions = &self.router.config.functions;
        let tables = functions.iter().filter_map(|function| {
            Some((
                function.name.clone(),
                versioned(REPLAY_VERSION, &function.traits.replay_table.as_ref()?.save(is_final)?),
            ))
        });
        self.replay.save(tables.collect(), "after a restart, `decrypt` and `verify` may take a packet again");
        functions.iter().filter_map(|function| function.traits.queue.as_ref()).for_each(|queue| queue.sync());

        let revision = Some(self.router.tables.book().gateway_rules.revision());
        if revision != self.saved_revision
            && self.rules.save(learned::entries(&self.router), "a restart will lose learned rules and names")
        {
            self.saved_revision = revision;
        }
    }
}

/// It is made once it has an entry, so a router that learns nothing needs no writable directory.
struct LazyFile {
    path: PathBuf,
    file: Option<LocalFile>,
    is_failing: bool,
}

impl LazyFile {
    const fn new(path: PathBuf) -> Self {
        Self { path, file: None, is_failing: false }
    }

    fn read(&mut self) -> Result<Entries> {
        self.file = self.path.exists().then(|| LocalFile::open(&self.path)).transpose()?;
        Ok(self.file.as_ref().map(|file| file.entries().clone()).unwrap_or_default())
    }

    /// Says whether it succeeded. The first failure is logged with its `consequence`.
    fn save(&mut self, entries: Entries, consequence: &str) -> bool {
        let outcome = self.try_save(entries);
        match (&outcome, std::mem::replace(&mut self.is_failing, outcome.is_err())) {
            (Err(error), false) => warn!("{consequence}: {error:#}"),
            (Ok(()), true) => info!("{} can be written again", self.path.display()),
            _ => {}
        }
        outcome.is_ok()
    }

    fn try_save(&mut self, entries: Entries) -> Result<()> {
        if self.file.is_none() && !entries.is_empty() {
            if let Some(directory) = self.path.parent().filter(|it| !it.exists()) {
                DirBuilder::new().mode(0o700).create(directory).with_context(|| {
                    format!("cannot make {}; set `path` in [store], or STATE_DIRECTORY", directory.display())
                })?;
            }
            self.file = Some(LocalFile::open(&self.path)?);
        }
        Ok(self.file.as_mut().map_or(Ok(()), |file| file.save(entries))?)
    }
}
