//! Which signed records a site takes.

use proptest::prelude::*;
use waybill_crypto::signature::SigningSecret;
use waybill_testing::seeded;
use waybill_wire::time::UnixTime;

use super::described;
use crate::description::SiteId;
use crate::records::authority::Keys;
use crate::records::manifest::Manifest;
use crate::records::rejection::Rejection;
use crate::records::{Records, Verifier, signing};
use crate::simulation::{Simulation, hub_description};
use crate::token::Token;

fn network() -> Simulation {
    Simulation::new(&hub_description(4, 1, "icmp"), 3, 1).unwrap()
}

fn next(records: &Records) -> Manifest {
    Manifest::next(records, records.description(), UnixTime::default()).unwrap()
}

fn with(records: &Records, record: &[u8]) -> Result<Records, Rejection> {
    let mut records = records.clone();
    records.add(record, &mut Verifier::default()).map(|()| records)
}

/// A manifest with which `by` hands over to the keys of these seeds.
fn handover(records: &Records, by: &SigningSecret, signing: u8, reserve: Option<u8>) -> Vec<u8> {
    let (key, chain) = (|seed| SigningSecret::from_bytes(&[seed; 32]), &records.manifest.signed.chain);
    let reserve = reserve.map_or(chain.current().reserve, |seed| key(seed).public_key().to_bytes());
    let chain = chain.handed_over(by, Keys { signing: key(signing).public_key().to_bytes(), reserve }).unwrap();
    Manifest { chain, ..next(records) }.sign(&key(signing))
}

#[test]
fn an_older_or_foreign_manifest_is_never_taken() {
    let Simulation { first, signing_key, reserve_key, .. } = network();
    let second = next(&first).sign(&signing_key);
    let third = with(&first, &second).and_then(|it| with(&it, &next(&it).sign(&signing_key))).unwrap();
    assert_eq!(with(&third, &second).err(), Some(Rejection::Outdated));
    assert_eq!(with(&third, &next(&third).sign(&reserve_key)).err(), Some(Rejection::Forged));
    let other = Simulation::new(&hub_description(4, 1, "icmp"), 3, 2).unwrap();
    assert_eq!(with(&first, &next(&other.first).sign(&other.signing_key)).err(), Some(Rejection::Forged));
}

#[test]
fn a_revocation_outlasts_a_manifest_that_missed_it_and_follows_a_rotation() {
    let Simulation { first, signing_key, sites, .. } = network();
    let (new, revocation) = (sites[3].secret.id(), signing::revocation(&first, SiteId(2), &signing_key));
    let rotated = with(&first, &signing::rotation(&first, SiteId(2), &sites[2].secret, new)).unwrap();
    let revoked = with(&rotated, &revocation).unwrap();
    for missed in [&first, &rotated] {
        let later = with(&revoked, &next(missed).sign(&signing_key)).unwrap();
        assert!(later.manifest.version.serial == 2 && later.member(SiteId(2)).key.is_none());
    }
    let stolen = signing::rotation(&first, SiteId(1), &sites[2].secret, new);
    assert_eq!(with(&first, &stolen).err(), Some(Rejection::Outdated));
}

#[test]
fn the_reserve_key_outranks_all_that_a_thief_has_signed() {
    let Simulation { first, signing_key, reserve_key, .. } = network();
    let replaced = with(&first, &handover(&first, &signing_key, 1, None)).unwrap();
    let forged = Manifest { serial: u64::MAX, ..next(&first) }.sign(&signing_key);
    assert!(with(&replaced, &forged).is_err() && with(&replaced, &handover(&first, &signing_key, 2, None)).is_err());
    let thief = SigningSecret::from_bytes(&[1; 32]);
    let taken = with(&replaced, &Manifest { serial: u64::MAX, ..next(&replaced) }.sign(&thief)).unwrap();
    let recovered = with(&taken, &handover(&first, &reserve_key, 3, Some(4))).unwrap();
    assert!(with(&recovered, &signing::revocation(&recovered, SiteId(0), &thief)).is_err());
    assert!(with(&recovered, &handover(&taken, &thief, 5, None)).is_err());
}

#[test]
fn a_site_keeps_its_given_address_and_its_number_when_others_come_and_go() {
    let first = network().first;
    let text =
        "network = 'lab'\nsite = [{ name = 'new' }, { name = 'S2' }, { name = 'big', serves = ['100.88.0.0/31'] }]";
    let members = Manifest::next(&first, &described(text), UnixTime::default()).unwrap().members;
    assert!(members[1] == *first.member(SiteId(2)));
    let given: Vec<_> = members.iter().map(|it| (it.number, it.addresses[0].to_string())).collect();
    assert_eq!(given, [(5, "100.88.0.2".into()), (3, "100.88.0.3".into()), (6, "100.88.0.4".into())]);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn no_changed_log_or_token_is_read(place: prop::sample::Index, flip in 1..=255u8) {
        let simulation = network();
        let revocation = signing::revocation(&simulation.first, SiteId(2), &simulation.signing_key);
        let mut log = with(&simulation.first, &revocation).unwrap().to_log();
        prop_assert!(Records::from_log(simulation.first.id, &log, &mut Verifier::default()).is_ok());
        *place.get_mut(&mut log) ^= flip;
        prop_assert!(Records::from_log(simulation.first.id, &log, &mut Verifier::default()).is_err());
        let mut text = simulation.token(3).to_text();
        let at = place.index(text.len());
        text.insert_str(at, "\r\n ");
        prop_assert!(Token::parse(&text.to_uppercase()).is_ok());
        text.remove(at + 3);
        prop_assert!(Token::parse(&text).is_err());
    }
}
