//! Errors, as a router in the middle of a path writes and carries them.

use std::time::Duration;

use waybill_wire::drop::DropReason::*;
use waybill_wire::icing::Layout;
use waybill_wire::report::ErrorPayload;

use super::*;

/// Realm 4, which has no way on to realm 5.
fn dead_end() -> Bench {
    Bench::small(open_config(secret(4), root_key(4), &[secret(3).id()]))
}

/// The error that realm 4 writes about a packet that realm 3 has forwarded.
fn error_about(packet: &[u8], (middle, reporter): (&mut Bench, &mut Bench)) -> Vec<u8> {
    let (_, forwarded) = middle.offer(WEST, packet).unwrap().remove(0);
    assert_eq!(reporter.verdict(WEST, &forwarded), Err(NoRoute));
    reporter.complaints.remove(0).1
}

fn reports(bench: &Bench) -> Vec<(PortId, Option<ErrorPayload>)> {
    let report = |error: &[u8]| ErrorPayload::parse(Layout::parse(error).unwrap().payload(error));
    bench.complaints.iter().map(|(port, error)| (*port, report(error))).collect()
}

#[test]
fn only_a_verified_packet_that_cannot_go_on_is_reported() {
    let (mut bench, mut upstream) = Bench::warm();
    let mut outcome = |packet: Vec<u8>| (bench.verdict(WEST, &packet).unwrap_err(), reports(&bench));
    assert_eq!(outcome(upstream.short(&[0; 1400])), (TooBig, vec![(WEST, Some(ErrorPayload::TooBig { mtu: 1500 }))]));
    let nowhere = Upstream::on(&[2, 3, 9], 1).full(b"x");
    assert_eq!(outcome([&nowhere[..nowhere.len() - 1], b"y"].concat()), (BadConsent, vec![]));
    assert_eq!(outcome(nowhere.clone()), (NoRoute, vec![(WEST, Some(ErrorPayload::NoRoute))]));
    assert_eq!(outcome(nowhere), (Replay, vec![]));
}

#[test]
fn errors_are_limited_for_each_path() {
    let (mut bench, mut upstream) = (Bench::new(config()), Upstream::on(&[2, 3, 9], 1));
    let mut errors_after = |millis| {
        bench.now = bench.now + Duration::from_millis(millis);
        (0..500).for_each(|_| bench.feed(WEST, &upstream.full(b"")));
        bench.sent(WEST).len()
    };
    assert_eq!([0, 0, 100].map(&mut errors_after), [20, 0, 10]);
}

#[test]
fn changing_any_bit_that_this_hop_can_check_drops_the_error() {
    for (form, is_cached) in [(Form::Full, false), (Form::Full, true), (Form::Short, true)] {
        let (mut middle, mut reporter, mut upstream) = (Bench::new(config()), dead_end(), Upstream::usual());
        error_about(&upstream.full(b""), (&mut middle, &mut reporter));
        let error = error_about(&upstream.carry(form, PayloadType::NOTHING, b"lost"), (&mut middle, &mut reporter));
        let mut middle = if is_cached { middle } else { Bench::small(config()) };
        let verifier = |hop: usize| form.header_len(PATH.len()) - 12 - 16 * (PATH.len() - hop);
        let is_anothers =
            |byte| (verifier(1)..verifier(INDEX)).contains(&byte) || (verifier(INDEX + 1)..verifier(5)).contains(&byte);
        for bit in
            (0..error.len() * 8).filter(|bit| !is_anothers(bit / 8) && !(verifier(0)..verifier(1)).contains(&(bit / 8)))
        {
            let mut forged = error.clone();
            forged[bit / 8] ^= 1 << (bit % 8);
            assert!(middle.verdict(EAST, &forged).is_err() && middle.complaints.is_empty(), "bit {bit}");
        }
        assert_eq!(
            [WEST, EAST, EAST].map(|port| middle.verdict(port, &error)),
            [Err(WrongIngress), Ok(WEST), Err(Replay)]
        );
    }
}

#[test]
fn a_packet_or_an_error_that_is_sent_back_is_dropped() {
    let (mut middle, mut reporter, mut upstream) = (Bench::new(config()), dead_end(), Upstream::usual());
    let error = error_about(&upstream.full(b""), (&mut middle, &mut reporter));
    assert_eq!(reporter.verdict(WEST, &error), Err(WrongRealm));
    let (_, mut carried) = middle.offer(EAST, &error).unwrap().remove(0);
    carried[3] += 1;
    assert_eq!([WEST, EAST].map(|port| middle.verdict(port, &carried)), [Err(WrongIngress), Err(Replay)]);
}

#[test]
fn a_later_hop_cannot_report_a_packet_that_went_round_this_one() {
    let (mut middle, mut reporter, mut upstream) = (Bench::new(config()), dead_end(), Upstream::usual());
    error_about(&upstream.full(b""), (&mut middle, &mut reporter));
    let (skipping, twin) = (upstream.full(b"never here"), &mut Bench::small(config()));
    let mut error = error_about(&skipping, (twin, &mut reporter));
    // All that realm 4 could know of this hop's verifier, had the packet not come through it.
    let own = Form::Full.header_len(PATH.len()) - 12 - 16 * (PATH.len() - INDEX);
    let (_, stamped) = Bench::small(config()).offer(WEST, &skipping).unwrap().remove(0);
    (own..own + 16).for_each(|at| error[at] ^= stamped[at] ^ skipping[at]);
    assert_eq!(middle.verdict(EAST, &error), Err(BadProvenance));
}
