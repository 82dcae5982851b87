//! Where the packets of each rule in `config/rules` go.

use waybill_testing::packets::{ACK, SYN, tcp_packet};

use super::*;

const BY_FIRST: &str = "edge first edge core host: delivered";
const BY_SECOND: &str = "edge core second core host: delivered";
const BY_BOTH: &str = "edge first edge core second core host: delivered";
const STOPPED_AT_FIRST: &str = "edge first: function_drop";

/// The client has the host's rule.
fn start(plan: Plan, name: &str, constants: &[(&str, NodeId)]) -> (Net, Arc<Rule>) {
    let (net, rule) = (plan.start(), example(name, constants, &terms(HOST)));
    net.give(CLIENT, &rule, &[]);
    (net, rule)
}

fn to_host(port: u16) -> Flow {
    flow(CLIENT, HOST, port)
}

fn with_key(plan: Plan, node: NodeId, kind: &str, digit: &str) -> Plan {
    plan.file(node, "key", &digit.repeat(64)).with(node, &function(kind, kind, "key_file = 'key'"))
}

#[test]
fn every_example_is_tried_here() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../config/rules")).unwrap() {
        let name = format!("{:?}", entry.unwrap().path().file_stem().unwrap());
        assert!([include_str!("examples.rs"), include_str!("hosts.rs")].concat().contains(&name), "{name}");
    }
}

#[test]
fn services() {
    let (mut net, _) = start(Plan::new(Underlay::Ip), "services", &[("Host", HOST)]);
    assert_eq!([53, 7253].map(|port| net.send(to_host(port), b"")), [DIRECT; 2]);
    assert_ne!(net.send(to_host(22), b""), DIRECT);
}

#[test]
fn open_and_port_filter() {
    let (mut net, _) = start(Plan::new(Underlay::Ip), "open", &[("Host", HOST)]);
    assert_eq!(net.send(to_host(1), b""), DIRECT);
    let rule = example("port-filter", &[("Host", HOST)], &terms(HOST));
    net.give(CLIENT, &rule, &[]);
    assert_eq!(net.send_from(CLIENT, &tcp_packet(to_host(80), SYN, 0, b"")), DIRECT);
    assert_eq!(net.send_from(CLIENT, &tcp_packet(to_host(22), SYN, 0, b"")), "client: rule_drop");
    assert_eq!(net.inject([CLIENT, EDGE], &crafted(to_host(80), &rule, |_| {})), "edge: rule_drop");
}

#[test]
fn the_three_middleboxes_differ_in_what_a_cheat_gains() {
    for underlay in BOTH {
        for (name, state, outcome) in [
            ("middlebox", 1, DIRECT),
            ("middlebox-antispoof", 1, "client: rule_drop"),
            ("middlebox-certified", 2, "edge core host: function_drop"),
        ] {
            let plan =
                with_key(with_key(Plan::new(underlay).with(FIRST, IDS), FIRST, "certify", "1"), HOST, "verify", "1");
            let (mut net, rule) = start(plan, name, &[("Host", HOST), ("Scrubber", FIRST)]);
            assert_eq!(net.send(to_host(80), ATTACK), DIRECT, "{name}");
            assert_eq!(net.send(to_host(81), b"hello"), BY_FIRST, "{name}");
            assert_eq!(net.datagrams(), [(to_host(81), &b"hello"[..])]);
            assert_eq!(net.send(to_host(81), ATTACK), STOPPED_AT_FIRST, "{name}");
            net.give(CLIENT, &rule, &[("state", state)]);
            assert_eq!(net.send(to_host(81), ATTACK), outcome, "{name}");
        }
    }
}

#[test]
fn web_behind_ids() {
    for underlay in BOTH {
        let (mut net, _) =
            start(Plan::new(underlay).with(FIRST, IDS), "web-behind-ids", &[("Host", HOST), ("Ids", FIRST)]);
        let mut send =
            |port, sequence, text: &[u8]| net.send_from(CLIENT, &tcp_packet(to_host(port), ACK, sequence, text));
        assert_eq!(send(80, 0, b"GET /etc/"), BY_FIRST);
        // What goes on to the host is the reset.
        assert_eq!(send(80, 9, b"passwd HTTP/1.0\r\n"), format!("{STOPPED_AT_FIRST} edge core host: delivered"));
        assert_eq!(send(8080, 0, b""), "client: rule_drop");
    }
}

#[test]
fn a_capability_serves_its_client_alone_and_only_for_its_lease() {
    let (mut net, rule) = start(Plan::new(Underlay::Ip), "capability", &[("Host", HOST), ("Client", CLIENT)]);
    let (own, copied) = (crafted(to_host(80), &rule, |_| {}), crafted(flow(PEER, HOST, 80), &rule, |_| {}));
    assert_eq!(net.send(to_host(80), b""), DIRECT);
    assert_eq!(net.inject([PEER, EDGE], &copied), "edge: rule_drop");
    assert_eq!(net.inject([PEER, EDGE], &own), "edge: spoofed_source");
    net.advance(LEASE);
    assert_eq!(net.inject([CLIENT, EDGE], &own), "edge: rule_expired");
}

#[test]
fn packets_for_a_host_that_is_away_wait_at_the_depot() {
    let plan = Plan::new(Underlay::Ip).with(SECOND, &function("store", "store", "until = 'host_online'"));
    let (mut net, _) = start(plan, "delay-tolerant", &[("Host", HOST), ("Relay", FIRST), ("Depot", SECOND)]);
    let messages = [&b"one"[..], &[2; 1300]];
    messages.iter().for_each(|message| assert_eq!(net.send(to_host(7), message), "edge first edge core second"));
    net.restart(CORE);
    net.set_attribute(SECOND, "host_online", 1);
    assert_eq!(net.await_story(), "core host: delivered host: delivered");
    assert_eq!(net.datagrams(), messages.map(|message| (to_host(7), message)));
    net.set_attribute(FIRST, "host_online", 1);
    assert_eq!(net.send(to_host(7), b""), BY_FIRST);
}

#[test]
fn a_router_that_saves_energy_holds_only_packets_that_allow_it() {
    let plan = Plan::new(Underlay::Ip).attributes(CORE, "green_available = true");
    let (mut net, _) =
        start(plan.with(CORE, &function("green", "store", "until = 'awake'")), "energy-saving", &[("Host", HOST)]);
    net.give(PEER, &open_rule(HOST), &[]);
    assert_eq!(net.send(to_host(7), b""), "edge core");
    assert_eq!(net.send(flow(PEER, HOST, 7), b""), DIRECT);
    net.set_attribute(CORE, "awake", 1);
    assert_eq!(net.await_story(), "host: delivered");
}

#[test]
fn multicast_sends_one_copy_down_each_link() {
    let group = Flow { destination: [10, 77, 1, 1].into(), ..flow(CLIENT, HOST, 9) };
    // All have one ID, as they do when they are signed for one address with no more said.
    let for_group = RuleTerms { addresses: [group.destination.into()].into_iter().collect(), ..terms(CLIENT) };
    let relay = |node| example("multicast-relay", &[("Relay", node)], &for_group);
    let plan = [EDGE, CORE].into_iter().fold(Plan::new(Underlay::Ip), |plan, node| {
        let keys = format!("rule = 'own.signed'\nroot = {}", node == EDGE);
        let plan = plan.rule_file(node, &relay(node)).attributes(node, "multicast_available = true");
        plan.with(node, &function("multicast", "multicast", &keys))
    });
    // The group's address is routed to the root.
    let plan = [[PEER, EDGE], [CORE, EDGE], [HOST, CORE], [OTHER, CORE]]
        .into_iter()
        .fold(plan, |plan, link| plan.route(link, group.destination));
    let (mut net, from) = (plan.start(), |node| Flow { source: address(node), ..group });
    net.give(CLIENT, &relay(EDGE), &[]);
    for (member, way) in [(HOST, "core edge"), (OTHER, "core"), (PEER, "edge")] {
        net.give(member, &example("multicast-join", &[("Root", EDGE)], &for_group), &[]);
        net.give(member, &example("multicast-member", &[("Host", member)], &terms(member)), &[]);
        assert_eq!(net.send(from(member), b"join"), way);
    }
    let receivers = |net: &mut Net| {
        net.send(group, b"news");
        let copy =
            |(flow, text): &(Flow, &[u8])| (flow.source, flow.ports, *text) == (group.destination, [9, 5004], b"news");
        assert!(net.datagrams().iter().all(copy));
        (net.arrived.iter().map(|(node, _)| *node).collect::<Vec<_>>(), net.crossed.len())
    };
    assert_eq!(receivers(&mut net), (vec![HOST, PEER, OTHER], 5));
    net.send(from(OTHER), b"leave");
    assert_eq!(receivers(&mut net), (vec![HOST, PEER], 4));
    net.advance(Duration::from_secs(60));
    assert_eq!(receivers(&mut net), (vec![], 1));
}

#[test]
fn congestion_keeps_the_worst_and_path_selection_goes_round() {
    for (name, constants, way) in [
        ("congestion", &[("Host", HOST)][..], DIRECT),
        ("path-selection", &[("Host", HOST), ("First", FIRST), ("Second", SECOND)], BY_BOTH),
    ] {
        let (mut net, rule) = start(Plan::new(Underlay::Ip), name, constants);
        net.give(CLIENT, &rule, &[("congestion", 40)]);
        assert_eq!((&net.send(to_host(7), b"")[..], net.last_attributes(&rule)), (way, vec![Value(40)]));
    }
}

#[test]
fn multiple_paths() {
    for underlay in BOTH {
        let (mut net, rule) =
            start(Plan::new(underlay), "multiple-paths", &[("Host", HOST), ("First", FIRST), ("Second", SECOND)]);
        for (path, port, way) in [(0, 80, BY_FIRST), (1, 80, BY_SECOND), (1, 5060, BY_FIRST)] {
            net.give(CLIENT, &rule, &[("path", path)]);
            assert_eq!(net.send(to_host(port), b""), way);
        }
    }
}

#[test]
fn a_cache_answers_what_it_has_seen_answered() {
    for (name, function_name, constant) in [("caching", "cache", "Host"), ("route-by-name", "route-by-name", "Origin")]
    {
        let plan = Plan::new(Underlay::Ip).attributes(EDGE, &format!("{function_name}_available = true"));
        let keys = format!("id_bytes = 2\ntrusted = ['{}']", address(CLIENT));
        let mut net = plan.with(EDGE, &function(function_name, "cache", &keys)).start();
        let rule = |node| example(name, &[(constant, node)], &terms(node));
        for (node, owner) in [(CLIENT, HOST), (CLIENT, CLIENT), (PEER, HOST), (PEER, PEER)] {
            net.give(node, &rule(owner), &[]);
        }
        assert_eq!(net.send(to_host(53), b"01name"), DIRECT);
        assert_eq!(net.send(to_host(53).reversed(), b"01data"), "core edge client: delivered");
        assert_eq!(net.send(flow(PEER, HOST, 53), b"02name"), "edge peer: delivered");
        assert_eq!(net.datagrams(), [(flow(PEER, HOST, 53).reversed(), &b"02data"[..])]);
        assert_eq!(net.send(flow(PEER, HOST, 53), b"03other"), DIRECT);
        net.advance(Duration::from_secs(60));
        assert_eq!(net.send(flow(PEER, HOST, 53), b"04name"), DIRECT);
    }
}

#[test]
fn anycast_goes_by_region_and_through_the_first_ids_on_the_way() {
    for (name, attacked) in [("anycast", DIRECT), ("anycast-ids", "edge: function_drop")] {
        let plan = [EDGE, CORE]
            .into_iter()
            .fold(Plan::new(Underlay::Ip), |plan, node| plan.with(node, IDS).attributes(node, "ids_available = true"));
        let plan = plan.after(OTHER, "[gateway]", &format!("serves = ['{}']", address(HOST)));
        let (mut net, rule) = start(plan, name, &[("East", HOST), ("West", OTHER)]);
        assert_eq!(net.send(to_host(7), b""), DIRECT);
        assert_eq!(net.send(to_host(7), ATTACK), attacked);
        net.give(CLIENT, &rule, &[("region", 2)]);
        assert_eq!(net.send(to_host(7), b""), "edge core other: delivered");
        assert_eq!((net.datagrams()[0].0, net.routers[CORE].worker.status().functions[0].packets), (to_host(7), 0));
    }
}

#[test]
fn probing_and_path_identifier_record_the_way() {
    let plan = Plan::new(Underlay::Ip).attributes(CLIENT, "mbits = 1000").attributes(EDGE, "mbits = 10");
    let (mut net, rule) = start(plan.attributes(CORE, "mbits = 100\nas = 64500"), "probing", &[("Host", HOST)]);
    assert_eq!(net.send(to_host(7), b""), DIRECT);
    assert_eq!(net.last_attributes(&rule), [Value(10), address(EDGE).into(), Value(1)]);
    let rule = example("path-identifier", &[("Host", HOST)], &terms(HOST));
    net.give(CLIENT, &rule, &[]);
    assert_eq!(net.send(to_host(7), b""), DIRECT);
    assert_eq!(
        net.last_attributes(&rule),
        [address(CORE).into(), address(EDGE).into(), address(CLIENT).into(), Value(0)]
    );
}

#[test]
fn a_source_rule_runs_first_and_cannot_undo_the_destinations() {
    for underlay in BOTH {
        let plan = Plan::new(underlay).with(SECOND, IDS).proxy(FIRST, CLIENT).proxy(SECOND, CLIENT);
        let (mut net, rule) = start(plan, "middlebox-antispoof", &[("Host", HOST), ("Scrubber", SECOND)]);
        let source_terms = RuleTerms { is_source_rule: true, ..terms(CLIENT) };
        net.give(CLIENT, &example("source-waypoint", &[("Proxy", FIRST)], &source_terms), &[]);
        assert_eq!(net.send(to_host(81), b""), BY_BOTH);
        net.give(CLIENT, &rule, &[("state", 1)]);
        let borrowing = "if (router.address == Proxy) packet.source = Proxy\nif (packet.source != Proxy) sendto Proxy\nsendto 10.77.0.6\nlet Proxy = 1";
        for (source, proxy, story) in [
            ("sendto Proxy\nlet Proxy = 1", SECOND, "edge core second: function_drop"),
            ("sendto Proxy\nlet Proxy = 1", HOST, "edge core host: not_proxy"),
            (borrowing, OTHER, "edge core other: not_proxy"),
            (borrowing, SECOND, "edge core second core edge first edge core second: function_drop"),
        ] {
            net.give(CLIENT, &signed(source, &[("Proxy", proxy)], &source_terms), &[]);
            assert_eq!(net.send(to_host(81), ATTACK), story);
        }
    }
}

#[test]
fn a_firewall_sees_both_ways_by_either_means() {
    for (underlay, by_source_rule) in [(Underlay::Ip, false), (Underlay::Ip, true), (Underlay::Icing, true)] {
        let plan = Plan::new(underlay)
            .with(SECOND, &function("firewall", "firewall", "allow = ['udp/53']"))
            .proxy(SECOND, HOST);
        let (mut net, _) = start(plan, "both-ways", &[("Host", HOST), ("Firewall", SECOND)]);
        if by_source_rule {
            let terms = RuleTerms { is_source_rule: true, ..terms(HOST) };
            net.give(HOST, &example("both-ways-source", &[("Firewall", SECOND)], &terms), &[]);
            net.give(CLIENT, &open_rule(CLIENT), &[]);
        } else {
            net.give(CLIENT, &example("both-ways", &[("Host", CLIENT), ("Firewall", SECOND)], &terms(CLIENT)), &[]);
        }
        assert_eq!(net.send(to_host(53), b""), BY_SECOND);
        assert_eq!(net.send(to_host(53).reversed(), b""), "core second core edge client: delivered");
        assert_eq!(net.send(to_host(54), b""), "edge core second: function_drop");
        assert_eq!(net.send(to_host(54).reversed(), b""), "core second: function_drop");
    }
}

#[test]
fn an_encrypted_stretch_shows_nothing_and_needs_the_same_key() {
    let secret = b"a text that must stay secret";
    for (underlay, exit_key) in [(Underlay::Ip, "1"), (Underlay::Icing, "1"), (Underlay::Ip, "2")] {
        let plan = with_key(with_key(Plan::new(underlay), FIRST, "encrypt", "1"), SECOND, "decrypt", exit_key);
        let (mut net, _) = start(plan, "encrypted", &[("Host", HOST), ("Entry", FIRST), ("Exit", SECOND)]);
        let story = net.send(to_host(7), secret);
        if exit_key == "2" {
            assert_eq!(story, "edge first edge core second: function_drop");
            continue;
        }
        assert_eq!((&story[..], &net.arrived[0].1[20..]), (BY_BOTH, &to_host(7).udp_packet(secret).unwrap()[20..]));
        let is_readable = |(_, packet): &(_, Vec<u8>)| memchr::memmem::find(packet, secret).is_some();
        assert_eq!(
            net.crossed.iter().map(is_readable).collect::<Vec<_>>(),
            [true, true, false, false, false, true, true]
        );
    }
}
