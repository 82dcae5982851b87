//! The files that hold the workers' [replay journals](waybill_icing::replay_journal).
//!
//! They are in a file system in memory, so that no packet waits for a disk. A reboot therefore loses them, and the
//! [`Floor`] stands for all that came before. A router's files are known by the path of its configuration.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use tracing::warn;
use waybill_icing::replay_journal::{FILE_PREFIX, Floor, History, Journal, RECORD_WORDS};
use waybill_linux::clock;
use waybill_linux::shared_words::SharedWords;
use waybill_settings::save;
use waybill_wire::time::UnixTime;

/// Another router's file that is younger may be about to be locked.
const SETTLED: Duration = Duration::from_secs(60);

pub struct Journals {
    pub floor: Floor,
    /// One for each worker, or none if they cannot be kept.
    pub workers: Vec<Journal>,
}

impl Journals {
    pub fn open(config: &Path, workers: usize) -> Self {
        let given = std::env::var_os("RUNTIME_DIRECTORY").and_then(|list| std::env::split_paths(&list).next());
        let (directory, now) = (given.filter(|it| it != Path::new("")).unwrap_or("/dev/shm".into()), clock::now());
        Self::open_in(&directory, config, workers, now).unwrap_or_else(|error| {
            let mend = "set RUNTIME_DIRECTORY to a tmpfs that the daemon can write";
            warn!("{}: cannot keep replay counters: {error}; older ones are refused; {mend}", directory.display());
            Self { floor: Floor(now.0), workers: Vec::new() }
        })
    }

    fn open_in(directory: &Path, config: &Path, workers: usize, now: UnixTime) -> io::Result<Self> {
        let name = blake3::hash(fs::canonicalize(config)?.as_os_str().as_bytes());
        let prefix = format!("{FILE_PREFIX}{:.16}-", name.to_hex());
        let (history, merged) = read_history(directory, &prefix, now)?;
        if history.count() > 0 {
            let mut out = BufWriter::new(create(directory, &prefix)?);
            history.records().flatten().try_for_each(|word| out.write_all(&word.to_ne_bytes()))?;
            out.flush()?;
        }
        merged.iter().for_each(|path| _ = fs::remove_file(path));
        let history = Arc::new(history);
        let journal = |_| {
            let mut words = SharedWords::new(create(directory, &prefix)?);
            let grow = move || words.grow().inspect_err(|error| warn!("no room for replay counters: {error}")).ok();
            Ok(Journal::new(Arc::clone(&history), workers, Box::new(grow)))
        };
        Ok(Self { floor: floor(directory)?, workers: (0..workers).map(journal).collect::<io::Result<_>>()? })
    }
}

/// Also gives the files that are of no further use: this router's, and other routers' that have run out.
fn read_history(directory: &Path, prefix: &str, now: UnixTime) -> io::Result<(History, Vec<PathBuf>)> {
    let (mut history, mut spent) = (History::default(), Vec::new());
    for entry in directory.read_dir()?.flatten() {
        let (name, Ok(metadata)) = (entry.file_name(), entry.metadata()) else { continue };
        let is_trusted = metadata.is_file() && metadata.uid() == nix::unistd::geteuid().as_raw();
        let is_own = name.as_bytes().starts_with(prefix.as_bytes());
        let is_left_over = name.as_bytes().starts_with(FILE_PREFIX.as_bytes())
            && metadata.modified()?.elapsed().is_ok_and(|age| age > SETTLED);
        if is_trusted && is_own {
            spent.extend(read(&entry.path(), &mut history, now)?.then(|| entry.path()));
        } else if is_trusted
            && is_left_over
            && File::open(entry.path()).is_ok_and(|file| file.try_lock_shared().is_ok())
        {
            let mut other = History::default();
            spent.extend((read(&entry.path(), &mut other, now).is_ok() && other.count() == 0).then(|| entry.path()));
        }
    }
    Ok((history, spent))
}

/// Says whether its writer has ended.
fn read(path: &Path, history: &mut History, now: UnixTime) -> io::Result<bool> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    let has_ended = file.try_lock_shared().is_ok();
    file.read_to_end(&mut bytes)?;
    let records = bytes.as_chunks().0.as_chunks::<RECORD_WORDS>().0;
    history.add(records.iter().map(|words| words.map(u64::from_ne_bytes)), now);
    Ok(has_ended)
}

/// It is locked for as long as it is open.
fn create(directory: &Path, prefix: &str) -> io::Result<File> {
    let path = directory.join(format!("{prefix}{}", hex::encode(waybill_crypto::random::<8>())));
    let file = File::options().read(true).write(true).create_new(true).mode(save::PRIVATE).open(path)?;
    file.lock().map(|()| file)
}

/// Records go back to when their file system was made: at boot, or with the container.
fn floor(directory: &Path) -> io::Result<Floor> {
    let (device, moment) = (directory.metadata()?.dev(), clock::moment());
    let root = directory.ancestors().map_while(|it| it.metadata().ok().filter(|it| it.dev() == device)).last();
    let made = root.and_then(|root| root.created().ok()?.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    let boot = moment.time.0.saturating_sub(moment.steady.as_nanos() as u64);
    Ok(Floor(boot.max(made.as_nanos() as u64).min(moment.time.0)))
}
