//! Which rules a router will run, and what it spends on finding out.

use proptest::prelude::*;
use waybill_rbf::certificate;
use waybill_wire::ip;
use waybill_wire::rbf::{self, Digest, FlowLabel, Header, SectionContent};

use super::*;

/// From the client to the host, with any bytes for its rule.
fn carrying(digest: Digest, attributes: &[u8], rule: &[u8]) -> Vec<u8> {
    let (flow, sections) = (flow(CLIENT, HOST, 7), [Some(SectionContent { digest, attributes, rule }), None, None]);
    let header = Header {
        label: FlowLabel(u32::from_be_bytes(*digest.0.first_chunk().unwrap())),
        protocol: UDP,
        ports: flow.ports,
        sections,
        locator: None,
    };
    let mut body = [vec![0; header.byte_len()], flow.udp_packet(b"").unwrap()].concat();
    header.emit(&mut body);
    [&ip::Header::new(flow.source, flow.destination, rbf::PROTOCOL).emit(body.len()).unwrap()[..], &body].concat()
}

pub fn showing(rule: &[u8]) -> Vec<u8> {
    carrying(certificate::digest(rule), &[0; 8], rule)
}

fn bytecode() -> Vec<u8> {
    RuleFile::from_source(&format!("sendto {}", address(HOST)), &[]).unwrap().bytecode
}

pub fn numbered(index: u32) -> Vec<u8> {
    RuleTerms { id: RuleId { index, ..terms(HOST).id }, ..terms(HOST) }.sign(&bytecode(), &certifier())
}

/// It claims another index than the one that was signed.
pub fn forgery(index: u32) -> Vec<u8> {
    let mut rule = numbered(index);
    rule[34] ^= 0x80;
    rule
}

fn executed(net: &Net) -> u64 {
    net.routers[EDGE].worker.status().elements["execute"].packets
}

pub(super) fn checks(net: &Net, node: NodeId) -> u64 {
    net.routers[node].worker.status().rbf.unwrap().signature_checks
}

#[test]
fn each_bad_rule_has_its_reason_and_never_runs() {
    let (mut net, good, code) = (Plan::new(Underlay::Ip).start(), numbered(0), bytecode());
    assert_eq!(net.inject([CLIENT, EDGE], &showing(&good)), "core host: delivered");
    let sign = |terms: RuleTerms, code: &[u8]| showing(&terms.sign(code, &certifier()));
    let redirected: Vec<_> = good.iter().map(|byte| if *byte == 77 { 78 } else { *byte }).collect();
    for (packet, reason) in [
        (showing(&redirected), "bad_signature"),
        (carrying(certificate::digest(&good), &[0; 8], &redirected), "altered_rule"),
        (showing(&terms(HOST).sign(&code, &SigningSecret::from_bytes(&[8; 32]))), "unknown_certifier"),
        (sign(RuleTerms { expires: NOW, ..terms(HOST) }, &code), "rule_expired"),
        (sign(terms(HOST), &[&code[..], &[1; 249]].concat()), "rule_too_long"),
        (sign(terms(HOST), &code[..code.len() - 1]), "bad_rule"),
        (sign(RuleTerms { is_source_rule: true, ..terms(HOST) }, &code), "bad_rule"),
        (showing(&good[..100]), "bad_rule"),
        (carrying(certificate::digest(&good), &[0; 16], &[]), "malformed"),
    ] {
        for _ in 0..2 {
            assert_eq!(net.inject([CLIENT, EDGE], &packet), format!("edge: {reason}"));
        }
    }
    assert_eq!(executed(&net), 1);
    assert_eq!(
        net.inject([CLIENT, EDGE], &sign(terms(HOST), &[&code[..], &[1; 248]].concat())),
        "core host: delivered"
    );
}

#[test]
fn a_rule_that_came_by_a_trusted_port_is_still_checked_at_a_boundary() {
    let mut net = Plan::new(Underlay::Ip).port([EDGE, PEER], "trust_boundary = false").start();
    let forged = forgery(0);
    assert_eq!((&net.inject([PEER, EDGE], &showing(&forged))[..], checks(&net, EDGE)), ("core: bad_signature", 0));
    assert_eq!(
        net.inject([CLIENT, EDGE], &carrying(certificate::digest(&forged), &[0; 8], &[])),
        "edge: bad_signature"
    );
}

#[test]
fn each_rule_is_checked_once_and_its_packets_keep_their_order() {
    let mut net = Plan::new(Underlay::Ip).after(EDGE, "[rbf]", "rule_cache = 256").start();
    let packet = |rule: &[u8], is_full, number: u64| {
        carrying(certificate::digest(rule), &number.to_be_bytes(), if is_full { rule } else { &[] })
    };
    let rules: Vec<_> = (0..400).map(|index| if index % 100 == 7 { forgery(index) } else { numbered(index) }).collect();
    for chunk in rules.chunks(20) {
        (0..4).for_each(|at| chunk.iter().for_each(|rule| net.feed([CLIENT, EDGE], &packet(rule, at == 0, at))));
        net.run();
        for rule in chunk.iter().filter(|rule| rule[34] == 0) {
            let own =
                net.crossed.iter().filter(|(to, packet)| *to == HOST && packet[32..48] == certificate::digest(rule).0);
            assert_eq!(own.map(|(_, packet)| packet[59]).collect::<Vec<_>>(), [0, 1, 2, 3]);
        }
    }
    rules.iter().for_each(|rule| _ = net.inject([CLIENT, EDGE], &showing(rule)));
    let status = net.routers[EDGE].worker.status();
    let rbf = status.rbf.unwrap();
    assert_eq!((rbf.signature_checks, rbf.verified_rules, rbf.cached_rules), (400, 396, 256));
    assert_eq!(status.dropped["bad_signature"], 8);
}

#[test]
fn a_flood_of_forgeries_spends_only_its_own_ports_budget() {
    let mut net = Plan::new(Underlay::Ip).port([EDGE, CLIENT], "signatures_per_second = 100").start();
    net.routers[EDGE].worker.go_live();
    (0..1000).for_each(|index| net.feed([CLIENT, EDGE], &showing(&forgery(index))));
    net.inject([PEER, EDGE], &crafted(flow(PEER, HOST, 7), &open_rule(HOST), |_| {}));
    let dropped = net.routers[EDGE].worker.status().dropped;
    assert_eq!(
        (net.arrived.len(), checks(&net, EDGE), dropped["bad_signature"], dropped["over_budget"]),
        (1, 101, 100, 900)
    );
    net.advance(Duration::from_millis(10));
    assert_eq!(net.inject([CLIENT, EDGE], &showing(&numbered(0))), "core host: delivered");
}

#[test]
fn a_router_that_has_lost_a_rule_costs_its_flow_one_packet_even_behind_a_waypoint() {
    for (underlay, forgetful, story) in [
        (Underlay::Ip, CORE, "edge first edge core: unknown_rule edge first edge client"),
        (Underlay::Icing, HOST, "edge first edge core host: unknown_rule core edge first edge client"),
    ] {
        let mut net = Plan::new(underlay).with(FIRST, IDS).start();
        net.give(CLIENT, &example("middlebox-antispoof", &[("Host", HOST), ("Scrubber", FIRST)], &terms(HOST)), &[]);
        assert!(net.send(flow(CLIENT, HOST, 7), b"").ends_with("delivered"));
        net.restart(forgetful);
        // ICING's own full form is due by then, and RBF's is not.
        net.advance(Duration::from_millis(150));
        assert_eq!(net.send(flow(CLIENT, HOST, 7), b""), story);
        assert!(net.send(flow(CLIENT, HOST, 7), b"").ends_with("delivered"));
    }
}

#[test]
fn ports_refuse_plain_traffic_and_sources_that_are_not_theirs() {
    let listed = format!("sources = ['{}', '192.0.2.0/24']", address(PEER));
    let (mut net, rule) = (Plan::new(Underlay::Ip).port([EDGE, PEER], &listed).start(), open_rule(HOST));
    let from = |inner: IpAddr, outer| {
        crafted(Flow { source: inner, ..flow(PEER, HOST, 7) }, &rule, |it| it.outer.source = outer)
    };
    let unknown_sender = [192, 0, 2, 1].into();
    for (node, packet, story) in [
        (CLIENT, flow(CLIENT, HOST, 7).udp_packet(b"").unwrap(), "edge: no_rule"),
        (CLIENT, from(address(CLIENT), address(PEER)), "edge: spoofed_source"),
        (CLIENT, from(address(CLIENT), address(EDGE)), "edge: spoofed_source"),
        (CLIENT, from(unknown_sender, unknown_sender), "edge: spoofed_source"),
        (PEER, from(unknown_sender, unknown_sender), "core: spoofed_source"),
        (PEER, from(address(CLIENT), address(PEER)), "edge: spoofed_source"),
        (PEER, from(unknown_sender, address(PEER)), "core: spoofed_source"),
        (PEER, from(address(PEER), address(PEER)), "core host: delivered"),
    ] {
        assert_eq!(net.inject([node, EDGE], &packet), story);
    }
}

#[test]
fn a_source_rule_is_of_no_use_to_anyone_who_copies_it() {
    let (mut net, flow) = (Plan::new(Underlay::Ip).start(), flow(PEER, HOST, 7));
    let copied = example("source-waypoint", &[("Proxy", FIRST)], &RuleTerms { is_source_rule: true, ..terms(CLIENT) });
    let [copied, rule] = [copied, open_rule(HOST)].map(|rule| PresetRule::new(rule, &[]));
    let envelope = Envelope { source_rule: Some(&copied), ..Envelope::new(flow.source, flow, &rule) };
    assert_eq!(net.inject([PEER, EDGE], &envelope.introduction(flow.source).unwrap()), "edge: not_proxy");
}

#[test]
fn no_damage_to_a_packet_causes_a_panic_or_goes_uncounted() {
    let plan =
        Plan::new(Underlay::Ip).with(FIRST, IDS).with(FIRST, &function("firewall", "firewall", "allow = ['udp/7']"));
    let mut net = plan.proxy(FIRST, CLIENT).start();
    let source_terms = RuleTerms { is_source_rule: true, ..terms(CLIENT) };
    net.give(CLIENT, &example("both-ways-source", &[("Firewall", FIRST)], &source_terms), &[]);
    net.give(CLIENT, &example("middlebox", &[("Host", HOST), ("Scrubber", FIRST)], &terms(HOST)), &[]);
    net.give(CLIENT, &open_rule(CLIENT), &[]);
    net.give(PEER, &open_rule(HOST), &[]);
    let mut samples = Vec::new();
    let ipv6 = Flow { source: addresses(PEER)[1], destination: addresses(HOST)[1], ..flow(PEER, HOST, 7) };
    for (mut node, flow, ttl) in
        [64, 64, 2].into_iter().flat_map(|ttl| [(CLIENT, flow(CLIENT, HOST, 7), ttl), (PEER, ipv6, ttl)])
    {
        let mut packet = flow.udp_packet(b"hello").unwrap();
        ip::IpView(&mut packet[..]).set_ttl(ttl);
        net.send_from(node, &packet);
        samples
            .extend(net.crossed.iter().map(|(to, packet)| ([std::mem::replace(&mut node, *to), *to], packet.clone())));
    }
    let net = std::cell::RefCell::new(net);
    let changes = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3);
    proptest!(waybill_testing::seeded(3000), |((link, mut packet) in prop::sample::select(samples), changes in changes, cut in 0..900usize)| {
        for (place, byte) in changes {
            // Mostly in the headers, and sometimes in the packet inside.
            let at = if byte % 2 == 0 { place.index(packet.len().min(80)) } else { packet.len() - 1 - place.index(50) };
            packet[at] = byte / 2;
        }
        packet.truncate(cut.max(40));
        if ip::header_len(&packet).is_some_and(|len| len == 20) {
            ip::IpView(&mut packet[..]).update_len();
        }
        net.borrow_mut().inject(link, &packet);
    });
}

#[test]
fn a_packet_keeps_its_rule_when_a_later_one_in_its_batch_evicts_that() {
    let mut net = Plan::new(Underlay::Ip).start();
    let mut config = net.plan.config(EDGE);
    config.rbf.as_mut().unwrap().rule_cache = 1;
    net.routers[EDGE] = Bench::small(config);
    let (passing, dropping) = (numbered(0), crafted(flow(CLIENT, HOST, 7), &signed("drop", &[], &terms(HOST)), |_| {}));
    assert_eq!(net.inject([CLIENT, EDGE], &dropping), "edge: rule_drop");
    assert_eq!(net.inject([CLIENT, EDGE], &showing(&passing)), "core host: delivered");
    net.feed([CLIENT, EDGE], &carrying(certificate::digest(&passing), &[0; 8], &[]));
    assert_eq!(net.inject([CLIENT, EDGE], &dropping), "edge: rule_drop core host: delivered");
}
