//! Targets for bytes: packets, captures, bytecode and messages, and what puts packets together again.

use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use waybill_admin::spool;
use waybill_groups::guest_usage::Usage;
use waybill_icing::control::envelope::KeySigned;
use waybill_icing::reassembly::Reassembly;
use waybill_linux::capture::{self, CaptureWriter, Notes, PcapngWriter};
use waybill_multipath::resequence::{ReorderWindow, TIMEOUT};
use waybill_rbf::analysis::{Analysis, Budget};
use waybill_rbf::attributes::{Fields, LocalRouter, RouterAttributes};
use waybill_rbf::bytecode;
use waybill_rbf::language::{self, printer};
use waybill_rbf::program::Program;
use waybill_rbf::services::dns::{self, Question, Transport};
use waybill_rbf::services::domain::Domain;
use waybill_rbf::services::message::{Reply, Request};
use waybill_rbf::services::statements::Verdict;
use waybill_rbf::tree::Tree;
use waybill_rbf::value::Value;
use waybill_services::icing::payload::Payload;
use waybill_testing::packets::{flow, ip_packets};
use waybill_testing::script::{Script, step};
use waybill_testing::{FuzzTarget, Seeds, recorded_seeds};
use waybill_wire::codec::Codec;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::flow::Datagram;
use waybill_wire::ip::{self, IpSummary};
use waybill_wire::neighbor::{self, NeighborMessage};
use waybill_wire::offload::{Merged, Splitter, VirtioHeader};
use waybill_wire::path::{PathId, RealmId};
use waybill_wire::port::PortId;
use waybill_wire::replay::ReplayWindow;
use waybill_wire::segment::Segment;
use waybill_wire::spray::Tag;
use waybill_wire::time::UnixTime;
use waybill_wire::{fragment, icmp};

use super::files;
use crate::inspect::dissection::FrameDecoder;

const NOW: UnixTime = UnixTime::from_seconds(1_800_000_000);

fn frames() -> Seeds {
    let framed = |packet: Vec<u8>| [&ethernet::header_for(&packet)[..], &packet].concat();
    let questions = [true, false].map(|is_ipv4| neighbor::solicitation(flow(is_ipv4).source, Mac::BROADCAST).unwrap());
    ip_packets().into_iter().map(framed).chain(questions).chain(recorded_seeds("frames")).collect()
}

fn explain(frame_decoder: &mut FrameDecoder, time: UnixTime, frame: Option<(ethernet::Header, &[u8])>) {
    let layers = frame_decoder.read(time, frame).layers;
    assert!(!layers.is_empty() && layers.iter().all(|layer| !layer.to_string().is_empty()));
    serde_json::to_string(&layers).unwrap();
}

/// The frame's addresses serve as a virtio header too.
pub const PACKETS: FuzzTarget = FuzzTarget {
    name: "packets",
    seeds: frames,
    run: |input| {
        let Some((header, packet)) = input.split_first_chunk::<{ ethernet::HEADER_LEN }>() else { return };
        explain(&mut FrameDecoder::new(Vec::new()), NOW, Some((*header, packet)));
        if let Some(NeighborMessage::Question { asker, target }) = NeighborMessage::parse(input) {
            assert_eq!(
                NeighborMessage::parse(&neighbor::answer(asker, Mac::BROADCAST, target, Mac::BROADCAST).unwrap()),
                Some(NeighborMessage::Answer)
            );
        }
        let _ = icmp::Error::parse(packet).map(|error| error.emit());
        if let Ok(mut datagram) = Datagram::parse(packet) {
            let (mut copy, _) = (packet.to_vec(), (icmp::quote_of(&datagram, packet), datagram.udp_payload(packet)));
            let _ = datagram.set_ports(&mut copy, [1, 2]);
        }
        if let Ok(IpSummary { source: IpAddr::V4(_), len, .. }) = IpSummary::parse(packet) {
            assert!(
                fragment::split(&packet[..len], fragment::MIN_LEN)
                    .iter()
                    .all(|piece| ip::checked_len(piece) == Ok(piece.len()))
            );
        }
        let Ok(mut splitter) = Splitter::new(VirtioHeader::parse(header.first_chunk().unwrap(), 0), packet) else {
            return;
        };
        let piece = || {
            splitter.next_len().map(|len| vec![0; len]).map(|mut piece| {
                splitter.write_next(packet, &mut piece);
                piece
            })
        };
        let pieces: Vec<_> = std::iter::from_fn(piece).take(64).collect();
        assert!((1..=pieces.len()).contains(&Merged::leading(pieces.iter().map(Vec::as_slice), true).count));
    },
};

pub const CAPTURES: FuzzTarget = FuzzTarget {
    name: "captures",
    run: |input| {
        let mut frame_decoder = FrameDecoder::new(Vec::new());
        capture::read_until_error(input)
            .0
            .iter()
            .for_each(|record| explain(&mut frame_decoder, record.time, record.as_ethernet()));
    },
    seeds: || {
        let (mut classic, mut newer) = (Vec::new(), Vec::new());
        let (mut one, mut other) = (CaptureWriter::new(&mut classic).unwrap(), PcapngWriter::new(&mut newer).unwrap());
        for frame in frames().iter().rev().take(4) {
            one.write(NOW, &[frame]).unwrap();
            other
                .write(
                    NOW,
                    frame,
                    frame.len(),
                    &Notes { interface: Some("west"), comment: Some("dropped"), ..Notes::default() },
                )
                .unwrap();
        }
        one.finish().and(other.flush()).unwrap();
        drop(other);
        vec![classic, newer]
    },
};

/// Segments, sprayed packets and counters. None may be lost, come twice, or pass twice.
pub const REASSEMBLY: FuzzTarget = FuzzTarget {
    name: "reassembly",
    run: |input| {
        let (mut script, mut now, mut reassembly) = (Script::new(input), NOW, Reassembly::new(1500));
        let (mut reorder_buffer, mut window, mut counters) =
            (ReorderWindow::default(), ReplayWindow::default(), Vec::new());
        let (mut segments, mut sprayed) = (0, 0);
        while let Some((kind, argument, bytes)) = script.step() {
            match (kind % 4, Segment::parse(&bytes), Tag::parse(&bytes)) {
                (0, Ok(segment), _) => {
                    let outcome = reassembly.add(PathId([argument % 2; 16]), segment, PortId::LOCAL, now);
                    segments += outcome.map_or(0, |whole| 1 - whole.map_or(0, |(_, count)| count as isize));
                }
                (1, _, Ok(tag)) => {
                    reorder_buffer.add(RealmId([argument % 2; 32]), tag, sprayed, now);
                    sprayed += 1;
                }
                (2, ..) => {
                    let counter = bytes.iter().take(8).fold(0, |sum, byte| sum << 8 | u64::from(*byte));
                    assert!(window.accept(counter).is_err() || !counters.contains(&counter));
                    counters.extend(
                        window.accept(counter).is_err().then_some(counter).filter(|it| window.highest() >= Some(*it)),
                    );
                }
                _ => now = now + Duration::from_millis(8 * u64::from(argument)),
            }
            reorder_buffer.expire(now);
            segments -= std::iter::from_fn(|| reassembly.give_up(now)).map(|(_, count)| count as isize).sum::<isize>();
        }
        now = now + 100 * TIMEOUT;
        reorder_buffer.expire(now);
        let mut numbers = Vec::from(reorder_buffer.ready);
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..sprayed));
        assert_eq!(
            std::iter::from_fn(|| reassembly.give_up(now)).map(|(_, count)| count as isize).sum::<isize>(),
            segments
        );
    },
    seeds: || {
        let segments = Segment::split(1, &[7; 30], 10)
            .map(|it| step(0, 0, &[&it.header()[..], it.bytes].concat()))
            .collect::<Vec<_>>();
        let sprayed = [1, 3, 2, 5].map(|number| step(1, 0, &Tag { stream: 1, number }.to_bytes()));
        vec![segments.concat(), sprayed.concat(), [step(2, 0, &[9]), step(3, 9, &[]), step(2, 0, &[9])].concat()]
    },
};

/// It must read back from its own source, run, and be analysed.
pub fn try_rule(tree: &Tree) {
    let Ok(bytes) = bytecode::encode(tree) else { return };
    let decoded = bytecode::decode(&bytes).expect("what is compiled can be decoded");
    assert_eq!(bytecode::encode(&decoded).ok(), Some(bytes));
    let _ = language::parse(&printer::source(&decoded), &[]);
    let (mut fields, attributes) = (Fields::default(), RouterAttributes::default());
    fields.set_flow(&flow(true));
    Program::new(&decoded).run(
        &mut fields,
        &LocalRouter { address: Value::from(flow(true).source), congested: Value(0), attributes: &attributes },
    );
    Analysis::with_witnesses(&decoded, &mut Budget::default());
}

pub const BYTECODE: FuzzTarget = FuzzTarget {
    name: "bytecode",
    run: |input| bytecode::decode(input).iter().for_each(try_rule),
    seeds: || {
        let compile = |text: Vec<u8>| bytecode::encode(&language::parse(str::from_utf8(&text).ok()?, &[]).ok()?.0).ok();
        files::examples(&["rule"]).into_iter().filter_map(compile).collect()
    },
};

fn has_one_encoding<T: Codec>(input: &[u8]) {
    T::from_bytes(input).iter().for_each(|value| assert_eq!(value.to_bytes(), input));
}

pub const MESSAGES: FuzzTarget = FuzzTarget {
    name: "messages",
    run: |input| {
        [
            has_one_encoding::<Payload>,
            has_one_encoding::<Request>,
            has_one_encoding::<Reply>,
            has_one_encoding::<Usage>,
            has_one_encoding::<KeySigned<Verdict>>,
        ]
        .iter()
        .for_each(|check| check(input));
        let mut rest = input;
        while spool::SpooledFrame::read(&mut rest).is_some() {}
        for transport in [Transport::Udp, Transport::Tcp] {
            let _ = Question::read(input, transport).map(|question| {
                (
                    question.encode(question.failure(ResponseCode::Refused, "no")),
                    dns::domain(question.query().name()),
                    question.passed_on(),
                )
            });
        }
    },
    seeds: || {
        let query = dns::query(&Domain::parse("web.example").unwrap(), RecordType::A).to_vec().unwrap();
        [recorded_seeds("routing-requests"), recorded_seeds("rule-requests"), vec![query]].concat()
    },
};
