//! GSO packets inside a tunnel, such as VXLAN, Geneve, GRE or IP in IP. Each piece needs its outer headers mended too.
//!
//! A virtio header gives only where the innermost TCP or UDP header starts, so the rest is found in the packet.

use super::{UDP_CHECKSUM_OFFSET, complete_checksum, payload_of, resize_ip};
use crate::Malformed;
use crate::flow::{UDP, UDP_HEADER_LEN};
use crate::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

const GRE: u8 = 47;
const GRE_HAS_CHECKSUM: u8 = 0x80;
const GRE_CHECKSUM_OFFSET: usize = 4;
/// Geneve's options take up to 252 bytes, and IPv6's may add to them.
const MAX_HEADERS_LEN: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Tunnel {
    protocol: u8,
    /// Where the outer packet's payload starts.
    start: usize,
    inner_ip: usize,
}

impl Tunnel {
    /// `None` if the transport header is the outer packet's own.
    pub fn find(packet: &[u8], transport: usize) -> Result<Option<Self>, Malformed> {
        let Some((protocol, start)) = payload_of(packet).filter(|(_, start)| *start < transport) else {
            return Ok(None);
        };
        let own_header_len = match protocol {
            UDP => UDP_HEADER_LEN,
            GRE => GRE_CHECKSUM_OFFSET,
            _ => 0,
        };
        // The inner header is the one that ends at the transport header, and whose length is that of the rest.
        let is_inner_ip = |at: &usize| {
            let inner = &packet[*at..];
            let (field, uncounted) = if inner[0] >> 4 == 6 { (4, IPV6_HEADER_LEN) } else { (2, 0) };
            let len = usize::from(u16::from_be_bytes([inner[field], inner[field + 1]])) + uncounted;
            len == inner.len() && payload_of(inner).is_some_and(|(_, offset)| at + offset == transport)
        };
        let last = transport.checked_sub(IPV4_HEADER_LEN).filter(|_| transport <= MAX_HEADERS_LEN).ok_or(Malformed)?;
        let inner_ip = (start + own_header_len..=last).find(is_inner_ip).ok_or(Malformed)?;
        Ok(Some(Self { protocol, start, inner_ip }))
    }

    /// Mends the headers of a piece whose innermost checksum is complete. `whole_len` is the length before the split.
    pub fn rewrite(self, piece: &mut [u8], whole_len: usize, id_step: u16) -> Option<()> {
        let inner = &mut piece[self.inner_ip..];
        resize_ip(inner, inner.len(), id_step)?;
        let payload = &mut piece[self.start..];
        match self.protocol {
            UDP => {
                let len = payload.len() as u16;
                payload[4..6].copy_from_slice(&len.to_be_bytes());
                if payload[UDP_CHECKSUM_OFFSET..UDP_HEADER_LEN] != [0; 2] {
                    complete_checksum(payload, UDP_CHECKSUM_OFFSET, whole_len - self.start);
                }
            }
            GRE if payload[0] & GRE_HAS_CHECKSUM != 0 => {
                payload[GRE_CHECKSUM_OFFSET..][..4].fill(0);
                complete_checksum(payload, GRE_CHECKSUM_OFFSET, payload.len());
            }
            _ => {}
        }
        Some(())
    }
}
