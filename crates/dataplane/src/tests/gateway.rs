//! Two gateways and a router between them, configured as a lab's are, in virtual time.

use std::collections::HashSet;
use std::time::Duration;

use waybill_wire::drop::DropReason::*;
use waybill_wire::icing::Layout;

use super::network::{Network, ipv4};
use super::*;

/// The routers of `line:3`, which send in clear. `gateway` is added to each `[gateway]` table.
fn line(gateway: &str) -> [Bench; 3] {
    let network =
        Network::new("line:3", |_, text| text.replace("[gateway]", &format!("[gateway]\nseal = false\n{gateway}")));
    network.routers.try_into().ok().unwrap()
}

fn forms(packets: &[Vec<u8>]) -> Vec<(u8, usize)> {
    packets.iter().map(|packet| (packet[1], Layout::parse(packet).unwrap().payload(packet).len())).collect()
}

#[test]
fn renewal_loses_nothing_even_when_packets_are_slow_to_arrive() {
    let [mut near, mut middle, mut far] = line("consent_seconds = 4");
    let mut path_ids = HashSet::new();
    for step in 0..400 {
        let packet = ipv4(1, 3, 20 + step * 3);
        near.now = NOW + Duration::from_millis(50) * step.into();
        (middle.now, far.now) = (near.now + Duration::from_secs(1), near.now + Duration::from_secs(2));
        near.feed(PortId::LOCAL, &packet);
        for sent in near.sent(WEST) {
            path_ids.insert(sent[4..20].to_vec());
            middle.feed(WEST, &sent);
        }
        middle.sent(EAST).iter().for_each(|sent| far.feed(WEST, sent));
        assert_eq!(far.sent(PortId::LOCAL), [packet], "step {step}");
    }
    assert_eq!(path_ids.len(), 10);
}

#[test]
fn the_full_form_goes_first_and_after_each_pause() {
    let [mut near, ..] = line("");
    let mut send = |after_millis, lens: &[u16]| {
        near.now = near.now + Duration::from_millis(after_millis);
        lens.iter().for_each(|&len| near.feed(PortId::LOCAL, &ipv4(1, 3, len)));
        forms(&near.sent(WEST))
    };
    assert_eq!(send(0, &[100, 100]), [(0, 100), (1, 100)]);
    assert_eq!(send(99, &[100]), [(1, 100)]);
    assert_eq!(send(1, &[1420, 100]), [(0, 0), (1, 1420), (1, 100)]);
    assert_eq!(send(5000, &[1420; 200]).len(), 201);
}

#[test]
fn padding_from_the_host_is_removed_and_leaves_room_for_the_header() {
    let [mut near, ..] = line("");
    near.feed(PortId::LOCAL, &[ipv4(1, 3, 30), vec![0; 2000]].concat());
    assert!(matches!(&near.sent(WEST)[..], [sent] if sent[Form::Full.header_len(3)..] == ipv4(1, 3, 30)));
}

#[test]
fn what_cannot_be_sent_is_a_counted_drop() {
    let [mut near, ..] = line("");
    let verdicts = [ipv4(1, 3, 1421), ipv4(1, 9, 40), ipv4(1, 3, 40)[..39].to_vec(), vec![]]
        .map(|packet| near.verdict(PortId::LOCAL, &packet));
    assert_eq!(verdicts, [Err(TooBig), Err(NoPath), Err(Malformed), Err(Malformed)]);
}

#[test]
fn a_realm_can_send_only_from_its_own_addresses_to_those_that_are_served() {
    let [.., mut far] = line("serves = [\"10.77.0.128/25\"]");
    let mut from_middle = Upstream::on(&[2, 3], 1);
    let mut verdict =
        |payload_type, packet: Vec<u8>| far.offer(WEST, &from_middle.carry(Form::Full, payload_type, &packet));
    for to in [3, 200] {
        assert_eq!(verdict(PayloadType::IPV4, ipv4(2, to, 40)), Ok(vec![(PortId::LOCAL, ipv4(2, to, 40))]));
    }
    assert_eq!(verdict(PayloadType::IPV4, ipv4(1, 3, 40)), Err(WrongSource));
    assert_eq!(verdict(PayloadType::IPV4, ipv4(9, 3, 40)), Err(WrongSource));
    assert_eq!(verdict(PayloadType::IPV4, ipv4(2, 1, 40)), Err(WrongDestination));
    assert_eq!(verdict(PayloadType::IPV6, ipv4(2, 3, 40)), Err(Malformed));
    assert_eq!(verdict(PayloadType(200), ipv4(1, 3, 40)), Ok(vec![]));
}
