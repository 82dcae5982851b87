//! A router's table of reservations, and admission control for new ones (N-Tube §IV-D).

mod entry;
mod interface;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};
use waybill_wire::{Malformed, codec};

use self::entry::MAX_VERSIONS;
pub use self::entry::{Reservation, Version};
use self::interface::Interface;
use super::booking::{BookingKey, Bookings};
use super::fairness::{Demand, DemandSums};
use super::forwarder::Forwarder;

/// The limit on entries of one source behind one neighbour.
const MAX_PER_SOURCE: usize = 1024;
/// A neighbour may hold this many times the number of entries that are still free.
const FREE_ENTRY_MULTIPLIER: usize = 3;
const PAGES_PER_NEIGHBOR: u8 = 64;
/// A source can choose its page, so pages need a limit. A larger one might not fit in a value of the store.
const MAX_PER_PAGE: usize = 4096;
const FORMAT_VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub own: RealmId,
    /// N-Tube's δ: the fraction of each link that is shared out, and of the free capacity that one order may take.
    pub delta: f64,
    pub max_term: Duration,
    pub max_entries: usize,
    /// How long an order is accepted after it was made, and so must be remembered to reject replays.
    pub memory: Duration,
    /// The capacity from each neighbour, and to it.
    pub links: BTreeMap<RealmId, [Rate; 2]>,
    /// Maps a neighbour's second identity to the identity that its link is listed under.
    pub aliases: BTreeMap<RealmId, RealmId>,
    pub forwarder: Forwarder,
}

impl Settings {
    fn canonical(&self, realm: RealmId) -> RealmId {
        self.aliases.get(&realm).copied().unwrap_or(realm)
    }
}

/// A reservation's key in the book. `from` is the previous realm, this realm if it is the source, or one of the
/// [`Forwarder`]'s IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryKey {
    pub from: RealmId,
    pub key: BookingKey,
}

/// Some of one neighbour's reservations, which are stored together.
pub type Page = (RealmId, u8);

impl EntryKey {
    const fn page(self) -> Page {
        (self.from, self.key.digest[0] % PAGES_PER_NEIGHBOR)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionError {
    NoCapacity,
    NoRoom,
    /// A later order, or this one, has come already.
    Outdated,
}

pub struct ReservationTable {
    settings: Settings,
    interfaces: BTreeMap<RealmId, Interface>,
    sums: DemandSums<RealmId>,
    pages: HashMap<Page, HashMap<BookingKey, Reservation>>,
    /// The number of entries for each neighbour and source.
    counts: HashMap<(RealmId, RealmId), usize>,
    /// When each entry next loses a version, or expires.
    deadlines: BTreeSet<(Expiry, EntryKey)>,
    in_force: usize,
    bookings: Arc<Bookings>,
    /// The pages that have changed since they were last stored.
    pub unsaved: BTreeSet<Page>,
}

impl ReservationTable {
    pub fn new(settings: Settings, bookings: Arc<Bookings>) -> Self {
        let Settings { own, delta, ref links, ref forwarder, .. } = settings;
        let limit = |rates: [Rate; 2]| rates.map(|rate| delta * rate.0 as f64);
        // No earlier realm has capped the demands of segments that start here, so they are one tube with a limit.
        let widest = links.values().flatten().copied().max().unwrap_or(Rate::MIN);
        let ends = [(own, None, [f64::INFINITY; 2]), (forwarder.unreserved_ingress, None, limit([widest; 2]))];
        let ends = ends.into_iter().chain(links.iter().map(|(to, it)| (*to, Some(*it), limit(*it))));
        // A link has a tube from each other link, and one from this realm.
        let interface = |(number, (realm, capacity, _))| (realm, Interface::new(number, capacity, delta, links.len()));
        Self {
            interfaces: ends.clone().enumerate().map(interface).collect(),
            sums: DemandSums::new(ends.map(|(.., limits)| limits).collect()),
            pages: HashMap::new(),
            counts: HashMap::new(),
            deadlines: BTreeSet::new(),
            in_force: 0,
            bookings,
            unsaved: BTreeSet::new(),
            settings,
        }
    }

    pub const fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Reservations stay as they are, unless one of their links is gone.
    pub fn reconfigure(&mut self, settings: Settings) {
        if settings == self.settings {
            return;
        }
        let mut old = std::mem::replace(self, Self::new(settings, Arc::clone(&self.bookings)));
        self.unsaved = std::mem::take(&mut old.unsaved);
        for ((from, _), entries) in std::mem::take(&mut old.pages) {
            for (key, entry) in entries {
                if !self.try_insert(EntryKey { from, key }, entry) {
                    self.bookings.remove(key);
                    self.unsaved.insert(EntryKey { from, key }.page());
                }
            }
        }
    }

    fn try_insert(&mut self, place: EntryKey, entry: Reservation) -> bool {
        let fits = self.has_links(place.from, entry.to) && self.get(place).is_none();
        if fits {
            self.add_to_totals(place, &entry);
            self.bookings.set(place.key, entry.booked());
            self.pages.entry(place.page()).or_default().insert(place.key, entry);
        }
        fits
    }

    pub fn has_links(&self, from: RealmId, to: RealmId) -> bool {
        [from, to].iter().all(|realm| self.interfaces.contains_key(&self.settings.canonical(*realm)))
    }

    pub fn get(&self, place: EntryKey) -> Option<&Reservation> {
        self.pages.get(&place.page())?.get(&place.key)
    }

    /// Every entry, with the realm that it comes from.
    pub fn iter(&self) -> impl Iterator<Item = (RealmId, &Reservation)> {
        self.pages.iter().flat_map(|((from, _), entries)| entries.values().map(|entry| (*from, entry)))
    }

    pub const fn in_force(&self) -> usize {
        self.in_force
    }

    /// Each neighbour, with the capacity towards it and how much of that is held.
    pub fn links(&self) -> impl Iterator<Item = (RealmId, Rate, Rate)> {
        self.interfaces.iter().filter_map(|(realm, it)| Some((*realm, it.capacity?[1], Rate(it.held[1]))))
    }

    /// Records an order, which `fresh` describes as an entry with no versions. Any pending version is dropped.
    pub fn open(&mut self, place: EntryKey, fresh: Reservation) -> Result<(), AdmissionError> {
        match self.get(place) {
            Some(entry) if entry.latest >= fresh.latest => return Err(AdmissionError::Outdated),
            Some(_) => self.edit(place, |entry| {
                (entry.latest, entry.pending) = (fresh.latest, None);
                entry.prune();
            }),
            None if !self.has_links(place.from, fresh.to) => return Err(AdmissionError::NoCapacity),
            None if !self.has_room(place, fresh.source) => return Err(AdmissionError::NoRoom),
            None => _ = self.try_insert(place, fresh),
        }
        self.unsaved.insert(place.page());
        Ok(())
    }

    fn has_room(&self, place @ EntryKey { from, .. }: EntryKey, source: RealmId) -> bool {
        let free = self.settings.max_entries.saturating_sub(self.deadlines.len());
        self.interface(from).entries < FREE_ENTRY_MULTIPLIER * free
            && self.counts.get(&(from, source)).is_none_or(|count| *count < MAX_PER_SOURCE)
            && self.pages.get(&place.page()).is_none_or(|entries| entries.len() < MAX_PER_PAGE)
    }

    /// Holds as much of the earlier hops' offer as this realm can give, and returns the offer for the next hop. If the
    /// outgoing link lacks the order's share, and that share is `least` or more, the order gets a claim on it.
    pub fn hold(
        &mut self,
        place: EntryKey,
        offer: Version,
        least: Rate,
        now: UnixTime,
    ) -> Result<Version, AdmissionError> {
        let old = self.get(place).filter(|entry| entry.versions.len() < MAX_VERSIONS).map(|it| self.demand(place, it));
        let old = old.ok_or(AdmissionError::NoRoom)?;
        // Only the order's own demand counts, or a short version with a high one would raise a long version's share.
        let new = Demand { rate: offer.demand.0 as f64, ..old };
        self.sums.remove(&old);
        self.sums.add(&new);
        let ideal = Rate(self.sums.ideal_share(&new).round() as u64);
        self.sums.remove(&new);
        self.sums.add(&old);
        let entry = self.get(place).ok_or(AdmissionError::NoRoom)?;
        let rate = offer.rate.min(ideal).min(self.interface(place.from).available_in(entry));
        let until = offer.until.min(Expiry((now + self.settings.max_term).seconds()));
        let due = Version { demand: offer.demand, rate, until };
        let available = self.interface(entry.to).available_out(place, self.tube_with_floor(place), entry);
        let claim = entry.next_claim(due, available, now).filter(|_| due.rate >= least);
        let held = Version { rate: due.rate.min(available), ..due };
        self.edit(place, |entry| (entry.pending, entry.claim.0) = (Some(held), claim));
        Ok(Version { demand: offer.demand.min(ideal), ..held })
    }

    /// Every entry's two interfaces exist, since [`Self::try_insert`] checks that.
    fn interface(&self, realm: RealmId) -> &Interface {
        &self.interfaces[&self.settings.canonical(realm)]
    }

    fn tube_with_floor(&self, EntryKey { from, .. }: EntryKey) -> Option<usize> {
        (from != self.settings.forwarder.unreserved_ingress).then(|| self.interface(from).number)
    }

    /// Puts the pending version in force, at no more than it holds. Says whether there was one.
    pub fn confirm(&mut self, place: EntryKey, rate: Rate, until: Expiry, now: UnixTime) -> bool {
        let is_new = self.get(place).is_some_and(|entry| entry.versions.is_empty());
        let pending = self.get(place).and_then(|entry| entry.pending).filter(|it| rate <= it.rate && until <= it.until);
        self.edit_durably(place, |entry| {
            entry.versions.extend(pending.map(|version| Version { rate, until, ..version }));
            entry.pending = None;
            entry.claim.0.take_if(|claim| pending.is_some_and(|it| it.rate >= claim.version.rate));
        });
        // A new reservation starts with an empty bucket, or each deletion and new order would earn a burst.
        is_new.then(|| self.bookings.find(place.key)).flatten().into_iter().for_each(|bucket| bucket.drain(now));
        pending.is_some()
    }

    pub fn drop_pending(&mut self, place: EntryKey) {
        self.edit(place, |entry| entry.pending = None);
    }

    /// Removes the version that was confirmed last.
    pub fn drop_latest_version(&mut self, place: EntryKey) {
        self.edit_durably(place, |entry| _ = entry.versions.pop());
    }

    pub fn delete(&mut self, place: EntryKey) {
        self.edit_durably(place, |entry| (entry.versions, entry.claim.0) = (Vec::new(), None));
    }

    pub fn expire(&mut self, now: UnixTime) {
        while let Some(&(_, place)) = self.deadlines.first().filter(|(due, _)| due.has_passed(now)) {
            self.edit(place, |entry| entry.expire(now));
            let is_over = self.get(place).is_some_and(|entry| self.due(entry).has_passed(now));
            if let Some(entry) = is_over.then(|| self.pages.get_mut(&place.page())?.remove(&place.key)).flatten() {
                self.remove_from_totals(place, &entry);
                self.bookings.remove(place.key);
                self.unsaved.insert(place.page());
            }
        }
    }

    fn due(&self, entry: &Reservation) -> Expiry {
        entry.first_expiry().unwrap_or(Expiry((entry.latest + self.settings.memory).seconds()))
    }

    fn demand(&self, place: EntryKey, entry: &Reservation) -> Demand<RealmId> {
        let [ingress, egress] = [place.from, entry.to].map(|realm| self.interface(realm).number);
        Demand { source: entry.source, ingress, egress, rate: entry.demand().0 as f64 }
    }

    /// Edits an entry and marks its page for storing, for a change that must survive a restart.
    fn edit_durably(&mut self, place: EntryKey, change: impl FnOnce(&mut Reservation)) {
        self.edit(place, change);
        self.unsaved.insert(place.page());
    }

    fn edit(&mut self, place: EntryKey, change: impl FnOnce(&mut Reservation)) {
        let Some(mut entry) = self.pages.get_mut(&place.page()).and_then(|it| it.remove(&place.key)) else { return };
        let booked = entry.booked();
        self.remove_from_totals(place, &entry);
        change(&mut entry);
        self.add_to_totals(place, &entry);
        if entry.booked() != booked {
            self.bookings.set(place.key, entry.booked());
        }
        self.pages.entry(place.page()).or_default().insert(place.key, entry);
    }

    fn add_to_totals(&mut self, place: EntryKey, entry: &Reservation) {
        self.sums.add(&self.demand(place, entry));
        self.deadlines.insert((self.due(entry), place));
        self.in_force += usize::from(!entry.versions.is_empty());
        *self.counts.entry((place.from, entry.source)).or_default() += 1;
        let tube = self.tube_with_floor(place);
        self.interfaces.entry(self.settings.canonical(entry.to)).and_modify(|it| it.add_outgoing(place, tube, entry));
        self.interfaces
            .entry(self.settings.canonical(place.from))
            .and_modify(|it| (it.held[0], it.entries) = (it.held[0] + entry.held().0, it.entries + 1));
    }

    fn remove_from_totals(&mut self, place: EntryKey, entry: &Reservation) {
        self.sums.remove(&self.demand(place, entry));
        self.deadlines.remove(&(self.due(entry), place));
        self.in_force -= usize::from(!entry.versions.is_empty());
        match self.counts.get_mut(&(place.from, entry.source)) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.counts.remove(&(place.from, entry.source)),
        }
        let tube = self.tube_with_floor(place);
        self.interfaces
            .entry(self.settings.canonical(entry.to))
            .and_modify(|it| it.remove_outgoing(place, tube, entry));
        self.interfaces
            .entry(self.settings.canonical(place.from))
            .and_modify(|it| (it.held[0], it.entries) = (it.held[0] - entry.held().0, it.entries - 1));
    }

    /// Encodes a page, or returns `None` if it is empty. Pending versions are left out: a restart loses their orders.
    pub fn save(&self, page: Page) -> Option<Vec<u8>> {
        let entries = self.pages.get(&page).filter(|entries| !entries.is_empty())?;
        let entries: Vec<_> =
            entries.iter().map(|(key, entry)| (*key, Reservation { pending: None, ..entry.clone() })).collect();
        Some(codec::versioned(FORMAT_VERSION, &(page.0, entries)))
    }

    /// Loads a stored page, and skips the reservations whose links this router lacks.
    pub fn load(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
        let (from, entries): (RealmId, Vec<(BookingKey, Reservation)>) = codec::from_versioned(FORMAT_VERSION, bytes)?;
        for (key, entry) in entries.into_iter().filter(|(_, entry)| entry.held() <= Rate::MAX) {
            self.try_insert(EntryKey { from, key }, entry);
        }
        Ok(())
    }
}

/// Removes the workers' buckets, which nothing else would expire.
impl Drop for ReservationTable {
    fn drop(&mut self) {
        self.pages.values().flat_map(HashMap::keys).for_each(|key| self.bookings.remove(*key));
    }
}
