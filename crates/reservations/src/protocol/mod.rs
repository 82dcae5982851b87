//! The reservation protocol (N-Tube §IV-C). Each realm holds bandwidth as an order passes, then commits it and gives
//! consent as the verdict comes back.

pub mod message;
#[cfg(any(test, feature = "fuzzing"))]
pub mod tests;
mod transaction;

use std::collections::BTreeMap;
use std::time::Duration;

use waybill_icing::control::certificate::CLOCK_SLACK;
use waybill_icing::control::envelope::Signed;
use waybill_icing::control::message::{HopIds, Reason, Voucher};
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::server;
use waybill_icing::control::speaker::Speaker;
use waybill_icing::quotas::Quotas;
use waybill_icing::sender::Grant;
use waybill_icing::terms::Style;
use waybill_icing::vnodes::{BOOKED, GRANTED};
use waybill_wire::path::{MAX_HOPS, MIN_HOPS, RealmId};
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

use self::message::{Granted, Offer, Order, RateRange, Refusal, ReservationMessage, Verdict};
use self::transaction::{TIMEOUT, Transaction};
use crate::book::{AdmissionError, EntryKey, Reservation, ReservationTable, Settings, Version};
use crate::booking::BookingKey;

const RETRANSMIT_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Default)]
pub struct OrderCounts {
    pub granted: u64,
    pub refused: u64,
}

pub struct ReservationAgent {
    pub book: ReservationTable,
    /// The rate limit for each source.
    orders_per_second: u32,
    quotas: Quotas<RealmId>,
    /// Each transaction has an entry in the book, which bounds their number.
    transactions: BTreeMap<BookingKey, Transaction>,
    /// Messages for neighbours and inside links. The caller should store the book before it sends a verdict.
    pub outbox: Vec<(RealmId, ReservationMessage)>,
    /// Verdicts on this realm's own orders, each with the time at which its order was made.
    pub verdicts: Vec<(BookingKey, UnixTime, Verdict)>,
    pub counts: OrderCounts,
}

impl ReservationAgent {
    /// The rate limit is one order a second from each source, until [`Self::set_rate_limit`] is called.
    pub fn new(book: ReservationTable) -> Self {
        let (quotas, transactions, outbox, verdicts, counts) = Default::default();
        Self { book, orders_per_second: 1, quotas, transactions, outbox, verdicts, counts }
    }

    pub fn set_rate_limit(&mut self, orders_per_second: u32) {
        (self.orders_per_second, self.quotas) = (orders_per_second, Quotas::default());
    }

    /// Starts an order of this realm's own, on a path with no loop. Gives the time that its verdict will name.
    pub fn order(&mut self, speaker: &mut Speaker, hops: HopIds, range: Option<RateRange>, now: UnixTime) -> UnixTime {
        let (key, Settings { own, forwarder, .. }) = (BookingKey::of(&hops), self.book.settings());
        let known =
            [*own, forwarder.unreserved_ingress].into_iter().find_map(|from| self.book.get(EntryKey { from, key }));
        let made = known.map_or(now, |entry| now.max(UnixTime(entry.latest.0 + 1)));
        let offer = range.map(RateRange::first_offer);
        let order = speaker.issuer.signer.sign(Order { hops, made, range });
        self.start(speaker, Transaction::new(self.book.settings(), order, (None, 0), offer, now), now);
        made
    }

    pub fn handle_message(
        &mut self,
        speaker: &mut Speaker,
        from: RealmId,
        note: ReservationMessage,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        match note {
            ReservationMessage::Order { order, offer } => return self.handle_order(speaker, from, *order, offer, now),
            ReservationMessage::Verdict { key, made, verdict } => {
                match self.transactions.get(&key).filter(|txn| txn.order.made == made) {
                    Some(txn) if txn.next != Some(from) => return Err(Rejection::Unexpected),
                    Some(Transaction { verdict: None, .. }) => self.handle_verdict(speaker, key, verdict, now),
                    Some(Transaction { verdict: Some(Verdict::Granted { .. }), .. }) => {}
                    // Nobody waits for it any more: this realm has given up, or has restarted.
                    _ if matches!(verdict, Verdict::Granted { .. }) && !self.has_confirmed(speaker, key, made) => {
                        self.outbox.push((from, ReservationMessage::Release { key, made }));
                    }
                    _ => {}
                }
            }
            ReservationMessage::Release { key, made } => {
                let Some(txn) = self.transactions.get_mut(&key).filter(|txn| txn.order.made == made) else {
                    return Ok(());
                };
                if txn.previous != Some(from) {
                    return Err(Rejection::Unexpected);
                }
                match txn.verdict {
                    None => self.book.drop_pending(txn.place),
                    Some(Verdict::Granted { .. }) => self.book.drop_latest_version(txn.place),
                    Some(_) => return Ok(()),
                }
                txn.verdict = Some(txn.refusal(Refusal::Silent));
                self.outbox.extend(txn.release());
            }
        }
        Ok(())
    }

    /// Whether an order whose transaction has ended may have a version in force here.
    fn has_confirmed(&self, speaker: &Speaker, key: BookingKey, made: UnixTime) -> bool {
        let is_forgotten = self.transactions.get(&key).is_none_or(|txn| txn.order.made != made);
        let Settings { own, forwarder, .. } = self.book.settings();
        let is_in_force = |&from: &RealmId| {
            self.book.get(EntryKey { from, key }).is_some_and(|entry| {
                // Outside its segment an order leaves no version, though it may have one further on.
                entry.latest >= made
                    && (!entry.versions.is_empty() || (from, entry.to) == (forwarder.unreserved_ingress, *own))
            })
        };
        let others = forwarder.inside_links.iter().chain([own, &forwarder.unreserved_ingress]);
        is_forgotten && speaker.issuer.terms.neighbors.keys().chain(others).any(is_in_force)
    }

    fn handle_order(
        &mut self,
        speaker: &mut Speaker,
        from: RealmId,
        order: Signed<Order>,
        offer: Option<Offer>,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let (own, came_inside) = (speaker.issuer.own(), self.book.settings().forwarder.inside_links.contains(&from));
        let is_own = came_inside && (MIN_HOPS..=MAX_HOPS).contains(&order.hops.len()) && order.hops[0].0 == own;
        let index = is_own.then_some(0).or_else(|| server::own_hop(&order.hops, own)).ok_or(Rejection::Malformed)?;
        let is_valid = match (order.range, offer) {
            (Some(range), Some(Offer { version, .. })) => {
                [Rate::MIN, range.least, version.rate, version.demand, range.most, Rate::MAX].is_sorted()
                    && version.until <= range.until
            }
            (range, offer) => range.is_none() && offer.is_none(),
        };
        if !is_valid || ![BOOKED, GRANTED].iter().any(|block| block.contains(order.hops[index].1)) {
            return Err(Rejection::Malformed);
        } else if !came_inside && order.hops[index - 1].0 != from {
            return Err(Rejection::Unexpected);
        } else if order.hops[0].0 != order.signer() {
            return Err(Rejection::Forged);
        } else if now.distance(order.made) > CLOCK_SLACK {
            return Err(Rejection::Stale);
        }
        let key = BookingKey::of(&order.hops);
        if let Some(txn) = self.transactions.get(&key).filter(|txn| txn.order == order) {
            let again = txn
                .verdict
                .clone()
                .map(|verdict| (from, ReservationMessage::Verdict { key, made: order.made, verdict }));
            self.outbox.extend(again);
            return Ok(());
        }
        speaker.directory.verifier.check(&order)?;
        let txn = Transaction::new(self.book.settings(), order, (Some(from), index), offer, now);
        if self.book.get(txn.place).is_some_and(|entry| entry.latest >= txn.order.made) {
            return Err(Rejection::Replayed);
        }
        self.start(speaker, txn, now);
        Ok(())
    }

    fn start(&mut self, speaker: &mut Speaker, mut txn: Transaction, now: UnixTime) {
        let key = txn.place.key;
        if let Err(refusal) = self.open(speaker, &txn, now) {
            return self.send_verdict(&txn, txn.refusal(refusal));
        }
        let verdict = match (self.hold(speaker, &mut txn, now), txn.offer) {
            (Err(refusal), _) => Some(txn.refusal(refusal)),
            _ if txn.next.is_some() => None,
            (_, Some(offer)) => {
                Some(Verdict::Granted { granted: Box::new(Granted { offer, grants: Vec::new(), voucher: None }) })
            }
            (_, None) => Some(Verdict::Deleted),
        };
        self.outbox.extend(txn.forwarded_order().filter(|_| verdict.is_none()));
        self.transactions.insert(key, txn);
        verdict.into_iter().for_each(|verdict| self.handle_verdict(speaker, key, verdict, now));
    }

    fn open(&mut self, speaker: &Speaker, txn: &Transaction, now: UnixTime) -> Result<(), Refusal> {
        let (Order { hops, made, range }, place) = (&*txn.order, txn.place);
        let (source, destination) = (hops[0].0, hops[hops.len() - 1].0);
        // Made-up sources behind the same neighbour must not use up what renewals need.
        let is_known = txn.index <= 1 || self.book.get(place).is_some_and(|entry| !entry.versions.is_empty());
        let previous = txn.previous.unwrap_or(source);
        self.quotas.take(previous, source, is_known, self.orders_per_second, now).map_err(|_| Refusal::TooOften)?;
        if range.is_some() && self.book.has_links(place.from, txn.egress) && !speaker.issuer.may_grant(hops, txn.index)
        {
            return Err(Refusal::Consent { reason: Reason::Policy });
        }
        Ok(self.book.open(place, Reservation::new(source, destination, txn.egress, *made))?)
    }

    fn hold(&mut self, speaker: &Speaker, txn: &mut Transaction, now: UnixTime) -> Result<(), Refusal> {
        let (place, is_in_segment) = (txn.place, txn.is_in_segment());
        let Some((range, offer)) = txn.order.range.zip(txn.offer.as_mut()) else {
            self.book.delete(place);
            return Ok(());
        };
        // A version that outlasted its consent would be renewed early, and versions would pile up.
        let consent_end =
            Expiry(now.seconds() + u64::from(speaker.issuer.most_seconds().min(speaker.seconds_left(now))));
        let version = Version { until: offer.version.until.min(consent_end), ..offer.version };
        let version = if is_in_segment { self.book.hold(place, version, range.least, now)? } else { version };
        let narrowest = if version.rate < offer.version.rate { Some(txn.index as u8) } else { offer.narrowest };
        *offer = Offer { version, narrowest };
        match version {
            _ if version.until.has_passed(now) => Err(Refusal::Expired),
            Version { rate, .. } if rate < range.least => Err(Refusal::Narrow { most: rate }),
            _ => Ok(()),
        }
    }

    /// Handles the verdict of the later hops, and passes this realm's verdict back.
    fn handle_verdict(&mut self, speaker: &mut Speaker, key: BookingKey, mut verdict: Verdict, now: UnixTime) {
        let Some(mut txn) = self.transactions.remove(&key) else { return };
        let outcome = match &mut verdict {
            Verdict::Granted { granted } => self.confirm(speaker, &txn, granted, now),
            Verdict::Deleted if txn.order.range.is_none() => Ok(()),
            Verdict::Refused { hop, .. } if (txn.index..txn.order.hops.len()).contains(&usize::from(*hop)) => Ok(()),
            _ => Err(Refusal::Consent { reason: Reason::BadRequest }),
        };
        if let Err(refusal) = outcome {
            verdict = txn.refusal(refusal);
            self.outbox.extend(txn.release());
        }
        if !matches!(verdict, Verdict::Granted { .. }) {
            self.book.drop_pending(txn.place);
        }
        self.send_verdict(&txn, verdict.clone());
        txn.verdict = Some(verdict);
        self.transactions.insert(key, txn);
    }

    fn confirm(
        &mut self,
        speaker: &mut Speaker,
        txn: &Transaction,
        Granted { offer, grants, voucher }: &mut Granted,
        now: UnixTime,
    ) -> Result<(), Refusal> {
        let (hops, Version { rate, until, .. }) = (&txn.order.hops, offer.version);
        let invalid = Refusal::Consent { reason: Reason::BadRequest };
        let must_consent = txn.index > 0 && !txn.goes_inside;
        let is_valid = txn.order.range.is_some_and(|range| rate >= range.least)
            && grants.len() + usize::from(must_consent) + txn.index.max(1) == hops.len()
            && offer.narrowest.is_none_or(|hop| usize::from(hop) < hops.len());
        is_valid.then_some(()).ok_or(invalid)?;
        let seconds = until.0.checked_sub(now.seconds()).ok_or(Refusal::Expired)?.min(u32::MAX.into()) as u32;
        if must_consent {
            let consent = consent(speaker, txn, seconds, voucher.clone(), now);
            let (grant, own_voucher) = consent.map_err(|reason| Refusal::Consent { reason })?;
            grants.insert(0, grant);
            *voucher = own_voucher.or(voucher.take());
        }
        (!txn.is_in_segment() || self.book.confirm(txn.place, rate, until, now)).then_some(()).ok_or(invalid)
    }

    fn send_verdict(&mut self, txn: &Transaction, verdict: Verdict) {
        self.counts.granted += u64::from(matches!(verdict, Verdict::Granted { .. }));
        self.counts.refused += u64::from(matches!(verdict, Verdict::Refused { .. }));
        let (key, made) = (txn.place.key, txn.order.made);
        match txn.previous {
            None => self.verdicts.push((key, made, verdict)),
            Some(to) => self.outbox.push((to, ReservationMessage::Verdict { key, made, verdict })),
        }
    }

    /// Expires versions, retransmits orders, and refuses those whose verdicts have timed out.
    pub fn poll(&mut self, speaker: &mut Speaker, now: UnixTime) {
        self.book.expire(now);
        let mut timed_out = Vec::new();
        self.transactions.retain(|key, txn| {
            if txn.verdict.is_some() {
                // The source waits longest, and its release may come after that.
                return now.distance(txn.opened) < txn.timeout(0) + TIMEOUT;
            } else if now.distance(txn.opened) >= txn.timeout(txn.index) {
                timed_out.push((*key, (txn.index + 1).min(txn.order.hops.len() - 1) as u8));
                self.outbox.extend(txn.release());
            } else if now.distance(txn.last_sent) >= RETRANSMIT_INTERVAL {
                txn.last_sent = now;
                self.outbox.extend(txn.forwarded_order());
            }
            true
        });
        for (key, hop) in timed_out {
            self.handle_verdict(speaker, key, Verdict::Refused { hop, refusal: Refusal::Silent }, now);
        }
    }
}

/// A sink's consent server grants no path on request. An order comes by the paths that the sink has offered, and the
/// sink holds it to the same `[[inbound]]` by which it chose those.
fn consent(
    speaker: &mut Speaker,
    Transaction { order, index, .. }: &Transaction,
    seconds: u32,
    voucher: Option<Signed<Voucher>>,
    now: UnixTime,
) -> Result<(Grant, Option<Signed<Voucher>>), Reason> {
    let (hops, issuer) = (&order.hops, &speaker.issuer);
    if issuer.terms.style == Style::Sink && index + 1 == hops.len() {
        let grant = || (issuer.grant(hops, *index, seconds.min(speaker.seconds_left(now)), now), None);
        return issuer.may_grant(hops, *index).then(grant).ok_or(Reason::Policy);
    }
    server::consent(speaker, hops[0].0, hops, seconds, voucher, now)
}

impl From<AdmissionError> for Refusal {
    fn from(error: AdmissionError) -> Self {
        match error {
            AdmissionError::NoCapacity => Self::NoCapacity,
            AdmissionError::NoRoom => Self::NoRoom,
            AdmissionError::Outdated => Self::Expired,
        }
    }
}
