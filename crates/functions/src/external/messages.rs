//! The requests to a program behind a socket, and its answers. `docs/reference/functions.md` has the format.

use std::io;
use std::sync::Arc;

use waybill_rbf::attributes::Fields;
use waybill_rbf::tree::Field;
use waybill_wire::ip::IpSummary;
use waybill_wire::path::Path;
use waybill_wire::refusal::Remedy;
use waybill_wire::text::printable;

use crate::function::{Call, Direction, Invocation, PathPosition, Purpose, Verdict};
use crate::sites::Sites;

const MAY_CHANGE: u8 = 1;
const HEALTH_CHECK: u8 = 2;
const ENDS_HERE: u8 = 4;
/// The first byte of each answer.
const DROP: u8 = 0;
const PASS: u8 = 1;
const RESET: u8 = 2;
const MAX_RULE_LEN: usize = 64;
/// Every request of version 1 has an IP packet. This one goes from 0.0.0.0 to 0.0.0.0, and has no next header.
const EMPTY_PACKET: [u8; 20] = [0x45, 0, 0, 20, 0, 0, 0, 0, 64, 59, 0x7a, 0xb0, 0, 0, 0, 0, 0, 0, 0, 0];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    One = 1,
    Two = 2,
}

#[derive(Clone, Copy)]
enum FieldType {
    Path = 1,
    Index = 2,
    Vnode = 3,
    Sender = 4,
    SenderName = 5,
    RuleId = 6,
    Attribute = 7,
}

/// Writes all that comes before a request's packet into `head`, and gives the packet.
pub fn request<'a>(version: Version, call: &'a Call, sites: &Sites, head: &mut Vec<u8>) -> &'a [u8] {
    let is_check = call.purpose == Purpose::HealthCheck;
    head.clear();
    head.extend([version as u8, if call.invocation.is_some() { MAY_CHANGE } else { 0 }, 0, 0]);
    if version == Version::One {
        return if is_check { &EMPTY_PACKET } else { call.inner_packet() };
    }
    head[1] |=
        if is_check { HEALTH_CHECK } else { 0 } | if call.direction == Direction::Inbound { ENDS_HERE } else { 0 };
    let mut field = |kind: FieldType, value: &[u8]| {
        head.extend([kind as u8].iter().chain(&(value.len() as u16).to_be_bytes()).chain(value));
    };
    if let Some(PathPosition { hops, index }) = &call.position
        && let Some((sender, own)) = Path(hops).hop(0).zip(Path(hops).hop(*index))
    {
        field(FieldType::Path, &Path(hops).hop_ids().flatten().copied().collect::<Vec<_>>());
        field(FieldType::Index, &[*index as u8]);
        field(FieldType::Vnode, &own.vnode.0.to_be_bytes());
        field(FieldType::Sender, &sender.realm.0);
        sites.name_of(sender.realm).into_iter().for_each(|name| field(FieldType::SenderName, name.as_bytes()));
    }
    if let Some(Invocation { layout, rules, .. }) = &call.invocation {
        let (rule, mut values) = (rules.in_force(), Fields::default());
        let section =
            layout.source_rule(&call.packet).filter(|_| rule.is_source_rule).unwrap_or(layout.destination_rule());
        rule.packing.read(&call.packet[section.attributes(&call.packet)], &mut values);
        field(FieldType::RuleId, &[&rule.terms.id.owner.0[..], &rule.terms.id.index.to_be_bytes()].concat());
        for (attribute, number) in rule.attributes.iter().zip(Field::STATE.0..) {
            let value = values[Field(number)].0.to_be_bytes();
            let value = &value[if attribute.is_address { 0 } else { 8 }..];
            field(
                FieldType::Attribute,
                &[&[attribute.name.len() as u8][..], attribute.name.as_bytes(), value].concat(),
            );
        }
    }
    let fields_len = (head.len() - 4) as u16;
    head[2..4].copy_from_slice(&fields_len.to_be_bytes());
    call.inner_packet()
}

pub fn read_answer(version: Version, answer: &[u8], call: &mut Call) -> io::Result<Verdict> {
    match answer {
        [DROP] => Ok(Verdict::Drop),
        [PASS] => Ok(Verdict::Pass),
        [PASS, packet @ ..] => Ok(verdict_on_returned(call, packet)),
        [kind @ (DROP | RESET), rule @ ..] if version == Version::Two => {
            let rule = printable(&String::from_utf8_lossy(&rule[..rule.len().min(MAX_RULE_LEN)]));
            (call.rule, call.remedy) =
                ((!rule.is_empty()).then(|| rule.into()), (*kind == RESET).then_some(Remedy::Reset));
            Ok(Verdict::Drop)
        }
        _ if version == Version::One => {
            Err(io::Error::other("its program's answer starts with neither a lone 0 nor a 1"))
        }
        _ => Err(io::Error::other("its program's answer does not start with 0, 1 or 2")),
    }
}

/// The verdict on a packet that the program has sent back.
pub fn verdict_on_returned(call: &mut Call, packet: &[u8]) -> Verdict {
    match IpSummary::parse(packet).map(|ip| &packet[..ip.len]) {
        Ok(packet) if packet == call.inner_packet() => Verdict::Pass,
        Ok(packet) if call.invocation.is_some() => {
            call.packet.truncate(call.inner);
            call.packet.extend(packet);
            Verdict::Changed
        }
        _ => call.refuse(Arc::from("it came back changed"), None),
    }
}
