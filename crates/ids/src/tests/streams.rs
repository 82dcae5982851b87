//! Holes, overlaps, handshakes and the table of connections.

use super::*;

fn remedy(finding: Finding) -> Option<Remedy> {
    match finding.decision {
        Decision::Pass => None,
        Decision::Drop { remedy, .. } => Some(remedy),
    }
}

/// Only the client's segments are seen. Each passes (`.`), matches (`!`) or is dropped for another cause (`x`).
fn assert_verdicts(steps: &[(u8, u32, &str, char)]) {
    let mut link = Link::unopened(WEB_RULES, Settings::default());
    for (number, &(flags, sequence, text, expected)) in steps.iter().enumerate() {
        let mut packet = segment(CLIENT, flags, sequence, 0, text.as_bytes());
        packet[36] ^= u8::from(text.contains("bad checksum"));
        link.wait(if text.contains("later") { 1000 } else { 0 });
        let finding = link.inspect(&packet);
        let verdict = if finding.matches.is_empty() { cause(finding).map_or('.', |_| 'x') } else { '!' };
        assert_eq!(verdict, expected, "step {number} of {steps:?}");
    }
}

#[test]
fn no_segment_that_the_server_ignores_hides_an_attack() {
    let (start, end) = ([(SYN, 99, "", '.'), (ACK, 100, "GET /etc/", '.')], [(ACK, 109, "passwd", '!')]);
    for trick in [
        &[(ACK, 110, "early", 'x')][..],
        &[(ACK, 100, "GET /etc/", '.'), (ACK, 100, "GET /usr/", 'x')],
        &[(ACK, 50, "stray", '.'), (ACK, 20, "stray", '.')],
        &[(ACK, 99, "\0GET /etc/", '.')],
        &[(ACK, 109, "bad checksum", 'x')],
        &[(SYN, 99, "", '.'), (SYN, 108, "", '.'), (SYN, 108, "data", 'x')],
        &[(SYN, 9000, "", '.'), (ACK, 9001, "a", '.'), (SYN, 7000, "", '.'), (ACK, 7001, "a", '.')],
        &[(ACK, 900, "a", 'x'), (ACK, 900, "later", '.'), (ACK, 2000, "a", 'x'), (ACK, 2000, "later", '.')],
        &[(FIN | ACK, 109, "", '.'), (RST, 109, "data", '.'), (SYN | ACK, 108, "", '.')],
    ] {
        assert_verdicts(&[&start[..], trick, &end].concat());
    }
    assert_verdicts(&[(SYN | ACK, 7, "", '.'), start[0], start[1], end[0]]);
    assert_verdicts(&[start[0], (SYN, 1_000_000, "", '.'), start[1], end[0]]);
    assert_verdicts(
        &[&start[..], &end, &[(ACK, 109, "passwd", 'x'), (SYN, 108, "", '.'), (ACK, 109, "x", 'x')]].concat(),
    );
}

#[test]
fn what_passed_on_a_guess_is_matched_with_the_bytes_before_it() {
    assert_verdicts(&[(ACK, 109, "passwd", '.'), (ACK, 100, "GET /etc/", '!')]);
    let start = [(SYN, 99, "", '.'), (ACK, 100, "GET /etc", '.'), (ACK, 109, "passwd", 'x')];
    assert_verdicts(&[&start[..], &[(ACK, 109, "passwd later", '.'), (ACK, 108, "/", '!')]].concat());
}

#[test]
fn a_closed_connections_ports_can_be_used_again() {
    let connection =
        |first: u32| [(SYN, first, "", '.'), (ACK, first + 1, "GET /", '.'), (FIN | ACK, first + 6, "", '.')];
    assert_verdicts([1000, 5, 3_000_000_000, 4000].map(connection).as_flattened());
}

#[test]
fn a_new_connection_may_use_the_old_ones_sequence_numbers() {
    let mut link = Link::unopened(WEB_RULES, Settings::default());
    for (start, letter) in [(1000, "a"), (50_000, "b")] {
        link.next[CLIENT] = start;
        link.send_at(CLIENT, SYN, -1, b"");
        assert_eq!(link.stream(CLIENT, post(&letter.repeat(200_000)), 1400), None);
    }
    assert_eq!(link.passes(&["GET /etc/passwd"]), [false]);
}

#[test]
fn contradictions_restart_a_stream_only_if_the_receiver_stays_silent() {
    for answers in [true, false] {
        let mut link = Link::new(WEB_RULES);
        link.send_at(CLIENT, ACK, 0, b"old");
        let passes = (0..8).any(|_| {
            link.wait(1000);
            let finding = link.send_at(CLIENT, ACK, 0, b"new");
            if answers {
                link.send(SERVER, b"");
            }
            remedy(finding).is_none()
        });
        assert_eq!(passes, !answers);
    }
}

#[test]
fn a_blocked_connection_passes_only_resets_until_a_new_handshake() {
    let mut link = Link::new(WEB_RULES);
    assert_eq!(remedy(link.send(CLIENT, b"GET /etc/passwd")), Some(Remedy::Reset));
    assert_eq!(cause(link.send(SERVER, b"")).as_deref(), Some("sid 9000001: Path traversal"));
    assert_eq!([CLIENT, SERVER].map(|side| remedy(link.send_at(side, RST, 0, b""))), [None; 2]);
    assert_eq!(remedy(link.send_at(CLIENT, RST, 0, b"data")), Some(Remedy::Reset));
    link.next = [70_000, 90_000];
    assert_eq!(link.opened().passes(&[&get("/", "")]), [true]);
}

#[test]
fn a_segment_after_a_hole_passes_only_while_the_receiver_confirms_the_hole() {
    let mut link = Link::new(WEB_RULES);
    link.wait(1000);
    assert_eq!(remedy(link.send_at(CLIENT, ACK, 9, b"passwd")), Some(Remedy::AskReceiver));
    assert_eq!([remedy(link.send_at(CLIENT, ACK, -1, b"")), remedy(link.send(SERVER, b""))], [None; 2]);
    assert_eq!(remedy(link.send_at(CLIENT, ACK, 9, b"passwd")), None);
    assert_eq!(remedy(link.send_at(CLIENT, ACK, 10, b"other")), Some(Remedy::AskReceiver));
    assert_eq!(link.passes(&["GET /etc/"]), [false]);
}

#[test]
fn a_site_cannot_acknowledge_its_own_bytes() {
    for (site, expected) in [(CLIENT, false), (SERVER, true)] {
        let mut link = Link::new(WEB_RULES);
        assert_eq!(link.passes(&["GET /etc/"]), [true]);
        let ack = segment(SERVER, ACK, link.next[SERVER], link.next[CLIENT] + 6, b"");
        link.inspector.inspect(&mut link.connections, &ack, Some(SITES[site]), NOW);
        assert_eq!(link.passes(&["passwd"]), [expected]);
    }
}

#[test]
fn a_site_cannot_acknowledge_its_bytes_in_advance() {
    let mut link = Link::unopened(WEB_RULES, Settings::default());
    let ack = segment(SERVER, ACK, 0, link.next[CLIENT].wrapping_add(500), b"");
    link.inspector.inspect(&mut link.connections, &ack, Some(SITES[CLIENT]), NOW);
    assert_eq!(link.passes(&["GET /etc/passwd"]), [false]);
}

#[test]
fn an_unanswered_syn_opens_no_hole() {
    let mut link = Link::new(WEB_RULES);
    link.wait(1000);
    assert_eq!(remedy(link.send_at(CLIENT, SYN, 8, b"")), None);
    assert_eq!(remedy(link.send_at(CLIENT, ACK, 9, b"passwd")), Some(Remedy::AskReceiver));
}

#[test]
fn an_unanswered_syn_does_not_erase_a_stream_that_was_picked_up_late() {
    let mut link = Link::unopened(WEB_RULES, Settings::default());
    link.send(CLIENT, b"GET /etc/");
    link.send(SERVER, b"");
    link.send_at(CLIENT, SYN, -3, b"");
    link.send_at(CLIENT, ACK, -2, b"xx");
    assert_eq!(link.passes(&["passwd"]), [false]);
}

#[test]
fn a_keepalive_with_a_garbage_byte_passes() {
    let mut link = Link::new(WEB_RULES);
    link.send(CLIENT, b"hello");
    assert_eq!(remedy(link.send_at(CLIENT, ACK, -1, b"\0")), None);
    link.send(SERVER, b"");
    assert_eq!(remedy(link.send_at(CLIENT, ACK, -1, b"?")), None);
}

#[test]
fn a_lost_segment_is_sent_again_after_a_reload_or_an_eviction() {
    for is_evicted in [false, true] {
        let mut link = Link::new(&rule(r#"content:"evil0""#));
        link.send(CLIENT, b"hello");
        link.inspector = inspector(&rule(r#"content:"evil1""#), Settings::default());
        if is_evicted {
            link.connections = Connections::default();
        }
        assert_eq!([1000, 2000, 0].map(|at| remedy(link.send_at(CLIENT, ACK, at, &[b'a'; 1000]))), [None; 3]);
        assert_eq!(remedy(link.send_at(CLIENT, ACK, 3000, b"evil1")), Some(Remedy::Reset));
    }
}

#[test]
fn streams_and_flowbits_outlast_a_reload() {
    let mut link = Link::new(&rule(r#"content:"apple"; flowbits:set,x; flowbits:noalert"#));
    assert_eq!(link.passes(&["apple pe"]), [true]);
    let rules = rule(r#"content:"?"; flowbits:set,other"#) + &rule(r#"content:"pear"; flowbits:isset,x"#);
    link.inspector = inspector(&rules, Settings::default());
    assert_eq!(link.passes(&["ar"]), [false]);
}

#[test]
fn a_flood_stays_within_the_bounds_and_only_data_displaces_a_stream() {
    let is_seen_after = |flags, payload: &[u8], count: u16| {
        let mut link = Link::unopened(&rule(r#"content:"attack""#), Settings::default());
        link.connections = Connections::with_limits(64, 1 << 20);
        link.send(CLIENT, b"att");
        (1..=count).for_each(|port| _ = link.inspect(&tcp_packet(flow(1000 + port), flags, 0, payload)));
        assert!(link.connections.count() <= 64 && link.connections.memory() <= 1 << 20);
        link.passes(&["ack"]) == [false]
    };
    assert!(is_seen_after(SYN, b"", 1000) && is_seen_after(ACK, b"a", 63));
    assert!(!is_seen_after(ACK, b"a", 64) && !is_seen_after(ACK, &[0; 30_000], 30));
}

#[test]
fn a_long_stream_and_its_holes_take_bounded_memory() {
    let mut link = Link::new(WEB_RULES);
    assert_eq!(link.stream(CLIENT, post(&"a".repeat(1 << 20)) + &post("aa")[..40], 1400), None);
    assert!(link.connections.memory() < 128 << 10);
    link.send(SERVER, b"");
    let passed = (1..2000).filter(|at| cause(link.send_at(CLIENT, ACK, at * 2000, &[0; 1400])).is_none()).count();
    assert!(passed == (1 << 20) / 1400 && link.connections.memory() < 5 << 18);
}

#[test]
fn connections_can_move_between_threads() {
    fn is_send(_: impl Send) {}
    is_send(Connections::default());
}
