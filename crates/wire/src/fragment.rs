//! IPv4 fragmentation, as a router does it (RFC 791 §3.2), and reassembly for both IP versions.

use super::array_at;
use super::checksum::Sum;
use super::flow::{Datagram, Fragment, TCP};
use super::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpView};
use super::pieces::Pieces;
use super::{Malformed, tcp};

/// The datagram size that every host must accept (RFC 791 §3.1).
pub const MIN_LEN: usize = 576;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;
const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const COPIED: u8 = 0x80;
/// Enough for the longest datagram in fragments of [`MIN_LEN`].
const MAX_FRAGMENTS: usize = 128;
const IPV6_FRAGMENT_HEADER_LEN: usize = 8;

/// The packet must be valid and have no padding, and `max_len` must be at least [`MIN_LEN`]. It may be a fragment itself.
pub fn split(packet: &[u8], max_len: usize) -> Vec<Vec<u8>> {
    let (header, payload) = packet.split_at(usize::from(packet[0] & 0xf) * 4);
    let (step, flags_and_offset) = ((max_len - header.len()) / 8 * 8, u16::from_be_bytes(*array_at(header, 6)));
    let fragment = |(start, bytes): (usize, &[u8])| {
        let mut fragment = [header, bytes].concat();
        let more = if start + bytes.len() < payload.len() { MORE_FRAGMENTS } else { flags_and_offset & MORE_FRAGMENTS };
        let (len, offset) = (fragment.len() as u16, ((flags_and_offset & OFFSET) + (start / 8) as u16).min(OFFSET));
        fragment[2..4].copy_from_slice(&len.to_be_bytes());
        fragment[6..8].copy_from_slice(&(more | offset).to_be_bytes());
        if start > 0 {
            blank_uncopied_options(&mut fragment[IPV4_HEADER_LEN..header.len()]);
        }
        fragment[10..12].fill(0);
        let checksum = Sum::default().with(&fragment[..header.len()]).finish();
        fragment[10..12].copy_from_slice(&checksum);
        fragment
    };
    (0..).step_by(step).zip(payload.chunks(step)).map(fragment).collect()
}

/// Overwrites with no-ops the options that belong only in the first fragment.
fn blank_uncopied_options(mut options: &mut [u8]) {
    while let [kind, len, ..] = *options
        && kind != END
    {
        let len = if kind == NO_OPERATION { 1 } else { usize::from(len).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(len);
        if kind & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

/// The fragments of one datagram, in any order.
pub struct FragmentSet {
    /// The first fragment's headers, as the whole datagram has them.
    headers: Vec<u8>,
    pieces: Pieces,
}

impl Default for FragmentSet {
    fn default() -> Self {
        Self { headers: Vec::new(), pieces: Pieces::new(MAX_FRAGMENTS) }
    }
}

impl FragmentSet {
    /// Gives the datagram once it is complete. The first fragment must hold the transport header (RFC 1858, RFC 7112).
    pub fn add(&mut self, datagram: &Datagram, packet: &[u8]) -> Result<Option<Vec<u8>>, Malformed> {
        let Fragment { offset, start, is_last, .. } = datagram.fragment.ok_or(Malformed)?;
        let data = packet.get(start..datagram.end).ok_or(Malformed)?;
        let is_tiny = datagram.flow.protocol == TCP && datagram.segment(packet).len() < tcp::HEADER_LEN;
        let headers = (offset == 0).then(|| unfragmented(&packet[..start]).filter(|_| !is_tiny).ok_or(Malformed));
        let headers = headers.transpose()?;
        let data = self.pieces.add(offset, data, is_last.then_some(offset + data.len()))?;
        headers.into_iter().for_each(|headers| self.headers = headers);
        let Some(mut whole) = data.map(|data| [&self.headers[..], &data].concat()) else { return Ok(None) };
        IpView(&mut whole[..]).update_len().ok_or(Malformed)?;
        Datagram::parse(&whole)?.fragment.map_or(Ok(Some(whole)), |_| Err(Malformed))
    }
}

fn unfragmented(headers: &[u8]) -> Option<Vec<u8>> {
    let mut headers = headers.to_vec();
    if IpView(&headers[..]).is_ipv4() {
        headers[6] &= !MORE_FRAGMENTS.to_be_bytes()[0];
        headers[10..12].fill(0);
        let checksum = Sum::default().with(&headers).finish();
        headers[10..12].copy_from_slice(&checksum);
        return Some(headers);
    }
    // The header before the fragment header takes over its next-header field.
    let (end, mut field, mut next) = (headers.len() - IPV6_FRAGMENT_HEADER_LEN, 6, IPV6_HEADER_LEN);
    while next < end {
        (field, next) = (next, next + 8 * (usize::from(headers[next + 1]) + 1));
    }
    headers[field] = headers[end];
    headers.truncate(end);
    (next == end).then_some(headers)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::ip;

    proptest! {
        #![proptest_config(waybill_testing::seeded(128))]

        #[test]
        fn fragments_are_valid_and_add_up(options: [u8; 8], len in 1..9000usize, max_len in MIN_LEN..1500, has_more: bool) {
            let header = [0x47, 0, 0, 0, 1, 2, u8::from(has_more) << 5, 5, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2];
            let (payload, mut joined): (Vec<_>, _) = ((0..len).map(|at| (at % 251) as u8).collect(), Vec::new());
            for fragment in split(&[&header[..], &options, &payload].concat(), max_len) {
                prop_assert!(ip::checked_len(&fragment) == Ok(fragment.len()) && fragment.len() <= max_len);
                let field = u16::from_be_bytes([fragment[6], fragment[7]]);
                prop_assert_eq!(usize::from(field & OFFSET) * 8, 40 + joined.len());
                joined.extend_from_slice(&fragment[28..]);
                prop_assert_eq!(field & MORE_FRAGMENTS != 0, has_more || joined.len() < len);
            }
            prop_assert_eq!(joined, payload);
        }

        #[test]
        fn fragments_in_any_order_make_the_datagram(is_ipv4: bool, len in 1300..9000usize, turn: usize, is_reversed: bool) {
            let [source, destination] = if is_ipv4 { ["10.0.0.1", "10.0.0.2"] } else { ["fd00::1", "fd00::2"] }.map(|it| it.parse().unwrap());
            let flow = crate::flow::Flow { source, destination, protocol: 17, ports: [7, 9] };
            let mut whole = flow.udp_packet(&(0..len).map(|at| at as u8).collect::<Vec<_>>()).unwrap();
            let ipv6_fragment = |(offset, data): (usize, &[u8])| {
                let [high, low] = (offset as u16 | u16::from(40 + offset + data.len() < whole.len())).to_be_bytes();
                let header = ip::Header::new(source, destination, 44).emit(8 + data.len()).unwrap();
                [&header[..], &[17, 0, high, low, 0, 0, 0, 5], data].concat()
            };
            let mut fragments =
                if is_ipv4 { split(&whole, MIN_LEN) } else { (0..).step_by(1232).zip(whole[40..].chunks(1232)).map(ipv6_fragment).collect() };
            if is_ipv4 {
                whole[6] = 0;
                whole.splice(..20, unfragmented(&whole[..20]).unwrap());
            }
            let count = fragments.len();
            fragments.rotate_left(turn % count);
            if is_reversed {
                fragments.reverse();
            }
            let mut set = FragmentSet::default();
            let mut add = |packet: &[u8]| set.add(&Datagram::parse(packet).unwrap(), packet);
            for fragment in &fragments[1..] {
                prop_assert_eq!([add(fragment), add(fragment)], [Ok(None), Err(Malformed)]);
            }
            prop_assert_eq!(add(&fragments[0]), Ok(Some(whole)));
        }
    }
}
