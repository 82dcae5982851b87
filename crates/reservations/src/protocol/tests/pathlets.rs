//! Reservations across a realm that offers only pathlets.

use waybill_icing::consent_policy::{PathletOffer, Rule};
use waybill_icing::control::fixtures::{issuer, terms};
use waybill_icing::terms::{Style, TransitTerms};
use waybill_icing::vnodes::PATHLETS;

use super::*;

#[test]
fn a_reservation_goes_only_where_a_pathlet_would_take_it() {
    let is_granted = |last: usize, change: fn(&mut TransitTerms)| {
        let mut network = Network::new(5, &[(0, 1, 10), (1, 2, 10), (2, 3, 10), (2, 4, 10)], 1);
        let mut terms = terms(1, Style::Pathlets, &[(0, 1, Relationship::Mutual), (1, 2, Relationship::Mutual)]);
        terms.policy.pathlets.push(PathletOffer { from: Default::default(), hops: vec![id(2), id(3)] });
        change(&mut terms);
        network.realms[1].speaker.issuer = issuer(terms);
        matches!(network.ask(&hops(1, &[0, 1, 2, last]), network.range(Rate::MIN, 1)), Verdict::Granted { .. })
    };
    assert!(is_granted(3, |_| {}) && !is_granted(4, |_| {}));
    assert!(!is_granted(3, |terms| terms.revoked.vnodes.push(PATHLETS)));
    assert!(!is_granted(3, |terms| terms.policy.rules.push(Rule { vnode: Some(PATHLETS), ..Rule::default() })));
    assert!(!is_granted(3, |terms| terms.policy.rules.push(Rule { vnode: Some(BOOKED), ..Rule::default() })));
}
