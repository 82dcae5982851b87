//! Each option means what Snort 2's manual says.

use waybill_wire::fragment;

use super::*;

#[test]
fn each_option_tells_a_match_from_a_near_miss() {
    for (options, hit, miss) in [
        (r#"content:"a|3B 00|\"b""#, "xa;\0\"b", "xa;\"b"),
        (r#"content:"Ab"; nocase"#, "aB", "a b"),
        (r#"content:"Ab""#, "Ab", "ab"),
        (r#"content:"Ab"; fast_pattern:only"#, "aB", "a b"),
        (r#"content:"a"; content:"zz"; fast_pattern:only; content:"b"; within:1"#, "ab zz", "a zzb"),
        (r#"content:"ab"; offset:2"#, "..ab", ".ab."),
        (r#"content:"ab"; offset:1; depth:3"#, "..ab", "...ab"),
        (r#"content:"a"; content:"b"; distance:2"#, "a..b", "ba.b"),
        (r#"content:"bc"; content:"a"; distance:-3; within:1"#, "abc", "a.bc"),
        (r#"content:"a"; content:"b"; within:2"#, "a...a.b", "a...a..b"),
        (r#"content:"a"; content:!"b"; distance:0"#, "ba", "ab"),
        (r#"content:"a"; isdataat:2,relative"#, "a123", "a12"),
        (r#"content:"a"; pcre:"/^\d{2}$/R""#, "xa12", "xa123"),
        (r#"pcre:"/a.b/is""#, "A\nb", "A\n\nb"),
        (r#"pcre:"/\x9\0{a\h/""#, "\t\0{a ", "\t\0a "),
        (r#"content:"a"; isdataat:3,relative; content:!"|0A|"; within:3"#, "a1\na1234", "a1\na1\n34"),
        ("dsize:>3", "1234", "123"),
        ("dsize:2<>3", "123", "1234"),
        ("byte_test:2,>,0x4141,1", ".AB", ".AA"),
        ("byte_test:2,=,0x4241,0,little", "AB", "BA"),
        ("byte_test:1,!&,1,0", "B", "A"),
        ("byte_test:1,=,4,0,bitmask 0xf0", "A", "a"),
        (r#"content:"n="; byte_test:3,>=,255,0,relative,string,hex"#, "n=1 n=ff ", "n=fe "),
        (r#"byte_jump:1,0; content:"x"; within:1"#, "\x02..x", "\x02.x."),
        (r#"byte_jump:1,0,string,multiplier 3,align,post_offset -1; content:"x"; within:1"#, "1...x", "1..x."),
        (r#"content:"a"; byte_jump:1,0,relative,from_beginning; content:"x"; within:1"#, "a\x03.x", "a\x02.x"),
        (r#"content:"a"; byte_jump:0,0,from_end,post_offset -1; content:"x"; within:1"#, "a..x", "a.x."),
        (r#"content:"POST"; http_method"#, &post(""), &get("/POST", "")),
        (r#"content:"/a/c d"; http_uri"#, &get("/a//b/../%63%20d", ""), &get("/", "X: /a/c d\r\n")),
        (r#"content:"%63"; http_raw_uri"#, &get("/%63", ""), &get("/c", "")),
        (r#"content:"evil"; http_header"#, &get("/", "Agent: evil\r\n"), &get("/evil", "")),
        (r#"content:"GET"; http_method; content:!"X:"; http_header"#, &get("/", ""), &get("/", "X: 1\r\n")),
        (r#"content:"evil"; http_cookie"#, &get("/", "cookie: evil\r\n"), &get("/", "X: evil\r\n")),
        (r#"content:"evil"; http_cookie"#, "HTTP/1.1 200 OK\r\nSet-Cookie: evil\r\n", "HTTP/1.1 200 evil\r\n"),
        (
            r#"content:"404"; http_stat_code; content:"t F"; http_stat_msg"#,
            "HTTP/1.1 404 Not Found",
            "HTTP/1.1 200 404",
        ),
        (r#"content:"evil"; http_client_body"#, &post("evil"), &get("/", "X: evil\r\n")),
        ("urilen:4", &get("/%61", ""), &get("/a%62c", "")),
        ("urilen:4,norm", &get("/a%62c", ""), &get("/%61", "")),
    ] {
        let verdicts = [hit, miss].map(|text| Link::new(&rule(options)).passes(&[text])[0]);
        assert_eq!(verdicts, [false, true], "{options}");
    }
}

#[test]
fn depth_counts_from_each_packets_start_too() {
    assert_eq!(
        Link::new(&rule(r#"content:"PASS"; depth:4"#)).passes(&["USER a\n", ".PASS", "PASS"]),
        [true, true, false]
    );
}

#[test]
fn header_fields_are_tested() {
    let is_match =
        |rule: &str, packet: &[u8]| cause(Link::unopened(rule, Settings::default()).inspect(packet)).is_some();
    for (options, hit, miss) in [
        ("flags:S", SYN, SYN | ACK),
        ("flags:SF,CE", SYN | FIN | 0xc0, SYN),
        ("flags:A+", ACK | FIN, FIN),
        ("flags:*FR", RST | ACK, ACK),
        ("flags:!A", SYN, SYN | ACK),
        ("flags:0", 0, ACK),
        ("flow:established", ACK, SYN),
        ("flow:not_established", SYN, ACK),
    ] {
        assert_eq!(
            [hit, miss].map(|flags| is_match(&rule(options), &segment(CLIENT, flags, 0, 0, b""))),
            [true, false]
        );
    }
    let header = waybill_wire::ip::Header::new(flow(0).source, flow(0).destination, 1).emit(8).unwrap();
    let echo = [&header[..], &[8, 3, 0, 0, 0, 7, 0, 9]].concat();
    for (hit, miss) in [
        ("icode:-1<>4", "icode:0<>3"),
        ("itype:8", "itype:>8"),
        ("icmp_id:7", "icmp_id:9"),
        ("icmp_seq:9", "icmp_seq:7"),
        ("ttl:5-", "ttl:<=5"),
        ("ip_proto:icmp", "ip_proto:!1"),
    ] {
        assert_eq!([hit, miss].map(|it| is_match(&rule(it).replace("tcp", "ip"), &echo)), [true, false], "{hit}");
    }
}

#[test]
fn the_header_chooses_by_address_port_and_direction() {
    for (header, expected) in [
        ("udp any any -> $HOME_NET [53,100:200,!150]", [true, true, false, false]),
        ("udp !$HOME_NET 1024: -> any :60", [true, false, false, false]),
        ("udp $HOME_NET 53 <> any any", [true, false, false, true]),
        ("ip [10.0.2.1,fd00::/8] any -> any any", [false, false, false, true]),
        ("tcp any any -> any any", [false; 4]),
    ] {
        let mut link = Link::new(&format!("alert {header} (content:\"x\"; sid:1;)"));
        let matches = |flow: Flow| cause(link.inspect(&flow.udp_packet(b"x").unwrap())).is_some();
        assert_eq!([flow(53), flow(200), flow(150), flow(53).reversed()].map(matches), expected, "{header}");
    }
}

#[test]
fn flowbits_join_two_messages_and_pass_rules_win() {
    let rules = r#"
        alert tcp any any -> any any (content:"good bye"; flowbits:isset,greeted; sid:2;)
        alert tcp any any -> any any (content:"hello"; flowbits:set,greeted; flowbits:noalert; sid:1;)
        pass tcp any any -> any any (content:"friend"; sid:3;)"#;
    assert_eq!(Link::new(rules).passes(&["good bye", "hello", "good bye"]), [true, true, false]);
    assert_eq!(Link::new(rules).passes(&["hello, good bye"]), [false]);
    assert_eq!(Link::new(rules).passes(&["hello", "good bye friend", "."]), [true; 3]);
}

#[test]
fn flowbits_take_lists_and_groups() {
    for (changes, test, holds) in [
        ("set,x", "isset,y", false),
        ("set,x", "isset,x|y", true),
        ("set,x", "isset,x&y", false),
        ("set,x&y", "isset,y", true),
        ("set,x", "isnotset,x&y", true),
        ("set,x", "isnotset,x|y", false),
        ("set,x&y,g", "isset,all,g", true),
        ("set,x,g; setx,y,g", "isset,all,g", false),
        ("set,x,g; setx,y,g", "isset,any,g", true),
        ("set,x&y; unset,x", "isset,x", false),
        ("set,x,g; set,y; unset,all,g", "isset,y", true),
        ("set,x,g; reset,g", "isset,x", false),
        ("set,x; reset", "isset,x", false),
        ("set,x; toggle,x&y", "isset,y; isnotset,x", true),
        ("set,x,g; toggle,all,g", "isnotset,any,g", true),
    ] {
        let [changes, test] = [changes, test].map(|it| it.replace("; ", "; flowbits:"));
        let rules = rule(&format!("content:\"apple\"; flowbits:{changes}; flowbits:noalert"))
            + &rule(&format!("content:\"pear\"; flowbits:{test}"));
        assert_eq!(Link::new(&rules).passes(&["apple", "pear"]), [true, !holds], "{changes}, {test}");
    }
}

#[test]
fn a_rate_must_be_reached_within_its_period() {
    for (option, first) in [("threshold:type limit,", 1), ("threshold:type both,", 3), ("detection_filter:", 4)] {
        let mut link = Link::logging(&rule(&format!("content:\"x\"; {option} track by_src, count 3, seconds 9")));
        for _ in 0..2 {
            assert_eq!((1..9).find(|_| !link.send(CLIENT, b"x").matches.is_empty()), Some(first), "{option}");
            link.wait(9000);
        }
    }
}

#[test]
fn a_datagrams_fragments_are_matched_together_and_must_be_in_order() {
    for at in 0..50 {
        let payload = format!("{}/bin/sh{}", ".".repeat(fragment::MIN_LEN - at), ".".repeat(200));
        let (mut link, packet) = (Link::new(WEB_RULES), flow(53).udp_packet(payload.as_bytes()).unwrap());
        let fragments = fragment::split(&packet, fragment::MIN_LEN);
        assert_eq!(cause(link.inspect(&fragments[1])).as_deref(), Some("fragment out of order"));
        let dropped = fragments.iter().find(|fragment| !link.inspect(fragment).matches.is_empty()).unwrap();
        assert!(cause(link.inspect(dropped)).is_some());
    }
}

#[test]
fn a_text_that_exceeds_the_search_limit_counts_as_a_match() {
    let near = r#"content:"a"; distance:0; within:30;"#.repeat(2);
    let rule = rule(&format!(r#"content:"a"; {near} content:"b"; within:1"#));
    assert_eq!([20, 200].map(|len| Link::new(&rule).passes(&[&format!("b{}", "a".repeat(len))])[0]), [true, false]);
}
