//! Vnodes in the running daemon: their keys, their policies, their shares, and what they may keep.

use waybill_icing::forger::Forger;
use waybill_wire::icing::{Form, PayloadType};
use waybill_wire::path::Vnode;
use waybill_wire::time::UnixTime;

use crate::case;
use crate::harness::Case;
use crate::node::{R1, R2, R3, R4};
use crate::shell::{self, wait_until};
use crate::traffic::without_loss;
use crate::wire::{Wire, forger, in_seconds};

pub fn cases() -> Vec<Case> {
    vec![
        case!(a_delegated_prefix_is_revoked_and_no_other).in_lab("line:3"),
        case!(a_realm_changes_its_key_without_loss).in_lab("line:3 --workers 2"),
        case!(via_and_avoid_hold_whoever_minted_the_consent).in_lab("ring:4"),
        case!(a_flooded_link_is_shared_by_weight).in_lab("line:3 --workers 2"),
        case!(a_vnode_over_its_rate_loses_the_excess).in_lab("line:3"),
        case!(evicted_paths_stay_closed_to_replay_and_the_table_is_shared).in_lab("line:3"),
        case!(a_gateway_takes_only_its_own_prefixes_from_their_owners).in_lab("line:3"),
        case!(bad_segments_are_counted_and_forgotten).in_lab("line:2"),
    ]
}

fn a_delegated_prefix_is_revoked_and_no_other() {
    let (root, own) = (R2.file("realm.vnode"), R2.file("customers.vnode"));
    let hand_out = |key: &str, name: &str| {
        shell::ok(&format!(
            "waybill delegate 0x100/24 --key {key} --out {name}-reseller.vnode
             waybill delegate 0x107/32 --key {name}-reseller.vnode --out {}",
            R1.file(name)
        ));
    };
    let old_hop = "vnode = 0\nkey_file = \"../r2/transit.vnode\"\nkey_prefix = \"0/32\"";
    hand_out(&root, "first");
    R1.reload(|text| text.replace(old_hop, "key_file = \"first\""));
    R1.ping(R3.addresses()[0]);
    assert!(R2.status()["vnodes"].as_array().unwrap().iter().any(|it| it["vnode"] == 0x107 && it["packets"] != 0));

    without_loss([R2, R3], || {
        shell::ok(&format!("waybill keygen --vnode {}", own.trim_end_matches(".vnode")));
        R2.reload(|text| text + "\n[[vnode_key]]\nprefix = \"0x100/24\"\nkey_file = \"customers.vnode\"\n");
    });
    R1.udp_socket(R1.addresses()[0]).send_to(b"revoked", "10.77.0.3:9").unwrap();
    R2.await_at_least("bad_consent", 1);
    hand_out(&format!("{own} --key-prefix 0x100/24"), "second");
    R1.reload(|text| text.replace("\"first\"", "\"second\""));
    R1.ping(R3.addresses()[0]);
}

/// The steps that the manual gives, for a realm that sends, receives and carries.
fn a_realm_changes_its_key_without_loss() {
    let (old, new) = (R2.id(), shell::ok(&format!("waybill keygen {}", R2.file("new"))));
    let others = |from: &str, to: &str| [R1, R3].map(|node| node.reload(|text| text.replace(from, to)));
    let keys = |first: &str, second: &str| format!("key_file = \"{first}.key\"\nsecond_key_file = \"{second}.key\"");
    let steps = || {
        R2.reload(|text| text.replace("key_file = \"realm.key\"", &keys("realm", "new")));
        assert_eq!(R2.status()["second_realm_id"], new);
        others(&format!("{old:?}"), &format!("{:?}", [&old, &new]));
        others(&format!("{:?}", [&old, &new]), &format!("{:?}", [&new, &old]));
        R2.reload(|text| text.replace(&keys("realm", "new"), &keys("new", "realm")));
        others(&format!("{:?}", [&new, &old]), &format!("{new:?}"));
        R2.reload(|text| text.replace(&keys("new", "realm"), "key_file = \"new.key\""));
    };
    without_loss([R1, R3], || without_loss([R1, R2], steps));
    assert_eq!(R2.status()["realm_id"], new);
    // A hello under the old identity may cross the step that ends it.
    for dropped in [R1, R2, R3].map(|node| node.status()["dropped"].clone()) {
        assert!(dropped.as_object().unwrap().keys().all(|reason| reason == "bad_hello"), "{dropped}");
    }
    assert!(!R2.lab("log").contains("cut off"));
    R2.reload(|text| text.replace("new.key", "realm.key"));
    R2.await_log(&format!("cut off from all who know it as {new}"));
}

fn via_and_avoid_hold_whoever_minted_the_consent() {
    let entry = |vnode, condition: String| {
        format!("\n[[vnode]]\nprefix = '{vnode}/32'\nfrom = ['to-r2', 'to-r4']\nto = ['local']\n{condition}\n")
    };
    R3.reload(|text| {
        text + &entry(1, format!("via = ['{}']", R2.id())) + &entry(2, format!("avoid = ['{}']", R2.id()))
    });
    for (count, (middle, vnode)) in (1..).zip([(R4, 1), (R2, 2)]) {
        Wire::between(R1, middle).send(&forger(&[(R1, 9), (middle, 0), (R3, vnode)]).full(b""));
        R3.await_drops("policy", count);
    }
    for (count, (middle, vnode)) in (1..).zip([(R2, 1), (R4, 2)]) {
        Wire::between(R1, middle).send(&forger(&[(R1, 9), (middle, 0), (R3, vnode)]).full(b""));
        wait_until("it is delivered", || R3.count("delivered") == count);
    }
}

fn class(vnode: u32, keys: &str) -> String {
    format!("\n[[vnode]]\nprefix = '{vnode}/32'\nfrom = ['to-r1']\nto = ['to-r3']\n{keys}\n")
}

/// What r3 has got on a vnode.
fn arrived(vnode: u32) -> u64 {
    let status = R3.status();
    let account = status["vnodes"].as_array().unwrap().iter().find(|account| account["vnode"] == vnode);
    account.map_or(0, |account| account["packets"].as_u64().unwrap())
}

fn a_flooded_link_is_shared_by_weight() {
    let slow = |text: String| text.replace("interface = \"to-r3\"", "interface = \"to-r3\"\nrate = \"2Mbit\"");
    R2.reload(|text| slow(text) + &class(1, "") + &class(2, "weight = 3"));
    let (wire, mut senders) = (Wire::between(R1, R2), [1, 2].map(|vnode| forger(&[(R1, 9), (R2, vnode), (R3, vnode)])));
    let counts_at = |total: u64| {
        let mut counts = [0; 2];
        wait_until("the link has carried enough", || {
            counts = [1, 2].map(arrived);
            counts[0] + counts[1] >= total
        });
        counts
    };
    // The flood goes on while the counts are read, so both always have packets waiting. The first is offered ten times as many.
    let (start, end) = std::thread::scope(|scope| {
        let reader = scope.spawn(|| (counts_at(100), counts_at(900)));
        while !reader.is_finished() {
            (0..22).for_each(|number| wire.send(&senders[usize::from(number % 11 == 0)].full(&[0; 800])));
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        reader.join().unwrap()
    });
    let [flood, other] = [0, 1].map(|at| end[at] - start[at]);
    assert!(other * 100 >= (flood + other) * 75 * 95 / 100 && flood * 100 >= (flood + other) * 20, "{flood} {other}");
    R2.assert_clean_books();
    assert!(R2.dropped("output_full") > 1000);
}

fn a_vnode_over_its_rate_loses_the_excess() {
    R2.reload(|text| text + &class(1, "rate = '8kbit'"));
    let wire = Wire::between(R1, R2);
    for vnode in [1, 2] {
        let mut sender = forger(&[(R1, 9), (R2, vnode), (R3, vnode)]);
        (0..200).for_each(|_| wire.send(&sender.full(&[0; 1000])));
    }
    wait_until("all are accounted for", || arrived(2) == 200 && arrived(1) + R2.dropped("rate_limit") == 200);
    assert!((1..100).contains(&arrived(1)));
}

fn evicted_paths_stay_closed_to_replay_and_the_table_is_shared() {
    R2.reload(|text| text.replace("[pipeline]", "[pipeline]\npath_cache = 4\nreplay_table = 1024"));
    let (wire, keys) = (Wire::between(R1, R2), [R1, R2, R3].map(|node| node.keys()));
    let packet = |number, vnode| {
        let hops = [keys[0].hop(Vnode(number)), keys[1].hop(Vnode(vnode)), keys[2].hop(Vnode(7))];
        Forger::new(&hops, &[&keys[0].secret], in_seconds(600), UnixTime::default()).full(b"")
    };
    let packets: Vec<_> = (1..=600).map(|number| packet(number, 1)).collect();
    packets.iter().for_each(|packet| wire.send(packet));
    R2.await_drops("table_full", 60);
    wait_until("the rest have arrived", || arrived(7) == 540);
    packets.iter().for_each(|packet| wire.send(packet));
    R2.await_drops("replay", 540);
    R2.await_drops("table_full", 120);
    R1.ping(R3.addresses()[0]);
    assert_eq!((R2.count("cached_paths"), R2.count("tracked_paths")), (4, 542));
}

/// A UDP datagram of two bytes to port 9, with no checksum but the header's.
fn datagram(from: u8, to: u8) -> Vec<u8> {
    let checksum = !(0x4500 + 30 + 0x4011 + 2 * 0x0a4d + u16::from(from) + u16::from(to));
    let header = format!("4500001e000000004011{checksum:04x}0a4d00{from:02x}0a4d00{to:02x}");
    hex::decode(header + "00090009000a00006869").unwrap()
}

fn a_gateway_takes_only_its_own_prefixes_from_their_owners() {
    let (wire, mut sender) = (Wire::between(R1, R2), forger(&[(R1, 9), (R2, 0)]));
    let socket = R2.inside(|| std::net::UdpSocket::bind("0.0.0.0:9")).unwrap();
    socket.set_read_timeout(Some(shell::PATIENCE)).unwrap();
    for (from, to) in [(3, 2), (2, 2), (1, 3), (1, 2)] {
        // With the padding that a link may add, inside and out.
        let packet = sender.carry(Form::Full, PayloadType::IPV4, &[datagram(from, to), vec![7; 16]].concat());
        wire.send(&[packet, vec![7; 16]].concat());
    }
    assert_eq!(socket.recv_from(&mut [0; 99]).unwrap(), (2, "10.77.0.1:9".parse().unwrap()));
    assert_eq!(R2.status()["dropped"], serde_json::json!({ "wrong_source": 2, "wrong_destination": 1 }));
}

fn bad_segments_are_counted_and_forgotten() {
    let (wire, mut sender) = (Wire::between(R1, R2), forger(&[(R1, 9), (R2, 0)]));
    let mut send = |id: u32, offset: u16| {
        let header = [&id.to_be_bytes()[..], &offset.to_be_bytes(), &1200u16.to_be_bytes(), &[0; 500]].concat();
        wire.send(&sender.carry(Form::Full, PayloadType::SEGMENT, &header));
    };
    [(0, 0), (0, 499), (0, 701)]
        .into_iter()
        .chain((1..=400).map(|id| (id, 0)))
        .for_each(|(id, offset)| send(id, offset));
    wait_until("every segment is a counted drop", || {
        let [lost, bad, malformed] = ["lost_segment", "bad_segment", "malformed"].map(|reason| R2.dropped(reason));
        malformed == 1 && lost + bad == 402
    });
    R1.ok("ping -c 1 -W 60 -s 3000 10.77.0.2");
}
