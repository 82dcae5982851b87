//! A sender's traffic keys on one path: when to make one, and how to get it to every reader.
//!
//! With no key in use, a new one is used at once, behind its deliveries. A successor is used only when every reader has
//! confirmed it, so that a change of key loses nothing.

use std::time::Duration;

use waybill_crypto::realm::RealmSecret;
use waybill_crypto::sealing::noise::{self, Parties};
use waybill_crypto::sealing::{self, Cipher, HopsDigest, KeyMaterial, TrafficKey};
use waybill_wire::handshake::{Attempt, Body, EPHEMERAL_LEN, Handshake};
use waybill_wire::path::{Path, RealmId};
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed::KeyId;
use waybill_wire::time::UnixTime;

use super::{KEY_LIFETIME, OFFER_LIFETIME, REKEY_AFTER, Random, Readers, draw_secret};

/// A key is not used after this, so that its last packets still find it at the readers.
const RETIRE_AFTER: Duration = KEY_LIFETIME.saturating_sub(Duration::from_secs(10));
/// A key is replaced only if its path was wanted this recently.
const REKEY_IF_WANTED_WITHIN: Duration = Duration::from_secs(60);
/// A handshake that gets no answer goes on for this long after the path was last wanted.
const PERSIST_FOR: Duration = Duration::from_secs(5);
/// It doubles with each repeat. It is also the least time between two attempts.
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// Repeats from many paths can overload a reader, so they thin out as far as a recovery within two seconds allows.
const MAX_RETRY: Duration = Duration::from_secs(1);
/// An attempt starts again before its offers run out.
const ATTEMPT_LIFETIME: Duration = OFFER_LIFETIME.saturating_sub(Duration::from_secs(1));
/// How long a reader may take to answer before it is reported.
const SILENCE: Duration = Duration::from_secs(1);
/// How often the readers of a probed path are asked whether they still have its key.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A reader that loses so many keys in a row, each within [`YOUNG`], is reported.
const MAX_YOUNG_LOSSES: u8 = 3;
const YOUNG: Duration = Duration::from_secs(2);

/// Why sealed packets do not get through one hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SealFault {
    /// It must read them, and the sender has not named it.
    NotAReader = 1,
    /// It does not answer the handshake.
    Silent,
    /// It answers the handshake, and then lacks the key.
    LosesKeys,
}

impl SealFault {
    pub const ALL: [Self; 3] = [Self::NotAReader, Self::Silent, Self::LosesKeys];

    /// The rest of a sentence that starts with the hop's name.
    pub const fn explanation(self) -> &'static str {
        match self {
            Self::NotAReader => {
                "must inspect packets and cannot read them; name it as a reader, by `reads = true` on its [[hop]] or by \
                 `readers` in the policy's [[outbound]], or if `waybill init` wrote this file, run that again"
            }
            Self::Silent => {
                "does not answer the handshake; if it is up and runs an older Waybill, upgrade it, or until then set `seal \
                 = false`"
            }
            Self::LosesKeys => "loses its keys; its function must be on the forwarder where the path ends",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
struct Offer {
    ephemeral: [u8; EPHEMERAL_LEN],
    has_aes: bool,
}

/// Each vector has an entry for each reader.
enum Phase {
    Requesting(Vec<Option<Offer>>),
    /// A [`KeyJob`] is out.
    Computing,
    /// A delivery is removed when its reader confirms it. The key is taken when it comes into use.
    Delivering {
        id: KeyId,
        key: Option<TrafficKey>,
        deliveries: Vec<Option<Vec<u8>>>,
    },
}

struct Exchange {
    phase: Phase,
    /// The counter of the first request. An offer that answers an earlier packet is for an earlier attempt.
    first_counter: u64,
    last_sent: UnixTime,
    retry: Duration,
}

/// The public-key work for one key, which is too slow for a worker.
pub struct KeyJob {
    attempt: Attempt,
    hops: HopsDigest,
    offers: Vec<(u8, RealmId, Offer)>,
}

pub struct MadeKey {
    attempt: Attempt,
    key: TrafficKey,
    deliveries: Vec<Option<Vec<u8>>>,
}

impl KeyJob {
    pub fn readers(&self) -> usize {
        self.offers.len()
    }

    /// `None` if an offer is not on the curve.
    pub fn run(&self, own: &RealmSecret, random: Random) -> Option<MadeKey> {
        let &Self { attempt, hops, ref offers } = self;
        let has_aes = sealing::has_aes() && offers.iter().all(|(.., offer)| offer.has_aes);
        let cipher = if has_aes { Cipher::Aes128Gcm } else { Cipher::ChaCha20Poly1305 };
        let ephemerals: Vec<_> = offers.iter().map(|(.., offer)| offer.ephemeral).collect();
        let material = KeyMaterial::new(cipher, &draw_secret(random), &ephemerals);
        let key = TrafficKey::derive(&material, hops)?;
        let delivery = |&(hop, other, offer): &(u8, RealmId, Offer)| {
            let parties = Parties { own, other, hops, hop, attempt };
            let noise = noise::deliver(parties, &offer.ephemeral, &material, &draw_secret(random))?;
            Some(Some(Handshake { hop, body: Body::Delivery { key: key.id(), attempt, noise: &noise } }.to_bytes()))
        };
        let deliveries = offers.iter().map(delivery).collect::<Option<_>>()?;
        Some(MadeKey { attempt, key, deliveries })
    }
}

/// What an answer asks of the caller.
pub enum Reaction {
    Nothing,
    Run(KeyJob),
    /// A reader lacked the key that had been in use, as after a restart. Its packet may be sent again.
    KeyLost,
}

pub struct SenderKeys {
    readers: Readers,
    realms: Vec<RealmId>,
    hops: HopsDigest,
    attempt: Attempt,
    attempt_started: Option<UnixTime>,
    /// The key in use, and when its attempt started.
    current: Option<(TrafficKey, UnixTime)>,
    exchange: Option<Exchange>,
    last_wanted: Option<UnixTime>,
    last_probed: Option<UnixTime>,
    last_check: UnixTime,
    /// Since when a key has been wanted, and there has been none.
    keyless_since: Option<UnixTime>,
    young_losses: u8,
    fault: Option<(usize, SealFault)>,
}

impl SenderKeys {
    /// `session` should be random.
    pub fn new(path: Path<'_>, readers: Readers, session: u64) -> Self {
        Self {
            readers,
            realms: path.realms().collect(),
            hops: HopsDigest::of(path),
            attempt: Attempt { session, generation: 0, number: 0 },
            attempt_started: None,
            current: None,
            exchange: None,
            last_wanted: None,
            last_probed: None,
            last_check: UnixTime::default(),
            keyless_since: None,
            young_losses: 0,
            fault: None,
        }
    }

    pub fn is_for(&self, path: Path<'_>, readers: &Readers) -> bool {
        self.readers == *readers && self.hops == HopsDigest::of(path)
    }

    #[inline]
    pub fn key(&self) -> Option<&TrafficKey> {
        self.current.as_ref().map(|(key, _)| key)
    }

    /// Whether the key in use has deliveries under way, which its packets must not overtake.
    pub const fn is_unconfirmed(&self) -> bool {
        matches!(self.exchange, Some(Exchange { phase: Phase::Delivering { key: None, .. }, .. }))
    }

    /// Records that a packet needs the key, and says whether there is one. If not, [`Self::poll`] sets about it.
    #[inline]
    pub const fn want(&mut self, now: UnixTime) -> bool {
        self.last_wanted = Some(now);
        self.current.is_some()
    }

    /// Like [`Self::want`], for a path that may have to take over at any time. Its readers are checked too.
    pub const fn keep_ready(&mut self, now: UnixTime) {
        (self.last_wanted, self.last_probed) = (Some(now), Some(now));
    }

    /// The hop at fault, if one has been found since the last call.
    pub const fn take_fault(&mut self) -> Option<(usize, SealFault)> {
        self.fault.take()
    }

    /// Takes a verified error from hop `reporter`, about the packet with this counter.
    pub fn handle_error(&mut self, reporter: usize, counter: u64, error: ErrorPayload, now: UnixTime) -> Reaction {
        let Some(reader) = self.readers.position(reporter) else {
            if let ErrorPayload::NoKey { .. } = error {
                self.fault = Some((reporter, SealFault::NotAReader));
            }
            return Reaction::Nothing;
        };
        match (error, &mut self.exchange) {
            (ErrorPayload::NoKey { key }, _) => return self.handle_loss(reporter, key, now),
            (ErrorPayload::Offer { ephemeral, has_aes }, Some(exchange)) if counter >= exchange.first_counter => {
                let Phase::Requesting(offers) = &mut exchange.phase else { return Reaction::Nothing };
                offers[reader] = Some(Offer { ephemeral, has_aes });
                let entry = |(&hop, offer): (&u8, &Option<_>)| Some((hop, self.realms[usize::from(hop)], (*offer)?));
                if let Some(offers) = self.readers.0.iter().zip(&*offers).map(entry).collect() {
                    exchange.phase = Phase::Computing;
                    return Reaction::Run(KeyJob { attempt: self.attempt, hops: self.hops, offers });
                }
            }
            (
                ErrorPayload::HasKey { key: confirmed },
                Some(Exchange { phase: Phase::Delivering { id, key, deliveries }, .. }),
            ) if confirmed == *id => {
                deliveries[reader] = None;
                if deliveries.iter().all(Option::is_none) {
                    self.current = key.take().zip(self.attempt_started).or(self.current.take());
                    self.exchange = None;
                }
            }
            _ => {}
        }
        Reaction::Nothing
    }

    fn handle_loss(&mut self, reporter: usize, lost: KeyId, now: UnixTime) -> Reaction {
        self.exchange.take_if(|it| matches!(it.phase, Phase::Delivering { id, .. } if id == lost));
        let Some((_, since)) = self.current.take_if(|(key, _)| key.id() == lost) else { return Reaction::Nothing };
        // A successor that is under way must not wait for confirmations, now that there is no key in use.
        self.exchange = None;
        self.young_losses = if now.distance(since) < YOUNG { self.young_losses.saturating_add(1) } else { 0 };
        if self.young_losses < MAX_YOUNG_LOSSES {
            return Reaction::KeyLost;
        }
        self.fault = Some((reporter, SealFault::LosesKeys));
        Reaction::Nothing
    }

    /// Call [`Self::poll`] next, and send its messages before any packet that is sealed with this key.
    pub fn handle_key(&mut self, MadeKey { attempt, key, deliveries }: MadeKey) {
        if let Some(exchange) = self.exchange.as_mut().filter(|_| attempt == self.attempt) {
            let (id, mut key) = (key.id(), Some(key));
            self.current = self.current.take().or_else(|| key.take().zip(self.attempt_started));
            (exchange.phase, exchange.retry) = (Phase::Delivering { id, key, deliveries }, Duration::ZERO);
        }
    }

    /// Gives the handshake messages to send now. The next packet on the path will have `next_counter`.
    pub fn poll(&mut self, next_counter: u64, now: UnixTime) -> Vec<Vec<u8>> {
        let within = |time: Option<UnixTime>, span| time.is_some_and(|time| now.distance(time) < span);
        self.current.take_if(|(_, since)| now.distance(*since) >= RETIRE_AFTER);
        let wants_key = match &self.current {
            Some((_, since)) => now.distance(*since) >= REKEY_AFTER && within(self.last_wanted, REKEY_IF_WANTED_WITHIN),
            None => within(self.last_wanted, PERSIST_FOR),
        };
        self.keyless_since = (wants_key && self.current.is_none()).then(|| self.keyless_since.unwrap_or(now));
        let is_overdue = self.exchange.is_some() && !within(self.attempt_started, ATTEMPT_LIFETIME);
        if self.keyless_since.is_some() && !within(self.keyless_since, SILENCE) || wants_key && is_overdue {
            self.fault = self.awaited_reader().map(|hop| (hop, SealFault::Silent)).or(self.fault);
        }
        self.exchange.take_if(|_| is_overdue);
        if wants_key && self.exchange.is_none() && !within(self.attempt_started, FIRST_RETRY) {
            let has_come_into_use =
                self.current.as_ref().is_some_and(|(_, since)| Some(*since) == self.attempt_started);
            self.attempt.generation = self.attempt.generation.wrapping_add(has_come_into_use.into());
            (self.attempt.number, self.attempt_started) = (self.attempt.number.wrapping_add(1), Some(now));
            let phase = Phase::Requesting(vec![None; self.readers.0.len()]);
            let (last_sent, retry) = (UnixTime::default(), if is_overdue { MAX_RETRY } else { Duration::ZERO });
            self.exchange = Some(Exchange { phase, first_counter: next_counter, last_sent, retry });
        }
        let hops = self.readers.0.iter().copied();
        match (&mut self.exchange, &self.current) {
            (Some(exchange), _) if now.distance(exchange.last_sent) >= exchange.retry => {
                (exchange.last_sent, exchange.retry) = (now, (exchange.retry * 2).clamp(FIRST_RETRY, MAX_RETRY));
                let request = |hop| Handshake { hop, body: Body::Request { attempt: self.attempt } }.to_bytes();
                match &exchange.phase {
                    Phase::Requesting(offers) => {
                        hops.zip(offers).filter(|(_, offer)| offer.is_none()).map(|(hop, _)| request(hop)).collect()
                    }
                    Phase::Computing => Vec::new(),
                    Phase::Delivering { deliveries, .. } => deliveries.iter().flatten().cloned().collect(),
                }
            }
            (None, Some((key, since)))
                if within(self.last_probed, CHECK_INTERVAL)
                    && !within(Some(self.last_check.max(*since)), CHECK_INTERVAL) =>
            {
                self.last_check = now;
                hops.map(|hop| Handshake { hop, body: Body::Check { key: key.id() } }.to_bytes()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// How long until the next [`Self::poll`]. `None` if it has no key and wants none.
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        match &self.exchange {
            Some(exchange) => Some(exchange.retry.saturating_sub(now.distance(exchange.last_sent))),
            None if self.current.is_some() => Some(CHECK_INTERVAL / 2),
            None => self.keyless_since.map(|_| FIRST_RETRY / 4),
        }
    }

    fn awaited_reader(&self) -> Option<usize> {
        let Phase::Requesting(offers) = &self.exchange.as_ref()?.phase else { return None };
        Some(self.readers.0[offers.iter().position(Option::is_none)?].into())
    }
}
