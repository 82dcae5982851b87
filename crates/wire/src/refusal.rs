//! The details of the error by which a function's hop asks the sender's gateway to act on a dropped TCP segment.
//!
//! A hop in the middle of a path can neither change a packet nor make one, so it cannot send a reset itself.

use std::net::{IpAddr, Ipv6Addr};

use super::array_at;
use super::flow::{Flow, TCP};
use super::tcp::TcpSegment;

pub const DETAILS_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// The connection is cut, and both of its ends get a reset.
    Reset = 1,
    /// The function has lost track of the connection. The receiver gets a keepalive, whose answer restores that.
    Keepalive = 2,
}

/// Two IPv6 addresses in 16 bytes, since the details have no room for 32. The gateway remembers which they stand for.
pub type FoldedAddresses = [u64; 2];

#[inline]
pub fn fold(addresses: [Ipv6Addr; 2]) -> FoldedAddresses {
    addresses.map(|address| (address.to_bits() >> 64) as u64 ^ address.to_bits() as u64)
}

pub fn emit(remedy: Remedy, TcpSegment { flow, sequence, acknowledgement, window }: &TcpSegment) -> [u8; DETAILS_LEN] {
    let (version, addresses) = match [flow.source, flow.destination] {
        [IpAddr::V6(source), IpAddr::V6(destination)] => (6, fold([source, destination])),
        both => (4, both.map(|it| if let IpAddr::V4(address) = it { address.to_bits().into() } else { 0 })),
    };
    let parts: [&[u8]; _] = [
        &[remedy as u8, version],
        &flow.ports.map(u16::to_be_bytes).concat(),
        &[sequence, acknowledgement].map(|it| it.to_be_bytes()).concat(),
        &window.to_be_bytes(),
        &addresses.map(u64::to_be_bytes).concat(),
    ];
    *array_at(&parts.concat(), 0)
}

pub fn parse(
    details: &[u8; DETAILS_LEN],
    unfold: impl FnOnce(FoldedAddresses) -> Option<[Ipv6Addr; 2]>,
) -> Option<(Remedy, TcpSegment)> {
    let remedy = [Remedy::Reset, Remedy::Keepalive].into_iter().find(|remedy| *remedy as u8 == details[0])?;
    let addresses = [16, 24].map(|at| u64::from_be_bytes(*array_at(details, at)));
    let [source, destination] = match (details[1], addresses.map(u32::try_from)) {
        (4, [Ok(source), Ok(destination)]) => [source, destination].map(|bits| IpAddr::V4(bits.into())),
        (6, _) => unfold(addresses)?.map(IpAddr::V6),
        _ => return None,
    };
    let [source_port, destination_port, window] = [2, 4, 14].map(|at| u16::from_be_bytes(*array_at(details, at)));
    let [sequence, acknowledgement] = [6, 10].map(|at| u32::from_be_bytes(*array_at(details, at)));
    let flow = Flow { source, destination, protocol: TCP, ports: [source_port, destination_port] };
    Some((remedy, TcpSegment { flow, sequence, acknowledgement, window }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn details_give_back_the_segment(bits: [u128; 2], is_ipv4: bool, ports: [u16; 2], numbers: [u32; 2], window: u16) {
            let ipv6 = bits.map(Ipv6Addr::from_bits);
            let [source, destination] = if is_ipv4 { bits.map(|it| IpAddr::V4((it as u32).into())) } else { ipv6.map(IpAddr::V6) };
            let flow = Flow { source, destination, protocol: TCP, ports };
            let segment = TcpSegment { flow, sequence: numbers[0], acknowledgement: numbers[1], window };
            prop_assert_eq!(TcpSegment::parse(&segment.emit(0, b"x").unwrap()), Some(segment));
            let parsed = parse(&emit(Remedy::Reset, &segment), |folded| (folded == fold(ipv6)).then_some(ipv6));
            prop_assert_eq!(parsed, Some((Remedy::Reset, segment)));
        }

        #[test]
        fn details_under_another_key_are_refused(details: [u8; DETAILS_LEN]) {
            prop_assert_eq!(parse(&details, |_| None), None);
        }
    }
}
