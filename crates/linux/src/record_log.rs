//! A queue of records on disk: a directory of numbered segment files, appended to at one end and removed at the other.
//!
//! A record is in the page cache once `append` returns, so it survives `kill -9`. `append` does not sync, since a sync
//! for each batch would drop most of a burst. Another thread syncs the paths from [`RecordLog::take_unsynced`]. A
//! checksum detects records torn by a power cut.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tracing::warn;

const MAGIC: &[u8] = b"waybill-packets ";
const VERSION: &[u8] = b"1\n";
/// The position of the header field that points to the segment's first live record.
const HEAD_OFFSET: usize = MAGIC.len() + VERSION.len();
const HEADER_LEN: usize = HEAD_OFFSET + size_of::<u32>();
const CHECKSUM_LEN: usize = 8;
/// The size of the length and checksum before each record.
const FRAMING_LEN: usize = size_of::<u32>() + CHECKSUM_LEN;
/// A segment takes no more records once it is this long.
const SEGMENT_LEN: usize = 1 << 20;

/// How many directories opening a log may have changed: its own, the local store, and the local store's parent.
const NEW_DIRECTORIES: usize = 3;

struct SegmentFile {
    number: u64,
    head: usize,
    end: usize,
    is_synced: bool,
}

pub struct RecordLog {
    directory: PathBuf,
    /// The oldest first.
    segments: VecDeque<SegmentFile>,
    /// The last segment, unless the next record must start another.
    tail: Option<File>,
    next_number: u64,
    /// How many directories have changed since the last sync, from its own upwards.
    unsynced_directories: usize,
}

impl RecordLog {
    /// Creates the directory if needed, and calls `visit` with each record in it, the oldest first.
    pub fn open(directory: &Path, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let names = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        let mut numbers: Vec<u64> = names.iter().filter_map(|name| name.to_str()?.parse().ok()).collect();
        numbers.sort_unstable();
        let next_number = numbers.last().map_or(0, |last| last.wrapping_add(1));
        let mut log = Self {
            directory: directory.into(),
            segments: VecDeque::new(),
            tail: None,
            next_number,
            unsynced_directories: NEW_DIRECTORIES,
        };
        for number in numbers {
            let path = log.path_of(number);
            let bytes = fs::read(&path)?;
            let head = read_head(&bytes)?.unwrap_or(0);
            let mut end = head;
            while let Some(record) = bytes.get(end..).and_then(read_record) {
                visit(record)?;
                end += FRAMING_LEN + record.len();
            }
            if end != bytes.len() {
                warn!(
                    "{}: it is damaged or cut short at byte {end}, and the packets from there on are lost",
                    path.display()
                );
            }
            if head == end {
                fs::remove_file(path)?
            } else {
                log.segments.push_back(SegmentFile { number, head, end, is_synced: false })
            }
        }
        Ok(log)
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    fn path_of(&self, number: u64) -> PathBuf {
        self.directory.join(number.to_string())
    }

    pub fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let framed = [&(record.len() as u32).to_be_bytes()[..], &checksum(record), record].concat();
        // After a failure the tail stays closed, so that nothing follows a torn record.
        let file = match (self.tail.take(), self.segments.back_mut()) {
            (Some(mut file), Some(last)) if last.end < SEGMENT_LEN => {
                file.write_all(&framed)?;
                (last.end, last.is_synced) = (last.end + framed.len(), false);
                file
            }
            _ => self.start_segment(&framed)?,
        };
        self.tail = Some(file);
        Ok(())
    }

    fn start_segment(&mut self, framed: &[u8]) -> io::Result<File> {
        let (number, path) = (self.next_number, self.path_of(self.next_number));
        self.next_number = number.wrapping_add(1);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all(&[MAGIC, VERSION, &(HEADER_LEN as u32).to_be_bytes(), framed].concat())
            .inspect_err(|_| drop(fs::remove_file(&path)))?;
        self.segments.push_back(SegmentFile {
            number,
            head: HEADER_LEN,
            end: HEADER_LEN + framed.len(),
            is_synced: false,
        });
        self.unsynced_directories = self.unsynced_directories.max(1);
        Ok(file)
    }

    /// Removes the oldest records, which have these lengths. After a failure, `open` may give them again.
    pub fn remove(&mut self, lens: impl Iterator<Item = usize>) -> io::Result<()> {
        let (mut outcome, mut has_moved) = (Ok(()), false);
        for len in lens {
            let Some(oldest) = self.segments.front_mut() else { break };
            (oldest.head, oldest.is_synced) = (oldest.head + FRAMING_LEN + len, false);
            has_moved = oldest.head < oldest.end;
            if !has_moved {
                let number = oldest.number;
                self.segments.pop_front();
                self.unsynced_directories = self.unsynced_directories.max(1);
                outcome = outcome.and(fs::remove_file(self.path_of(number)));
            }
        }
        match self.segments.front() {
            Some(oldest) if has_moved => {
                let file = File::options().write(true).open(self.path_of(oldest.number))?;
                file.write_all_at(&(oldest.head as u32).to_be_bytes(), HEAD_OFFSET as u64)?;
            }
            Some(_) => {}
            None => self.tail = None,
        }
        outcome
    }

    /// The files and directories that have changed since this was last asked.
    pub fn take_unsynced(&mut self) -> Vec<PathBuf> {
        let changed = self.segments.iter().filter(|it| !it.is_synced).map(|it| self.path_of(it.number));
        let directories = self.directory.ancestors().take(self.unsynced_directories).map(PathBuf::from);
        let paths = changed.chain(directories).collect();
        self.segments.iter_mut().for_each(|segment| segment.is_synced = true);
        self.unsynced_directories = 0;
        paths
    }
}

fn checksum(record: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::hash(record);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// `None` if the header is damaged.
fn read_head(segment: &[u8]) -> io::Result<Option<usize>> {
    let Some(rest) = segment.strip_prefix(MAGIC).filter(|_| segment.len() >= HEADER_LEN) else { return Ok(None) };
    let rest = rest.strip_prefix(VERSION).ok_or_else(|| io::Error::other("only a newer Waybill can read them"))?;
    Ok(rest.first_chunk().map(|head| u32::from_be_bytes(*head) as usize))
}

fn read_record(bytes: &[u8]) -> Option<&[u8]> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (stated, rest) = rest.split_first_chunk()?;
    rest.get(..u32::from_be_bytes(*len) as usize).filter(|record| checksum(record) == *stated)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Also gives the first byte of each record.
    fn open(directory: &Path) -> (RecordLog, Vec<u8>) {
        let mut firsts = Vec::new();
        let take = |record: &[u8]| {
            firsts.push(record[0]);
            Ok(())
        };
        (RecordLog::open(directory, take).unwrap(), firsts)
    }

    #[test]
    fn records_come_back_in_order_until_they_are_removed() {
        const LEN: usize = SEGMENT_LEN / 3;
        let directory = tempfile::tempdir().unwrap();
        let (mut log, _) = open(directory.path());
        (0..8).for_each(|number| log.append(&vec![number; LEN]).unwrap());
        log.remove([LEN; 4].into_iter()).unwrap();
        let (mut log, firsts) = open(directory.path());
        assert_eq!(firsts, [4, 5, 6, 7]);
        log.append(&[8]).unwrap();
        log.remove([LEN, LEN, LEN, LEN, 1].into_iter()).unwrap();
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
        log.append(&[9]).unwrap();
        assert_eq!(open(directory.path()).1, [9]);
    }

    #[test]
    fn every_change_is_offered_for_a_sync_once() {
        let directory = tempfile::tempdir().unwrap();
        let (mut log, _) = open(directory.path());
        let (segment, own) = (log.path_of(0), directory.path());
        assert_eq!(log.take_unsynced().len(), NEW_DIRECTORIES);
        log.append(&[0]).unwrap();
        assert_eq!(log.take_unsynced(), [&segment, own]);
        log.append(&[1]).unwrap();
        assert_eq!(log.take_unsynced(), [&*segment]);
        log.remove([1].into_iter()).unwrap();
        assert_eq!(log.take_unsynced(), [&*segment]);
        log.remove([1].into_iter()).unwrap();
        assert_eq!(log.take_unsynced(), [own]);
        assert!(log.take_unsynced().is_empty());
    }

    #[test]
    fn a_torn_segment_costs_only_its_torn_record() {
        let directory = tempfile::tempdir().unwrap();
        let (mut log, _) = open(directory.path());
        (0..2).for_each(|number| log.append(&[number; 10]).unwrap());
        let whole = fs::read(log.path_of(0)).unwrap();
        for len in 0..whole.len() {
            let directory = tempfile::tempdir().unwrap();
            fs::write(directory.path().join("0"), &whole[..len]).unwrap();
            open(directory.path()).0.append(&[2]).unwrap();
            let has_first = len >= HEADER_LEN + FRAMING_LEN + 10;
            assert_eq!(open(directory.path()).1, if has_first { &[0, 2][..] } else { &[2] });
        }
    }

    #[test]
    fn a_newer_format_is_refused_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("0"), "waybill-packets 2\n....").unwrap();
        assert!(RecordLog::open(directory.path(), |_| Ok(())).is_err() && directory.path().join("0").exists());
    }
}
