//! Realms for simulated networks.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::issuer::Issuer;
use super::speaker::Speaker;
use crate::realm::Realm;
use crate::relationship::Relationship::{self, Customer, Mutual};
use crate::terms::{Style, TransitTerms};

/// A Monday, at midnight.
pub const START: UnixTime = UnixTime::from_seconds(1_798_416_000);

pub static SECRETS: LazyLock<Vec<RealmSecret>> =
    LazyLock::new(|| (1..=100).map(|seed| RealmSecret::from_bytes(&[seed; 32]).unwrap()).collect());
static NODES: LazyLock<BTreeMap<RealmId, usize>> =
    LazyLock::new(|| SECRETS.iter().map(RealmSecret::id).zip(0..).collect());

/// Two realms, and the second's relationship to the first.
pub type Link = (usize, usize, Relationship);

/// Four realms, with two paths from the first to the last.
pub const DIAMOND: [Link; 4] = [(0, 1, Customer), (0, 2, Customer), (1, 3, Customer), (2, 3, Mutual)];
pub const STYLES: [Style; 5] = [Style::Sirp, Style::Bgp, Style::DefaultOff, Style::Sink, Style::Pathlets];

pub fn id(node: usize) -> RealmId {
    SECRETS[node].id()
}

pub fn node(realm: RealmId) -> usize {
    NODES[&realm]
}

/// A realm's terms under the default policy.
pub fn terms(own: usize, style: Style, links: &[Link]) -> TransitTerms {
    let both_ways = links.iter().flat_map(|&(one, other, it)| [(one, other, it), (other, one, it.reversed())]);
    let neighbors = both_ways.filter(|link| link.0 == own).map(|(_, other, it)| (id(other), it)).collect();
    TransitTerms {
        own: id(own),
        style,
        policy: Default::default(),
        neighbors,
        revoked: Default::default(),
        asks_program: false,
    }
}

pub fn issuer(terms: TransitTerms) -> Issuer {
    let secret = SECRETS[node(terms.own)].clone();
    let realm = Realm::new(secret, Key::new([node(terms.own) as u8; 16]), Vec::new(), Default::default());
    Issuer::new(&realm, Arc::new(terms))
}

/// A speaker that has received nothing, and gives consent for an hour from [`START`].
pub fn lone_speaker(own: usize, links: &[Link]) -> Speaker {
    let mut speaker = Speaker::new(issuer(terms(own, Style::Sirp, links)), Default::default(), Default::default());
    speaker.poll(START);
    speaker
}
