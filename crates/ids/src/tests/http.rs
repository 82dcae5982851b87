//! HTTP's framing and codings, mail, and the protocols that only look like HTTP.

use miniz_oxide::deflate::{compress_to_vec, compress_to_vec_zlib};

use super::*;

const FILE_RULE: &str = r#"alert tcp any any -> any any (file_data; content:"evil file"; depth:20; sid:1;)"#;

fn gzip(plain: &[u8]) -> Vec<u8> {
    [&b"\x1f\x8b\x08\x08\0\0\0\0\0\x03name\0"[..], &compress_to_vec(plain, 1), &[0; 8]].concat()
}

fn answer(request: &str, response: &[u8], len: usize) -> Option<String> {
    let mut link = Link::new(FILE_RULE);
    assert_eq!(link.stream(CLIENT, request, len), None);
    link.stream(SERVER, response, len)
}

#[test]
fn a_response_body_is_decoded() {
    type Encode = fn(&[u8]) -> Vec<u8>;
    let codings: [(&str, Encode); 5] = [
        ("identity", <[u8]>::to_vec),
        ("gzip", gzip),
        ("GZIP", |plain| [gzip(&plain[..4]), gzip(&plain[4..])].concat()),
        ("deflate", |plain| compress_to_vec(plain, 1)),
        ("deflate", |plain| compress_to_vec_zlib(plain, 1)),
    ];
    for ((coding, encode), len) in codings.iter().flat_map(|coding| [(coding, 1), (coding, 1400)]) {
        let verdict = |start: &str| {
            let body = encode((start.to_owned() + &"x".repeat(100_000)).as_bytes());
            answer(&get("/", ""), &response(&format!("Content-Encoding: {coding}\r\n"), &body), len)
        };
        assert_eq!([verdict("an evil file"), verdict("a good file")], [Some("sid 1".into()), None], "{coding}");
    }
}

#[test]
fn responses_without_a_body_do_not_swallow_the_next() {
    let head = "HTTP/1.1 200 OK\r\nContent-Length: 500\r\n\r\n";
    for (request, first) in [
        ("HEAD / HTTP/1.1\r\n\r\n".to_owned() + &get("/", ""), head),
        (get("/", ""), "HTTP/1.1 100 Continue\r\n\r\n"),
        (get("/", "").repeat(2), &head.replace("200", "304")),
        (get("/", "").repeat(2), "HTTP/1.1 204 No Content\r\n\r\n"),
        (String::new(), head),
    ] {
        let verdict = |body| answer(&request, &[first.as_bytes(), &response("", body)].concat(), 1400);
        assert_eq!([verdict(b"evil file"), verdict(b"good file")], [Some("sid 1".into()), None], "{first}");
    }
}

#[test]
fn the_routers_own_requests_are_followed_and_not_matched() {
    let mut link = Link::unopened(&(WEB_RULES.to_owned() + FILE_RULE), Settings::default());
    let (start, request) = (link.next[CLIENT], b"HEAD /etc/passwd HTTP/1.1\r\n\r\n");
    link.inspector.observe(&mut link.connections, &segment(CLIENT, SYN, start - 1, 0, b""), NOW);
    assert_eq!(link.send_at(SERVER, SYN | ACK, -1, b""), Finding::default());
    link.inspector.observe(&mut link.connections, &segment(CLIENT, ACK, start, link.next[SERVER], request), NOW);
    let head = "HTTP/1.1 200 OK\r\nContent-Encoding: br\r\nContent-Length: 9\r\n\r\n";
    assert_eq!(link.stream(SERVER, head, 1400), None);
    assert_eq!(link.send_at(SERVER, ACK, 100, b"after a real hole"), Finding::default());
}

fn uninspectable_requests() -> Vec<(String, &'static str)> {
    let chunked = |body: &str| get("/", "Transfer-Encoding: chunked\r\n") + body;
    vec![
        (get("/", "no colon\r\n"), "malformed HTTP head"),
        (get("/", "") + "\0rubbish", "malformed HTTP head"),
        (get("/", &"A: b\r\n".repeat(11_000)), "HTTP head too long"),
        (get(&"/a".repeat(40_000), ""), "HTTP head too long"),
        (get("/", "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n"), "ambiguous HTTP body length"),
        (get("/", "Content-Length: 1\r\nContent-Length: 2\r\n"), "ambiguous HTTP body length"),
        (chunked("x\r\n"), "malformed HTTP chunk"),
        (chunked("1\r\nab\r\n"), "malformed HTTP chunk"),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), "HTTP/2 in clear text"),
    ]
}

#[test]
fn what_cannot_be_inspected_is_blocked_only_if_a_blocking_rule_needs_it() {
    let other_port = r#"alert tcp any any -> any 81 (content:"x"; http_uri; sid:1;)"#;
    for (text, expected) in uninspectable_requests() {
        assert_eq!(Link::new(WEB_RULES).stream(CLIENT, &text, 1400).as_deref(), Some(expected));
        for mut link in [
            Link::logging(WEB_RULES),
            Link::new(other_port),
            Link::new(FILE_RULE),
            Link::unopened(WEB_RULES, Settings::default()),
            Link::unopened(WEB_RULES, Settings { drops_uninspectable: false, ..Settings::default() }).opened(),
        ] {
            assert_eq!(link.stream(CLIENT, &text, 1400), None, "{expected}");
        }
    }
}

#[test]
fn a_body_that_cannot_be_decoded_is_blocked() {
    let bomb = compress_to_vec(&vec![0; 4 << 20], 6);
    for (coding, body, expected) in [
        ("br", &b"abc"[..], "unknown HTTP content coding"),
        ("gzip, gzip", b"abc", "unknown HTTP content coding"),
        ("gzip", b"abc", "corrupt compressed HTTP body"),
        ("deflate", &bomb, "HTTP body expands too much"),
    ] {
        let response = response(&format!("Content-Encoding: {coding}\r\n"), body);
        assert_eq!(answer(&get("/", ""), &response, 1400).as_deref(), Some(expected));
        assert_eq!(Link::new(WEB_RULES).stream(SERVER, &response, 1400), None);
    }
}

#[test]
fn other_protocols_are_not_taken_for_http() {
    let quote = get("/etc/passwd", "no colon\r\n");
    for lines in [
        &["USER a\r\n", "RETR /etc/passwd\r\n", "\r\n"][..],
        &["GET /key\r\n", "SET a () {\r\n", "\r\n", "PING\r\n"],
        &["*2\r\n$3\r\nGET\r\n$11\r\n/etc/passwd\r\n"],
        &["OPTIONS sip:a@b SIP/2.0\r\nA: () {\r\n\r\n", "\0"],
        &["OPTIONS /a RTSP/1.0\r\n\r\n", "$\0"],
        &["EHLO a\r\n", "DATA\r\n", "Subject: a\r\n\r\n", &quote, ".\r\n"],
        &["CONNECT a:443 HTTP/1.1\r\n\r\n", "\x16\x03\x01"],
        &[&get("/", "Upgrade: websocket\r\n"), "\x01\x05hello"],
    ] {
        assert!(!Link::new(WEB_RULES).passes(lines).contains(&false), "{lines:?}");
    }
}

#[test]
fn a_refused_upgrade_is_no_tunnel_and_a_preamble_hides_no_request() {
    let mut link = Link::new(WEB_RULES);
    assert_eq!(link.stream(CLIENT, get("/", "Upgrade: x\r\n"), 1400), None);
    assert_eq!(link.stream(SERVER, response("", b""), 1400), None);
    assert_eq!(link.passes(&["\x01\x05hello"]), [false]);
    assert_eq!(Link::new(WEB_RULES).passes(&["\x05\x01\0", &get("/etc/passwd", "")]), [true, false]);
}

#[test]
fn a_uri_is_matched_as_any_server_might_read_it() {
    for (uri, wanted) in [
        ("/scripts/..%c0%af../winnt/system32/cmd.exe?/c+ver", "/winnt/system32/cmd.exe?/c+ver"),
        ("/cgi-bin/aaaa/..%252fp%68f?", "/cgi-bin/phf?"),
        ("/a\\%u0062%uff0fc", "/a/b/c"),
        ("/etc/x%252fy/../passwd", "/etc/passwd"),
        ("http://host//a/./b", "/a/b"),
        ("/a/%2e%2e/b", "/a/../b"),
    ] {
        let rule = rule(&format!("content:\"{wanted}\"; http_uri; depth:{}", wanted.len()));
        assert_eq!(Link::new(&rule).passes(&[&get(uri, "")]), [false], "{uri}");
    }
}

#[test]
fn file_data_is_each_part_of_a_mail_and_otherwise_the_payload() {
    let mail = |encoding: &str, body: &str| {
        format!(
            "EHLO a\r\nDATA\r\nContent-Type: multipart/mixed;\r\n boundary=\"b\"\r\n\r\n--b\r\n\r\nA first part of some length\r\n\
             --b\r\nContent-Transfer-Encoding: {encoding}\r\n\r\n{body}\r\n--b--\r\n.\r\n"
        )
    };
    for (text, is_dropped) in [
        (mail("base64", "ZXZpb\r\nCBmaWxl"), true),
        (mail("Quoted-Printable", "--\r\ne=76il=\r\n file"), true),
        (mail("7bit", "evil file"), true),
        (mail("7bit", "ZXZpbCBmaWxl"), false),
        (mail("7bit", "a") + &mail("base64", "ZXZpbCBmaWxl")[8..], true),
        ("\0evil file".into(), true),
    ] {
        for len in [1, 1400] {
            assert_eq!(Link::new(FILE_RULE).stream(CLIENT, &text, len).is_some(), is_dropped, "{text}");
        }
    }
}

#[test]
fn a_fin_ends_a_body_without_a_length_and_a_head_without_an_end() {
    let mut link = Link::new(&rule(r#"file_data; content:"evil"; content:!"good""#));
    assert_eq!(link.stream(SERVER, "HTTP/1.0 200 OK\r\n\r\nevil", 1400), None);
    assert!(cause(link.send_at(SERVER, FIN | ACK, 0, b"")).is_some());
    let mut link = Link::new(&rule(r#"content:"/evil"; content:!"good""#));
    assert_eq!(link.stream(CLIENT, "GET /evil HTTP/1.1\r\n", 3), None);
    assert!(cause(link.send_at(CLIENT, FIN | ACK, 0, b"")).is_some());
}
