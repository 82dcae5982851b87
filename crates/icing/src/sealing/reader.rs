//! A reader's side of the handshake: it makes offers, and takes the keys that answer them.

use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use lru::LruCache;
use waybill_crypto::realm::RealmSecret;
use waybill_crypto::sealing::noise::{Offer, Parties};
use waybill_crypto::sealing::{self, HopsDigest, TrafficKey};
use waybill_wire::handshake::Attempt;
use waybill_wire::path::RealmId;
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed::KeyId;
use waybill_wire::time::UnixTime;

use super::{KEY_LIFETIME, OFFER_LIFETIME, Random, draw_secret};
use crate::shares::{ChargedTo, Shares};

pub const MAX_OFFERS: usize = 4096;
pub const MAX_SESSIONS: usize = 32_768;
/// The key in use, its successor, and its predecessor, whose last packets may still be on their way.
const KEYS_PER_SESSION: usize = 3;

/// What a verified packet proves about the handshake message in it.
pub struct Origin {
    /// The identity that the path names at this hop.
    pub identity: RealmSecret,
    pub sender: RealmId,
    pub hops: HopsDigest,
    pub hop: u8,
    pub owner: ChargedTo,
}

/// A key for every worker's table.
#[derive(Clone)]
pub struct NewKey {
    pub key: Arc<TrafficKey>,
    pub since: UnixTime,
    pub replaced: Option<KeyId>,
}

type SessionKey = (HopsDigest, u8, u64);

/// A table whose entries all last equally long, and whose room is shared out among ports and vnodes.
struct Expiring<T> {
    /// Nothing is promoted, so the oldest comes out first.
    entries: LruCache<SessionKey, (T, UnixTime, ChargedTo)>,
    shares: Shares,
    lifetime: Duration,
}

impl<T> Expiring<T> {
    fn new(capacity: usize, lifetime: Duration) -> Self {
        Self { entries: LruCache::unbounded(), shares: Shares::new(capacity), lifetime }
    }

    fn get(&self, key: &SessionKey) -> Option<&T> {
        self.entries.peek(key).map(|(value, ..)| value)
    }

    fn take(&mut self, key: &SessionKey) -> Option<T> {
        let (value, _, owner) = self.entries.pop(key)?;
        self.shares.give_back(owner);
        Some(value)
    }

    fn insert(&mut self, key: SessionKey, value: T, owner: ChargedTo, now: UnixTime) {
        self.take(&key);
        self.shares.take(owner);
        self.entries.put(key, (value, now, owner));
    }

    fn has_room_for(&self, key: &SessionKey, owner: ChargedTo) -> bool {
        self.entries.contains(key) || self.shares.has_room_for(owner)
    }

    fn expire(&mut self, now: UnixTime) {
        while let Some((&key, _)) = self.entries.peek_lru().filter(|(_, it)| now.distance(it.1) >= self.lifetime) {
            self.take(&key);
        }
    }
}

pub struct Handshakes {
    offers: Expiring<(Attempt, Offer)>,
    /// The generation and ID of each session's keys, the oldest first.
    sessions: Expiring<ArrayVec<(u32, KeyId), KEYS_PER_SESSION>>,
}

impl Default for Handshakes {
    fn default() -> Self {
        Self { offers: Expiring::new(MAX_OFFERS, OFFER_LIFETIME), sessions: Expiring::new(MAX_SESSIONS, KEY_LIFETIME) }
    }
}

impl Handshakes {
    /// Gives the offer, which is the same for a repeated request. `None` if there is no room.
    pub fn handle_request(
        &mut self,
        origin: &Origin,
        attempt: Attempt,
        random: Random,
        now: UnixTime,
    ) -> Option<ErrorPayload> {
        self.expire(now);
        let (session, &Origin { ref identity, sender, hops, hop, owner }) = (origin.session(attempt), origin);
        if self.offers.get(&session).is_none_or(|(open, _)| *open < attempt) {
            let has_room = self.offers.has_room_for(&session, owner) && self.sessions.has_room_for(&session, owner);
            let parties = has_room.then_some(Parties { own: identity, other: sender, hops, hop, attempt })?;
            self.offers.insert(session, (attempt, Offer::new(parties, &draw_secret(random))?), owner, now);
        }
        let (_, offer) = self.offers.get(&session).filter(|(open, _)| *open == attempt)?;
        Some(ErrorPayload::Offer { ephemeral: offer.ephemeral, has_aes: sealing::has_aes() })
    }

    /// `None` unless the message answers an open offer with the key that `id` names. An offer takes one answer.
    pub fn handle_delivery(
        &mut self,
        origin: &Origin,
        attempt: Attempt,
        id: KeyId,
        noise: &[u8],
        now: UnixTime,
    ) -> Option<NewKey> {
        self.expire(now);
        let session = origin.session(attempt);
        let is_open = self.offers.get(&session).is_some_and(|(open, _)| *open == attempt);
        (is_open && self.sessions.has_room_for(&session, origin.owner)).then_some(())?;
        let material = self.offers.take(&session)?.1.accept(noise)?;
        let key = TrafficKey::derive(&material, origin.hops).filter(|key| key.id() == id)?;
        let mut ids = self.sessions.take(&session).unwrap_or_default();
        let abandoned = ids.iter().position(|(generation, _)| *generation == attempt.generation);
        let replaced = abandoned.or(ids.is_full().then_some(0)).map(|place| ids.remove(place).1);
        ids.push((attempt.generation, id));
        self.sessions.insert(session, ids, origin.owner, now);
        Some(NewKey { key: Arc::new(key), since: now, replaced })
    }

    pub fn has_offers(&self) -> bool {
        !self.offers.entries.is_empty()
    }

    /// Wipes the offers that were not answered in time.
    pub fn expire(&mut self, now: UnixTime) {
        self.offers.expire(now);
        self.sessions.expire(now);
    }
}

impl Origin {
    const fn session(&self, attempt: Attempt) -> SessionKey {
        (self.hops, self.hop, attempt.session)
    }
}
