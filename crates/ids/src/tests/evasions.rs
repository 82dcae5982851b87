//! An attack that is caught in its plain form must also be caught when it is split or padded.

use proptest::prelude::*;

use super::*;

const RULES: &str = r#"
    alert tcp any any -> any any (msg:"uri"; flow:to_server; content:"/etc/passwd"; http_uri; sid:1;)
    alert tcp any any -> any any (msg:"header"; flow:to_server; content:"() {"; http_header; sid:2;)
    alert tcp any any -> any any (msg:"body"; flow:to_server; content:"cmd.exe"; http_client_body; sid:3;)
    alert tcp any any -> any any (msg:"two parts"; content:"BEGIN"; content:"EVIL"; distance:0; sid:4;)
    alert tcp any any -> any any (msg:"cookie"; flow:to_server; content:"admin=1"; http_cookie; sid:5;)"#;
const CHUNKED: &str = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";

fn padding() -> String {
    (0..10).map(|number| format!("X-{number}: {}\r\n", "a".repeat(1000))).collect()
}

fn attacks() -> Vec<(String, &'static str)> {
    vec![
        (get("/etc/passwd", ""), "sid 1: uri"),
        (get(&format!("/{}etc/passwd", "./".repeat(5000)), ""), "sid 1: uri"),
        (post("x") + &get("/", "") + &get("/etc/%70asswd", ""), "sid 1: uri"),
        (format!("GET /{}etc/passwd\n", "./".repeat(5000)), "sid 1: uri"),
        ("\r\nGET\t/etc/passwd\r\n".into(), "sid 1: uri"),
        (get("/", &(padding() + "A: () {\r\n")), "sid 2: header"),
        (format!("{CHUNKED}0\r\nA: () {{\r\n\r\n"), "sid 2: header"),
        (post("cmd.exe"), "sid 3: body"),
        (post(&("a".repeat(40_000) + "cmd.exe")), "sid 3: body"),
        (post(&format!("{0}GET /{0}cmd.exe", "a".repeat(600))), "sid 3: body"),
        (format!("{CHUNKED}3\r\ncmd\r\n4;x=y\r\n.exe\r\n0\r\n\r\n"), "sid 3: body"),
        (format!("BEGIN{}EVIL", ".".repeat(1000)), "sid 4: two parts"),
        (format!("BEGIN{}EVIL", ".".repeat(50_000)), "sid 4: two parts"),
        (get("/", "Cookie: admin=1\r\nCookie: b=2\r\n"), "sid 5: cookie"),
        (get("/", "Cookie: b=2\r\ncookie:admin=1\r\n"), "sid 5: cookie"),
    ]
}

#[test]
fn padding_and_splitting_hide_nothing() {
    for len in [1, 2, 7, 11, 1005, 1400, 60_000] {
        assert_eq!(Link::new(RULES).stream(CLIENT, get("/", &padding()), len), None);
        for (text, expected) in attacks() {
            assert_eq!(Link::new(RULES).stream(CLIENT, &text, len).as_deref(), Some(expected), "{len}: {text:.80}");
        }
    }
}

#[test]
fn parts_must_come_in_order_and_in_one_message() {
    for text in [format!("EVIL{}BEGIN", ".".repeat(20_000)), post("BEGIN") + &post("EVIL")] {
        assert_eq!(Link::new(RULES).stream(CLIENT, text, 30), None);
    }
}

#[test]
fn anchors_heads_and_expressions_hold_however_long_the_body() {
    let padding = "z".repeat(40_000);
    for (options, hit, miss) in [
        (r#"content:"MZ"; http_client_body; depth:2; content:"evil"; http_client_body"#, "MZ_evil", ".MZ_MZevil"),
        (r#"content:"POST"; http_method; pcre:"/e\d+l/P""#, "_e12l", "_el"),
        (r#"pcre:"/^z/P"; content:"evil"; http_client_body"#, "_evil", "._evil"),
        (r#"content:"evil"; http_client_body; content:!"good"; http_client_body"#, "_evil", "_evil......good"),
        (r#"content:"evil"; http_client_body; content:!"good"; http_client_body"#, "evil_", "good_evil"),
        (r#"content:"evil"; http_client_body; content:!"!"; http_client_body; within:9"#, "_evil_", "_evil.......!"),
        (r#"content:"evil"; http_client_body; pcre:"/evil$/P""#, "_evil", "_evil......"),
        (r#"content:"evil"; http_client_body; isdataat:!1,relative"#, "_evil", "_evil......"),
    ] {
        for len in [5, 1400] {
            let is_dropped =
                |body: &str| Link::new(&rule(options)).stream(CLIENT, post(&body.replace('_', &padding)), len);
            assert_eq!([hit, miss].map(|body| is_dropped(body).is_some()), [true, false], "{options}, {len}");
        }
    }
}

#[test]
fn a_match_is_reported_once_for_the_same_bytes() {
    let mut link = Link::logging(&(rule(r#"content:"ab"; pcre:"/b+c/""#) + RULES));
    let counts =
        ["abc", "more", "BEGIN", "EVIL", "EVIL", "abc"].map(|it| link.send(CLIENT, it.as_bytes()).matches.len());
    assert_eq!(counts, [1, 0, 0, 1, 0, 1]);
    assert_eq!(link.send_at(CLIENT, ACK, -3, b"abc"), Finding::default());
    let (mut link, text) = (Link::logging(RULES), get("/etc/passwd", "A: b\r\n").repeat(2));
    assert_eq!(text.bytes().map(|byte| link.send(CLIENT, &[byte]).matches.len()).sum::<usize>(), 2);
}

proptest! {
    #![proptest_config(waybill_testing::seeded(200))]

    #[test]
    fn an_attack_is_stopped_in_whatever_order_its_segments_come(
        attack in prop::sample::select(attacks()),
        order in Just((0..8).collect::<Vec<usize>>()).prop_shuffle(),
    ) {
        let (mut link, text) = (Link::new(RULES), attack.0.as_bytes());
        let cut = |number: usize| text.len() * number / 8;
        let mut send = |number: &usize| cause(link.send_at(CLIENT, ACK, cut(*number) as i32, &text[cut(*number)..cut(number + 1)]));
        let found = order.iter().find_map(&mut send);
        prop_assert_eq!(found.as_deref(), Some(attack.1));
    }
}
