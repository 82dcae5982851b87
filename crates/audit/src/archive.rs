//! The directory of a site's records: one series of files for the blocks, one for each sender's pages, and the policies.
//!
//! When it is full, the series that takes the most room loses its oldest file. So a flood pushes out only its own records.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use waybill_network::records::log::{framed, take_item};
use waybill_wire::time::UnixTime;

use crate::format::Digest;

const FILE_HEADER: &[u8] = b"waybill-audit 1\n";
pub const BLOCKS: &str = "blocks";
pub const POLICIES: &str = "policy";
/// A file takes at most this share of the size, and of the age.
const FILE_SHARE: u32 = 64;
/// What a file takes on the disk, at the least.
const DISK_BLOCK: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
pub struct Retention {
    pub size: u64,
    pub age: Duration,
}

pub struct StoredFile {
    pub path: PathBuf,
    pub len: u64,
    pub modified: UnixTime,
}

fn system_time(time: UnixTime) -> SystemTime {
    UNIX_EPOCH + Duration::from_nanos(time.0)
}

/// Each series' files, the oldest first.
pub fn list(directory: &Path) -> io::Result<BTreeMap<String, Vec<StoredFile>>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for entry in fs::read_dir(directory)? {
        let (entry, is_series) =
            (entry?, |it: &&str| [BLOCKS, POLICIES].contains(it) || it.len() == 16 && hex::decode(it).is_ok());
        let name = entry.file_name().to_string_lossy().into_owned();
        // The daemon may remove a file meanwhile.
        if let Some((series, about)) = name.split_once('.').map(|it| it.0).filter(is_series).zip(entry.metadata().ok())
        {
            let modified = UnixTime(about.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64);
            all.entry(series.into()).or_default().push(StoredFile { path: entry.path(), len: about.len(), modified });
        }
    }
    for (series, files) in &mut all {
        files.sort_by_cached_key(|file| ((series == POLICIES).then_some(file.modified), file.path.clone()));
    }
    Ok(all)
}

/// Visits a file's items, up to one that a crash has cut short. A file that has gone has none.
pub fn read_items(path: &Path, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
    let bytes =
        fs::read(path).or_else(|it| if it.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(it) })?;
    let mut rest = bytes.strip_prefix(FILE_HEADER).unwrap_or_default();
    while let Ok(Some(item)) = take_item(&mut rest, usize::MAX) {
        visit(item);
    }
    Ok(())
}

pub fn policy_path(directory: &Path, digest: &Digest) -> PathBuf {
    directory.join(format!("{POLICIES}.{}", hex::encode(digest)))
}

/// Leaves the file as it was if that fails.
fn append_whole(mut file: File, bytes: &[u8], now: UnixTime) -> io::Result<u64> {
    let len = file.metadata()?.len();
    let bytes = [if len == 0 { FILE_HEADER } else { &[] }, bytes].concat();
    let written =
        file.write_all(&bytes).and_then(|()| file.set_modified(system_time(now))).and_then(|()| file.sync_data());
    written.map(|()| len + bytes.len() as u64).inspect_err(|_| drop(file.set_len(len)))
}

pub struct Archive {
    pub directory: PathBuf,
    pub retention: Retention,
    /// Each series' latest file, and when that was begun. A start begins new ones, so a torn end is never added to.
    open: HashMap<String, (PathBuf, UnixTime)>,
    /// Files are numbered, since the clock may go back.
    last_file: u64,
    /// As of the last pruning, with all that has been written since.
    pub size: u64,
    pruned: UnixTime,
}

impl Archive {
    pub fn open(directory: PathBuf, retention: Retention) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
        let files = list(&directory)?.into_iter().filter(|(series, _)| series != POLICIES).flat_map(|(_, files)| files);
        let last_file = files.filter_map(|file| file.path.extension()?.to_str()?.parse().ok()).max().unwrap_or(0);
        Ok(Self { directory, retention, open: HashMap::new(), last_file, size: 0, pruned: UnixTime::default() })
    }

    /// `items` are [`framed`].
    pub fn append(&mut self, series: &str, items: &[u8], now: UnixTime) -> io::Result<()> {
        self.make_room(items.len() as u64, now)?;
        let open = self.open.remove(series).filter(|(_, begun)| now.distance(*begun) < self.retention.age / FILE_SHARE);
        let (file, open) = match open.and_then(|open| Some((File::options().append(true).open(&open.0).ok()?, open))) {
            Some(found) => found,
            None => {
                DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?;
                (self.last_file, self.size) = (self.last_file.saturating_add(1), self.size + DISK_BLOCK);
                let path = self.directory.join(format!("{series}.{:012}", self.last_file));
                (File::options().append(true).create(true).open(&path)?, (path, now))
            }
        };
        let is_empty = |path: &Path| path.metadata().is_ok_and(|it| it.len() == 0);
        let len = append_whole(file, items, now)
            .inspect_err(|_| drop(is_empty(&open.0).then(|| fs::remove_file(&open.0))))?;
        self.open.extend((len < self.retention.size / u64::from(FILE_SHARE)).then(|| (series.into(), open)));
        Ok(())
    }

    /// Writes it unless it is there, and keeps it from ageing.
    pub fn keep_policy(&mut self, digest: &Digest, log: impl FnOnce() -> Vec<u8>, now: UnixTime) -> io::Result<()> {
        let path = policy_path(&self.directory, digest);
        File::open(&path).and_then(|file| file.set_modified(system_time(now))).or_else(|_| {
            let (item, draft) = (framed(&log()), self.directory.join("unfinished"));
            self.make_room(item.len() as u64 + DISK_BLOCK, now)?;
            DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?;
            append_whole(File::create(&draft)?, &item, now).and_then(|_| fs::rename(draft, path))
        })
    }

    fn make_room(&mut self, len: u64, now: UnixTime) -> io::Result<()> {
        let Retention { size, age } = self.retention;
        if self.size + len + DISK_BLOCK > size
            || now.distance(self.pruned) >= (age / FILE_SHARE).min(Duration::from_secs(600))
        {
            self.prune((size - size / 16).saturating_sub(len), now)
                .or_else(|it| (it.kind() == io::ErrorKind::NotFound).then_some(()).ok_or(it))?;
        }
        self.size += len;
        Ok(())
    }

    fn prune(&mut self, target: u64, now: UnixTime) -> io::Result<()> {
        let room = |file: &StoredFile| file.len.max(1).next_multiple_of(DISK_BLOCK);
        let sum = |files: &[StoredFile]| files.iter().map(room).sum::<u64>();
        let mut all: Vec<(u64, Vec<StoredFile>)> = Vec::new();
        for files in list(&self.directory)?.into_values() {
            let (old, kept): (Vec<_>, _) =
                files.into_iter().rev().partition(|it| it.modified.until(now) > self.retention.age);
            old.iter().try_for_each(|file| fs::remove_file(&file.path))?;
            all.push((sum(&kept), kept));
        }
        (self.size, self.pruned) = (all.iter().map(|(size, _)| size).sum(), now);
        while self.size > target
            && let Some((size, files)) = all.iter_mut().max_by_key(|(size, _)| *size)
            && let Some(oldest) = files.pop()
        {
            fs::remove_file(&oldest.path)?;
            (*size, self.size) = (*size - room(&oldest), self.size - room(&oldest));
        }
        self.open.retain(|_, (path, _)| path.exists());
        Ok(())
    }
}
