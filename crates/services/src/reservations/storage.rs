//! Keeps reservations in the realm's store. A verdict is sent only once its reservation is stored.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::warn;
use waybill_linux::clock;
use waybill_reservations::book::{Page, ReservationTable};
use waybill_reservations::unstored::Unstored;
use waybill_store::{Store, StoreError};
use waybill_wire::{Malformed, codec};

use super::own_reservation::Plan;
use super::{Reservations, State, links};

const PAGES: &str = "icing/reservations/";
const PLANS: &str = "icing/own-reservations";
const PLANS_VERSION: u8 = 1;
/// It has each plan's segment too. It is written only if some plan has one, so that older releases can read the rest.
const WITH_SEGMENTS: u8 = 2;
/// A store that is slower than this, or out of reach, does not stop reservations.
const TIMEOUT: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);

/// Fills the book, and gives the gateway's own plans by their numbers.
pub fn load(store: &Store, book: &mut ReservationTable) -> Vec<(u16, Plan)> {
    let contents = store.watch().borrow().clone();
    let unread = contents.under(PAGES).filter(|(_, bytes)| book.load(bytes).is_err()).count();
    let plans = contents.get(PLANS).map_or(Some(Vec::new()), |bytes| read_plans(bytes).ok());
    if unread > 0 || plans.is_none() {
        warn!("the store has reservations that only a newer Waybill can read; they are not in force");
    }
    plans.unwrap_or_default()
}

fn read_plans(bytes: &[u8]) -> Result<Vec<(u16, Plan)>, Malformed> {
    let join = |((id, plan), segment)| (id, Plan { segment: Unstored(segment), ..plan });
    codec::from_versioned(PLANS_VERSION, bytes)
        .or_else(|_| codec::from_versioned(WITH_SEGMENTS, bytes).map(|it: Vec<_>| it.into_iter().map(join).collect()))
}

fn write_plans(plans: Vec<(u16, Plan)>) -> Vec<u8> {
    let segments: Vec<_> = plans.iter().map(|(_, plan)| plan.segment.0).collect();
    match segments.iter().any(Option::is_some) {
        true => codec::versioned(WITH_SEGMENTS, &Vec::from_iter(plans.into_iter().zip(segments))),
        false => codec::versioned(PLANS_VERSION, &plans),
    }
}

/// What has changed, each with its page if it is one.
fn changes(state: &mut State) -> Vec<(Option<Page>, String, Option<Vec<u8>>)> {
    let pages = std::mem::take(&mut state.agent.book.unsaved).into_iter();
    let pages = pages.map(|page| (Some(page), format!("{PAGES}{}/{}", page.0, page.1), state.agent.book.save(page)));
    let plans = std::mem::take(&mut state.has_new_plans).then(|| {
        let granted = state.own.iter().filter(|(_, own)| !own.plan.path.is_empty());
        let plans: Vec<_> = granted.map(|(id, own)| (*id, own.plan.clone())).collect();
        (None, PLANS.to_owned(), (!plans.is_empty()).then(|| write_plans(plans)))
    });
    pages.chain(plans).collect()
}

/// What fails is left to be written again.
async fn write(service: Reservations) -> Result<(), StoreError> {
    let (store, mut writes, mut outcome) = (service.store.clone(), JoinSet::new(), Ok(()));
    for (page, key, value) in changes(&mut service.state.borrow_mut()) {
        let store = store.clone();
        writes.spawn_local(async move {
            let written = match value {
                Some(value) => store.put(&key, &value).await,
                None => store.delete(&key).await.map(drop),
            };
            written.map_err(|error| (page, error))
        });
    }
    for (page, error) in writes.join_all().await.into_iter().filter_map(Result::err) {
        let state = &mut service.state.borrow_mut();
        state.has_new_plans |= page.is_none();
        state.agent.book.unsaved.extend(page);
        outcome = Err(error);
    }
    outcome
}

impl Reservations {
    pub async fn stay_stored(self) {
        let mut has_warned = false;
        let mut writing: Option<tokio::task::JoinHandle<_>> = None;
        loop {
            self.must_store.notified().await;
            let (verdicts, flush_waiters) = {
                let state = &mut *self.state.borrow_mut();
                (std::mem::take(&mut state.unstored), std::mem::take(&mut state.flush_waiters))
            };
            // One write runs at a time, so that an older page never lands on a newer.
            if writing.as_ref().is_none_or(tokio::task::JoinHandle::is_finished) {
                let (service, (done, outcome)) = (self.clone(), oneshot::channel());
                writing = Some(spawn_local(async move {
                    let written = write(service).await;
                    let has_failed = written.is_err();
                    let _ = done.send(has_failed);
                    if let Some(error) = written.err().filter(|_| !has_warned) {
                        warn!("reservations may not survive a restart: {error}");
                    }
                    if has_failed {
                        sleep(RETRY).await;
                    }
                }));
                has_warned = !matches!(timeout(TIMEOUT, outcome).await, Ok(Ok(false)));
            }
            let (endpoint, now) = (&mut *self.endpoint.borrow_mut(), clock::now());
            verdicts.into_iter().for_each(|(to, note)| links::send(endpoint, to, note, now));
            endpoint.flush();
            drop(flush_waiters);
        }
    }
}

/// Returns when all changes so far are stored, or that has taken too long.
pub async fn await_stored(service: &Reservations) {
    let (waiter, stored) = oneshot::channel();
    service.transmit(&mut service.endpoint.borrow_mut(), clock::now());
    service.state.borrow_mut().flush_waiters.push(waiter);
    service.must_store.notify_one();
    let _ = stored.await;
}
