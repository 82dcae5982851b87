//! A gateway's use of one path over time: when to renew its consent, and when to send the full form.

use std::rc::Rc;
use std::time::Duration;

use waybill_crypto::Key;
use waybill_crypto::prf::ExpandedKey;
use waybill_wire::time::{Expiry, UnixTime};

use super::keys::ProvenanceKeys;
use super::sender::{KeyedHop, Sender};

/// Half of the 200 ms that the format allows, because it is checked only when a packet leaves.
const FULL_FORM_INTERVAL: Duration = Duration::from_millis(100);
/// Hop 0's expiry is made later by up to this many seconds, so that a restart makes a new path ID.
const SALT_SECONDS: u64 = 3600;
/// With the salt, this is the eight hours that an issuer may grant.
pub const MAX_CONSENT_LIFETIME: Duration = Duration::from_secs(7 * 3600);
/// Expiry is in whole seconds, so less would leave no time to renew.
pub const MIN_CONSENT_LIFETIME: Duration = Duration::from_secs(2);

/// Twice the skew that consent allows for.
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(2 * 3600);

/// A path from this realm, with every key that sending on it takes.
#[derive(Clone)]
pub struct KeyedPath {
    pub hops: Vec<KeyedHop>,
    /// The key that hop 0 shares with each hop.
    pub provenance: Vec<Key>,
}

pub struct SenderSession {
    hops: Vec<KeyedHop>,
    provenance: ProvenanceKeys,
    lifetime: Duration,
    salt: u64,
    pub sender: Sender,
    minted: UnixTime,
    last_full: Option<UnixTime>,
}

impl SenderSession {
    /// `seed` should differ from one run of the daemon to the next.
    pub fn new(path: &KeyedPath, lifetime: Duration, seed: u64, now: UnixTime) -> Self {
        let provenance: ProvenanceKeys = path.provenance.iter().map(|key| Rc::new(ExpandedKey::new(key))).collect();
        let salt = seed % SALT_SECONDS;
        let sender = mint(&path.hops, &provenance, now + lifetime, salt, now.0);
        Self { hops: path.hops.clone(), provenance, lifetime, salt, sender, minted: now, last_full: None }
    }

    /// Renews the consent once half of it is used up, so that packets under way still arrive in time.
    #[inline]
    pub fn renew_if_due(&mut self, now: UnixTime) -> bool {
        let is_due = now.distance(self.minted) >= self.lifetime / 2;
        if is_due {
            self.renew(now);
        }
        is_due
    }

    fn renew(&mut self, now: UnixTime) {
        // A clock that is set back can repeat an old path ID, so the counter must never go back.
        let counter = self.sender.next_counter().max(now.0);
        self.sender = mint(&self.hops, &self.provenance, now + self.lifetime, self.salt, counter);
        (self.minted, self.last_full) = (now, None);
    }

    /// Goes on with other keys or grants for the same hops.
    pub fn replace_consent(&mut self, path: &KeyedPath, lifetime: Duration, now: UnixTime) {
        (self.hops, self.lifetime) = (path.hops.clone(), lifetime);
        self.renew(now);
    }

    /// Skips the counters below `floor`, unless that is further ahead than any hop's clock may be.
    pub fn raise_counter(&mut self, floor: u64, now: UnixTime) {
        if floor <= (now + MAX_CLOCK_LEAD).0 {
            self.sender.skip_to(floor);
        }
    }

    pub fn is_for(&self, path: &KeyedPath, lifetime: Duration) -> bool {
        self.hops == path.hops && self.lifetime == lifetime
    }

    #[inline]
    pub fn full_form_is_due(&self, now: UnixTime) -> bool {
        self.last_full.is_none_or(|last| now.distance(last) >= FULL_FORM_INTERVAL)
    }

    /// Call this when some hop may have missed the last full-form packet.
    pub const fn send_full_form_next(&mut self) {
        self.last_full = None;
    }

    pub fn sent_full_form(&mut self, now: UnixTime) {
        self.last_full = Some(now);
    }
}

fn mint(hops: &[KeyedHop], provenance: &ProvenanceKeys, until: UnixTime, salt: u64, counter: u64) -> Sender {
    let expiry = |at| Expiry(until.seconds() + if at == 0 { salt } else { 0 });
    Sender::mint(hops, expiry, vec![provenance.clone()], counter)
}
