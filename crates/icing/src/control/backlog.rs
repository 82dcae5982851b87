//! The routing updates that wait for one peer. Only the latest news of each topic is kept.
//!
//! Topics leave in the order in which they came, so a realm that keeps making up others cannot hold back any news for
//! good. A route that is withdrawn before it was sent leaves nothing behind. So the backlog is bounded by the tables.

use std::collections::{BTreeMap, BTreeSet};

use waybill_wire::codec::Codec;
use waybill_wire::path::RealmId;

use super::message::UpdateItem;

/// The kind of news, the realm that it came from, and the realm that it is about.
pub type Topic = (u8, RealmId, RealmId);

pub fn topic(from: RealmId, update: &UpdateItem) -> Topic {
    match update {
        UpdateItem::Forwarder { .. } => (0, from, from),
        UpdateItem::Certificate { certificate } => (1, from, certificate.signer()),
        UpdateItem::Route { destination, .. } => (2, from, *destination),
        UpdateItem::Revocation { revocation } => (3, from, RealmId(revocation.digest())),
    }
}

#[derive(Default)]
pub struct Backlog {
    /// Each topic's turn, and its news.
    news: BTreeMap<Topic, (u64, UpdateItem)>,
    turns: BTreeSet<(u64, Topic)>,
    last_turn: u64,
    /// The routes that have been sent, and not withdrawn since.
    announced: BTreeSet<Topic>,
}

impl Backlog {
    pub fn count(&self) -> usize {
        self.news.len()
    }

    pub fn push(&mut self, from: RealmId, update: UpdateItem) {
        let topic = topic(from, &update);
        let waiting = self.news.remove(&topic).map(|(turn, _)| turn);
        if matches!(update, UpdateItem::Route { advert: None, .. }) && !self.announced.contains(&topic) {
            return waiting.into_iter().for_each(|turn| _ = self.turns.remove(&(turn, topic)));
        }
        self.last_turn += 1;
        // A link must be announced before the routes over it.
        let turn = if matches!(update, UpdateItem::Forwarder { .. }) { 0 } else { waiting.unwrap_or(self.last_turn) };
        self.turns.insert((turn, topic));
        self.news.insert(topic, (turn, update));
    }

    /// The next news that fit in this many bytes, and at least one if there is any.
    pub fn take(&mut self, mut room: usize) -> Vec<(RealmId, UpdateItem)> {
        let mut taken = Vec::new();
        while let Some(&(_, topic)) = self.turns.first() {
            let len = self.news[&topic].1.to_bytes().len();
            if len > room && !taken.is_empty() {
                break;
            }
            room = room.saturating_sub(len);
            self.turns.pop_first();
            taken.extend(self.news.remove(&topic).map(|(_, update)| (topic.1, update)));
        }
        self.record_sent(&taken);
        taken
    }

    fn record_sent(&mut self, updates: &[(RealmId, UpdateItem)]) {
        for (from, update) in updates {
            match update {
                UpdateItem::Route { advert: Some(_), .. } => _ = self.announced.insert(topic(*from, update)),
                UpdateItem::Route { advert: None, .. } => _ = self.announced.remove(&topic(*from, update)),
                _ => {}
            }
        }
    }

    /// The peer has lost all that it was sent, except for these, which it may yet receive.
    pub fn restart(&mut self, in_flight: &[(RealmId, UpdateItem)]) {
        self.announced.clear();
        self.record_sent(in_flight);
    }

    /// Drops the news that came from a neighbour whose link has gone.
    pub fn forget(&mut self, neighbor: RealmId) {
        self.announced.retain(|(_, from, _)| *from != neighbor);
        self.remove_where(|(_, from, _), _| from == neighbor);
    }

    /// Drops the certificates of the realms that are no longer in the map.
    pub fn forget_certificates(&mut self, is_gone: impl Fn(RealmId) -> bool) {
        self.remove_where(|(.., realm), update| matches!(update, UpdateItem::Certificate { .. }) && is_gone(realm));
    }

    fn remove_where(&mut self, is_gone: impl Fn(Topic, &UpdateItem) -> bool) {
        self.news.retain(|topic, (turn, update)| !(is_gone(*topic, update) && self.turns.remove(&(*turn, *topic))));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;
    use waybill_wire::time::Expiry;

    use super::*;
    use crate::control::advert::{Advert, Origin};
    use crate::control::binding::Profile;
    use crate::control::certificate::Validity;
    use crate::control::envelope::Signer;
    use crate::control::fixtures::{SECRETS, START, id};

    /// Makes an advert or a withdrawal for the realm with this number.
    fn routes() -> impl Fn(u32, bool) -> UpdateItem {
        let body = Origin { validity: Validity { issued: START, expiry: Expiry(0) }, profile: Profile::default() };
        let advert = Arc::new(Advert { origin: Arc::new(Signer::new(&SECRETS[0]).sign(body)), steps: Vec::new() });
        move |number, is_up| UpdateItem::Route {
            destination: realm(number),
            advert: is_up.then(|| Arc::clone(&advert)),
        }
    }

    fn realm(number: u32) -> RealmId {
        RealmId([number.to_be_bytes(); 8].concat().try_into().unwrap())
    }

    fn send_one(backlog: &mut Backlog, held: &mut BTreeSet<RealmId>) {
        for (_, update) in backlog.take(0) {
            let UpdateItem::Route { destination, advert } = update else { unreachable!() };
            _ = if advert.is_some() { held.insert(destination) } else { held.remove(&destination) };
        }
    }

    #[test]
    fn realms_made_up_faster_than_they_are_sent_neither_pile_up_nor_hold_back_another() {
        const TABLE: u32 = 100;
        let (route, mut backlog, mut held) = (routes(), Backlog::default(), BTreeSet::new());
        for number in TABLE..5000 {
            backlog.push(id(0), route(number, true));
            backlog.push(id(0), route(number - TABLE, false));
            (number == 1000).then(|| backlog.push(id(0), route(u32::MAX, true)));
            (number % 10 == 0).then(|| send_one(&mut backlog, &mut held));
            assert!(backlog.count() <= 2 * TABLE as usize && backlog.announced.len() <= TABLE as usize + 1);
        }
        assert!(held.contains(&realm(u32::MAX)));
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(200))]

        #[test]
        fn the_peer_ends_with_just_the_routes_that_are_up(steps in proptest::collection::vec((0..5_u32, any::<[bool; 2]>()), 0..60)) {
            let (route, mut backlog, [mut held, mut up]) = (routes(), Backlog::default(), [(); 2].map(|()| BTreeSet::new()));
            for (number, [is_up, sends]) in steps {
                _ = if is_up { up.insert(realm(number)) } else { up.remove(&realm(number)) };
                backlog.push(id(0), route(number, is_up));
                sends.then(|| send_one(&mut backlog, &mut held));
            }
            (0..5).for_each(|_| send_one(&mut backlog, &mut held));
            prop_assert_eq!((held, backlog.count(), backlog.turns.len()), (up, 0, 0));
        }
    }
}
