use proptest::prelude::*;
use waybill_wire::codec::Codec;

use super::*;
use crate::services::cookie_gate::{CookieGate, GateResult};
use crate::services::message::{Cookie, Head, Request};

const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);

pub fn knock(
    cookie_gate: &mut CookieGate,
    from: &str,
    cookie: Cookie,
    request: &Request,
    now: UnixTime,
) -> (&'static str, Cookie) {
    let bytes = Head { id: 7, cookie }.encapsulate(request);
    match cookie_gate.admit(&bytes, privileged(ip(from)), now) {
        GateResult::Admitted(head, _) => ("admitted", head.cookie),
        GateResult::Answered(head, reply) => match *reply {
            Reply::Refused { refusal } => (refusal.name(), head.cookie),
            reply => (if head.encapsulate(&reply).len() <= bytes.len() { "again" } else { "amplified" }, head.cookie),
        },
        GateResult::Ignored(_) => ("ignored", cookie),
    }
}

#[test]
fn only_an_address_that_got_its_cookie_enters() {
    let (cookie_gate, grant) = (&mut CookieGate::new([1; 32], 100), Request::Grant { name: name("a") });
    let bind =
        Request::Bind { bind_request: KeySigned::by(&SigningSecret::generate(), BindRequest { address: ip(HOST) }) };
    let (first, cookie) = knock(cookie_gate, HOST, Cookie::default(), &grant, NOW);
    assert_eq!(
        [first, knock(cookie_gate, HOST, cookie, &bind, NOW).0, knock(cookie_gate, IDS, cookie, &grant, NOW).0],
        ["again", "admitted", "again"]
    );
    let later = NOW + HOUR / 2;
    assert_eq!(
        [&grant, &bind].map(|request| knock(cookie_gate, HOST, cookie, request, later).0),
        ["admitted", "again"]
    );
    assert_eq!(knock(cookie_gate, HOST, cookie, &grant, later + HOUR).0, "again");
    assert!(matches!(
        cookie_gate.admit(&Head { id: 7, cookie }.encapsulate(&Reply::AskAgain), privileged(ip(HOST)), NOW),
        GateResult::Ignored(_)
    ));
}

#[test]
fn an_ordinary_users_cookie_is_no_good_from_a_privileged_port() {
    let (cookie_gate, grant) = (&mut CookieGate::new([1; 32], 100), Request::Grant { name: name("a") });
    let request = Head { id: 7, cookie: Cookie::default() }.encapsulate(&grant);
    let GateResult::Answered(head, _) = cookie_gate.admit(&request, SocketAddr::new(ip(HOST), 1024), NOW) else {
        panic!()
    };
    assert_eq!(knock(cookie_gate, HOST, head.cookie, &grant, NOW).0, "again");
}

#[test]
fn each_client_has_its_own_allowance() {
    let (cookie_gate, grant) = (&mut CookieGate::new([1; 32], 5), Request::Grant { name: name("a") });
    let admitted = |cookie_gate: &mut CookieGate, from: &str, cookie, now| {
        (0..200).filter(|_| knock(cookie_gate, from, cookie, &grant, now).0 == "admitted").count()
    };
    let [host, ids] = [HOST, IDS].map(|from| knock(cookie_gate, from, Cookie::default(), &grant, NOW).1);
    // Someone who forges the host's address spends nothing of the host's.
    assert_eq!(
        [
            admitted(cookie_gate, HOST, ids, NOW),
            admitted(cookie_gate, HOST, host, NOW),
            admitted(cookie_gate, IDS, ids, NOW)
        ],
        [0, 10, 10]
    );
    assert_eq!([host, ids].map(|cookie| knock(cookie_gate, HOST, cookie, &grant, NOW).0), ["rate_limited", "ignored"]);
    let later = NOW + Duration::from_secs(1);
    cookie_gate.charge(ip(IDS), 3000, later);
    assert_eq!([admitted(cookie_gate, HOST, host, later), admitted(cookie_gate, IDS, ids, later)], [5, 2]);
    // What an empty bucket cannot pay is owed.
    cookie_gate.charge(ip(IDS), 100_000, later);
    assert_eq!([20, 21].map(|seconds| admitted(cookie_gate, IDS, ids, later + Duration::from_secs(seconds))), [0, 5]);
    let one_subnet = (1..=100).map(|number| format!("fd00::{number}")).map(|from| {
        let cookie = knock(cookie_gate, &from, Cookie::default(), &grant, NOW).1;
        admitted(cookie_gate, &from, cookie, NOW)
    });
    assert_eq!(one_subnet.sum::<usize>(), 160);
}

#[test]
fn forged_sources_get_only_so_many_cookies() {
    let (cookie_gate, grant) = (&mut CookieGate::new([1; 32], 100), Request::Grant { name: name("a") });
    let mut is_greeted = |from: &str| knock(cookie_gate, from, Cookie::default(), &grant, NOW).0 == "again";
    assert_eq!((0..999).filter(|_| is_greeted(HOST)).count(), 100);
    let strangers = (0..70_000).map(|number| std::net::Ipv4Addr::from_bits((11 << 24) + number).to_string());
    assert_eq!(strangers.filter(|from| is_greeted(from)).count(), 4900);
}

proptest! {
    #![proptest_config(waybill_testing::seeded(1000))]

    #[test]
    fn any_body_is_refused_or_has_one_encoding(tag in 0..8u8, rest in prop::collection::vec(prop_oneof![0..5u8, any::<u8>()], 0..200)) {
        let (mut cookie_gate, body) = (CookieGate::new([1; 32], 100), [&[tag], &rest[..]].concat());
        let cookie = knock(&mut cookie_gate, HOST, Cookie::default(), &Request::Grant { name: name("a") }, NOW).1;
        let bytes = [&Head { id: 7, cookie }.encapsulate(&[0u8; 0])[..], &body].concat();
        match cookie_gate.admit(&bytes, privileged(ip(HOST)), NOW) {
            GateResult::Admitted(_, request) => prop_assert_eq!(request.to_bytes(), body),
            GateResult::Answered(_, reply) => prop_assert!(*reply == (Reply::Refused { refusal: Refusal::Malformed }), "another reply"),
            GateResult::Ignored(refusal) => prop_assert!(false, "{refusal}"),
        }
    }
}
