//! The rule services' tables, each filled past its figure in docs/reference/limits.md.

use std::net::Ipv4Addr;

use super::cookie_gate::knock;
use super::*;
use crate::services::cookie_gate::{CookieGate, GateResult};
use crate::services::granter::Grants;
use crate::services::message::{Cookie, Head, Request};
use crate::services::registry::{ADDRESSES, LISTINGS, NAMES, OFFERS, PLANS, VERDICTS};
use crate::services::statements::GrantPolicy;

fn stranger(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(11 << 24 | number).into()
}

#[test]
fn addresses_whose_requests_are_counted() {
    let (cookie_gate, grant, now) =
        (&mut CookieGate::new([1; 32], 5), Request::Grant { name: name("a") }, Rce::new().now);
    let cookie = knock(cookie_gate, HOST, Cookie::default(), &grant, now).1;
    cookie_gate.charge(ip(HOST), 100_000, now);
    for (others, outcome) in [(65_535, "rate_limited"), (65_536, "admitted")] {
        (0..others).for_each(|number| cookie_gate.charge(stranger(number), 1000, now));
        assert_eq!(knock(cookie_gate, HOST, cookie, &grant, now).0, outcome);
    }
}

#[test]
fn strangers_whose_requests_are_counted() {
    let (cookie_gate, now) = (&mut CookieGate::new([1; 32], 5), Rce::new().now);
    let request = Head { id: 0, cookie: Cookie::default() }.encapsulate(&Request::Grant { name: name("a") });
    let mut is_greeted = |from, millis| {
        matches!(
            cookie_gate.admit(&request, privileged(from), now + Duration::from_millis(millis)),
            GateResult::Answered(..)
        )
    };
    while is_greeted(ip(HOST), 0) {}
    (0..65_536).for_each(|number| _ = is_greeted(stranger(number), 0));
    assert!(is_greeted(ip(HOST), 1), "it is still counted");
}

#[test]
fn the_length_of_a_request() {
    let (mut cookie_gate, now) = (CookieGate::new([1; 32], 5), Rce::new().now);
    let mut request = Head { id: 0, cookie: Cookie::default() }.encapsulate(&Request::Grant { name: name("a") });
    let is_ignored = |len| {
        request.resize(len, 0);
        matches!(cookie_gate.admit(&request, privileged(ip(HOST)), now), GateResult::Ignored(Refusal::Malformed))
    };
    assert_eq!([16 << 10, (16 << 10) + 1].map(is_ignored), [false, true]);
}

#[test]
fn grants() {
    let (mut grants, now) = (Grants::default(), Rce::new().now);
    let policy = |text| GrantPolicy { name: name(text), made: now, lease: HOUR, most: 200_000, denied: Vec::new() };
    let granted = |policy| (0..140_000).filter(|it| grants.add(&policy, stranger(*it), now + HOUR).is_ok()).count();
    assert_eq!(["a", "b"].map(policy).map(granted), [140_000, 262_144 - 140_000]);
    assert!(grants.add(&policy("a"), stranger(0), now + HOUR).is_ok(), "a holder may renew");
}

#[test]
fn names_of_one_address() {
    let mut rce = Rce::new();
    let [host, other] = [HOST, IDS].map(|address| rce.host(address));
    let mut ask = |host: &Host, number: u32| {
        let proposal = host.propose(&format!("sendto {}", host.address), rce.now);
        rce.refusal(&Proposal { name: Some(name(&format!("n{number}.example"))), ..proposal }, &[host])
    };
    assert!((0..256).all(|number| ask(&host, number).is_none()));
    assert_eq!([ask(&host, 256), ask(&host, 0), ask(&other, 256)], [Some(Refusal::Full), None, None]);
}

#[test]
fn stored_entries_of_each_kind() {
    for (section, most) in
        [(ADDRESSES, 16_384), (NAMES, 8192), (LISTINGS, 8192), (OFFERS, 1024), (PLANS, 1024), (VERDICTS, 384)]
    {
        let mut store: BTreeMap<_, _> = (1..most).map(|number| (section.key(number), Vec::new())).collect();
        assert_eq!(<dyn Records>::require_room(&store, section, &section.key(most)), Ok(()));
        store.insert(section.key(most), Vec::new());
        let room_for = |number| <dyn Records>::require_room(&store, section, &section.key(number));
        assert_eq!([0, 1].map(room_for), [Err(Refusal::Full), Ok(())]);
    }
}

#[test]
fn parties_their_bindings_and_denied_prefixes() {
    let mut rce = Rce::new();
    let host = rce.host(HOST);
    let proposal = host.propose(&format!("sendto {HOST}"), rce.now);
    let proposal = Proposal { name: Some(name("web.example")), is_template: true, ..proposal };
    let is_malformed = |(parties, bindings, denied)| {
        let party = Party { bindings: vec![host.binding.clone(); bindings], ..host.sign(&proposal, HOUR) };
        let application = Application { proposal: proposal.clone(), parties: vec![party; parties] };
        let denied = vec![stranger(0).into(); denied];
        let policy = GrantPolicy { name: name("web.example"), made: rce.now, lease: HOUR, most: 1, denied };
        let policy = KeySigned::by(&host.secret, policy);
        rce.ask(ip(HOST), |it| it.certify(&application, Some(&policy), &mut Budget::default())).err()
            == Some(Refusal::Malformed)
    };
    assert_eq!([(16, 8, 256), (17, 1, 0), (1, 9, 0), (1, 1, 257)].map(is_malformed), [false, true, true, true]);
}
