//! The back end for one machine: the file is the store.

use tokio::sync::mpsc;

use super::contents::{Contents, value};
use super::error::StoreError;
use super::exchange::{Published, Request};
use super::file::{Saved, StoreFile};

/// So many waiting requests share one commit.
const MAX_BATCH: usize = 64;

pub struct Embedded {
    file: StoreFile,
    board: Published,
    revision: u64,
}

impl Embedded {
    pub fn new(file: StoreFile, saved: Saved, board: Published) -> Self {
        board.publish(saved.entries, saved.revision);
        Self { file, board, revision: saved.revision }
    }

    /// Until every handle is gone.
    pub fn serve(mut self, mut requests: mpsc::UnboundedReceiver<Request>) {
        let mut batch = Vec::new();
        while requests.blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
            let outcomes = self.commit(&batch);
            for (request, outcome) in batch.drain(..).zip(outcomes) {
                let _ = request.reply.send(outcome);
            }
        }
    }

    fn commit(&mut self, batch: &[Request]) -> Vec<Result<bool, StoreError>> {
        let before = self.board.current();
        let mut after = Contents::clone(&before);
        let outcomes: Vec<_> = batch.iter().map(|request| self.stage(request, &mut after)).collect();
        let revision = self.revision + outcomes.iter().filter(|outcome| **outcome == Ok(true)).count() as u64;
        if self.file.has_staged()
            && let Err(error) = self.file.commit(revision)
        {
            // A commit that failed may still have reached the disk, so the next one undoes it.
            batch.iter().for_each(|Request { key, .. }| self.file.stage(key, before.get(key).map(value)));
            return vec![Err(error); batch.len()];
        }
        if revision != self.revision {
            self.revision = revision;
            self.board.publish(after, revision);
        }
        outcomes
    }

    fn stage(&mut self, Request { key, change, .. }: &Request, contents: &mut Contents) -> Result<bool, StoreError> {
        if !change.applies(contents.get(key).is_some()) {
            return Ok(false);
        }
        change.value().map_or(Ok(()), |value| contents.admit(key, value))?;
        contents.set(key, change.value().cloned());
        self.file.stage(key, change.value().cloned());
        Ok(true)
    }
}
