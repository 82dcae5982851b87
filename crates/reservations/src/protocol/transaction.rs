//! An order that is in progress at one forwarder, or was answered so recently that it may still be retransmitted.

use std::time::Duration;

use waybill_icing::control::envelope::Signed;
use waybill_icing::vnodes::BOOKED;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::message::{Offer, Order, Refusal, ReservationMessage, Verdict};
use crate::book::{EntryKey, Settings};
use crate::booking::BookingKey;

/// The wait for the next realm's verdict. It grows with the hops left, so the realm nearest a failure reports it.
pub const TIMEOUT: Duration = Duration::from_millis(1500);
const TIMEOUT_PER_HOP: Duration = Duration::from_millis(300);

pub struct Transaction {
    pub order: Signed<Order>,
    pub index: usize,
    /// The neighbours or inside links that the order comes from and goes on to. `None` at the two ends.
    pub previous: Option<RealmId>,
    pub next: Option<RealmId>,
    /// Whether `next` is another forwarder of this realm, which then gives the realm's consent.
    pub goes_inside: bool,
    /// Where the book has it, and the interface that it leaves by there.
    pub place: EntryKey,
    pub egress: RealmId,
    pub offer: Option<Offer>,
    pub opened: UnixTime,
    pub last_sent: UnixTime,
    pub verdict: Option<Verdict>,
}

impl Transaction {
    pub fn new(
        Settings { own, forwarder, .. }: &Settings,
        order: Signed<Order>,
        (previous, index): (Option<RealmId>, usize),
        offer: Option<Offer>,
        now: UnixTime,
    ) -> Self {
        let is_booked = |index: usize| BOOKED.contains(order.hops[index].1);
        let came_inside = previous.is_some_and(|it| forwarder.inside_links.contains(&it));
        let next_realm = order.hops.get(index + 1).map(|(realm, _)| *realm);
        let inside = forwarder.beyond.get(&next_realm.unwrap_or(*own)).copied().filter(|_| !came_inside);
        let next = inside.or(next_realm);
        let is_ingress_reserved = is_booked(index) && (came_inside || is_booked(index.saturating_sub(1)));
        let from = if is_ingress_reserved { previous.unwrap_or(*own) } else { forwarder.unreserved_ingress };
        Self {
            index,
            previous,
            next,
            goes_inside: inside.is_some(),
            place: EntryKey { from, key: BookingKey::of(&order.hops) },
            egress: next.filter(|_| is_booked(index)).unwrap_or(*own),
            offer,
            opened: now,
            last_sent: now,
            verdict: None,
            order,
        }
    }

    /// A hop outside the order's segment reserves nothing, and only gives its consent.
    pub fn is_in_segment(&self) -> bool {
        BOOKED.contains(self.order.hops[self.index].1)
    }

    pub fn forwarded_order(&self) -> Option<(RealmId, ReservationMessage)> {
        Some((self.next?, ReservationMessage::Order { order: Box::new(self.order.clone()), offer: self.offer }))
    }

    pub fn release(&self) -> Option<(RealmId, ReservationMessage)> {
        Some((self.next?, ReservationMessage::Release { key: self.place.key, made: self.order.made }))
    }

    pub fn timeout(&self, index: usize) -> Duration {
        TIMEOUT + TIMEOUT_PER_HOP * (self.order.hops.len() - index) as u32
    }

    pub const fn refusal(&self, refusal: Refusal) -> Verdict {
        Verdict::Refused { hop: self.index as u8, refusal }
    }
}
