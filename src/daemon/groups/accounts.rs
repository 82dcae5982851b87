//! Carries counts and claims between the guests' mailboxes and the store, where other hosts have theirs.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tracing::warn;
use waybill_dataplane::shared::guest_list::GuestMailbox;
use waybill_groups::guest_usage::{OtherUsage, Usage, UsageByGuest};
use waybill_groups::message_keys::FRESHNESS;
use waybill_linux::clock;
use waybill_store::{Contents, Store};
use waybill_wire::codec::Codec;

use super::keys;

pub const INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two writes of a group's record: where other hosts' guests read it, and where it only has to
/// outlast a restart or a move.
const SHARED_PAUSE: Duration = Duration::from_millis(450);
const PRIVATE_PAUSE: Duration = Duration::from_secs(5);
/// A host whose record has not changed for this long is taken to be gone, and its claims with it.
const SILENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct GroupUsage {
    /// The counts of guests that have left, and of earlier runs.
    past: UsageByGuest,
    written: Usage,
    /// The last write, and when it began. Dropping the handle does not stop it.
    write: Option<(Instant, JoinHandle<()>)>,
}

/// Another host's record for a group that has guests here.
struct RemoteUsage {
    value: Vec<u8>,
    usage: Usage,
    changed: Option<Instant>,
}

/// A group's guests on this host, and whether its policy has anything at group level.
pub type Members<'a> = BTreeMap<&'a str, (Vec<(&'a str, &'a Arc<GuestMailbox>)>, bool)>;

pub struct Accounts {
    host: String,
    /// Until the store is known to be whole, this host's records are read like any other's, and none is written.
    is_loaded: bool,
    books: HashMap<String, GroupUsage>,
    /// By group and host.
    remote: HashMap<String, HashMap<String, RemoteUsage>>,
    /// What each guest was last told.
    pub last_sent: HashMap<String, OtherUsage>,
}

impl Accounts {
    pub fn new(host: &str) -> Self {
        Self {
            host: host.into(),
            is_loaded: false,
            books: HashMap::new(),
            remote: HashMap::new(),
            last_sent: HashMap::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.is_loaded && self.books.is_empty()
    }

    fn load(&mut self, contents: &Contents) {
        for (group, value) in contents.under(&keys::usage(&self.host, "")) {
            let book = self.books.entry(group.into()).or_default();
            book.written = keys::record(value).unwrap_or_default();
            book.past.add_record(&book.written, clock::now());
        }
        self.is_loaded = true;
    }

    /// Keeps what a guest that has left had counted.
    pub fn retire(&mut self, name: &str, group: &str, mailbox: &GuestMailbox) {
        self.books.entry(group.into()).or_default().past.add(
            name,
            &mailbox.pending().report.account.counters,
            clock::now(),
        );
    }

    fn listen(&mut self, members: &Members<'_>, contents: &Contents, is_connected: bool) {
        let mut old = std::mem::take(&mut self.remote);
        for (key, value) in contents.under(keys::USAGE) {
            let Some((host, group)) = key
                .split_once('/')
                .filter(|(host, group)| (*host != self.host || !self.is_loaded) && members.contains_key(group))
            else {
                continue;
            };
            let mut remote = match old.get_mut(group).and_then(|hosts| hosts.remove(host)) {
                Some(remote) if remote.value == value => remote,
                _ => {
                    let usage: Usage = keys::record(value).unwrap_or_default();
                    let changed = (usage.time.distance(clock::now()) < FRESHNESS + SILENCE).then(Instant::now);
                    RemoteUsage { value: value.into(), usage, changed }
                }
            };
            // While the store is unreachable, other hosts' records do not age.
            remote.changed = remote
                .changed
                .map(|at| if is_connected { at } else { Instant::now() })
                .filter(|at| at.elapsed() < SILENCE);
            self.remote.entry(group.into()).or_default().insert(host.into(), remote);
        }
    }

    /// Gives every guest the other guests' usage, and starts the writes that are due. `is_urgent` makes all changes
    /// due.
    pub fn exchange(&mut self, members: &Members<'_>, store: &Store, is_urgent: bool) {
        let (is_connected, contents, now) = (store.status().connected, store.watch().borrow().clone(), clock::now());
        (is_connected && !self.is_loaded).then(|| self.load(&contents));
        self.listen(members, &contents, is_connected);
        members.keys().for_each(|group| _ = self.books.entry((*group).into()).or_default());
        self.last_sent.clear();
        self.books.retain(|group, book| {
            let (guests, is_shared) =
                members.get(&group[..]).map_or((&[][..], false), |(guests, is_shared)| (guests, *is_shared));
            let accounts: Vec<_> =
                guests.iter().map(|(name, mailbox)| (*name, mailbox.pending().report.account.clone())).collect();
            let others = self.remote.get(group).into_iter().flat_map(HashMap::values);
            book.past.forget_past(now);
            let (usage, other_usage) = book.past.aggregate(
                &accounts,
                &Vec::from_iter(others.map(|it| (&it.usage, it.changed.is_some()))),
                now,
            );
            for ((name, mailbox), other_usage) in guests.iter().zip(other_usage) {
                mailbox.pending().other_usage =
                    Some(self.last_sent.entry((*name).into()).or_insert(other_usage).clone());
            }
            let pause = if is_urgent {
                Duration::ZERO
            } else if is_shared {
                SHARED_PAUSE
            } else {
                PRIVATE_PAUSE
            };
            self.is_loaded.then(|| book.write(keys::usage(&self.host, group), usage, pause, store, &contents));
            !guests.is_empty() || !book.past.is_empty() || book.write.is_some()
        });
    }

    /// Waits for the writes that are under way.
    pub async fn finish(&mut self) {
        for (_, task) in self.books.values_mut().filter_map(|book| book.write.take()) {
            let _ = task.await;
        }
    }
}

impl GroupUsage {
    /// A record with claims is written even if they are the same, to show that its host lives.
    fn write(&mut self, key: String, usage: Usage, pause: Duration, store: &Store, contents: &Contents) {
        if self.write.as_ref().is_some_and(|(started, task)| started.elapsed() < pause || !task.is_finished()) {
            return;
        }
        self.write = None;
        let is_empty = usage.counted.is_empty() && usage.claims.is_empty();
        let stored = contents.get(&key);
        let is_stored = stored == Some(&keys::value(&self.written.to_bytes())[..]);
        let is_same = is_stored
            && usage.claims.is_empty()
            && self.written.claims.is_empty()
            && usage.counted == self.written.counted;
        if (is_empty && stored.is_none()) || (!is_empty && is_same) {
            return;
        }
        let (store, value) = (store.clone(), keys::value(&usage.to_bytes()));
        let task = tokio::spawn(async move {
            let outcome = if is_empty { store.delete(&key).await.map(drop) } else { store.put(&key, &value).await };
            outcome.unwrap_or_else(|error| warn!("groups: cannot store this host's counts: {error}"));
        });
        (self.written, self.write) = (usage, Some((Instant::now(), task)));
    }
}
