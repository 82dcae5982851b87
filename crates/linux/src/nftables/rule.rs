//! One nftables rule: matches, then a verdict. Each method's comment gives its `nft` syntax.

use std::ops::RangeInclusive;

use libc::c_int;
use pnet_packet::ethernet::EtherTypes;
use waybill_wire::pattern::{Condition, Pattern};

use super::message::{attribute, data, interface_key, nested, number, text};
use super::set::{Family, Set};

const FIB_RESULT_INTERFACE: c_int = 1;
const FIB_RESULT_ADDRESS_TYPE: c_int = 3;
const FIB_SOURCE: c_int = 1;
const FIB_DESTINATION: c_int = 2;
const FIB_INPUT_INTERFACE: c_int = 8;
const ESTABLISHED_OR_RELATED: u32 = 0b110;
const DESTINATION_NAT: u32 = 1 << 5;
const REPLY_DIRECTION: u8 = 1;
pub(super) const COUNTER_OBJECT: c_int = 1;

/// What a set or a name is compared with.
#[derive(Clone, Copy)]
pub enum Field {
    Source,
    Destination,
    InputInterface,
    OutputInterface,
}

#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    Accept,
    Drop,
    /// Drops, and tells the sender by ICMP that the host is unreachable.
    Reject,
    /// Goes on in that chain, and does not come back.
    Goto(&'a str),
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Rule {
    pub(super) expressions: Vec<Vec<u8>>,
    /// The rule needs a member of an empty set, so it is not installed.
    pub(super) never_matches: bool,
    family: Option<Family>,
}

impl Rule {
    /// A rule that matches every packet.
    pub fn any() -> Self {
        Self::default()
    }

    fn with(mut self, name: &str, arguments: &[Vec<u8>]) -> Self {
        self.expressions.push(nested(1, &[text(1, name), nested(2, arguments)]));
        self
    }

    /// For an expression that loads or reads register 1, which is its first attribute.
    fn with_register(self, name: &str, arguments: &[Vec<u8>]) -> Self {
        self.with(name, &[number(1, libc::NFT_REG_1), arguments.concat()])
    }

    fn meta(self, key: c_int) -> Self {
        self.with_register("meta", &[number(2, key)])
    }

    fn payload(self, base: c_int, offset: usize, len: usize) -> Self {
        self.with_register("payload", &[number(2, base), number(3, offset as c_int), number(4, len as c_int)])
    }

    fn transport(self, protocol: c_int, offset: usize, len: usize) -> Self {
        let rule = self.meta(libc::NFT_META_L4PROTO).equals(&[protocol as u8]);
        rule.payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, len)
    }

    fn masked(self, mask: &[u8]) -> Self {
        let (len, zeros) = (number(3, mask.len() as c_int), vec![0; mask.len()]);
        self.with_register("bitwise", &[number(2, libc::NFT_REG_1), len, data(4, mask), data(5, &zeros)])
    }

    fn compare(self, operator: c_int, value: &[u8]) -> Self {
        self.with_register("cmp", &[number(2, operator), data(3, value)])
    }

    fn equals(self, value: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_EQ, value)
    }

    fn differs(self, value: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_NEQ, value)
    }

    fn fib(self, result: c_int, flags: c_int) -> Self {
        self.with_register("fib", &[number(2, result), number(3, flags)])
    }

    /// Loads a field into register 1. An address is cut to its first `max_len` bytes.
    fn load(self, field: Field, max_len: usize) -> Self {
        let len = self.family.map_or(0, Family::address_len);
        let source = if self.family == Some(Family::Ipv4) { 12 } else { 8 };
        match field {
            Field::Source => self.payload(libc::NFT_PAYLOAD_NETWORK_HEADER, source, len.min(max_len)),
            Field::Destination => self.payload(libc::NFT_PAYLOAD_NETWORK_HEADER, source + len, len.min(max_len)),
            Field::InputInterface => self.meta(libc::NFT_META_IIFNAME),
            Field::OutputInterface => self.meta(libc::NFT_META_OIFNAME),
        }
    }

    fn lookup(self, field: Field, set: &Set, flags: c_int) -> Self {
        let rule = set.family.into_iter().fold(self, Self::family).load(field, usize::MAX);
        rule.with("lookup", &[text(1, &set.name), number(2, libc::NFT_REG_1), number(5, flags)])
    }

    /// `meta nfproto`
    pub fn family(self, family: Family) -> Self {
        if self.family == Some(family) {
            return self;
        }
        let number = if family == Family::Ipv4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
        Self { family: Some(family), ..self.meta(libc::NFT_META_NFPROTO).equals(&[number as u8]) }
    }

    /// `FIELD @set`
    pub fn in_set(self, field: Field, set: &Set) -> Self {
        let mut rule = set.family.into_iter().fold(self, Self::family);
        // Test the set's common prefix first. The kernel does that inline, and far faster than a set lookup.
        if let Some((mask, value)) = set.common_bits {
            rule = rule.load(field, 4).masked(&mask.to_be_bytes()).equals(&value.to_be_bytes());
        }
        Self { never_matches: rule.never_matches || set.is_empty(), ..rule.lookup(field, set, 0) }
    }

    /// `FIELD != @set`
    pub fn not_in_set(self, field: Field, set: &Set) -> Self {
        let rule = set.family.into_iter().fold(self, Self::family);
        if set.is_empty() { rule } else { rule.lookup(field, set, libc::NFT_LOOKUP_F_INV) }
    }

    /// `iifname NAME` or `oifname NAME`
    pub fn on_interface(self, field: Field, interface: &str) -> Self {
        self.load(field, usize::MAX).equals(&interface_key(interface))
    }

    /// `@nh,OFFSET,32 & MASK == VALUE`, for each of the pattern's conditions
    pub fn matching(self, pattern: &Pattern) -> Self {
        let family = if pattern.ether_type == EtherTypes::Ipv4 { Family::Ipv4 } else { Family::Ipv6 };
        pattern.conditions.iter().fold(self.family(family), |rule, &Condition { offset, mask, value }| {
            let word = rule.payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, 4);
            word.masked(&mask.to_be_bytes()).equals(&value.to_be_bytes())
        })
    }

    /// `fib daddr . iif type local`: the destination is an address of the interface that the packet came in by.
    pub fn for_input_interface(self) -> Self {
        let rule = self.fib(FIB_RESULT_ADDRESS_TYPE, FIB_DESTINATION | FIB_INPUT_INTERFACE);
        rule.equals(&u32::from(libc::RTN_LOCAL).to_ne_bytes())
    }

    /// `fib daddr type != unicast`: the destination is this host's, or is a broadcast or multicast address.
    pub fn not_forwarded(self) -> Self {
        self.fib(FIB_RESULT_ADDRESS_TYPE, FIB_DESTINATION).differs(&u32::from(libc::RTN_UNICAST).to_ne_bytes())
    }

    /// `fib saddr . iif oif != 0`: the route back to the source leaves by the interface that the packet came in by.
    pub fn on_reverse_path(self) -> Self {
        self.fib(FIB_RESULT_INTERFACE, FIB_SOURCE | FIB_INPUT_INTERFACE).differs(&[0; 4])
    }

    /// `ct state established,related ct direction reply`. It switches connection tracking on for the whole host.
    pub fn in_reply(self) -> Self {
        let state = self.with_register("ct", &[number(2, libc::NFT_CT_STATE)]);
        let known = state.masked(&ESTABLISHED_OR_RELATED.to_ne_bytes()).differs(&[0; 4]);
        known.with_register("ct", &[number(2, libc::NFT_CT_DIRECTION)]).equals(&[REPLY_DIRECTION])
    }

    /// `ct status dnat`
    pub fn port_forwarded(self) -> Self {
        let status = self.with_register("ct", &[number(2, libc::NFT_CT_STATUS)]);
        status.masked(&DESTINATION_NAT.to_ne_bytes()).differs(&[0; 4])
    }

    /// `tcp flags & (syn | ack) != syn`: any segment but one that opens a connection.
    pub fn tcp_except_syn(self) -> Self {
        const SYN: u8 = 0x02;
        const ACK: u8 = 0x10;
        self.transport(libc::IPPROTO_TCP, 13, 1).masked(&[SYN | ACK]).differs(&[SYN])
    }

    /// `tcp flags & rst != 0 fib saddr type != local`: a reset that a `reject` has made in another host's name.
    pub fn tcp_reset_for_another_host(self) -> Self {
        const RST: u8 = 0x04;
        let reset = self.transport(libc::IPPROTO_TCP, 13, 1).masked(&[RST]).differs(&[0]);
        reset.fib(FIB_RESULT_ADDRESS_TYPE, FIB_SOURCE).differs(&u32::from(libc::RTN_LOCAL).to_ne_bytes())
    }

    /// `tcp sport` or `udp sport`
    pub fn source_port(self, protocol: c_int, port: u16) -> Self {
        self.transport(protocol, 0, 2).equals(&port.to_be_bytes())
    }

    /// `tcp dport` or `udp dport`
    pub fn destination_port(self, protocol: c_int, port: u16) -> Self {
        self.transport(protocol, 2, 2).equals(&port.to_be_bytes())
    }

    /// `icmp type` or `icmpv6 type`
    pub fn icmp_types(self, family: Family, types: RangeInclusive<u8>) -> Self {
        let protocol = if family == Family::Ipv4 { libc::IPPROTO_ICMP } else { libc::IPPROTO_ICMPV6 };
        let rule = self.family(family).transport(protocol, 0, 1);
        rule.compare(libc::NFT_CMP_GTE, &[*types.start()]).compare(libc::NFT_CMP_LTE, &[*types.end()])
    }

    /// `meta mark != 0`
    pub fn marked(self) -> Self {
        self.meta(libc::NFT_META_MARK).differs(&[0; 4])
    }

    /// `meta mark set`
    pub fn set_mark(self, mark: u32) -> Self {
        let rule = self.with_register("immediate", &[data(2, &mark.to_ne_bytes())]);
        rule.with("meta", &[number(2, libc::NFT_META_MARK), number(3, libc::NFT_REG_1)])
    }

    /// `ct zone set`
    pub fn set_zone(self, zone: u16) -> Self {
        let rule = self.with_register("immediate", &[data(2, &zone.to_ne_bytes())]);
        rule.with("ct", &[number(2, libc::NFT_CT_ZONE), number(4, libc::NFT_REG_1)])
    }

    /// `update @set { FIELD }`
    pub fn remember(self, field: Field, set: &Set) -> Self {
        let rule = set.family.into_iter().fold(self, Self::family).load(field, usize::MAX);
        rule.with("dynset", &[text(1, &set.name), number(3, libc::NFT_DYNSET_OP_UPDATE), number(4, libc::NFT_REG_1)])
    }

    /// `counter name`
    pub fn count(self, counter: &str) -> Self {
        self.with("objref", &[number(1, COUNTER_OBJECT), text(2, counter)])
    }

    pub fn then(self, verdict: Verdict<'_>) -> Self {
        let verdict = match verdict {
            Verdict::Accept => vec![number(1, libc::NF_ACCEPT)],
            Verdict::Drop => vec![number(1, libc::NF_DROP)],
            Verdict::Goto(chain) => vec![number(1, libc::NFT_GOTO), text(2, chain)],
            Verdict::Reject => {
                let code = attribute(2, &[libc::NFT_REJECT_ICMPX_HOST_UNREACH as u8]);
                return self.with("reject", &[number(1, libc::NFT_REJECT_ICMPX_UNREACH), code]);
            }
        };
        self.with("immediate", &[number(1, libc::NFT_REG_VERDICT), nested(2, &[nested(2, &verdict)])])
    }
}
