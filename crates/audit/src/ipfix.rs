//! Flow records as IPFIX messages (RFC 7011), with IANA's information elements.

use std::net::IpAddr;

use waybill_wire::time::UnixTime;

use crate::format::{DELIVERED, FlowRecord, PASSED, Page};

/// It fits IPv6's least MTU.
const MAX_MESSAGE_LEN: usize = 1200;
/// A collector that has started late learns the templates within this many messages.
const MESSAGES_PER_TEMPLATE: usize = 32;
const TEMPLATE_SET: u16 = 2;
/// That of IPv4. The next is IPv6's.
const FIRST_TEMPLATE: u16 = 256;
/// Each is an element's number and its length.
const ADDRESSES: [[[u16; 2]; 2]; 2] = [[[8, 4], [12, 4]], [[27, 16], [28, 16]]];
/// The ports, the protocol, packets, bytes, the first and last times, `forwardingStatus`, and the path as `interfaceDescription`.
const FIELDS: [[u16; 2]; 9] = [[7, 2], [11, 2], [4, 1], [2, 8], [1, 8], [152, 8], [153, 8], [89, 1], [83, u16::MAX]];
/// RFC 7270 §4.12.
const FORWARDED: u8 = 64;
const DROPPED: u8 = 128;

#[derive(Default)]
pub struct Exporter {
    /// The records sent so far.
    sequence: u32,
}

fn set(id: u16, body: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &(4 + body.len() as u16).to_be_bytes(), body].concat()
}

fn templates() -> Vec<u8> {
    let template = |(addresses, id): (&[[u16; 2]; 2], u16)| {
        [[id, (addresses.len() + FIELDS.len()) as u16]].into_iter().chain(*addresses).chain(FIELDS).flatten()
    };
    set(
        TEMPLATE_SET,
        &ADDRESSES.iter().zip(FIRST_TEMPLATE..).flat_map(template).flat_map(u16::to_be_bytes).collect::<Vec<_>>(),
    )
}

fn data(FlowRecord { addresses, protocol, ports, counts }: &FlowRecord, tail: &[u8]) -> Vec<u8> {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let numbers = [counts.packets, counts.bytes, counts.first.millis(), counts.last.millis()].map(u64::to_be_bytes);
    let ports = [ports.0, ports.1].map(u16::to_be_bytes);
    [&octets(addresses.0)[..], &octets(addresses.1), ports.as_flattened(), &[*protocol], numbers.as_flattened(), tail]
        .concat()
}

impl Exporter {
    /// Takes each page with its path in words.
    pub fn messages<'a>(&mut self, pages: impl Iterator<Item = (&'a Page, String)>, now: UnixTime) -> Vec<Vec<u8>> {
        let (mut messages, templates) = (Vec::new(), templates());
        for (page, path) in pages {
            let status = if [DELIVERED, PASSED].contains(&&*page.heading.verdict) { FORWARDED } else { DROPPED };
            let path = &path.as_bytes()[..path.len().min(254)];
            let tail = [&[status, path.len() as u8], path].concat();
            for is_ipv6 in [false, true] {
                let flows = page.flows.iter().filter(|it| it.addresses.0.is_ipv6() == is_ipv6);
                let records: Vec<_> = flows.map(|flow| data(flow, &tail)).collect();
                let room = MAX_MESSAGE_LEN - 20 - templates.len();
                for records in records.chunks(records.first().map_or(1, |record| room / record.len())) {
                    let templates = if messages.len() % MESSAGES_PER_TEMPLATE == 0 { &templates[..] } else { &[] };
                    let sets = [templates, &set(FIRST_TEMPLATE + u16::from(is_ipv6), &records.concat())].concat();
                    let header = [10 << 16 | (16 + sets.len() as u32), now.seconds() as u32, self.sequence, 1]
                        .map(u32::to_be_bytes);
                    messages.push([header.as_flattened(), &sets].concat());
                    self.sequence = self.sequence.wrapping_add(records.len() as u32);
                }
            }
        }
        messages
    }
}
