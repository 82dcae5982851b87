use super::*;
use crate::analysis::Analysis;
use crate::attributes::{Fields, LocalRouter, RouterAttributes};
use crate::built_in;
use crate::certificate::{Certificate, Rule};
use crate::program::Action;
use crate::services::granter::Grants;
use crate::services::statements::GrantPolicy;
use crate::tree::Field;
use crate::value::Value;

const LEASE: Duration = Duration::from_secs(10);

fn action(rule: &Rule, source: &str, state: u64) -> Action {
    let mut fields = Fields::default();
    for (field, value) in [
        (Field::SOURCE, ip(source).into()),
        (Field::PROTOCOL, Value(6)),
        (Field::DST_PORT, Value(80)),
        (Field::STATE, state.into()),
    ] {
        fields[field] = value;
    }
    rule.program.run(
        &mut fields,
        &LocalRouter { address: Value::ZERO, congested: Value::ZERO, attributes: &RouterAttributes::default() },
    )
}

#[test]
fn each_requester_gets_its_own_rule_until_it_is_denied() {
    let (mut rce, web, grants) = (Rce::new(), name("web.example"), &mut Grants::default());
    let (host, ids) = (rce.host(HOST), rce.host(IDS));
    let proposal = Proposal { name: Some(web.clone()), is_template: true, ..host.propose(BEHIND_IDS, rce.now) };
    let application =
        Application { parties: vec![host.sign(&proposal, HOUR), ids.sign(&proposal, 3 * LEASE)], proposal };
    let policy = GrantPolicy { name: web.clone(), made: rce.now, lease: LEASE, most: 2, denied: Vec::new() };
    let first = KeySigned::by(&host.secret, policy.clone());
    let offer = |rce: &mut Rce| rce.ask(ip(HOST), |it| it.certify(&application, Some(&first), &mut Budget::default()));
    let Ok(Reply::Named { listing }) = offer(&mut rce) else { panic!() };
    let way_there = Rule::verified(&listing.rule, &rce.trusted).unwrap();
    assert_eq!((&way_there.destinations[..], listing.granters[0].ip()), (&[ip("10.0.5.1")][..], ip("10.0.5.1")));

    let grant = |rce: &mut Rce, grants: &mut Grants, requester: &str| {
        let Reply::Certified { rule } = rce.ask(ip(requester), |it| it.grant(&web, grants))? else { panic!() };
        Ok(Rule::verified(&rule, &rce.trusted).unwrap())
    };
    let rule = grant(&mut rce, grants, "10.1.0.1").unwrap();
    let actions = [("10.1.0.1", 0), ("10.1.0.2", 0), ("10.1.0.1", 1), (IDS, 1)]
        .map(|(source, state)| action(&rule, source, state));
    assert_eq!(actions, [Action::SendTo(ip(IDS)), Action::Drop, Action::Drop, Action::SendTo(ip(HOST))]);
    assert_eq!(rule.expires, rce.now + LEASE);
    let tree = bytecode::decode(Certificate::parse(&rule.bytes).unwrap().bytecode).unwrap();
    assert!(Analysis::of(&tree, &mut Budget::default()).problems.is_empty());
    let refusals = ["10.1.0.2", "10.1.0.3", "10.1.0.1"].map(|requester| grant(&mut rce, grants, requester).err());
    assert_eq!(refusals, [None, Some(Refusal::Full), None]);

    rce.now = rce.now + 2 * LEASE + LEASE / 2;
    grants.expire(rce.now);
    let denial = GrantPolicy { made: rce.now, denied: vec![ip("10.1.0.1").into()], ..policy };
    assert!(matches!(
        rce.ask(ip(IDS), |it| it.set_grant_policy(&KeySigned::by(&ids.secret, denial.clone()))),
        Err(Refusal::BadSignature { .. })
    ));
    assert!(rce.ask(ip(HOST), |it| it.set_grant_policy(&KeySigned::by(&host.secret, denial))).is_ok());
    // Neither of the old requests, played again, lifts the denial.
    assert!(offer(&mut rce).is_ok() && rce.ask(ip(HOST), |it| it.set_grant_policy(&first)).is_err());
    assert_eq!(grant(&mut rce, grants, "10.1.0.1").err(), Some(Refusal::Denied { address: ip("10.1.0.1") }));
    // No grant outlasts what the middlebox agreed to.
    assert_eq!(grant(&mut rce, grants, "10.1.0.3").unwrap().expires, listing.expires);
    rce.now = listing.expires;
    assert_eq!(grant(&mut rce, grants, "10.1.0.3").err(), Some(Refusal::NoOffer { name: web.clone() }));
}

#[test]
fn the_longest_stock_rules_fit() {
    let addresses: Vec<_> = (1..=built_in::MAX_ANSWERERS + 1).map(|number| ip(&format!("fd00::{number}"))).collect();
    let services: Vec<_> = (0..4).map(|place| SocketAddr::new(addresses[place], 1000 + place as u16)).collect();
    for tree in [
        built_in::answers(addresses[0], &addresses[2..], addresses[1], 32_768),
        built_in::replies(&services, addresses[5]),
    ] {
        assert!(bytecode::encode(&tree).is_ok());
    }
}
