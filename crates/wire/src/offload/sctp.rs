//! SCTP's offloads: its checksum, and GSO packets that are one common header and the chunks of many packets.

pub const PROTOCOL: u8 = 132;
pub const HEADER_LEN: usize = 12;
/// No other protocol whose checksum is offloaded has it here.
pub const CHECKSUM_OFFSET: usize = 8;
const DATA: u8 = 0;
const INTERLEAVED_DATA: u8 = 64;

/// RFC 9260, appendix A.
pub fn complete_checksum(packet: &mut [u8]) {
    packet[CHECKSUM_OFFSET..HEADER_LEN].fill(0);
    let checksum = crc32c::crc32c(packet);
    packet[CHECKSUM_OFFSET..HEADER_LEN].copy_from_slice(&checksum.to_le_bytes());
}

/// Each chunk's padded length, and whether it carries data. Bytes that are no chunk count as one.
pub fn chunks(mut bytes: &[u8]) -> impl Iterator<Item = (usize, bool)> {
    std::iter::from_fn(move || {
        let is_data = matches!(*bytes.first()?, DATA | INTERLEAVED_DATA);
        let stated = bytes.first_chunk().map(|&[_, _, high, low]| usize::from(u16::from_be_bytes([high, low])));
        let len = stated.filter(|len| *len >= 4).map_or(bytes.len(), |len| len.next_multiple_of(4).min(bytes.len()));
        bytes = &bytes[len..];
        Some((len, is_data))
    })
}

/// The length of the leading chunks that go in one packet. Control chunks may only come first (RFC 9260 §6.10).
pub fn bundle_len(bytes: &[u8], max_len: usize) -> usize {
    let (mut total, mut has_data) = (0, false);
    for (len, is_data) in chunks(bytes) {
        if total > 0 && (total + len > max_len || (has_data && !is_data)) {
            break;
        }
        (total, has_data) = (total + len, is_data);
    }
    total
}
