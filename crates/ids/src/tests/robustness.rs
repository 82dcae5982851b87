//! No rule and no packet causes a panic.

use proptest::prelude::*;

use super::*;

const OPTIONS: &str = concat!(
    r#"((content:!?"(a|aaaa|GET |\|0d\|)"|pcre:!?"/[a.^$]{0,3}/[RUP]?"|(depth|within|distance|offset):-?[0-9]{1,2}|"#,
    r#"isdataat:!?[0-9],relative|byte_jump:[012],-?[0-9],relative(,string|,from_end)?|byte_test:1,>,9,-?[0-9],relative|"#,
    r#"http_uri|http_client_body|file_data|pkt_data|flowbits:(set|isset|toggle),a); ){0,6}"#,
);
const TEXT: &str = concat!(
    "(POST / HTTP/1.1\r\n|GET /|HTTP/1.1 200 OK\r\n|EHLO a\r\n|\r\n|\r\n|Content-Length: 9\r\n|Transfer-Encoding: chunked\r\n|",
    "Content-Encoding: (gzip|deflate)\r\n|Content-Transfer-Encoding: base64\r\n|[03]\r\n|\\.|aaaa|%u?|\\PC){0,10}",
);

proptest! {
    #![proptest_config(waybill_testing::seeded(500))]

    #[test]
    fn any_line_is_loaded_or_skipped(
        options in r#"((content|pcre|depth|within|isdataat|dsize|ttl|flags|flowbits|byte_test|byte_jump|threshold)(:!?("/?[a|\\é\[${x0]{0,4}/?R?"|[-0-9<>=,é]{1,11}))?; ?){0,6}"#,
    ) {
        let (ruleset, skipped) = load(&rule(&options));
        prop_assert_eq!(ruleset.count() + skipped.len(), 1);
    }

    #[test]
    fn any_segments_are_judged(
        options in prop::collection::vec(OPTIONS, 4),
        steps in prop::collection::vec((0..2usize, prop_oneof![9 => Just((ACK, 0)), 1 => any::<(u8, i8)>()], TEXT), 1..12),
        (place, byte) in any::<(prop::sample::Index, u8)>(),
    ) {
        let mut link = Link::logging("");
        let (ruleset, _) = load(&options.iter().map(|it| rule(it)).collect::<String>());
        link.inspector = Inspector::new(Arc::new(ruleset), Settings { drops_alerts: false, ..Settings::default() });
        for (side, (flags, offset), text) in steps {
            // A power of the offset reaches the far side of the sequence space.
            link.send_at(side, flags, i32::from(offset).wrapping_pow(1 + u32::from(byte % 6)), text.as_bytes());
            link.next[side] = link.next[side].wrapping_add(text.len() as u32);
            link.wait(400);
            let mut packet = flow(80).udp_packet(text.as_bytes()).unwrap();
            let at = place.index(packet.len());
            packet[at] = byte;
            for bytes in [&packet[..], &packet[..at]] {
                link.inspect(bytes);
                link.inspector.observe(&mut link.connections, bytes, NOW);
            }
        }
    }
}

#[test]
fn bytes_past_a_stated_length_of_zero_are_not_taken_for_the_stream() {
    let [source, destination] = ["fd00::1", "fd00::2"].map(|text| text.parse().unwrap());
    let mut packet = tcp_packet(Flow { source, destination, ..flow(80) }, SYN, 0, b"");
    assert_eq!(cause(Link::new(WEB_RULES).inspect(&packet)), None);
    packet[4..6].fill(0);
    assert_eq!(cause(Link::new(WEB_RULES).inspect(&packet)).as_deref(), Some("malformed packet"));
}
