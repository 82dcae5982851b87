//! What an RBF router keeps on its own machine: what commands have set, the packets that `store` functions hold, and
//! [checkpoints](super::checkpoint) of what it has learned.
//!
//! It is apart from the store, which etcd may share among a realm's machines. Its directory is made at the first need.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tracing::{info, warn};
use waybill_config::router::RouterConfig;
use waybill_config::store_paths::{OVERRIDES_FILE, StorePaths, StoreRole};
use waybill_dataplane::router::Router;
use waybill_linux::packet_queue::{PacketQueue, SharedPacketQueue};
use waybill_rbf::certifiers::Certifiers;
use waybill_settings::error::FileError;
use waybill_store::local::LocalFile;

use super::checkpoint::Checkpointer;
use super::overrides::Overrides;
use super::rule_services::verdicts_in;
use super::store::{OpenStore, record_opened};

/// Of a `store` function's directory.
const PACKETS_EXTENSION: &str = "packets";
/// Packets from an earlier run wait this long, so that the links and neighbours on their way are up.
const SETTLING_TIME: Duration = Duration::from_secs(1);

struct StateDirectory {
    path: PathBuf,
    /// Its lock is the whole directory's.
    overrides: LocalFile,
}

impl StateDirectory {
    fn open(paths: &StorePaths) -> Result<Self> {
        let path = paths.of(StoreRole::Local);
        let is_new = !path.join(OVERRIDES_FILE).exists();
        if let Some(error) =
            DirBuilder::new().mode(0o700).create(&path).err().filter(|it| it.kind() != io::ErrorKind::AlreadyExists)
        {
            let mend = "set `path` in [store], or STATE_DIRECTORY, to a place where the daemon can write";
            return Err(FileError::new(&path, format!("cannot make the local store: {error}"), mend).into());
        }
        let overrides = LocalFile::open(&path.join(OVERRIDES_FILE))?;
        record_opened(paths, StoreRole::Local, is_new);
        Ok(Self { path, overrides })
    }

    fn open_queue(&self, function: &str) -> Result<PacketQueue> {
        let path = self.path.join(format!("{function}.{PACKETS_EXTENSION}"));
        let queue = PacketQueue::open(&path)
            .with_context(|| format!("{}: cannot open the packets of function {function:?}", path.display()))?;
        if queue.count() > 0 {
            info!(%function, "function {function:?}: it holds {} packets from before", queue.count());
        }
        Ok(queue)
    }

    /// A warning for each directory whose packets no function of this configuration will send.
    fn orphans(&self, config: &RouterConfig) -> impl Iterator<Item = String> {
        let paths = self.path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|it| it == PACKETS_EXTENSION)).filter_map(|path| {
            let name = path.file_stem()?.to_str()?;
            let is_used = config.functions.iter().any(|it| it.name == name && it.traits.queue.as_ref().is_some());
            let has_packets = path.read_dir().ok()?.next().is_some();
            (has_packets && !is_used).then(|| {
                format!(
                    "{}: these packets wait for a `store` function named {name:?}; add it, or remove them",
                    path.display()
                )
            })
        })
    }
}

#[derive(Default)]
pub struct LocalStore {
    /// Those of the configuration in force.
    paths: Option<StorePaths>,
    directory: Option<StateDirectory>,
    overrides: Overrides,
    queues: Vec<Arc<SharedPacketQueue>>,
    /// From the first configuration that has RBF.
    checkpointer: Option<Checkpointer>,
}

impl LocalStore {
    /// [`Self::prepare`], for the first configuration.
    pub fn start(config: &mut RouterConfig, store: Option<&OpenStore>) -> Result<(Self, Overrides)> {
        let (mut local, verdicts) = (Self::default(), verdicts_in(config, store));
        let certifiers = config.rbf.as_ref().map(|rbf| rbf.certifiers.after(&verdicts, &rbf.certifiers));
        let logged = config.warnings.len();
        let overrides = local.prepare(config, &certifiers.unwrap_or_default())?;
        config.warnings.iter().skip(logged).for_each(|warning| warn!("{warning}"));
        Ok((local, overrides))
    }

    /// Gives a new configuration its overrides and its held packets. Nothing is forgotten before [`Self::commit`].
    pub fn prepare(&mut self, config: &mut RouterConfig, certifiers: &Certifiers) -> Result<Overrides> {
        let queues: Vec<_> =
            config.functions.iter().filter_map(|it| Some((&it.name, it.traits.queue.as_ref()?))).collect();
        match (&self.directory, config.store_paths.as_ref().filter(|_| config.rbf.is_some())) {
            (Some(open), Some(paths)) if open.path != paths.of(StoreRole::Local) => {
                config.warnings.push("the local store stays where it is until a restart".into());
            }
            (None, Some(paths)) => {
                paths.loss(StoreRole::Local)?.map_or(Ok(()), |loss| Err(loss.into_error()))?;
                if !queues.is_empty() || paths.of(StoreRole::Local).join(OVERRIDES_FILE).exists() {
                    let directory = StateDirectory::open(paths)?;
                    self.overrides =
                        Overrides::from_entries(directory.overrides.entries(), certifiers).ok_or_else(|| {
                            anyhow!("{}: only a newer Waybill can read all of it; use one", directory.path.display())
                        })?;
                    self.directory = Some(directory);
                }
            }
            _ => {}
        }
        if let Some(directory) = &self.directory {
            for (name, queue) in queues.into_iter().filter(|(_, queue)| !queue.lock().is_on_disk()) {
                *queue.lock() = directory.open_queue(name)?;
            }
            config.warnings.extend(directory.orphans(config).collect::<Vec<_>>());
        }
        Ok(self.overrides.apply(config, certifiers))
    }

    /// Call it once the router forwards under that configuration. It takes effect even if it cannot be saved.
    pub fn commit(&mut self, overrides: Overrides, config: &RouterConfig) -> Result<()> {
        let queues: Vec<_> =
            config.functions.iter().filter_map(|function| function.traits.queue.as_ref()).cloned().collect();
        for removed in self.queues.iter().filter(|old| !queues.iter().any(|new| Arc::ptr_eq(old, new))) {
            removed.lock().pause();
            removed.sync();
            removed.lock().close();
        }
        for mut queue in queues.iter().map(|queue| queue.lock()) {
            let delay = if queue.count() > 0 { SETTLING_TIME } else { Duration::ZERO };
            queue.resume_at(Instant::now() + delay);
        }
        for outdated in self.overrides.missing_from(&overrides) {
            warn!(
                "{outdated}, which a command gave, is forgotten: the configuration has replaced it or does not allow it"
            );
        }
        (self.paths, self.queues, self.overrides) = (config.store_paths.clone(), queues, overrides);
        self.save(&self.overrides.clone())
    }

    /// Keeps checkpoints of this router. The first that has RBF gets the last one back, so call it before packets flow.
    pub fn sync(&mut self, router: &Arc<Router>) -> Result<()> {
        match (&self.checkpointer, router.config.store_paths.as_ref().filter(|_| router.config.rbf.is_some())) {
            (Some(checkpointer), _) => checkpointer.sync(router),
            (None, Some(paths)) => self.checkpointer = Some(Checkpointer::start(&paths.of(StoreRole::Local), router)?),
            (None, None) => {}
        }
        Ok(())
    }

    pub const fn overrides(&self) -> &Overrides {
        &self.overrides
    }

    /// Returns once they are on the disk. If it fails, the old ones stay.
    pub fn set_overrides(&mut self, overrides: Overrides) -> Result<()> {
        self.save(&overrides).context("this would not outlast a restart, so nothing is changed")?;
        self.overrides = overrides;
        Ok(())
    }

    fn save(&mut self, overrides: &Overrides) -> Result<()> {
        let entries = overrides.to_entries();
        if self.directory.is_none() && !entries.is_empty() {
            self.directory = self.paths.as_ref().map(StateDirectory::open).transpose()?;
        }
        Ok(self.directory.as_mut().map_or(Ok(()), |directory| directory.overrides.save(entries))?)
    }

    /// Call it before the workers stop, since a packet that is released after that would be lost.
    pub fn pause(&self) {
        self.queues.iter().for_each(|queue| queue.lock().pause());
    }
}
