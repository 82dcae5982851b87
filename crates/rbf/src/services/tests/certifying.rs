use ipnet::IpNet;
use proptest::prelude::*;
use waybill_wire::codec::Codec;

use super::*;
use crate::certificate::Rule;
use crate::certifiers::Verdicts;
use crate::services::agreement::{self, Agreement, Consent};
use crate::services::certifier::Owner;

fn prefix(text: &str) -> IpNet {
    text.parse().unwrap_or_else(|_| ip(text).into())
}

fn owner(host: &Host) -> Owner {
    Owner { key: host.secret.public_key().id(), prefixes: Vec::new(), names: Vec::new(), functions: Vec::new() }
}

#[test]
fn the_lease_is_the_least_of_all() {
    let mut rce = Rce::new();
    let (ids, bound) = (rce.host(IDS), rce.now);
    rce.now = rce.now + HOUR / 2;
    let host = rce.host(HOST);
    let (proposal, minutes) = (host.propose(BEHIND_IDS, rce.now), |count: u64| Duration::from_secs(60 * count));
    for ([own, other], expected) in
        [([5, 20], rce.now + minutes(5)), ([20, 7], rce.now + minutes(7)), ([50, 50], bound + HOUR)]
    {
        let parties = vec![host.sign(&proposal, minutes(own)), ids.sign(&proposal, minutes(other))];
        let Ok(Reply::Certified { rule }) = rce.certify(&proposal, parties) else { panic!() };
        let terms = Rule::verified(&rule, &rce.trusted).unwrap().terms;
        assert_eq!((terms.issued, terms.expires, terms.id.owner), (proposal.made, expected, proposal.owner));
    }
}

#[test]
fn each_fault_is_refused_with_its_cause() {
    let mut rce = Rce::new();
    let (host, ids, stranger) = (rce.host(HOST), rce.host(IDS), rce.host("10.0.66.1"));
    let (proposal, id) = (host.propose(BEHIND_IDS, rce.now), |host: &Host| host.secret.public_key().id());
    assert_eq!(rce.refusal(&proposal, &[&host, &ids]), None);
    assert_eq!(rce.refusal(&proposal, &[&host, &stranger]), Some(Refusal::Unsigned { address: ip(IDS) }));
    assert_eq!(rce.refusal(&proposal, &[&ids]), Some(Refusal::Unsigned { address: ip(HOST) }));

    let mut with = |party: Party| rce.certify(&proposal, vec![host.sign(&proposal, HOUR), party]).err().unwrap();
    assert_eq!(
        with(ids.sign(&Proposal { index: 1, ..proposal.clone() }, HOUR)),
        Refusal::BadSignature { key: id(&ids) }
    );
    let posing = proposal.endorse(&stranger.secret, vec![ip(IDS)], vec!["ids".into()], proposal.made + HOUR);
    for binding in [&stranger.binding, &ids.binding] {
        assert_eq!(
            with(Party { endorsement: posing.clone(), bindings: vec![binding.clone()] }),
            Refusal::NotYours { prefix: prefix(IDS) }
        );
    }
    let home_made = KeySigned::by(&stranger.secret, Binding { holder: id(&stranger), ..(*ids.binding).clone() });
    assert_eq!(
        with(Party { endorsement: posing, bindings: vec![home_made] }),
        Refusal::UnknownCertifier { key: id(&stranger) }
    );
    let grudging = proposal.endorse(&ids.secret, vec![ip(IDS)], Vec::new(), proposal.made + HOUR);
    assert_eq!(
        with(Party { endorsement: grudging, bindings: vec![ids.binding.clone()] }),
        Refusal::UnsignedFunction { name: "ids".into() }
    );
    assert_eq!(with(ids.sign(&proposal, Duration::ZERO)), Refusal::Expired { at: proposal.made });

    let stolen = Proposal { addresses: vec![prefix(HOST)], ..stranger.propose("sendto 10.0.66.1", rce.now) };
    assert_eq!(rce.refusal(&stolen, &[&stranger]), Some(Refusal::NotYours { prefix: prefix(HOST) }));
    let looping = host.propose(&format!("if (router.address == {HOST}) sendto {IDS}\nsendto {HOST}"), rce.now);
    assert_eq!(rce.refusal(&looping, &[&host, &ids]), Some(Refusal::Unsafe { kind: "forwarding_loop".into() }));

    rce.now = rce.now + HOUR;
    assert_eq!(rce.refusal(&proposal, &[&host, &ids]), Some(Refusal::Stale { now: rce.now }));
    let late = host.propose(BEHIND_IDS, rce.now);
    assert_eq!(rce.refusal(&late, &[&host, &ids]), Some(Refusal::ExpiredBinding { key: id(&host), at: rce.now }));
    let key = rce.certifier_policy.secret.public_key();
    rce.trusted = rce.trusted.after(&Verdicts { trusted: vec![key], revoked: vec![key] }, &rce.trusted);
    assert_eq!(rce.refusal(&late, &[&host, &ids]), Some(Refusal::UnknownCertifier { key: key.id() }));
}

#[test]
fn only_a_listed_key_gets_an_address_from_an_unprivileged_port() {
    let mut rce = Rce::new();
    let host = rce.host(IDS);
    let bind_request = KeySigned::by(&host.secret, BindRequest { address: ip(HOST) });
    assert_eq!(
        rce.ask(ip(HOST), |it| it.bind(&bind_request, false)).err(),
        Some(Refusal::Unprivileged { address: ip(HOST) })
    );
    rce.certifier_policy.owners.push(Owner { prefixes: vec![prefix(HOST)], ..owner(&host) });
    assert!(rce.ask(ip(HOST), |it| it.bind(&bind_request, false)).is_ok());
}

#[test]
fn an_address_is_bound_to_whoever_receives_there_first() {
    let mut rce = Rce::new();
    let (host, secret) = (rce.host(HOST), SigningSecret::generate());
    let from_afar = rce.ask(ip(IDS), |it| it.bind(&KeySigned::by(&secret, BindRequest { address: ip(HOST) }), true));
    assert_eq!(from_afar.err(), Some(Refusal::NotYours { prefix: prefix(HOST) }));
    assert_eq!(rce.bind(secret, ip(HOST)).err(), Some(Refusal::AddressTaken { prefix: prefix(HOST) }));
    // Once it is released and bound again, the old binding is worth nothing.
    rce.store.clear();
    rce.host(HOST);
    assert_eq!(
        rce.refusal(&host.propose("drop", rce.now), &[&host]),
        Some(Refusal::AddressTaken { prefix: prefix(HOST) })
    );
    rce.now = rce.now + 2 * HOUR;
    let host = rce.bind(host.secret, ip(HOST)).unwrap();

    rce.certifier_policy.owners.push(Owner { prefixes: vec![prefix("10.1.0.0/16")], ..owner(&host) });
    assert!(rce.bind(host.secret, ip(HOST)).unwrap().binding.covers(prefix("10.1.2.0/24")));
    assert!(matches!(rce.bind(SigningSecret::generate(), ip("10.1.0.1")), Err(Refusal::AddressTaken { .. })));
    rce.certifier_policy.clients = Some(vec![prefix("10.0.0.0/16")]);
    assert_eq!(
        rce.bind(SigningSecret::generate(), ip("10.2.0.1")).err(),
        Some(Refusal::NotAClient { address: ip("10.2.0.1") })
    );
}

#[test]
fn a_function_on_the_way_needs_its_owner() {
    let mut rce = Rce::new();
    let (host, operator, now) = (rce.host(HOST), rce.host(IDS), rce.now);
    let invoking = |name: &str| {
        host.propose(&format!("if (packet.state == 0)\n packet.state = 1\n invoke {name}\nsendto {HOST}"), now)
    };
    assert_eq!(
        rce.refusal(&invoking("cache"), &[&host, &operator]),
        Some(Refusal::OwnerlessFunction { name: "cache".into() })
    );
    let keyed = format!("cache.{}", operator.secret.public_key().id());
    rce.certifier_policy.open_functions = vec!["cache".into(), "zip".into(), keyed.clone()];
    rce.certifier_policy.owners.push(Owner { functions: vec!["zip".into()], ..owner(&operator) });
    assert_eq!(rce.refusal(&invoking("cache"), &[&host]), None);
    for name in [keyed, "zip".into()] {
        assert_eq!(rce.refusal(&invoking(&name), &[&host, &operator]), None);
        assert_eq!(rce.refusal(&invoking(&name), &[&host]), Some(Refusal::UnsignedFunction { name }));
    }
}

#[test]
fn a_name_stays_its_first_owners() {
    let mut rce = Rce::new();
    let (host, other) = (rce.host(HOST), rce.host(IDS));
    let refusal = |rce: &mut Rce, host: &Host, text: &str| {
        let proposal = Proposal { name: Some(name(text)), ..host.propose("drop", rce.now) };
        rce.refusal(&proposal, &[host])
    };
    let (taken, outside) =
        (|text| Some(Refusal::NameTaken { name: name(text) }), |text| Some(Refusal::OutsideZones { name: name(text) }));
    rce.certifier_policy.owners.push(Owner { names: vec![name("bank.example")], ..owner(&other) });
    for (host, text, expected) in [
        (&host, "WEB.example.", None),
        (&other, "web.example", taken("web.example")),
        (&host, "web.example", None),
        (&host, "www.bank.example", taken("www.bank.example")),
        (&other, "www.bank.example", None),
        (&host, "1.2.0.10.in-addr.arpa", None),
        (&host, "1.9.0.10.in-addr.arpa", taken("1.9.0.10.in-addr.arpa")),
        (&host, "webexample", outside("webexample")),
        (&host, "_certifiers.example", outside("_certifiers.example")),
    ] {
        assert_eq!(refusal(&mut rce, host, text), expected, "{text}");
    }
    let refusals: Vec<_> =
        (1..=256).filter_map(|number| refusal(&mut rce, &host, &format!("n{number}.example"))).collect();
    assert_eq!(refusals, [Refusal::Full]);
    rce.now = rce.now + 31 * 24 * HOUR;
    let other = rce.bind(other.secret, other.address).unwrap();
    assert_eq!(refusal(&mut rce, &other, "web.example"), None);
}

#[test]
fn a_waypoint_signs_only_what_it_has_agreed_to() {
    let mut rce = Rce::new();
    let (host, ids) = (rce.host(HOST), rce.host(IDS));
    let (key, proposal) = (ids.secret.public_key().id(), host.propose(BEHIND_IDS, rce.now));
    let usual = Agreement {
        owners: vec![prefix("10.0.0.0/16")],
        sources: None,
        next: Some(vec![prefix(HOST)]),
        functions: vec!["ids".into()],
        lease: HOUR,
    };
    let evaluate = |agreements: &[Agreement], proposal: &Proposal| {
        agreement::evaluate(agreements, key, &[ip(IDS)], proposal, &mut Budget::default())
    };
    let consent = Ok(Consent { addresses: vec![ip(IDS)], functions: vec!["ids".into()], lease: HOUR });
    let few_sources = Agreement { sources: Some(vec![prefix("10.1.0.0/16")]), ..usual.clone() };
    for (agreement, expected) in [
        (
            Agreement { owners: vec![prefix("10.0.3.0/24")], ..usual.clone() },
            Refusal::UnwantedOwner { prefix: prefix(HOST) },
        ),
        (Agreement { next: Some(Vec::new()), ..usual.clone() }, Refusal::UnwantedNext { address: Some(ip(HOST)) }),
        (Agreement { functions: Vec::new(), ..usual.clone() }, Refusal::UnwantedFunction { name: "ids".into() }),
        (few_sources.clone(), Refusal::UnwantedSource { address: ip("198.51.100.1") }),
    ] {
        assert_eq!(evaluate(std::slice::from_ref(&agreement), &proposal), Err(expected));
        assert_eq!(evaluate(&[agreement, usual.clone()], &proposal), consent);
    }
    let narrowed = format!("if (packet.source not in 10.1.2.0/24 and packet.source != {IDS}) drop\n{BEHIND_IDS}");
    assert_eq!(evaluate(&[few_sources], &host.propose(&narrowed, rce.now)), consent);
    let usual = [usual];
    assert_eq!(
        evaluate(&usual, &Proposal { is_source_rule: true, ..proposal.clone() }),
        Err(Refusal::UnwantedNext { address: None })
    );
    let in_its_name =
        Proposal { owner: key, addresses: vec![prefix(IDS)], ..host.propose(&format!("sendto {IDS}"), rce.now) };
    assert_eq!(evaluate(&usual, &in_its_name), Err(Refusal::UnwantedOwner { prefix: prefix(IDS) }));
}

proptest! {
    #![proptest_config(waybill_testing::seeded(300))]

    #[test]
    fn a_changed_application_is_never_certified(at in any::<prop::sample::Index>(), flip in 1..=255u8) {
        let mut rce = Rce::new();
        let (host, ids) = (rce.host(HOST), rce.host(IDS));
        let proposal = Proposal { name: Some(name("web.example")), ..host.propose(BEHIND_IDS, rce.now) };
        let mut bytes = Application { parties: vec![host.sign(&proposal, HOUR), ids.sign(&proposal, HOUR)], proposal }.to_bytes();
        *at.get_mut(&mut bytes) ^= flip;
        if let Ok(changed) = Application::from_bytes(&bytes) {
            prop_assert_eq!(changed.to_bytes(), bytes);
            prop_assert!(rce.ask(ip(HOST), |it| it.certify(&changed, None, &mut Budget::default())).is_err());
        }
    }
}
