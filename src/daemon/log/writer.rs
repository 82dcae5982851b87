//! Writes the log on a thread of its own, so that a reader that has stopped, or a slow disk, holds up nothing else.

use std::io::Write;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::threads;

const MAX_WAITING_BYTES: usize = 1 << 20;
/// How long an exit waits for the last lines.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Backlog {
    text: String,
    is_writing: bool,
    /// The lines that have found no room, since the last that did.
    lost: u64,
}

#[derive(Default)]
pub struct Writer {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl Writer {
    pub fn start(mut output: impl Write + Send + 'static) -> std::io::Result<Arc<Self>> {
        let writer = Arc::<Self>::default();
        let shared = Arc::clone(&writer);
        threads::spawn("log", move || {
            privileges::keep_only(ThreadRole::Packets);
            loop {
                // Line by line, since a pipe keeps only short writes whole. There is nowhere to complain of a failure.
                shared.take().split_inclusive('\n').for_each(|line| _ = output.write_all(line.as_bytes()));
            }
        })?;
        Ok(writer)
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self) -> String {
        let mut backlog = self.backlog();
        backlog.is_writing = false;
        self.changed.notify_all();
        backlog = self.changed.wait_while(backlog, |it| it.text.is_empty()).unwrap_or_else(PoisonError::into_inner);
        backlog.is_writing = true;
        std::mem::take(&mut backlog.text)
    }

    /// Says whether there was room. `notice` makes the line that goes first, if some before it were lost.
    pub fn push(&self, line: &str, notice: impl FnOnce(u64) -> String) -> bool {
        let mut backlog = self.backlog();
        if backlog.text.len() >= MAX_WAITING_BYTES {
            backlog.lost += 1;
            return false;
        }
        let notice = Some(std::mem::take(&mut backlog.lost)).filter(|lost| *lost > 0).map(notice);
        backlog.text.extend(notice.as_deref().into_iter().chain([line]));
        self.changed.notify_all();
        true
    }

    pub fn flush(&self) {
        drop(self.changed.wait_timeout_while(self.backlog(), FLUSH_TIMEOUT, |it| it.is_writing || !it.text.is_empty()));
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_reader_that_stops_loses_lines_and_is_told_how_many() {
        let (reader, output) = std::io::pipe().unwrap();
        let (writer, line) = (Writer::start(output).unwrap(), format!("{}\n", "x".repeat(999)));
        let push = || writer.push(&line, |lost| format!("{lost}\n"));
        let taken = (0..5000).filter(|_| push()).count();
        assert!(taken < 2500);
        let (mut lines, mut lost) = (BufReader::new(reader).lines().map(Result::unwrap), 0);
        let mut read = |count| {
            let is_ours = |line: &String| line.parse::<usize>().map(|count| lost += count).is_err();
            lines.by_ref().filter(is_ours).take(count).count()
        };
        assert!(read(taken) == taken && push() && read(1) == 1);
        assert_eq!(lost, 5000 - taken);
    }
}
