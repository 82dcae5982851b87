//! The headers of the packet under inspection, as signatures test them.

use waybill_wire::flow::{Flow, ICMP, ICMPV6, TCP};
use waybill_wire::ip::IpView;
use waybill_wire::time::UnixTime;

use crate::rules::limits::Quantity;
use crate::rules::signature::Signature;

pub struct Packet<'a> {
    pub flow: Flow,
    pub is_to_server: Option<bool>,
    /// It is a SYN, or a datagram of a flow that has had no reply.
    pub is_opening: bool,
    /// The whole IP packet.
    pub bytes: &'a [u8],
    /// From the transport header on. It is empty in a later fragment.
    pub transport: &'a [u8],
    pub now: UnixTime,
}

impl Packet<'_> {
    /// Tests all that does not depend on the payload or on flowbits.
    pub fn is_selected_by(&self, signature: &Signature, payload_len: usize) -> bool {
        // Data counts as established, or it could be hidden in a SYN.
        let is_in_state =
            |is_established| if is_established { !self.is_opening || payload_len > 0 } else { self.is_opening };
        let mut limits = signature.limits.iter().filter(|limit| !limit.quantity.is_of_uri());
        signature.header.matches(self.flow, self.is_to_server)
            && signature.is_established.is_none_or(is_in_state)
            && limits.all(|limit| self.measure(limit.quantity, payload_len).is_some_and(|it| limit.holds(it)))
    }

    fn measure(&self, quantity: Quantity, payload_len: usize) -> Option<usize> {
        let field = |bytes: &[u8], at: usize, len: usize| {
            Some(bytes.get(at..at + len)?.iter().fold(0, |value, byte| value << 8 | usize::from(*byte)))
        };
        let of = |protocols: &[u8]| if protocols.contains(&self.flow.protocol) { self.transport } else { &[] };
        let (icmp, tcp) = (of(&[ICMP, ICMPV6]), of(&[TCP]));
        match quantity {
            Quantity::PayloadLen => Some(payload_len),
            Quantity::RawUriLen | Quantity::UriLen => None,
            Quantity::IcmpType => field(icmp, 0, 1),
            Quantity::IcmpCode => field(icmp, 1, 1),
            Quantity::IcmpId => field(icmp, 4, 2),
            Quantity::IcmpSequence => field(icmp, 6, 2),
            Quantity::Ttl => Some(IpView(self.bytes).ttl().into()),
            Quantity::IpId => field(self.bytes, 4, 2).filter(|_| self.flow.source.is_ipv4()),
            Quantity::Protocol => Some(self.flow.protocol.into()),
            Quantity::Sequence => field(tcp, 4, 4),
            Quantity::Ack => field(tcp, 8, 4),
            Quantity::Window => field(tcp, 14, 2),
            Quantity::Flags(mask) => field(tcp, 13, 1).map(|flags| flags & usize::from(mask)),
        }
    }
}
